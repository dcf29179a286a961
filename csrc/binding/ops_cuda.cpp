// Registers the operators' kernels for CUDA tensors, which the dispatcher
// calls. This file is the binding of the separate CUDA library.
#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "binding/arguments.h"
#include "binding/moves.h"
#include "binding/private_ops.h"
#include "binding/public_ops.h"
#include "core/compiler.h"
#include "cuda/roll.h"

namespace torch_roll_inplace {
namespace {

using torch::stable::accelerator::DeviceGuard;

cuda::Queue current_queue(const Tensor& tensor) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(
      aoti_torch_get_current_cuda_stream(tensor.get_device_index(), &stream));
  return {tensor.get_device_index(), static_cast<cuda::Stream>(stream)};
}

template <typename Launches>
void on_device_of(const Tensor& self, const Launches& launches) {
  const DeviceGuard guard(self.get_device_index());
  try {
    launches(current_queue(self));
    ++moves_of_thread();
  } catch (const std::runtime_error& error) {
    kernel_error().message = error.what();
    if (dynamic_cast<const cuda::PartlyRolled*>(&error) != nullptr) {
      ++moves_of_thread();
    }
    throw;
  }
}

struct Cuda {
  static constexpr bool kHasRolledCopy = false;

  static const char* why_no_code(const Tensor& self) {
    const DeviceGuard guard(self.get_device_index());
    return cuda::support_of(self.get_device_index()).why_no_code;
  }

  static void roll(
      const Tensor& self,
      const std::vector<Plan>& plans,
      Algorithm algorithm) {
    on_device_of(self, [&](cuda::Queue queue) {
      cuda::roll(writable_bytes(self), plans, algorithm, queue);
    });
  }

  static void roll_each(
      const Tensor& self,
      const Tensor& shifts,
      const LinesPlan& plan) {
    on_device_of(self, [&](cuda::Queue queue) {
      cuda::roll_each(
          writable_bytes(self), readable_bytes(shifts), plan, queue);
    });
  }
};

} // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_roll_inplace, CUDA, m) {
  register_public_kernels(m);
  PrivateOps<Cuda>::register_in(m);
}

// Returns why our kernels cannot run on a device, which must be the current
// one. The result is null if they can, and "" after a temporary CUDA error.
ROLL_EXPORT const char* torch_roll_inplace_why_no_code(int device) {
  const cuda::Support support = cuda::support_of(device);
  return support.is_known ? support.why_no_code : "";
}

ROLL_EXPORT void torch_roll_inplace_report_error(
    const char* message,
    void (*interrupt)()) {
  kernel_error() = {message, interrupt};
}

} // namespace torch_roll_inplace
