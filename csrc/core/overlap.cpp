#include "core/overlap.h"

#include <algorithm>
#include <cstdlib>
#include <vector>

namespace torch_roll_inplace {
namespace {

constexpr int64_t kSearchBudget = int64_t{1} << 24;

// Looks for counts, one in [0, most] for each term, whose sum of count * stride
// lies in a given range.
class SumSearch {
 public:
  // Terms must be added by rising stride.
  void add_term(int64_t stride, int64_t most) {
    terms_.push_back({stride, most, reach_});
    reach_ += stride * most;
  }

  int64_t reach() const {
    return reach_;
  }

  Overlap find(int64_t low, int64_t high) {
    return find(terms_.size(), low, high);
  }

 private:
  struct Term {
    int64_t stride;
    int64_t most;
    int64_t reach_below; // the largest sum of the terms before it
  };

  Overlap find(size_t terms, int64_t low, int64_t high) {
    if (high < 0) {
      return Overlap::kNo;
    }
    if (terms == 0) {
      return low <= 0 ? Overlap::kYes : Overlap::kNo;
    }
    const Term& term = terms_[terms - 1];
    const int64_t needed = std::max<int64_t>(low - term.reach_below, 0);
    const int64_t last = std::min(term.most, high / term.stride);
    for (int64_t count = (needed + term.stride - 1) / term.stride;
         count <= last;
         ++count) {
      if (--budget_ < 0) {
        return Overlap::kTooHard;
      }
      const int64_t used = count * term.stride;
      const Overlap found = find(terms - 1, low - used, high - used);
      if (found != Overlap::kNo) {
        return found;
      }
    }
    return Overlap::kNo;
  }

  std::vector<Term> terms_;
  int64_t reach_ = 0;
  int64_t budget_ = kSearchBudget;
};

void sort_by_rising_stride(std::vector<Dim>& dims) {
  std::sort(dims.begin(), dims.end(), [](const Dim& a, const Dim& b) {
    return std::abs(a.stride) < std::abs(b.stride);
  });
}

// True of any slice of a contiguous array, and quick to see.
bool has_nested_dims(const View& view) {
  int64_t span = view.width;
  for (auto dim = view.dims.rbegin(); dim != view.dims.rend(); ++dim) {
    if (dim->size > 1 && dim->stride < span) {
      return false;
    }
    span += (dim->size - 1) * dim->stride;
  }
  return true;
}

} // namespace

// Two elements collide when their indices differ by steps whose offsets nearly
// cancel. Taking each dim in turn as the outermost one that differs, its step
// is positive and the steps inside it lie in (-size, size).
Overlap self_overlap(const View& view) {
  if (view.empty() || has_nested_dims(view)) {
    return Overlap::kNo;
  }
  std::vector<Dim> dims = view.dims;
  sort_by_rising_stride(dims);
  SumSearch inner;
  for (const Dim& dim : dims) {
    if (dim.size == 1) {
      continue;
    }
    const int64_t stride = std::abs(dim.stride);
    if (stride < view.width) {
      return Overlap::kYes;
    }
    const int64_t centre = inner.reach() / 2;
    if (stride < centre + view.width) {
      SumSearch with_dim = inner;
      with_dim.add_term(stride, dim.size - 2);
      const int64_t target = centre - stride;
      const Overlap found =
          with_dim.find(target - view.width + 1, target + view.width - 1);
      if (found != Overlap::kNo) {
        return found;
      }
    }
    inner.add_term(stride, 2 * (dim.size - 1));
  }
  return Overlap::kNo;
}

// Counting up from the lowest element of `a` and down from the highest of `b`
// makes every term of (offset in a) - (offset in b) positive.
Overlap mutual_overlap(const View& a, const View& b, int64_t distance) {
  if (a.empty() || b.empty()) {
    return Overlap::kNo;
  }
  int64_t target = distance;
  for (const Dim& dim : a.dims) {
    target -= std::min<int64_t>(dim.stride, 0) * (dim.size - 1);
  }
  for (const Dim& dim : b.dims) {
    target += std::max<int64_t>(dim.stride, 0) * (dim.size - 1);
  }
  std::vector<Dim> dims = a.dims;
  dims.insert(dims.end(), b.dims.begin(), b.dims.end());
  sort_by_rising_stride(dims);
  SumSearch search;
  for (const Dim& dim : dims) {
    if (dim.size > 1 && dim.stride != 0) {
      search.add_term(std::abs(dim.stride), dim.size - 1);
    }
  }
  return search.find(target - a.width + 1, target + b.width - 1);
}

} // namespace torch_roll_inplace
