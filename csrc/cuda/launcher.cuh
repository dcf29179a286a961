// The one place where a CUDA kernel, its lane width and its grid are chosen.
//
// `Device` supplies `Lane<kBytes>` and `launch(kernel, blocks)`. That is all
// that differs between a GPU and the host simulation that tests this file.
#pragma once

#include <algorithm>
#include <cstdint>
#include <type_traits>

#include "core/algorithm.h"
#include "core/cycles.h"
#include "core/lines_plan.h"
#include "core/plan.h"
#include "cuda/kernels.cuh"

namespace torch_roll_inplace::cuda {

constexpr int64_t kMaxLaneBytes = 16;

// Reasoned from the size of current GPUs, not tuned on one.
struct Limits {
  // A cycle is serial, so it takes this many to hide the memory latency.
  int64_t min_cycles = 16384;
  // Neighbouring cycles must run side by side over a whole cache line...
  int64_t min_run_bytes = 128;
  // ...unless each stays within a span this short.
  int64_t max_local_bytes = 64;
  int64_t max_lanes_for_32_bits = (int64_t{1} << 31) - 1;
  // Far more than a GPU runs at once, and few enough for 32-bit indices.
  int64_t max_blocks = int64_t{1} << 20;
};

template <typename Device>
class Launcher {
 public:
  explicit Launcher(Device& device, Limits limits = {})
      : device_(device), limits_(limits) {}

  void roll(char* data, const Plan& plan, Algorithm algorithm) {
    with_types(
        data + plan.offset, plan.width, plan.dims, [&](auto* lanes, auto zero) {
          using Index = decltype(zero);
          const Dims dims = split_into_lanes(plan, sizeof(*lanes));
          const Cycles cycles = find_cycles(dims);
          if (algorithm == Algorithm::kAuto && suits_one_pass(dims, cycles)) {
            follow_cycles<Index>(lanes, dims, cycles);
          } else {
            reverse<Index>(lanes, dims, false);
            reverse<Index>(lanes, dims, true);
          }
        });
  }

  void roll_each(char* data, const char* shifts, const LinesPlan& plan) {
    Dims dims = {{plan.size, plan.stride, 0}};
    for (const BatchDim& dim : plan.batch) {
      dims.push_back({dim.size, dim.stride, 0});
    }
    with_types(data, plan.width, dims, [&](auto* lanes, auto zero) {
      reverse_lines<decltype(zero)>(lanes, shifts, plan);
    });
  }

 private:
  bool suits_one_pass(const Dims& dims, const Cycles& cycles) const {
    int rolled = 0;
    const int64_t lane = dims.back().stride;
    int64_t cycle_span = lane;
    for (const Dim& dim : dims) {
      if (dim.shift != 0) {
        ++rolled;
        cycle_span += (dim.size - 1) * dim.stride;
      }
    }
    const bool coalesced = lane == kMaxLaneBytes &&
        cycles.leaders.back() * lane >= limits_.min_run_bytes;
    return cycles.count >= limits_.min_cycles && rolled <= kMaxCycleAxes &&
        (coalesced || cycle_span <= limits_.max_local_bytes);
  }

  // Calls `body` with `data` as a pointer to the widest lanes that every
  // element is aligned to, and with a zero of the narrowest safe index type.
  template <int64_t kLane = kMaxLaneBytes, typename Body>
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
  void reverse_lines(Lane* data, const char* shifts, const LinesPlan& plan) {
    ReverseLines<Lane, Index> kernel{};
    kernel.data = data;
    kernel.items = 1;
    kernel.shifts = shifts;
    kernel.shift_type = plan.shift_type;
    kernel.inverse = plan.inverse;
    kernel.size = static_cast<Index>(plan.size);
    const auto add_axis = [&](const BatchDim& dim) {
      kernel.items *= static_cast<Index>(dim.size);
      kernel.axes[kernel.axis_count++] = {
          Divider<Index>(dim.size),
          static_cast<Index>(dim.stride / sizeof(Lane)),
          dim.shifts_stride};
    };
    constexpr int64_t kLane = sizeof(Lane);
    add_axis({plan.width / kLane, kLane, 0});
    int d = plan.batch.size() - 1;
    for (; d >= 0 && plan.batch[d].stride < plan.stride; --d) {
      add_axis(plan.batch[d]);
    }
    kernel.line_axis = kernel.axis_count;
    add_axis({plan.size / 2, plan.stride, 0});
    for (; d >= 0; --d) {
      add_axis(plan.batch[d]);
    }
    launch(kernel);
    kernel.cut_at_shift = true;
    launch(kernel);
  }

  template <typename Kernel>
  void launch(const Kernel& kernel) {
    static_assert(sizeof(Kernel) <= 4096, "CUDA's limit on kernel parameters");
    static_assert(std::is_trivially_copyable_v<Kernel>);
    const int64_t needed =
        (static_cast<int64_t>(kernel.items) - 1) / kThreadsPerBlock + 1;
    device_.launch(
        kernel, static_cast<unsigned>(std::min(needed, limits_.max_blocks)));
  }

  Device& device_;
  Limits limits_;
};

} // namespace torch_roll_inplace::cuda
