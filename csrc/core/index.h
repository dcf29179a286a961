// Index arithmetic shared by the plan, the CPU kernels and the CUDA kernels.
#pragma once

#include <cstdint>

#include "core/compiler.h"

namespace torch_roll_inplace {

// `value` mod `size` in [0, size), for either sign of `value`.
ROLL_HOST_DEVICE inline int64_t floor_mod(int64_t value, int64_t size) {
  const int64_t remainder = value % size;
  return remainder < 0 ? remainder + size : remainder;
}

// (a + b) mod size without overflow, for a in [0, size) and b in [0, size].
template <typename Index>
ROLL_HOST_DEVICE Index add_mod(Index a, Index b, Index size) {
  return a >= size - b ? a - (size - b) : a + b;
}

// -shift mod size, for shift in [0, size).
template <typename Index>
ROLL_HOST_DEVICE Index negate_mod(Index shift, Index size) {
  return shift == 0 ? 0 : size - shift;
}

// (a * b) mod size without overflow, for a, b >= 0.
inline int64_t mul_mod(int64_t a, int64_t b, int64_t size) {
  return static_cast<int64_t>(product_mod(a, b, size));
}

// Where index `i` goes when [0, cut) and [cut, size) are each reversed. A roll
// by k is the mirror with cut 0 followed by the mirror with cut k.
template <typename Index>
ROLL_HOST_DEVICE Index mirror(Index i, Index cut, Index size) {
  return i < cut ? cut - 1 - i : size - 1 - (i - cut);
}

} // namespace torch_roll_inplace
