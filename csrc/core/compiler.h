// What compilers spell differently, but for vectors: see cpu/vector.h.
#pragma once

#include <cstdint>

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#define ROLL_MSVC
#define ROLL_INLINE __forceinline
#define ROLL_UNROLL_BY(count)
// MSVC takes any intrinsic in any function.
#define ROLL_TARGET_AVX2
#define ROLL_TARGET_AVX512
#else
#define ROLL_INLINE [[gnu::always_inline]] inline
#define ROLL_PRAGMA(text) _Pragma(#text)
#define ROLL_UNROLL_BY(count) ROLL_PRAGMA(GCC unroll count)
#define ROLL_TARGET_AVX2 [[gnu::target("avx2")]]
#define ROLL_TARGET_AVX512 [[gnu::target("avx512bw,avx512vbmi")]]
#endif
#define ROLL_AVX512_INLINE ROLL_TARGET_AVX512 ROLL_INLINE

// For what the Python package reaches through ctypes.
#ifdef _WIN32
#define ROLL_EXPORT extern "C" __declspec(dllexport)
#else
#define ROLL_EXPORT extern "C" __attribute__((visibility("default")))
#endif

#ifdef __CUDACC__
#define ROLL_HOST_DEVICE __host__ __device__
#else
#define ROLL_HOST_DEVICE
#endif

namespace torch_roll_inplace {

#if defined(__x86_64__) || defined(_M_X64)
#define ROLL_X86
#endif

#ifdef ROLL_MSVC
inline uint64_t high_product(uint64_t a, uint64_t b) {
  return __umulh(a, b);
}

inline uint64_t product_mod(uint64_t a, uint64_t b, uint64_t size) {
  uint64_t remainder = 0;
  _udiv128(high_product(a, b) % size, a * b, size, &remainder);
  return remainder;
}

ROLL_INLINE void prefetch_line(const void* address) {
  _mm_prefetch(static_cast<const char*>(address), _MM_HINT_T0);
}

inline bool has_avx2() {
  int basic[4];
  int extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  // The system must also save the wide registers when it switches threads.
  constexpr int kAvxAndXsave = 1 << 28 | 1 << 27;
  return (basic[2] & kAvxAndXsave) == kAvxAndXsave && (_xgetbv(0) & 6) == 6 &&
      (extended[1] & 1 << 5) != 0;
}

// With its instructions for bytes, BW and VBMI.
inline bool has_avx512() {
  int extended[4];
  __cpuidex(extended, 7, 0);
  return has_avx2() && (_xgetbv(0) & 0xe0) == 0xe0 &&
      (extended[1] & 1 << 30) != 0 && (extended[2] & 1 << 1) != 0;
}

// SSE code is slow until the upper halves of the registers are cleared.
ROLL_INLINE void leave_avx2() {
  _mm256_zeroupper();
}
#else
inline uint64_t high_product(uint64_t a, uint64_t b) {
  return static_cast<uint64_t>(__uint128_t{a} * b >> 64);
}

inline uint64_t product_mod(uint64_t a, uint64_t b, uint64_t size) {
  return static_cast<uint64_t>(__uint128_t{a} * b % size);
}

ROLL_INLINE void prefetch_line(const void* address) {
  __builtin_prefetch(address);
}

#ifdef ROLL_X86
inline bool has_avx2() {
  return __builtin_cpu_supports("avx2");
}

inline bool has_avx512() {
  return __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vbmi");
}

ROLL_INLINE void leave_avx2() {} // the compiler sees to it
#endif
#endif

} // namespace torch_roll_inplace
