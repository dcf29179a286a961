// roll_each_ along a strided dim, in one pass through shared memory. A block
// takes a strip of neighbouring lines, whole, so that a row of it fills
// sectors:
//
//   loaded   a0 b0 c0      stored   a2 b0 c1
//            a1 b1 c1               a0 b1 c2
//            a2 b2 c2               a1 b2 c0
//
// Strips are disjoint. Within one, each lane belongs to one thread, and a
// barrier parts all loads from all stores.
#pragma once

#include <cstdint>

#include "cuda/kernels.cuh"

namespace torch_roll_inplace::cuda {

template <typename Lane, typename Index>
struct RollColumns {
  Lines<Lane, Index> lines;
  Divider<uint32_t> strip; // divides the number of threads

  __device__ void operator()(char* shared) const {
    uint32_t first_row = threadIdx.x;
    const uint32_t column = pop_digit(first_row, strip);
    const Index number = Index{blockIdx.x} * strip.divisor + column;
    const bool exists = number < lines.count;
    const auto line = lines.at(exists ? number : 0);
    const auto shift = static_cast<uint32_t>(line.shift);
    const auto rows = static_cast<uint32_t>(exists ? lines.size : 0);
    const uint32_t step = strip.divide(blockDim.x);
    Lane* const held = reinterpret_cast<Lane*>(shared) + column;

    for (uint32_t row = first_row; row < rows; row += kLoadsInFlight * step) {
      Lane loaded[kLoadsInFlight];
      ROLL_UNROLL
      for (uint32_t k = 0; k < kLoadsInFlight; ++k) {
        if (row + k * step < rows) {
          loaded[k] = line.start[Index{row + k * step} * lines.stride];
        }
      }
      ROLL_UNROLL
      for (uint32_t k = 0; k < kLoadsInFlight; ++k) {
        if (row + k * step < rows) {
          held[size_t{row + k * step} * strip.divisor] = loaded[k];
        }
      }
    }
    __syncthreads(); // the strip is loaded

    for (uint32_t row = first_row; row < rows; row += step) {
      const uint32_t source = add_mod(row, rows - shift, rows);
      line.start[Index{row} * lines.stride] =
          held[size_t{source} * strip.divisor];
    }
  }
};

} // namespace torch_roll_inplace::cuda
