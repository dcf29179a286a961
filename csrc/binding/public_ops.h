// Declares the kernels of the public operators for C++ programs that have no
// Python. Each refuses what any in-place op would, moves the version and calls
// the device's private operator. The Python package overrides them.
#pragma once

#include <torch/csrc/stable/library.h>

#include <string>

#include "binding/arguments.h"

namespace torch_roll_inplace {

void register_public_kernels(torch::stable::detail::StableLibrary& library);

// Calls torch_roll_inplace::roll_ through the dispatcher.
Tensor forward_to_roll(
    const Tensor& self,
    const Ints& shifts,
    const Ints& dims,
    const std::string& algorithm);

} // namespace torch_roll_inplace
