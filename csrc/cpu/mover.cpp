#include "cpu/mover.h"

#include <algorithm>
#include <cstring>

#include "core/index.h"

namespace torch_roll_inplace::cpu {
namespace {

// A loop over fewer rows than this does not pay for its call.
constexpr int64_t kMinLoopRows = 16;
constexpr int64_t kMaxPackedRow = 32;
constexpr int64_t kMinPackingGain = 4;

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

int choose_line(const Dims& dims) {
  int line = dims.size() - 1;
  for (int64_t bytes = dims[line].size; line > 0 && bytes < kMaxItemBytes;) {
    bytes *= dims[--line].size;
  }
  return line;
}

Mover::Mover(const Dims& dims, int line) : item_stride_(dims[line].stride) {
  Dims unshifted;
  for (int d = line + 1; d < dims.size(); ++d) {
    item_dims_.push_back(dims[d]);
    unshifted.push_back({dims[d].size, dims[d].stride, 0});
    item_bytes_ *= dims[d].size;
  }
  if (is_plain()) {
    return;
  }
  unrolled_dims_ = split_into_lanes(make_plan(0, 1, unshifted), 1);
  const int64_t gapless_bytes = unrolled_dims_.back().size;
  has_gaps_ = gapless_bytes < item_stride_;

  // Packing is worth two more copies only if it makes tiny rows much longer.
  const Dim& row = dims.back();
  const bool in_steps = has_gaps_
      ? row.size < kMaxPackedRow && gapless_bytes >= kMinPackingGain * row.size
      : row.size <= WrapMask::kMaxRow;
  if (!in_steps) {
    return;
  }
  int64_t stride = 1;
  for (int d = dims.size() - 1; d > line; stride *= dims[d--].size) {
    if (dims[d].shift != 0) {
      const Dim bytes{dims[d].size * stride, 1, dims[d].shift * stride};
      if (bytes.size <= WrapMask::kMaxRow) {
        masks_[rolls_.size()].set(bytes.size, bytes.shift);
      }
      rolls_.push_back(bytes);
    }
  }
  steps_ = rolls_.size() + (has_gaps_ ? 2 : 0);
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
  if (is_plain() || (route == Route::kSave && steps_ == 1)) {
    loops_.copy(
        {run.to, run.from, 1, 0, 0, run.ahead}, run.count * item_bytes_, 0);
  } else if (steps_ == 0) {
    copy_strided(
        run, route, route == Route::kSave ? unrolled_dims_ : item_dims_);
  } else {
    copy_in_steps(run, route);
  }
}

void Mover::copy_strided(const Run& run, Route route, const Dims& dims) const {
  const Dim& row = dims.back();
  StridedCopy copy{loops_, {}, row.size, row.shift, run.ahead};
  const auto add_axis = [&](const Dim& dim, int64_t packed_stride) {
    copy.axes.push_back(
        {dim.size,
         dim.shift,
         route == Route::kSave ? packed_stride : dim.stride,
         route == Route::kRestore ? packed_stride : dim.stride});
  };
  int64_t packed_stride = item_bytes_;
  add_axis({run.count, item_stride_, 0}, packed_stride);
  for (int d = 0; d < dims.size() - 1; ++d) {
    packed_stride /= dims[d].size;
    add_axis(dims[d], packed_stride);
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

// Bounces between the halves of `run.temp`. Saving takes all steps but the last
// and restoring takes that one, which spares a copy.
void Mover::copy_in_steps(const Run& run, Route route) const {
  constexpr int64_t kHalf = kTempBytes / 2;
  const int first = route == Route::kRestore ? steps_ - 1 : 0;
  const int last = route == Route::kSave ? steps_ - 2 : steps_ - 1;
  const int64_t to_stride = route == Route::kSave ? item_bytes_ : item_stride_;
  const int64_t from_stride =
      route == Route::kRestore ? item_bytes_ : item_stride_;
  const int64_t batch = first == last ? run.count : kHalf / item_bytes_;
  for (int64_t done = 0; done < run.count; done += batch) {
    const int64_t count = std::min(batch, run.count - done);
    char* from = run.from + done * from_stride;
    for (int step = first; step < last; ++step) {
      char* to = run.temp + step % 2 * std::min(kHalf, run.count * item_bytes_);
      take_step({to, from, count, 0, nullptr}, step);
      from = to;
    }
    take_step(
        {run.to + done * to_stride, from, count, run.ahead, nullptr}, last);
  }
}

void Mover::take_step(const Run& run, int step) const {
  if (has_gaps_ && (step == 0 || step == steps_ - 1)) {
    copy_strided(
        run, step == 0 ? Route::kSave : Route::kRestore, unrolled_dims_);
    return;
  }
  // Outermost first, so that the last step is a blend, which prefetches evenly.
  const int dim = rolls_.size() - 1 - (has_gaps_ ? step - 1 : step);
  const int64_t row = rolls_[dim].size;
  const RowPairs rows{
      run.to, run.from, run.count * (item_bytes_ / row), row, row, run.ahead};
  if (row <= WrapMask::kMaxRow) {
    loops_.copy_packed(rows, masks_[dim]);
  } else {
    loops_.copy(rows, row, rolls_[dim].shift);
  }
}

} // namespace torch_roll_inplace::cpu
