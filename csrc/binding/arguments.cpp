// Implements the checks that arguments.h declares.
#include "binding/arguments.h"

#include <sstream>
#include <stdexcept>

#include "core/index.h"
#include "core/overlap.h"

namespace torch_roll_inplace {
namespace {

template <typename Error = std::runtime_error, typename... Parts>
[[noreturn]] void fail(const Parts&... parts) {
  std::ostringstream message;
  (message << ... << parts);
  throw Error(message.str());
}

// A tensor keeps its sizes when its storage is freed, as under FSDP.
void check_storage(const Tensor& tensor, const View& view) {
  int64_t needed = (tensor.storage_offset() + 1) * view.width;
  for (const Dim& dim : view.dims) {
    needed += (dim.size - 1) * dim.stride;
  }
  int64_t available = 0;
  TORCH_ERROR_CODE_CHECK(aoti_torch_get_storage_size(tensor.get(), &available));
  if (available < needed) {
    fail("the tensor spans ", needed, " bytes but its storage has ", available);
  }
}

ShiftType shift_type_of(const Tensor& shifts) {
  using torch::headeronly::ScalarType;
  const auto width = static_cast<int>(shifts.element_size());
  switch (shifts.scalar_type()) {
    case ScalarType::Char:
    case ScalarType::Short:
    case ScalarType::Int:
    case ScalarType::Long:
      return {width, true};
    case ScalarType::Byte:
    case ScalarType::UInt16:
    case ScalarType::UInt32:
    case ScalarType::UInt64:
      return {width, false};
    default:
      fail("shifts must have an integer dtype, not ", shifts.scalar_type());
  }
}

// Returns the sizes, but for dim `without`, as Python prints a tuple.
std::string shape_of(const View& view, int64_t without = -1) {
  std::string text;
  int count = 0;
  for (size_t d = 0; d < view.dims.size(); ++d) {
    if (static_cast<int64_t>(d) != without) {
      text += (count++ > 0 ? ", " : "") + std::to_string(view.dims[d].size);
    }
  }
  return "(" + text + (count == 1 ? ",)" : ")");
}

// Returns the stride of `shifts` for each dim of `view`, or 0 if it broadcasts.
Ints broadcast_strides(const View& shifts, const View& view, int64_t dim) {
  Ints strides(view.dims.size(), 0);
  auto d = static_cast<int64_t>(view.dims.size());
  for (auto own = shifts.dims.rbegin(); own != shifts.dims.rend(); ++own) {
    d -= d - 1 == dim ? 2 : 1;
    if (d < 0 || (own->size != 1 && own->size != view.dims[d].size)) {
      fail(
          "shifts must broadcast to the input's shape without dim ",
          dim,
          ", which is ",
          shape_of(view, dim),
          ", but has shape ",
          shape_of(shifts));
    }
    strides[d] = own->size == 1 ? 0 : own->stride;
  }
  return strides;
}

} // namespace

Algorithm parse_algorithm(const std::string& name) {
  if (name != "auto" && name != "reversal") {
    fail("algorithm must be 'auto' or 'reversal', not '", name, "'");
  }
  return name == "auto" ? Algorithm::kAuto : Algorithm::kReversal;
}

int64_t wrap_dim(int64_t dim, int64_t ndim) {
  if (ndim == 0) {
    fail<std::out_of_range>(
        "Dimension specified as ", dim, " but tensor has no dimensions");
  }
  if (dim < -ndim || dim >= ndim) {
    fail<std::out_of_range>(
        "Dimension out of range (expected to be in range of [",
        -ndim,
        ", ",
        ndim - 1,
        "], but got ",
        dim,
        ")");
  }
  return dim < 0 ? dim + ndim : dim;
}

void check_no_self_overlap(const View& view) {
  const Overlap overlap = self_overlap(view);
  if (overlap != Overlap::kNo) {
    fail(
        "unsupported operation: more than one element of the written-to "
        "tensor ",
        overlap == Overlap::kYes ? "refers" : "may refer",
        " to a single memory location. Clone it before rolling it in place.");
  }
}

View view_of(const Tensor& tensor) {
  View view{static_cast<int64_t>(tensor.element_size()), {}};
  const auto sizes = tensor.sizes();
  const auto strides = tensor.strides();
  view.dims.reserve(sizes.size());
  for (size_t d = 0; d < sizes.size(); ++d) {
    // The stride of a dim with one element is arbitrary, and might overflow.
    view.dims.push_back(
        {sizes[d], sizes[d] > 1 ? strides[d] * view.width : 0, 0});
  }
  if (!view.empty()) {
    check_storage(tensor, view);
  }
  return view;
}

std::vector<Plan> checked_plans(
    View view,
    const Ints& shifts,
    const Ints& dims) {
  if (shifts.empty()) {
    fail("`shifts` required");
  }
  const bool flat = dims.empty() && shifts.size() == 1;
  const bool every_dim = dims.empty() && shifts.size() == view.dims.size();
  if (!flat && !every_dim && shifts.size() != dims.size()) {
    fail(
        "shifts and dimensions must align. shifts: ",
        shifts.size(),
        ", dims: ",
        dims.size());
  }
  if (view.empty()) {
    return {};
  }
  const auto ndim = static_cast<int64_t>(view.dims.size());
  for (size_t i = 0; !flat && i < shifts.size(); ++i) {
    Dim& dim = view.dims[every_dim ? i : wrap_dim(dims[i], ndim)];
    dim.shift = add_mod(dim.shift, floor_mod(shifts[i], dim.size), dim.size);
  }
  check_no_self_overlap(view);
  return flat ? plan_flat_roll(view, shifts[0]) : plan_roll(view);
}

std::optional<LinesPlan> checked_lines_plan(
    const Tensor& self,
    const Tensor& shifts,
    int64_t dim,
    bool inverse) {
  dim = wrap_dim(dim, self.dim());
  const ShiftType type = shift_type_of(shifts);
  if (shifts.device() != self.device()) {
    fail("shifts must be on the same device as the input");
  }
  const View view = view_of(self);
  const View shifts_view = view_of(shifts);
  const Ints strides = broadcast_strides(shifts_view, view, dim);
  if (view.empty()) {
    return std::nullopt;
  }
  check_no_self_overlap(view);
  // A lazy clone shares its address, but not its memory, until it is written.
  const auto data = reinterpret_cast<intptr_t>(writable_bytes(self));
  const auto stored = reinterpret_cast<intptr_t>(readable_bytes(shifts));
  if (mutual_overlap(view, shifts_view, stored - data) != Overlap::kNo) {
    fail("shifts shares memory with the input. Clone shifts first.");
  }
  if (stored % type.width != 0) {
    fail("shifts is not aligned to its element size. Clone shifts first.");
  }
  if (view.dims[dim].size == 1) {
    return std::nullopt;
  }
  return plan_lines(view, dim, strides, type, inverse);
}

} // namespace torch_roll_inplace
