// Lines share no bytes, and each goes to one worker, except that long lines
// left over at the end are rolled one after another by all workers together.
#include <algorithm>
#include <array>

#include "cpu/columns.h"
#include "cpu/loops.h"
#include "cpu/one_pass.h"
#include "cpu/roll.h"
#include "cpu/scratch_memory.h"
#include "cpu/shift_reader.h"

namespace torch_roll_inplace::cpu {
namespace {

// A line up to this long is copied out and back, which needs no planning.
constexpr int64_t kShortLineBytes = 16384;
constexpr int64_t kPrefetchBytes = 2048;
constexpr int64_t kBatchBytes = 2048;
constexpr int64_t kMaxBatchLines = 128;
// Fewer short lines with a shift of 0 are sooner rewritten than skipped.
constexpr int64_t kMinStillLines = 4;

bool is_blended(const LinesPlan& plan) {
  return plan.stride == plan.width && plan.size * plan.width <= kMaxBlendedRow;
}

class LineRoller {
 public:
  LineRoller(char* data, const char* shifts, const LinesPlan& plan)
      : data_(data), shifts_(shifts), plan_(plan), read_(plan) {
    for (const BatchDim& dim : plan.batch) {
      sharers_ = dim.shifts_stride == 0 ? sharers_ * dim.size : 1;
      varying_ = dim.shifts_stride == 0 ? varying_ : dim;
    }
  }

  void roll_lines(
      int64_t begin,
      int64_t end,
      const Workers& workers,
      char* scratch) const {
    const BatchDim inner =
        plan_.batch.empty() ? BatchDim{1, 0, 0} : plan_.batch.back();
    const int64_t line_bytes = plan_.size * plan_.width;
    const int64_t ahead = (kPrefetchBytes / line_bytes + 1) * inner.stride;
    while ((begin = first_that_moves(begin, end)) < end) {
      const LineStart start = plan_.start_of(begin);
      char* line = data_ + start.offset;
      const char* stored_shift = shifts_ + start.shift_offset;
      const int64_t count =
          std::min(end - begin, inner.size - begin % inner.size);
      if (is_blended(plan_)) {
        const BatchDim lines{count, inner.stride, inner.shifts_stride};
        begin += roll_blended(line, stored_shift, lines, scratch);
        continue;
      }
      begin += count;
      for (int64_t i = 0; i < count; ++i) {
        const int64_t shift = read_(stored_shift + i * inner.shifts_stride);
        if (shift == 0) {
          continue;
        }
        if (line_bytes <= kShortLineBytes) {
          roll_short(line + i * inner.stride, shift, ahead, scratch);
        } else {
          const Plan plan =
              make_plan(0, plan_.width, {{plan_.size, plan_.stride, shift}});
          roll_in_one_pass(line + i * inner.stride, plan, workers, scratch);
        }
      }
    }
  }

 private:
  bool is_zero(const char* stored_shift) const {
    return read_stored_shift(stored_shift, plan_.shift_type) == 0;
  }

  // Skips shifts of 0, each with all the lines that share it.
  int64_t first_that_moves(int64_t line, int64_t end) const {
    while (line < end) {
      const char* stored = shifts_ + plan_.start_of(line).shift_offset;
      if (!is_zero(stored)) {
        break;
      }
      const int64_t first = line / sharers_;
      const int64_t left = std::min(
          varying_.size - first % varying_.size,
          (end - 1) / sharers_ + 1 - first);
      int64_t zeros = 1;
      while (zeros < left && is_zero(stored + zeros * varying_.shifts_stride)) {
        ++zeros;
      }
      line = (first + zeros) * sharers_;
    }
    return line;
  }

  // Copies a batch of lines out, and blends each back into its place. Stops at
  // a run of lines that do not move, and returns how many it has done.
  int64_t roll_blended(
      char* line,
      const char* stored_shift,
      BatchDim lines,
      char* scratch) const {
    const int64_t bytes = plan_.size * plan_.width;
    const int64_t batch = std::min(kMaxBatchLines, kBatchBytes / bytes);
    char* copy = scratch + kMaxBlendedRow;
    std::array<uint16_t, kMaxBatchLines> shifts;
    for (int64_t done = 0; done < lines.size; done += batch) {
      const auto stored = [&](int64_t i) {
        return stored_shift + (done + i) * lines.shifts_stride;
      };
      const int64_t left = lines.size - done;
      int64_t still = 0; // after the first line
      while (still < std::min(kMinStillLines, left - 1) &&
             is_zero(stored(still + 1))) {
        ++still;
      }
      const int64_t count = still == kMinStillLines ? 1 : std::min(batch, left);
      for (int64_t i = 0; i < count; ++i) {
        shifts[i] = static_cast<uint16_t>(read_(stored(i)) * plan_.width);
      }
      char* first = line + done * lines.stride;
      if (lines.stride == bytes) {
        loops_.copy({copy, first}, count * bytes, 0);
      } else {
        loops_.copy({copy, first, count, bytes, lines.stride}, bytes, 0);
      }
      loops_.copy_each_rolled(
          {first, copy, count, lines.stride, bytes, 2 * batch * lines.stride},
          bytes,
          shifts.data());
      if (still == kMinStillLines) {
        return done + count + still;
      }
    }
    return lines.size;
  }

  void roll_short(char* line, int64_t shift, int64_t ahead, char* scratch)
      const {
    const int64_t size = plan_.size;
    const int64_t width = plan_.width;
    const int64_t stride = plan_.stride;
    if (stride == width) {
      loops_.copy({scratch, line}, size * width, 0);
      loops_.copy({line, scratch, 1, 0, 0, ahead}, size * width, shift * width);
      return;
    }
    const int64_t kept = size - shift;
    loops_.copy({scratch, line, size, width, stride}, width, 0);
    loops_.copy({line, scratch + kept * width, shift, stride, width}, width, 0);
    loops_.copy(
        {line + shift * stride, scratch, kept, stride, width}, width, 0);
  }

  const Loops& loops_ = loops();
  char* data_;
  const char* shifts_;
  const LinesPlan& plan_;
  ShiftReader read_;
  BatchDim varying_{1, 0, 0}; // the innermost along which shifts differ
  int64_t sharers_ = 1; // the lines in one step of that
};

} // namespace

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    const Workers& workers) {
  const int64_t lines = plan.lines();
  const int64_t line_bytes = plan.size * plan.width;
  const Workers team = workers.enough_for(lines * line_bytes);
  if (lie_side_by_side(plan)) {
    roll_columns(data, shifts, plan, team);
    return;
  }
  const int64_t scratch_bytes = is_blended(plan)
      ? kBatchBytes + 2 * kMaxBlendedRow
      : one_pass_scratch(line_bytes);
  const ScratchMemory scratch(team.count * scratch_bytes);

  const LineRoller roller(data, shifts, plan);
  const Workers line_team = team.enough_for(line_bytes);
  const int64_t unshared =
      line_team.count > 1 ? lines - lines % team.count : lines;
  team.run([&](Share worker) {
    roller.roll_lines(
        worker.begin(unshared),
        worker.end(unshared),
        Workers{},
        scratch.get() + worker.part * scratch_bytes);
  });
  roller.roll_lines(unshared, lines, line_team, scratch.get());
}

} // namespace torch_roll_inplace::cpu
