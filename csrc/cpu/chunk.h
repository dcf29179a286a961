// Registers' worth of bytes, written with the vector extensions of GCC and
// Clang so that one source serves SSE2, AVX2 and NEON.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#define ROLL_INLINE [[gnu::always_inline]] inline

namespace torch_roll_inplace::cpu {

constexpr int64_t kCacheLine = 64;

template <typename Lane, int64_t kBytes>
struct VectorOf {
  using type [[gnu::vector_size(kBytes)]] = Lane;
};

template <int64_t kBytes>
struct RegisterOf : VectorOf<uint32_t, kBytes> {};
template <>
struct RegisterOf<8> {
  using type = uint64_t;
};
template <>
struct RegisterOf<4> {
  using type = uint32_t;
};
template <>
struct RegisterOf<2> {
  using type = uint16_t;
};
template <>
struct RegisterOf<1> {
  using type = uint8_t;
};

// `kBytes` bytes in a register, loaded from and stored to any address.
template <int64_t kBytes>
struct Chunk {
  using Register = typename RegisterOf<kBytes>::type;
  Register bits;

  ROLL_INLINE explicit Chunk(const char* from) {
    std::memcpy(&bits, from, kBytes);
  }

  ROLL_INLINE void store(char* to) const {
    std::memcpy(to, &bits, kBytes);
  }

  template <int64_t kLane>
  ROLL_INLINE void reverse_lanes() {
    if constexpr (kBytes <= 8) {
      reverse_integer<kLane, kBytes / 2>();
    } else if constexpr (kLane == 8) {
      reverse_vector<uint64_t>(std::make_index_sequence<kBytes / 8>());
    } else {
      // SSE2 cannot shuffle lanes narrower than this, but it can shift them.
      reverse_vector<uint32_t>(std::make_index_sequence<kBytes / 4>());
      if constexpr (kLane <= 2) {
        swap_halves<uint32_t>();
      }
      if constexpr (kLane == 1) {
        swap_halves<uint16_t>();
      }
    }
  }

 private:
  // Swaps neighbouring groups of `kGroup` bytes, then of half that, and so on.
  template <int64_t kLane, int64_t kGroup>
  ROLL_INLINE void reverse_integer() {
    if constexpr (kGroup >= kLane) {
      constexpr int64_t kBits = 8 * kGroup;
      constexpr uint64_t kLow = ~uint64_t{0} / ((uint64_t{1} << kBits) + 1);
      const uint64_t wide = bits;
      bits = static_cast<Register>(
          ((wide & kLow) << kBits) | ((wide >> kBits) & kLow));
      reverse_integer<kLane, kGroup / 2>();
    }
  }

  template <typename Lane, size_t... kIndex>
  ROLL_INLINE void reverse_vector(std::index_sequence<kIndex...> /*lanes*/) {
    using Vector = typename VectorOf<Lane, kBytes>::type;
    constexpr size_t kLast = sizeof...(kIndex) - 1;
    const auto lanes = reinterpret_cast<Vector>(bits);
#ifdef __clang__
    bits = reinterpret_cast<Register>(
        __builtin_shufflevector(lanes, lanes, (kLast - kIndex)...));
#else
    bits = reinterpret_cast<Register>(
        __builtin_shuffle(lanes, Vector{(kLast - kIndex)...}));
#endif
  }

  template <typename Lane>
  ROLL_INLINE void swap_halves() {
    using Vector = typename VectorOf<Lane, kBytes>::type;
    constexpr int kBits = 4 * sizeof(Lane);
    const auto lanes = reinterpret_cast<Vector>(bits);
    bits = reinterpret_cast<Register>((lanes << kBits) | (lanes >> kBits));
  }
};

// Integer arithmetic, because the address may lie outside the tensor.
ROLL_INLINE void prefetch(const char* address, int64_t ahead) {
  const uintptr_t target =
      reinterpret_cast<uintptr_t>(address) + static_cast<uintptr_t>(ahead);
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  __builtin_prefetch(reinterpret_cast<const void*>(target));
}

} // namespace torch_roll_inplace::cpu
