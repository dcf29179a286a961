// Batches of small planes, whose rows are too short to be moved one by one.
#pragma once

#include <cstdint>

#include "core/algorithm.h"
#include "core/plan.h"

namespace torch_roll_inplace::cpu {

bool is_batch_of_planes(const Plan& plan);

// On this thread alone. `scratch` is as for `roll_in_one_pass`, and reversal
// needs none.
void roll_planes(
    char* data,
    const Plan& plan,
    Algorithm algorithm,
    char* scratch);

// A single rolled dim is a plane of one row.
struct Planes {
  static constexpr int64_t kMaxRowBytes = 256;

  char* first;
  int64_t count;
  Dim rows{1, 0, 0};
  Dim row; // in bytes
  int64_t lane; // whose bytes a reversal keeps in order
  int64_t bytes; // of each

  Planes(char* data, const Plan& plan);
};

// AVX-512 permutes the bytes of whole rows, or of whole planes, in registers.
void roll_with_avx512(const Planes& planes, Algorithm algorithm, char* scratch);

} // namespace torch_roll_inplace::cpu
