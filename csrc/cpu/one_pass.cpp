// One dim, the innermost whose slices are worth streaming, is the *line*. Dims
// inside it make up an *item*, which the Mover rolls as it copies. Dims outside
// it send lines round cycles. One lap of a cycle brings an item back to its
// own line at a new position, so laps are a 1-D rotation, cut into towers.
//
// A tower is moved a strip of columns at a time: save the strip's source at the
// top, pull each floor down from the one above, restore into the top floor.
//
// Workers get pieces of towers: rectangles, which never share a byte. The only
// bytes a piece reads from outside are at its top edge. They are its *halo*,
// and all halos of a cycle are saved before any of its pieces starts.
#include "cpu/one_pass.h"

#include <algorithm>
#include <array>
#include <cstdlib>

#include "core/cycles.h"
#include "core/index.h"
#include "cpu/chunk.h"
#include "cpu/mover.h"
#include "cpu/towers.h"

namespace torch_roll_inplace::cpu {
namespace {

// The strip being written, read and prefetched all fit in the L1 cache.
constexpr int64_t kStripBytes = 8192;
// Also the least width of the wider tower, so this keeps its strips long.
constexpr int64_t kMaxSlideBytes = 16384;
constexpr int64_t kShortLineBytes = 32768;
// Workers share a tower this narrow by floors, and a wider one by columns.
constexpr int64_t kMaxHaloBytes = int64_t{128} * 1024;

// One worker's scratch. No part needs to be larger than the tensor.
struct Scratch {
  std::array<char*, 2> halos;
  char* strip;
  char* temp;

  static std::array<int64_t, 4> part_sizes(int64_t plan_bytes) {
    const int64_t all = (plan_bytes + kCacheLine - 1) / kCacheLine * kCacheLine;
    return {
        std::min(all, kMaxHaloBytes),
        std::min(all, kMaxSlideBytes),
        std::min(all, kStripBytes),
        std::min(2 * all, Mover::kTempBytes)};
  }

  Scratch(char* memory, int64_t plan_bytes) {
    const auto sizes = part_sizes(plan_bytes);
    halos = {memory, memory + sizes[0]};
    strip = halos[1] + sizes[1];
    temp = strip + sizes[2];
  }
};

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

int choose_line(const Dims& dims) {
  int line = dims.size() - 1;
  for (int64_t bytes = dims[line].size; line > 0 && bytes < kMaxItemBytes;) {
    bytes *= dims[--line].size;
  }
  return line;
}

class OnePass {
 public:
  OnePass(char* data, const Dims& dims, int line, int64_t workers)
      : data_(data), line_(pulling(dims[line])), mover_(dims, line) {
    for (int d = 0; d < line; ++d) {
      outer_.push_back(pulling(dims[d]));
    }
    cycles_ = find_cycles(outer_);
    const int64_t item = mover_.item_bytes();
    const int64_t lap = mul_mod(cycles_.length, line_.shift, line_.size);
    strip_ = kStripBytes / item;
    short_lines_ = line_.size * item <= kShortLineBytes;
    // Workers that share a cycle by floors move lines whole in any case. Read
    // from mid-line, those would prefetch the next line, which is another's.
    const bool shared_by_floors =
        cycles_.count < workers && line_.size * item <= kMaxHaloBytes;
    whole_lines_ = (short_lines_ || shared_by_floors) && cycles_.length > 2;
    if (whole_lines_) {
      towers_ = {Tower{0, line_.size, 1, lap}, Tower{0, 0, 0, 0}};
    } else {
      towers_ = find_towers(line_.size, lap, kMaxSlideBytes / item);
    }
  }

  int64_t cycles() const {
    return cycles_.count;
  }

  void save_halos(int64_t cycle, Share share, const Scratch& scratch) const {
    const Cursor leader = leader_of(cycle);
    for (int t = 0; t < 2; ++t) {
      save_halo(cut(leader, towers_[t], share), scratch.halos[t], scratch);
    }
  }

  void move_share(int64_t cycle, Share share, const Scratch& scratch) const {
    const Cursor leader = leader_of(cycle);
    for (int t = 0; t < 2; ++t) {
      move_piece(cut(leader, towers_[t], share), scratch.halos[t], 0, scratch);
    }
  }

