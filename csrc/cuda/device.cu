#include "cuda/device.h"

#include <map>
#include <mutex>

#include "cuda/launch.h"

namespace dltmle::cuda {
namespace {

constexpr const char *kWork = "work on the GPU", *kTaking = "taking GPU memory";

// A kernel that failed is reported here, at the first wait after it.
void wait_for(int device) {
  check(cudaSetDevice(device), kWork);
  check(cudaStreamSynchronize(cudaStreamPerThread), kWork);
}

}  // namespace

int device_count() {
  int count = 0;
  check(cudaGetDeviceCount(&count), "looking for a GPU");
  return count;
}

DeviceFacts device_facts(int device) {
  cudaDeviceProp properties{};
  check(cudaSetDevice(device), "opening the GPU");
  check(cudaGetDeviceProperties(&properties, device), "opening the GPU");
  return {properties.name, 10 * properties.major + properties.minor, properties.multiProcessorCount};
}

size_t free_bytes(int device) {
  size_t unused = 0, total = 0;
  check(cudaSetDevice(device), kTaking);
  check(cudaMemGetInfo(&unused, &total), kTaking);
  return unused;
}

Queue own_queue(int device) { return {device, cudaStreamPerThread}; }

void download(int device, void* to, const void* from, size_t bytes) {
  check(cudaSetDevice(device), kWork);
  if (bytes) check(cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToHost, cudaStreamPerThread), kWork);
  wait_for(device);
}

// cudaFree waits for every thread's work, and with cudaMalloc it takes longer than many steps. So arrays come from a
// pool, where the device has them. It lasts while any of the device's `Memory` does, and then gives all of its memory
// back.
class Memory::Pool {
 public:
  static std::shared_ptr<Pool> of(int device) {
    static std::mutex busy;
    static std::map<int, std::weak_ptr<Pool>> pools;
    const std::lock_guard<std::mutex> lock(busy);
    std::shared_ptr<Pool> pool = pools[device].lock();
    if (!pool) pools[device] = pool = std::make_shared<Pool>(device);
    return pool;
  }

  explicit Pool(int device) {
    int has_pools = 0;
    check(cudaSetDevice(device), kTaking);
    check(cudaDeviceGetAttribute(&has_pools, cudaDevAttrMemoryPoolsSupported, device), kTaking);
    if (!has_pools) return;
    cudaMemPoolProps properties{};
    properties.allocType = cudaMemAllocationTypePinned;
    properties.location.type = cudaMemLocationTypeDevice, properties.location.id = device;
    uint64_t kept_when_free = uint64_t{1} << 30;
    check(cudaMemPoolCreate(&handle_, &properties), kTaking);
    check(cudaMemPoolSetAttribute(handle_, cudaMemPoolAttrReleaseThreshold, &kept_when_free), kTaking);
  }

  ~Pool() {
    if (handle_) cudaStreamSynchronize(cudaStreamPerThread), cudaMemPoolDestroy(handle_);
  }

  cudaError_t take(void** array, size_t bytes) const {
    return handle_ ? cudaMallocFromPoolAsync(array, bytes, handle_, cudaStreamPerThread) : cudaMalloc(array, bytes);
  }

  void give_back(void* array) const { handle_ ? cudaFreeAsync(array, cudaStreamPerThread) : cudaFree(array); }

 private:
  cudaMemPool_t handle_ = nullptr;
};

Memory::Memory(int device) : device_(device), pool_(Pool::of(device)) {}

// Any thread may do this, as every use of the arrays ends in a wait.
// A failure here cannot be mended, and the next call that matters will meet it.
Memory::~Memory() {
  cudaSetDevice(device_);
  for (void* array : arrays_) pool_->give_back(array);
}

void Memory::finish() const { wait_for(device_); }

void* Memory::allocate(size_t bytes) {
  void* array = nullptr;
  check(cudaSetDevice(device_), kTaking);
  check(pool_->take(&array, bytes ? bytes : 1), kTaking);  // an empty array is not a missing one
  return arrays_.emplace_back(array);
}

void* Memory::cleared(size_t bytes) {
  void* array = allocate(bytes);
  if (bytes) check(cudaMemsetAsync(array, 0, bytes, cudaStreamPerThread), kWork);
  return array;
}

void* Memory::upload(const void* values, size_t bytes) {
  void* array = allocate(bytes);
  if (bytes) check(cudaMemcpyAsync(array, values, bytes, cudaMemcpyHostToDevice, cudaStreamPerThread), kWork);
  return array;
}

}  // namespace dltmle::cuda
