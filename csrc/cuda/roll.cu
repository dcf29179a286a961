#include "cuda/roll.h"

#include <cuda_runtime.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "cuda/launcher.cuh"

// This library has a static CUDA runtime of its own, which shares the driver's
// contexts and streams with torch's. Tests put a stand-in here.
struct TorchRollInplaceRuntime {
  cudaError_t (*set_device)(int);
  cudaError_t (*get_attributes)(cudaFuncAttributes*, const void*);
  cudaError_t (*launch)(const void*, dim3, dim3, void**, size_t, cudaStream_t);
};
extern "C" {
__attribute__((visibility(
    "default"))) TorchRollInplaceRuntime torch_roll_inplace_runtime = {
    cudaSetDevice,
    cudaFuncGetAttributes,
    cudaLaunchKernel};
}

namespace torch_roll_inplace::cuda {
namespace {

const TorchRollInplaceRuntime& runtime = torch_roll_inplace_runtime;

void check_launch(cudaError_t error) {
  if (error != cudaSuccess) {
    throw std::runtime_error(
        std::string("torch_roll_inplace: CUDA kernel launch failed: ") +
        cudaGetErrorString(error));
  }
}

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

  // A new thread has no context until its device is set.
  explicit Gpu(Queue queue) : stream(queue.stream) {
    check_launch(runtime.set_device(queue.device));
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

  template <typename Kernel>
  void enqueue(
      void (*entry)(Kernel),
      Kernel kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) const {
    void* arguments[] = {&kernel};
    check_launch(runtime.launch(
        reinterpret_cast<const void*>(entry),
        blocks,
        threads,
        arguments,
        shared_bytes,
        stream));
  }
};

cudaError_t try_to_load_a_kernel(int device) {
  void (*entry)(Reverse<uint8_t, uint32_t>) = for_each_item;
  cudaFuncAttributes attributes{};
  const cudaError_t error = runtime.set_device(device);
  return error != cudaSuccess
      ? error
      : runtime.get_attributes(
            &attributes, reinterpret_cast<const void*>(entry));
}

} // namespace

const char* why_no_code(int device) {
  static std::mutex mutex;
  static std::map<int, std::string> reasons;
  const std::lock_guard<std::mutex> lock(mutex);
  if (reasons.count(device) == 0) {
    const cudaError_t error = try_to_load_a_kernel(device);
    if (error == cudaErrorMemoryAllocation) {
      return nullptr; // this may pass, and the launch reports it
    }
    reasons[device] = error == cudaSuccess ? ""
                                           : "its kernels, built with CUDA " +
            std::to_string(CUDART_VERSION / 1000) +
            ", do not run on cuda:" + std::to_string(device) + " (" +
            cudaGetErrorString(error) + ")";
  }
  return reasons[device].empty() ? nullptr : reasons[device].c_str();
}

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    Queue queue) {
  Gpu gpu(queue);
  for (const Plan& plan : plans) {
    Launcher(gpu).roll(data, plan, algorithm);
  }
}

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Queue queue) {
  Gpu gpu(queue);
  Launcher(gpu).roll_each(data, shifts, plan);
}

} // namespace torch_roll_inplace::cuda
