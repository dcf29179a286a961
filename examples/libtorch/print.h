#pragma once

#include <ATen/core/Tensor.h>

#include <iostream>

inline void print(const char* name, const at::Tensor& tensor) {
  const at::Tensor values = tensor.flatten();
  std::cout << name << ":";
  for (int64_t i = 0; i < values.numel(); ++i) {
    std::cout << " " << values[i].item<float>();
  }
  std::cout << "\n";
}
