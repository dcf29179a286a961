// Seeded random problems and an element-by-element reference for them.
#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <string_view>
#include <vector>

#include "core/lines_plan.h"
#include "core/plan.h"

namespace torch_roll_inplace::testing {

inline void expect(bool condition, std::string_view what) {
  if (!condition) {
    std::printf("FAILED: %s\n", std::string(what).c_str());
    std::fflush(stdout);
    std::_Exit(1);
  }
}

class Random {
 public:
  explicit Random(uint64_t seed) : engine(seed) {}

  // In [low, high].
  int64_t between(int64_t low, int64_t high) {
    return low + static_cast<int64_t>(engine() % (high - low + 1));
  }
  bool one_in(int64_t odds) {
    return between(1, odds) == 1;
  }
  int64_t pick(const std::vector<int64_t>& values) {
    return values[engine() % values.size()];
  }
  // In [1, high], with every order of magnitude about as likely.
  int64_t up_to(int64_t high) {
    const int64_t bits = between(0, 64 - __builtin_clzll(high));
    const int64_t top = std::min(high, int64_t{1} << bits);
    return between((top + 1) / 2, top);
  }

  std::mt19937_64 engine;
};

inline std::string describe(const View& view) {
  std::string text = "width " + std::to_string(view.width);
  for (const Dim& dim : view.dims) {
    text += ", (size " + std::to_string(dim.size) + " stride " +
        std::to_string(dim.stride) + " shift " + std::to_string(dim.shift) +
        ")";
  }
  return text;
}

inline int64_t element_count(const View& view) {
  int64_t count = 1;
  for (const Dim& dim : view.dims) {
    count *= dim.size;
  }
  return count;
}

// The offset of every element, in row-major order.
inline std::vector<int64_t> offsets(const View& view) {
  std::vector<int64_t> all = {0};
  for (const Dim& dim : view.dims) {
    std::vector<int64_t> longer(all.size() * dim.size);
    int64_t* next = longer.data();
    for (const int64_t outer : all) {
      for (int64_t i = dim.shift; i < dim.shift + dim.size; ++i) {
        *next++ = outer + (i < dim.size ? i : i - dim.size) * dim.stride;
      }
    }
    all.swap(longer);
  }
  return all;
}

inline View unshifted(View view) {
  for (Dim& dim : view.dims) {
    dim.shift = 0;
  }
  return view;
}

inline int64_t random_shift(Random& random, int64_t size) {
  const int64_t near = random.up_to(size) - 1;
  return random.pick(
             {0,
              near,
              size - near,
              size / 2,
              size / 2 + near,
              size / 3 + random.between(0, 2),
              random.between(0, size),
              random.between(0, size)}) %
      size;
}

// Permuted, cropped, stepped and, if allowed, flipped.
inline View random_view(Random& random, int64_t max_bytes, bool flips) {
  View view{
      random.pick({1, 1, 2, 2, 3, 4, 4, 4, 6, 8, 8, 12, 16, 16, 40, 300, 5000}),
      {}};
  const int64_t ndim = random.pick({1, 1, 2, 2, 2, 3, 3, 3, 4, 5, 12});
  const bool dense = random.one_in(2);
  int64_t room = std::max<int64_t>(max_bytes / view.width, 1);
  int64_t stride = view.width;
  for (int64_t d = 0; d < ndim; ++d) {
    int64_t size = d == ndim - 1 ? random.between((room + 3) / 4, room)
                                 : random.up_to(room);
    size = ndim == 12 ? std::min(room, random.between(2, 3)) : size;
    room /= size;
    if (!dense && ndim < 12 && random.one_in(2)) {
      stride += random.pick({view.width, 3 * view.width, stride});
    }
    const int64_t sign = flips && random.one_in(6) ? -1 : 1;
    view.dims.push_back({size, sign * stride, random_shift(random, size)});
    stride *= size;
  }
  std::reverse(view.dims.begin(), view.dims.end());
  if (random.one_in(3)) {
    std::shuffle(view.dims.begin(), view.dims.end(), random.engine);
  }
  return view;
}

// Random bytes that end where the view does, so that a sanitizer sees overruns.
struct Memory {
  std::vector<char> bytes;
  int64_t origin;

