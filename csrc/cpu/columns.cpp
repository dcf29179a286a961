// A *panel* is the columns that share a cache line. Its rows are copied into
// scratch, where each column is contiguous, and are then filled again from each
// column at its own offset. The time goes on reaching rows, each of which may
// be on another page, so one visit to a row serves all the columns of a panel.
//
// Panels share no byte, and each belongs to one worker.
#include "cpu/columns.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <numeric>

#include "core/index.h"
#include "cpu/chunk.h"
#include "cpu/scratch_memory.h"
#include "cpu/shift_reader.h"
#include "cpu/transpose.h"

namespace torch_roll_inplace::cpu {
namespace {

// Shorter columns stay in cache even if they are rolled one at a time.
constexpr int64_t kMinRows = 64;
constexpr int64_t kMinColumns = 4;
constexpr int64_t kMaxColumns = 64;
constexpr int64_t kMaxWidth = kCacheLine / kMinColumns;
// Short panels are widened while they stay this small.
constexpr int64_t kMaxWidePanelBytes = int64_t{128} * 1024;
// No hardware prefetcher follows rows that are on different pages.
constexpr int64_t kPrefetchRows = 12;

using PerColumn = std::array<int64_t, kMaxColumns>;

struct Layout {
  int64_t rows;
  int64_t row_stride;
  int64_t column_stride;
  int64_t columns; // in a panel
  int64_t slots; // for each of them in scratch
  int64_t side; // of the squares in which panels are transposed, or else 1

  explicit Layout(const LinesPlan& plan)
      : rows(plan.size),
        row_stride(plan.stride),
        column_stride(plan.batch.back().stride) {
    const int64_t lines =
        std::clamp<int64_t>(kMaxWidePanelBytes / kCacheLine / rows, 1, 4);
    columns = std::min(
        {plan.batch.back().size,
         kCacheLine / column_stride * lines,
         kMaxColumns});
    // An odd number of cache lines keeps columns from evicting each other.
    const int64_t needed =
        ((rows * plan.width + kMaxWidth) / kCacheLine + 1) | 1;
    const int64_t most = (kMaxColumnsScratch / columns / kCacheLine - 1) | 1;
    slots = std::min(needed, most) * kCacheLine / plan.width;
    side = kMaxWidth / plan.width;
    if (column_stride != plan.width || columns < side || rows + side > slots) {
      side = 1;
    }
  }
};

struct Panel {
  char* data = nullptr;
  int64_t columns = 0;
  PerColumn shifts{};
};

// Rows `first`, `first + step` and so on, wrapping round.
struct Walk {
  int64_t first;
  int64_t step;
  int64_t count;
};

template <int64_t kWidth>
class PanelRoller {
 public:
  PanelRoller(const Layout& layout, char* scratch)
      : layout_(layout), scratch_(scratch) {}

  // May leave the panel in scratch until the next call. An empty panel ends.
  void roll(const Panel& panel) {
    if constexpr (kWidth < kMaxWidth) {
      if (layout_.side > 1) {
        roll_by_transposing(panel);
        return;
      }
    }
    if (layout_.rows > layout_.slots) {
      roll_by_digits(panel);
      return;
    }
    // One visit to a row empties a slot of each column into the saved panel,
    // and fills it from this one.
    for (int64_t c = 0; c < saved_.columns; ++c) {
      emptied_[c] =
          add_mod(emptied_[c], layout_.rows - saved_.shifts[c], layout_.rows);
    }
    filled_ = emptied_;
    visit({0, 1, layout_.rows}, saved_, panel, layout_.rows);
    saved_ = panel;
  }

