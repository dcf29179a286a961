// Functions that Python calls with no dispatcher and no ctypes between, which
// would cost more than a small roll does.
//
// The library links no Python, so that libtorch programs can load it. Instead
// _fast_path.py hands over the few functions of Python's stable ABI that it
// needs. Each entry returns whether it rolled. It never refuses: whatever it
// does not know to be right it leaves, untouched, to the dispatcher.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <new>
#include <thread>

#include "binding/arguments.h"
#include "binding/moves.h"

namespace torch_roll_inplace::python {

struct Object;

// Py_buffer.
struct Buffer {
  char* data;
  Object* owner;
  std::ptrdiff_t bytes;
  std::ptrdiff_t width;
  int is_read_only;
  int rank;
  char* format;
  std::ptrdiff_t* sizes;
  std::ptrdiff_t* strides;
  std::ptrdiff_t* suboffsets;
  void* internal;
};

// In the order of _fast_path.py.
struct Api {
  Object* none;
  Object* int_type;
  Object* tuple_type;
  Object* list_type;
  Object* runtime_error;
  Object* (*type_of)(Object*);
  void (*release)(Object*);
  long long (*as_int)(Object*, int* overflow);
  std::ptrdiff_t (*length)(Object*);
  Object* (*item)(Object*, std::ptrdiff_t);
  Object* (*as_bool)(long);
  void* (*leave_gil)();
  void (*enter_gil)(void*);
  void (*raise)(Object* type, const char*);
  void (*clear_error)();
  int (*get_buffer)(Object*, Buffer*, int flags);
  void (*release_buffer)(Buffer*);
  // These are torch's, and null if it lacks them.
  AOTITorchError (*tensor_of)(Object*, AtenTensorHandle*);
  void (*bump_version)(AtenTensorHandle);
  bool (*has_observers)();
};

// Each library has its own.
inline Api api;

inline Object* type_of(Object* object) {
  Object* type = api.type_of(object);
  api.release(type);
  return type;
}

inline bool read_int(Object* object, Ints& values) {
  int overflow = type_of(object) != api.int_type;
  values.push_back(overflow != 0 ? 0 : api.as_int(object, &overflow));
  return overflow == 0;
}

inline bool read_ints(Object* object, Ints& values) {
  const Object* type = type_of(object);
  if (type != api.tuple_type && type != api.list_type) {
    return read_int(object, values);
  }
  bool is_read = true;
  for (std::ptrdiff_t i = 0; is_read && i < api.length(object); ++i) {
    Object* item = api.item(object, i);
    is_read = item != nullptr && read_int(item, values);
    api.release(item);
  }
  api.clear_error(); // another thread may have shortened the list
  return is_read;
}

// Before 3.14, Python ends a daemon thread that asks for the GIL during its
// exit, by unwinding it (cpython#87135). Our callers' destructors need the GIL,
// so the thread hangs here instead, as it does from 3.14 on.
inline void enter_gil(void* state) {
  struct HangsIfUnwound {
    bool has_gil = false;
    ~HangsIfUnwound() {
      while (!has_gil) {
        std::this_thread::sleep_for(std::chrono::hours(1));
      }
    }
  } guard;
  api.enter_gil(state);
  guard.has_gil = true;
}

// Lets other threads run during `plans`, unless they are over so soon that
// changing hands would take longer. A launch on a device may always wait.
template <typename Run>
bool without_gil(const std::vector<Plan>& plans, bool is_cpu, const Run& run) {
  constexpr int64_t kMaxBriefBytes = 4096;
  if (is_cpu && plans[0].bytes() <= kMaxBriefBytes) {
    return run();
  }
  void* state = api.leave_gil();
  bool result = false;
  std::exception_ptr error;
  try {
    result = run();
  } catch (const std::exception&) {
    error = std::current_exception();
  }
  enter_gil(state);
  if (error) {
    std::rethrow_exception(error);
  }
  return result;
}

// `arguments` are an object, its shifts and its dims. `plan(shifts, dims)`
// returns plans or throws, `move(plans)` returns whether it ran them, and
// `finish()` follows a roll, even one that moves nothing or fails part way.
template <typename MakePlans, typename Move, typename Finish>
Object* roll(
    Object* const* arguments,
    const MakePlans& plan,
    const Move& move,
    const Finish& finish) {
  std::vector<Plan> plans;
  try {
    Ints shifts;
    Ints dims;
    if (!read_ints(arguments[1], shifts) ||
        (arguments[2] != api.none && !read_ints(arguments[2], dims))) {
      return api.as_bool(0);
    }
    plans = plan(shifts, dims);
  } catch (const std::exception&) {
    return api.as_bool(0);
  }
  const int64_t moves = moves_of_thread();
  try {
    const bool has_moved = plans.empty() || move(plans);
    if (has_moved) {
      finish();
    }
    return api.as_bool(has_moved ? 1 : 0);
  } catch (const std::bad_alloc&) { // which comes before the first move
    return api.as_bool(0);
  } catch (const std::exception& error) {
    if (moves_of_thread() != moves) {
      finish();
    }
    api.raise(api.runtime_error, error.what());
    return nullptr;
  }
}

// For an ordinary tensor of `Device`. With a fourth argument, the version is
// left for autograd to move.
template <typename Device>
Object* roll_tensor(Object* const* arguments, std::ptrdiff_t count) {
  AtenTensorHandle handle = nullptr;
  if (api.has_observers() ||
      api.tensor_of(arguments[0], &handle) != AOTI_TORCH_SUCCESS) {
    return api.as_bool(0);
  }
  const Tensor self(handle);
  return roll(
      arguments,
      [&](const Ints& shifts, const Ints& dims) {
        return checked_plans(view_of(self), shifts, dims);
      },
      [&](const std::vector<Plan>& plans) {
        return without_gil(plans, self.is_cpu(), [&] {
          const bool has_code = Device::why_no_code(self) == nullptr;
          if (has_code) {
            Device::roll(self, plans, Algorithm::kAuto);
          }
          return has_code;
        });
      },
      [&] {
        if (count == 3) {
          api.bump_version(handle);
        }
      });
}

} // namespace torch_roll_inplace::python
