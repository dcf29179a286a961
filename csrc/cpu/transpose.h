// Transposes a square of elements in 16-byte registers.
#pragma once

#include <cstdint>
#include <cstring>

#include "cpu/chunk.h"

namespace torch_roll_inplace::cpu {

template <int64_t kWidth>
class Square {
 public:
  static constexpr int64_t kBytes = 16;
  static constexpr int64_t kElement = kWidth;
  static constexpr int64_t kSide = kBytes / kWidth;

  // Reads row i at `from(i)`, and writes column i at `to(i)`.
  template <typename From, typename To>
  ROLL_INLINE static void transpose(const From& from, const To& to) {
    Row rows[kSide];
    ROLL_UNROLL_BY(16)
    for (int64_t i = 0; i < kSide; ++i) {
      rows[i].load(from(i));
    }
    // A perfect shuffle rotates the bits of each element's (row, column) by
    // one.
    ROLL_UNROLL_BY(4)
    for (int64_t done = 1; done < kSide; done *= 2) {
      Row next[kSide];
      ROLL_UNROLL_BY(8)
      for (int64_t i = 0; i < kSide / 2; ++i) {
        next[2 * i] = rows[i];
        next[2 * i + 1] = rows[i + kSide / 2];
        next[2 * i].template interleave<kWidth>(next[2 * i + 1]);
      }
      std::memcpy(rows, next, sizeof(rows));
    }
    ROLL_UNROLL_BY(16)
    for (int64_t i = 0; i < kSide; ++i) {
      rows[i].store(to(i));
    }
  }

 private:
  using Row = Vector<kBytes>;
};

// For columns that have gaps between them, or are too few for a register.
template <int64_t kWidth>
struct OneElement {
  static constexpr int64_t kElement = kWidth;
  static constexpr int64_t kSide = 1;

  template <typename From, typename To>
  ROLL_INLINE static void transpose(const From& from, const To& to) {
    std::memcpy(to(0), from(0), kWidth);
  }
};

} // namespace torch_roll_inplace::cpu