 private:
  // For columns that lie end to end. The last square of a row or a column
  // overlaps the one before it, and writes the same bytes again.
  void roll_by_transposing(const Panel& panel) const {
    constexpr int64_t kSide = Square<kWidth>::kSide;
    const int64_t rows = layout_.rows;
    const int64_t stride = layout_.row_stride;
    const int64_t pitch = layout_.slots * kWidth;
    const int64_t columns = panel.columns;
    char* const data = panel.data;
    char* const scratch = scratch_;
    const auto for_each_square = [&](const auto& move) {
      for (int64_t top = 0; top < rows && columns > 0; top += kSide) {
        const int64_t row = std::min(top, rows - kSide);
        for (int64_t i = kPrefetchRows; i < kPrefetchRows + kSide; ++i) {
          for (int64_t at = 0; at < columns * kWidth + kCacheLine - 1;
               at += kCacheLine) {
            prefetch(
                data, (row + i) * stride + std::min(at, columns * kWidth - 1));
          }
        }
        for (int64_t left = 0; left < columns; left += kSide) {
          const int64_t column = std::min(left, columns - kSide);
          move(row, column, data + row * stride + column * kWidth);
        }
      }
    };
    for_each_square([&](int64_t row, int64_t column, const char* square) {
      char* const first = scratch + column * pitch + row * kWidth;
      Square<kWidth>::transpose(
          [&](int64_t i) { return square + i * stride; },
          [&](int64_t i) { return first + i * pitch; });
    });
    // With its start repeated, a column can be read across its end.
    for (int64_t c = 0; c < columns; ++c) {
      std::memcpy(
          scratch + c * pitch + rows * kWidth, scratch + c * pitch, kMaxWidth);
    }
    for_each_square([&](int64_t row, int64_t column, char* square) {
      Square<kWidth>::transpose(
          [&](int64_t i) {
            const int64_t source = row - panel.shifts[column + i];
            return scratch + (column + i) * pitch +
                (source + (source >> 63 & rows)) * kWidth;
          },
          [&](int64_t i) { return square + i * stride; });
    });
  }

  // In a taller panel the slots are a ring, which delays each column by a shift
  // shorter than itself. So shifts are written as digits, and one pass rolls by
  // each digit, going through the rows in steps of that digit's place value.
  void roll_by_digits(Panel panel) {
    const int64_t rows = layout_.rows;
    const int64_t ring = layout_.slots;
    for (int64_t step = 1; step < rows; step *= ring) {
      const int64_t cycles = std::gcd(rows, step);
      const int64_t length = rows / cycles;
      PerColumn digits{};
      for (int64_t c = 0; c < panel.columns; ++c) {
        digits[c] = panel.shifts[c] % ring % length;
        panel.shifts[c] /= ring;
      }
      const int64_t longest = *std::max_element(digits.begin(), digits.end());
      for (int64_t leader = 0; leader < cycles && longest > 0; ++leader) {
        // The ring starts with the rows that wrap round.
        const int64_t back = mul_mod(length - longest, step, rows);
        filled_.fill(0);
        visit({add_mod(leader, back, rows), step, longest}, {}, panel, ring);
        for (int64_t c = 0; c < panel.columns; ++c) {
          emptied_[c] = longest - digits[c];
        }
        visit({leader, step, length}, panel, panel, ring);
      }
    }
  }

  // At each row, fills a slot of each column from `from` and empties one into
  // `to`, and moves both on round the first `ring` slots.
  void visit(Walk walk, const Panel& to, const Panel& from, int64_t ring) {
    const int64_t columns = std::max(to.columns, from.columns);
    while (walk.count > 0) {
      int64_t rows = walk.count; // in which no column wraps round
      for (int64_t c = 0; c < columns; ++c) {
        rows = std::min(rows, ring - std::max(filled_[c], emptied_[c]));
      }
      walk.first = visit_rows({walk.first, walk.step, rows}, to, from);
      walk.count -= rows;
      for (int64_t c = 0; c < columns; ++c) {
        filled_[c] = add_mod(filled_[c], rows, ring);
        emptied_[c] = add_mod(emptied_[c], rows, ring);
      }
    }
  }

