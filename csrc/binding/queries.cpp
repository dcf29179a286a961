// Plain C functions that the Python package calls through ctypes.
#include <cstdint>

#include "core/overlap.h"
#include "cpu/loops.h"

namespace {

using torch_roll_inplace::Overlap;
using torch_roll_inplace::View;

// `layout` is the element width, the number of dims, then each dim's size and
// stride in bytes.
View parse_view(const int64_t* layout) {
  View view{layout[0], {}};
  for (int64_t d = 1; d <= layout[1]; ++d) {
    view.dims.push_back({layout[2 * d], layout[2 * d + 1], 0});
  }
  return view;
}

} // namespace

#pragma GCC visibility push(default)
extern "C" {

const char* torch_roll_inplace_vector_path() {
  return torch_roll_inplace::cpu::loops().name;
}

bool torch_roll_inplace_may_overlap_itself(const int64_t* layout) {
  return self_overlap(parse_view(layout)) != Overlap::kNo;
}

bool torch_roll_inplace_may_overlap(
    const int64_t* a,
    const int64_t* b,
    int64_t distance) {
  return mutual_overlap(parse_view(a), parse_view(b), distance) != Overlap::kNo;
}

} // extern "C"
#pragma GCC visibility pop
