// A write-back cache of 32-byte sectors, as large as a V100's L2, in which each
// set evicts what was used longest ago.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace torch_roll_inplace::testing {

class L2Cache {
 public:
  void access(uint64_t sector, bool is_write) {
    // Hashed, as on a GPU, so that no stride maps to just a few sets.
    const uint64_t set = (sector * 0x9E3779B97F4A7C15U >> 32) % kSets;
    Way* const first = &ways_[set * kWays];
    Way* way = std::find_if(
        first, first + kWays - 1, [&](Way w) { return w.sector == sector; });
    if (way->sector != sector) {
      *way = {sector, false};
      ++moved_;
    }
    moved_ += is_write && !way->is_dirty ? 1 : 0; // it is written back in time
    way->is_dirty = way->is_dirty || is_write;
    std::rotate(first, way, way + 1);
  }

  int64_t sectors_moved() const {
    return moved_;
  }

 private:
  static constexpr uint64_t kWays = 16;
  static constexpr uint64_t kSets = (uint64_t{6} << 20) / 32 / kWays;
  struct Way {
    uint64_t sector = 0;
    bool is_dirty = false;
  };

  std::vector<Way> ways_ = std::vector<Way>(kSets * kWays);
  int64_t moved_ = 0;
};

} // namespace torch_roll_inplace::testing
