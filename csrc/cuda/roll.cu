#include "cuda/roll.h"

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>
#include <type_traits>

#include "cuda/launcher.cuh"

namespace torch_roll_inplace::cuda {
namespace {

struct Gpu {
  // Built-in types, which move in one instruction.
  template <int64_t kBytes>
  using Lane = std::conditional_t<
      kBytes == 16,
      uint4,
      std::conditional_t<
          kBytes == 8,
          uint64_t,
          std::conditional_t<
              kBytes == 4,
              uint32_t,
              std::conditional_t<kBytes == 2, uint16_t, uint8_t>>>>;

  Stream stream;

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) const {
    for_each_item<<<blocks, kThreadsPerBlock, 0, stream>>>(kernel);
    const cudaError_t error = cudaGetLastError();
    if (error != cudaSuccess) {
      throw std::runtime_error(
          std::string("torch_roll_inplace: CUDA kernel launch failed: ") +
          cudaGetErrorString(error));
    }
  }
};

} // namespace

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    Stream stream) {
  Gpu gpu{stream};
  for (const Plan& plan : plans) {
    Launcher(gpu).roll(data, plan, algorithm);
  }
}

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Stream stream) {
  Gpu gpu{stream};
  Launcher(gpu).roll_each(data, shifts, plan);
}

} // namespace torch_roll_inplace::cuda
