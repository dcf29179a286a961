// Runs an AOTInductor package that uses roll_, with no Python.
//
//   run_package LIBRARY PACKAGE
//
// LIBRARY is torch_roll_inplace.library_path(). The package is called three
// times, and keeps its buffers from one call to the next. Call n gets the
// numbers 12n to 12n + 11 as a 3x4 tensor.
#include <ATen/ops/arange.h>
#include <dlfcn.h>
#include <torch/csrc/inductor/aoti_package/model_package_loader.h>

#include <iostream>

#include "print.h"

int main(int argc, char** argv) {
  if (argc != 3) {
    std::cerr << "usage: run_package LIBRARY PACKAGE\n";
    return 2;
  }
  // Loading the library registers the operators.
  // NOLINTNEXTLINE(clang-analyzer-optin.taint.GenericTaint)
  if (dlopen(argv[1], RTLD_NOW) == nullptr) {
    std::cerr << dlerror() << "\n";
    return 1;
  }
  try {
    torch::inductor::AOTIModelPackageLoader package(argv[2]);
    for (int first = 0; first < 36; first += 12) {
      const at::Tensor numbers = at::arange(first, first + 12, at::kFloat);
      print("output", package.run({numbers.view({3, 4})}).at(0));
    }
  } catch (const std::exception& error) {
    std::cerr << error.what() << "\n";
    return 1;
  }
}
