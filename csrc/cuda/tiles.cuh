// The kernel that rolls through shared memory. A block loads a tile, waits, and
// stores it rolled, so global accesses are 16 bytes wide whatever the shift.
//
// A tile is some runs of contiguous bytes that follow each other in a cycle:
//
//   loaded   | a0 a1 a2 |  | b0 b1 b2 |  | c0 c1 c2 |
//   stored   | c2 c0 c1 |  | a2 a0 a1 |  | b2 b0 b1 |
//
// Each run moves to the next, the last to the first, and `Source` says how the
// lanes move within a run. Tiles are disjoint and a block touches no byte
// outside its own, so blocks need no order. Within a block, each whole
// vector and each other lane belongs to one thread, and a barrier parts all
// loads from all stores.
#pragma once

#include <cstdint>
#include <cstring>

#include "core/index.h"
#include "core/lines_plan.h"
#include "core/plan.h"
#include "cuda/divider.cuh"
#include "cuda/kernels.cuh"

namespace torch_roll_inplace::cuda {

constexpr int64_t kVectorBytes = 16;
constexpr int64_t kSectorBytes = 32;
constexpr int kMaxInnerAxes = 4;
// Without this, ptxas aims at more blocks than shared memory allows, and
// spills.
constexpr int kMinResidentTiles = 4;

// (a * b) mod size by doubling, which needs neither division nor wider ints.
__device__ inline int64_t times_mod(int64_t a, uint64_t b, int64_t size) {
  int64_t product = 0;
  for (; b != 0 && a != 0; b >>= 1) {
    product = (b & 1) != 0 ? add_mod(product, a, size) : product;
    a = add_mod(a, a, size);
  }
  return product;
}

// Where a lane of a run comes from, and how many lanes from it on come from
// consecutive places. Most vectors lie within one stretch.
struct Stretch {
  uint32_t source;
  uint32_t length;
};

// That of `lane`, which is at index `i` of a row.
__device__ inline Stretch stretch_in_row(
    uint32_t lane,
    uint32_t i,
    uint32_t size,
    uint32_t shift) {
  return i < shift ? Stretch{lane + size - shift, shift - i}
                   : Stretch{lane - shift, size - i};
}

// A run is whole slices, all rolled alike.
struct SameShifts {
  struct Axis {
    Divider<uint32_t> size;
    uint32_t shift = 0;
  };
  int axis_count; // at least one
  Axis axes[kMaxInnerAxes]; // innermost first, in lanes

  template <typename Cell>
  __device__ void prepare(
      Cell* /*table*/,
      int64_t /*first*/,
      uint32_t /*lanes*/) const {}

  template <typename Cell>
  __device__ Stretch stretch_at(uint32_t lane, const Cell* /*table*/) const {
    uint32_t rest = lane;
    uint32_t stride = axes[0].size.divisor;
    Stretch stretch = stretch_in_row(
        lane, pop_digit(rest, axes[0].size), stride, axes[0].shift);
    ROLL_UNROLL
    for (int a = 1; a < kMaxInnerAxes; ++a) {
      if (a >= axis_count) {
        break;
      }
      const uint32_t size = axes[a].size.divisor;
      const uint32_t shift = axes[a].shift;
      const uint32_t i = pop_digit(rest, axes[a].size);
      stretch.source += ((i < shift ? size : 0) - shift) * stride;
      stride *= size;
    }
    return stretch;
  }
};

// A run is whole lines, each with a shift of its own, which is only read.
struct LineShifts {
  struct Axis {
    Divider<uint64_t> size;
    int64_t stride; // in bytes
  };
  const char* shifts;
  ShiftType type;
  bool inverse;
  uint32_t element_lanes;
  Divider<uint32_t> line_lanes;
  int axis_count;
  Axis axes[kMaxDims]; // innermost first

