// Masked attention over packed trajectories, one head at a time.
//
// q, k, v and their gradients are (head_dim, tokens) with a common row stride. Token i attends to keys begin[i] <= j <
// end[i], and to itself: that one rule covers causal order, patient boundaries and branch tokens. Lanes run across
// queries, so a head of size 3 fills a vector as well as one of 64. The backward pass recomputes each square tile of
// weights and transposes it in registers, which puts lanes across keys for the key and value gradients. Memory is
// linear in the number of tokens.
#pragma once

#include "cpu/arena.h"
#include "cpu/dropout.h"

namespace dltmle::DLTMLE_SET {

// The keys of one vector of queries: those that any of them sees, and those that all of them see.
struct KeySpan {
  int32_t any_begin, any_end, all_begin, all_end;
};

struct Reach {
  int32_t *begin, *end;
  uint32_t *token_code, *key_code;
  KeySpan* spans;
  float *strip, *staged;

  void allot(Arena& arena, int tokens, int head_dim) {
    begin = arena.take<int32_t>(tokens);
    end = arena.take<int32_t>(tokens);
    token_code = arena.take<uint32_t>(tokens);
    key_code = arena.take<uint32_t>(tokens);
    spans = arena.take<KeySpan>(tokens / kLanes);
    strip = arena.take(int64_t{tokens} * kLanes);
    staged = arena.take(int64_t{4} * head_dim * kLanes);
  }

  void set(int slot, int first_key, int keys, uint32_t patient, uint32_t position) {
    begin[slot] = first_key;
    end[slot] = first_key + keys;
    token_code[slot] = dltmle::token_code(patient, position);
    key_code[slot] = column_code(position);
  }

