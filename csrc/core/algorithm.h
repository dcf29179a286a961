#pragma once

#include <cstdint>

namespace torch_roll_inplace {

enum class Algorithm : uint8_t { kAuto, kReversal };

inline Algorithm algorithm_for(bool reversal) {
  return reversal ? Algorithm::kReversal : Algorithm::kAuto;
}

} // namespace torch_roll_inplace
