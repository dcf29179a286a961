#pragma once

#include <cstdint>

#include "core/plan.h"

namespace torch_roll_inplace {

enum class Overlap : uint8_t { kNo, kYes, kTooHard };

// Whether two elements of `view` share a byte. The question is NP-complete in
// general, so the search is bounded; views made by slicing, stepping and
// permuting are decided in one step per dim.
Overlap self_overlap(const View& view);

// Whether two views share a byte, when the first element of `b` lies
// `distance` bytes after the first element of `a`.
Overlap mutual_overlap(const View& a, const View& b, int64_t distance);

} // namespace torch_roll_inplace
