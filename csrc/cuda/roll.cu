#include "cuda/roll.h"

#include <cuda_runtime.h>

#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "cuda/launcher.cuh"

// This library links a CUDA runtime apart from torch's, with which it shares
// the driver's contexts and streams. Tests put a stand-in here.
struct TorchRollInplaceRuntime {
  cudaError_t (*set_device)(int);
  cudaError_t (*get_attributes)(cudaFuncAttributes*, const void*);
  cudaError_t (*launch)(const void*, dim3, dim3, void**, size_t, cudaStream_t);
  cudaError_t (*get_device)(int*);
  const char* (*error_string)(cudaError_t);
};
ROLL_EXPORT TorchRollInplaceRuntime torch_roll_inplace_runtime;
TorchRollInplaceRuntime torch_roll_inplace_runtime = {
    cudaSetDevice,
    cudaFuncGetAttributes,
    cudaLaunchKernel,
    cudaGetDevice,
    cudaGetErrorString};

// tools/launch_kernels.py sets this to 0, so that small tensors reach the
// kernels that have 64-bit indices.
ROLL_EXPORT int64_t torch_roll_inplace_max_lanes_for_32_bits;
int64_t torch_roll_inplace_max_lanes_for_32_bits = INT32_MAX;

namespace torch_roll_inplace::cuda {
namespace {

const TorchRollInplaceRuntime& runtime = torch_roll_inplace_runtime;

// A runtime that only loads one from the driver has no texts if that fails, as
// with CUDA 13.5 on Windows and an older driver.
std::string describe(cudaError_t error) {
  const char* text = runtime.error_string(error);
  return text != nullptr ? text : "CUDA error " + std::to_string(error);
}

// Setting the device makes its primary context current, in place of any other
// that the caller has chosen on that device, such as a green context.
cudaError_t make_current(int device) {
  int current = -1;
  return runtime.get_device(&current) == cudaSuccess && current == device
      ? cudaSuccess
      : runtime.set_device(device);
}

template <typename Kernel>
cudaError_t load(void (*entry)(Kernel)) {
  cudaFuncAttributes attributes{};
  return runtime.get_attributes(
      &attributes, reinterpret_cast<const void*>(entry));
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

  explicit Gpu(Queue queue) : stream(queue.stream) {
    check(make_current(queue.device));
  }

  Stream stream;
  bool only_loads = false;
  bool has_launched = false;

  // CUDA loads a kernel when it is first used, which takes memory. A roll must
  // not find that out between two launches.
  template <typename Launches>
  void load_and_run(const Launches& launches) {
    only_loads = true;
    launches();
    only_loads = false;
    launches();
  }

  void check(cudaError_t error) const {
    if (error == cudaSuccess) {
      return;
    }
    const std::string failed =
        "torch_roll_inplace: CUDA kernel launch failed: ";
    if (!has_launched) {
      throw std::runtime_error(
          failed + describe(error) + ". The tensor is unchanged.");
    }
    // Callers try again when they read "out of memory".
    const bool invites_retry = error == cudaErrorMemoryAllocation;
    throw PartlyRolled(
        failed + (invites_retry ? "no memory is left" : describe(error)) +
        ". The tensor is partly rolled.");
  }

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) {
    enqueue(for_each_item<Kernel>, kernel, blocks, Kernel::kThreads, 0);
  }

  template <typename Kernel>
  void launch_tiles(
      const Kernel& kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) {
    enqueue(for_each_tile<Kernel>, kernel, blocks, threads, shared_bytes);
  }

  template <typename Kernel>
  void enqueue(
      void (*entry)(Kernel),
      Kernel kernel,
      unsigned blocks,
      unsigned threads,
      int64_t shared_bytes) {
    if (only_loads) {
      check(load(entry));
      return;
    }
    void* arguments[] = {&kernel};
    check(runtime.launch(
        reinterpret_cast<const void*>(entry),
        blocks,
        threads,
        arguments,
        shared_bytes,
        stream));
    has_launched = true;
  }
};

Launcher<Gpu> launcher_for(Gpu& gpu) {
  Limits limits;
  limits.max_lanes_for_32_bits = torch_roll_inplace_max_lanes_for_32_bits;
  return Launcher(gpu, limits);
}

// A full or busy device, or a stream capture. Any other error is taken to mean
// that there is no code for the GPU, for which CUDA has many: a missing
// architecture can even give cudaErrorSymbolNotFound (NVIDIA/nccl#1372).
bool may_pass(cudaError_t error) {
  switch (error) {
    case cudaErrorMemoryAllocation:
    case cudaErrorDevicesUnavailable:
    case cudaErrorSystemNotReady:
    case cudaErrorMpsServerNotReady:
    case cudaErrorMpsMaxClientsReached:
    case cudaErrorMpsMaxConnectionsReached:
    case cudaErrorStreamCaptureUnsupported:
    case cudaErrorStreamCaptureInvalidated:
      return true;
    default:
      return false;
  }
}

} // namespace

Support support_of(int device) {
  static std::mutex mutex;
  static std::map<int, std::string> reasons;
  const std::lock_guard<std::mutex> lock(mutex);
  if (reasons.count(device) == 0) {
    void (*entry)(Reverse<uint8_t, uint32_t>) = for_each_item;
    cudaError_t error = make_current(device);
    error = error == cudaSuccess ? load(entry) : error;
    if (may_pass(error)) {
      return {false, nullptr};
    }
    reasons[device] = error == cudaSuccess ? ""
                                           : "its kernels, built with CUDA " +
            std::to_string(CUDART_VERSION / 1000) +
            ", do not run on cuda:" + std::to_string(device) + " (" +
            describe(error) + ")";
  }
  return {true, reasons[device].empty() ? nullptr : reasons[device].c_str()};
}

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    Queue queue) {
  Gpu gpu(queue);
  gpu.load_and_run([&] {
    for (const Plan& plan : plans) {
      launcher_for(gpu).roll(data, plan, algorithm);
    }
  });
}

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Queue queue) {
  Gpu gpu(queue);
  gpu.load_and_run([&] { launcher_for(gpu).roll_each(data, shifts, plan); });
}

} // namespace torch_roll_inplace::cuda
