#include "cpu/mover.h"

#include <algorithm>
#include <cstring>

#include "core/index.h"

namespace torch_roll_inplace::cpu {
namespace {

// A loop over fewer rows than this does not pay for its call.
constexpr int64_t kMinLoopRows = 16;

struct Axis {
  int64_t size;
  int64_t shift;
  int64_t to_stride;
  int64_t from_stride;
};

// A copy of rolled rows over several rolled axes, the last being the loop.
struct StridedCopy {
  const Loops& loops;
  FixedVector<Axis> axes;
  int64_t row_bytes;
  int64_t row_shift;
  int64_t ahead;

  void run(char* to, char* from, int level) const {
    const Axis& axis = axes[level];
    if (level == axes.size() - 1) {
      const int64_t kept = axis.size - axis.shift;
      copy_rows(to + axis.shift * axis.to_stride, from, kept);
      if (axis.shift > 0) {
        copy_rows(to, from + kept * axis.from_stride, axis.shift);
      }
      return;
    }
    for (int64_t i = 0; i < axis.size; ++i) {
      run(to + add_mod(i, axis.shift, axis.size) * axis.to_stride,
          from + i * axis.from_stride,
          level + 1);
    }
  }

  void copy_rows(char* to, char* from, int64_t count) const {
    const Axis& axis = axes.back();
    loops.copy(
        {to, from, count, axis.to_stride, axis.from_stride, ahead},
        row_bytes,
        row_shift);
  }
};

} // namespace

Mover::Mover(const Dims& dims, int line) : item_stride_(dims[line].stride) {
  bool gapless = true;
  for (int d = dims.size() - 1; d > line; --d) {
    gapless = gapless && dims[d].stride == item_bytes_;
    item_bytes_ *= dims[d].size;
  }
  for (int d = line + 1; d < dims.size(); ++d) {
    item_dims_.push_back(dims[d]);
  }
  // A plan has merged away the un-rolled dims of a gapless item.
  by_dims_ = !is_plain() && gapless && item_stride_ == item_bytes_ &&
      dims.back().size <= WrapMask::kMaxRow;
  for (int i = 0; by_dims_ && i < item_dims_.size(); ++i) {
    const Dim& dim = item_dims_[item_dims_.size() - 1 - i];
    if (dim.size * dim.stride <= WrapMask::kMaxRow) {
      masks_[i].set(dim.size * dim.stride, dim.shift * dim.stride);
    }
  }
}

void Mover::move(const Run& run) const {
  transfer(run, Route::kMove);
}

bool Mover::can_slide() const {
  return is_plain() ||
      (item_dims_.size() == 1 &&
       (item_dims_[0].shift == 0 || item_bytes_ >= kMinWholeRow));
}

void Mover::slide(const Run& run) const {
  if (is_plain()) {
    std::memmove(run.to, run.from, run.count);
    return;
  }
  const bool backward = run.to > run.from && run.count > 0;
  const int64_t first = backward ? (run.count - 1) * item_stride_ : 0;
  const int64_t step = backward ? -item_stride_ : item_stride_;
  loops_.copy(
      {run.to + first, run.from + first, run.count, step, step, run.ahead},
      item_bytes_,
      item_dims_[0].shift);
}

void Mover::save(const Run& run) const {
  transfer(run, Route::kSave);
}

void Mover::restore(const Run& run) const {
  transfer(run, Route::kRestore);
}

void Mover::transfer(const Run& run, Route route) const {
  const int dims = item_dims_.size();
  if (!is_plain() && !by_dims_) {
    copy_strided(run, route);
  } else if (is_plain() || (route == Route::kSave && dims == 1)) {
    loops_.copy(
        {run.to, run.from, 1, 0, 0, run.ahead}, run.count * item_bytes_, 0);
  } else {
    // Saving rolls all dims but the last, which spares a copy.
    copy_by_dims(
        run,
        route == Route::kRestore ? dims - 1 : 0,
        route == Route::kSave ? dims - 1 : dims);
  }
}

void Mover::copy_strided(const Run& run, Route route) const {
  const bool saving = route == Route::kSave;
  const Dim& row = item_dims_.back();
  StridedCopy copy{loops_, {}, row.size, saving ? 0 : row.shift, run.ahead};
  const auto add_axis = [&](const Dim& dim, int64_t packed_stride) {
    copy.axes.push_back(
        {dim.size,
         saving ? 0 : dim.shift,
         saving ? packed_stride : dim.stride,
         route == Route::kRestore ? packed_stride : dim.stride});
  };
  int64_t packed_stride = item_bytes_;
  add_axis({run.count, item_stride_, 0}, packed_stride);
  for (int d = 0; d < item_dims_.size() - 1; ++d) {
    packed_stride /= item_dims_[d].size;
    add_axis(item_dims_[d], packed_stride);
  }
  if (copy.axes.back().size < kMinLoopRows) {
    Axis* longest = std::max_element(
        copy.axes.begin(), copy.axes.end(), [](const Axis& a, const Axis& b) {
          return a.size < b.size;
        });
    std::rotate(longest, longest + 1, copy.axes.end());
  }
  copy.run(run.to, run.from, 0);
}

// Rolls item dims [first, end), bouncing between the halves of `run.temp`.
void Mover::copy_by_dims(const Run& run, int first, int end) const {
  constexpr int64_t kHalf = kTempBytes / 2;
  const int64_t batch = end - first == 1 ? run.count : kHalf / item_bytes_;
  for (int64_t done = 0; done < run.count; done += batch) {
    const int64_t count = std::min(batch, run.count - done);
    char* from = run.from + done * item_bytes_;
    for (int d = first; d < end - 1; ++d) {
      char* to = run.temp + d % 2 * std::min(kHalf, run.count * item_bytes_);
      copy_rolling_dim({to, from, count, 0, nullptr}, d);
      from = to;
    }
    copy_rolling_dim(
        {run.to + done * item_bytes_, from, count, run.ahead, nullptr},
        end - 1);
  }
}

void Mover::copy_rolling_dim(const Run& run, int dim) const {
  const Dim& rolled = item_dims_[dim];
  const int64_t row = rolled.size * rolled.stride;
  const RowPairs rows{
      run.to, run.from, run.count * (item_bytes_ / row), row, row, run.ahead};
  if (row <= WrapMask::kMaxRow) {
    loops_.copy_packed(rows, masks_[item_dims_.size() - 1 - dim]);
  } else {
    loops_.copy(rows, row, rolled.shift * rolled.stride);
  }
}

} // namespace torch_roll_inplace::cpu
