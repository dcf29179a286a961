// Defines the kernel of `_trim_heap`, which a traced Swin block calls after
// each chunk.
//
// TorchScript's first runs make small, lasting allocations between the ops.
// Those keep glibc from merging the freed tensors round them, and glibc 2.36
// cannot serve an aligned request from a free block of the same size. So the
// process would hold the intermediates of many chunks at once.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#ifdef __GLIBC__
#include <malloc.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <fstream>
#endif

namespace torch_roll_inplace {
namespace {

#ifdef __GLIBC__
int64_t resident_bytes() {
  int64_t virtual_pages = 0;
  int64_t resident_pages = 0;
  std::ifstream("/proc/self/statm") >> virtual_pages >> resident_pages;
  return resident_pages * getpagesize();
}

// Memory that is given back costs page faults when it is used again. So we trim
// only once the process has grown by more than a block's chunks need.
void trim_heap(const torch::stable::Tensor& buffer) {
  constexpr int64_t kMinGrowth = int64_t{16} << 20;
  static std::atomic<int64_t> lowest = 0;
  if (buffer.is_cpu()) {
    const auto bytes =
        static_cast<int64_t>(buffer.numel() * buffer.element_size());
    const int64_t resident = resident_bytes();
    if (resident > lowest + std::max(4 * bytes, kMinGrowth)) {
      malloc_trim(0);
      lowest = resident_bytes();
    } else if (resident < lowest) {
      lowest = resident;
    }
  }
}
#else
void trim_heap(const torch::stable::Tensor& /*buffer*/) {}
#endif

} // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_roll_inplace, CompositeExplicitAutograd, m) {
  m.impl("_trim_heap", TORCH_BOX(&trim_heap));
}

} // namespace torch_roll_inplace
