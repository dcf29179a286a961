// Cuts a roll into tiles that fit in shared memory. Pure arithmetic, in bytes.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

#include "core/cycles.h"
#include "core/lines_plan.h"
#include "core/plan.h"
#include "cuda/limits.h"
#include "cuda/tiles.cuh"

namespace torch_roll_inplace::cuda {

inline int64_t divide_up(int64_t value, int64_t divisor) {
  return (value - 1) / divisor + 1;
}

// One launch of RollTiles. A row is contiguous, and is cut into runs.
struct Tiling {
  Dims outer; // of the rows. A shift is the step from one row to the next.
  Cycles cycles; // of the rows
  int64_t row_bytes = 0;
  int64_t run_bytes = 0;
  int64_t runs = 1; // in a tile
  Plan inner{}; // the roll of each slice within a run
  int64_t table_bytes = 0;

  int64_t pieces() const {
    return divide_up(row_bytes, run_bytes);
  }
  int64_t segments() const {
    return divide_up(cycles.length, runs);
  }
  int64_t tiles() const {
    return cycles.count * segments() * pieces();
  }
  // A run may start anywhere in a sector.
  int64_t pitch() const {
    return divide_up(run_bytes + kSectorBytes - 1, kSectorBytes) *
        (kSectorBytes / kVectorBytes);
  }
  int64_t bytes_per_run() const {
    return pitch() * kVectorBytes + int64_t{sizeof(int64_t)};
  }
  int64_t shared_bytes() const {
    return runs * bytes_per_run() + table_bytes;
  }
};

class Tiler {
 public:
  explicit Tiler(const Limits& limits) : limits_(limits) {}

  // One pass, if a tile can hold everything that is rolled together.
  std::optional<Tiling> whole_slices(const Plan& plan) const {
    const int rolled = first_rolled(plan);
    if (rolled < first_dense(plan)) {
      return std::nullopt;
    }
    Tiling tiling = rows_from(plan, rolled);
    group_slices(tiling, plan, INT64_MAX);
    return if_worthwhile(tiling);
  }

  // The same for roll_each_.
  std::optional<Tiling> whole_lines(const LinesPlan& lines) const {
    if (lines.stride != lines.width) {
      return std::nullopt;
    }
    Plan plan{0, lines.size * lines.width, {}};
    for (const BatchDim& dim : lines.batch) {
      plan.dims.push_back({dim.size, dim.stride, 0});
    }
    Tiling tiling = rows_from(plan, plan.dims.size());
    group_slices(tiling, plan, limits_.good_tile_bytes / 4);
    tiling.table_bytes =
        tiling.run_bytes / plan.width * int64_t{sizeof(uint16_t)};
    return if_worthwhile(tiling);
  }

  // How many strided lines a block takes side by side, or 0 if not even a
  // sector's worth fits.
  int64_t strip_of_columns(int64_t size, int64_t lane) const {
    const int64_t threads = limits_.tile_threads;
    int64_t strip = std::min(kSectorBytes / lane, threads);
    if (size > limits_.shared_bytes / (strip * lane)) {
      return 0;
    }
    while (2 * strip <= threads &&
           2 * strip * lane * size <= limits_.good_tile_bytes) {
      strip *= 2;
    }
    return strip;
  }

  // A small shift of a long dim is a roll of each of its segments, which are
  // whole slices, and then a roll of what wrapped, from segment to segment:
  //
  //   | a b c | d e f | g h |  ->  | c a b | f d e | h g |  ->  | h a b | c d e
  //   | f g |
  //
  // Returns those plans, or none if the last would not be a small share.
  std::vector<Plan> split(const Plan& plan) const {
    const int rolled = first_rolled(plan);
    const Dim dim = plan.dims[rolled];
    const bool backward = dim.shift > dim.size / 2;
    const int64_t shift = backward ? dim.size - dim.shift : dim.shift;
    const int64_t longest = capacity() / dim.stride - shift;
    const int64_t length = std::min(
        longest,
        std::max(limits_.small_tile_bytes / dim.stride, 2 * kMinGain * shift));
    if (rolled < first_dense(plan) ||
        plan.dims.size() - rolled > kMaxInnerAxes ||
        length < kMinGain * shift || dim.size <= length + shift) {
      return {};
    }
    // The odd segment is no shorter than the shift, and lies where it puts
    // what wrapped at the same spacing as the others.
    const int64_t even = (dim.size - shift) / length;
    const int64_t odd = dim.size - even * length;
    const auto with = [&](int64_t first, std::initializer_list<Dim> dims) {
      Dims all;
      for (int d = 0; d < plan.dims.size(); ++d) {
        if (d != rolled) {
          all.push_back(plan.dims[d]);
        }
      }
      for (const Dim& added : dims) {
        all.push_back(added);
      }
      return make_plan(plan.offset + first * dim.stride, plan.width, all);
    };
    const auto segment = [&](int64_t size) {
      return Dim{size, dim.stride, (backward ? size - shift : shift) % size};
    };
    Plan wrapped{
        plan.offset + (backward ? odd - shift : 0) * dim.stride,
        shift * dim.stride,
        {}};
    for (int d = 0; d < rolled; ++d) {
      wrapped.dims.push_back(plan.dims[d]);
    }
    wrapped.dims.push_back(
        {even + 1, length * dim.stride, backward ? even : 1});
    const Plan last = make_plan(wrapped.offset, wrapped.width, wrapped.dims);
    if (odd == length) {
      return {
          with(0, {{even + 1, length * dim.stride, 0}, segment(length)}), last};
    }
    return {
        with(
            backward ? odd : 0,
            {{even, length * dim.stride, 0}, segment(length)}),
        with(backward ? 0 : even * length, {segment(odd)}),
        last};
  }

