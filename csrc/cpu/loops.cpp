#include "cpu/loops.h"

#include <algorithm>
#include <cstdlib>
#include <string_view>
#include <type_traits>

#include "cpu/copy_loops.h"
#include "cpu/swap_loops.h"

namespace torch_roll_inplace::cpu {
namespace {

constexpr Loops kPortable = {
    "portable",
    copy_rolled<16>,
    copy_packed<16>,
    copy_each_rolled<16>,
    swap_plain<16>,
    swap_reversed<16>,
#ifdef ROLL_X86
    nullptr
#else
    shuffle_rows
#endif
};

#ifdef ROLL_X86
struct LeavingAvx2 {
  ROLL_INLINE ~LeavingAvx2() {
    leave_avx2();
  }
};

// The loops are always inlined, so they take on this wrapper's target.
template <auto kLoop, typename... Args>
ROLL_TARGET_AVX2 std::invoke_result_t<decltype(kLoop), Args...> with_avx2(
    Args... args) {
  [[maybe_unused]] const LeavingAvx2 afterwards{};
  return kLoop(args...);
}

constexpr Loops kAvx2 = {
    "avx2",
    with_avx2<copy_rolled<32>>,
    with_avx2<copy_packed<32>>,
    with_avx2<copy_each_rolled<32>>,
    with_avx2<swap_plain<32>>,
    with_avx2<swap_reversed<32>>,
    with_avx2<shuffle_rows>};

constexpr Loops kAvx512 = [] {
  Loops loops = kAvx2;
  loops.name = "avx512";
  loops.has_avx512 = true;
  return loops;
}();
#endif

const Loops& choose_loops() {
#ifdef ROLL_X86
  const char* capability = std::getenv("ATEN_CPU_CAPABILITY");
  const std::string_view asked = capability != nullptr ? capability : "";
  if (asked != "default" && has_avx2()) {
    return asked != "avx2" && has_avx512() ? kAvx512 : kAvx2;
  }
#endif
  return kPortable;
}

} // namespace

void WrapMask::set(int64_t row_bytes, int64_t shift_bytes) {
  row = row_bytes;
  shift = shift_bytes;
  std::fill_n(wrapped.begin(), shift, ~char{0});
  std::fill_n(wrapped.begin() + shift, row - shift, char{0});
  const int64_t needed = row + kBlock;
  for (int64_t filled = row; filled < needed; filled *= 2) {
    std::copy_n(
        wrapped.begin(),
        std::min(filled, needed - filled),
        wrapped.begin() + filled);
  }
}

const Loops& loops() {
  static const Loops& chosen = choose_loops();
  return chosen;
}

} // namespace torch_roll_inplace::cpu
