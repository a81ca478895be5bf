// A team's matrix products. A thread holds a tile of a few rows by one quad in registers, and sums in order of depth.
#pragma once

#include "cuda/layout.h"
#include "cuda/team.h"

namespace dltmle::cuda {

// Calls body(row, column) for each tile. Neighbouring threads take squares of two by two, as a load from shared memory
// costs half as much where pairs of threads want the same quad.
template <class Body>
__device__ void share_tiles(Team& team, int down, int across, Body body) {
  team.share((down + 1) / 2 * 2 * across, [&](unsigned tile) {
    const int row = tile / 2 / across * 2 + tile % 2;
    if (row < down) body(row, tile / 2 % across);
  });
}

// Calls sink(row, quad, value) once for each quad of a @ b, where `a` is `depth` quads wide.
template <class Sink>
__device__ void product(Team& team, int rows, Table a, int depth, Table b, int quads, Sink sink) {
  constexpr int kRows = 4;
  const int down = (rows + kRows - 1) / kRows;
  // A tile's rows are spread out, so that those of neighbouring threads lie in different banks.
  share_tiles(team, down, quads, [&](int first, int quad) {
    const Quad *left[kRows], *right = b.data + quad;
    DLTMLE_UNROLLED
    for (int i = 0; i < kRows; ++i) left[i] = a.row(first + i * down < rows ? first + i * down : first);
    Quad sums[kRows] = {};
    DLTMLE_TWO_AT_A_TIME
    for (int k = 0; k < depth; ++k) {
      Quad x[kRows];
      DLTMLE_UNROLLED
      for (int i = 0; i < kRows; ++i) x[i] = left[i][k];
      DLTMLE_UNROLLED
      for (int j = 0; j < 4; ++j, right += b.stride) {
        const Quad y = *right;
        DLTMLE_UNROLLED
        for (int i = 0; i < kRows; ++i) sums[i] += y * x[i].cell[j];
      }
    }
    DLTMLE_UNROLLED
    for (int i = 0; i < kRows; ++i) {
      if (first + i * down < rows) sink(first + i * down, quad, sums[i]);
    }
  });
}

// A team's own gradient. Its first group of patients writes it, and any others add to it.
struct Gradient {
  Quad* data;
  bool is_first;

  __device__ Gradient from(int start) const { return {data + start, is_first}; }
  __device__ void add(int at, Quad value) const { data[at] = is_first ? value : data[at] + value; }
};

// Of term(row), over the rows in order.
template <class Term>
__device__ Quad sum_of(int rows, Term term) {
  Quad sum{};
  DLTMLE_FOUR_AT_A_TIME
  for (int row = 0; row < rows; ++row) sum += term(row);
  return sum;
}

// sink(token, quad, in @ weight + bias), with the forward copy of the weights.
template <class Sink>
__device__ void linear(Team& team, Linear at, Quad* weights, int tokens, Table in, Sink sink) {
  product(team, tokens, in, at.inputs, {weights + at.weight, at.outputs}, at.outputs,
          [&](int token, int quad, Quad value) { sink(token, quad, value + weights[at.bias + quad]); });
}

// Calls sink(token, quad, the gradient of `in`), with the backward copy, and adds to that of the weight and the bias.
template <class Sink>
__device__ void linear_backward(Team& team, Linear at, Quad* weights, int tokens, Table in, Table d_out, Gradient g,
                                Sink sink) {
  product(team, tokens, d_out, at.outputs, {weights + at.weight, at.inputs}, at.inputs, sink);
  share_tiles(team, at.outputs, at.inputs, [&](int output, int input) {
    const Quad *left = d_out.data + output, *right = in.data + input;
    Quad sums[4] = {};
    DLTMLE_FOUR_AT_A_TIME
    for (int token = 0; token < tokens; ++token, left += d_out.stride, right += in.stride) {
      const Quad x = *left, y = *right;
      DLTMLE_UNROLLED
      for (int i = 0; i < 4; ++i) sums[i] += y * x.cell[i];
    }
    DLTMLE_UNROLLED
    for (int i = 0; i < 4; ++i) g.add(at.weight + (4 * output + i) * at.inputs + input, sums[i]);
  });
  team.share(at.outputs,
             [&](int quad) { g.add(at.bias + quad, sum_of(tokens, [&](int token) { return d_out(token, quad); })); });
}

}  // namespace dltmle::cuda
