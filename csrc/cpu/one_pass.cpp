// Moves the pieces that cutter.h cuts, a strip of columns at a time: save the
// strip's source at the top, pull each floor down from the one above, and
// restore into the top floor.
#include "cpu/one_pass.h"

#include <algorithm>
#include <array>

#include "cpu/chunk.h"
#include "cpu/cutter.h"
#include "cpu/mover.h"

namespace torch_roll_inplace::cpu {
namespace {

// The strip being written, read and prefetched all fit in the L1 cache.
constexpr int64_t kStripBytes = 8192;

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

class PieceMover {
 public:
  PieceMover(const Cutter& cutter, const Mover& mover)
      : cutter_(cutter),
        mover_(mover),
        line_(cutter.line()),
        strip_(kStripBytes / mover.item_bytes()) {}

  void save_halos(int64_t cycle, Share share, const Scratch& scratch) const {
    const Cursor leader = cutter_.leader_of(cycle);
    for (int t = 0; t < 2; ++t) {
      save_halo(cutter_.cut(leader, t, share), scratch.halos[t], scratch);
    }
  }

  void move_share(int64_t cycle, Share share, const Scratch& scratch) const {
    const Cursor leader = cutter_.leader_of(cycle);
    for (int t = 0; t < 2; ++t) {
      move_piece(cutter_.cut(leader, t, share), scratch.halos[t], 0, scratch);
    }
  }

  // Cycles are taken in the direction of their strips, so that neighbouring
  // lines make one stream for the hardware prefetcher.
  void move_cycles(int64_t begin, int64_t end, const Scratch& scratch) const {
    const bool backward = cutter_.slides_backward();
    Cursor leader =
        cutter_.leader_of(backward && begin < end ? end - 1 : begin);
    for (int64_t done = 1; done <= end - begin; ++done) {
      const Piece wide = cutter_.cut(leader, 0, {});
      const Piece narrow = cutter_.cut(leader, 1, {});
      if (done < end - begin) {
        leader = cutter_.leader_of(backward ? end - 1 - done : begin + done);
      }
      const int64_t to_next = leader.spot.line - wide.bottom.spot.line;
      save_halo(wide, scratch.halos[0], scratch);
      save_halo(narrow, scratch.halos[1], scratch);
      move_piece(wide, scratch.halos[0], to_next, scratch);
      move_piece(narrow, scratch.halos[1], to_next, scratch);
    }
  }

 private:
  static int64_t halo_column(const Piece& piece) {
    return piece.halo_first ? 0 : piece.width - piece.halo;
  }

  void save_halo(const Piece& piece, char* halo, const Scratch& scratch) const {
    if (piece.floors > 0) {
      save(
          halo,
          cutter_.along(piece.top, halo_column(piece)),
          piece.halo,
          scratch);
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
    const int64_t ahead = cutter_.has_short_lines() && to_next != 0
        ? to_next
        : direction * strip_ * line_.stride;
    if (piece.floors == 1 && piece.halo > 0 && mover_.can_slide()) {
      // A single floor is a ground floor, which never wraps round its line.
      const int64_t column = piece.halo_first ? piece.halo : 0;
      char* to = cutter_.address(cutter_.along(piece.bottom.spot, column));
      char* from = cutter_.address(cutter_.along(piece.top, column));
      mover_.slide({to, from, body, from - to + ahead, nullptr});
    } else {
      for (int64_t done = 0; done < body; done += strip_) {
        const int64_t width = std::min(strip_, body - done);
        const int64_t column =
            piece.halo_first ? piece.width - done - width : done;
        save(scratch.strip, cutter_.along(piece.top, column), width, scratch);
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
    above.spot = cutter_.along(above.spot, column);
    Spot to = above.spot;
    cutter_.climb(above, 1);
    // The next strip starts by reading its top, which the last move fetches if
    // it is narrow enough. Restoring reads no memory, and fetches what follows.
    const Spot top = cutter_.along(piece.top, column);
    const Spot unfetched =
        piece.floors > 1 && width <= strip_ ? above.spot : top;
    for (int64_t floor = 1; floor < piece.floors; ++floor) {
      const Spot from = above.spot;
      cutter_.climb(above, 1);
      const bool last = floor == piece.floors - 1;
      const Spot next = rewound(last ? top : above.spot);
      const int64_t to_next_source = cutter_.address(next) -
          cutter_.address(rewound(from)) + (last ? to_next : 0);
      move_floor(to, from, width, to_next_source, scratch);
      to = from;
    }
    const int64_t ahead = cutter_.address(rewound(unfetched)) -
        cutter_.address(rewound(to)) + to_next;
    for_each_run(to, width, [&](char* at, int64_t done, int64_t count) {
      char* from = saved + done * mover_.item_bytes();
      mover_.restore({at, from, count, ahead, scratch.temp});
    });
  }

  // A whole line can be read from its start, which keeps the runs regular.
  Spot rewound(const Spot& spot) const {
    return {spot.line, cutter_.moves_whole_lines() ? 0 : spot.position};
  }

  // Prefetches one strip further down the stream of reads, which goes on with
  // the floor `to_next_source` bytes from this one.
  void move_floor(
      Spot to,
      Spot from,
      int64_t width,
      int64_t to_next_source,
      const Scratch& scratch) const {
    if (cutter_.moves_whole_lines()) {
      to = cutter_.along(to, -from.position);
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
      char* target = cutter_.address(to);
      char* source = cutter_.address(from);
      mover_.move(
          {target, source, count, source - target + ahead, scratch.temp});
      to = cutter_.along(to, count);
      from = cutter_.along(from, count);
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
      on_run(cutter_.address(spot), 0, first);
    }
    if (first < width) {
      on_run(spot.line, first, width - first);
    }
  }

  const Cutter& cutter_;
  const Mover& mover_;
  Dim line_;
  int64_t strip_; // columns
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
  const int line = choose_line(dims);
  const Cutter cutter(data + plan.offset, dims, line, workers.count);
  const Mover mover(dims, line);
  const PieceMover pass(cutter, mover);
  const int64_t bytes = plan.bytes();
  const auto scratch_of = [&](Share worker) {
    return Scratch(scratch + worker.part * one_pass_scratch(bytes), bytes);
  };
  if (cutter.cycles() % workers.count != 0) {
    workers.run([&](Share worker) {
      const Portion portion(cutter.cycles(), worker);
      pass.save_halos(portion.shared_job, portion.share, scratch_of(worker));
    });
  }
  workers.run([&](Share worker) {
    const Portion portion(cutter.cycles(), worker);
    if (portion.has_shared_job) {
      pass.move_share(portion.shared_job, portion.share, scratch_of(worker));
    }
    pass.move_cycles(portion.begin, portion.end, scratch_of(worker));
  });
}

} // namespace torch_roll_inplace::cpu
