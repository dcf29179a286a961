#pragma once

#include <algorithm>
#include <cstdint>

#include "core/lines_plan.h"

namespace torch_roll_inplace::cpu {

// Gives what `read_shift` does, with no division and no branch on the value,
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
    const uint64_t value = read_stored_shift(address, type_) ^ bias_;
    // This quotient is at most one too small.
    const auto quotient =
        static_cast<uint64_t>(__uint128_t{value} * reciprocal_ >> 64);
    const uint64_t shift =
        reduce(reduce(value - quotient * size_) + without_bias_);
    return static_cast<int64_t>(inverse_ ? reduce(size_ - shift) : shift);
  }

 private:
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
