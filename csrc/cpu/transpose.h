// Transposes a square of elements in 16-byte registers.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <utility>

#include "cpu/chunk.h"

namespace torch_roll_inplace::cpu {

template <int64_t kWidth>
class Square {
 public:
  static constexpr int64_t kBytes = 16;
  static constexpr int64_t kSide = kBytes / kWidth;

  // Reads row i at `from(i)`, and writes column i at `to(i)`.
  template <typename From, typename To>
  ROLL_INLINE static void transpose(const From& from, const To& to) {
    Row rows[kSide];
#pragma GCC unroll 16
    for (int64_t i = 0; i < kSide; ++i) {
      std::memcpy(&rows[i], from(i), kBytes);
    }
    // A perfect shuffle rotates the bits of each element's (row, column) by
    // one.
#pragma GCC unroll 4
    for (int64_t done = 1; done < kSide; done *= 2) {
      Row next[kSide];
#pragma GCC unroll 8
      for (int64_t i = 0; i < kSide / 2; ++i) {
        const Row& other = rows[i + kSide / 2];
        next[2 * i] = interleave<0>(rows[i], other, kLanes);
        next[2 * i + 1] = interleave<kSide / 2>(rows[i], other, kLanes);
      }
      std::memcpy(rows, next, sizeof(rows));
    }
#pragma GCC unroll 16
    for (int64_t i = 0; i < kSide; ++i) {
      std::memcpy(to(i), &rows[i], kBytes);
    }
  }

 private:
  using Row =
      typename VectorOf<typename RegisterOf<kWidth>::type, kBytes>::type;
  static constexpr std::make_index_sequence<kSide> kLanes{};

  template <size_t kFirst, size_t... kLane>
  ROLL_INLINE static Row interleave(
      Row a,
      Row b,
      std::index_sequence<kLane...> /*lanes*/) {
#ifdef __clang__
    return __builtin_shufflevector(
        a, b, (kFirst + kLane / 2 + kLane % 2 * kSide)...);
#else
    return __builtin_shuffle(
        a, b, Row{(kFirst + kLane / 2 + kLane % 2 * kSide)...});
#endif
  }
};

} // namespace torch_roll_inplace::cpu
