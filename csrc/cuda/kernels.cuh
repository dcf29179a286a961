// Each kernel is a list of independent items. Its axes are stored innermost
// first, so neighbouring threads get neighbouring lanes. Sizes, strides and
// offsets count lanes, and `Index` holds any of them, or the sum of two.
#pragma once

#include <cstdint>

#include "core/index.h"
#include "core/lines_plan.h"
#include "cuda/divider.cuh"
#include "cuda/limits.h"

// GPUs before Volta lack this, and so copy a kernel's parameters.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 700
#define ROLL_GRID_CONSTANT __grid_constant__
#else
#define ROLL_GRID_CONSTANT
#endif
#ifdef __CUDA_ARCH__
#define ROLL_UNROLL _Pragma("unroll")
#else
#define ROLL_UNROLL
#endif

namespace torch_roll_inplace::cuda {

// Every axis but the innermost at least doubles the number of lanes.
template <typename Index>
constexpr int kMaxAxes = 8 * sizeof(Index);

template <typename Kernel>
__global__ void __launch_bounds__(Kernel::kThreads)
    for_each_item(const ROLL_GRID_CONSTANT Kernel kernel) {
  using Index = decltype(kernel.items);
  const Index threads = Index{gridDim.x} * blockDim.x;
  for (Index item = Index{blockIdx.x} * blockDim.x + threadIdx.x;
       item < kernel.items;
       item += threads) {
    kernel(item);
  }
}

template <typename Lane>
__device__ void swap_lanes(Lane& a, Lane& b) {
  const Lane from_a = a;
  const Lane from_b = b;
  a = from_b;
  b = from_a;
}

// One stage of the reversal algorithm: all 2^n blocks are mirrored at once.
//
// Items cover the half of the outermost rolled axis that lies between the
// middles of its two blocks, so an item's partner is no item, except in a
// middle slice. There both are, and only the lower one swaps. So each pair
// belongs to one thread.
template <typename Lane, typename Index>
struct Reverse {
  static constexpr unsigned kThreads = kThreadsPerBlock;

  struct Axis {
    Divider<Index> count;
    Index first;
    Index size;
    Index stride;
    Index cut;
    bool rolled;
  };

  Lane* data;
  Index items;
  bool backward;
  int halved_axis;
  int axis_count;
  Axis axes[kMaxAxes<Index>];

  __device__ void operator()(Index item) const {
    item = backward ? items - 1 - item : item;
    Index offset = 0;
    Index partner = 0;
    bool in_middle = false;
    for (int a = 0; a < axis_count; ++a) {
      const Axis& axis = axes[a];
      const Index i = axis.first + pop_digit(item, axis.count);
      const Index j = axis.rolled ? mirror(i, axis.cut, axis.size) : i;
      offset += i * axis.stride;
      partner += j * axis.stride;
      in_middle = in_middle || (a == halved_axis && i == j);
    }
    if (!in_middle || offset < partner) {
      swap_lanes(data[offset], data[partner]);
    }
  }
};

constexpr int kMaxCycleAxes = 4;

// The whole roll in one pass: a thread carries one lane round one cycle.
//
// Items are the cycles' leaders. Cycles of a permutation are disjoint, so each
// lane belongs to one thread.
template <typename Lane, typename Index>
struct FollowCycles {
  // Cycles are few, and small blocks spread them over all multiprocessors.
  static constexpr unsigned kThreads = kThreadsPerBlock / 4;
  // A second load hides the wait for the first. Each lies in another row of
  // memory, so more of them only scatter the traffic.
  static constexpr Index kBatch = 2;

  struct Axis {
    Divider<Index> leaders;
    Index stride;
  };
  // A fixed number of these keeps a thread's indices in registers. The unused
  // ones stay at index 0.
  struct RolledAxis {
    Divider<Index> items_inside;
    Divider<Index> leaders;
    Index size = 1;
    Index stride = 0;
    Index shift = 0;
  };

