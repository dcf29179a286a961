// Planes are taken in *runs* that fit in the L1 cache, so that each call of a
// loop serves many of them.
#include "cpu/planes.h"

#include <algorithm>
#include <cstring>
#include <numeric>

#include "core/index.h"
#include "cpu/chunk.h"
#include "cpu/loops.h"
#include "cpu/reversal.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {
namespace {

constexpr int64_t kMaxPlaneBytes = 32768;
constexpr int64_t kRunBytes = 16384;
// Fewer planes, or less than a run, do not pay for the masks and tables.
constexpr int64_t kMinPlanes = 4;
constexpr int64_t kPrefetchBytes = 2048;
static_assert(Planes::kMaxRowBytes <= WrapMask::kMaxRow);

// A run slides as if it were one tall plane, and its rows are rolled on the
// way. That leaves the *edge* that should have wrapped round in the next plane:
//
//   rows by 1      a b c | d e f | g h i
//   slid           . a b | c d e | f g h      i is saved
//   edges back     c a b | f d e | i g h
void slide_runs(const Planes& planes, char* saved) {
  const Loops& chosen = loops();
  const int64_t row = planes.row.size;
  const int64_t bytes = planes.bytes;
  WrapMask mask;
  mask.set(row, planes.row.shift);
  const int64_t wrapped = planes.rows.shift * row;
  const bool up = 2 * wrapped < bytes;
  const int64_t edge = up ? wrapped : bytes - wrapped;
  const int64_t step = up ? bytes : -bytes;
  const int64_t ahead = up ? -kPrefetchBytes : kPrefetchBytes;
  // Runs follow each other as their rows do, which makes one stream.
  const int64_t runs = std::min(planes.count * bytes / kRunBytes, planes.count);
  for (int64_t i = 0; i < runs; ++i) {
    const Share run{up ? runs - 1 - i : i, runs};
    const int64_t count = run.end(planes.count) - run.begin(planes.count);
    char* low = planes.first + run.begin(planes.count) * bytes;
    const int64_t slid = count * bytes - edge;
    char* to = up ? low + edge : low;
    char* from = up ? low : low + edge;
    char* gap = up ? low : low + slid;
    chosen.copy_packed(
        {saved, up ? low + slid : low, edge / row, row, row}, mask);
    chosen.copy_packed({to, from, slid / row, row, row, ahead}, mask);
    if (count > 1) {
      chosen.copy({gap, gap + step, count - 1, step, step}, edge, 0);
    }
    std::memcpy(gap + (count - 1) * step, saved, edge);
  }
}

// The first stage reverses a plane as one run of lanes. The second swaps the
// two blocks of each row with those of its mirror image.
void reverse_runs(const Planes& planes) {
  const int64_t bytes = planes.bytes;
  const int64_t lane = planes.lane;
  const Dim rows = planes.rows;
  const int64_t cut = planes.row.shift;
  const int64_t run = kRunBytes / bytes;
  for (int64_t done = 0; done < planes.count; done += run) {
    char* first = planes.first + done * bytes;
    const int64_t count = std::min(run, planes.count - done);
    const auto swap = [&, loop = loops().swap_reversed](
                          int64_t a, int64_t b, int64_t size) {
      const int64_t swapped = a == b ? size / lane / 2 * lane : size;
      if (swapped > 0) {
        loop(
            {first + a, first + b + size - swapped, count, bytes, bytes},
            swapped,
            lane);
      }
    };
    swap(0, 0, bytes);
    for (int64_t i = 0, fetched = 0; i < rows.size; ++i) {
      for (; fetched < (i + 1) * count * rows.stride; fetched += kCacheLine) {
        prefetch(first + fetched, count * bytes);
      }
      if (const int64_t j = mirror(i, rows.shift, rows.size); i <= j) {
        swap(i * rows.stride, j * rows.stride, cut);
        swap(i * rows.stride + cut, j * rows.stride + cut, rows.stride - cut);
      }
    }
  }
}

} // namespace

Planes::Planes(char* data, const Plan& plan)
    : first(data + plan.offset),
      count(plan.dims[0].size),
      row{plan.dims.back().size * plan.width,
          1,
          plan.dims.back().shift * plan.width},
      lane(std::gcd<int64_t>(plan.width, 8)),
      bytes(plan.dims[0].stride) {
  rows = plan.dims.size() == 3 ? plan.dims[1] : rows;
}

bool is_batch_of_planes(const Plan& plan) {
  const Dims& dims = plan.dims;
  if (dims.size() < 2 || dims.size() > 3 || dims[0].shift != 0 ||
      dims[0].size < kMinPlanes) {
    return false;
  }
  // Without AVX-512, the other kernels do as well with one row, or a few bytes.
  if (!loops().has_avx512 && (dims.size() == 2 || dims[0].stride <= 32)) {
    return false;
  }
  int64_t bytes = plan.width;
  for (int d = dims.size() - 1; d >= 0; bytes *= dims[d--].size) {
    if (dims[d].stride != bytes) {
      return false;
    }
  }
  return bytes >= kRunBytes && dims[0].stride <= kMaxPlaneBytes &&
      dims[dims.size() - 2].stride <= Planes::kMaxRowBytes;
}

void roll_planes(
    char* data,
    const Plan& plan,
    Algorithm algorithm,
    char* scratch) {
  const Planes planes(data, plan);
#ifdef ROLL_X86
  if (loops().has_avx512) {
    roll_with_avx512(planes, algorithm, scratch);
    return;
  }
#endif
  if (algorithm == Algorithm::kAuto) {
    slide_runs(planes, scratch);
  } else if (planes.rows.size <= 8 * (kRunBytes / planes.bytes)) {
    reverse_runs(planes);
  } else { // a plane has many more rows to loop over than a run has planes
    roll_by_reversal(data, plan, {});
  }
}

} // namespace torch_roll_inplace::cpu
