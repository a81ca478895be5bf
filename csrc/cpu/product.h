// The one matrix product, and the transpose that feeds it.
//
// C[r][c] = sum over k of A[r][k] B[k][c], with lanes across c. A is only ever broadcast, so it may have any strides:
// the same register tile gives a layer's output, its input gradient and its weight gradient. Each finished vector goes
// to `emit(r, c, value)`, where bias, activation, dropout and residual are applied without another trip to memory.
#pragma once

#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

struct Scalars {
  const float* data;
  int64_t row_stride, depth_stride;
};

struct Vectors {
  const float* data;
  int64_t depth_stride;
};

template <int Rows, int Across, class Emit>
DLTMLE_INLINE void product_tile(Scalars a, Vectors b, int depth, int row, int column, Emit emit) {
  Vec sums[Rows][Across] = {};
  const float* left = a.data + row * a.row_stride;
  const float* right = b.data + column;
  _Pragma("GCC unroll 2") for (int k = 0; k < depth; ++k, left += a.depth_stride, right += b.depth_stride) {
    Vec line[Across];
    DLTMLE_UNROLL
    for (int v = 0; v < Across; ++v) line[v] = load(right + v * kLanes);
    DLTMLE_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Vec scalar = splat(left[r * a.row_stride]);
      DLTMLE_UNROLL
      for (int v = 0; v < Across; ++v) sums[r][v] += scalar * line[v];
    }
  }
  DLTMLE_UNROLL
  for (int r = 0; r < Rows; ++r) {
    DLTMLE_UNROLL
    for (int v = 0; v < Across; ++v) emit(row + r, column + v * kLanes, sums[r][v]);
  }
}

template <int Rows, int Across, class Emit>
DLTMLE_INLINE void product_panel(Scalars a, Vectors b, int depth, int row, int rows, int column, Emit emit) {
  for (; row + Rows <= rows; row += Rows) product_tile<Rows, Across>(a, b, depth, row, column, emit);
  if constexpr (Rows > 1) product_panel<(Rows > 4 ? 4 : Rows / 2), Across>(a, b, depth, row, rows, column, emit);
}

// Works on whole vectors: B must be readable, and `emit` safe, up to round_up(columns).
template <class Emit>
__attribute__((noinline)) void product(int rows, int columns, int depth, Scalars a, Vectors b, Emit emit) {
  constexpr bool roomy = kRegisters == 32;
  int column = 0, left = round_up(columns) / kLanes;
  for (; left >= 3 && left != 4; left -= 3, column += 3 * kLanes) {
    product_panel<roomy ? 8 : 4, 3>(a, b, depth, 0, rows, column, emit);
  }
  for (; left >= 2; left -= 2, column += 2 * kLanes)
    product_panel<roomy ? 8 : 6, 2>(a, b, depth, 0, rows, column, emit);
  if (left) product_panel<8, 1>(a, b, depth, 0, rows, column, emit);
}

DLTMLE_INLINE void transpose_tile(const float* from, int64_t from_stride, float* to, int64_t to_stride) {
  Vec tile[kLanes];
  DLTMLE_UNROLL
  for (int i = 0; i < kLanes; ++i) tile[i] = load(from + i * from_stride);
  transpose(tile);
  DLTMLE_UNROLL
  for (int i = 0; i < kLanes; ++i) store(to + i * to_stride, tile[i]);
}

enum class Edge { kZeroPadded, kExact };

// to[c][r] = from[r][c]. Each row of `to` is either filled with zeros to a whole vector, or not touched past `rows`.
template <Edge kEdge = Edge::kZeroPadded>
void transpose(const float* from, int64_t from_stride, int rows, int columns, float* to, int64_t to_stride) {
  for (int r = 0; r < rows; r += kLanes) {
    for (int c = 0; c < columns; c += kLanes) {
      const float* source = from + r * from_stride + c;
      float* target = to + c * to_stride + r;
      if (r + kLanes <= rows && c + kLanes <= columns) {
        transpose_tile(source, from_stride, target, to_stride);
        continue;
      }
      Vec tile[kLanes];
      DLTMLE_UNROLL
      for (int i = 0; i < kLanes; ++i)
        tile[i] = r + i < rows ? load_first(source + i * from_stride, columns - c) : Vec{};
      transpose(tile);
      DLTMLE_UNROLL
      for (int i = 0; i < kLanes; ++i) {
        if (c + i < columns) store_first(target + i * to_stride, tile[i], kEdge == Edge::kExact ? rows - r : kLanes);
      }
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
