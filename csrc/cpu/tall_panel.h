// Rolls a panel whose columns do not fit in scratch, in three passes:
//
// 1. Each *tile* of rows is transposed in place, so that a column's share of it
//    lies together, as a *segment* of some cache lines.
// 2. Each column's segments go round their cycles.
// 3. The tiles are transposed back. On the way, each column waits in scratch
//    for the rest of its shift, and takes in the *tail* of rows that fill no
//    tile.
//
//    a0 b0      a0 a1      a2 a3      a2 b3
//    a1 b1  1.  b0 b1  2.  b0 b1  3.  a3 b0      column a by 2,
//    a2 b2  ->  a2 a3  ->  a0 a1  ->  a0 b1      and b by 1
//    a3 b3      b2 b3      b2 b3      a1 b2
//
// Workers divide the tiles, then the columns, and then the tiles again. What
// one needs of another's tiles it reads in a round before, and the tail, which
// all read, is written in a round after.
#pragma once

#include <algorithm>
#include <cstring>
#include <numeric>

#include "core/index.h"
#include "cpu/loops.h"
#include "cpu/panel.h"
#include "cpu/scratch_memory.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

// What waits is under three segments: a rest, the tail and the next segment.
constexpr int64_t kSegmentsInScratch = 3;

inline bool tile_fits(int64_t columns, int64_t segment_bytes) {
  const int64_t pitch = Panel::pitch_for(kSegmentsInScratch * segment_bytes);
  return columns * pitch <= kMaxScratchBytes;
}

template <typename Square>
class TallPanel {
 public:
  // `scratch` has kMaxScratchBytes for each worker.
  static void roll(const Panel& panel, Workers workers, char* scratch) {
    const int64_t tiles = TallPanel(panel, scratch).tiles_;
    workers.count = std::clamp<int64_t>(tiles / 2, 1, workers.count);
    for (const auto round :
         {&TallPanel::transpose,
          &TallPanel::roll_segments,
          &TallPanel::take_what_comes_before,
          &TallPanel::transpose_back}) {
      workers.run([&](Share worker) {
        TallPanel own(panel, scratch + worker.part * kMaxScratchBytes);
        (own.*round)(worker);
      });
    }
    TallPanel(panel, scratch + (workers.count - 1) * kMaxScratchBytes)
        .write_tail();
  }

 private:
  static constexpr int64_t kWidth = Square::kElement;
  static constexpr int64_t kSegmentBytes = 512;
  static constexpr int64_t kPrefetchSegments = 12;
  static constexpr int64_t kPrefetchRows = 32;

  // Where a segment lies: `depth_` rows, of the panel or end to end.
  struct Place {
    char* first;
    int64_t row_stride;
    int64_t column_stride;
  };

  TallPanel(const Panel& panel, char* scratch)
      : panel_(panel), scratch_(scratch), row_bytes_(panel.columns * kWidth) {
    while ((depth_ + 1) * row_bytes_ <= kSegmentBytes &&
           tile_fits(panel.columns, (depth_ + 1) * row_bytes_)) {
      ++depth_;
    }
    height_ = depth_ * panel.columns;
    tiles_ = panel.rows / height_;
    panel_.ahead = kPrefetchRows * panel.row_stride;
    pitch_ = Panel::pitch_for(kSegmentsInScratch * height_ * kWidth);
    for (int64_t c = 0; c < panel.columns; ++c) {
      // Putting the tail before the first segment is itself a roll.
      const int64_t shift =
          add_mod(panel.shifts[c], tiles_ * height_, panel.rows);
      firsts_[c] = shift / height_;
      rests_[c] = shift % height_;
    }
  }

  Place segment(int64_t tile, int64_t c) const {
    const int64_t row = tile * height_ + c * depth_;
    return {
        panel_.data + row * panel_.row_stride,
        panel_.row_stride,
        panel_.column_stride};
  }

  Place in_scratch(int64_t c, int64_t position) const {
    return {scratch_ + c * pitch_ + position * kWidth, row_bytes_, kWidth};
  }

  // `ahead` leads from `to` to what is worth prefetching.
  void copy(const Place& to, const Place& from, int64_t ahead) const {
    if (panel_.column_stride != kWidth) {
      for (int64_t i = 0; i < depth_; ++i) {
        loops_.copy(
            {to.first + i * to.row_stride,
             from.first + i * from.row_stride,
             panel_.columns,
             to.column_stride,
             from.column_stride,
             ahead},
            kWidth,
            0);
      }
    } else if (panel_.row_stride == row_bytes_) {
      loops_.copy({to.first, from.first, 1, 0, 0, ahead}, height_ * kWidth, 0);
    } else {
      loops_.copy(
          {to.first, from.first, depth_, to.row_stride, from.row_stride, ahead},
          row_bytes_,
          0);
    }
  }

