#pragma once

#include <algorithm>
#include <cstdint>

#include "core/lines_plan.h"

namespace torch_roll_inplace::cpu {

// Gives what `read_shift` does, with no division and no branch on the sign,
// either of which takes longer than rolling a short line.
class ShiftReader {
 public:
  explicit ShiftReader(const LinesPlan& plan)
      : type_(plan.shift_type),
        inverse_(plan.inverse),
        size_(plan.size),
        reciprocal_(UINT64_MAX / size_),
        bias_(type_.is_signed ? uint64_t{1} << 63 : 0),
        without_bias_(size_ - bias_ % size_) {}

  int64_t operator()(const char* address) const {
    const uint64_t stored = read_stored_shift(address, type_);
    const uint64_t raised = stored + (type_.is_signed ? size_ : 0);
    const uint64_t shift =
        reduce(raised < 2 * size_ ? raised : nearly_reduced(stored));
    return static_cast<int64_t>(inverse_ ? reduce(size_ - shift) : shift);
  }

 private:
  uint64_t nearly_reduced(uint64_t stored) const {
    const uint64_t value = stored ^ bias_;
    // This quotient is at most one too small.
    const uint64_t quotient = high_product(value, reciprocal_);
    return reduce(value - quotient * size_) + without_bias_;
  }

  // For a value under twice the size. The difference wraps round if negative.
  uint64_t reduce(uint64_t value) const {
    return std::min(value, value - size_);
  }

  ShiftType type_;
  bool inverse_;
  uint64_t size_;
  uint64_t reciprocal_;
  uint64_t bias_; // makes a signed shift unsigned
  uint64_t without_bias_;
};

} // namespace torch_roll_inplace::cpu
