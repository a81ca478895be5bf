// The threads that take a group of patients through the network: one block, or several where trajectories are so few
// and long that most of the card would be idle. Work comes in phases, with a barrier between them. Which thread does a
// task has no bearing on its result.
#pragma once

#include "cuda/launch.h"
#include "cuda/quad.h"

#ifdef __CUDACC__
#include <cuda_pipeline_primitives.h>
#endif

namespace dltmle::cuda {

constexpr int kPassThreads = 384;  // in a block. With more, each has too few registers.
constexpr int kWarpLanes = 32;

class Team {
 public:
  // Its blocks are those that differ only in x. They take its warps in turn, so that each has cheap tasks and dear
  // ones.
  __device__ explicit Team(unsigned long long* arrivals) : Team(arrivals, gridDim.x, blockIdx.x) {}

  // This block, and every one whose number differs from it by a multiple of `parts`. They share tasks, but have no
  // barrier.
  __device__ static Team part_of(int parts) { return {nullptr, gridDim.x / parts, blockIdx.x / parts}; }

  __device__ bool is_one_block() const { return threads_ == kPassThreads; }

  // Calls body(task) for each task below `count`. They go round the warps from where the last tasks ended, so that the
  // small pieces of a phase run side by side. `turn_` is this thread's first task of the next call, so all of the
  // team's threads must make the same calls.
  template <class Body>
  __device__ void share(int count, Body body) {
    DLTMLE_ROLLED
    for (; turn_ < count; turn_ += threads_) body(turn_);
    turn_ -= (count + kWarpLanes - 1) & -kWarpLanes;
    if (turn_ < 0) turn_ += threads_;
  }

  // Calls body(row, column) for each cell.
  template <class Body>
  __device__ void share(int rows, int columns, Body body) {
    share(rows * columns, [&](unsigned task) { body(task / columns, task % columns); });
  }

  // Starts a copy into this block's shared memory, which is whole after the next barrier.
  __device__ static void fetch(Quad* to, const Quad* from, int count) {
    DLTMLE_ROLLED
    for (int i = threadIdx.x; i < count; i += kPassThreads) __pipeline_memcpy_async(to + i, from + i, sizeof(Quad));
    __pipeline_commit();
  }

  // The same for the first `quads` of each row.
  __device__ static void fetch(Table to, Table from, int rows, unsigned quads) {
    DLTMLE_ROLLED
    for (unsigned i = threadIdx.x; i < rows * quads; i += kPassThreads) {
      __pipeline_memcpy_async(&to(i / quads, i % quads), &from(i / quads, i % quads), sizeof(Quad));
    }
    __pipeline_commit();
  }

  __device__ static void block_barrier() {
    __pipeline_wait_prior(0);
    __syncthreads();
  }

  __device__ void barrier() const {
    block_barrier();
    if (!is_one_block()) meet_the_other_blocks(arrivals_);
  }

 private:
  __device__ Team(unsigned long long* arrivals, unsigned blocks, unsigned block)
      : arrivals_(arrivals),
        threads_(blocks * kPassThreads),
        turn_((threadIdx.x / kWarpLanes * blocks + block) * kWarpLanes + threadIdx.x % kWarpLanes) {}

  // The count of arrivals only grows, by the team's size at each barrier.
  __device__ static DLTMLE_CALLED void meet_the_other_blocks(unsigned long long* arrivals) {
    if (threadIdx.x == 0) {
      __threadfence();
      const unsigned long long goal = (atomicAdd(arrivals, 1ull) / gridDim.x + 1) * gridDim.x;
      while (atomicAdd(arrivals, 0ull) < goal) __nanosleep(20);
      __threadfence();
    }
    __syncthreads();
  }

  unsigned long long* arrivals_;
  int threads_, turn_;
};

}  // namespace dltmle::cuda