  // Cycles are taken in the direction of their strips, so that neighbouring
  // lines make one stream for the hardware prefetcher.
  void move_cycles(int64_t begin, int64_t end, const Scratch& scratch) const {
    const bool backward = towers_[0].slide < 0 && !whole_lines_;
    Cursor leader = leader_of(backward && begin < end ? end - 1 : begin);
    for (int64_t done = 1; done <= end - begin; ++done) {
      const Piece wide = cut(leader, towers_[0], {});
      const Piece narrow = cut(leader, towers_[1], {});
      if (done < end - begin) {
        leader = leader_of(backward ? end - 1 - done : begin + done);
      }
      const int64_t to_next = leader.spot.line - wide.bottom.spot.line;
      save_halo(wide, scratch.halos[0], scratch);
      save_halo(narrow, scratch.halos[1], scratch);
      move_piece(wide, scratch.halos[0], to_next, scratch);
      move_piece(narrow, scratch.halos[1], to_next, scratch);
    }
  }

 private:
  // The dim with its shift negated: the step from an index to its source.
  static Dim pulling(const Dim& dim) {
    return {dim.size, dim.stride, negate_mod(dim.shift, dim.size)};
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

  void set_index(Cursor& cursor, int d, int64_t index) const {
    cursor.spot.line += (index - cursor.indices[d]) * outer_[d].stride;
    cursor.indices[d] = index;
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

  Piece cut(const Cursor& leader, const Tower& tower, Share share) const {
    const int64_t floors = tower.laps * cycles_.length;
    const int64_t slide = std::abs(tower.slide);
    Piece piece{leader, {}, tower.width, floors, tower.width, tower.slide < 0};
    Spot& bottom = piece.bottom.spot;
    bottom = along(bottom, tower.begin);
    if (share.parts > 1 && tower.width * mover_.item_bytes() <= kMaxHaloBytes) {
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

  static int64_t halo_column(const Piece& piece) {
    return piece.halo_first ? 0 : piece.width - piece.halo;
  }

  void save_halo(const Piece& piece, char* halo, const Scratch& scratch) const {
    if (piece.floors > 0) {
      save(halo, along(piece.top, halo_column(piece)), piece.halo, scratch);
    }
  }

  // Strips advance in the direction of the slide, so each reads columns that
  // have not been written yet. `to_next` leads to the lines moved after these.
  void move_piece(
      const Piece& piece,
      char* halo,
      int64_t to_next,
      const Scratch& scratch) const {
    if (piece.width == 0 || piece.floors == 0) {
      return;
    }
    const int64_t body = piece.width - piece.halo;
    const int64_t direction = piece.halo_first ? -1 : 1;
    // A short line prefetches the next one, and a long line its next strip.
    const int64_t ahead = short_lines_ && to_next != 0
        ? to_next
        : direction * strip_ * line_.stride;
    if (piece.floors == 1 && piece.halo > 0 && mover_.can_slide()) {
      // A single floor is a ground floor, which never wraps round its line.
      const int64_t column = piece.halo_first ? piece.halo : 0;
      char* to = address(along(piece.bottom.spot, column));
      char* from = address(along(piece.top, column));
      mover_.slide({to, from, body, from - to + ahead, nullptr});
    } else {
      for (int64_t done = 0; done < body; done += strip_) {
        const int64_t width = std::min(strip_, body - done);
        const int64_t column =
            piece.halo_first ? piece.width - done - width : done;
        save(scratch.strip, along(piece.top, column), width, scratch);
        move_strip(piece, column, width, scratch.strip, ahead, scratch);
      }
    }
    if (piece.halo > 0) {
      move_strip(piece, halo_column(piece), piece.halo, halo, to_next, scratch);
    }
  }

  void move_strip(
      const Piece& piece,
      int64_t column,
      int64_t width,
      char* saved,
      int64_t to_next,
      const Scratch& scratch) const {
    Cursor above = piece.bottom;
    above.spot = along(above.spot, column);
    Spot to = above.spot;
    climb(above, 1);
    // The next strip starts by reading its top, which the last move fetches if
    // it is narrow enough. Restoring reads no memory, and fetches what follows.
    const Spot top = along(piece.top, column);
    const Spot unfetched =
        piece.floors > 1 && width <= strip_ ? above.spot : top;
    for (int64_t floor = 1; floor < piece.floors; ++floor) {
      const Spot from = above.spot;
      climb(above, 1);
      const bool last = floor == piece.floors - 1;
      const Spot next = rewound(last ? top : above.spot);
      const int64_t to_next_source =
          address(next) - address(rewound(from)) + (last ? to_next : 0);
      move_floor(to, from, width, to_next_source, scratch);
      to = from;
    }
    const int64_t ahead =
        address(rewound(unfetched)) - address(rewound(to)) + to_next;
    for_each_run(to, width, [&](char* at, int64_t done, int64_t count) {
      char* from = saved + done * mover_.item_bytes();
      mover_.restore({at, from, count, ahead, scratch.temp});
    });
  }

  // A whole line can be read from its start, which keeps the runs regular.
  Spot rewound(const Spot& spot) const {
    return {spot.line, whole_lines_ ? 0 : spot.position};
  }

  // Prefetches one strip further down the stream of reads, which goes on with
  // the floor `to_next_source` bytes from this one.
  void move_floor(
      Spot to,
      Spot from,
      int64_t width,
      int64_t to_next_source,
      const Scratch& scratch) const {
    if (whole_lines_) {
      to = along(to, -from.position);
      from = rewound(from);
    }
    const int64_t near = std::max<int64_t>(width - strip_, 0);
    for (int64_t done = 0; done < width;) {
      const int64_t count = std::min(
          {(done < near ? near : width) - done,
           line_.size - to.position,
           line_.size - from.position});
      const int64_t ahead = done < near ? strip_ * line_.stride
                                        : to_next_source - near * line_.stride;
      char* target = address(to);
      char* source = address(from);
      mover_.move(
          {target, source, count, source - target + ahead, scratch.temp});
      to = along(to, count);
      from = along(from, count);
      done += count;
    }
  }

  void save(char* buffer, Spot from, int64_t width, const Scratch& scratch)
      const {
    for_each_run(from, width, [&](char* at, int64_t done, int64_t count) {
      char* to = buffer + done * mover_.item_bytes();
      mover_.save({to, at, count, 0, scratch.temp});
    });
  }

  // The columns from `spot` on, as two runs if they wrap round the line.
  template <typename OnRun>
  void for_each_run(Spot spot, int64_t width, const OnRun& on_run) const {
    const int64_t first = std::min(width, line_.size - spot.position);
    if (first > 0) {
      on_run(address(spot), 0, first);
    }
    if (first < width) {
      on_run(spot.line, first, width - first);
    }
  }

  char* data_;
  Dims outer_;
  Dim line_;
  Mover mover_;
  Cycles cycles_; // of lines
  std::array<Tower, 2> towers_{};
  int64_t strip_; // columns
  bool short_lines_;
  bool whole_lines_; // lines go round in one strip, however they slide
};

} // namespace

int64_t one_pass_scratch(int64_t plan_bytes) {
  const auto sizes = Scratch::part_sizes(plan_bytes);
  return sizes[0] + sizes[1] + sizes[2] + sizes[3];
}

void roll_in_one_pass(
    char* data,
    const Plan& plan,
    const Workers& workers,
    char* scratch) {
  const Dims dims = split_into_lanes(plan, 1);
  const OnePass pass(
      data + plan.offset, dims, choose_line(dims), workers.count);
  const int64_t bytes = plan.bytes();
  const auto scratch_of = [&](Share worker) {
    return Scratch(scratch + worker.part * one_pass_scratch(bytes), bytes);
  };
  if (pass.cycles() % workers.count != 0) {
    workers.run([&](Share worker) {
      const Portion portion(pass.cycles(), worker);
      pass.save_halos(portion.shared_job, portion.share, scratch_of(worker));
    });
  }
  workers.run([&](Share worker) {
    const Portion portion(pass.cycles(), worker);
    if (portion.has_shared_job) {
      pass.move_share(portion.shared_job, portion.share, scratch_of(worker));
    }
    pass.move_cycles(portion.begin, portion.end, scratch_of(worker));
  });
}

} // namespace torch_roll_inplace::cpu
