// Four floats, which a thread loads or stores at once. The rows of every array in the fused step are whole quads.
#pragma once

#include "common/portable.h"

namespace dltmle::cuda {

struct alignas(16) Quad {
  float cell[4];
};

DLTMLE_INLINE int quads_for(int floats) { return (floats + 3) / 4; }

// The quad of body(0) to body(3).
template <class Body>
DLTMLE_INLINE Quad each(Body body) {
  return {{body(0), body(1), body(2), body(3)}};
}

DLTMLE_INLINE Quad operator+(Quad a, Quad b) {
  return {{a.cell[0] + b.cell[0], a.cell[1] + b.cell[1], a.cell[2] + b.cell[2], a.cell[3] + b.cell[3]}};
}

DLTMLE_INLINE Quad operator*(Quad a, Quad b) {
  return {{a.cell[0] * b.cell[0], a.cell[1] * b.cell[1], a.cell[2] * b.cell[2], a.cell[3] * b.cell[3]}};
}

DLTMLE_INLINE Quad operator*(Quad a, float b) { return a * Quad{{b, b, b, b}}; }
DLTMLE_INLINE void operator+=(Quad& a, Quad b) { a = a + b; }
DLTMLE_INLINE float total_of(Quad a) { return (a.cell[0] + a.cell[1]) + (a.cell[2] + a.cell[3]); }

// a * b + c, which on a GPU is one instruction. nvcc may fuse no other in the step: it would not choose the same ones
// in each copy of a function, and a result's last bits would depend on which copy ran.
DLTMLE_INLINE float multiply_add(float a, float b, float c) {
#ifdef __CUDA_ARCH__
  return fmaf(a, b, c);
#else
  return a * b + c;
#endif
}

DLTMLE_INLINE void add_product(Quad& sum, Quad a, float b) {
  DLTMLE_UNROLLED
  for (int i = 0; i < 4; ++i) sum.cell[i] = multiply_add(a.cell[i], b, sum.cell[i]);
}

// Rows that start `stride` quads apart.
struct Table {
  Quad* data;
  int stride;

  DLTMLE_INLINE Quad* row(int number) const { return data + number * stride; }
  DLTMLE_INLINE Quad& operator()(int number, int quad) const { return row(number)[quad]; }
  DLTMLE_INLINE float& cell(int number, int column) const { return row(number)[column / 4].cell[column % 4]; }
};

}  // namespace dltmle::cuda
