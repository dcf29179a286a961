// The copying members of Loops, for vectors of `kVector` bytes. A length that
// is not a whole number of chunks ends with a chunk that overlaps the last.
#pragma once

#include <array>
#include <cstdint>
#include <functional>

#include "cpu/chunk.h"
#include "cpu/loops.h"

namespace torch_roll_inplace::cpu {

// Blocks are halved at compile time, since not every compiler unrolls a loop.
template <int64_t kVector, int64_t kBytes>
ROLL_INLINE void copy_block(char* to, const char* from) {
  if constexpr (kBytes == kVector) {
    Chunk<kVector>(from).store(to);
  } else {
    constexpr int64_t kHalf = kBytes / 2;
    copy_block<kVector, kHalf>(to, from);
    copy_block<kVector, kHalf>(to + kHalf, from + kHalf);
  }
}

// For `bytes` of at least one vector.
template <int64_t kVector>
ROLL_INLINE void copy_long(
    char* to,
    const char* from,
    int64_t bytes,
    int64_t ahead) {
  prefetch(to, ahead);
  Chunk<kVector>(from).store(to);
  // A store that straddles two cache lines costs more than a load that does.
  int64_t i =
      kVector - static_cast<int64_t>(reinterpret_cast<uintptr_t>(to) % kVector);
  for (; i + kCacheLine <= bytes; i += kCacheLine) {
    prefetch(to + i + kCacheLine, ahead);
    copy_block<kVector, kCacheLine>(to + i, from + i);
  }
  for (; i + kVector < bytes; i += kVector) {
    Chunk<kVector>(from + i).store(to + i);
  }
  Chunk<kVector>(from + bytes - kVector).store(to + bytes - kVector);
}

template <int64_t kChunk>
ROLL_INLINE void copy_rows(RowPairs rows, int64_t bytes) {
  if constexpr (kChunk > 1) {
    if (bytes < kChunk) {
      copy_rows<kChunk / 2>(rows, bytes);
      return;
    }
  }
  if (bytes == kChunk) {
    ROLL_UNROLL_BY(4)
    for (int64_t i = 0; i < rows.count; ++i) {
      char* to = rows.to + i * rows.to_step;
      prefetch(to, rows.ahead);
      Chunk<kChunk>(rows.from + i * rows.from_step).store(to);
    }
  } else if (bytes <= 2 * kChunk) {
    const int64_t last = bytes - kChunk;
    for (int64_t i = 0; i < rows.count; ++i) {
      char* to = rows.to + i * rows.to_step;
      const char* from = rows.from + i * rows.from_step;
      prefetch(to, rows.ahead);
      Chunk<kChunk>(from).store(to);
      Chunk<kChunk>(from + last).store(to + last);
    }
  } else if constexpr (kChunk >= 16) {
    for (int64_t i = 0; i < rows.count; ++i) {
      copy_long<kChunk>(
          rows.to + i * rows.to_step,
          rows.from + i * rows.from_step,
          bytes,
          rows.ahead);
    }
  }
}

template <int64_t kVector>
ROLL_INLINE void copy_rolled(
    const RowPairs& rows,
    int64_t bytes,
    int64_t shift) {
  if (shift > 0 && bytes >= kMinWholeRow) {
    const RowPairs all = rows;
    for (int64_t i = 0; i < all.count; ++i) {
      char* to = all.to + i * all.to_step;
      char* from = all.from + i * all.from_step;
      copy_rows<kVector>({to, from + bytes - shift, 1, 0, 0, all.ahead}, shift);
      copy_rows<kVector>({to + shift, from, 1, 0, 0, all.ahead}, bytes - shift);
    }
    return;
  }
  RowPairs kept = rows;
  kept.to += shift;
  copy_rows<kVector>(kept, bytes - shift);
  if (shift > 0) {
    RowPairs wrapped = rows;
    wrapped.from += bytes - shift;
    copy_rows<kVector>(wrapped, shift);
  }
}

// Every byte of a rolled row comes from `shift` bytes back or, if it wrapped,
// from one row further on, whichever row it is in. So a run of rows is a blend
// of two plain streams, however short the rows are.
template <int64_t kVector, bool kBackward, int64_t kBytes = WrapMask::kBlock>
ROLL_INLINE void blend_block(
    char* to,
    const char* kept,
    int64_t row,
    const char* mask,
    int64_t ahead) {
  if constexpr (kBytes == kCacheLine) {
    prefetch(to, ahead);
  }
  if constexpr (kBytes == kVector) {
    Chunk<kVector> result(kept);
    result.blend(Chunk<kVector>(kept + row), Chunk<kVector>(mask));
    result.store(to);
  } else {
    constexpr int64_t kHalf = kBytes / 2;
    constexpr int64_t kFirst = kBackward ? kHalf : 0;
    constexpr int64_t kSecond = kHalf - kFirst;
    blend_block<kVector, kBackward, kHalf>(
        to + kFirst, kept + kFirst, row, mask + kFirst, ahead);
    blend_block<kVector, kBackward, kHalf>(
        to + kSecond, kept + kSecond, row, mask + kSecond, ahead);
  }
}

// Blends all but one row's worth, for which both streams are in bounds. Stores
// are aligned, but for a block at each end, which is read first.
template <int64_t kVector, bool kBackward>
ROLL_INLINE void blend_rows(const RowPairs& rows, const WrapMask& mask) {
  constexpr int64_t kBlock = WrapMask::kBlock;
  const int64_t row = mask.row;
  const int64_t shift = mask.shift;
  const int64_t ahead = rows.ahead;
  const char* wrapped = mask.wrapped.data();
  char* to = rows.to + shift;
  const char* from = rows.from;
  const int64_t last = (rows.count - 1) * row - kBlock;
  alignas(kCacheLine) std::array<char, 2 * kBlock> ends;
  blend_block<kVector, false>(ends.data(), from, row, wrapped + shift, 0);
  blend_block<kVector, false>(
      ends.data() + kBlock,
      from + last,
      row,
      wrapped + (shift + last) % row,
      0);

  const auto start =
      static_cast<int64_t>((0 - reinterpret_cast<uintptr_t>(to)) % kVector);
  const int64_t blocks = (last + kBlock - start) / kBlock;
  int64_t i = start + (kBackward && blocks > 0 ? (blocks - 1) * kBlock : 0);
  int64_t phase = (shift + i) % row;
  const int64_t phase_step = kBackward ? row - kBlock % row : kBlock % row;
  for (int64_t n = 0; n < blocks; ++n, i += kBackward ? -kBlock : kBlock) {
    blend_block<kVector, kBackward>(
        to + i, from + i, row, wrapped + phase, ahead);
    phase += phase_step;
    phase -= phase >= row ? row : 0;
  }
  prefetch(to, ahead);
  prefetch(to + last + kCacheLine, ahead);
  copy_block<kVector, kVector>(to, ends.data());
  copy_block<kVector, kBlock>(to + last, ends.data() + kBlock);
}

template <int64_t kVector>
ROLL_INLINE void copy_packed(const RowPairs& rows, const WrapMask& mask) {
  const int64_t row = mask.row;
  const int64_t shift = mask.shift;
  const int64_t blended = (rows.count - 1) * row;
  if (blended < WrapMask::kBlock) {
    copy_rolled<kVector>(rows, row, shift);
    return;
  }
  const bool backward = std::less<>()(rows.from, rows.to) &&
      std::less_equal<>()(rows.to, rows.from + blended);
  const RowPairs head{rows.to, rows.from + row - shift};
  const RowPairs tail{rows.to + shift + blended, rows.from + blended};
  copy_rows<kVector>(backward ? tail : head, backward ? row - shift : shift);
  if (backward) {
    blend_rows<kVector, true>(rows, mask);
  } else {
    blend_rows<kVector, false>(rows, mask);
  }
  copy_rows<kVector>(backward ? head : tail, backward ? shift : row - shift);
}

// A window into this is the mask of a row's first bytes, for any number of
// them.
inline constexpr auto kOnesThenZeros = [] {
  std::array<char, 2 * kMaxBlendedRow> bytes{};
  for (int64_t i = 0; i < kMaxBlendedRow; ++i) {
    bytes[i] = ~char{0};
  }
  return bytes;
}();

// The same blend with a mask for each row, so no branch depends on a shift.
template <int64_t kChunk>
ROLL_INLINE void copy_each_rolled(
    const RowPairs& pairs,
    int64_t bytes,
    const uint16_t* shifts) {
  if constexpr (kChunk > 1) {
    if (bytes < kChunk) {
      copy_each_rolled<kChunk / 2>(pairs, bytes, shifts);
      return;
    }
  }
  const RowPairs rows = pairs;
  const int64_t last = bytes - kChunk;
  for (int64_t r = 0; r < rows.count; ++r) {
    char* to = rows.to + r * rows.to_step;
    const char* kept = rows.from + r * rows.from_step - shifts[r];
    const char* mask = kOnesThenZeros.data() + kMaxBlendedRow - shifts[r];
    for (int64_t next = 0; next < bytes; next += kChunk) {
      const int64_t i = next < last ? next : last;
      prefetch(to + i, rows.ahead);
      Chunk<kChunk> result(kept + i);
      result.blend(Chunk<kChunk>(kept + bytes + i), Chunk<kChunk>(mask + i));
      result.store(to + i);
    }
  }
}

} // namespace torch_roll_inplace::cpu
