// Batches of small planes, whose rows are too short for the copying loops.
// AVX-512 permutes the bytes of whole rows, or of whole planes, in registers.
#pragma once

#include "core/algorithm.h"
#include "core/plan.h"

namespace torch_roll_inplace::cpu {

// False on a processor that lacks those instructions.
bool is_batch_of_planes(const Plan& plan);

// On this thread alone. `scratch` is as for `roll_in_one_pass`, and reversal
// needs none.
void roll_planes(
    char* data,
    const Plan& plan,
    Algorithm algorithm,
    char* scratch);

} // namespace torch_roll_inplace::cpu
