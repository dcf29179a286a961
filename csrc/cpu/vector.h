// Vectors of 16 or 32 bytes, in two spellings. The extensions of GCC and Clang
// serve SSE2, AVX2 and NEON. MSVC has only intrinsics, which the tests also
// build with GCC by defining ROLL_INTRINSICS.
//
// Everything works in place, because a function that passed 32 bytes by value
// would have to be compiled for AVX2 itself.
#pragma once

#include <cstdint>
#include <utility>

#include "core/compiler.h"

#if defined(ROLL_MSVC) || defined(ROLL_INTRINSICS)
#include <immintrin.h>

namespace torch_roll_inplace::cpu {

template <int64_t kBytes>
struct Vector;

template <>
struct Vector<16> {
  __m128i bits;

  ROLL_INLINE void load(const void* from) {
    bits = _mm_loadu_si128(static_cast<const __m128i*>(from));
  }
  ROLL_INLINE void store(void* to) const {
    _mm_storeu_si128(static_cast<__m128i*>(to), bits);
  }
  ROLL_INLINE void blend(const Vector& other, const Vector& mask) {
    const __m128i taken = _mm_and_si128(mask.bits, other.bits);
    bits = _mm_or_si128(taken, _mm_andnot_si128(mask.bits, bits));
  }
  template <int64_t kLane>
  ROLL_INLINE void reverse_lanes() {
    bits = _mm_shuffle_epi32(bits, kLane == 8 ? 0x4e : 0x1b);
    if constexpr (kLane <= 2) {
      bits = _mm_shufflehi_epi16(_mm_shufflelo_epi16(bits, 0xb1), 0xb1);
    }
    if constexpr (kLane == 1) {
      bits = _mm_or_si128(_mm_slli_epi16(bits, 8), _mm_srli_epi16(bits, 8));
    }
  }
  ROLL_INLINE void shuffle(const Vector& sources) {
    bits = _mm_shuffle_epi8(bits, sources.bits);
  }
  template <int64_t kLane>
  ROLL_INLINE void interleave(Vector& other) {
    const __m128i a = bits;
    const __m128i b = other.bits;
    if constexpr (kLane == 1) {
      bits = _mm_unpacklo_epi8(a, b);
      other.bits = _mm_unpackhi_epi8(a, b);
    } else if constexpr (kLane == 2) {
      bits = _mm_unpacklo_epi16(a, b);
      other.bits = _mm_unpackhi_epi16(a, b);
    } else if constexpr (kLane == 4) {
      bits = _mm_unpacklo_epi32(a, b);
      other.bits = _mm_unpackhi_epi32(a, b);
    } else {
      bits = _mm_unpacklo_epi64(a, b);
      other.bits = _mm_unpackhi_epi64(a, b);
    }
  }
};

template <>
struct Vector<32> {
  __m256i bits;

  ROLL_INLINE void load(const void* from) {
    bits = _mm256_loadu_si256(static_cast<const __m256i*>(from));
  }
  ROLL_INLINE void store(void* to) const {
    _mm256_storeu_si256(static_cast<__m256i*>(to), bits);
  }
  ROLL_INLINE void blend(const Vector& other, const Vector& mask) {
    bits = _mm256_blendv_epi8(bits, other.bits, mask.bits);
  }
  template <int64_t kLane>
  ROLL_INLINE void reverse_lanes() {
    // Byte i of a half comes from byte i ^ (16 - kLane) of the other half.
    constexpr int64_t kFlip = (16 - kLane) * 0x0101010101010101;
    constexpr int64_t kLow = 0x0706050403020100 ^ kFlip;
    constexpr int64_t kHigh = 0x0f0e0d0c0b0a0908 ^ kFlip;
    bits = _mm256_shuffle_epi8(
        _mm256_permute4x64_epi64(bits, 0x4e),
        _mm256_setr_epi64x(kLow, kHigh, kLow, kHigh));
  }
};

} // namespace torch_roll_inplace::cpu
#else
#include <cstring>
#include <tuple>

#ifdef __clang__
#define ROLL_PICK(a, b, indices) __builtin_shufflevector(a, b, (indices)...)
#else
#define ROLL_PICK(a, b, indices) \
  __builtin_shuffle(a, b, decltype(a){(indices)...})
#endif

