// Registers the operators' kernels for CPU tensors, which the dispatcher calls.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>

#include <cstdlib>
#include <stdexcept>

#include "binding/arguments.h"
#include "binding/deferred_signals.h"
#include "binding/moves.h"
#include "binding/private_ops.h"
#include "binding/public_ops.h"
#include "cpu/roll.h"

namespace torch_roll_inplace {
namespace {

void on_torch_threads(int64_t count, const std::function<void(int64_t)>& task) {
  torch::stable::parallel_for(0, count, 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      task(i);
    }
  });
}

cpu::Workers torch_workers() {
  return {torch::stable::get_num_threads(), on_torch_threads};
}

struct Cpu {
  static const char* why_no_code(const Tensor& /*self*/) {
    return nullptr;
  }

  static void roll(
      const Tensor& self,
      const std::vector<Plan>& plans,
      Algorithm algorithm) {
    const DeferredSignals signals(plans[0].bytes() >= kMinBytesToDeferSignals);
    cpu::roll(writable_bytes(self), plans, algorithm, torch_workers());
    ++moves_of_thread();
  }

  static constexpr bool kHasRolledCopy = true;
  static void rolled_copy(
      const Tensor& to,
      const Tensor& from,
      const Plan& plan) {
    cpu::rolled_copy(
        writable_bytes(to), readable_bytes(from), plan, torch_workers());
  }

  static void roll_each(
      const Tensor& self,
      const Tensor& shifts,
      const LinesPlan& plan) {
    const int64_t bytes = plan.lines() * plan.size * plan.width;
    const DeferredSignals signals(bytes >= kMinBytesToDeferSignals);
    cpu::roll_each(
        writable_bytes(self), readable_bytes(shifts), plan, torch_workers());
    ++moves_of_thread();
  }
};

// Files of versions up to 0.2 call this to roll a NumPy array, which may have
// any element width, and strides in bytes of either sign. `memory` runs from
// the array's lowest byte to its highest.
void roll_bytes(
    const Tensor& memory,
    int64_t width,
    const Ints& sizes,
    const Ints& strides,
    const Ints& shifts,
    const Ints& dims,
    bool reversal) {
  View view{width, {}};
  int64_t origin = 0;
  int64_t span = width;
  bool valid = width > 0 && memory.is_contiguous();
  for (size_t d = 0; d < sizes.size(); ++d) {
    view.dims.push_back({sizes[d], strides.at(d), 0});
    origin -= (sizes[d] - 1) * std::min<int64_t>(strides[d], 0);
    span += (sizes[d] - 1) * std::abs(strides[d]);
    valid = valid && sizes[d] > 0;
  }
  if (!valid || span > memory.numel()) {
    throw std::runtime_error("the array does not lie within its memory");
  }
  const auto plans = checked_plans(view, shifts, dims);
  cpu::roll(
      writable_bytes(memory) + origin,
      plans,
      algorithm_for(reversal),
      torch_workers());
}

} // namespace

STABLE_TORCH_LIBRARY_IMPL(torch_roll_inplace, CPU, m) {
  register_public_kernels(m);
  PrivateOps<Cpu>::register_in(m);
  PrivateOps<Cpu>::register_mapped_in(m);
  m.impl("_roll_bytes", TORCH_BOX(&roll_bytes));
}

} // namespace torch_roll_inplace
