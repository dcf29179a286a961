// Copies runs of items, applying the shifts of the dims inside an item.
#pragma once

#include <array>
#include <cstdint>

#include "core/plan.h"
#include "cpu/loops.h"

namespace torch_roll_inplace::cpu {

// Items are smaller than this.
constexpr int64_t kMaxItemBytes = 4096;

// The innermost dim, of `dims` in bytes, whose length is worth streaming.
int choose_line(const Dims& dims);

// An item is rolled once, by `move` or by `save` and `restore` together. What
// `save` writes is packed, `item_bytes` to an item.
class Mover {
 public:
  // The size of `temp`, which belongs to the calling worker.
  static constexpr int64_t kTempBytes = 4 * kMaxItemBytes;

  struct Run {
    char* to;
    char* from;
    int64_t count;
    int64_t ahead; // from `to` to what is worth prefetching
    char* temp;
  };

  // `dims` are in bytes. Items are the slices along `dims[line]`.
  Mover(const Dims& dims, int line);

  int64_t item_bytes() const {
    return item_bytes_;
  }
  bool can_slide() const;

  void move(const Run& run) const;
  // A move whose two ranges overlap, by a whole number of items.
  void slide(const Run& run) const;
  void save(const Run& run) const;
  void restore(const Run& run) const;

 private:
  enum class Route : uint8_t { kMove, kSave, kRestore };

  // Whether a run of items is just a run of bytes.
  bool is_plain() const {
    return item_dims_.empty();
  }

  void transfer(const Run& run, Route route) const;
  void copy_strided(const Run& run, Route route, const Dims& dims) const;
  void copy_in_steps(const Run& run, Route route) const;
  void take_step(const Run& run, int step) const;

  const Loops& loops_ = loops();
  Dims item_dims_;
  int64_t item_stride_;
  int64_t item_bytes_ = 1;
  Dims unrolled_dims_; // the same bytes with no shifts, so in longer rows
  bool has_gaps_ = false;
  // Items with short rows are rolled in steps, one dim at a time, as blends.
  // Those with gaps are packed in a step before and unpacked in one after.
  int steps_ = 0;
  Dims rolls_; // the rolled dims of a packed item, inside out, as rows of bytes
  // Each roll has at least twice the bytes of the one before, so no more than
  // this many are short enough for a mask.
  std::array<WrapMask, 8> masks_;
};

} // namespace torch_roll_inplace::cpu
