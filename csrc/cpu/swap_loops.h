// The swapping members of Loops, for vectors of `kVector` bytes.
#pragma once

#include <cstdint>

#include "cpu/chunk.h"
#include "cpu/loops.h"

namespace torch_roll_inplace::cpu {

// As the lane width: keep the bytes of a row in order.
constexpr int64_t kInOrder = 0;
constexpr int64_t kShuffleAhead = 8192;

// The chunk at `offset` in row `a` and its partner in row `b`, held in
// registers until they are stored in each other's place.
template <int64_t kChunk, int64_t kLane>
class Exchange {
 public:
  ROLL_INLINE Exchange(char* a, char* b, int64_t bytes, int64_t offset)
      : a_(a + offset),
        b_(kLane == kInOrder ? b + offset : b + (bytes - kChunk - offset)),
        from_a_(a_),
        from_b_(b_) {}

  ROLL_INLINE void store() {
    if constexpr (kLane != kInOrder) {
      from_a_.template reverse_lanes<kLane>();
      from_b_.template reverse_lanes<kLane>();
    }
    from_a_.store(b_);
    from_b_.store(a_);
  }

 private:
  char* a_;
  char* b_;
  Chunk<kChunk> from_a_;
  Chunk<kChunk> from_b_;
};

template <int64_t kChunk, int64_t kLane>
ROLL_INLINE void swap_rows(RowPairs rows, int64_t bytes) {
  using Pair = Exchange<kChunk, kLane>;
  if constexpr (kChunk > 1 && kChunk > kLane) {
    if (bytes < kChunk) {
      swap_rows<kChunk / 2, kLane>(rows, bytes);
      return;
    }
  }
  if (bytes == kChunk) {
    ROLL_UNROLL_BY(4)
    for (int64_t i = 0; i < rows.count; ++i) {
      char* a = rows.to + i * rows.to_step;
      Pair(a, rows.from + i * rows.from_step, kChunk, 0).store();
    }
    return;
  }
  const int64_t last = bytes - kChunk;
  for (int64_t i = 0; i < rows.count; ++i) {
    char* a = rows.to + i * rows.to_step;
    char* b = rows.from + i * rows.from_step;
    // The last chunk may overlap the one before, so it is read first.
    Pair tail(a, b, bytes, last);
    for (int64_t offset = 0; offset < last; offset += kChunk) {
      if constexpr (kLane == kInOrder) {
        prefetch(a + offset, rows.ahead);
        prefetch(b + offset, rows.ahead);
      }
      Pair(a, b, bytes, offset).store();
    }
    tail.store();
  }
}

template <int64_t kVector>
ROLL_INLINE void swap_plain(const RowPairs& rows, int64_t bytes) {
  swap_rows<kVector, kInOrder>(rows, bytes);
}

template <int64_t kVector>
ROLL_INLINE void swap_reversed(
    const RowPairs& rows,
    int64_t bytes,
    int64_t lane) {
  if (lane == 1) {
    swap_rows<kVector, 1>(rows, bytes);
  } else if (lane == 2) {
    swap_rows<kVector, 2>(rows, bytes);
  } else if (lane == 4) {
    swap_rows<kVector, 4>(rows, bytes);
  } else {
    swap_rows<kVector, 8>(rows, bytes);
  }
}

// Rearranges the bytes within each tiny row, as many rows at a time as fill 16
// bytes, and returns how many rows it did: all but the last few.
ROLL_INLINE int64_t
shuffle_rows(char* data, int64_t rows, const RowShuffle& shuffle) {
  using Bytes = Chunk<RowShuffle::kBytes>;
  const int64_t at_once = RowShuffle::kBytes / shuffle.row;
  const int64_t step = at_once * shuffle.row;
  const int64_t steps = (rows * shuffle.row - RowShuffle::kBytes) / step;
  if (steps <= 0) {
    return 0;
  }
  const Bytes sources(shuffle.sources.data());
  Bytes next(data);
  ROLL_UNROLL_BY(4)
  for (int64_t i = 0; i < steps; ++i, data += step) {
    Bytes shuffled = next;
    shuffled.shuffle(sources);
    // Loaded first, because a load that overlaps a store has to wait for it.
    next.load(data + step);
    prefetch(data, kShuffleAhead);
    shuffled.store(data);
  }
  return steps * at_once;
}

} // namespace torch_roll_inplace::cpu
