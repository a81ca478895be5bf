// The runtime's calls, on host memory. They are done at once and one at a time. Fresh memory is NaN, and each array has
// its exact size, so that AddressSanitizer sees an overrun.
#include "driver.h"

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <vector>

#include "block.h"

namespace emulator {
namespace {

constexpr int kOldestCapability = 75;
constexpr size_t kSharedBytesUnasked = 48 * 1024;

std::mutex busy;
std::map<const char*, size_t> arrays;
std::map<Kernel, size_t> shared_bytes_allowed;

template <class Body>
cudaError_t answer(Body body) {
  const std::lock_guard<std::mutex> lock(busy);
  ++driver().calls;
  if (driver().devices == 0) return cudaErrorNoDevice;
  return driver().launches_before_failure == 0 ? cudaErrorLaunchFailure : body();
}

cudaError_t valid_if(bool holds) { return holds ? cudaSuccess : cudaErrorInvalidValue; }

bool is_on_device(const void* start, size_t bytes) {
  const char* first = static_cast<const char*>(start);
  auto found = arrays.upper_bound(first);
  if (found == arrays.begin()) return false;
  --found;
  return first + bytes <= found->first + found->second;
}

}  // namespace

Driver& driver() {
  static Driver only;
  return only;
}

size_t bytes_in_use() {
  size_t total = 0;
  for (const auto& [start, bytes] : arrays) total += bytes;
  return total;
}

cudaError_t allow_shared_memory(Kernel kernel, int bytes) {
  return answer([&] {
    if (driver().capability < kOldestCapability) return cudaErrorNoKernelImageForDevice;
    shared_bytes_allowed[kernel] = bytes;
    return valid_if(bytes <= driver().shared_bytes);
  });
}

cudaError_t launch(Kernel kernel, const std::function<void()>& thread, dim3 grid, dim3 block, size_t shared_bytes,
                   bool cooperative) {
  return answer([&] {
    Driver& own = driver();
    if (own.capability < kOldestCapability) return cudaErrorNoKernelImageForDevice;
    const bool fits = grid.x > 0 && std::min(grid.y, grid.z) > 0 && std::max(grid.y, grid.z) < 65536 && block.x > 0 &&
                      block.x <= 1024 && block.y == 1;
    if (!fits || shared_bytes > std::max(kSharedBytesUnasked, shared_bytes_allowed[kernel]))
      return cudaErrorInvalidValue;
    const unsigned count = grid.x * grid.y * grid.z;
    if (cooperative && count > static_cast<unsigned>(own.multiprocessors)) return cudaErrorCooperativeLaunchTooLarge;
    own.cooperative_launches += cooperative;
    own.bursts += own.stalls > 0 || own.launches == 0, own.stalls = 0;
    own.kernels.insert(kernel), ++own.launches, own.launches_before_failure -= own.launches_before_failure > 0;
    std::mt19937 order(own.seed++);
    // In a cooperative launch the blocks that differ only in x run at once, as ours wait for no others.
    const unsigned at_once = cooperative ? grid.x : 1;
    std::vector<std::vector<dim3>> turns(count / at_once);
    for (unsigned i = 0; i < count; ++i)
      turns[i / at_once].emplace_back(i % grid.x, i / grid.x % grid.y, i / grid.x / grid.y);
    std::shuffle(turns.begin(), turns.end(), order);
    for (const std::vector<dim3>& blocks : turns) {
      if (!run_blocks(thread, blocks, grid, block.x, shared_bytes, order)) return cudaErrorLaunchFailure;
    }
    return cudaSuccess;
  });
}

}  // namespace emulator

using emulator::answer, emulator::driver, emulator::valid_if;

const char* cudaGetErrorString(cudaError_t status) {
  static const char* const messages[] = {"no error",
                                         "invalid argument",
                                         "out of memory",
                                         "no CUDA-capable device is detected",
                                         "invalid device ordinal",
                                         "no kernel image is available for execution on the device",
                                         "unspecified launch failure",
                                         "too many blocks in cooperative launch"};
  return messages[status];
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

cudaError_t cudaGetDeviceCount(int* count) {
  return answer([&] { return *count = driver().devices, cudaSuccess; });
}

cudaError_t cudaSetDevice(int device) {
  return answer([&] { return device >= 0 && device < driver().devices ? cudaSuccess : cudaErrorInvalidDevice; });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  return answer([&] {
    *properties = {"an emulated GPU", driver().capability / 10, driver().capability % 10, driver().multiprocessors};
    return cudaSuccess;
  });
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  const int values[] = {driver().shared_bytes, driver().multiprocessors, 1, driver().has_pools};
  return answer([&] { return *value = values[attribute], cudaSuccess; });
}

cudaError_t cudaMemGetInfo(size_t* free_bytes, size_t* total_bytes) {
  return answer([&] {
    *total_bytes = driver().memory_bytes;
    *free_bytes = *total_bytes - std::min(*total_bytes, emulator::bytes_in_use());
    return cudaSuccess;
  });
}

cudaError_t cudaMalloc(void** array, size_t bytes) {
  return answer([&] {
    if (emulator::bytes_in_use() + bytes > driver().memory_bytes) return cudaErrorMemoryAllocation;
    if (!(*array = std::malloc(bytes))) return cudaErrorMemoryAllocation;
    std::memset(*array, 0xFF, bytes);
    emulator::arrays[static_cast<char*>(*array)] = bytes;
    return cudaSuccess;
  });
}

cudaError_t cudaFree(void* array) {
  const std::lock_guard<std::mutex> lock(emulator::busy);
  ++driver().stalls;
  if (array && !emulator::arrays.erase(static_cast<char*>(array))) return cudaErrorInvalidValue;
  std::free(array);
  return cudaSuccess;
}

cudaError_t cudaMemPoolCreate(cudaMemPool_t* pool, const cudaMemPoolProps*) {
  return answer([&] { return ++driver().pools, *pool = &driver(), valid_if(driver().has_pools); });
}

cudaError_t cudaMemPoolSetAttribute(cudaMemPool_t, int, void*) { return cudaSuccess; }
cudaError_t cudaMemPoolDestroy(cudaMemPool_t) { return cudaSuccess; }
cudaError_t cudaFreeAsync(void* array, cudaStream_t) { return cudaFree(array); }

cudaError_t cudaMallocFromPoolAsync(void** array, size_t bytes, cudaMemPool_t, cudaStream_t) {
  return driver().has_pools ? cudaMalloc(array, bytes) : cudaErrorInvalidValue;
}

cudaError_t cudaMemsetAsync(void* array, int value, size_t bytes, cudaStream_t) {
  return answer([&] {
    if (!emulator::is_on_device(array, bytes)) return cudaErrorInvalidValue;
    std::memset(array, value, bytes);
    return cudaSuccess;
  });
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind, cudaStream_t) {
  return answer([&] {
    const bool up = kind == cudaMemcpyHostToDevice;
    if (!emulator::is_on_device(up ? to : from, bytes) || emulator::is_on_device(up ? from : to, bytes)) {
      return cudaErrorInvalidValue;
    }
    ++driver().stalls, driver().uploaded_bytes += up ? bytes : 0;
    std::memcpy(to, from, bytes);
    return cudaSuccess;
  });
}

cudaError_t cudaStreamSynchronize(cudaStream_t) {
  return answer([&] { return ++driver().stalls, cudaSuccess; });
}
