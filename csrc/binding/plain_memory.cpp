// Defines plain C functions for memory that need not be a tensor's, such as a
// NumPy array's. _library.py packs their arguments and calls them by ctypes.
#include <cstdint>
#include <cstring>
#include <new>
#include <stdexcept>
#include <string>

#include "binding/arguments.h"
#include "binding/call_threads.h"
#include "binding/deferred_signals.h"
#include "core/compiler.h"
#include "core/overlap.h"
#include "cpu/loops.h"
#include "cpu/roll.h"

namespace torch_roll_inplace {
namespace {

// Reads 64-bit numbers in turn.
class Packed {
 public:
  explicit Packed(const char* bytes) : next_(bytes) {}

  int64_t number() {
    int64_t value = 0;
    std::memcpy(&value, next_, sizeof(value));
    next_ += sizeof(value);
    return value;
  }

  char* address() {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return reinterpret_cast<char*>(number());
  }

  // Reads a count, and then that many numbers.
  Ints list() {
    Ints values(number());
    for (int64_t& value : values) {
      value = number();
    }
    return values;
  }

  // Reads the element width, the list of sizes, and as many strides in bytes.
  View view() {
    View view{number(), {}};
    for (const int64_t size : list()) {
      view.dims.push_back({size, number(), 0});
    }
    return view;
  }

 private:
  const char* next_;
};

// Describes an array. Only the listed fields of its elements may move.
struct Array {
  char* data;
  CallThreads threads;
  DeferredSignals signals;
  View whole;
  Ints fields; // This has the offset and the width of each field.

  explicit Array(Packed& packed)
      : data(packed.address()),
        threads(packed.number()),
        signals(packed.number() != 0),
        whole(packed.view()),
        fields(packed.list()) {}
};

void roll_array(Packed packed) {
  Array array(packed);
  const Ints shifts = packed.list();
  const Ints dims = packed.list();
  const Algorithm algorithm = algorithm_for(packed.number() != 0);
  if (array.fields.size() != 2) {
    checked_plans(array.whole, shifts, dims);
  }
  std::vector<Plan> plans;
  for (size_t i = 0; i < array.fields.size(); i += 2) {
    const View field{array.fields[i + 1], array.whole.dims};
    for (Plan& plan : checked_plans(field, shifts, dims)) {
      plan.offset += array.fields[i];
      plans.push_back(plan);
    }
  }
  cpu::roll(array.data, plans, algorithm, array.threads.workers());
}

// The caller passes positive strides, and aligned shifts of 64 bits.
void roll_array_lines(Packed packed) {
  Array array(packed);
  const char* shifts = packed.address();
  const Ints shifts_strides = packed.list();
  const ShiftType type{sizeof(int64_t), packed.number() != 0};
  const int64_t dim = packed.number();
  const bool inverse = packed.number() != 0;
  check_no_self_overlap(array.whole);
  if (array.whole.dims[dim].size == 1) {
    return;
  }
  for (size_t i = 0; i < array.fields.size(); i += 2) {
    const View field{array.fields[i + 1], array.whole.dims};
    cpu::roll_each(
        array.data + array.fields[i],
        shifts,
        plan_lines(field, dim, shifts_strides, type, inverse),
        array.threads.workers());
  }
}

// Returns null, or a Python exception's name, a colon and its message.
const char* error_of(void (*function)(Packed), const char* arguments) {
  thread_local std::string message;
  try {
    function(Packed(arguments));
    return nullptr;
  } catch (const std::bad_alloc&) {
    return "MemoryError:no memory for a roll's scratch";
  } catch (const std::out_of_range& error) {
    message = std::string("IndexError:") + error.what();
  } catch (const std::exception& error) {
    message = std::string("RuntimeError:") + error.what();
  }
  return message.c_str();
}

} // namespace

ROLL_EXPORT const char* torch_roll_inplace_vector_path() {
  return cpu::loops().name;
}

ROLL_EXPORT bool torch_roll_inplace_may_overlap_itself(const char* arguments) {
  return self_overlap(Packed(arguments).view()) != Overlap::kNo;
}

ROLL_EXPORT bool torch_roll_inplace_may_overlap(const char* arguments) {
  Packed packed(arguments);
  const View a = packed.view();
  const View b = packed.view();
  return mutual_overlap(a, b, packed.number()) != Overlap::kNo;
}

ROLL_EXPORT const char* torch_roll_inplace_roll_array(const char* arguments) {
  return error_of(roll_array, arguments);
}

ROLL_EXPORT const char* torch_roll_inplace_roll_array_lines(
    const char* arguments) {
  return error_of(roll_array_lines, arguments);
}

} // namespace torch_roll_inplace
