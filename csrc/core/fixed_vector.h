#pragma once

#include <algorithm>
#include <array>
#include <cassert>
#include <initializer_list>

namespace torch_roll_inplace {

// Plans drop dims of size 1 and a tensor has under 2^63 bytes, so any tensor
// fits, with room for one more dim that spans the bytes of an element.
constexpr int kMaxDims = 64;

// One value per dim, kept off the heap: once a kernel has moved its first byte
// it must not be able to fail.
template <typename T>
class FixedVector {
 public:
  // Not defaulted, which would let value-initialisation zero the whole array.
  FixedVector() {} // NOLINT(modernize-use-equals-default)
  FixedVector(std::initializer_list<T> values) {
    for (const T& value : values) {
      push_back(value);
    }
  }
  FixedVector(const FixedVector& other) {
    *this = other;
  }
  FixedVector& operator=(const FixedVector& other) {
    if (this != &other) {
      size_ = other.size_;
      std::copy(other.begin(), other.end(), begin());
    }
    return *this;
  }

  void push_back(const T& value) {
    assert(size_ < kMaxDims);
    values_[size_++] = value;
  }
  void pop_back() {
    --size_;
  }

  int size() const {
    return size_;
  }
  bool empty() const {
    return size_ == 0;
  }
  T& operator[](int i) {
    return values_[i];
  }
  const T& operator[](int i) const {
    return values_[i];
  }
  T& back() {
    return values_[size_ - 1];
  }
  const T& back() const {
    return values_[size_ - 1];
  }
  T* begin() {
    return values_.data();
  }
  const T* begin() const {
    return values_.data();
  }
  T* end() {
    return begin() + size_;
  }
  const T* end() const {
    return begin() + size_;
  }

 private:
  int size_ = 0;
  std::array<T, kMaxDims> values_;
};

} // namespace torch_roll_inplace
