// Defines the operators when the CPU library is loaded.
//
// Stored files can name all of them but the last five. So those schemas may
// only gain trailing arguments with defaults, or take SymInt in place of int.
#include <torch/csrc/stable/library.h>

#include <string>

#include "binding/public_ops.h"
#include "core/compiler.h"

namespace torch_roll_inplace {
namespace {

constexpr const char* kRollSchema =
    "roll_(Tensor(a!) self, SymInt[1] shifts, int[1] dims=[], *, "
    "str algorithm=\"auto\") -> Tensor(a!)";

// TorchScript looks `x.roll_(...)` up as aten::roll_. If PyTorch has that
// operator, defining it fails and PyTorch's stays. This uses the C interface
// because what the C++ one does on failure depends on the version.
bool define_tensor_method() noexcept {
  TorchLibraryHandle schemas = nullptr;
  TorchLibraryHandle kernels = nullptr;
  return aoti_torch_library_init_fragment(
             "aten", __FILE__, __LINE__, &schemas) == AOTI_TORCH_SUCCESS &&
      aoti_torch_library_def(schemas, kRollSchema) == AOTI_TORCH_SUCCESS &&
      aoti_torch_library_init_impl(
          "aten", "CompositeImplicitAutograd", __FILE__, __LINE__, &kernels) ==
      AOTI_TORCH_SUCCESS &&
      torch_library_impl(
          kernels, "roll_", TORCH_BOX(&forward_to_roll), TORCH_ABI_VERSION) ==
      AOTI_TORCH_SUCCESS;
}

const bool kOwnsTensorMethod = define_tensor_method();

} // namespace

STABLE_TORCH_LIBRARY(torch_roll_inplace, m) {
  m.def(kRollSchema);
  m.def("fftshift_(Tensor(a!) self, int[1]? dim=None) -> Tensor(a!)");
  m.def("ifftshift_(Tensor(a!) self, int[1]? dim=None) -> Tensor(a!)");
  m.def("roll_each_v2_(Tensor(a!) self, Tensor shifts, int dim) -> Tensor(a!)");
  // Files of versions up to 0.5 name this one. It also takes shifts of a lower
  // rank, and broadcasts them from the right.
  m.def("roll_each_(Tensor(a!) self, Tensor shifts, int dim) -> Tensor(a!)");

  // These return rolled copies. Compilers and dispatch modes see one, and then
  // a copy_. `dims` is optional because AOTInductor cannot pass an empty list.
  m.def(
      "_rolled(Tensor self, SymInt[] shifts, int[]? dims, bool reversal) "
      "-> Tensor");
  m.def(
      "_rolled_each(Tensor self, Tensor shifts, int dim, bool inverse) "
      "-> Tensor");
  // These make a whole roll. Traced derivatives and older AOTInductor packages
  // name them.
  m.def(
      "_roll(Tensor(a!) self, SymInt[] shifts, int[]? dims, bool reversal) "
      "-> ()");
  m.def(
      "_roll_each(Tensor(a!) self, Tensor shifts, int dim, bool inverse) "
      "-> ()");

  // These only move bytes. Eager rolls and Inductor's code call them, so
  // AOTInductor packages name them.
  m.def(
      "_roll_eagerly(Tensor(a!) self, SymInt[] shifts, int[]? dims, "
      "bool reversal) -> ()");
  m.def(
      "_roll_each_eagerly(Tensor(a!) self, Tensor shifts, int dim, "
      "bool inverse) -> ()");
  // This gives freed memory back to the system. It claims to write to its
  // argument only so that TorchScript keeps it, and keeps it in its place.
  m.def("_trim_heap(Tensor(a!) buffer) -> ()");
  // Files of versions up to 0.2 name this for the roll of a NumPy array.
  m.def(
      "_roll_bytes(Tensor(a!) memory, int width, int[] sizes, int[] strides, "
      "int[] shifts, int[] dims, bool reversal) -> ()");

  // No stored file names the rest, so they may change. This one spares the
  // commonest eager call the boxing of two lists.
  m.def("_roll_one_dim(Tensor(a!) self, int shift, int dim) -> ()");
  // These move the bytes of a CPU tensor that may lie in a mapped file, and
  // make signals wait whatever its size.
  m.def(
      "_roll_mapped(Tensor(a!) self, int[] shifts, int[]? dims, "
      "bool reversal) -> ()");
  m.def(
      "_roll_each_mapped(Tensor(a!) self, Tensor shifts, int dim, "
      "bool inverse) -> ()");
  // The CUDA kernels call these Python kernels on a GPU for which the library
  // has no code.
  m.def(
      "_roll_in_pieces(Tensor(a!) self, int[] shifts, int[]? dims, "
      "bool reversal) -> ()");
  m.def(
      "_roll_each_in_pieces(Tensor(a!) self, Tensor shifts, int dim, "
      "bool inverse) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(torch_roll_inplace, Autograd, m) {
  register_public_kernels(m);
}

} // namespace torch_roll_inplace

ROLL_EXPORT bool torch_roll_inplace_owns_tensor_method() {
  return torch_roll_inplace::kOwnsTensorMethod;
}
