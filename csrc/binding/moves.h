#pragma once

#include <cstdint>

namespace torch_roll_inplace {

// How many of this thread's rolls have moved bytes, in this library. Python
// reads it to learn what a call that raised has done.
inline int64_t& moves_of_thread() {
  thread_local int64_t moves = 0;
  return moves;
}

} // namespace torch_roll_inplace
