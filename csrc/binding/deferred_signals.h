// Makes a signal such as SIGTERM wait for a roll, for the CPU kernels of
// tensors and arrays. A process that ends in the middle of a roll leaves the
// data partly moved, and loses the bytes that were in scratch memory. In a
// mapped file, that damage outlasts the process.
#pragma once

#include <cstdint>

#ifndef _WIN32
#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#endif

namespace torch_roll_inplace {

// Compiled code and C++ programs do not say whether a tensor may lie in a
// mapped file, and the stable ABI cannot ask. So every roll of this many bytes
// defers signals. A smaller one would notice the system calls.
constexpr int64_t kMinBytesToDeferSignals = int64_t{16} << 20;

#ifdef _WIN32
// Windows ends a process without sending it a signal.
struct DeferredSignals {
  explicit DeferredSignals(bool /*is_needed*/) {}
};
#else
// While any thread has one of these objects, a signal that would end the
// process is only noted. The process dies of that signal when the last object
// is gone. Signals that the program handles or ignores are left alone.
class DeferredSignals {
 public:
  explicit DeferredSignals(bool is_needed) : is_needed_(is_needed) {
    if (!is_needed) {
      return;
    }
    // A forked child does not have the threads that were rolling.
    [[maybe_unused]] static const int registered =
        pthread_atfork(nullptr, nullptr, [] { rolls = pending = 0; });
    // No roll may start once a signal waits, or threads could defer it for
    // ever.
    for (++rolls; pending != 0; ++rolls) {
      finish_roll();
      usleep(1000);
    }
    replace_handlers(SIG_DFL, &note);
  }

  DeferredSignals(const DeferredSignals&) = delete;
  DeferredSignals& operator=(const DeferredSignals&) = delete;

  ~DeferredSignals() {
    if (is_needed_) {
      finish_roll();
    }
  }

 private:
  static void replace_handlers(void (*from)(int), void (*to)(int)) {
    // Schedulers, terminals and resource limits end a job with these.
    for (const int number :
         {SIGTERM, SIGHUP, SIGINT, SIGUSR1, SIGUSR2, SIGXCPU}) {
      struct sigaction action{};
      if (sigaction(number, nullptr, &action) == 0 &&
          action.sa_handler == from) {
        action.sa_handler = to;
        action.sa_flags = SA_RESTART;
        sigaction(number, &action, nullptr);
      }
    }
  }

  static void note(int number) {
    ++rolls;
    pending = number;
    finish_roll();
  }

  static void finish_roll() {
    if (--rolls == 0) {
      replace_handlers(&note, SIG_DFL);
      if (pending != 0) {
        kill(getpid(), pending);
        pending = 0; // The first process of a container survives that.
      }
    }
  }

  static inline std::atomic<int> rolls = 0;
  static inline std::atomic<int> pending = 0;
  bool is_needed_;
};
#endif

} // namespace torch_roll_inplace
