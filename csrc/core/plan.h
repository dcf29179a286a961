// From sizes, strides and shifts to the canonical problem that kernels solve.
#pragma once

#include <cstdint>
#include <vector>

#include "core/fixed_vector.h"

namespace torch_roll_inplace {

struct Dim {
  int64_t size;
  int64_t stride; // in bytes
  int64_t shift; // in [0, size)
};
using Dims = FixedVector<Dim>;

// An array as its owner describes it: dims in logical order, of any size, with
// strides of either sign.
struct View {
  int64_t width; // bytes in an element
  std::vector<Dim> dims;

  bool empty() const;
};

// Roll every dim by its shift. Dims are ordered by falling stride, strides are
// positive, no two dims could be merged and the element is as wide as it can
// be, so views that differ only in how they are described share a plan.
struct Plan {
  int64_t offset; // bytes from the view's first element to its lowest address
  int64_t width;
  Dims dims;

  int64_t bytes() const;
  bool moves_anything() const;
};

// The canonical form of a non-empty box, whose dims may be in any order.
Plan make_plan(int64_t offset, int64_t width, const Dims& dims);

// The plans that, run in order, roll each dim of `view` by its shift. `view`
// must not overlap itself. None of the plans is a no-op.
std::vector<Plan> plan_roll(const View& view);

// The same for a roll by `shift` of the elements in row-major order.
std::vector<Plan> plan_flat_roll(const View& view, int64_t shift);

// The dims of `plan` with each element cut into lanes of `lane` bytes, which
// must divide its width. The last dim is always contiguous, in lanes.
Dims split_into_lanes(const Plan& plan, int64_t lane);

} // namespace torch_roll_inplace
