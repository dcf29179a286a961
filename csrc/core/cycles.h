// A roll is a permutation whose cycles all have the same length.
#pragma once

#include <cstdint>
#include <numeric>

#include "core/index.h"
#include "core/plan.h"

namespace torch_roll_inplace {

struct Cycles {
  int64_t count = 1;
  int64_t length = 1;
  // The box of indices below these bounds holds one member of every cycle.
  FixedVector<int64_t> leaders;
};

// A cycle returns to its place in the outer dims every `length` steps. Seen
// only at those returns, the next dim is rolled by length * shift, and a 1-D
// roll has gcd(size, shift) cycles, led by its first indices.
inline Cycles find_cycles(const Dims& dims) {
  Cycles cycles;
  for (const Dim& dim : dims) {
    const int64_t leaders =
        std::gcd(dim.size, mul_mod(cycles.length, dim.shift, dim.size));
    cycles.leaders.push_back(leaders);
    cycles.count *= leaders;
    cycles.length *= dim.size / leaders;
  }
  return cycles;
}

} // namespace torch_roll_inplace
