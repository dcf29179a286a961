// Gives plain_memory.cpp threads that last for one roll of a NumPy array.
// We do not use torch's pool there, since it hangs in a forked child if the
// parent has used it.
#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "cpu/workers.h"

namespace torch_roll_inplace {

class CallThreads {
 public:
  explicit CallThreads(int64_t most) : most_(most) {}

  CallThreads(const CallThreads&) = delete;
  CallThreads& operator=(const CallThreads&) = delete;

  ~CallThreads() {
    {
      const std::scoped_lock lock(mutex_);
      is_over_ = true;
    }
    changed_.notify_all();
    for (std::thread& thread : threads_) {
      thread.join();
    }
  }

  // Only the thread that calls this function may use the result.
  cpu::Workers workers() {
    of_caller = this;
    return {most_, [](int64_t count, const Task& task) {
              of_caller->run(count, task);
            }};
  }

 private:
  using Task = std::function<void(int64_t)>;
  using Lock = std::unique_lock<std::mutex>;

  void run(int64_t count, const Task& task) {
    Lock lock(mutex_);
    task_ = &task;
    unclaimed_ = unfinished_ = count;
    try {
      while (static_cast<int64_t>(threads_.size()) < count - 1) {
        threads_.emplace_back([this] {
          Lock own(mutex_);
          work_until(own, [this] { return is_over_; });
        });
      }
    } catch (const std::exception&) { // NOLINT(bugprone-empty-catch)
      // Bytes may have moved, so the roll goes on with fewer threads.
    }
    changed_.notify_all();
    work_until(lock, [this] { return unfinished_ == 0; });
  }

  template <typename IsDone>
  void work_until(Lock& lock, const IsDone& is_done) {
    while (!is_done()) {
      if (unclaimed_ == 0) {
        changed_.wait(lock);
        continue;
      }
      const int64_t part = --unclaimed_;
      lock.unlock();
      (*task_)(part);
      lock.lock();
      if (--unfinished_ == 0) {
        changed_.notify_all();
      }
    }
  }

  static inline thread_local CallThreads* of_caller = nullptr;

  int64_t most_;
  std::vector<std::thread> threads_;
  std::mutex mutex_;
  std::condition_variable changed_;
  const Task* task_ = nullptr;
  int64_t unclaimed_ = 0;
  int64_t unfinished_ = 0;
  bool is_over_ = false;
};

} // namespace torch_roll_inplace
