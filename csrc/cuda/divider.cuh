#pragma once

#include <cstdint>

#include "core/index.h"

namespace torch_roll_inplace::cuda {

template <typename Index>
struct Divider {
  Index divisor = 1;

  Divider() = default;
  explicit Divider(int64_t value) : divisor(static_cast<Index>(value)) {}

  ROLL_HOST_DEVICE Index divide(Index value) const {
    return value / divisor;
  }
};

// GPUs have no integer divide, so this multiplies by a 33-bit reciprocal whose
// top bit is implied (Granlund and Montgomery). Operands are below 2^31.
template <>
struct Divider<uint32_t> {
  uint32_t divisor = 1;
  uint32_t bits = 0;
  uint32_t reciprocal = 1;

  Divider() = default;
  explicit Divider(int64_t value) : divisor(static_cast<uint32_t>(value)) {
    while ((int64_t{1} << bits) < value) {
      ++bits;
    }
    const int64_t excess = (int64_t{1} << bits) - value;
    reciprocal = static_cast<uint32_t>((excess << 32) / value + 1);
  }

  ROLL_HOST_DEVICE uint32_t divide(uint32_t value) const {
    const auto high = static_cast<uint32_t>(uint64_t{value} * reciprocal >> 32);
    return (high + value) >> bits;
  }
};

// Removes the lowest digit of a mixed-radix number and returns it.
template <typename Index>
ROLL_HOST_DEVICE Index pop_digit(Index& number, const Divider<Index>& radix) {
  const Index quotient = radix.divide(number);
  const Index digit = number - quotient * radix.divisor;
  number = quotient;
  return digit;
}

} // namespace torch_roll_inplace::cuda
