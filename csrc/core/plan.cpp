#include "core/plan.h"

#include <algorithm>
#include <numeric>

#include "core/index.h"

namespace torch_roll_inplace {
namespace {

Dims nontrivial_dims(const View& view) {
  Dims dims;
  for (const Dim& dim : view.dims) {
    if (dim.size > 1) {
      dims.push_back(dim);
    }
  }
  return dims;
}

// An un-rolled dim that exactly fills one step of the dim before it joins it.
Dims merge_neighbours(const Dims& dims) {
  Dims merged;
  for (const Dim& dim : dims) {
    if (!merged.empty() && dim.shift == 0 &&
        merged.back().stride == dim.size * dim.stride) {
      Dim& outer = merged.back();
      outer = {outer.size * dim.size, dim.stride, outer.shift * dim.size};
    } else {
      merged.push_back(dim);
    }
  }
  return merged;
}

// Contiguous elements that always travel together are one wide element.
void widen_element(Plan& plan) {
  if (plan.dims.empty() || plan.dims.back().stride != plan.width) {
    return;
  }
  Dim& inner = plan.dims.back();
  const int64_t group = std::gcd(inner.size, inner.shift);
  plan.width *= group;
  inner = {inner.size / group, plan.width, inner.shift / group};
  if (inner.size == 1) {
    plan.dims.pop_back();
  }
}

void append_plan(
    std::vector<Plan>& plans,
    int64_t offset,
    int64_t width,
    const Dims& dims) {
  const Plan plan = make_plan(offset, width, dims);
  if (plan.moves_anything()) {
    plans.push_back(plan);
  }
}

// Appends the rolls by one step along `dims[carried]` that settle its carries.
// An element carried into that dim exactly when its indices in the later dims,
// read as a number, are below the shift's digits there. That set, like its
// complement, is one box for each dim at which the two can first differ.
void append_carries(
    std::vector<Plan>& plans,
    int64_t width,
    const Dims& dims,
    const FixedVector<int64_t>& digits,
    int carried,
    bool complement) {
  Dims box = dims;
  box[carried].shift = complement ? box[carried].size - 1 : 1;
  int64_t offset = 0;
  for (int d = carried + 1; d < dims.size(); ++d) {
    const bool last = d == dims.size() - 1;
    const int64_t begin = complement ? digits[d] + (last ? 0 : 1) : 0;
    box[d].size = complement ? dims[d].size - begin : digits[d];
    if (box[d].size > 0) {
      append_plan(plans, offset + begin * dims[d].stride, width, box);
    }
    box[d].size = 1;
    offset += digits[d] * dims[d].stride;
  }
}

} // namespace

bool View::empty() const {
  return width == 0 ||
      std::any_of(dims.begin(), dims.end(), [](const Dim& dim) {
           return dim.size == 0;
         });
}

int64_t Plan::bytes() const {
  int64_t total = width;
  for (const Dim& dim : dims) {
    total *= dim.size;
  }
  return total;
}

bool Plan::moves_anything() const {
  return std::any_of(
      dims.begin(), dims.end(), [](const Dim& dim) { return dim.shift != 0; });
}

Plan make_plan(int64_t offset, int64_t width, const Dims& dims) {
  Dims ascending;
  for (const Dim& dim : dims) {
    if (dim.size == 1) {
      continue;
    }
    if (dim.stride < 0) {
      offset += (dim.size - 1) * dim.stride;
      ascending.push_back(
          {dim.size, -dim.stride, negate_mod(dim.shift, dim.size)});
    } else {
      ascending.push_back(dim);
    }
  }
  std::sort(ascending.begin(), ascending.end(), [](const Dim& a, const Dim& b) {
    return a.stride > b.stride;
  });
  Plan plan{offset, width, merge_neighbours(ascending)};
  widen_element(plan);
  return plan;
}

std::vector<Plan> plan_roll(const View& view) {
  std::vector<Plan> plans;
  if (!view.empty()) {
    append_plan(plans, 0, view.width, nontrivial_dims(view));
  }
  return plans;
}

// Adding `shift` to a row-major index is long addition with one digit per dim:
// roll every dim by its digit, then settle the carries from the inside out.
// When most elements carry into a dim, all do and the rest are rolled back, so
// each dim after the first costs at most half a pass more.
std::vector<Plan> plan_flat_roll(const View& view, int64_t shift) {
  std::vector<Plan> plans;
  if (view.empty()) {
    return plans;
  }
  Dims dims = nontrivial_dims(view);
  int64_t elements = 1;
  for (Dim& dim : dims) {
    dim.shift = 0;
    elements *= dim.size;
  }
  dims = merge_neighbours(dims);

  Dims rolled = dims;
  FixedVector<int64_t> digits;
  FixedVector<bool> most_carry;
  int64_t rest = floor_mod(shift, elements);
  for (Dim& dim : rolled) {
    elements /= dim.size;
    digits.push_back(rest / elements);
    rest %= elements;
    most_carry.push_back(rest > elements / 2);
    dim.shift = (digits.back() + (most_carry.back() ? 1 : 0)) % dim.size;
  }
  append_plan(plans, 0, view.width, rolled);
  for (int d = dims.size() - 2; d >= 0; --d) {
    append_carries(plans, view.width, dims, digits, d, most_carry[d]);
  }
  return plans;
}

Dims split_into_lanes(const Plan& plan, int64_t lane) {
  Dims dims = plan.dims;
  const int64_t lanes = plan.width / lane;
  if (!dims.empty() && dims.back().stride == plan.width) {
    dims.back() = {dims.back().size * lanes, lane, dims.back().shift * lanes};
  } else {
    dims.push_back({lanes, lane, 0});
  }
  return dims;
}

} // namespace torch_roll_inplace
