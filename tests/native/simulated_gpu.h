// Runs the real CUDA kernels on the host, one thread at a time in shuffled
// order, and watches every access that they make to global and shared memory.
#pragma once

#include <array>
#include <map>
#include <set>
#include <span>
#include <typeindex>

#include "block_threads.h"
#include "l2_cache.h"
#include "problems.h"

// The parts of CUDA C++ that the kernels use.
// NOLINTBEGIN(bugprone-reserved-identifier)
#define __global__
#define __device__
#define __shared__
#define __align__(bytes)
#define __launch_bounds__(...)
#define __syncthreads() torch_roll_inplace::testing::BlockThreads::barrier()
inline uint32_t __byte_perm(uint32_t low, uint32_t high, uint32_t selector) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  uint32_t picked = 0;
  for (int i = 0; i < 4; ++i) {
    picked |= (bytes >> 8 * (selector >> 4 * i & 7) & 0xff) << 8 * i;
  }
  return picked;
}
// NOLINTEND(bugprone-reserved-identifier)
struct GridIndex {
  unsigned x;
};
inline GridIndex gridDim, blockDim, blockIdx, threadIdx;

namespace torch_roll_inplace::cuda {
// More than a block may have, so that an overrun is seen and does no harm.
alignas(16) char shared_memory[1 << 17]; // NOLINT(misc-definitions-in-headers)
} // namespace torch_roll_inplace::cuda

#include "cuda/launcher.cuh"

namespace torch_roll_inplace::testing {

constexpr int64_t kSectorBytes = 32; // not taken from the code under test
constexpr int64_t kWarpThreads = 32;
constexpr int64_t kPortableSharedBytes = int64_t{48} * 1024;

struct Traffic {
  int64_t launches = 0;
  int64_t first_grid = 0; // the blocks of the first launch
  int64_t bytes_read = 0;
  int64_t bytes_written = 0;
  int64_t bytes_in_vectors = 0; // read or written 16 at a time
  int64_t sectors_read = 0; // counted for each load instruction of each warp
};

class SimulatedGpu {
 public:
  // Copying one of these is how a kernel loads and stores. Its alignment is
  // that of the real lane, so UBSan reports what would fault on a GPU.
  template <int64_t kBytes>
  struct alignas(kBytes) Lane {
    char bytes[kBytes];

    Lane() = default;
    Lane(const Lane& other) {
      *this = other;
    }
    // NOLINTNEXTLINE(bugprone-unhandled-self-assignment)
    Lane& operator=(const Lane& other) {
      running->on_access(other.bytes, kBytes, false);
      running->on_access(bytes, kBytes, true);
      std::copy_n(other.bytes, kBytes, bytes);
      return *this;
    }
  };

  // The same for a number in shared memory.
  template <typename T>
  struct Cell {
    T value;

    explicit operator T() const {
      running->on_access(&value, sizeof(T), false);
      return value;
    }
    Cell& operator=(T other) {
      running->on_access(&value, sizeof(T), true);
      value = other;
      return *this;
    }
  };

  template <typename Vector>
  static void store(Vector* address, const Vector& vector) {
    *address = vector;
  }

  SimulatedGpu(std::span<const char> memory, bool count_sectors)
      : memory_(memory), count_sectors_(count_sectors) {}

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) {
    for (const unsigned block :
         begin_launch(typeid(Kernel), blocks, Kernel::kThreads)) {
      blockIdx.x = block;
      loads_by_thread_.assign(blockDim.x, {});
      for (const unsigned thread : shuffled(blockDim.x)) {
        threadIdx.x = thread;
        owner_ = int64_t{block} * blockDim.x + thread;
        cuda::for_each_item(kernel);
      }
      tally_sectors();
    }
  }

  template <typename Kernel>
  void launch_tiles(
      const Kernel& kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) {
    expect(
        shared_bytes <= kPortableSharedBytes,
        "shared memory needs no opting in");
    for (const unsigned block : begin_launch(typeid(Kernel), blocks, threads)) {
      blockIdx.x = block;
      loads_by_thread_.assign(threads, {});
      shared_uses_.assign(shared_bytes, {});
      BlockThreads::run(
          threads,
          random_,
          [&] { cuda::for_each_tile(kernel); },
          [&](unsigned thread, int phase) {
            threadIdx.x = thread;
            owner_ = int64_t{block} * threads + thread;
            phase_ = phase;
          });
      tally_sectors();
    }
  }

  Traffic traffic;
  // With a cache, blocks start in order, as on a GPU, and races are not sought.
  L2Cache* cache = nullptr;
  static inline std::set<std::type_index> kernels_run;

 private:
  static constexpr int64_t kNobody = -1;
  static constexpr int64_t kSeveral = -2;
  static constexpr int64_t kPageBytes = 4096;

