// The threads of one CUDA block as coroutines, so that a kernel's own barriers
// decide what runs before what.
#pragma once

#include <ucontext.h>

#include <functional>
#include <vector>

#include "problems.h"

namespace torch_roll_inplace::testing {

class BlockThreads {
 public:
  // Runs every thread up to its next barrier, in shuffled order, and again
  // until all have returned. `on_resume` hears of each thread and phase.
  static void run(
      unsigned count,
      Random& random,
      const std::function<void()>& kernel,
      const std::function<void(unsigned, int)>& on_resume) {
    body = &kernel;
    threads.resize(std::max<size_t>(threads.size(), count));
    std::vector<unsigned> order(count);
    std::iota(order.begin(), order.end(), 0);
    for (const unsigned i : order) {
      threads[i].start();
    }
    returned = 0;
    for (int phase = 0; returned == 0; ++phase) {
      std::shuffle(order.begin(), order.end(), random.engine);
      for (const unsigned i : order) {
        on_resume(i, phase);
        current = &threads[i].context;
        swapcontext(&scheduler, current);
      }
    }
    expect(returned == count, "every thread of a block reaches every barrier");
  }

  static void barrier() {
    swapcontext(current, &scheduler);
  }

 private:
  struct Thread {
    ucontext_t context;
    std::vector<char> stack;

    void start() {
      stack.resize(size_t{64} * 1024);
      getcontext(&context);
      context.uc_stack = {stack.data(), 0, stack.size()};
      context.uc_link = &scheduler;
      makecontext(&context, enter, 0);
    }
  };

  static void enter() {
    (*body)();
    ++returned;
  }

  static inline std::vector<Thread> threads;
  static inline ucontext_t scheduler;
  static inline ucontext_t* current = nullptr;
  static inline const std::function<void()>* body = nullptr;
  static inline unsigned returned = 0;
};

} // namespace torch_roll_inplace::testing
