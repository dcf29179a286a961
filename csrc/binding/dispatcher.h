// Lets the kernels in this folder call other operators through the stable ABI.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/tensor.h>

#include <array>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

namespace torch_roll_inplace {

// The dispatcher says only that a call failed. So a kernel that can fail on
// good arguments, here or in Python, leaves its error here first.
struct KernelError {
  std::string message;
  // If the error was Ctrl-C, calling this function raises it again in Python.
  void (*interrupt)() = nullptr;
};

inline KernelError& kernel_error() {
  thread_local KernelError error;
  return error;
}

// Calls an operator. Its own errors are lost, so callers check arguments first.
template <typename Result = void, typename... Args>
Result call(const char* name, const Args&... args) {
  std::array<StableIValue, sizeof...(Args)> stack{
      torch::stable::detail::from(args)...};
  KernelError& error = kernel_error() = {};
  if (torch_call_dispatcher(name, "", stack.data(), TORCH_ABI_VERSION) !=
      AOTI_TORCH_SUCCESS) {
    if (const auto interrupt = std::exchange(error.interrupt, nullptr)) {
      interrupt();
    }
    throw std::runtime_error(
        error.message.empty() ? std::string(name) + " failed" : error.message);
  }
  if constexpr (!std::is_void_v<Result>) {
    return torch::stable::detail::to<Result>(stack[0]);
  }
}

} // namespace torch_roll_inplace
