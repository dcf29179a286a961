#include "cpu/planes.h"

#include <algorithm>
#include <array>
#include <cstdlib>
#include <utility>

#include "core/index.h"
#include "cpu/chunk.h"
#include "cpu/loops.h"

#ifdef ROLL_X86
#include <immintrin.h>

namespace torch_roll_inplace::cpu {
namespace {

constexpr int64_t kRegister = 64;
constexpr int64_t kMaxUnitBytes = 4 * kRegister;
static_assert(Planes::kMaxRowBytes <= kMaxUnitBytes);
constexpr int64_t kRunBytes = 4096;

int64_t registers_for(int64_t bytes) {
  return (bytes + kRegister - 1) / kRegister;
}

uint64_t first_bytes(int64_t count) {
  return count < kRegister ? (uint64_t{1} << count) - 1 : ~uint64_t{0};
}

// Where in its row a byte comes from: in a roll, and in a reversal's stage.
int64_t rolled(const Planes& planes, int64_t byte) {
  return floor_mod(byte - planes.row.shift, planes.row.size);
}

int64_t mirrored(const Planes& planes, int64_t byte, int64_t cut) {
  const int64_t lane = planes.lane;
  return mirror(byte / lane, cut / lane, planes.row.size / lane) * lane +
      byte % lane;
}

// Says where each byte of a *unit* of whole rows comes from.
struct Sources {
  int64_t bytes = 0;
  std::array<uint8_t, kMaxUnitBytes> of{};

  // Adds a row, from the row that starts at `source` in the unit.
  void append(const Sources& row, int64_t source) {
    for (int64_t i = 0; i < row.bytes; ++i) {
      of[bytes++] = static_cast<uint8_t>(source + row.of[i]);
    }
  }
};

template <typename Source>
Sources row_of(const Planes& planes, const Source& source) {
  Sources row{planes.row.size};
  for (int64_t i = 0; i < row.bytes; ++i) {
    row.of[i] = static_cast<uint8_t>(source(i));
  }
  return row;
}

// A unit in `kCount` registers. The last overlaps the one before it, since a
// masked store would hold up the loads of its neighbours. One alone has a mask.
template <int kCount>
class Permutation {
 public:
  struct Unit {
    __m512i parts[kCount]; // NOLINT(modernize-avoid-c-arrays)
  };

  ROLL_AVX512_INLINE explicit Permutation(const Sources& sources)
      : last_(kCount == 1 ? 0 : sources.bytes - kRegister),
        mask_(first_bytes(sources.bytes)) {
    constexpr int64_t kLast = (kCount - 1) * kRegister;
    for (int r = 0; r < kCount; ++r) {
      std::array<uint8_t, kRegister> places{};
      for (int64_t i = 0; i < kRegister; ++i) {
        const int64_t source = sources.of[offset(r) + i];
        places[i] = source < kLast ? source : source - last_ + kLast;
      }
      places_.parts[r] = _mm512_loadu_si512(places.data());
    }
  }

  ROLL_AVX512_INLINE Unit load(const char* from) const {
    Unit unit;
    ROLL_UNROLL_BY(4)
    for (int r = 0; r < kCount; ++r) {
      unit.parts[r] = kCount == 1 ? _mm512_maskz_loadu_epi8(mask_, from)
                                  : _mm512_loadu_si512(from + offset(r));
    }
    return unit;
  }

  ROLL_AVX512_INLINE Unit operator()(const Unit& unit) const {
    const __m512i* in = unit.parts;
    Unit result;
    ROLL_UNROLL_BY(4)
    for (int r = 0; r < kCount; ++r) {
      const __m512i places = places_.parts[r];
      result.parts[r] =
          _mm512_permutex2var_epi8(in[0], places, in[kCount > 1 ? 1 : 0]);
      if constexpr (kCount > 2) {
        result.parts[r] = _mm512_mask_blend_epi8(
            _mm512_movepi8_mask(places),
            result.parts[r],
            _mm512_permutex2var_epi8(in[2], places, in[kCount - 1]));
      }
    }
    return result;
  }

  ROLL_INLINE void fetch(const char* unit, int64_t ahead) const {
    ROLL_UNROLL_BY(4)
    for (int r = 0; r < kCount; ++r) {
      prefetch(unit, ahead + r * kRegister);
    }
  }

