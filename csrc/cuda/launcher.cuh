// The one place where a CUDA kernel, its lane width and its grid are chosen.
//
// `Device` supplies the types `Lane<kBytes>` and `Cell<T>`, `store`, `launch`
// and `launch_tiles`. That is all that differs between a GPU and the host
// simulation that tests this file.
#pragma once

#include <algorithm>
#include <cstdint>
#include <type_traits>

#include "core/algorithm.h"
#include "core/cycles.h"
#include "core/lines_plan.h"
#include "core/plan.h"
#include "cuda/columns.cuh"
#include "cuda/kernels.cuh"
#include "cuda/limits.h"
#include "cuda/tiles.cuh"
#include "cuda/tiling.h"

namespace torch_roll_inplace::cuda {

template <typename Device>
class Launcher {
 public:
  explicit Launcher(Device& device, Limits limits = {})
      : device_(device), limits_(limits), tiler_(limits) {}

  void roll(char* data, const Plan& plan, Algorithm algorithm) {
    run(data, plan, algorithm, true);
  }

  void roll_each(char* data, const char* shifts, const LinesPlan& plan) {
    Dims dims = {{plan.size, plan.stride, 0}};
    for (const BatchDim& dim : plan.batch) {
      dims.push_back({dim.size, dim.stride, 0});
    }
    with_types(data, plan.width, dims, [&](auto* lanes, auto zero) {
      if (const auto tiling = tiler_.whole_lines(plan)) {
        launch_tiles(lanes, *tiling, line_shifts(shifts, plan, sizeof(*lanes)));
        return;
      }
      const auto lines = lines_of<decltype(zero)>(lanes, shifts, plan);
      if (!roll_columns(lines, plan)) {
        reverse_lines(lines, plan);
      }
    });
  }

 private:
  void run(
      char* data,
      const Plan& plan,
      Algorithm algorithm,
      bool may_follow_cycles) {
    with_types(
        data + plan.offset, plan.width, plan.dims, [&](auto* lanes, auto zero) {
          using Index = decltype(zero);
          const Dims dims = split_into_lanes(plan, sizeof(*lanes));
          const bool is_auto = algorithm == Algorithm::kAuto;
          if constexpr (sizeof(*lanes) == kVectorBytes) {
            const Cycles cycles = find_cycles(dims);
            if (is_auto && may_follow_cycles &&
                has_many_wide_cycles(plan, dims, cycles)) {
              follow_cycles<Index>(lanes, dims, cycles);
              return;
            }
          }
          if (!is_auto || !roll_in_tiles(data, lanes, plan)) {
            reverse<Index>(lanes, dims, false);
            reverse<Index>(lanes, dims, true);
          }
        });
  }

  bool has_many_wide_cycles(
      const Plan& plan,
      const Dims& dims,
      const Cycles& cycles) const {
    const auto is_rolled = [](const Dim& dim) { return dim.shift != 0; };
    const int64_t run_bytes = cycles.leaders.back() * kVectorBytes;
    // A short run that ends within a sector wastes too much of it.
    const bool fills_sectors = plan.width % kSectorBytes == 0 ||
        run_bytes >= 4 * limits_.min_run_bytes;
    const bool is_short = cycles.length <= limits_.max_short_cycle;
    return cycles.count >= limits_.min_cycles / (is_short ? 4 : 1) &&
        run_bytes >= limits_.min_run_bytes && fills_sectors &&
        std::count_if(dims.begin(), dims.end(), is_rolled) <= kMaxCycleAxes;
  }

  // Returns false, having launched nothing, if the plan does not suit tiles.
  template <typename Lane>
  bool roll_in_tiles(char* data, Lane* lanes, const Plan& plan) {
    if (const auto tiling = tiler_.whole_slices(plan)) {
      launch_tiles(lanes, *tiling, same_shifts(tiling->inner, sizeof(Lane)));
      return true;
    }
    const std::vector<Plan> parts = tiler_.split(plan);
    for (const Plan& part : parts) {
      if (part.moves_anything()) {
        run(data, part, Algorithm::kAuto, false); // they were cut to fit tiles
      }
    }
    if (!parts.empty()) {
      return true;
    }
    const std::vector<Tiling> launches = tiler_.cycles_of_rows(plan);
    for (const Tiling& tiling : launches) {
      launch_tiles(lanes, tiling, same_shifts(tiling.inner, sizeof(Lane)));
    }
    return !launches.empty();
  }

