// Stands in for CUDA's header, so that csrc/cuda compiles with the host's compiler and runs without a GPU. It has only
// what those sources use. block.cpp runs the threads, and driver.cpp is the rest of the runtime.
#pragma once

#include <math.h>

#include <cstddef>
#include <functional>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __syncthreads() ::emulator::barrier(__FILE__, __LINE__)
#define __nanosleep(nanoseconds) ::emulator::let_other_blocks_run()
#define __threadfence()  // atomicAdd here orders everything
#define __pipeline_commit()
#define __pipeline_memcpy_async ::emulator::start_copy
#define __pipeline_wait_prior(batches) ::emulator::finish_copies()
#define threadIdx ::emulator::place().thread
#define blockIdx ::emulator::place().block
#define gridDim ::emulator::place().grid

struct dim3 {
  unsigned x, y, z;
  constexpr dim3(unsigned across = 1, unsigned down = 1, unsigned deep = 1) : x(across), y(down), z(deep) {}
};

inline unsigned long long atomicAdd(unsigned long long* total, unsigned long long more) {
  return __atomic_fetch_add(total, more, __ATOMIC_ACQ_REL);
}

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidValue,
  cudaErrorMemoryAllocation,
  cudaErrorNoDevice,
  cudaErrorInvalidDevice,
  cudaErrorNoKernelImageForDevice,
  cudaErrorLaunchFailure,
  cudaErrorCooperativeLaunchTooLarge,
};
enum cudaMemcpyKind { cudaMemcpyHostToDevice, cudaMemcpyDeviceToHost };
enum cudaDeviceAttr {
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrCooperativeLaunch,
  cudaDevAttrMemoryPoolsSupported,
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
using cudaStream_t = void*;
constexpr cudaStream_t cudaStreamPerThread = nullptr;

using cudaMemPool_t = void*;
enum { cudaMemAllocationTypePinned, cudaMemLocationTypeDevice, cudaMemPoolAttrReleaseThreshold };

struct cudaMemPoolProps {
  int allocType;
  struct {
    int type, id;
  } location;
};

struct cudaDeviceProp {
  const char* name;
  int major, minor, multiProcessorCount;
};

namespace emulator {

struct Place {
  dim3 thread, block, grid;
};

Place place();
void* shared_memory();
void barrier(const char* file, int line);
void let_other_blocks_run();
// The copy is made only when this thread finishes its copies. Until then its place holds NaN.
void start_copy(void* to, const void* from, size_t bytes);
void finish_copies();

using Kernel = void (*)();
cudaError_t allow_shared_memory(Kernel kernel, int bytes);
cudaError_t launch(Kernel kernel, const std::function<void()>& thread, dim3 grid, dim3 block, size_t shared_bytes,
                   bool cooperative);

template <class... Parameters, size_t... Index>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
  kernel(*static_cast<Parameters*>(arguments[Index])...);
}

}  // namespace emulator

const char* cudaGetErrorString(cudaError_t status);
cudaError_t cudaGetLastError();
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaMemGetInfo(size_t* free_bytes, size_t* total_bytes);
cudaError_t cudaMalloc(void** array, size_t bytes);
cudaError_t cudaFree(void* array);
cudaError_t cudaMemPoolCreate(cudaMemPool_t* pool, const cudaMemPoolProps* properties);
cudaError_t cudaMemPoolSetAttribute(cudaMemPool_t pool, int attribute, void* value);
cudaError_t cudaMemPoolDestroy(cudaMemPool_t pool);
cudaError_t cudaMallocFromPoolAsync(void** array, size_t bytes, cudaMemPool_t pool, cudaStream_t stream);
cudaError_t cudaFreeAsync(void* array, cudaStream_t stream);
cudaError_t cudaMemsetAsync(void* array, int value, size_t bytes, cudaStream_t stream);
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind, cudaStream_t stream);
cudaError_t cudaStreamSynchronize(cudaStream_t stream);

template <class... Parameters>
cudaError_t cudaFuncSetAttribute(void (*kernel)(Parameters...), cudaFuncAttribute, int bytes) {
  return emulator::allow_shared_memory(reinterpret_cast<emulator::Kernel>(kernel), bytes);
}

template <class... Parameters>
cudaError_t cudaLaunchKernel(void (*kernel)(Parameters...), dim3 grid, dim3 block, void** arguments,
                             size_t shared_bytes, cudaStream_t, bool cooperative = false) {
  const auto thread = [=] { emulator::call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
  return emulator::launch(reinterpret_cast<emulator::Kernel>(kernel), thread, grid, block, shared_bytes, cooperative);
}

template <class... Parameters>
cudaError_t cudaLaunchCooperativeKernel(void (*kernel)(Parameters...), dim3 grid, dim3 block, void** arguments,
                                        size_t shared_bytes, cudaStream_t stream) {
  return cudaLaunchKernel(kernel, grid, block, arguments, shared_bytes, stream, true);
}
