// Copies each line to its place in another buffer. Workers write runs of items,
// and no two runs have the same destination.
#include <algorithm>

#include "core/index.h"
#include "cpu/mover.h"
#include "cpu/roll.h"
#include "cpu/scratch_memory.h"

namespace torch_roll_inplace::cpu {

void rolled_copy(
    char* to,
    const char* from,
    const Plan& plan,
    const Workers& workers) {
  constexpr int64_t kPrefetchBytes = 4096;
  const Dims dims = split_into_lanes(plan, 1);
  const int along = choose_line(dims);
  const Dim line = dims[along];
  const Mover mover(dims, along);
  const int64_t items = plan.bytes() / mover.item_bytes();
  const Workers team = workers.enough_for(plan.bytes());
  const ScratchMemory scratch(team.count * Mover::kTempBytes);
  team.run([&](Share worker) {
    char* temp = scratch.get() + worker.part * Mover::kTempBytes;
    for (int64_t item = worker.begin(items); item < worker.end(items);) {
      int64_t count = worker.end(items) - item;
      int64_t target = plan.offset;
      int64_t source = plan.offset;
      int64_t rest = item;
      for (int d = along; d >= 0; rest /= dims[d--].size) {
        const Dim& dim = dims[d];
        const int64_t index = rest % dim.size;
        const int64_t old = add_mod(index, dim.size - dim.shift, dim.size);
        target += index * dim.stride;
        source += old * dim.stride;
        if (d == along) {
          count = std::min(count, line.size - std::max(index, old));
        }
      }
      // A move only reads its source.
      char* first = const_cast<char*>(from) + source;
      mover.move({to + target, first, count, kPrefetchBytes, temp});
      item += count;
    }
  });
}

} // namespace torch_roll_inplace::cpu
