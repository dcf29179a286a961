// The 2^n+1 reversal algorithm: reverse the whole tensor, then each of the 2^n
// blocks that the shifts cut it into. It needs no scratch.
//
//   1 2 3 4 5 6 7   ->   7 6 5|4 3 2 1   ->   5 6 7|1 2 3 4
#pragma once

#include <cstdint>

#include "core/plan.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

enum class Stage : uint8_t { kWhole, kBlocks };

// One stage of the algorithm, on one thread.
void reverse(char* data, const Plan& plan, Stage stage);

void roll_by_reversal(char* data, const Plan& plan, const Workers& workers);

} // namespace torch_roll_inplace::cpu
