// Divides a roll as at::parallel_for divides an op: into one contiguous range
// for each worker. The op before has left that range in the worker's cache, and
// the op after wants it there, so only the bytes that must change owner do.
//
// Where a roll spans several ranges, each worker first replaces the *edge* that
// will leave its range by the one that will enter, and then rolls it alone:
//
//   by 2      a b c d e | f g h i j
//   edges     a b c i j | f g h d e
//   rolled    i j a b c | d e f g h
#pragma once

#include <array>
#include <cstdint>

#include "core/algorithm.h"
#include "core/plan.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

// Rolls a plan on the calling thread, with one worker's scratch.
using RollAlone =
    void (*)(char* data, const Plan& plan, Algorithm algorithm, char* scratch);

// The first rolled dim has *rows*, and a dim before it has *slices* of those.
class Ranges {
 public:
  // A worker's rows of a slice that it shares, as offsets in bytes.
  struct Part {
    int64_t offset = 0;
    int64_t rows = 0;
    int64_t edge = 0; // its own
    int64_t entering_edge = 0;
  };
  struct Range {
    std::array<Part, 2> parts; // before and after its whole slices
    int64_t first_slice = 0;
    int64_t slices = 0;
  };

  Ranges(const Plan& plan, Algorithm algorithm, int64_t workers);

  // False if the rows do not divide evenly, or most would change owner anyway.
  // Reversal has no scratch for edges, so it takes only whole slices.
  bool fit() const {
    return fit_;
  }
  int64_t edge_bytes() const {
    return edge_rows_ * rows_.stride;
  }
  Range range_of(int64_t worker) const;

  // For each worker. It holds its edges at once, if they are small enough.
  int64_t scratch_bytes() const;

  void roll(
      char* data,
      const Workers& workers,
      char* scratch,
      RollAlone roll_alone) const;

 private:
  int64_t most_parts() const {
    return slices_.size > 1 ? 2 : 1;
  }
  int64_t first_row(int64_t worker) const;
  Part part(int64_t slice, int64_t begin, int64_t end) const;
  Plan plan_of(const Part& part) const;
  char* slide(char* data, const Part& part, int64_t start, int64_t width) const;

  const Plan& plan_;
  Algorithm algorithm_;
  int64_t workers_;
  Dim slices_{1, 0, 0};
  Dim rows_{};
  Dims inner_;
  int64_t row_width_; // of an element of `inner_`, or of a row without it
  int64_t edge_rows_;
  bool fit_;
};

} // namespace torch_roll_inplace::cpu