  static SameShifts same_shifts(const Plan& slice, int64_t lane) {
    SameShifts source{};
    const Dims dims = slice.moves_anything() ? split_into_lanes(slice, lane)
                                             : Dims{{INT32_MAX, lane, 0}};
    for (int d = dims.size() - 1; d >= 0; --d) {
      source.axes[source.axis_count++] = {
          Divider<uint32_t>(dims[d].size),
          static_cast<uint32_t>(dims[d].shift)};
    }
    return source;
  }

  static LineShifts line_shifts(
      const char* shifts,
      const LinesPlan& plan,
      int64_t lane) {
    LineShifts source{};
    source.shifts = shifts;
    source.type = plan.shift_type;
    source.inverse = plan.inverse;
    source.element_lanes = static_cast<uint32_t>(plan.width / lane);
    source.line_lanes = Divider<uint32_t>(plan.size * plan.width / lane);
    for (int d = plan.batch.size() - 1; d >= 0; --d) {
      source.axes[source.axis_count++] = {
          Divider<uint64_t>(plan.batch[d].size), plan.batch[d].shifts_stride};
    }
    return source;
  }

  template <typename Lane, typename Source>
  void launch_tiles(Lane* data, const Tiling& tiling, const Source& source) {
    constexpr int64_t kLane = sizeof(Lane);
    RollTiles<Device, kLane, Source> kernel{};
    static_assert(sizeof(kernel) <= 4096, "CUDA's limit on kernel parameters");
    kernel.data = data;
    kernel.pieces = Divider<uint32_t>(tiling.pieces());
    kernel.row_lanes = tiling.row_bytes / kLane;
    kernel.run_lanes = static_cast<uint32_t>(tiling.run_bytes / kLane);
    kernel.segments = Divider<uint32_t>(tiling.segments());
    kernel.cycle_length = tiling.cycles.length;
    kernel.runs = static_cast<uint32_t>(tiling.runs);
    kernel.pitch = Divider<uint32_t>(tiling.pitch());
    kernel.source = source;
    auto alignment = static_cast<int64_t>(reinterpret_cast<uintptr_t>(data));
    alignment |= tiling.row_bytes | tiling.run_bytes;
    for (int d = tiling.outer.size() - 1; d >= 0; --d) {
      const Dim& dim = tiling.outer[d];
      kernel.axes[kernel.axis_count++] = {
          Divider<uint32_t>(tiling.cycles.leaders[d]),
          dim.size,
          dim.stride / kLane,
          dim.shift};
      alignment |= dim.stride;
    }
    kernel.is_ragged = alignment % kVectorBytes != 0;
    device_.launch_tiles(
        kernel,
        static_cast<unsigned>(tiling.tiles()),
        limits_.tile_threads,
        tiling.shared_bytes());
  }

  // Calls `body` with `data` as a pointer to the widest lanes that every
  // element is aligned to, and with a zero of the narrowest safe index type.
  template <int64_t kLane = kVectorBytes, typename Body>
  void with_types(char* data, int64_t width, const Dims& dims, const Body& body)
      const {
    auto alignment = static_cast<int64_t>(reinterpret_cast<uintptr_t>(data));
    alignment |= width;
    int64_t span = width;
    for (const Dim& dim : dims) {
      alignment |= dim.stride;
      span += (dim.size - 1) * dim.stride;
    }
    if constexpr (kLane > 1) {
      if (alignment % kLane != 0) {
        with_types<kLane / 2>(data, width, dims, body);
        return;
      }
    }
    auto* lanes =
        reinterpret_cast<typename Device::template Lane<kLane>*>(data);
    if (span / kLane <= limits_.max_lanes_for_32_bits) {
      body(lanes, uint32_t{0});
    } else {
      body(lanes, uint64_t{0});
    }
  }

  template <typename Index, typename Lane>
  void reverse(Lane* data, const Dims& dims, bool cut_at_shifts) {
    int halved = 0;
    while (dims[halved].shift == 0) {
      ++halved;
    }
    Reverse<Lane, Index> kernel{};
    kernel.data = data;
    kernel.items = 1;
    // The first stage ends at the middle, so that is what L2 still holds.
    kernel.backward =
        cut_at_shifts && dims[halved].shift < dims[halved].size / 2;
    kernel.halved_axis = dims.size() - 1 - halved;
    for (int d = dims.size() - 1; d >= 0; --d) {
      const Dim& dim = dims[d];
      const int64_t cut = cut_at_shifts ? dim.shift : 0;
      const int64_t first = d == halved ? cut / 2 : 0;
      const int64_t end = d == halved ? (cut + dim.size + 1) / 2 : dim.size;
      kernel.items *= static_cast<Index>(end - first);
      kernel.axes[kernel.axis_count++] = {
          Divider<Index>(end - first),
          static_cast<Index>(first),
          static_cast<Index>(dim.size),
          static_cast<Index>(dim.stride / sizeof(Lane)),
          static_cast<Index>(cut),
          dim.shift != 0};
    }
    launch(kernel);
  }

