#pragma once

#include <cstdint>

namespace torch_roll_inplace::cuda {

constexpr unsigned kThreadsPerBlock = 256;
// A thread issues this many loads before it waits for the first.
constexpr uint32_t kLoadsInFlight = 4;

// Reasoned from the size of current GPUs, not tuned on one.
struct Limits {
  // A launch with fewer blocks leaves much of a large GPU idle.
  int64_t min_blocks = 256;
  // A cycle is serial, so it takes this many to keep memory busy...
  int64_t min_cycles = 65536;
  // ...though a quarter will do if each is this short.
  int64_t max_short_cycle = 128;
  // What lies side by side and moves together must cover a cache line.
  int64_t min_run_bytes = 128;
  // Every supported GPU gives a block this much without opting in.
  int64_t shared_bytes = int64_t{48} * 1024;
  // Tiles of this size let several blocks share a multiprocessor, so that some
  // load while others store...
  int64_t good_tile_bytes = int64_t{16} * 1024;
  // ...smaller is better yet for one run, whose ragged ends still cost
  // little...
  int64_t small_tile_bytes = int64_t{8} * 1024;
  // ...and under this size most of a block's threads would have nothing to do.
  int64_t min_tile_bytes = 1024;
  unsigned tile_threads = kThreadsPerBlock;
  int64_t max_lanes_for_32_bits = (int64_t{1} << 31) - 1;
  // Far more than a GPU runs at once, and few enough for 32-bit indices.
  int64_t max_blocks = int64_t{1} << 20;
};

} // namespace torch_roll_inplace::cuda
