cmake_minimum_required(VERSION 3.24)
project(dltmle LANGUAGES CXX)

option(DLTMLE_WERROR "Treat compiler warnings as errors" OFF)
option(DLTMLE_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
option(DLTMLE_PORTABLE16 "Also build AVX-512's lane width and tiles from portable code, to test them anywhere" OFF)
option(DLTMLE_EMULATOR "Also build the CUDA module over csrc/emulator, to test it without a GPU" OFF)
option(DLTMLE_REPLAY "Build the stand-alone kernel check instead of the Python modules" OFF)
# setup.py builds this one apart from the rest, so that an install survives its failure.
option(DLTMLE_ONLY_CUDA "Build the CUDA module instead of the others" OFF)

# torch brings an OpenMP runtime. With GCC on Linux ours is the same one, and anywhere else it would be a second.
if(CMAKE_SYSTEM_NAME STREQUAL Linux AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  set(shares_openmp ON)
endif()
option(DLTMLE_OPENMP "Run on OpenMP's threads, if it is found, and not on a pool of our own" ${shares_openmp})

if(MSVC)
  message(FATAL_ERROR "dltmle's kernels need GCC's vector types, which Microsoft's compiler lacks. Set CXX to g++ (MinGW) or clang++.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
include_directories(csrc)

# Left free, clang and GCC from 13 on fuse a sum's multiply-adds in one way in one tile and another in the next. A
# patient's last bits would then depend on their neighbours.
set(host_flags -Wall -Wextra -fno-math-errno)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  list(APPEND host_flags -ffp-contract=fast --param=avoid-fma-max-bits=0)
else()
  list(APPEND host_flags -ffp-contract=on)
endif()
if(DLTMLE_WERROR)
  list(APPEND host_flags -Werror)
endif()
if(DLTMLE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
  list(APPEND host_flags ${sanitizers} -O1 -g1 -fno-omit-frame-pointer)
  add_link_options(${sanitizers})
endif()
if(MINGW)
  add_link_options(-static) # Python does not look on PATH for the compiler's libraries
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    list(APPEND host_flags -Wa,-muse-unaligned-vector-move) # GCC cannot align Windows' stack for wide vectors
  endif()
endif()
add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:${host_flags}>")

if(NOT DLTMLE_REPLAY)
  find_package(Python COMPONENTS Interpreter Development.Module REQUIRED)
  find_package(pybind11 CONFIG REQUIRED)
endif()
if(DLTMLE_ONLY_CUDA OR DLTMLE_EMULATOR)
  add_subdirectory(csrc/cuda)
endif()
if(DLTMLE_ONLY_CUDA)
  return()
endif()

find_package(Threads REQUIRED)
add_library(kernels STATIC csrc/cpu/dispatch.cpp csrc/cpu/runner.cpp csrc/cpu/threads.cpp)
target_link_libraries(kernels PUBLIC Threads::Threads)
if(DLTMLE_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
  target_link_libraries(kernels PUBLIC $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)
endif()

# The same source, once for each instruction set. Further arguments are that set's compiler flags.
function(add_instruction_set name lanes)
  add_library(${name} OBJECT csrc/cpu/kernels.cpp)
  target_compile_definitions(${name} PRIVATE DLTMLE_SET=${name} DLTMLE_LANES=${lanes})
  # Without this flag GCC would put the exponentials that simd.h interleaves back one after another.
  target_compile_options(${name} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-fno-tree-ter> ${ARGN})
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_instruction_set(portable 4)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 8 -mavx2 -mfma)
  add_instruction_set(avx512 16 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "aarch64|arm64|ARM64")
  add_instruction_set(neon 4)
endif()
if(DLTMLE_PORTABLE16)
  add_instruction_set(portable16 16 -O0 -Wno-psabi)
  target_compile_definitions(kernels PRIVATE DLTMLE_PORTABLE16)
endif()

if(DLTMLE_REPLAY)
  add_executable(replay tests/native/replay.cpp)
  target_link_libraries(replay PRIVATE kernels)
else()
  pybind11_add_module(_cpu NO_EXTRAS csrc/bindings.cpp csrc/bind_linear_path.cpp csrc/bind_links.cpp csrc/bind_ops.cpp
                      csrc/bind_tallies.cpp csrc/bind_trials.cpp)
  target_link_libraries(_cpu PRIVATE kernels)
  # Most of each file's time goes to pybind11's own code, which is then compiled once.
  set_target_properties(_cpu PROPERTIES UNITY_BUILD ON)
endif()