  Memory(Random& random, const View& view, int64_t misalignment)
      : origin(misalignment) {
    int64_t span = view.width;
    for (const Dim& dim : view.dims) {
      span += (dim.size - 1) * std::abs(dim.stride);
      origin -= (dim.size - 1) * std::min<int64_t>(dim.stride, 0);
    }
    bytes.resize(misalignment + span);
    for (size_t i = 0; i < bytes.size(); i += 8) {
      const uint64_t word = random.engine();
      std::memcpy(&bytes[i], &word, std::min<size_t>(8, bytes.size() - i));
    }
  }

  char* data() {
    return bytes.data() + origin;
  }

  // The bytes after the element at from[i] is moved to to[i], for all i.
  std::vector<char> after_moving(
      const std::vector<int64_t>& from,
      const std::vector<int64_t>& to,
      int64_t width) const {
    std::vector<char> result = bytes;
    for (size_t i = 0; i < from.size(); ++i) {
      std::memcpy(&result[origin + to[i]], &bytes[origin + from[i]], width);
    }
    return result;
  }

  std::vector<char> rolled(const View& view) const {
    return after_moving(offsets(unshifted(view)), offsets(view), view.width);
  }

  std::vector<char> rolled_flat(const View& view, int64_t shift) const {
    const std::vector<int64_t> from = offsets(unshifted(view));
    const int64_t count = element_count(view);
    std::vector<int64_t> to = from;
    std::rotate(
        to.begin(), to.begin() + (shift % count + count) % count, to.end());
    return after_moving(from, to, view.width);
  }
};

// A roll_each_ problem: shifts of a random type that broadcast at random.
struct LinesProblem {
  LinesPlan plan;
  std::vector<char> shifts;
  std::vector<char> expected;

  LinesProblem(Random& random, const View& shifted, const Memory& memory) {
    const View view = unshifted(shifted);
    const int64_t dim = random.between(0, std::ssize(view.dims) - 1);
    const int64_t size = view.dims[dim].size;
    const ShiftType type{
        static_cast<int>(random.pick({1, 2, 4, 8})), !random.one_in(3)};
    const bool inverse = random.one_in(2);

    View shifts_view = view;
    View positions = view;
    std::vector<int64_t> strides;
    int64_t count = 1;
    for (int64_t d = 0; d < std::ssize(view.dims); ++d) {
      const bool varies = d != dim && !random.one_in(3);
      shifts_view.dims[d].stride = varies ? count : 0;
      positions.dims[d].stride = d == dim ? 1 : 0;
      strides.push_back(shifts_view.dims[d].stride * type.width);
      count *= varies ? view.dims[d].size : 1;
    }
    const std::vector<__int128_t> values = fill_shifts(random, count, type);
    plan = plan_lines(view, dim, strides, type, inverse);

    const std::vector<int64_t> from = offsets(view);
    const std::vector<int64_t> which = offsets(shifts_view);
    const std::vector<int64_t> position = offsets(positions);
    std::vector<int64_t> to = from;
    for (size_t i = 0; i < to.size(); ++i) {
      const __int128_t shift = inverse ? -values[which[i]] : values[which[i]];
      const auto target =
          static_cast<int64_t>(((position[i] + shift) % size + size) % size);
      to[i] += (target - position[i]) * view.dims[dim].stride;
    }
    expected = memory.after_moving(from, to, view.width);
  }

 private:
  std::vector<__int128_t> fill_shifts(
      Random& random,
      int64_t count,
      ShiftType type) {
    const __int128_t range = __int128_t{1} << (8 * type.width);
    std::vector<__int128_t> values;
    shifts.resize(count * type.width);
    const int64_t rarity = random.pick({1, 1, 1, 3, 30}); // of shifts not 0
    for (int64_t i = 0; i < count; ++i) {
      uint64_t bits =
          random.one_in(2) ? random.engine() : random.between(-3, 3);
      bits = rarity == 1 || random.one_in(rarity) ? bits : 0;
      std::memcpy(&shifts[i * type.width], &bits, type.width);
      const __int128_t value = bits % range;
      const bool negative = type.is_signed && value >= range / 2;
      values.push_back(negative ? value - range : value);
    }
    return values;
  }
};

} // namespace torch_roll_inplace::testing
