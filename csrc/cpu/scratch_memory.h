#pragma once

#include <cstdint>
#include <memory>

#include "cpu/chunk.h"

namespace torch_roll_inplace::cpu {

// Heap memory that starts on a cache line. It is left uninitialised, so the
// pages that a roll does not use are never touched.
class ScratchMemory {
 public:
  explicit ScratchMemory(int64_t bytes)
      : memory_(bytes > 0 ? new char[bytes + kCacheLine] : nullptr) {}

  char* get() const {
    const auto address = reinterpret_cast<uintptr_t>(memory_.get());
    return memory_.get() + (0 - address) % kCacheLine;
  }

 private:
  std::unique_ptr<char[]> memory_;
};

} // namespace torch_roll_inplace::cpu
