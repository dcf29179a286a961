// Implements the kernels that public_ops.h declares.
#include "binding/public_ops.h"

#include <numeric>
#include <optional>
#include <stdexcept>

#include "binding/dispatcher.h"

namespace torch_roll_inplace {
namespace {

bool autograd_is_recording(const Tensor& self) {
  return aoti_torch_grad_mode_is_enabled() &&
      !call<bool>("aten::is_leaf", self);
}

// Copying a tensor onto itself moves nothing, but it runs autograd's checks
// and bumps the version counter, which the stable ABI cannot do directly.
void announce_write(const Tensor& self) {
  try {
    call<Tensor>("aten::copy_", self, self, false);
  } catch (const std::runtime_error&) {
    throw std::runtime_error(
        "autograd forbids changing this tensor in place: it is a leaf that "
        "requires grad, a protected view, or an inference tensor outside "
        "inference mode");
  }
}

Ints all_dims(const Tensor& self) {
  Ints dims(self.dim());
  std::iota(dims.begin(), dims.end(), 0);
  return dims;
}

Tensor roll_(
    const Tensor& self,
    const Ints& shifts,
    const Ints& dims,
    const std::string& algorithm) {
  const bool reversal = parse_algorithm(algorithm) == Algorithm::kReversal;
  checked_plans(view_of(self), shifts, dims);
  announce_write(self);
  if (autograd_is_recording(self)) {
    // The stable ABI cannot define a backward, so borrow aten::roll's.
    const bool every_dim = dims.empty() && shifts.size() > 1;
    const auto rolled = call<Tensor>(
        "aten::roll", self, shifts, every_dim ? all_dims(self) : dims);
    return call<Tensor>("aten::copy_", self, rolled, false);
  }
  call(
      "torch_roll_inplace::_roll", self, shifts, std::optional(dims), reversal);
  return self;
}

template <int64_t kDirection>
Tensor roll_by_half(const Tensor& self, const std::optional<Ints>& dim) {
  const Ints dims = dim.has_value() ? *dim : all_dims(self);
  Ints shifts;
  for (const int64_t d : dims) {
    shifts.push_back(kDirection * (self.size(wrap_dim(d, self.dim())) / 2));
  }
  return roll_(self, shifts, dims, "auto");
}

Tensor roll_each_(const Tensor& self, const Tensor& shifts, int64_t dim) {
  checked_lines_plan(self, shifts, dim, false);
  if (autograd_is_recording(self)) {
    throw std::runtime_error(
        "roll_each_ has no gradient without its Python package. Run it under "
        "c10::InferenceMode or torch::NoGradGuard.");
  }
  announce_write(self);
  call("torch_roll_inplace::_roll_each", self, shifts, dim, false);
  return self;
}

Tensor roll_each_v2_(const Tensor& self, const Tensor& shifts, int64_t dim) {
  if (shifts.dim() > 0 && shifts.dim() < self.dim() - 1) {
    throw std::runtime_error(
        "shifts must be 0-d or have one dim for each dim that is not rolled. "
        "Add dims of size 1 to it, as in shifts[:, None].");
  }
  return roll_each_(self, shifts, dim);
}

} // namespace

void register_public_kernels(torch::stable::detail::StableLibrary& library) {
  library.impl("roll_", TORCH_BOX(&roll_));
  library.impl("fftshift_", TORCH_BOX(&roll_by_half<1>));
  library.impl("ifftshift_", TORCH_BOX(&roll_by_half<-1>));
  library.impl("roll_each_", TORCH_BOX(&roll_each_));
  library.impl("roll_each_v2_", TORCH_BOX(&roll_each_v2_));
}

Tensor forward_to_roll(
    const Tensor& self,
    const Ints& shifts,
    const Ints& dims,
    const std::string& algorithm) {
  try {
    return call<Tensor>(
        "torch_roll_inplace::roll_", self, shifts, dims, algorithm);
  } catch (const std::runtime_error&) {
    // Repeat the checks, so that the one that failed names the cause.
    if (self.is_cpu() || self.is_cuda()) {
      parse_algorithm(algorithm);
      checked_plans(view_of(self), shifts, dims);
      announce_write(self);
    }
    throw;
  }
}

} // namespace torch_roll_inplace
