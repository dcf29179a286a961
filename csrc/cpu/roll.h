// The entry points of the CPU kernels. They throw only before any byte moves.
#pragma once

#include <vector>

#include "core/algorithm.h"
#include "core/lines_plan.h"
#include "core/plan.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

void roll(
    char* data,
    const std::vector<Plan>& plans,
    Algorithm algorithm,
    const Workers& workers);

// `to` and `from` are different buffers with the layout of `plan`.
void rolled_copy(
    char* to,
    const char* from,
    const Plan& plan,
    const Workers& workers);

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    const Workers& workers);

} // namespace torch_roll_inplace::cpu