  // Call once every real token is set. The rest of the last vector attends only to itself.
  void finish(int tokens) {
    for (int slot = tokens; slot < round_up(tokens); ++slot) set(slot, 0, 0, 0, 0);
    for (int first = 0; first < tokens; first += kLanes) {
      KeySpan span{INT32_MAX, 0, 0, INT32_MAX};
      for (int i = first; i < first + kLanes; ++i) {
        span.all_begin = greatest(span.all_begin, begin[i]);
        span.all_end = least(span.all_end, end[i]);
        if (begin[i] == end[i]) continue;
        span.any_begin = least(span.any_begin, begin[i]);
        span.any_end = greatest(span.any_end, end[i]);
      }
      span.any_begin = least(span.any_begin, span.any_end);
      spans[first / kLanes] = span;
    }
  }
};

struct Head {
  int index, dim;
  int64_t stride;
  const float *q, *k, *v;
  float* out;
  float* stats;  // two rows: each query's largest score, and the reciprocal of its sum of weights
  const float* d_out;
  float *d_q, *d_k, *d_v;
};

constexpr float kMasked = -3e38f;

// tile[j] = sum over d of keys[d][j] * queries[d]
DLTMLE_INLINE void score_tile(const float* keys, int64_t stride, const float* queries, int dim, Vec (&tile)[kLanes]) {
  DLTMLE_UNROLL
  for (int j = 0; j < kLanes; ++j) tile[j] = keys[j] * load(queries);
  for (int d = 1; d < dim; ++d) {
    keys += stride;
    const Vec query = load(queries + d * kLanes);
    DLTMLE_UNROLL
    for (int j = 0; j < kLanes; ++j) tile[j] += keys[j] * query;
  }
}

DLTMLE_INLINE void mask_tile(const Reach& reach, int query, int key, Vec (&tile)[kLanes]) {
  const KeySpan span = reach.spans[query / kLanes];
  if (key >= span.all_begin && key + kLanes <= span.all_end) return;
  const Ints begin = load(reach.begin + query) - key, end = load(reach.end + query) - key;
  DLTMLE_UNROLL
  for (int j = 0; j < kLanes; ++j) tile[j] = ((end > j) & ~(begin > j)) ? tile[j] : splat(kMasked);
}

// sums[d] += sum over j of scalars[d][j] * weights[j], for `Rows` values of d held in registers.
template <int Rows>
DLTMLE_INLINE void blend_rows(const float* scalars, int64_t stride, const float* weights, int count, float* sums,
                              int64_t sums_stride) {
  Vec held[Rows];
  DLTMLE_UNROLL
  for (int d = 0; d < Rows; ++d) held[d] = load(sums + d * sums_stride);
  _Pragma("GCC unroll 4") for (int j = 0; j < count; ++j) {
    const Vec weight = load(weights + j * kLanes);
    DLTMLE_UNROLL
    for (int d = 0; d < Rows; ++d) held[d] += scalars[d * stride + j] * weight;
  }
  DLTMLE_UNROLL
  for (int d = 0; d < Rows; ++d) store(sums + d * sums_stride, held[d]);
}

template <int Rows>
DLTMLE_INLINE void blend(const float* scalars, int64_t stride, const float* weights, int count, float* sums,
                         int64_t sums_stride, int dim) {
  int d = 0;
  for (; d + Rows <= dim; d += Rows) {
    blend_rows<Rows>(scalars + d * stride, stride, weights, count, sums + d * sums_stride, sums_stride);
  }
  for (; d < dim; ++d) blend_rows<1>(scalars + d * stride, stride, weights, count, sums + d * sums_stride, sums_stride);
}

// Stages the queries in base-2 units and returns each one's score on itself, masked where its key range holds it.
DLTMLE_INLINE Vec stage_queries(const Head& head, const Reach& reach, int query, float* staged) {
  const float scale = kLog2E / __builtin_sqrtf(static_cast<float>(head.dim));
  Vec own{};
  for (int d = 0; d < head.dim; ++d) {
    const Vec q = load(head.q + d * head.stride + query) * scale;
    store(staged + d * kLanes, q);
    own += q * load(head.k + d * head.stride + query);
  }
  return lane_numbers() + query < load(reach.end + query) ? splat(kMasked) : own;
}

template <int Rows>
void attend_rows(const Head head, const Reach reach, int tokens, const Dropout dropout) {
  float* const queries = reach.staged;
  float* const sums = queries + head.dim * kLanes;
  for (int query = 0; query < tokens; query += kLanes) {
    const KeySpan span = reach.spans[query / kLanes];
    const Vec own_score = stage_queries(head, reach, query, queries);
    Vec top = own_score;
    for (int key = span.any_begin / kLanes * kLanes; key < span.any_end; key += kLanes) {
      Vec tile[kLanes];
      score_tile(head.k + key, head.stride, queries, head.dim, tile);
      mask_tile(reach, query, key, tile);
      DLTMLE_UNROLL
      for (int j = 0; j < kLanes; ++j) {
        store(reach.strip + int64_t{key + j} * kLanes, tile[j]);
        top = maximum(top, tile[j]);
      }
    }
    const Words row = dropout.active ? row_code(load(reach.token_code + query), dropout.seed, head.index) : Words{};
    Vec own = exp2_negative(own_score - top), total = own;
    _Pragma("GCC unroll 4") for (int64_t key = span.any_begin; key < span.any_end; ++key) {
      const Vec weight = exp2_negative(load(reach.strip + key * kLanes) - top);
      total += weight;
      store(reach.strip + key * kLanes, dropout.active ? dropout.thin(weight, row, reach.key_code[key]) : weight);
    }
    if (dropout.active) own = dropout.thin(own, row, load(reach.key_code + query));
    const Vec share = 1.f / total;
    for (int d = 0; d < head.dim; ++d) store(sums + d * kLanes, own * load(head.v + d * head.stride + query));
    blend<Rows>(head.v + span.any_begin, head.stride, reach.strip + int64_t{span.any_begin} * kLanes,
                span.any_end - span.any_begin, sums, kLanes, head.dim);
    for (int d = 0; d < head.dim; ++d) {
      store(head.out + d * head.stride + query, load(sums + d * kLanes) * (share * dropout.scale));
    }
    store(head.stats + query, top);
    store(head.stats + head.stride + query, share);
  }
}

DLTMLE_INLINE void spill(const Vec (&tile)[kLanes], float* to) {
  DLTMLE_UNROLL
  for (int j = 0; j < kLanes; ++j) store(to + j * kLanes, tile[j]);
}

template <int Rows>
void attend_backward_rows(const Head head, const Reach reach, int tokens, const Dropout dropout) {
  const int dim = head.dim;
  const int64_t stride = head.stride;
  const float scale = 1.f / __builtin_sqrtf(static_cast<float>(dim));
  float* const queries = reach.staged;
  float* const plain_queries = queries + dim * kLanes;
  float* const d_outs = plain_queries + dim * kLanes;
  float* const d_queries = d_outs + dim * kLanes;
  for (int d = 0; d < dim; ++d) {
    clear(head.d_k + d * stride, round_up(tokens));
    clear(head.d_v + d * stride, round_up(tokens));
  }
  for (int query = 0; query < tokens; query += kLanes) {
    const KeySpan span = reach.spans[query / kLanes];
    const Vec top = load(head.stats + query), share = load(head.stats + stride + query);
    const Words row = dropout.active ? row_code(load(reach.token_code + query), dropout.seed, head.index) : Words{};
    const Vec own = exp2_negative(stage_queries(head, reach, query, queries) - top);

    // The softmax's normaliser and dropout's scale are folded into d_out once, not into every weight.
    Vec centre{}, d_own{};
    for (int d = 0; d < dim; ++d) {
      const int64_t at = d * stride + query;
      const Vec d_out = load(head.d_out + at) * share;
      centre += d_out * load(head.out + at);
      d_own += d_out * dropout.scale * load(head.v + at);
      store(d_outs + d * kLanes, d_out * dropout.scale);
    }
    const Vec own_kept = dropout.active ? dropout.thin(own, row, load(reach.key_code + query)) : own;
    const Vec d_own_score = own_kept * d_own - own * centre;
    for (int d = 0; d < dim; ++d) {
      const int64_t at = d * stride + query;
      const Vec q = load(head.q + at) * scale;
      store(plain_queries + d * kLanes, q);
      store(d_queries + d * kLanes, d_own_score * load(head.k + at));
      add_to(head.d_k + at, d_own_score * q);
      add_to(head.d_v + at, own_kept * load(d_outs + d * kLanes));
    }

    for (int key = span.any_begin / kLanes * kLanes; key < span.any_end; key += kLanes) {
      alignas(64) float weights[kLanes * kLanes], d_scores[kLanes * kLanes], turned[2][kLanes * kLanes];
      Vec tile[kLanes];
      score_tile(head.k + key, stride, queries, dim, tile);
      mask_tile(reach, query, key, tile);
      DLTMLE_UNROLL
      for (int j = 0; j < kLanes; ++j) store(weights + j * kLanes, exp2_negative(tile[j] - top));
      score_tile(head.v + key, stride, d_outs, dim, tile);
      DLTMLE_UNROLL
      for (int j = 0; j < kLanes; ++j) {
        const Vec weight = load(weights + j * kLanes);
        if (dropout.active) {
          const Vec kept = dropout.thin(weight, row, reach.key_code[key + j]);
          store(weights + j * kLanes, kept);
          tile[j] = kept * tile[j] - weight * centre;
        } else {
          tile[j] = weight * (tile[j] - centre);
        }
      }
      spill(tile, d_scores);
      transpose(tile);
      spill(tile, turned[0]);
      DLTMLE_UNROLL
      for (int j = 0; j < kLanes; ++j) tile[j] = load(weights + j * kLanes);
      transpose(tile);
      spill(tile, turned[1]);
      blend<Rows>(head.k + key, stride, d_scores, kLanes, d_queries, kLanes, dim);
      blend<Rows>(plain_queries, kLanes, turned[0], kLanes, head.d_k + key, stride, dim);
      blend<Rows>(d_outs, kLanes, turned[1], kLanes, head.d_v + key, stride, dim);
    }
    for (int d = 0; d < dim; ++d) store(head.d_q + d * stride + query, load(d_queries + d * kLanes) * scale);
  }
}

// Calls `body` with the most rows of a head that fit in registers and divide it (nearly) evenly.
template <int Rows = 12, class Body>
DLTMLE_INLINE void with_rows(int dim, Body body) {
  if constexpr (Rows > 1) {
    if (dim < Rows || (dim % Rows > dim / 13)) return with_rows<Rows - 1>(dim, body);
  }
  body(std::integral_constant<int, Rows>{});
}

inline void attend(const Head& head, const Reach& reach, int tokens, const Dropout& dropout) {
  with_rows(head.dim, [&](auto rows) { attend_rows<decltype(rows)::value>(head, reach, tokens, dropout); });
}

inline void attend_backward(const Head& head, const Reach& reach, int tokens, const Dropout& dropout) {
  with_rows(head.dim, [&](auto rows) { attend_backward_rows<decltype(rows)::value>(head, reach, tokens, dropout); });
}

}  // namespace dltmle::DLTMLE_SET
