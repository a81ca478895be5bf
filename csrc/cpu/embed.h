// The projection of one kind of token: (count, features) values times a (features, dim) weight, written straight to
// each token's row of a token-major array. Lanes run across the embedding, as tokens of a kind are not neighbours.
#pragma once

#include "cpu/arena.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

// `weight` and `bias` must be readable for a vector past their ends.
template <class Index>
void project(const float* values, int count, int features, const float* weight, const float* bias, int dim,
             const Index* index, float* out, int64_t out_stride) {
  product(count, dim, features, {values, features, 1}, {weight, dim}, [=](int i, int e, Vec v) DLTMLE_LAMBDA {
    store_first(out + index[i] * out_stride + e, v + load(bias + e), dim - e);
  });
}

// Leaves the tokens' gradients in `gathered`, (count, round_up(dim)). Adds zeros for a vector past both gradients'
// ends.
template <class Index>
void project_backward(const float* values, int count, int features, int dim, const Index* index, const float* d_out,
                      int64_t out_stride, float* gathered, float* d_weight, float* d_bias) {
  const int64_t padded = round_up(dim);
  for (int e = 0; e < dim; e += kLanes) {
    Vec sum{};
    for (int i = 0; i < count; ++i) {
      const Vec d = load_first(d_out + index[i] * out_stride + e, dim - e);
      store(gathered + i * padded + e, d);
      sum += d;
    }
    add_to(d_bias + e, sum);
  }
  product(features, dim, count, {values, 1, features}, {gathered, padded},
          [=](int f, int e, Vec v) DLTMLE_LAMBDA { add_to(d_weight + int64_t{f} * dim + e, v); });
}

// The stand-alone op, for tokens begin to end of one kind.
inline void project_range(const ProjectionCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  constexpr int kChunk = 128;
  const int features = call.features, dim = call.dim;
  float *gathered, *turned;
  carve(scratch, [&](Arena& arena) {
    gathered = arena.take(int64_t{kChunk} * round_up(dim));
    turned = arena.take(int64_t{dim} * round_up(features) + 1);
  });
  if (call.d_values) transpose(call.weight, dim, features, dim, turned, round_up(features));
  for (int64_t first = begin; first < end; first += kChunk) {
    const int count = static_cast<int>(least<int64_t>(kChunk, end - first));
    const float* values = call.values + first * features;
    if (!call.d_out) {
      project(values, count, features, call.weight, call.bias, dim, call.index + first, call.out, call.width);
      continue;
    }
    project_backward(values, count, features, dim, call.index + first, call.d_out, call.width, gathered, call.d_weight,
                     call.d_bias);
    if (!call.d_values) continue;
    product(count, features, dim, {gathered, round_up(dim), 1}, {turned, round_up(features)},
            [to = call.d_values + first * features, features](int i, int f, Vec v)
                DLTMLE_LAMBDA { store_first(to + int64_t{i} * features + f, v, features - f); });
  }
}

}  // namespace dltmle::DLTMLE_SET
