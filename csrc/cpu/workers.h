// How kernels get threads, and how they divide work among them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>

namespace torch_roll_inplace::cpu {

// Below this, waking another thread costs more than it saves.
constexpr int64_t kMinBytesPerWorker = int64_t{176} * 1024;

// Worker `part` of `parts` that are on the same job.
struct Share {
  int64_t part = 0;
  int64_t parts = 1;

  // This worker's range of `count` equal things is [begin, end).
  int64_t begin(int64_t count) const {
    return count / parts * part + std::min(count % parts, part);
  }
  int64_t end(int64_t count) const {
    return Share{part + 1, parts}.begin(count);
  }
};

// One worker's portion of `count` equal jobs: a range to do alone and, when
// the jobs do not go round evenly, a share in one of those left over.
struct Portion {
  int64_t begin = 0;
  int64_t end;
  bool has_shared_job = false;
  int64_t shared_job = 0;
  Share share;

  Portion(int64_t count, Share worker) : end(count) {
    if (worker.parts == 1) {
      return;
    }
    const int64_t each = count / worker.parts;
    const int64_t left = count % worker.parts;
    begin = each * worker.part;
    end = begin + each;
    if (left > 0) {
      const int64_t team = worker.part % left;
      has_shared_job = true;
      shared_job = count - left + team;
      share = {worker.part / left, (worker.parts - team + left - 1) / left};
    }
  }
};

struct Workers {
  // Calls task(0) to task(count - 1), in any order and on any threads, and
  // returns when all have. Tasks never wait for each other.
  using ParallelFor =
      void (*)(int64_t count, const std::function<void(int64_t)>& task);

  int64_t count = 1;
  ParallelFor parallel_for = nullptr;

  // As many of these workers as `bytes` of data can keep busy.
  Workers enough_for(int64_t bytes) const {
    return {
        std::clamp<int64_t>(bytes / kMinBytesPerWorker, 1, count),
        parallel_for};
  }

  template <typename Task>
  void run(const Task& task) const {
    if (count == 1) {
      task(Share{});
      return;
    }
    const auto numbered = [&](int64_t part) { task(Share{part, count}); };
    // A std::function made from a reference never allocates.
    parallel_for(count, std::cref(numbered));
  }
};

} // namespace torch_roll_inplace::cpu
