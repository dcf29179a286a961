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

bool is_blended(const LinesPlan& plan) {
  return plan.stride == plan.width && plan.size * plan.width <= kMaxBlendedRow;
}

class LineRoller {
 public:
  LineRoller(char* data, const char* shifts, const LinesPlan& plan)
      : data_(data), shifts_(shifts), plan_(plan), read_(plan) {}

  void roll_lines(
      int64_t begin,
      int64_t end,
      const Workers& workers,
      char* scratch) const {
    const BatchDim inner =
        plan_.batch.empty() ? BatchDim{1, 0, 0} : plan_.batch.back();
    const int64_t line_bytes = plan_.size * plan_.width;
    const int64_t ahead = (kPrefetchBytes / line_bytes + 1) * inner.stride;
    while (begin < end) {
      const LineStart start = plan_.start_of(begin);
      char* line = data_ + start.offset;
      const char* stored_shift = shifts_ + start.shift_offset;
      const int64_t count =
          std::min(end - begin, inner.size - begin % inner.size);
      begin += count;
      if (is_blended(plan_)) {
        roll_blended(
            line,
            stored_shift,
            {count, inner.stride, inner.shifts_stride},
            scratch);
        continue;
      }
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
  // Copies a batch of lines out, and blends each back into its place.
  void roll_blended(
      char* line,
      const char* stored_shift,
      BatchDim lines,
      char* scratch) const {
    const int64_t bytes = plan_.size * plan_.width;
    const int64_t batch = std::min(kMaxBatchLines, kBatchBytes / bytes);
    char* copy = scratch + kMaxBlendedRow;
    std::array<uint16_t, kMaxBatchLines> shifts;
    for (int64_t done = 0; done < lines.size; done += batch) {
      const int64_t count = std::min(batch, lines.size - done);
      for (int64_t i = 0; i < count; ++i) {
        const char* stored = stored_shift + (done + i) * lines.shifts_stride;
        shifts[i] = static_cast<uint16_t>(read_(stored) * plan_.width);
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
    }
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
