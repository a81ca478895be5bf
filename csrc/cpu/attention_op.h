// Attention for token-major arrays: one patient is turned to feature-major, attended to, and turned back.
#pragma once

#include "cpu/attention.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

inline void attend_patient(const AttentionCall& call, int64_t patient, Scratch& scratch) {
  const FlushDenormals flush;
  const int64_t start = call.offsets[patient];
  const int tokens = static_cast<int>(call.offsets[patient + 1] - start);
  if (tokens == 0) return;
  const int width = call.heads * call.head_dim;
  const int64_t stride = row_stride(tokens);
  Reach reach;
  float *q, *k, *v, *out, *stats, *d_out, *d_q, *d_k, *d_v;
  carve(scratch, [&](Arena& arena) {
    reach.allot(arena, round_up(tokens), call.head_dim);
    float** const arrays[] = {&q, &k, &v, &out, &d_out, &d_q, &d_k, &d_v};
    for (float** array : arrays) *array = arena.take(width * stride);
    stats = arena.take(2 * call.heads * stride);
  });
  reach.add(0, tokens, 0, call.visible ? call.visible + start : nullptr, static_cast<uint32_t>(patient), 0);

  const auto take = [&](const float* from, float* to, int n) { transpose(from + start * n, n, tokens, n, to, stride); };
  const auto give = [&](const float* from, float* to, int n) {
    transpose<Edge::kExact>(from, stride, n, tokens, to + start * n, n);
  };
  take(call.q, q, width);
  take(call.k, k, width);
  take(call.v, v, width);
  if (call.d_out) {
    take(call.out, out, width);
    take(call.stats, stats, 2 * call.heads);
    take(call.d_out, d_out, width);
  }
  const Dropout dropout(call.dropout, call.seed);
  for (int h = 0; h < call.heads; ++h) {
    const int64_t at = h * call.head_dim * stride;
    const Head head{h,        call.head_dim,          stride,     q + at,   k + at,   v + at,
                    out + at, stats + 2 * h * stride, d_out + at, d_q + at, d_k + at, d_v + at};
    (call.d_out ? attend<Direction::kBackward> : attend<Direction::kForward>)(head, reach, tokens, dropout);
  }
  if (call.d_out) {
    give(d_q, call.d_q, width);
    give(d_k, call.d_k, width);
    give(d_v, call.d_v, width);
  } else {
    give(out, call.out, width);
    give(stats, call.stats, 2 * call.heads);
  }
}

}  // namespace dltmle::DLTMLE_SET
