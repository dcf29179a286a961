// Counts the rolls that have moved bytes. The kernels add to the count, and
// Python reads it to learn whether a call that raised has changed the tensor.
#pragma once

#include <cstdint>

namespace torch_roll_inplace {

// Each thread has its own count in each of the two libraries.
inline int64_t& moves_of_thread() {
  thread_local int64_t moves = 0;
  return moves;
}

} // namespace torch_roll_inplace
