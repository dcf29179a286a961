// Chooses the kernel for each plan of `roll_`, and how workers divide it.
#include "cpu/roll.h"

#include <algorithm>

#include "cpu/one_pass.h"
#include "cpu/planes.h"
#include "cpu/ranges.h"
#include "cpu/reversal.h"
#include "cpu/rows.h"
#include "cpu/scratch_memory.h"

namespace torch_roll_inplace::cpu {
namespace {

// Up to here, setting up the one-pass kernel takes longer than a second pass.
constexpr int64_t kMaxTinyBytes = 4096;

bool takes_one_pass(const Plan& plan, Algorithm algorithm) {
  return algorithm == Algorithm::kAuto && plan.bytes() > kMaxTinyBytes;
}

void roll_alone(
    char* data,
    const Plan& plan,
    Algorithm algorithm,
    char* scratch) {
  if (is_batch_of_planes(plan)) {
    roll_planes(data, plan, algorithm, scratch);
  } else if (!takes_one_pass(plan, algorithm)) {
    roll_by_reversal(data, plan, {});
  } else if (is_batch_of_rows(plan)) {
    roll_rows(data, plan, scratch);
  } else {
    roll_in_one_pass(data, plan, {}, scratch);
  }
}

} // namespace

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    const Workers& workers) {
  int64_t scratch_bytes = 0;
  for (const Plan& plan : plans) {
    if (takes_one_pass(plan, algorithm)) {
      const int64_t count = workers.enough_for(plan.bytes()).count;
      const int64_t each = count > 1
          ? Ranges(plan, algorithm, count).scratch_bytes()
          : one_pass_scratch(plan.bytes());
      scratch_bytes = std::max(scratch_bytes, count * each);
    }
  }
  const ScratchMemory scratch(scratch_bytes);

  for (const Plan& plan : plans) {
    const Workers team = workers.enough_for(plan.bytes());
    if (team.count == 1) {
      roll_alone(data, plan, algorithm, scratch.get());
    } else if (const Ranges ranges(plan, algorithm, team.count); ranges.fit()) {
      ranges.roll(data, team, scratch.get(), roll_alone);
    } else if (algorithm == Algorithm::kReversal) {
      roll_by_reversal(data, plan, team);
    } else {
      // Without a batch, workers trade more lines, so it takes more to pay.
      const bool has_batch = plan.dims[0].shift == 0;
      const Workers fewer = team.enough_for(plan.bytes() / 2);
      roll_in_one_pass(data, plan, has_batch ? team : fewer, scratch.get());
    }
  }
}

} // namespace torch_roll_inplace::cpu