  ROLL_AVX512_INLINE void store(char* to, const Unit& unit) const {
    ROLL_UNROLL_BY(4)
    for (int r = 0; r < kCount; ++r) {
      if constexpr (kCount == 1) {
        _mm512_mask_storeu_epi8(to, mask_, unit.parts[r]);
      } else {
        _mm512_storeu_si512(to + offset(r), unit.parts[r]);
      }
    }
  }

 private:
  ROLL_INLINE int64_t offset(int r) const {
    return r == kCount - 1 ? last_ : r * kRegister;
  }

  int64_t last_;
  uint64_t mask_;
  Unit places_;
};

// Planes that fit in registers are rolled there, or make both stages there.
template <int kCount>
ROLL_TARGET_AVX512 void permute_units(
    char* unit,
    int64_t count,
    const std::array<Sources, 2>& stages) {
  const int64_t bytes = stages[0].bytes;
  const bool has_second = stages[1].bytes > 0;
  const Permutation<kCount> first(stages[0]);
  const Permutation<kCount> second(stages[has_second ? 1 : 0]);
  for (int64_t i = 0; i < count; ++i, unit += bytes) {
    const auto permuted = first(first.load(unit));
    first.store(unit, has_second ? second(permuted) : permuted);
    first.fetch(unit, kRunBytes);
  }
  leave_avx2();
}

void roll_in_registers(const Planes& planes, Algorithm algorithm) {
  const Dim rows = planes.rows;
  const auto roll = [&](char* first, int64_t units, int64_t planes_in_unit) {
    std::array<Sources, 2> stages;
    for (int stage = 0; stage < (algorithm == Algorithm::kAuto ? 1 : 2);
         ++stage) {
      const bool rolls = algorithm == Algorithm::kAuto;
      const Sources row = row_of(planes, [&](int64_t byte) {
        return rolls ? rolled(planes, byte)
                     : mirrored(planes, byte, stage * planes.row.shift);
      });
      for (int64_t i = 0; i < planes_in_unit * rows.size; ++i) {
        const int64_t own = i % rows.size;
        const int64_t source = rolls
            ? floor_mod(own - rows.shift, rows.size)
            : mirror(own, stage * rows.shift, rows.size);
        stages[stage].append(row, (i - own + source) * row.bytes);
      }
    }
    constexpr std::array kKernels = {
        permute_units<1>, permute_units<2>, permute_units<3>, permute_units<4>};
    kKernels[registers_for(stages[0].bytes) - 1](first, units, stages);
  };
  const int64_t together = kMaxUnitBytes / planes.bytes;
  const int64_t left = planes.count % together;
  roll(planes.first, planes.count / together, together);
  if (left > 0) {
    roll(planes.first + (planes.count - left) * planes.bytes, 1, left);
  }
}

// It may write up to a register's worth more.
ROLL_AVX512_INLINE void save(char* to, const char* from, int64_t bytes) {
  int64_t i = 0;
  for (; i + kRegister < bytes; i += kRegister) {
    _mm512_storeu_si512(to + i, _mm512_loadu_si512(from + i));
  }
  if (i < bytes) {
    const uint64_t mask = first_bytes(bytes - i);
    _mm512_storeu_si512(to + i, _mm512_maskz_loadu_epi8(mask, from + i));
  }
}

// Saves the sources of the rows at one edge of a plane, slides the other rows
// toward the other edge, and fills the first. All are rolled on the way.
template <int kCount>
ROLL_TARGET_AVX512 void slide_rows(const Planes& planes, char* saved) {
  const Sources row =
      row_of(planes, [&](int64_t byte) { return rolled(planes, byte); });
  Sources rows;
  while (rows.bytes + row.bytes <= kCount * kRegister) {
    rows.append(row, rows.bytes);
  }
  const Permutation<kCount> permute(rows);
  const int64_t unit = rows.bytes;
  const int64_t bytes = planes.bytes;
  const int64_t wrapped = planes.rows.shift * row.bytes;
  const bool slides_up = 2 * wrapped <= bytes;
  const int64_t distance = slides_up ? wrapped : wrapped - bytes;
  const int64_t units = (bytes - std::max(std::abs(distance), unit)) / unit;
  const int64_t edge = bytes - units * unit;
  const int64_t edge_start = slides_up ? 0 : bytes - edge;
  const int64_t source = floor_mod(edge_start - wrapped, bytes);
  const int64_t before_wrap = std::min(edge, bytes - source);
  const int64_t first_unit = slides_up ? bytes - unit : 0;
  const int64_t step = slides_up ? -unit : unit;
  const int64_t ahead = (kRunBytes / bytes + 2) * bytes;

  // Edges are saved a plane early: a load of two fresh stores waits for both.
  char* early = saved + (edge / kRegister + 2) * kRegister;
  char* const end = planes.first + planes.count * bytes;
  save(saved, planes.first + source, before_wrap);
  save(saved + before_wrap, planes.first, edge - before_wrap);
  for (char* plane = planes.first; plane != end; std::swap(saved, early)) {
    char* const next = plane + bytes;
    if (next != end) {
      save(early, next + source, before_wrap);
      save(early + before_wrap, next, edge - before_wrap);
    }
    // Prefetches go upward, whichever way the rows do.
    const char* fetched = plane;
    for (int64_t i = 0, to = first_unit; i < units; ++i, to += step) {
      permute.store(plane + to, permute(permute.load(plane + to - distance)));
      permute.fetch(std::exchange(fetched, fetched + unit), ahead);
    }
    for (int64_t done = 0; done < edge; done += unit) {
      const int64_t i = std::min(done, edge - unit);
      permute.store(plane + edge_start + i, permute(permute.load(saved + i)));
      permute.fetch(fetched + i, ahead);
    }
    plane = next;
  }
  leave_avx2();
}

// The first stage reverses a plane as one run of lanes. The second swaps each
// row with its mirror image, and reverses its two blocks on the way.
template <int kCount>
ROLL_TARGET_AVX512 void reverse_by_rows(const Planes& planes) {
  const Permutation<kCount> permute(row_of(planes, [&](int64_t byte) {
    return mirrored(planes, byte, planes.row.shift);
  }));
  const int64_t bytes = planes.bytes;
  const int64_t half = bytes / planes.lane / 2 * planes.lane;
  const int64_t run = std::max<int64_t>(2 * kRunBytes / bytes, 1);
  const Dim rows = planes.rows;
  for (int64_t done = 0; done < planes.count; done += run) {
    char* first = planes.first + done * bytes;
    const int64_t count = std::min(run, planes.count - done);
    loops().swap_reversed(
        {first, first + bytes - half, count, bytes, bytes}, half, planes.lane);
    for (int64_t i = 0, j = rows.shift; i < rows.size; ++i) {
      j = (j == 0 ? rows.size : j) - 1;
      char* a = first + i * rows.stride;
      char* b = first + j * rows.stride;
      for (int64_t n = i <= j ? count : 0; n > 0; --n, a += bytes, b += bytes) {
        const auto from_a = permute(permute.load(a));
        const auto from_b = permute(permute.load(b));
        permute.store(a, from_b);
        permute.store(b, from_a);
        permute.fetch(a, run * bytes);
        permute.fetch(b, run * bytes);
      }
    }
  }
  leave_avx2();
}

} // namespace

void roll_with_avx512(
    const Planes& planes,
    Algorithm algorithm,
    char* scratch) {
  const int64_t row = planes.row.size;
  if (planes.bytes <= kMaxUnitBytes) {
    roll_in_registers(planes, algorithm);
  } else if (algorithm == Algorithm::kReversal) {
    constexpr std::array kKernels = {
        reverse_by_rows<1>,
        reverse_by_rows<2>,
        reverse_by_rows<3>,
        reverse_by_rows<4>};
    kKernels[registers_for(row) - 1](planes);
  } else if (row > 3 * kRegister || kMaxUnitBytes / row == 3) {
    // A row of just over one register would leave two half empty.
    slide_rows<4>(planes, scratch);
  } else if (row > 2 * kRegister) {
    slide_rows<3>(planes, scratch);
  } else {
    slide_rows<2>(planes, scratch);
  }
}

} // namespace torch_roll_inplace::cpu
#endif