  template <typename Index, typename Lane>
  void follow_cycles(Lane* data, const Dims& dims, const Cycles& cycles) {
    FollowCycles<Lane, Index> kernel{};
    kernel.data = data;
    kernel.length = static_cast<Index>(cycles.length);
    int64_t items = 1;
    int rolled = 0;
    for (int d = dims.size() - 1; d >= 0; --d) {
      const Divider<Index> leaders(cycles.leaders[d]);
      const auto stride = static_cast<Index>(dims[d].stride / sizeof(Lane));
      kernel.axes[kernel.axis_count++] = {leaders, stride};
      if (dims[d].shift != 0) {
        kernel.rolled[rolled++] = {
            Divider<Index>(items),
            leaders,
            static_cast<Index>(dims[d].size),
            stride,
            static_cast<Index>(dims[d].shift)};
      }
      items *= cycles.leaders[d];
    }
    kernel.items = static_cast<Index>(items);
    launch(kernel);
  }

  template <typename Index, typename Lane>
  static Lines<Lane, Index> lines_of(
      Lane* data,
      const char* shifts,
      const LinesPlan& plan) {
    constexpr int64_t kLane = sizeof(Lane);
    Lines<Lane, Index> lines{};
    lines.data = data;
    lines.shifts = shifts;
    lines.shift_type = plan.shift_type;
    lines.inverse = plan.inverse;
    lines.size = static_cast<Index>(plan.size);
    lines.stride = static_cast<Index>(plan.stride / kLane);
    lines.count = static_cast<Index>(plan.lines() * (plan.width / kLane));
    const auto add_axis = [&](const BatchDim& dim) {
      lines.axes[lines.axis_count++] = {
          Divider<Index>(dim.size),
          static_cast<Index>(dim.stride / kLane),
          dim.shifts_stride};
    };
    add_axis({plan.width / kLane, kLane, 0});
    for (int d = plan.batch.size() - 1; d >= 0; --d) {
      add_axis(plan.batch[d]);
    }
    return lines;
  }

  // Returns false, having launched nothing, if no strip fits in a block.
  template <typename Lane, typename Index>
  bool roll_columns(const Lines<Lane, Index>& lines, const LinesPlan& plan) {
    constexpr int64_t kLane = sizeof(Lane);
    const auto count = static_cast<int64_t>(lines.count);
    const int64_t strip = tiler_.strip_of_columns(plan.size, kLane);
    if (strip == 0 || divide_up(count, strip) > INT32_MAX) {
      return false;
    }
    device_.launch_tiles(
        RollColumns<Lane, Index>{lines, Divider<uint32_t>(strip)},
        static_cast<unsigned>(divide_up(count, strip)),
        static_cast<unsigned>(limits_.tile_threads / strip * strip),
        plan.size * strip * kLane);
    return true;
  }

  template <typename Lane, typename Index>
  void reverse_lines(const Lines<Lane, Index>& lines, const LinesPlan& plan) {
    constexpr int64_t kLane = sizeof(Lane);
    int64_t side_by_side = plan.width / kLane;
    for (const BatchDim& dim : plan.batch) {
      side_by_side *= dim.stride < plan.stride ? dim.size : 1;
    }
    const int64_t strip = std::min(
        side_by_side,
        divide_up(limits_.min_run_bytes, plan.width) * plan.width / kLane);
    const int64_t strips = divide_up(static_cast<int64_t>(lines.count), strip);
    ReverseLines<Lane, Index> kernel{};
    kernel.lines = lines;
    kernel.strip = Divider<Index>(strip);
    kernel.pairs = Divider<Index>(plan.size / 2);
    kernel.items = static_cast<Index>(strips * strip * (plan.size / 2));
    launch(kernel);
    kernel.cut_at_shift = true;
    launch(kernel);
  }

  template <typename Kernel>
  void launch(const Kernel& kernel) {
    static_assert(sizeof(Kernel) <= 4096, "CUDA's limit on kernel parameters");
    static_assert(std::is_trivially_copyable_v<Kernel>);
    const int64_t needed =
        (static_cast<int64_t>(kernel.items) - 1) / Kernel::kThreads + 1;
    device_.launch(
        kernel, static_cast<unsigned>(std::min(needed, limits_.max_blocks)));
  }

  Device& device_;
  Limits limits_;
  Tiler tiler_;
};

} // namespace torch_roll_inplace::cuda
