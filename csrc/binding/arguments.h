// Checks the operators' arguments and turns them into plans, for every kernel
// in this folder. A bad dim throws std::out_of_range, which Python shows as
// IndexError, and anything else throws std::runtime_error.
//
// torch_roll_inplace/_arguments.py checks the tensors that have no memory.
#pragma once

#include <torch/csrc/stable/tensor.h>

#include <optional>
#include <string>
#include <vector>

#include "core/algorithm.h"
#include "core/lines_plan.h"
#include "core/plan.h"

namespace torch_roll_inplace {

using torch::stable::Tensor;
using Ints = std::vector<int64_t>;

Algorithm parse_algorithm(const std::string& name);

// Returns `dim` as a number in [0, ndim).
int64_t wrap_dim(int64_t dim, int64_t ndim);

void check_no_self_overlap(const View& view);

View view_of(const Tensor& tensor);

std::vector<Plan> checked_plans(
    View view,
    const Ints& shifts,
    const Ints& dims);

// Returns no plan if there is nothing to move.
std::optional<LinesPlan> checked_lines_plan(
    const Tensor& self,
    const Tensor& shifts,
    int64_t dim,
    bool inverse);

// This function first ends any copy-on-write sharing of the tensor's memory.
inline char* writable_bytes(const Tensor& tensor) {
  return static_cast<char*>(tensor.mutable_data_ptr());
}

inline const char* readable_bytes(const Tensor& tensor) {
  return static_cast<const char*>(tensor.const_data_ptr());
}

} // namespace torch_roll_inplace
