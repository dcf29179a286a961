// The canonical problem of roll_each_: many lines, each with its own shift.
#pragma once

#include <cstdint>
#include <vector>

#include "core/index.h"
#include "core/plan.h"

namespace torch_roll_inplace {

// The integer type in which the shifts are stored.
struct ShiftType {
  int width;
  bool is_signed;
};

struct BatchDim {
  int64_t size;
  int64_t stride;
  int64_t shifts_stride; // bytes between the shifts of neighbouring lines
};

// Where a line and its shift lie, in bytes.
struct LineStart {
  int64_t offset = 0;
  int64_t shift_offset = 0;
};

struct LinesPlan {
  int64_t width; // bytes in an element
  int64_t size; // elements in a line
  int64_t stride; // bytes between them
  FixedVector<BatchDim> batch; // by falling stride
  ShiftType shift_type;
  bool inverse; // roll by the negated shifts

  int64_t lines() const;
  LineStart start_of(int64_t line) const;
};

// `view` is not empty, has positive strides and does not overlap itself.
// `shifts_strides` has an entry for each of its dims; that of `dim` is ignored.
LinesPlan plan_lines(
    const View& view,
    int64_t dim,
    const std::vector<int64_t>& shifts_strides,
    ShiftType shift_type,
    bool inverse);

template <typename Signed, typename Unsigned>
ROLL_HOST_DEVICE int64_t read_integer(const char* address, bool is_signed) {
  return is_signed ? int64_t{*reinterpret_cast<const Signed*>(address)}
                   : int64_t{*reinterpret_cast<const Unsigned*>(address)};
}

// The shift stored at `address`, extended to 64 bits as its type says.
ROLL_HOST_DEVICE inline uint64_t read_stored_shift(
    const char* address,
    ShiftType type) {
  if (type.width == 8) {
    return *reinterpret_cast<const uint64_t*>(address);
  }
  if (type.width == 4) {
    return read_integer<int32_t, uint32_t>(address, type.is_signed);
  }
  return type.width == 2
      ? read_integer<int16_t, uint16_t>(address, type.is_signed)
      : read_integer<int8_t, uint8_t>(address, type.is_signed);
}

// The same, reduced to [0, size).
ROLL_HOST_DEVICE inline int64_t read_shift(
    const char* address,
    ShiftType type,
    bool inverse,
    int64_t size) {
  const uint64_t stored = read_stored_shift(address, type);
  auto shift = static_cast<int64_t>(stored);
  if (!type.is_signed && shift < 0) {
    shift = static_cast<int64_t>(stored % static_cast<uint64_t>(size));
  }
  // Most shifts are smaller than their dim and need no division.
  if (shift <= -size || shift >= size) {
    shift %= size;
  }
  shift = inverse ? -shift : shift;
  return shift < 0 ? shift + size : shift;
}

} // namespace torch_roll_inplace
