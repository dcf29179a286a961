// One pass over many contiguous rows that are each rolled on their own, without
// the planning that cycles need for every row.
#pragma once

#include "core/plan.h"

namespace torch_roll_inplace::cpu {

bool is_batch_of_rows(const Plan& plan);

// `scratch` is as for `roll_in_one_pass`.
void roll_rows(char* data, const Plan& plan, char* scratch);

} // namespace torch_roll_inplace::cpu
