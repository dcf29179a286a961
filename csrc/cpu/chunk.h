// A register's worth of bytes, loaded from and stored to any address.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>

#include "core/compiler.h"
#include "cpu/vector.h"

namespace torch_roll_inplace::cpu {

constexpr int64_t kCacheLine = 64;

// What a Vector does, for up to 8 bytes in an integer.
template <int64_t kBytes>
struct Word {
  using Bits = std::conditional_t<
      kBytes >= 4,
      std::conditional_t<kBytes == 8, uint64_t, uint32_t>,
      std::conditional_t<kBytes == 2, uint16_t, uint8_t>>;
  Bits bits;

  ROLL_INLINE void load(const void* from) {
    std::memcpy(&bits, from, kBytes);
  }
  ROLL_INLINE void store(void* to) const {
    std::memcpy(to, &bits, kBytes);
  }
  ROLL_INLINE void blend(const Word& other, const Word& mask) {
    bits ^= (bits ^ other.bits) & mask.bits;
  }
  // Swaps neighbouring groups of `kGroup` bytes, then of half that, and so on.
  template <int64_t kLane, int64_t kGroup = kBytes / 2>
  ROLL_INLINE void reverse_lanes() {
    if constexpr (kGroup >= kLane) {
      constexpr int64_t kBits = 8 * kGroup;
      constexpr uint64_t kLow = ~uint64_t{0} / ((uint64_t{1} << kBits) + 1);
      const uint64_t wide = bits;
      bits = static_cast<Bits>(
          ((wide & kLow) << kBits) | ((wide >> kBits) & kLow));
      reverse_lanes<kLane, kGroup / 2>();
    }
  }
};

template <int64_t kBytes>
struct Chunk : std::conditional_t<(kBytes > 8), Vector<kBytes>, Word<kBytes>> {
  ROLL_INLINE explicit Chunk(const void* from) {
    this->load(from);
  }
};

// Integer arithmetic, because the address may lie outside the tensor.
ROLL_INLINE void prefetch(const char* address, int64_t ahead) {
  const uintptr_t target =
      reinterpret_cast<uintptr_t>(address) + static_cast<uintptr_t>(ahead);
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  prefetch_line(reinterpret_cast<const void*>(target));
}

} // namespace torch_roll_inplace::cpu
