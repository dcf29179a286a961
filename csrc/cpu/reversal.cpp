// Each stage pairs every element with its mirror image and swaps the two. The
// recursion visits a pair once, from its lower member, and hands each visit to
// one worker, so no two workers touch the same byte within a stage.
#include "cpu/reversal.h"

#include <algorithm>
#include <array>
#include <numeric>

#include "core/index.h"
#include "cpu/loops.h"

namespace torch_roll_inplace::cpu {
namespace {

constexpr int64_t kMaxLane = 8;
// Rows go to the loops in runs of about this size, which stay in the L1 cache
// while their blocks are visited one after another.
constexpr int64_t kRunBytes = 8192;
// A run over fewer rows than this does not pay for its call.
constexpr int64_t kMinRunRows = 16;
constexpr int64_t kMinShuffledRows = 32;

class Reversal {
 public:
  explicit Reversal(const Plan& plan)
      : lane_(std::gcd(plan.width, kMaxLane)),
        dims_(split_into_lanes(plan, lane_)),
        row_(dims_.back()),
        shuffles_{shuffle_for(0), shuffle_for(row_.shift)} {
    dims_.pop_back();
    choose_run_dim();
    while (batch_dims_ < dims_.size() && dims_[batch_dims_].shift == 0) {
      ++batch_dims_;
    }
  }

  void run_stage(char* data, Stage stage) const {
    visit({data, data}, 0, {}, {stage, false});
  }

  // A batch slice that one worker has to itself gets both stages at once,
  // while it is in cache. Shared slices need a barrier between the stages.
  void run_both_stages(char* data, const Workers& workers) const {
    for (const Stage stage : {Stage::kWhole, Stage::kBlocks}) {
      workers.run(
          [&](Share share) { visit({data, data}, 0, share, {stage, true}); });
    }
  }

 private:
  struct Pass {
    Stage stage;
    bool fuse_unshared;
  };

  // Indices first, first + 1, ... pair with partner, partner + direction, ...
  struct Segment {
    int64_t first;
    int64_t count;
    int64_t partner;
    int64_t direction;
  };

  // The innermost dim that is long enough, or else the longest that is near.
  void choose_run_dim() {
    int64_t item_bytes = row_.size * lane_;
    for (int d = dims_.size() - 1; d >= 0 && item_bytes <= kRunBytes; --d) {
      const int64_t rows = std::min(dims_[d].size, kRunBytes / item_bytes);
      if (rows > run_rows_) {
        run_dim_ = d;
        run_rows_ = rows;
      }
      if (rows >= kMinRunRows) {
        break;
      }
      item_bytes *= dims_[d].size;
    }
  }

  // Calls `on_segment` for the ranges of `dim` that pair up. Within one slice
  // (`same`) only the lower half of each block is listed, and its middle.
  template <typename OnSegment>
  static void for_each_segment(
      const Dim& dim,
      Stage stage,
      bool same,
      const OnSegment& on_segment) {
    if (dim.shift == 0) {
      on_segment(Segment{0, dim.size, 0, 1});
      return;
    }
    const int64_t cut = stage == Stage::kWhole ? 0 : dim.shift;
    const auto on_block = [&](int64_t first, int64_t size) {
      const int64_t count = same ? size / 2 : size;
      if (count > 0) {
        on_segment(Segment{first, count, mirror(first, cut, dim.size), -1});
      }
      if (same && size % 2 == 1) {
        on_segment(Segment{first + count, 1, first + count, 1});
      }
    };
    on_block(0, cut);
    on_block(cut, dim.size - cut);
  }

  // Swaps the slices at `pairs.to` with the mirror images of those at
  // `pairs.from`, or mirrors them in place if those are the same.
  void visit(const RowPairs& pairs, int level, Share share, Pass pass) const {
    if (pass.fuse_unshared && level == batch_dims_) {
      pass.fuse_unshared = false;
      if (share.parts == 1) {
        if (pass.stage == Stage::kWhole) {
          visit(pairs, level, share, pass);
          visit(pairs, level, share, {Stage::kBlocks, false});
        }
        return;
      }
    }
    if (pass.fuse_unshared && share.parts == 1 &&
        pass.stage == Stage::kBlocks) {
      return;
    }
    const bool same = pairs.to == pairs.from;
    if (level == dims_.size()) {
      const RowPairs rest = same ? mirror_tiny_rows(pairs, pass.stage) : pairs;
      for_each_segment(row_, pass.stage, same, [&](const Segment& segment) {
        swap_segment(rest, segment, share);
      });
    } else {
      for_each_segment(
          dims_[level], pass.stage, same, [&](const Segment& segment) {
            visit_segment(pairs, segment, level, share, pass);
          });
    }
  }

