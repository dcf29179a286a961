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

  template <typename T>
  using Cell = T;

  // nvcc splits a plain assignment of a vector that was gathered from lanes.
  __device__ static void store(uint4* address, uint4 vector) {
    __stwb(address, vector);
  }

  Stream stream;

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) const {
    enqueue(for_each_item<Kernel>, kernel, blocks, kThreadsPerBlock, 0);
  }

  template <typename Kernel>
  void launch_tiles(
      const Kernel& kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) const {
    enqueue(for_each_tile<Kernel>, kernel, blocks, threads, shared_bytes);
  }

  // cudaGetLastError would also report what an unrelated call left behind.
  template <typename Kernel>
  void enqueue(
      void (*entry)(Kernel),
      Kernel kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) const {
    void* arguments[] = {&kernel};
    const cudaError_t error = cudaLaunchKernel(
        reinterpret_cast<const void*>(entry),
        blocks,
        threads,
        arguments,
        shared_bytes,
        stream);
    if (error != cudaSuccess) {
      cudaGetLastError(); // so that nobody else is blamed for it
      throw std::runtime_error(
          std::string("torch_roll_inplace: CUDA kernel launch failed: ") +
          cudaGetErrorString(error));
    }
  }
};

} // namespace

bool has_code_for_current_device() {
  cudaFuncAttributes attributes{};
  const cudaError_t error = cudaFuncGetAttributes(
      &attributes, for_each_item<Reverse<uint8_t, uint32_t>>);
  if (error != cudaSuccess) {
    cudaGetLastError();
  }
  // Any other error is not for a copy to hide.
  return error != cudaErrorNoKernelImageForDevice &&
      error != cudaErrorInvalidDeviceFunction &&
      error != cudaErrorUnsupportedPtxVersion &&
      error != cudaErrorJitCompilerNotFound &&
      error != cudaErrorJitCompilationDisabled;
}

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
