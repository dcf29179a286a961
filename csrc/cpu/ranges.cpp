// A worker writes only its own range. It reads a strip of its neighbour's edge
// in one round, and the neighbour overwrites that strip in the next.
#include "cpu/ranges.h"

#include <algorithm>
#include <cstring>

#include "cpu/chunk.h"
#include "cpu/one_pass.h"
#include "cpu/scratch_memory.h"

namespace torch_roll_inplace::cpu {
namespace {

// With fewer of these to a worker, one more is too uneven.
constexpr int64_t kMinSlices = 8;
constexpr int64_t kMinRows = 4;
// A smaller slice is not worth a second meeting of the workers.
constexpr int64_t kMinSharedBytes = 65536;
// From here on, a memcpy for each floor is faster than one memmove.
constexpr int64_t kMinCopiedFloor = 8192;

// Edges are copied up to three times, which has to cost less than the lines
// that shared cycles take from other caches: half with two workers, nearly all
// with more, and none of a range that no cache holds.
int64_t max_edge_bytes(int64_t range_bytes, int64_t workers) {
  constexpr int64_t kMaxCachedBytes = int64_t{8} << 20;
  constexpr int64_t kMaxCheapBytes = int64_t{256} << 10;
  if (range_bytes > kMaxCachedBytes) {
    return range_bytes / 32;
  }
  const int64_t half = range_bytes / 2;
  return workers > 2 ? half : std::clamp(kMaxCheapBytes, half / 2, half);
}

} // namespace

Ranges::Ranges(const Plan& plan, Algorithm algorithm, int64_t workers)
    : plan_(plan),
      algorithm_(algorithm),
      workers_(workers),
      row_width_(plan.width) {
  const bool has_slices = plan.dims[0].shift == 0;
  slices_ = has_slices ? plan.dims[0] : slices_;
  rows_ = plan.dims[has_slices ? 1 : 0];
  int64_t row_bytes = plan.width;
  for (int d = has_slices ? 2 : 1; d < plan.dims.size(); ++d) {
    inner_.push_back(plan.dims[d]);
    row_bytes *= plan.dims[d].size;
  }
  // Without gaps, an edge is a run of bytes.
  bool is_dense = rows_.stride == row_bytes;
  for (int d = 0; d < inner_.size(); ++d) {
    row_bytes /= inner_[d].size;
    is_dense = is_dense && inner_[d].stride == row_bytes;
  }
  if (is_dense && inner_.empty()) { // so it can be cut anywhere
    rows_ = {rows_.size * plan.width, 1, rows_.shift * plan.width};
    row_width_ = 1;
  }

  const int64_t edge = std::min(rows_.shift, rows_.size - rows_.shift);
  const int64_t mean_rows = slices_.size * rows_.size / workers;
  const bool can_share = algorithm == Algorithm::kAuto && is_dense &&
      edge > 0 && mean_rows >= kMinRows &&
      edge * rows_.stride <= max_edge_bytes(plan.bytes() / workers, workers);
  const bool is_even = slices_.size % workers == 0;
  const bool has_few = slices_.size < kMinSlices * workers;
  const bool shares = can_share && !is_even &&
      (has_few || plan.bytes() / slices_.size >= kMinSharedBytes);
  edge_rows_ = shares ? edge : 0;
  fit_ = shares || is_even || !has_few;
}

// No part is shorter than an edge, so each has one neighbour to take it from.
int64_t Ranges::first_row(int64_t worker) const {
  const auto nearest = [&](int64_t count) {
    return count / workers_ * worker +
        (count % workers_ * worker + workers_ / 2) / workers_;
  };
  if (edge_rows_ == 0) {
    return nearest(slices_.size) * rows_.size;
  }
  const int64_t row = nearest(slices_.size * rows_.size);
  const int64_t before = row % rows_.size;
  const int64_t after = rows_.size - before;
  if (std::min(before, after) >= edge_rows_) {
    return row;
  }
  return before < after ? row - before : row + after;
}

Ranges::Part Ranges::part(int64_t slice, int64_t begin, int64_t end) const {
  const auto offset = [&](int64_t row) {
    return plan_.offset + slice * slices_.stride + row * rows_.stride;
  };
  if (edge_rows_ == rows_.shift) { // rows move up
    const int64_t entering = (begin == 0 ? rows_.size : begin) - edge_rows_;
    return {
        offset(begin), end - begin, offset(end - edge_rows_), offset(entering)};
  }
  return {offset(begin), end - begin, offset(begin), offset(end % rows_.size)};
}

Ranges::Range Ranges::range_of(int64_t worker) const {
  const int64_t size = rows_.size;
  const int64_t end = first_row(worker + 1);
  int64_t begin = first_row(worker);
  Range range;
  if (begin % size != 0 && begin < end) {
    const int64_t stop = std::min(size, begin % size + end - begin);
    range.parts[0] = part(begin / size, begin % size, stop);
    begin += range.parts[0].rows;
  }
  range.first_slice = begin / size;
  range.slices = (end - begin) / size;
  if ((end - begin) % size != 0) {
    range.parts[1] = part(end / size, 0, end % size);
  }
  return range;
}

Plan Ranges::plan_of(const Part& part) const {
  const int64_t shift =
      edge_rows_ == rows_.shift ? edge_rows_ : part.rows - edge_rows_;
  Dims dims = {{part.rows, rows_.stride, shift % part.rows}};
  for (const Dim& dim : inner_) {
    dims.push_back(dim);
  }
  return make_plan(part.offset, row_width_, dims);
}

// Moves columns [start, start + width) of each edge-sized floor of a flat part
// to the next floor, and returns the floor that is left free.
char* Ranges::slide(char* data, const Part& part, int64_t start, int64_t width)
    const {
  const int64_t edge = edge_rows_;
  const int64_t kept = part.rows - edge;
  const bool up = edge == rows_.shift;
  char* first = data + part.offset;
  if (width == edge && edge < kMinCopiedFloor) {
    std::memmove(up ? first + edge : first, up ? first : first + edge, kept);
  } else {
    const int64_t step = up ? -edge : edge;
    char* to = data + part.edge + start;
    for (int64_t floor = 0; floor < kept / edge; ++floor, to += step) {
      std::memcpy(to, to + step, width);
    }
    // Only an edge of one strip leaves part of a floor.
    const int64_t rest = kept % edge;
    if (rest > 0) {
      std::memcpy(up ? first + edge : to, up ? first : to + edge, rest);
    }
  }
  return up ? first : first + kept;
}

int64_t Ranges::scratch_bytes() const {
  if (algorithm_ != Algorithm::kAuto) {
    return 0;
  }
  const int64_t strip = (edge_bytes() / kCacheLine + 1) * kCacheLine;
  const int64_t edges = most_parts() * strip;
  return std::max(
      one_pass_scratch(plan_.bytes()), std::min(edges, kMaxScratchBytes));
}

void Ranges::roll(
    char* data,
    const Workers& workers,
    char* scratch,
    RollAlone roll_alone) const {
  const int64_t each = scratch_bytes();
  const int64_t strip =
      std::max(each / most_parts() / kCacheLine, int64_t{1}) * kCacheLine;
  const int64_t edge = edge_bytes();
  // Then a strip can go straight to its place, and the part needs no roll.
  const auto slides = [&](const Part& part) {
    return inner_.empty() && (edge <= strip || part.rows % edge == 0);
  };
  for (int64_t start = 0; start < edge + strip; start += strip) {
    workers.run([&](Share worker) {
      const Range range = range_of(worker.part);
      char* own_scratch =
          scratch == nullptr ? nullptr : scratch + worker.part * each;
      char* held = own_scratch;
      for (const Part& part : range.parts) {
        if (part.rows == 0) {
          continue;
        }
        if (start > 0) {
          const int64_t last = start - strip;
          const int64_t width = std::min(strip, edge - last);
          char* to =
              slides(part) ? slide(data, part, last, width) : data + part.edge;
          std::memcpy(to + last, held, width);
        }
        if (start < edge) {
          const char* entering = data + part.entering_edge + start;
          std::memcpy(held, entering, std::min(strip, edge - start));
        }
        held += strip;
      }
      if (start < edge) {
        return;
      }
      const auto roll_own = [&](const Plan& own) {
        if (own.moves_anything()) {
          roll_alone(data, own, algorithm_, own_scratch);
        }
      };
      for (const Part& part : range.parts) {
        if (part.rows > 0 && !slides(part)) {
          roll_own(plan_of(part));
        }
      }
      if (range.slices > 0) {
        Dims dims = plan_.dims;
        dims[0].size = dims[0].shift == 0 ? range.slices : dims[0].size;
        const int64_t offset = range.first_slice * slices_.stride;
        roll_own(make_plan(plan_.offset + offset, plan_.width, dims));
      }
    });
  }
}

} // namespace torch_roll_inplace::cpu
