// Builds the kernels of the private operators from a device's two functions
// that move bytes. ops_cpu.cpp and ops_cuda.cpp register them. None of them
// touches autograd or the version counter.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>

#include <optional>
#include <string>

#include "binding/arguments.h"
#include "binding/deferred_signals.h"
#include "binding/dispatcher.h"

namespace torch_roll_inplace {

// `Device` has static functions `roll` and `roll_each`, which run plans, and
// `why_no_code`, which returns null if they can run on a tensor's device. It
// may also have `rolled_copy`.
template <typename Device>
class PrivateOps {
 public:
  static void register_in(torch::stable::detail::StableLibrary& library) {
    library.impl("_roll", TORCH_BOX(&roll));
    library.impl("_roll_eagerly", TORCH_BOX(&roll));
    library.impl("_roll_one_dim", TORCH_BOX(&roll_one_dim));
    library.impl("_rolled", TORCH_BOX(&rolled));
    library.impl("_roll_each", TORCH_BOX(&roll_each));
    library.impl("_roll_each_eagerly", TORCH_BOX(&roll_each));
    library.impl("_rolled_each", TORCH_BOX(&rolled_each));
  }

  static void register_mapped_in(
      torch::stable::detail::StableLibrary& library) {
    library.impl("_roll_mapped", TORCH_BOX(&roll_mapped));
    library.impl("_roll_each_mapped", TORCH_BOX(&roll_each_mapped));
  }

 private:
  static inline const Ints kNoDims;

  static void roll(
      const Tensor& self,
      const Ints& shifts,
      const std::optional<Ints>& dims,
      bool reversal) {
    const auto plans =
        checked_plans(view_of(self), shifts, dims ? *dims : kNoDims);
    if (plans.empty()) {
      return;
    }
    if (Device::why_no_code(self) == nullptr) {
      Device::roll(self, plans, algorithm_for(reversal));
    } else {
      in_python(
          "torch_roll_inplace::_roll_in_pieces", self, shifts, dims, reversal);
    }
  }

  static void roll_one_dim(const Tensor& self, int64_t shift, int64_t dim) {
    roll(self, {shift}, Ints{dim}, false);
  }

  static void roll_mapped(
      const Tensor& self,
      const Ints& shifts,
      const std::optional<Ints>& dims,
      bool reversal) {
    const DeferredSignals signals(true);
    roll(self, shifts, dims, reversal);
  }

  static void roll_each_mapped(
      const Tensor& self,
      const Tensor& shifts,
      int64_t dim,
      bool inverse) {
    const DeferredSignals signals(true);
    roll_each(self, shifts, dim, inverse);
  }

  static Tensor rolled(
      const Tensor& self,
      const Ints& shifts,
      const std::optional<Ints>& dims,
      bool reversal) {
    if constexpr (Device::kHasRolledCopy) {
      const View view = view_of(self);
      // `empty_like` keeps the strides of a dense tensor, so one plan fits
      // both.
      if (!reversal && is_dense(view)) {
        const auto plans = checked_plans(view, shifts, dims ? *dims : kNoDims);
        if (plans.size() == 1) {
          Tensor copy = torch::stable::empty_like(self);
          Device::rolled_copy(copy, self, plans[0]);
          return copy;
        }
      }
    }
    Tensor copy = checked_clone(self);
    roll(copy, shifts, dims, reversal);
    return copy;
  }

  static void roll_each(
      const Tensor& self,
      const Tensor& shifts,
      int64_t dim,
      bool inverse) {
    const auto plan = checked_lines_plan(self, shifts, dim, inverse);
    if (!plan) {
      return;
    }
    if (Device::why_no_code(self) == nullptr) {
      Device::roll_each(self, shifts, *plan);
    } else {
      in_python(
          "torch_roll_inplace::_roll_each_in_pieces",
          self,
          shifts,
          dim,
          inverse);
    }
  }

  static Tensor rolled_each(
      const Tensor& self,
      const Tensor& shifts,
      int64_t dim,
      bool inverse) {
    Tensor copy = checked_clone(self);
    roll_each(copy, shifts, dim, inverse);
    return copy;
  }

  template <typename... Args>
  static void in_python(
      const char* name,
      const Tensor& self,
      const Args&... args) {
    try {
      call(name, self, args...);
    } catch (const std::runtime_error&) {
      if (kernel_error().message.empty()) {
        kernel_error().message = std::string("torch_roll_inplace: ") +
            Device::why_no_code(self) +
            ". Rolling with built-in ops instead needs the Python package.";
      }
      throw std::runtime_error(kernel_error().message);
    }
  }

  static bool is_dense(const View& view) {
    Dims dims;
    for (const Dim& dim : view.dims) {
      if (dim.size > 1 && !view.empty()) {
        dims.push_back(dim);
      }
    }
    return make_plan(0, view.width, dims).dims.empty();
  }

  static Tensor checked_clone(const Tensor& self) {
    // `view_of` refuses freed storage, which `clone` would read.
    view_of(self);
    return torch::stable::clone(self);
  }
};

} // namespace torch_roll_inplace