  // Returns the row after the last. Works on copies, which no store can alias.
  int64_t visit_rows(Walk walk, const Panel& to, const Panel& from) const {
    const Layout layout = layout_;
    const int64_t stored = to.columns;
    const int64_t saved = from.columns;
    char* const target = to.data;
    const char* const source = from.data;
    std::array<char*, kMaxColumns> fill;
    std::array<const char*, kMaxColumns> empty;
    for (int64_t c = 0; c < std::max(stored, saved); ++c) {
      fill[c] = scratch_ + (c * layout.slots + filled_[c]) * kWidth;
      empty[c] = scratch_ + (c * layout.slots + emptied_[c]) * kWidth;
    }
    const auto for_each_column = [&](int64_t count, const auto& move) {
      ROLL_UNROLL_BY(4)
      for (int64_t c = 0; c < count; ++c) {
        move(c, c * layout.column_stride);
      }
    };
    const int64_t ahead = kPrefetchRows * walk.step % layout.rows;
    const int64_t bytes = layout.columns * layout.column_stride;
    int64_t row = walk.first;
    for (int64_t slot = 0; slot < walk.count * kWidth; slot += kWidth) {
      const int64_t later =
          add_mod(row, ahead, layout.rows) * layout.row_stride;
      for (int64_t i = 0; i < bytes + kCacheLine - 1; i += kCacheLine) {
        prefetch(saved > 0 ? source : target, later + std::min(i, bytes - 1));
      }
      const int64_t offset = row * layout.row_stride;
      const auto save = [&](int64_t c, int64_t at) {
        std::memcpy(fill[c] + slot, source + offset + at, kWidth);
      };
      const auto store = [&](int64_t c, int64_t at) {
        std::memcpy(target + offset + at, empty[c] + slot, kWidth);
      };
      if (source == target) {
        for_each_column(saved, save);
        for_each_column(stored, store);
      } else {
        prefetch(stored > 0 ? target : source, later);
        for_each_column(stored, store);
        for_each_column(saved, save);
      }
      row = add_mod(row, walk.step, layout.rows);
    }
    return row;
  }

  Layout layout_;
  char* scratch_;
  Panel saved_;
  // The next slot of each column.
  PerColumn filled_{};
  PerColumn emptied_{};
};

template <int64_t kWidth = kMaxWidth>
void roll_panels(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Share worker,
    char* scratch) {
  if constexpr (kWidth > 1) {
    if (plan.width < kWidth) {
      roll_panels<kWidth / 2>(data, shifts, plan, worker, scratch);
      return;
    }
  }
  const Layout layout(plan);
  const BatchDim inner = plan.batch.back();
  const int64_t across = (inner.size - 1) / layout.columns + 1;
  const int64_t panels = plan.lines() / inner.size * across;
  // The last panel borrows from its neighbour to be as wide as a square.
  const auto edge = [&](int64_t i) {
    return i == across ? inner.size
                       : std::min(i * layout.columns, inner.size - layout.side);
  };
  const ShiftReader read(plan);
  PanelRoller<kWidth> roller(layout, scratch);
  for (int64_t i = worker.begin(panels); i < worker.end(panels); ++i) {
    const int64_t first = edge(i % across);
    const LineStart start = plan.start_of(i / across * inner.size + first);
    Panel panel{data + start.offset, edge(i % across + 1) - first};
    for (int64_t c = 0; c < panel.columns; ++c) {
      panel.shifts[c] =
          read(shifts + start.shift_offset + c * inner.shifts_stride);
    }
    roller.roll(panel);
  }
  roller.roll({});
}

} // namespace

bool lie_side_by_side(const LinesPlan& plan) {
  if (plan.batch.empty() || (plan.width & (plan.width - 1)) != 0) {
    return false;
  }
  const BatchDim& inner = plan.batch.back();
  return plan.size >= kMinRows && inner.size >= kMinColumns &&
      inner.stride < plan.stride && inner.stride <= kMaxWidth;
}

void roll_columns(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    const Workers& workers) {
  const Layout layout(plan);
  const int64_t scratch_bytes = layout.columns * layout.slots * plan.width;
  const ScratchMemory scratch(workers.count * scratch_bytes);
  workers.run([&](Share worker) {
    roll_panels(
        data,
        shifts,
        plan,
        worker,
        scratch.get() + worker.part * scratch_bytes);
  });
}

} // namespace torch_roll_inplace::cpu
