// A *panel* is some neighbouring columns. Both kernels for columns move its
// rows to and from scratch, where each column is contiguous, in small squares.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "cpu/chunk.h"
#include "cpu/transpose.h"

namespace torch_roll_inplace::cpu {

struct Panel {
  static constexpr int64_t kMaxColumns = 256;
  using PerColumn = std::array<int64_t, kMaxColumns>;

  char* data;
  int64_t rows;
  int64_t columns;
  int64_t row_stride;
  int64_t column_stride;
  // From a row to what is worth prefetching. No hardware prefetcher follows
  // rows that are on different pages.
  int64_t ahead;
  PerColumn shifts;

  // From one column in scratch to the next. An odd number of cache lines keeps
  // them from evicting each other.
  static int64_t pitch_for(int64_t bytes) {
    return ((bytes + kCacheLine - 1) / kCacheLine | 1) * kCacheLine;
  }

  // Copies `count` rows from `top` on into `scratch`.
  template <typename Square>
  void save(int64_t top, int64_t count, char* scratch, int64_t pitch) const {
    const int64_t stride = row_stride;
    for_each_square<Square>(
        top, count, [=](int64_t row, int64_t column, const char* square) {
          char* first = scratch + column * pitch + row * Square::kElement;
          Square::transpose(
              [=](int64_t i) { return square + i * stride; },
              [=](int64_t i) { return first + i * pitch; });
        });
  }

  // Fills them again. `source(row, column)` says where in scratch to read.
  template <typename Square, typename Source>
  void restore(int64_t top, int64_t count, const Source& source) const {
    const int64_t stride = row_stride;
    for_each_square<Square>(
        top, count, [=](int64_t row, int64_t column, char* square) {
          Square::transpose(
              [=](int64_t i) { return source(row, column + i); },
              [=](int64_t i) { return square + i * stride; });
        });
  }

 private:
  // The last square of a row or a column overlaps the one before it, and writes
  // the same bytes again. It works on copies, which no store can alias.
  template <typename Square, typename Move>
  void for_each_square(int64_t top, int64_t count, const Move move) const {
    constexpr int64_t kSide = Square::kSide;
    const int64_t last = columns - kSide;
    const int64_t stride = row_stride;
    const int64_t step = kSide > 1 ? Square::kElement : column_stride;
    const int64_t bytes = columns * step;
    const int64_t later = ahead;
    char* const corner = data + top * stride;
    for (int64_t done = 0; done < count; done += kSide) {
      const int64_t row = std::min(done, count - kSide);
      char* const first = corner + row * stride;
      for (int64_t i = 0; i < kSide; ++i) {
        for (int64_t at = 0; at < bytes + kCacheLine - 1; at += kCacheLine) {
          prefetch(first, later + i * stride + std::min(at, bytes - 1));
        }
      }
      ROLL_UNROLL_BY(2)
      for (int64_t left = 0; left < last + kSide; left += kSide) {
        const int64_t column = kSide > 1 ? std::min(left, last) : left;
        move(row, column, first + column * step);
      }
    }
  }
};

} // namespace torch_roll_inplace::cpu