  // Who last read and wrote a byte, and in which phase between barriers.
  struct Use {
    int64_t reader = kNobody;
    int64_t writer = kNobody;
    int read_phase = 0;
    int write_phase = 0;
  };
  struct Load {
    int64_t warp;
    int64_t width; // loads of different widths are different instructions
    int64_t request; // the n-th such loads of a warp's threads go together
    uintptr_t sector;
    auto operator<=>(const Load&) const = default;
  };

  std::vector<unsigned> shuffled(unsigned count) {
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    if (cache == nullptr) {
      std::shuffle(order.begin(), order.end(), random_.engine);
    }
    return order;
  }

  std::vector<unsigned> begin_launch(
      std::type_index kernel,
      unsigned blocks,
      unsigned threads) {
    expect(blocks >= 1 && blocks <= INT32_MAX, "the grid is within limits");
    running = this;
    kernels_run.insert(kernel);
    traffic.first_grid = traffic.launches++ == 0 ? blocks : traffic.first_grid;
    pages_.clear();
    phase_ = 0;
    gridDim.x = blocks;
    blockDim.x = threads;
    return shuffled(blocks);
  }

  void on_access(const void* pointer, int64_t bytes, bool is_write) {
    const auto address = reinterpret_cast<uintptr_t>(pointer);
    const uintptr_t global =
        address - reinterpret_cast<uintptr_t>(memory_.data());
    const uintptr_t shared =
        address - reinterpret_cast<uintptr_t>(cuda::shared_memory);
    if (cache != nullptr) {
      if (global < memory_.size()) {
        cache->access(address / kSectorBytes, is_write);
      }
    } else if (shared < sizeof(cuda::shared_memory)) {
      on_shared_access(static_cast<int64_t>(shared), bytes, is_write);
    } else if (global < memory_.size()) {
      on_global_access(address, bytes, is_write);
    } // else a thread's own variable, or an overrun that ASan reports
  }

  void on_global_access(uintptr_t address, int64_t bytes, bool is_write) {
    auto& page = pages_[address / kPageBytes];
    for (int64_t i = 0; i < bytes; ++i) {
      Use& use = page.at(address % kPageBytes + i);
      if ((is_write ? use.writer : use.reader) != kNobody) {
        expect(
            false,
            is_shared(use) ? "two threads touched the same byte"
                           : "a byte moved twice in one launch");
      }
      const int64_t other = is_write ? use.reader : use.writer;
      const bool barrier_between = other / blockDim.x == owner_ / blockDim.x &&
          (is_write ? use.read_phase : use.write_phase) < phase_;
      if (other != kNobody && other != owner_ && !barrier_between) {
        expect(
            false, "two threads touched the same byte with no barrier between");
      }
      (is_write ? use.writer : use.reader) = owner_;
      (is_write ? use.write_phase : use.read_phase) = phase_;
    }
    (is_write ? traffic.bytes_written : traffic.bytes_read) += bytes;
    traffic.bytes_in_vectors += bytes == cuda::kVectorBytes ? bytes : 0;
    if (count_sectors_ && !is_write) {
      const int64_t request = loads_by_thread_[threadIdx.x].at(bytes)++;
      loads_.push_back(
          {threadIdx.x / kWarpThreads, bytes, request, address / kSectorBytes});
    }
  }

  bool is_shared(const Use& use) const {
    return (use.reader != kNobody && use.reader != owner_) ||
        (use.writer != kNobody && use.writer != owner_);
  }

  void on_shared_access(int64_t offset, int64_t bytes, bool is_write) {
    if (offset + bytes > std::ssize(shared_uses_)) {
      expect(false, "shared memory is accessed out of bounds");
    }
    for (Use& use : std::span(shared_uses_).subspan(offset, bytes)) {
      const bool others_read = use.read_phase == phase_ &&
          use.reader != kNobody && use.reader != owner_;
      const bool others_wrote = use.write_phase == phase_ &&
          use.writer != kNobody && use.writer != owner_;
      if (others_wrote || (is_write && others_read)) {
        expect(false, "shared memory has a race");
      }
      if (is_write) {
        use.writer = owner_;
        use.write_phase = phase_;
      } else if (use.writer == kNobody) {
        expect(false, "shared memory is read before it is written");
      } else {
        use.reader = others_read ? kSeveral : owner_;
        use.read_phase = phase_;
      }
    }
  }

  void tally_sectors() {
    std::sort(loads_.begin(), loads_.end());
    traffic.sectors_read +=
        std::unique(loads_.begin(), loads_.end()) - loads_.begin();
    loads_.clear();
  }

  static inline SimulatedGpu* running = nullptr;

  std::span<const char> memory_;
  bool count_sectors_;
  Random random_{0};
  std::map<uintptr_t, std::array<Use, kPageBytes>> pages_;
  std::vector<Use> shared_uses_;
  std::vector<Load> loads_;
  std::vector<std::array<int64_t, cuda::kVectorBytes + 1>> loads_by_thread_;
  int64_t owner_ = 0; // the running thread, counted through the whole grid
  int phase_ = 0;
};

} // namespace torch_roll_inplace::testing