  // `first` is the run's first lane, counting through all lines.
  template <typename Cell>
  __device__ void prepare(Cell* table, int64_t first, uint32_t lanes) const {
    const uint32_t lines = line_lanes.divide(lanes);
    for (uint32_t i = threadIdx.x; i < lines; i += blockDim.x) {
      uint64_t line = static_cast<uint64_t>(first) / line_lanes.divisor + i;
      const char* stored = shifts;
      for (int a = 0; a < axis_count; ++a) {
        stored += static_cast<int64_t>(pop_digit(line, axes[a].size)) *
            axes[a].stride;
      }
      const int64_t size = line_lanes.divisor / element_lanes;
      // A line fits in shared memory, so it has under 2^16 lanes.
      table[i] = static_cast<uint16_t>(
          read_shift(stored, type, inverse, size) * element_lanes);
    }
  }

  template <typename Cell>
  __device__ Stretch stretch_at(uint32_t lane, const Cell* table) const {
    uint32_t line = lane;
    const uint32_t i = pop_digit(line, line_lanes);
    const uint32_t shift = static_cast<uint16_t>(table[line]);
    return stretch_in_row(lane, i, line_lanes.divisor, shift);
  }
};

template <typename Device, int64_t kLaneBytes, typename Source>
struct RollTiles {
  using Lane = typename Device::template Lane<kLaneBytes>;
  using Vector = typename Device::template Lane<kVectorBytes>;
  using OffsetCell = typename Device::template Cell<int64_t>;
  using ShiftCell = typename Device::template Cell<uint16_t>;
  using WordCell = typename Device::template Cell<uint32_t>;
  static constexpr uint32_t kLanes = kVectorBytes / kLaneBytes;

  struct Axis {
    Divider<uint32_t> leaders;
    int64_t size;
    int64_t stride; // in lanes
    int64_t step; // from one run of a cycle to the next
  };

  Lane* data;
  // A block's number is (cycle, segment of the cycle, piece of its rows).
  Divider<uint32_t> pieces;
  int64_t row_lanes;
  uint32_t run_lanes; // in every piece but the last
  Divider<uint32_t> segments;
  int64_t cycle_length;
  uint32_t runs; // in every segment but the last
  Divider<uint32_t> pitch; // the vectors that a run has in shared memory
  bool is_ragged; // a run may start or end within a vector
  Source source;
  int axis_count;
  Axis axes[kMaxDims];

  // Shared memory holds the runs, then their offsets, then the source's table.
  __device__ void operator()(char* shared) const {
    auto* const tile = reinterpret_cast<Vector*>(shared);
    auto* const offsets =
        reinterpret_cast<OffsetCell*>(tile + size_t{runs} * pitch.divisor);
    auto* const table = reinterpret_cast<ShiftCell*>(offsets + runs);

    uint32_t cycle = blockIdx.x;
    const int64_t first_lane = int64_t{pop_digit(cycle, pieces)} * run_lanes;
    const int64_t first_run = int64_t{pop_digit(cycle, segments)} * runs;
    const uint32_t lanes = at_most(run_lanes, row_lanes - first_lane);
    source.prepare(table, cycle * row_lanes + first_lane, lanes);
    if (runs == 1) {
      Lane* const start = data + row_offset(cycle, first_run) + first_lane;
      roll(Tile<OneRun>{{start}, tile, table, lanes, 1});
      return;
    }
    const uint32_t count = at_most(runs, cycle_length - first_run);
    for (uint32_t r = threadIdx.x; r < count; r += blockDim.x) {
      offsets[r] = row_offset(cycle, first_run + r) + first_lane;
    }
    __syncthreads(); // the offsets are filled
    roll(Tile<ManyRuns>{{data, offsets}, tile, table, lanes, count});
  }

 private:
  // Most tiles are one run, whose threads need look nothing up.
  struct OneRun {
    static constexpr bool kIsOne = true;
    Lane* start;

    __device__ Lane* operator[](uint32_t /*run*/) const {
      return start;
    }
  };

  struct ManyRuns {
    static constexpr bool kIsOne = false;
    Lane* data;
    const OffsetCell* offsets;

