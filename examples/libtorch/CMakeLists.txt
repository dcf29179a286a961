cmake_minimum_required(VERSION 3.18)
project(torch_roll_inplace_examples LANGUAGES CXX)

# Not find_package(Torch): with a CUDA build of torch, that needs a full CUDA
# toolkit, and these programs use the CPU only.
find_path(TORCH_INCLUDE ATen/ATen.h REQUIRED)
find_library(TORCH torch REQUIRED)
find_library(TORCH_CPU torch_cpu REQUIRED)
find_library(TORCH_C10 c10 REQUIRED)

set(PROGRAMS run_package)
if(EXISTS ${TORCH_INCLUDE}/torch/script.h)
  list(APPEND PROGRAMS run_archive)
endif()

foreach(program ${PROGRAMS})
  add_executable(${program} ${program}.cpp)
  target_compile_features(${program} PRIVATE cxx_std_20)
  target_include_directories(${program} SYSTEM PRIVATE
    ${TORCH_INCLUDE} ${TORCH_INCLUDE}/torch/csrc/api/include)
  target_link_libraries(${program} PRIVATE
    ${TORCH_CPU} ${TORCH_C10} ${CMAKE_DL_LIBS})
endforeach()

# A package's own code needs libtorch, but does not know where it is.
target_link_libraries(run_package PRIVATE -Wl,--no-as-needed ${TORCH})
