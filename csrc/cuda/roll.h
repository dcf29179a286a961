// The entry points of the CUDA kernels. They enqueue work on a stream of
// torch's current device, and neither allocate on it nor wait for it.
#pragma once

#include <stdexcept>
#include <vector>

#include "core/algorithm.h"
#include "core/lines_plan.h"
#include "core/plan.h"

struct CUstream_st;

namespace torch_roll_inplace::cuda {

using Stream = CUstream_st*; // cudaStream_t, without the toolkit's headers

struct Queue {
  int device;
  Stream stream;
};

struct Support {
  // False after an error that may pass. A roll then reports it, if it has not.
  bool is_known;
  // Why the driver cannot run this library's code, or null. It stays valid.
  const char* why_no_code;
};

Support support_of(int device);

struct PartlyRolled : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// These throw if CUDA refuses: that, if they have launched anything by then.
void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    Queue queue);

// Lines have at least two elements. `shifts` is device memory.
void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    Queue queue);

} // namespace torch_roll_inplace::cuda
