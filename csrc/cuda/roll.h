// The entry points of the CUDA kernels. They enqueue work on `stream`, which
// belongs to the current device, and neither allocate on it nor wait for it.
#pragma once

#include <vector>

#include "core/algorithm.h"
#include "core/lines_plan.h"
#include "core/plan.h"

struct CUstream_st;

namespace torch_roll_inplace::cuda {

using Stream = CUstream_st*; // cudaStream_t, without the toolkit's headers

// Whether this library holds machine code, or PTX that the driver can compile.
bool has_code_for_current_device();

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    Stream stream);

// Lines have at least two elements. `shifts` is device memory.
void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Stream stream);

} // namespace torch_roll_inplace::cuda
