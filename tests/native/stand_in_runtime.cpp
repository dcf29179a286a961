// csrc/cuda/roll.cu over a stand-in for the two runtime calls that it makes.
#include <cuda_runtime.h>

#include <cstdio>
#include <stdexcept>

#include "cuda/roll.h"

namespace {
int launches = 0;
cudaError_t launch_result = cudaSuccess;
} // namespace

extern "C" cudaError_t __wrap_cudaGetLastError() {
  return cudaErrorMemoryAllocation; // left behind by somebody else
}

extern "C" cudaError_t __wrap_cudaLaunchKernel(
    const void*,
    dim3,
    dim3,
    void**,
    size_t,
    cudaStream_t) {
  ++launches;
  return launch_result;
}

int main() {
  using namespace torch_roll_inplace;
  char data[16];
  const std::vector<Plan> plans = {make_plan(0, 1, {{16, 1, 3}})};
  cuda::roll(data, plans, Algorithm::kReversal, nullptr);
  const bool queued_both_stages = launches == 2;

  launch_result = cudaErrorNoKernelImageForDevice;
  try {
    cuda::roll(data, plans, Algorithm::kReversal, nullptr);
  } catch (const std::runtime_error&) {
    std::puts(queued_both_stages && launches == 3 ? "passed" : "FAILED");
  }
}
