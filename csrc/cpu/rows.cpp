#include "cpu/rows.h"

#include <algorithm>
#include <cstring>

#include "cpu/loops.h"
#include "cpu/mover.h"

namespace torch_roll_inplace::cpu {
namespace {

constexpr int64_t kMinRows = 16;
constexpr int64_t kMaxRowBytes = 32768;
constexpr int64_t kMinSwappedRowBytes = 256;
constexpr int64_t kPrefetchBytes = 4096;

} // namespace

bool is_batch_of_rows(const Plan& plan) {
  if (plan.dims.size() != 2 || plan.dims[0].shift != 0 ||
      plan.dims[0].size < kMinRows || plan.dims[1].stride != plan.width) {
    return false;
  }
  const int64_t bytes = plan.dims[1].size * plan.width;
  const bool by_half = plan.dims[1].size == 2;
  return bytes <= kMaxRowBytes &&
      bytes >= (by_half ? kMinSwappedRowBytes : kMaxItemBytes);
}

void roll_rows(char* data, const Plan& plan, char* saved) {
  const Dim batch = plan.dims[0];
  const int64_t bytes = plan.dims[1].size * plan.width;
  const int64_t shift = plan.dims[1].shift * plan.width;
  const int64_t kept = bytes - shift;
  const int64_t ahead = (kPrefetchBytes / bytes + 1) * batch.stride;
  const Loops& chosen = loops();
  const int64_t count = batch.size;
  char* first = data + plan.offset;
  if (shift == kept) {
    chosen.swap(
        {first, first + shift, count, batch.stride, batch.stride, ahead},
        shift);
    return;
  }
  for (int64_t i = 0; i < count; ++i) {
    // Rows are taken in the direction in which they slide, as one stream.
    if (shift < kept) {
      char* row = first + (count - 1 - i) * batch.stride;
      std::memcpy(saved, row + kept, shift);
      std::memmove(row + shift, row, kept);
      chosen.copy({row, saved, 1, 0, 0, kept - ahead}, shift, 0);
    } else {
      char* row = first + i * batch.stride;
      std::memcpy(saved, row, kept);
      std::memmove(row, row + kept, shift);
      chosen.copy({row + shift, saved, 1, 0, 0, ahead - shift}, kept, 0);
    }
  }
}

} // namespace torch_roll_inplace::cpu
