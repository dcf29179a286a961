cmake_minimum_required(VERSION 3.18)
project(run_archive LANGUAGES CXX)

# Not find_package(Torch): with a CUDA build of torch, that needs a full CUDA
# toolkit, and this program uses the CPU only.
find_path(TORCH_INCLUDE torch/script.h REQUIRED)
find_library(TORCH_CPU torch_cpu REQUIRED)
find_library(TORCH_C10 c10 REQUIRED)

add_executable(run_archive run_archive.cpp)
target_compile_features(run_archive PRIVATE cxx_std_20)
target_include_directories(run_archive SYSTEM PRIVATE
  ${TORCH_INCLUDE} ${TORCH_INCLUDE}/torch/csrc/api/include)
target_link_libraries(run_archive PRIVATE
  ${TORCH_CPU} ${TORCH_C10} ${CMAKE_DL_LIBS})