    __device__ Lane* operator[](uint32_t run) const {
      return data + static_cast<int64_t>(offsets[run]);
    }
  };

  template <typename Starts>
  struct Tile {
    Starts starts;
    Vector* held;
    const ShiftCell* table;
    uint32_t lanes; // in each run
    uint32_t count;
  };

  // A lane of a run, which may lie outside it.
  struct Place {
    uint32_t run;
    int lane;
    bool is_inside;
  };

  template <typename Starts>
  __device__ void roll(const Tile<Starts>& tile) const {
    const uint32_t vectors = tile.count * pitch.divisor;
    const uint32_t ends = is_ragged ? tile.count * 2 * kLanes : 0;
    for (uint32_t i = threadIdx.x; i < vectors;
         i += kLoadsInFlight * blockDim.x) {
      load_vectors(tile, i, vectors);
    }
    for (uint32_t i = threadIdx.x; kLanes > 1 && i < ends; i += blockDim.x) {
      if (const Place at = ragged_lane(tile, i); at.is_inside) {
        held_run(tile, at.run)[at.lane] = tile.starts[at.run][at.lane];
      }
    }
    __syncthreads(); // the tile is loaded

    for (uint32_t i = threadIdx.x; i < vectors; i += blockDim.x) {
      if (const Place at = whole_vector(tile, i); at.is_inside) {
        Device::store(
            reinterpret_cast<Vector*>(tile.starts[at.run] + at.lane),
            gather(tile, held_run(tile, previous(tile, at.run)), at.lane));
      }
    }
    for (uint32_t i = threadIdx.x; kLanes > 1 && i < ends; i += blockDim.x) {
      if (const Place at = ragged_lane(tile, i); at.is_inside) {
        const Lane* from = held_run(tile, previous(tile, at.run));
        tile.starts[at.run][at.lane] =
            from[source.stretch_at(at.lane, tile.table).source];
      }
    }
  }

  template <typename Starts>
  __device__ void load_vectors(
      const Tile<Starts>& tile,
      uint32_t first,
      uint32_t vectors) const {
    Vector loaded[kLoadsInFlight];
    bool is_loaded[kLoadsInFlight];
    ROLL_UNROLL
    for (uint32_t k = 0; k < kLoadsInFlight; ++k) {
      const uint32_t i = first + k * blockDim.x;
      const Place at = i < vectors ? whole_vector(tile, i) : Place{};
      is_loaded[k] = at.is_inside;
      if (at.is_inside) {
        loaded[k] =
            *reinterpret_cast<const Vector*>(tile.starts[at.run] + at.lane);
      }
    }
    ROLL_UNROLL
    for (uint32_t k = 0; k < kLoadsInFlight; ++k) {
      if (is_loaded[k]) {
        tile.held[first + k * blockDim.x] = loaded[k];
      }
    }
  }

  // Where the i-th vector of shared memory starts. There a run is misaligned
  // just as it is in its sector, so the threads of a sector are in one warp.
  template <typename Starts>
  __device__ Place whole_vector(const Tile<Starts>& tile, uint32_t i) const {
    uint32_t run = Starts::kIsOne ? 0 : i;
    const uint32_t vector = Starts::kIsOne ? i : pop_digit(run, pitch);
    const auto lane =
        static_cast<int>(vector * kLanes - misalignment(tile.starts[run]));
    return {
        run,
        lane,
        lane >= 0 && lane + int{kLanes} <= static_cast<int>(tile.lanes)};
  }

  // The lanes before a run's first whole vector, and those after its last.
  template <typename Starts>
  __device__ static Place ragged_lane(const Tile<Starts>& tile, uint32_t i) {
    const uint32_t run = i / (2 * kLanes);
    const uint32_t head =
        at_most(tile.lanes, (0 - misalignment(tile.starts[run])) % kLanes);
    const bool is_tail = (i & kLanes) != 0;
    const uint32_t tail = tile.lanes - (tile.lanes - head) % kLanes;
    const uint32_t lane = (is_tail ? tail : 0) + i % kLanes;
    return {run, static_cast<int>(lane), lane < (is_tail ? tile.lanes : head)};
  }

