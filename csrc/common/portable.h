// Marks maths that compiles for the host and for a GPU.
#pragma once

#ifdef __CUDACC__
#define DLTMLE_INLINE __host__ __device__ __forceinline__
#else
#define DLTMLE_INLINE inline __attribute__((always_inline))
#endif
