// Runs blocks of a kernel on the calling thread.
#pragma once

#include <random>
#include <vector>

#include "cuda_runtime.h"

namespace emulator {

// Runs these blocks at once. False if a block's threads did not all come to the same barriers, or if blocks would wait
// for each other for ever. Only one call may run at a time in the process.
bool run_blocks(const std::function<void()>& thread, const std::vector<dim3>& blocks, dim3 grid, unsigned threads,
                size_t shared_bytes, std::mt19937& order);

}  // namespace emulator