  template <typename Starts>
  __device__ Lane* held_run(const Tile<Starts>& tile, uint32_t run) const {
    return reinterpret_cast<Lane*>(tile.held + size_t{run} * pitch.divisor) +
        misalignment(tile.starts[run]);
  }

  template <typename Starts>
  __device__ static uint32_t previous(const Tile<Starts>& tile, uint32_t run) {
    return (run == 0 ? tile.count : run) - 1;
  }

  __device__ static uint32_t at_most(uint32_t limit, int64_t value) {
    return value < limit ? static_cast<uint32_t>(value) : limit;
  }

  __device__ static uint32_t misalignment(const Lane* address) {
    return reinterpret_cast<uintptr_t>(address) % kSectorBytes / kLaneBytes;
  }

  __device__ int64_t row_offset(uint32_t cycle, int64_t position) const {
    int64_t offset = 0;
    for (int a = 0; a < axis_count; ++a) {
      const Axis& axis = axes[a];
      const int64_t leader = pop_digit(cycle, axis.leaders);
      offset +=
          add_mod(
              leader, times_mod(axis.step, position, axis.size), axis.size) *
          axis.stride;
    }
    return offset;
  }

  // Narrow lanes are read as the five aligned words that they lie in.
  __device__ static Vector from_words(const Lane* origin) {
    const auto skipped =
        static_cast<uint32_t>(reinterpret_cast<uintptr_t>(origin) % 4);
    const auto* words = reinterpret_cast<const WordCell*>(
        reinterpret_cast<const char*>(origin) - skipped);
    uint32_t shifted[4];
    auto low = static_cast<uint32_t>(words[0]);
    ROLL_UNROLL
    for (int i = 0; i < 4; ++i) {
      const auto high = static_cast<uint32_t>(words[i + 1]);
      shifted[i] = __byte_perm(low, high, 0x3210 + 0x1111 * skipped);
      low = high;
    }
    Vector vector;
    memcpy(static_cast<void*>(&vector), shifted, kVectorBytes);
    return vector;
  }

  // The vector that belongs at lane `first` of a run.
  template <typename Starts>
  __device__ Vector
  gather(const Tile<Starts>& tile, const Lane* from, uint32_t first) const {
    Lane gathered[kLanes];
    Stretch stretch = source.stretch_at(first, tile.table);
    const Lane* origin = from + stretch.source;
    if constexpr (kLaneBytes < 4) {
      constexpr uint32_t kMargin = 4 / kLaneBytes;
      if (stretch.length >= kLanes && stretch.source >= kMargin &&
          stretch.source + kLanes + kMargin <= tile.lanes) {
        return from_words(origin);
      }
    }
    if (stretch.length >= kLanes) {
      ROLL_UNROLL
      for (uint32_t i = 0; i < kLanes; ++i) {
        gathered[i] = origin[i];
      }
    } else {
      uint32_t end = stretch.length;
      ROLL_UNROLL
      for (uint32_t i = 0; i < kLanes; ++i) {
        if (i > 0 && i == end) {
          stretch = source.stretch_at(first + i, tile.table);
          origin = from + stretch.source - i;
          end += stretch.length;
        }
        gathered[i] = origin[i];
      }
    }
    Vector vector;
    // NOLINTNEXTLINE(bugprone-undefined-memory-manipulation): simulated lanes
    memcpy(static_cast<void*>(&vector), gathered, kVectorBytes);
    return vector;
  }
};

template <typename Kernel>
__global__ void __launch_bounds__(kThreadsPerBlock, kMinResidentTiles)
    for_each_tile(const ROLL_GRID_CONSTANT Kernel kernel) {
  extern __shared__ __align__(16) char shared_memory[];
  kernel(shared_memory);
}

} // namespace torch_roll_inplace::cuda
