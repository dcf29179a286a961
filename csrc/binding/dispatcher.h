#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <array>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace torch_roll_inplace {

// Calls an operator. The dispatcher reports only that a call failed, not why,
// so callers check the arguments themselves.
template <typename Result = void, typename... Args>
Result call(const char* name, const Args&... args) {
  std::array<StableIValue, sizeof...(Args)> stack{
      torch::stable::detail::from(args)...};
  if (torch_call_dispatcher(name, "", stack.data(), TORCH_ABI_VERSION) !=
      AOTI_TORCH_SUCCESS) {
    throw std::runtime_error(std::string(name) + " failed");
  }
  if constexpr (!std::is_void_v<Result>) {
    return torch::stable::detail::to<Result>(stack[0]);
  }
}

} // namespace torch_roll_inplace
