// Cuts a one-pass roll into pieces that workers can move independently. Nothing
// here touches the data.
//
// One dim, the innermost whose slices are worth streaming, is the *line*. Dims
// inside it make up an *item*, which the Mover rolls as it copies. Dims outside
// it send lines round cycles. One lap of a cycle brings an item back to its
// own line at a new position, so laps are a 1-D rotation, cut into towers.
//
// Workers get pieces of towers: rectangles, which never share a byte. The only
// bytes a piece reads from outside are at its top edge. They are its *halo*,
// and all halos of a cycle are saved before any of its pieces starts.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>

#include "core/cycles.h"
#include "core/index.h"
#include "cpu/towers.h"
#include "cpu/workers.h"

namespace torch_roll_inplace::cpu {

// Also the least width of the wider tower, so this keeps its strips long.
constexpr int64_t kMaxSlideBytes = 16384;
constexpr int64_t kShortLineBytes = 32768;
// Workers share a tower this narrow by floors, and a wider one by columns.
constexpr int64_t kMaxHaloBytes = int64_t{128} * 1024;

struct Spot {
  char* line;
  int64_t position;
};

// A spot that knows its indices in the outer dims, so it can follow its cycle.
struct Cursor {
  Spot spot;
  FixedVector<int64_t> indices;
};

struct Piece {
  Cursor bottom; // the first column of the lowest floor
  Spot top; // the source of that column of the highest floor
  int64_t width;
  int64_t floors;
  int64_t halo; // the columns whose source at the top is saved beforehand
  bool halo_first; // whether they are the first columns or the last
};

class Cutter {
 public:
  // `dims` are in bytes, and an item is a slice along `dims[line]`.
  Cutter(char* data, const Dims& dims, int line, int64_t workers)
      : data_(data), line_(pulling(dims[line])) {
    for (int d = 0; d < line; ++d) {
      outer_.push_back(pulling(dims[d]));
    }
    for (int d = line + 1; d < dims.size(); ++d) {
      item_bytes_ *= dims[d].size;
    }
    cycles_ = find_cycles(outer_);
    const int64_t lap = mul_mod(cycles_.length, line_.shift, line_.size);
    // Workers that share a cycle by floors move lines whole in any case. Read
    // from mid-line, those would prefetch the next line, which is another's.
    const bool shared_by_floors =
        cycles_.count < workers && line_.size * item_bytes_ <= kMaxHaloBytes;
    whole_lines_ =
        (has_short_lines() || shared_by_floors) && cycles_.length > 2;
    if (whole_lines_) {
      towers_ = {Tower{0, line_.size, 1, lap}, Tower{0, 0, 0, 0}};
    } else {
      towers_ = find_towers(line_.size, lap, kMaxSlideBytes / item_bytes_);
    }
  }

  int64_t cycles() const {
    return cycles_.count;
  }
  const Dim& line() const {
    return line_;
  }
  bool has_short_lines() const {
    return line_.size * item_bytes_ <= kShortLineBytes;
  }
  // Whether lines go round in one strip, however they slide.
  bool moves_whole_lines() const {
    return whole_lines_;
  }
  bool slides_backward() const {
    return towers_[0].slide < 0 && !whole_lines_;
  }

  Cursor leader_of(int64_t cycle) const {
    Cursor cursor{{data_, 0}, cycles_.leaders};
    for (int d = outer_.size() - 1; d >= 0; --d) {
      cursor.indices[d] = cycle % cycles_.leaders[d];
      cursor.spot.line += cursor.indices[d] * outer_[d].stride;
      cycle /= cycles_.leaders[d];
    }
    return cursor;
  }

  void climb(Cursor& cursor, int64_t floors) const {
    const auto climbed = [floors](int64_t index, const Dim& dim) {
      const int64_t step =
          floors == 1 ? dim.shift : mul_mod(floors, dim.shift, dim.size);
      return add_mod(index, step, dim.size);
    };
    for (int d = 0; d < outer_.size(); ++d) {
      set_index(cursor, d, climbed(cursor.indices[d], outer_[d]));
    }
    cursor.spot.position = climbed(cursor.spot.position, line_);
  }

  // `columns` is at most a line's length, in either direction.
  Spot along(const Spot& spot, int64_t columns) const {
    const int64_t forward = columns < 0 ? columns + line_.size : columns;
    return {spot.line, add_mod(spot.position, forward, line_.size)};
  }

  char* address(const Spot& spot) const {
    return spot.line + spot.position * line_.stride;
  }

  // A worker's piece of the wide tower (0) or the narrow one (1) of a cycle.
  Piece cut(const Cursor& leader, int which, Share share) const {
    const Tower& tower = towers_[which];
    const int64_t floors = tower.laps * cycles_.length;
    const int64_t slide = std::abs(tower.slide);
    Piece piece{leader, {}, tower.width, floors, tower.width, tower.slide < 0};
    Spot& bottom = piece.bottom.spot;
    bottom = along(bottom, tower.begin);
    if (share.parts > 1 && tower.width * item_bytes_ <= kMaxHaloBytes) {
      piece.floors = share.end(floors) - share.begin(floors);
      climb(piece.bottom, share.begin(floors));
      Cursor top = piece.bottom;
      climb(top, piece.floors);
      piece.top = top.spot;
      return piece;
    }
    if (share.parts > 1) {
      bottom = along(bottom, share.begin(tower.width));
      piece.width = share.end(tower.width) - share.begin(tower.width);
    }
    piece.top = along(bottom, tower.slide);
    piece.halo = whole_lines_ ? piece.width : std::min(slide, piece.width);
    return piece;
  }

 private:
  // The dim with its shift negated: the step from an index to its source.
  static Dim pulling(const Dim& dim) {
    return {dim.size, dim.stride, negate_mod(dim.shift, dim.size)};
  }

  void set_index(Cursor& cursor, int d, int64_t index) const {
    cursor.spot.line += (index - cursor.indices[d]) * outer_[d].stride;
    cursor.indices[d] = index;
  }

  char* data_;
  Dims outer_;
  Dim line_;
  int64_t item_bytes_ = 1;
  Cycles cycles_; // of lines
  std::array<Tower, 2> towers_{};
  bool whole_lines_;
};

} // namespace torch_roll_inplace::cpu