  Lane* data;
  Index items;
  Index length;
  RolledAxis rolled[kMaxCycleAxes];
  int axis_count;
  Axis axes[kMaxAxes<Index>];

  __device__ void operator()(Index item) const {
    Index indices[kMaxCycleAxes];
    for (int r = 0; r < kMaxCycleAxes; ++r) {
      Index outer = rolled[r].items_inside.divide(item);
      indices[r] = pop_digit(outer, rolled[r].leaders);
    }
    Index leader = 0;
    for (int a = 0; a < axis_count; ++a) {
      leader += pop_digit(item, axes[a].leaders) * axes[a].stride;
    }

    Index offset = leader;
    Lane carried = data[leader];
    for (Index step = 1; step < length; step += kBatch) {
      Index offsets[kBatch];
      Lane displaced[kBatch];
      ROLL_UNROLL
      for (Index k = 0; k < kBatch; ++k) {
        if (step + k >= length) {
          break;
        }
        for (int r = 0; r < kMaxCycleAxes; ++r) {
          const RolledAxis& axis = rolled[r];
          const Index next = add_mod(indices[r], axis.shift, axis.size);
          offset += (next - indices[r]) * axis.stride;
          indices[r] = next;
        }
        offsets[k] = offset;
        displaced[k] = data[offset];
      }
      ROLL_UNROLL
      for (Index k = 0; k < kBatch; ++k) {
        if (step + k >= length) {
          break;
        }
        data[offsets[k]] = carried;
        carried = displaced[k];
      }
    }
    data[leader] = carried;
  }
};

// The lines of roll_each_, each one lane wide, numbered from the innermost
// axis. Shifts are only read.
template <typename Lane, typename Index>
struct Lines {
  struct Axis {
    Divider<Index> count;
    Index stride;
    int64_t shifts_stride; // in bytes
  };
  struct Line {
    Lane* start;
    Index shift;
  };

  Lane* data;
  const char* shifts;
  ShiftType shift_type;
  bool inverse;
  Index size;
  Index stride;
  Index count;
  int axis_count;
  Axis axes[kMaxAxes<Index>];

  __device__ Line at(Index number) const {
    Lane* line = data;
    const char* stored_shift = shifts;
    for (int a = 0; a < axis_count; ++a) {
      const Index i = pop_digit(number, axes[a].count);
      line += i * axes[a].stride;
      stored_shift += static_cast<int64_t>(i) * axes[a].shifts_stride;
    }
    const int64_t shift = read_shift(
        stored_shift, shift_type, inverse, static_cast<int64_t>(size));
    return {line, static_cast<Index>(shift)};
  }
};

// One stage of roll_each_: a 1-D reversal of every line, cut at its own shift.
//
// An item is a line and an index strictly between the middles of its two
// blocks, whose partner is never such an index. So each pair belongs to one
// thread.
//
// Neighbouring columns have their partners in different rows, so a sector is
// visited once for each of its columns. Items therefore finish a strip of
// columns, which stays in L2 meanwhile, before they start on the next.
template <typename Lane, typename Index>
struct ReverseLines {
  static constexpr unsigned kThreads = kThreadsPerBlock;

  Lines<Lane, Index> lines;
  Index items;
  bool cut_at_shift;
  Divider<Index> strip; // lines that go side by side
  Divider<Index> pairs;

  __device__ void operator()(Index item) const {
    const Index in_strip = pop_digit(item, strip);
    const Index pair = pop_digit(item, pairs);
    const Index number = item * strip.divisor + in_strip;
    if (number >= lines.count) {
      return;
    }
    const auto line = lines.at(number);
    const Index cut = cut_at_shift ? line.shift : 0;
    const Index i = (cut + 1) / 2 + pair;
    if (line.shift != 0 && i < (cut + lines.size) / 2) {
      swap_lanes(
          line.start[i * lines.stride],
          line.start[mirror(i, cut, lines.size) * lines.stride]);
    }
  }
};

} // namespace torch_roll_inplace::cuda
