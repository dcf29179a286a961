// Runs a TorchScript archive that uses roll_, with no Python.
//
//   run_archive LIBRARY ARCHIVE [--grad]
//
// LIBRARY is torch_roll_inplace.library_path(). The archive gets the numbers 0
// to 11 as a 3x4 tensor and, if it takes a second argument, the shifts 0, 1, 2.
// With --grad, the gradient is printed too.
#include <dlfcn.h>
#include <torch/script.h>

#include <iostream>
#include <string_view>

#include "print.h"

namespace {

void run(const char* archive, bool with_grad) {
  const at::AutoGradMode grad_mode(with_grad);
  const at::Tensor numbers = torch::arange(12, torch::kFloat).view({3, 4});
  const at::Tensor input = numbers.clone().requires_grad_(with_grad);
  torch::jit::Module module = torch::jit::load(archive);
  std::vector<c10::IValue> inputs = {input, torch::arange(3)};
  inputs.resize(module.get_method("forward").num_inputs() - 1); // less `self`
  const at::Tensor output = module.forward(inputs).toTensor();
  print("output", output);
  if (with_grad) {
    output.backward(numbers);
    print("gradient", input.grad());
  }
}

} // namespace

int main(int argc, char** argv) {
  const bool with_grad = argc == 4 && std::string_view(argv[3]) == "--grad";
  if (argc != 3 && !with_grad) {
    std::cerr << "usage: run_archive LIBRARY ARCHIVE [--grad]\n";
    return 2;
  }
  // Loading the library registers the operators.
  // NOLINTNEXTLINE(clang-analyzer-optin.taint.GenericTaint)
  if (dlopen(argv[1], RTLD_NOW) == nullptr) {
    std::cerr << dlerror() << "\n";
    return 1;
  }
  try {
    run(argv[2], with_grad);
  } catch (const std::exception& error) {
    std::cerr << error.what() << "\n";
    return 1;
  }
}
