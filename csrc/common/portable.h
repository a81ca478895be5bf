// Marks maths that compiles for the host and for a GPU.
#pragma once

#ifdef __CUDACC__
#define DLTMLE_INLINE __host__ __device__ __forceinline__
#else
#define DLTMLE_INLINE inline __attribute__((always_inline))
#endif

// One copy of the function serves all its callers.
#define DLTMLE_CALLED __attribute__((noinline))

// For a GPU: before a loop over an array that must stay in registers, before one whose copies would use them up, and
// before those that should ask for several loads before they wait for the first.
#ifdef __CUDA_ARCH__
#define DLTMLE_UNROLLED _Pragma("unroll")
#define DLTMLE_ROLLED _Pragma("unroll 1")
#define DLTMLE_TWO_AT_A_TIME _Pragma("unroll 2")
#define DLTMLE_FOUR_AT_A_TIME _Pragma("unroll 4")
#define DLTMLE_SIXTEEN_AT_A_TIME _Pragma("unroll 16")
#else
#define DLTMLE_UNROLLED
#define DLTMLE_ROLLED
#define DLTMLE_TWO_AT_A_TIME
#define DLTMLE_FOUR_AT_A_TIME
#define DLTMLE_SIXTEEN_AT_A_TIME
#endif

namespace dltmle {

template <class Number>
DLTMLE_INLINE Number least(Number a, Number b) {
  return a < b ? a : b;
}
template <class Number>
DLTMLE_INLINE Number greatest(Number a, Number b) {
  return a > b ? a : b;
}

}  // namespace dltmle
