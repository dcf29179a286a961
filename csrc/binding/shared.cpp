// Defines the functions that both libraries export to _library.py.
#include "binding/moves.h"
#include "core/compiler.h"

#ifndef ROLL_SOURCE_DIGEST
#define ROLL_SOURCE_DIGEST unknown
#endif
#define ROLL_QUOTE(word) #word
#define ROLL_TEXT_OF(macro) ROLL_QUOTE(macro)

namespace torch_roll_inplace {

// Python compares this digest with its checkout's, to catch a stale build.
ROLL_EXPORT const char* torch_roll_inplace_source_digest() {
  return ROLL_TEXT_OF(ROLL_SOURCE_DIGEST);
}

ROLL_EXPORT int64_t* torch_roll_inplace_moves_of_thread() {
  return &moves_of_thread();
}

} // namespace torch_roll_inplace
