// Launching a kernel, and where its threads are. Kernels keep to what is here, `threadIdx`, `blockIdx`, `gridDim` and
// `__syncthreads`, which is all that csrc/emulator has.
#pragma once

#include <cuda_runtime.h>

#include "common/portable.h"
#include "cuda/device.h"

namespace dltmle::cuda {

constexpr int kThreads = 256;  // in every block

__device__ inline int64_t thread_number() { return int64_t{blockIdx.x} * kThreads + threadIdx.x; }

// As many bytes as the launch asked for.
__device__ inline void* shared_memory() {
#ifdef __CUDACC__
  extern __shared__ double memory[];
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

constexpr int64_t blocks_for(int64_t threads) { return (threads + kThreads - 1) / kThreads; }

struct Grid {
  int64_t across, down = 1;
  size_t shared_bytes = 0;
};

// Keeps an argument from deciding its parameter's type.
template <class Parameter>
struct Declared {
  using Type = Parameter;
};

template <class... Parameters>
void launch(const char* name, void (*kernel)(Parameters...), Grid grid, Queue queue,
            typename Declared<Parameters>::Type... arguments) {
  if (grid.across == 0) return;
  void* addresses[] = {&arguments...};
  check(cudaSetDevice(queue.device), name);
#ifdef __CUDACC__
  const void* entry = reinterpret_cast<const void*>(kernel);  // CUDA 12.0's overload for a typed kernel does not match
#else
  const auto entry = kernel;
#endif
  check(cudaLaunchKernel(entry, dim3(static_cast<unsigned>(grid.across), static_cast<unsigned>(grid.down)),
                         dim3(kThreads), addresses, grid.shared_bytes, static_cast<cudaStream_t>(queue.stream)),
        name);
}

}  // namespace dltmle::cuda
