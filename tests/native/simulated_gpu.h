// Runs the real CUDA kernels on the host, one thread at a time in shuffled
// order, and watches every access that they make to the tensor.
#pragma once

#include "problems.h"

// The parts of CUDA C++ that the kernels use.
// NOLINTBEGIN(bugprone-reserved-identifier)
#define __global__
#define __device__
#define __grid_constant__
#define __launch_bounds__(threads)
// NOLINTEND(bugprone-reserved-identifier)
struct GridIndex {
  unsigned x;
};
inline GridIndex gridDim, blockDim, blockIdx, threadIdx;

#include "cuda/launcher.cuh"

namespace torch_roll_inplace::testing {

constexpr int64_t kSectorBytes = 32;
constexpr int64_t kWarpThreads = 32;

struct Traffic {
  int64_t launches = 0;
  int64_t lane_bytes = 0;
  int64_t index_bits = 0;
  int64_t bytes_read = 0;
  int64_t bytes_written = 0;
  // Sectors read, counting each once per warp, and once per load instruction.
  int64_t sectors_per_warp = 0;
  int64_t sectors_per_request = 0;
};

class SimulatedGpu {
 public:
  // Copying one of these is how a kernel loads and stores. Its alignment is
  // that of the real lane, so UBSan reports what would fault on a GPU.
  template <int64_t kBytes>
  struct alignas(kBytes) Lane {
    char bytes[kBytes];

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

  SimulatedGpu(const std::vector<char>& memory, bool count_sectors)
      : memory_(memory), count_sectors_(count_sectors) {}

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) {
    expect(blocks >= 1 && blocks <= INT32_MAX, "the grid is within limits");
    running = this;
    ++traffic.launches;
    traffic.lane_bytes = sizeof(*kernel.data);
    traffic.index_bits = 8 * sizeof(kernel.items);
    uses_.assign(memory_.size(), Use{});
    gridDim.x = blocks;
    blockDim.x = cuda::kThreadsPerBlock;

    std::vector<int64_t> threads(int64_t{blocks} * blockDim.x);
    std::iota(threads.begin(), threads.end(), 0);
    std::shuffle(threads.begin(), threads.end(), random_.engine);
    for (const int64_t thread : threads) {
      thread_ = thread;
      loads_by_thread_ = 0;
      blockIdx.x = static_cast<unsigned>(thread / blockDim.x);
      threadIdx.x = static_cast<unsigned>(thread % blockDim.x);
      cuda::for_each_item(kernel);
    }
    tally_sectors();
  }

  Traffic traffic;

 private:
  struct Use {
    int64_t thread = -1;
    int reads = 0;
    int writes = 0;
  };
  struct Load {
    int64_t warp;
    int64_t sector;
    int64_t request; // the n-th loads of a warp's threads are one request
    auto operator<=>(const Load&) const = default;
  };

  void on_access(const char* address, int64_t bytes, bool is_write) {
    const uintptr_t offset = reinterpret_cast<uintptr_t>(address) -
        reinterpret_cast<uintptr_t>(memory_.data());
    if (offset >= memory_.size()) {
      return; // a thread's own variable, or an overrun that ASan reports
    }
    for (int64_t i = 0; i < bytes; ++i) {
      Use& use = uses_.at(offset + i);
      if (use.thread >= 0 && use.thread != thread_) {
        expect(false, "two threads touched the same byte in one launch");
      }
      use.thread = thread_;
      if (++(is_write ? use.writes : use.reads) > 1) {
        expect(false, "a byte moved twice in one launch");
      }
    }
    (is_write ? traffic.bytes_written : traffic.bytes_read) += bytes;
    if (count_sectors_ && !is_write) {
      const auto sector = static_cast<int64_t>(
          reinterpret_cast<uintptr_t>(address) / kSectorBytes);
      loads_.push_back({thread_ / kWarpThreads, sector, loads_by_thread_++});
    }
  }

  void tally_sectors() {
    std::sort(loads_.begin(), loads_.end());
    for (size_t i = 0; i < loads_.size(); ++i) {
      const bool new_sector = i == 0 || loads_[i].warp != loads_[i - 1].warp ||
          loads_[i].sector != loads_[i - 1].sector;
      traffic.sectors_per_warp += new_sector ? 1 : 0;
      traffic.sectors_per_request +=
          new_sector || loads_[i] != loads_[i - 1] ? 1 : 0;
    }
    loads_.clear();
  }

  static inline SimulatedGpu* running = nullptr;

  const std::vector<char>& memory_;
  bool count_sectors_;
  Random random_{0};
  std::vector<Use> uses_;
  std::vector<Load> loads_;
  int64_t thread_ = 0;
  int64_t loads_by_thread_ = 0;
};

} // namespace torch_roll_inplace::testing
