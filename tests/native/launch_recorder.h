// Full sizes cannot be simulated, but their launches can be inspected, since
// choosing a kernel touches no memory.
#pragma once

#include <algorithm>
#include <vector>

#include "simulated_gpu.h"

namespace torch_roll_inplace::testing {

struct LaunchRecorder {
  template <int64_t kBytes>
  using Lane = SimulatedGpu::Lane<kBytes>;
  template <typename T>
  using Cell = T;

  struct Launch {
    const char* kernel;
    int64_t blocks;
    int64_t bytes; // that it moves, roughly
    int64_t items = 0;
    size_t index_bytes = 0;
  };
  std::vector<Launch> launches;

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) {
    const auto items = static_cast<int64_t>(kernel.items);
    Launch record{"reversal", blocks, 2 * items, items, sizeof(kernel.items)};
    if constexpr (requires { kernel.length; }) {
      record.kernel = "cycles";
      record.bytes = items * static_cast<int64_t>(kernel.length);
    }
    if constexpr (requires { kernel.lines; }) {
      record.bytes *= sizeof(*kernel.lines.data);
    } else {
      record.bytes *= sizeof(*kernel.data);
    }
    launches.push_back(record);
  }

  template <typename Kernel>
  void launch_tiles(
      const Kernel& /*kernel*/,
      unsigned blocks,
      unsigned /*threads*/,
      int64_t shared_bytes) {
    launches.push_back({"tiles", blocks, blocks * shared_bytes});
  }

  Launch main_launch() const {
    return std::ranges::max(launches, {}, &Launch::bytes);
  }
};

} // namespace torch_roll_inplace::testing