namespace torch_roll_inplace::cpu {

template <int64_t kBytes>
struct Vector {
  template <int64_t kLane>
  struct LanesOf {
    using Lane = std::tuple_element_t<
        (kLane > 1) + (kLane > 2) + (kLane > 4),
        std::tuple<uint8_t, uint16_t, uint32_t, uint64_t> >;
    using type [[gnu::vector_size(kBytes)]] = Lane;
  };
  template <int64_t kLane>
  using Lanes = typename LanesOf<kLane>::type;

  Lanes<4> bits;

  ROLL_INLINE void load(const void* from) {
    std::memcpy(&bits, from, kBytes);
  }
  ROLL_INLINE void store(void* to) const {
    std::memcpy(to, &bits, kBytes);
  }
  // Takes the bytes of `other` wherever those of `mask` are all ones.
  ROLL_INLINE void blend(const Vector& other, const Vector& mask) {
    if constexpr (kBytes == 32) { // AVX2 has one instruction for it
      using Bytes [[gnu::vector_size(kBytes)]] = int8_t;
      bits = reinterpret_cast<Lanes<4> >(
          reinterpret_cast<Bytes>(mask.bits) < 0
              ? reinterpret_cast<Bytes>(other.bits)
              : reinterpret_cast<Bytes>(bits));
    } else {
      bits ^= (bits ^ other.bits) & mask.bits;
    }
  }
  template <int64_t kLane>
  ROLL_INLINE void reverse_lanes() {
    // SSE2 cannot shuffle lanes narrower than this, but it can shift them.
    constexpr int64_t kWide = kLane == 8 ? 8 : 4;
    reverse<kWide>(std::make_index_sequence<kBytes / kWide>());
    if constexpr (kLane <= 2) {
      swap_halves<4>();
    }
    if constexpr (kLane == 1) {
      swap_halves<2>();
    }
  }
  // Byte i becomes the byte whose number `sources` has at i.
  ROLL_INLINE void shuffle(const Vector& sources) {
    const auto bytes = reinterpret_cast<Lanes<1> >(bits);
    const auto numbers = reinterpret_cast<Lanes<1> >(sources.bits);
#ifdef __clang__
    Lanes<1> shuffled;
    for (int i = 0; i < kBytes; ++i) {
      shuffled[i] = bytes[numbers[i]];
    }
#else
    const Lanes<1> shuffled = __builtin_shuffle(bytes, numbers);
#endif
    bits = reinterpret_cast<Lanes<4> >(shuffled);
  }
  // a0 a1 a2 a3, b0 b1 b2 b3  ->  a0 b0 a1 b1, a2 b2 a3 b3
  template <int64_t kLane>
  ROLL_INLINE void interleave(Vector& other) {
    zip<kLane>(other, std::make_index_sequence<kBytes / kLane>());
  }

 private:
  template <int64_t kLane, size_t... kIndex>
  ROLL_INLINE void reverse(std::index_sequence<kIndex...> /*lanes*/) {
    const auto lanes = reinterpret_cast<Lanes<kLane> >(bits);
    bits = reinterpret_cast<Lanes<4> >(
        ROLL_PICK(lanes, lanes, sizeof...(kIndex) - 1 - kIndex));
  }

  template <int64_t kLane>
  ROLL_INLINE void swap_halves() {
    const auto lanes = reinterpret_cast<Lanes<kLane> >(bits);
    bits = reinterpret_cast<Lanes<4> >(lanes << 4 * kLane | lanes >> 4 * kLane);
  }

  template <int64_t kLane, size_t... kIndex>
  ROLL_INLINE void zip(
      Vector& other,
      std::index_sequence<kIndex...> /*lanes*/) {
    constexpr size_t kCount = sizeof...(kIndex);
    const auto a = reinterpret_cast<Lanes<kLane> >(bits);
    const auto b = reinterpret_cast<Lanes<kLane> >(other.bits);
    bits = reinterpret_cast<Lanes<4> >(
        ROLL_PICK(a, b, kIndex / 2 + kIndex % 2 * kCount));
    other.bits = reinterpret_cast<Lanes<4> >(
        ROLL_PICK(a, b, (kCount + kIndex) / 2 + kIndex % 2 * kCount));
  }
};

} // namespace torch_roll_inplace::cpu
#endif