  // Any shift of rows that a tile can hold. Each tile takes a segment of a
  // cycle of rows and leaves its last row at its head, so the next launch moves
  // the heads on by one segment, and so on until a tile holds a whole cycle.
  std::vector<Tiling> cycles_of_rows(const Plan& plan) const {
    const int dense = first_dense(plan);
    int level = plan.dims.size();
    while (level > dense && plan.dims.size() - level < kMaxInnerAxes &&
           (bytes_from(plan, level - 1) <= capacity() / (2 * kMinGain) ||
            bytes_from(plan, level) < limits_.min_run_bytes)) {
      --level;
    }
    Tiling tiling = rows_from(plan, level);
    if (tiling.row_bytes < limits_.min_run_bytes) {
      return {};
    }
    std::vector<Tiling> launches;
    do {
      fill_with_rows(tiling, tile_bytes(plan));
      if (launches.empty() && !if_worthwhile(tiling)) {
        return {};
      }
      launches.push_back(tiling);
      tiling.inner.dims = {};
      tiling.cycles.length = tiling.segments();
      for (Dim& dim : tiling.outer) {
        dim.shift = mul_mod(dim.shift, tiling.runs, dim.size);
      }
    } while (tiling.cycles.length > 1);
    const auto fits_grid = [](const Tiling& t) {
      return t.tiles() <= INT32_MAX;
    };
    return std::all_of(launches.begin(), launches.end(), fits_grid)
        ? launches
        : std::vector<Tiling>{};
  }

 private:
  // A second launch moves at most about one part in this many.
  static constexpr int64_t kMinGain = 8;

  // The longest run, leaving room for its misalignment and the tables.
  int64_t capacity() const {
    return limits_.shared_bytes - 3 * kSectorBytes;
  }

  int64_t tile_bytes(const Plan& plan) const {
    return std::clamp(
        plan.bytes() / limits_.min_blocks,
        limits_.small_tile_bytes,
        limits_.good_tile_bytes);
  }

  static int first_rolled(const Plan& plan) {
    int d = 0;
    while (plan.dims[d].shift == 0) {
      ++d;
    }
    return d;
  }

  static int64_t bytes_from(const Plan& plan, int level) {
    int64_t bytes = plan.width;
    for (int d = level; d < plan.dims.size(); ++d) {
      bytes *= plan.dims[d].size;
    }
    return bytes;
  }

  // The dims from this one on are contiguous.
  static int first_dense(const Plan& plan) {
    int d = plan.dims.size();
    while (d > 0 && plan.dims[d - 1].stride == bytes_from(plan, d)) {
      --d;
    }
    return d;
  }

  static Tiling rows_from(const Plan& plan, int level) {
    Tiling tiling;
    tiling.inner.width = plan.width;
    for (int d = 0; d < plan.dims.size(); ++d) {
      (d < level ? tiling.outer : tiling.inner.dims).push_back(plan.dims[d]);
    }
    tiling.cycles = find_cycles(tiling.outer);
    tiling.row_bytes = tiling.run_bytes = bytes_from(plan, level);
    return tiling;
  }

  // Makes one row of slices that lie side by side, and a run of several.
  void group_slices(Tiling& tiling, const Plan& plan, int64_t most) const {
    const int64_t slice = tiling.row_bytes;
    while (tiling.outer.size() > first_dense(plan)) {
      tiling.row_bytes *= tiling.outer.back().size;
      tiling.outer.pop_back();
    }
    tiling.cycles = find_cycles(tiling.outer);
    const int64_t slices =
        std::clamp<int64_t>(limits_.small_tile_bytes / slice, 1, most);
    tiling.run_bytes = std::min(tiling.row_bytes, slices * slice);
  }

  void fill_with_rows(Tiling& tiling, int64_t bytes) const {
    const auto cut_rows = [&](int64_t most) {
      const int64_t even =
          divide_up(tiling.row_bytes, divide_up(tiling.row_bytes, most));
      tiling.run_bytes = std::min(
          tiling.row_bytes, divide_up(even, kSectorBytes) * kSectorBytes);
    };
    const int64_t length = tiling.cycles.length;
    const bool can_cut_anywhere = !tiling.inner.moves_anything();
    if (can_cut_anywhere) {
      cut_rows(std::max(bytes / length, capacity() / (3 * kMinGain)));
    }
    const int64_t most =
        std::max<int64_t>(limits_.shared_bytes / tiling.bytes_per_run(), 1);
    const int64_t good = std::max(bytes / tiling.run_bytes, 2 * kMinGain);
    tiling.runs = length <= most ? length : std::min(good, most);
    // Shorter runs give more blocks without another launch, if they fill
    // sectors.
    const bool fills_sectors = tiling.row_bytes % kSectorBytes == 0;
    if (can_cut_anywhere && fills_sectors &&
        tiling.tiles() < limits_.min_blocks) {
      const int64_t wanted =
          std::max(bytes / tiling.runs, limits_.min_run_bytes);
      cut_rows(std::min(wanted, tiling.run_bytes));
    }
  }

  std::optional<Tiling> if_worthwhile(const Tiling& tiling) const {
    const bool busy =
        tiling.runs * tiling.run_bytes >= limits_.min_tile_bytes ||
        tiling.tiles() == 1;
    const bool fits = tiling.shared_bytes() <= limits_.shared_bytes &&
        tiling.inner.dims.size() <= kMaxInnerAxes &&
        tiling.tiles() <= INT32_MAX;
    return busy && fits ? std::optional(tiling) : std::nullopt;
  }

  Limits limits_;
};

} // namespace torch_roll_inplace::cuda