  void visit_segment(
      const RowPairs& pairs,
      const Segment& segment,
      int level,
      Share share,
      Pass pass) const {
    const int64_t stride = dims_[level].stride;
    const bool starts_run = level == run_dim_;
    const auto visit_from = [&](int64_t i, int64_t count, Share inner_share) {
      RowPairs inner = pairs;
      inner.to += (segment.first + i) * stride;
      inner.from += (segment.partner + i * segment.direction) * stride;
      if (starts_run) {
        inner.count = count;
        inner.to_step = stride;
        inner.from_step = segment.direction * stride;
      }
      visit(inner, level + 1, inner_share, pass);
    };
    const Portion portion(segment.count, share);
    const int64_t step = starts_run ? run_rows_ : 1;
    for (int64_t i = portion.begin; i < portion.end; i += step) {
      visit_from(i, std::min(step, portion.end - i), {});
    }
    if (portion.has_shared_job) {
      visit_from(portion.shared_job, 1, portion.share);
    }
  }

  // Makes a stage's swaps within a register, and returns the rows that are
  // left.
  RowPairs mirror_tiny_rows(RowPairs pairs, Stage stage) const {
    const int64_t bytes = row_.size * lane_;
    if (bytes > RowShuffle::kBytes || pairs.to_step != bytes ||
        pairs.from_step != bytes || pairs.count < kMinShuffledRows ||
        row_.shift == 0 || loops_.shuffle == nullptr) {
      return pairs;
    }
    const int64_t done = loops_.shuffle(
        pairs.to, pairs.count, shuffles_[stage == Stage::kBlocks]);
    pairs.to = pairs.from = pairs.to + done * bytes;
    pairs.count -= done;
    return pairs;
  }

  RowShuffle shuffle_for(int64_t cut) const {
    RowShuffle shuffle{row_.size * lane_, {}};
    std::iota(shuffle.sources.begin(), shuffle.sources.end(), 0);
    for (int64_t row = 0; row + shuffle.row <= RowShuffle::kBytes;
         row += shuffle.row) {
      for (int64_t i = 0; i < row_.size; ++i) {
        uint8_t* lane = &shuffle.sources[row + i * lane_];
        std::iota(lane, lane + lane_, row + mirror(i, cut, row_.size) * lane_);
      }
    }
    return shuffle;
  }

  void swap_segment(RowPairs pairs, const Segment& segment, Share share) const {
    const bool alone = share.parts == 1;
    const int64_t begin = alone ? 0 : share.begin(segment.count);
    const int64_t end = alone ? segment.count : share.end(segment.count);
    const bool reversed = segment.direction < 0;
    pairs.to += (segment.first + begin) * lane_;
    pairs.from += (segment.partner + (reversed ? 1 - end : begin)) * lane_;
    if (begin == end || pairs.to == pairs.from) {
      return;
    }
    if (reversed) {
      loops_.swap_reversed(pairs, (end - begin) * lane_, lane_);
    } else {
      loops_.swap(pairs, (end - begin) * lane_);
    }
  }

  const Loops& loops_ = loops();
  int64_t lane_;
  Dims dims_; // all but the row
  Dim row_; // contiguous, in lanes
  std::array<RowShuffle, 2> shuffles_; // for each stage, if the row is tiny
  int batch_dims_ = 0; // leading dims that are not rolled
  int run_dim_ = -1; // the dim whose slices the loops step through, if any
  int64_t run_rows_ = 1;
};

} // namespace

void reverse(char* data, const Plan& plan, Stage stage) {
  Reversal(plan).run_stage(data + plan.offset, stage);
}

void roll_by_reversal(char* data, const Plan& plan, const Workers& workers) {
  Reversal(plan).run_both_stages(data + plan.offset, workers);
}

} // namespace torch_roll_inplace::cpu
