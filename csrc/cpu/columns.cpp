// The time goes on reaching rows, each of which may be on another page, so one
// visit to a row serves all the columns of a panel. A short panel is copied
// into scratch, and filled again from each column at its own offset.
//
// Panels share no byte. A short one belongs to one worker, and all workers
// take each tall one together.
#include "cpu/columns.h"

#include <algorithm>
#include <cstring>

#include "cpu/panel.h"
#include "cpu/scratch_memory.h"
#include "cpu/shift_reader.h"
#include "cpu/tall_panel.h"

namespace torch_roll_inplace::cpu {
namespace {

// Shorter columns stay in cache even if they are rolled one at a time.
constexpr int64_t kMinRows = 64;
constexpr int64_t kMinColumns = 4;
constexpr int64_t kMaxWidth = kCacheLine / kMinColumns;
// Short panels are widened while they stay this small.
constexpr int64_t kMaxWidePanelBytes = int64_t{128} * 1024;
constexpr int64_t kMaxShortColumns = 64;
constexpr int64_t kPrefetchRows = 12;

// How the innermost batch dim is cut into panels.
struct Layout {
  int64_t columns; // in a panel, at most
  int64_t pitch;
  bool is_tall;

  explicit Layout(const LinesPlan& plan)
      : pitch(Panel::pitch_for(plan.size * plan.width + kMaxWidth)) {
    const BatchDim inner = plan.batch.back();
    const int64_t in_line = kCacheLine / inner.stride;
    const int64_t lines =
        std::clamp<int64_t>(kMaxWidePanelBytes / kCacheLine / plan.size, 1, 4);
    columns = std::min({inner.size, in_line * lines, kMaxShortColumns});
    is_tall = columns * pitch > kMaxScratchBytes;
    if (!is_tall) {
      return;
    }
    int64_t most = Panel::kMaxColumns / in_line * in_line;
    while (!tile_fits(most, most * plan.width)) {
      most -= in_line;
    }
    // Few, and alike, in whole cache lines.
    const int64_t count = (inner.size - 1) / most + 1;
    columns = ((inner.size - 1) / (count * in_line) + 1) * in_line;
  }
};

template <typename Square>
void roll_short(Panel& panel, char* scratch, int64_t pitch) {
  constexpr int64_t kWidth = Square::kElement;
  const int64_t rows = panel.rows;
  panel.ahead = kPrefetchRows * panel.row_stride;
  panel.save<Square>(0, rows, scratch, pitch);
  // With its start repeated, a column can be read across its end.
  for (int64_t c = 0; c < panel.columns; ++c) {
    char* column = scratch + c * pitch;
    std::memcpy(column + rows * kWidth, column, kMaxWidth);
  }
  const int64_t* shifts = panel.shifts.data();
  panel.ahead = panel.columns * panel.column_stride; // the next panel
  panel.restore<Square>(0, rows, [=](int64_t row, int64_t c) {
    const int64_t source = row - shifts[c];
    return scratch + c * pitch + (source + (source >> 63 & rows)) * kWidth;
  });
}

template <typename Square>
void roll_panel(
    Panel& panel,
    const Layout& layout,
    const Workers& workers,
    char* scratch) {
  if (layout.is_tall) {
    TallPanel<Square>::roll(panel, workers, scratch);
  } else {
    roll_short<Square>(panel, scratch, layout.pitch);
  }
}

template <int64_t kWidth = kMaxWidth>
void roll_panel(
    Panel& panel,
    int64_t width,
    const Layout& layout,
    const Workers& workers,
    char* scratch) {
  if constexpr (kWidth > 1) {
    if (width < kWidth) {
      roll_panel<kWidth / 2>(panel, width, layout, workers, scratch);
      return;
    }
  }
  if constexpr (kWidth < kMaxWidth) {
    if (panel.column_stride == kWidth && panel.columns * kWidth >= kMaxWidth) {
      roll_panel<Square<kWidth>>(panel, layout, workers, scratch);
      return;
    }
  }
  roll_panel<OneElement<kWidth>>(panel, layout, workers, scratch);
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
  const BatchDim inner = plan.batch.back();
  const int64_t across = (inner.size - 1) / layout.columns + 1;
  const int64_t panels = plan.lines() / inner.size * across;
  // The last panel borrows from its neighbour to be as wide as a square.
  const int64_t side = inner.stride == plan.width ? kMaxWidth / plan.width : 1;
  const auto edge = [&](int64_t i) {
    const int64_t last = std::max<int64_t>(inner.size - side, 0);
    return i == across ? inner.size : std::min(i * layout.columns, last);
  };
  const int64_t bytes =
      layout.is_tall ? kMaxScratchBytes : layout.columns * layout.pitch;
  const ScratchMemory scratch(workers.count * bytes);
  const ShiftReader read(plan);
  const auto roll_panels =
      [&](int64_t begin, int64_t end, const Workers& team, char* own_scratch) {
        Panel panel{nullptr, plan.size, 0, plan.stride, inner.stride, 0, {}};
        for (int64_t i = begin; i < end; ++i) {
          const int64_t first = edge(i % across);
          const LineStart start =
              plan.start_of(i / across * inner.size + first);
          panel.data = data + start.offset;
          panel.columns = edge(i % across + 1) - first;
          bool moves = false;
          for (int64_t c = 0; c < panel.columns; ++c) {
            panel.shifts[c] =
                read(shifts + start.shift_offset + c * inner.shifts_stride);
            moves = moves || panel.shifts[c] != 0;
          }
          if (moves) {
            roll_panel(panel, plan.width, layout, team, own_scratch);
          }
        }
      };
  if (layout.is_tall) {
    roll_panels(0, panels, workers, scratch.get());
    return;
  }
  workers.run([&](Share worker) {
    char* own_scratch = scratch.get() + worker.part * bytes;
    roll_panels(worker.begin(panels), worker.end(panels), {}, own_scratch);
  });
}

} // namespace torch_roll_inplace::cpu
