#include "core/lines_plan.h"

#include <algorithm>

namespace torch_roll_inplace {

int64_t LinesPlan::lines() const {
  int64_t count = 1;
  for (const BatchDim& dim : batch) {
    count *= dim.size;
  }
  return count;
}

LineStart LinesPlan::start_of(int64_t line) const {
  LineStart start;
  for (int d = batch.size() - 1; d >= 0; --d) {
    start.offset += line % batch[d].size * batch[d].stride;
    start.shift_offset += line % batch[d].size * batch[d].shifts_stride;
    line /= batch[d].size;
  }
  return start;
}

LinesPlan plan_lines(
    const View& view,
    int64_t dim,
    const std::vector<int64_t>& shifts_strides,
    ShiftType shift_type,
    bool inverse) {
  std::vector<BatchDim> others;
  for (size_t d = 0; d < view.dims.size(); ++d) {
    if (static_cast<int64_t>(d) != dim && view.dims[d].size > 1) {
      others.push_back(
          {view.dims[d].size, view.dims[d].stride, shifts_strides[d]});
    }
  }
  std::sort(others.begin(), others.end(), [](const auto& a, const auto& b) {
    return a.stride > b.stride;
  });

  const Dim& line = view.dims[dim];
  LinesPlan plan{view.width, line.size, line.stride, {}, shift_type, inverse};
  // Contiguous lines that share a shift are one line of wide elements.
  while (!others.empty() && others.back().stride == plan.width &&
         others.back().shifts_stride == 0) {
    plan.width *= others.back().size;
    others.pop_back();
  }
  for (const BatchDim& inner : others) {
    if (!plan.batch.empty() &&
        plan.batch.back().stride == inner.size * inner.stride &&
        plan.batch.back().shifts_stride == inner.size * inner.shifts_stride) {
      BatchDim& outer = plan.batch.back();
      outer = {outer.size * inner.size, inner.stride, inner.shifts_stride};
    } else {
      plan.batch.push_back(inner);
    }
  }
  return plan;
}

} // namespace torch_roll_inplace
