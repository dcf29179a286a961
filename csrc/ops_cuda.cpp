#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>

#include "arguments.h"
#include "cuda/roll.h"
#include "public_ops.h"

namespace torch_roll_inplace {
namespace {

using torch::stable::accelerator::DeviceGuard;

cuda::Stream current_stream(const Tensor& tensor) {
  void* stream = nullptr;
  TORCH_ERROR_CODE_CHECK(
      aoti_torch_get_current_cuda_stream(tensor.get_device_index(), &stream));
  return static_cast<cuda::Stream>(stream);
}

void roll(
    const Tensor& self,
    const Ints& shifts,
    const std::optional<Ints>& dims,
    bool reversal) {
  const auto plans =
      checked_plans(view_of(self), shifts, dims.value_or(Ints{}));
  if (!plans.empty()) {
    const DeviceGuard guard(self.get_device_index());
    cuda::roll(
        writable_bytes(self),
        plans,
        algorithm_for(reversal),
        current_stream(self));
  }
}

void roll_each(
    const Tensor& self,
    const Tensor& shifts,
    int64_t dim,
    bool inverse) {
  const DeviceGuard guard(self.get_device_index());
  if (const auto plan = checked_lines_plan(self, shifts, dim, inverse)) {
    cuda::roll_each(
        writable_bytes(self),
        readable_bytes(shifts),
        *plan,
        current_stream(self));
  }
}

} // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_roll_inplace, CUDA, m) {
  register_public_kernels(m);
  m.impl("_roll", TORCH_BOX(&roll));
  m.impl("_roll_eagerly", TORCH_BOX(&roll));
  m.impl("_roll_each", TORCH_BOX(&roll_each));
}

} // namespace torch_roll_inplace
