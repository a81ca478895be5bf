// Launching a kernel, and where its threads are. Kernels keep to what csrc/emulator/cuda_runtime.h has.
#pragma once

#include <cuda_runtime.h>

#include "common/portable.h"
#include "cuda/device.h"

namespace dltmle::cuda {

constexpr int kThreads = 256;  // in a block, unless its grid says otherwise

__device__ inline int64_t thread_number() { return int64_t{blockIdx.x} * kThreads + threadIdx.x; }

// As many bytes as the launch asked for.
__device__ inline void* shared_memory() {
#ifdef __CUDACC__
  extern __shared__ __align__(16) char memory[];
  return memory;
#else
  return emulator::shared_memory();
#endif
}

inline void check(cudaError_t status, const char* what) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // or a later call would report it again
  throw DeviceError(std::string(what) + " failed: " + cudaGetErrorString(status));
}

constexpr unsigned blocks_for(int64_t threads) { return static_cast<unsigned>((threads + kThreads - 1) / kThreads); }

struct Grid {
  dim3 blocks;
  size_t shared_bytes = 0;
  int threads = kThreads;
  bool cooperative = false;  // all of its blocks run at once, so they may wait for each other
};

// Keeps an argument from deciding its parameter's type.
template <class Parameter>
struct Declared {
  using Type = Parameter;
};

template <class... Parameters>
void launch(const char* name, void (*kernel)(Parameters...), Grid grid, Queue queue,
            typename Declared<Parameters>::Type... arguments) {
  if (grid.blocks.x == 0 || grid.blocks.y == 0) return;
  void* addresses[] = {&arguments...};
  check(cudaSetDevice(queue.device), name);
#ifdef __CUDACC__
  const void* entry = reinterpret_cast<const void*>(kernel);  // CUDA 12.0's overload for a typed kernel does not match
#else
  const auto entry = kernel;
#endif
  const auto stream = static_cast<cudaStream_t>(queue.stream);
  check(grid.cooperative
            ? cudaLaunchCooperativeKernel(entry, grid.blocks, dim3(grid.threads), addresses, grid.shared_bytes, stream)
            : cudaLaunchKernel(entry, grid.blocks, dim3(grid.threads), addresses, grid.shared_bytes, stream),
        name);
}

}  // namespace dltmle::cuda
