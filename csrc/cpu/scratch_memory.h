#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "cpu/chunk.h"

namespace torch_roll_inplace::cpu {

constexpr int64_t kMaxScratchBytes = int64_t{255} * 1024; // for each worker

// Heap memory that starts on a cache line. It is left uninitialised, so the
// pages that a roll does not use are never touched.
//
// Some heaps give a freed block back to the system, and its page faults cost
// more than a roll within the cache. So the process keeps the last block, for
// the next roll that needs the same size.
class ScratchMemory {
 public:
  explicit ScratchMemory(int64_t bytes) {
    if (bytes == 0) {
      return;
    }
    block_.reset(spare_.exchange(nullptr));
    if (!block_ || block_->bytes != bytes) {
      block_.reset();
      block_ = std::make_unique<Block>(bytes);
    }
  }

  ScratchMemory(const ScratchMemory&) = delete;
  ScratchMemory& operator=(const ScratchMemory&) = delete;

  ~ScratchMemory() {
    if (block_) {
      delete spare_.exchange(block_.release());
    }
  }

  char* get() const {
    char* memory = block_ ? block_->memory.get() : nullptr;
    return memory + (0 - reinterpret_cast<uintptr_t>(memory)) % kCacheLine;
  }

 private:
  struct Block {
    explicit Block(int64_t size)
        : bytes(size), memory(new char[size + kCacheLine]) {}

    int64_t bytes;
    std::unique_ptr<char[]> memory;
  };

  static inline std::atomic<Block*> spare_{nullptr};
  std::unique_ptr<Block> block_;
};

} // namespace torch_roll_inplace::cpu
