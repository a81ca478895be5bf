// A team's matrix products. A thread holds a tile of a few rows by one quad in registers, and sums in order of depth.
#pragma once

#include "cuda/gradient.h"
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
        for (int i = 0; i < kRows; ++i) add_product(sums[i], y, x[i].cell[j]);
      }
    }
    DLTMLE_UNROLLED
    for (int i = 0; i < kRows; ++i) {
      if (first + i * down < rows) sink(first + i * down, quad, sums[i]);
    }
  });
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
  share_tiles(team, g.spans * at.outputs, at.inputs, [&](unsigned row, int input) {
    const Span span = g.span(row / at.outputs, tokens);
    const int output = row % at.outputs;
    const Quad *left = &d_out(span.begin, output), *right = &in(span.begin, input);
    Quad sums[4] = {};
    DLTMLE_FOUR_AT_A_TIME
    for (int token = span.begin; token < span.end; ++token, left += d_out.stride, right += in.stride) {
      const Quad x = *left, y = *right;
      DLTMLE_UNROLLED
      for (int i = 0; i < 4; ++i) add_product(sums[i], y, x.cell[i]);
    }
    DLTMLE_UNROLLED
    for (int i = 0; i < 4; ++i) span.add(at.weight + (4 * output + i) * at.inputs + input, sums[i]);
  });
  g.add_sums(team, tokens, at.bias, at.outputs, [&](int token, int quad) { return d_out(token, quad); });
}

}  // namespace dltmle::cuda
