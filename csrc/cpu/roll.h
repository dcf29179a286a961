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

void roll_each(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    const Workers& workers);

} // namespace torch_roll_inplace::cpu
