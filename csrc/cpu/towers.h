// Cuts a 1-D rotation into two stacks of contiguous intervals.
//
// Follow an interval under x -> x + step (mod size). Euclid's algorithm finds a
// number of laps after which it is back beside where it began, slid by a small
// remainder. The intervals visited on the way are the floors of a tower, and
// two towers tile the circle exactly:
//
//   size 13, step 5        floor 2    10 11 12
//                          floor 1     5  6  7     8  9
//                          floor 0     0  1  2     3  4
//                          returns to  2  3  4     0  1
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace torch_roll_inplace::cpu {

struct Tower {
  int64_t begin; // of the ground floor
  int64_t width;
  int64_t laps;
  int64_t slide; // laps * step, as a signed remainder
};

// The first tower slides by at most `max_slide`, which is also the width of
// the second. The second may be empty.
inline std::array<Tower, 2> find_towers(
    int64_t size,
    int64_t step,
    int64_t max_slide) {
  // laps_up * step = +up and laps_down * step = -down, modulo size.
  int64_t up = step;
  int64_t down = size - step;
  int64_t laps_up = 1;
  int64_t laps_down = 1;
  while (std::min(up, down) > max_slide) {
    if (up < down) {
      laps_down += down / up * laps_up;
      down %= up;
    } else {
      laps_up += up / down * laps_down;
      up %= down;
    }
  }
  const Tower rising{0, down, laps_up, up};
  const Tower falling{down, up, laps_down, -down};
  if (up <= down) {
    return {rising, falling};
  }
  return {falling, rising};
}

} // namespace torch_roll_inplace::cpu
