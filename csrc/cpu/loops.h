// The innermost loops, which are all that is compiled per instruction set.
#pragma once

#include <array>
#include <cstdint>

namespace torch_roll_inplace::cpu {

// Rolled rows of at least this many bytes are copied one by one, in order, as
// un-rolled rows always are. So one pair's `from` may be a later pair's `to`.
constexpr int64_t kMinWholeRow = 128;

constexpr int64_t kMaxBlendedRow = 512;

// `count` pairs of rows. The two rows of a pair do not overlap.
struct RowPairs {
  char* to;
  char* from;
  int64_t count = 1;
  int64_t to_step = 0;
  int64_t from_step = 0;
  // While a byte is written, the one this far after it is prefetched.
  int64_t ahead = 0;
};

// Says, for each byte of a run of short rolled rows, whether it wrapped round.
struct WrapMask {
  static constexpr int64_t kMaxRow = 256;
  static constexpr int64_t kBlock = 128;

  int64_t row;
  int64_t shift;
  std::array<char, kMaxRow + kBlock> wrapped;

  void set(int64_t row_bytes, int64_t shift_bytes);
};

// Says where each byte of some tiny rows comes from. Bytes after the last whole
// row stay where they are.
struct RowShuffle {
  static constexpr int64_t kBytes = 16;

  int64_t row;
  std::array<uint8_t, kBytes> sources;
};

struct Loops {
  const char* name;
  // Copies each row, rolling it by `shift` bytes.
  void (*copy)(const RowPairs& rows, int64_t bytes, int64_t shift);
  // The same for rows that lie end to end, as one long run. If that has a block
  // more than a row, `to` and `from` may be rows of one run, which then slides.
  void (*copy_packed)(const RowPairs& rows, const WrapMask& mask);
  // Copies each row of at most kMaxBlendedRow bytes, rolling it by a shift of
  // its own. A row's length before and after each `from` row must be readable.
  void (*copy_each_rolled)(
      const RowPairs& rows,
      int64_t bytes,
      const uint16_t* shifts);
  // Exchanges the two rows of each pair.
  void (*swap)(const RowPairs& rows, int64_t bytes);
  // The same, reversing the order of their lanes of 1, 2, 4 or 8 bytes.
  void (*swap_reversed)(const RowPairs& rows, int64_t bytes, int64_t lane);
  // See swap_loops.h. Null if the processor cannot shuffle bytes.
  int64_t (*shuffle)(char* data, int64_t rows, const RowShuffle& shuffle);
  bool has_avx512 = false; // for planes.h
};

// The widest loops that this processor runs. ATEN_CPU_CAPABILITY=default or
// avx2 asks for narrower ones, as it does in PyTorch.
const Loops& loops();

} // namespace torch_roll_inplace::cpu
