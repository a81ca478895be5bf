// What the host code needs of the CUDA runtime, without its headers. Whatever fails throws a DeviceError.
#pragma once

#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace dltmle::cuda {

struct DeviceError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct DeviceFacts {
  std::string name;
  int capability;  // 90 for sm_90
  int multiprocessors;
};

// A stream of a device.
struct Queue {
  int device;
  void* stream;
};

int device_count();
DeviceFacts device_facts(int device);
size_t free_bytes(int device);  // without the other facts, which take a driver far longer
// The calling thread's own stream, so that folds and blocks do not wait for each other.
Queue own_queue(int device);
// Copies from the device, once all that this thread has asked of it is done.
void download(int device, void* to, const void* from, size_t bytes);

// Arrays on one device, which are freed together.
class Memory {
 public:
  explicit Memory(int device);
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  ~Memory();

  int device() const { return device_; }

  template <class Item>
  Item* empty(int64_t count) {
    return static_cast<Item*>(allocate(count * sizeof(Item)));
  }

  template <class Item>
  Item* zeros(int64_t count) {
    return static_cast<Item*>(cleared(count * sizeof(Item)));
  }

  // Null stays null. The driver has read ordinary host memory by the time that this returns.
  template <class Item>
  Item* copy_of(const Item* values, int64_t count) {
    return values ? static_cast<Item*>(upload(values, count * sizeof(Item))) : nullptr;
  }

  template <class Item>
  Item* copy_of(const std::vector<Item>& values) {
    return static_cast<Item*>(upload(values.data(), values.size() * sizeof(Item)));
  }

  // Until this is called, only the thread that asked for the arrays may use them.
  void finish() const;

 private:
  void* allocate(size_t bytes);
  void* cleared(size_t bytes);
  void* upload(const void* values, size_t bytes);

  class Pool;

  int device_;
  std::shared_ptr<Pool> pool_;
  std::vector<void*> arrays_;
};

}  // namespace dltmle::cuda
