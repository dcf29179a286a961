// Included before every source, so that the AVX-512 kernels run on any x86-64.
// A masked load or store touches only its own bytes, as the sanitizers see.
#pragma once

#include <immintrin.h>

#include <array>
#include <cstdint>

#include "core/compiler.h"

namespace simulated {

using Register = std::array<uint8_t, 64>;
constexpr uint64_t kAll = ~uint64_t{0};

inline Register load(uint64_t mask, const void* from) {
  Register result{};
  for (int i = 0; i < 64; ++i) {
    result[i] = mask >> i & 1 ? static_cast<const uint8_t*>(from)[i] : 0;
  }
  return result;
}

inline void store(void* to, uint64_t mask, const Register& bytes) {
  for (int i = 0; i < 64; ++i) {
    if (mask >> i & 1) {
      static_cast<uint8_t*>(to)[i] = bytes[i];
    }
  }
}

inline Register permute(const Register& a, Register places, const Register& b) {
  for (uint8_t& place : places) {
    place = (place & 64 ? b : a)[place & 63];
  }
  return places;
}

inline Register blend(uint64_t mask, Register a, const Register& b) {
  store(a.data(), mask, b);
  return a;
}

inline uint64_t signs(const Register& bytes) {
  uint64_t mask = 0;
  for (int i = 0; i < 64; ++i) {
    mask |= static_cast<uint64_t>(bytes[i] >> 7) << i;
  }
  return mask;
}

} // namespace simulated

#undef ROLL_TARGET_AVX512
#define ROLL_TARGET_AVX512
#define has_avx512() true
#define __m512i simulated::Register
#define _mm512_loadu_si512(from) simulated::load(simulated::kAll, from)
#define _mm512_maskz_loadu_epi8 simulated::load
#define _mm512_storeu_si512(to, bytes) \
  simulated::store(to, simulated::kAll, bytes)
#define _mm512_mask_storeu_epi8 simulated::store
#define _mm512_permutex2var_epi8 simulated::permute
#define _mm512_mask_blend_epi8 simulated::blend
#define _mm512_movepi8_mask simulated::signs
