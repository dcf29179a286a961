// roll_each_ for lines whose elements are far apart, but next to those of the
// neighbouring lines, as the columns of a matrix are.
#pragma once

#include "core/lines_plan.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

bool lie_side_by_side(const LinesPlan& plan);

void roll_columns(
    char* data,
    const char* shifts,
    const LinesPlan& plan,
    const Workers& workers);

} // namespace torch_roll_inplace::cpu
