// The fake driver's settings, and its count of what it was asked to do. Tests change the one and read the other.
#pragma once

#include <cstddef>
#include <cstdint>
#include <set>

#include "cuda_runtime.h"

namespace emulator {

struct Driver {
  int devices = 1, capability = 90, multiprocessors = 132, shared_bytes = 227 * 1024;
  bool has_pools = true;
  size_t memory_bytes = size_t{16} << 30;
  int64_t launches_before_failure = -1;  // after which every call fails, as on a GPU that has fallen off its bus
  uint32_t seed = 0;                     // of the order of blocks and threads

  int64_t calls = 0, launches = 0, cooperative_launches = 0, uploaded_bytes = 0, pools = 0;
  // Waits, copies and frees since the last launch. Each stalls the host or the device.
  int64_t stalls = 0;
  int64_t bursts = 0;  // runs of launches with no stall between them
  std::set<Kernel> kernels;
};

Driver& driver();
size_t bytes_in_use();

}  // namespace emulator
