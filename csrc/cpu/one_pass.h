// Moves each byte once, straight to its place, by following the roll's cycles.
#pragma once

#include <cstdint>

#include "core/plan.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

// The scratch that each worker needs for any plan of up to `plan_bytes`.
// It stays under 256 KiB however large that is.
int64_t one_pass_scratch(int64_t plan_bytes);

// `scratch` holds `one_pass_scratch(plan.bytes())` bytes for each worker.
void roll_in_one_pass(
    char* data,
    const Plan& plan,
    const Workers& workers,
    char* scratch);

} // namespace torch_roll_inplace::cpu