  static int64_t distance(const Place& from, const Place& to) {
    return reinterpret_cast<intptr_t>(to.first) -
        reinterpret_cast<intptr_t>(from.first);
  }

  int64_t tail() const {
    return panel_.rows - tiles_ * height_;
  }

  // How many elements of a column are in scratch when the turn of `tile` comes.
  // The tail lies just before the segment that was the first.
  int64_t waiting_at(int64_t tile, int64_t c) const {
    return rests_[c] + (firsts_[c] < tile ? tail() : 0);
  }

  void transpose(Share worker) const {
    for (int64_t tile = worker.begin(tiles_); tile < worker.end(tiles_);
         ++tile) {
      panel_.save<Square>(tile * height_, height_, scratch_, pitch_);
      for (int64_t c = 0; c < panel_.columns; ++c) {
        copy(segment(tile, c), in_scratch(c, 0), 0);
      }
    }
  }

  void roll_segments(Share worker) const {
    const int64_t columns = panel_.columns;
    for (int64_t c = worker.begin(columns); c < worker.end(columns); ++c) {
      const int64_t back = (tiles_ - firsts_[c]) % tiles_;
      const int64_t far = mul_mod(kPrefetchSegments, back, tiles_);
      const int64_t cycles = back == 0 ? 0 : std::gcd(tiles_, back);
      for (int64_t leader = 0; leader < cycles; ++leader) {
        Place to = in_scratch(0, 0);
        int64_t tile = leader;
        do {
          const Place from = segment(tile, c);
          const Place later = segment(add_mod(tile, far, tiles_), c);
          copy(to, from, distance(to, later));
          to = from;
          tile = add_mod(tile, back, tiles_);
        } while (tile != leader);
        copy(to, in_scratch(0, 0), 0);
      }
    }
  }

  // For the first tile, that is what wraps round from the column's end.
  void take_what_comes_before(Share worker) const {
    const int64_t first = worker.begin(tiles_);
    for (int64_t c = 0; c < panel_.columns; ++c) {
      int64_t count = 0;
      if (first == 0) {
        count = take_tail(tiles_, c, take_segment(tiles_ - 1, c, 0));
      }
      for (int64_t tile = first - 2; tile >= 0 && tile < first; ++tile) {
        count = take_segment(tile, c, take_tail(tile, c, count));
      }
      keep_last(c, count, waiting_at(first, c));
    }
  }

  void transpose_back(Share worker) const {
    for (int64_t tile = worker.begin(tiles_); tile < worker.end(tiles_);
         ++tile) {
      for (int64_t c = 0; c < panel_.columns; ++c) {
        take_segment(tile, c, take_tail(tile, c, waiting_at(tile, c)));
      }
      restore<Square>(tile * height_, height_);
      for (int64_t c = 0; c < panel_.columns; ++c) {
        const int64_t left = waiting_at(tile + 1, c);
        keep_last(c, height_ + left, left);
      }
    }
  }

  void write_tail() const {
    for (int64_t c = 0; c < panel_.columns; ++c) {
      take_tail(tiles_, c, waiting_at(tiles_, c));
    }
    restore<OneElement<kWidth>>(tiles_ * height_, tail());
  }

  // These append to the `count` elements in scratch, and return the new count.
  int64_t take_segment(int64_t tile, int64_t c, int64_t count) const {
    const Place to = in_scratch(c, count);
    const Place from = segment(tile, c);
    const int64_t ahead = kPrefetchSegments * depth_ * panel_.row_stride;
    copy(to, from, distance(to, from) + ahead);
    return count + height_;
  }

  int64_t take_tail(int64_t before_tile, int64_t c, int64_t count) const {
    const char* column = panel_.data + c * panel_.column_stride;
    const int64_t end = firsts_[c] == before_tile ? panel_.rows : 0;
    for (int64_t row = tiles_ * height_; row < end; ++row) {
      char* to = in_scratch(c, count++).first;
      std::memcpy(to, column + row * panel_.row_stride, kWidth);
    }
    return count;
  }

  void keep_last(int64_t c, int64_t count, int64_t kept) const {
    const char* from = in_scratch(c, count - kept).first;
    std::memmove(in_scratch(c, 0).first, from, kept * kWidth);
  }

  template <typename By>
  void restore(int64_t top, int64_t count) const {
    panel_.restore<By>(
        top, count, [first = scratch_, pitch = pitch_](int64_t row, int64_t c) {
          return first + c * pitch + row * kWidth;
        });
  }

  const Loops& loops_ = loops();
  Panel panel_;
  char* scratch_;
  int64_t row_bytes_;
  int64_t depth_ = 1; // the rows that a segment takes
  int64_t height_; // of a tile, which is also the length of a segment
  int64_t tiles_;
  int64_t pitch_;
  // Each column's shift, in segments and in elements beyond those.
  Panel::PerColumn firsts_{};
  Panel::PerColumn rests_{};
};

} // namespace torch_roll_inplace::cpu
