// Masked attention over packed trajectories, one head at a time.
//
// q, k, v and their gradients are (head_dim, tokens) with a common row stride. A token attends to a prefix of its
// patient's tokens, and to itself: that one rule covers causal order and branch tokens. Lanes run across
// queries, so a head of size 3 fills a vector as well as one of 64. The backward pass takes the weights a chunk
// of keys at a time and transposes them, which puts lanes across keys for the key and value gradients. It recomputes
// them unless the caller has given room to keep them, so that memory can be linear in the number of tokens.
//
// A run of keys or queries may spill past the last token, into the room that row_stride leaves. What it finds is
// masked.
#pragma once

#include "cpu/arena.h"
#include "cpu/dropout.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

// Queries taken together. With two vectors each broadcast key feeds two multiply-adds, which the loads could not
// otherwise keep up with. More would compute too far above the causal diagonal, and so would two wide vectors among a
// patient's first tokens.
constexpr int kQueryVectors = 2, kQueries = kQueryVectors * kLanes;
constexpr int kFirstQueries = 16 < kQueries ? 16 : kQueries, kFirstTokens = 64;
constexpr int kScoreKeys = kLanes == 16 ? 8 : 4;
constexpr int kHeadRows = kLanes == 16 ? 12 : 6;  // the most that fit in registers
constexpr int kKeyChunk = 64;

// Queries of one patient, with the keys that any of them sees and the end of those that all of them see.
struct Span {
  int32_t first, queries, begin, any_end, all_end;
  int64_t kept;  // where its weights start among a head's kept ones
};

struct Reach {
  int32_t* end;
  uint32_t *token_code, *key_code;
  Span* spans;
  int span_count;
  int64_t weight_count;  // of one head, in the spans so far
  float *strip, *staged;

  void allot(Arena& arena, int tokens, int head_dim) {
    end = arena.take<int32_t>(tokens + kQueries);
    token_code = arena.take<uint32_t>(tokens + kQueries);
    key_code = arena.take<uint32_t>(tokens + kQueries);
    spans = arena.take<Span>(tokens);
    span_count = 0, weight_count = 0;
    strip = arena.take(int64_t{tokens + kScoreKeys} * kQueries);
    staged = arena.take(int64_t{4} * head_dim * kQueries);
  }

  // Adds `count` of a patient's tokens, from its `position`, at the slots from `first`. Slots must be added in order.
  // The patient's keys start at the slot `begin`, and without `visible` each token sees all that come before it.
  void add(int first, int count, int begin, const int32_t* visible, uint32_t patient, int position) {
    for (int i = 0; i < count; ++i) {
      end[first + i] = begin + (visible ? visible[i] : position + i);
      token_code[first + i] = dltmle::token_code(patient, position + i);
      key_code[first + i] = column_code(position + i);
    }
    // The short block goes first, where there are fewest keys for its idle lanes to be wasted on.
    for (int from = first, size = 0; from < first + count; from += size) {
      const int left = first + count - from;
      size = (left - 1) % (end[from] - begin < kFirstTokens ? kFirstQueries : kQueries) + 1;
      Span span{from, size, begin, begin, INT32_MAX, weight_count};
      for (int i = from; i < from + size; ++i) {
        span.any_end = greatest(span.any_end, end[i]);
        span.all_end = least(span.all_end, end[i]);
      }
      spans[span_count++] = span;
      weight_count += int64_t{round_up(span.any_end - begin)} * kQueries;
    }
  }
};

// No fewer than the weights that `Reach::add` counts for a patient's first tokens, if they see none after them.
inline int64_t most_weights(int tokens) { return int64_t{tokens / kFirstQueries + 1} * round_up(tokens) * kQueries; }

struct Head {
  int index, dim;
  int64_t stride;
  const float *q, *k, *v;
  float* out;
  float* stats;  // two rows: each query's largest score, and the reciprocal of its sum of weights
  const float* d_out;
  float *d_q, *d_k, *d_v;
  float* kept = nullptr;  // the weights of the first `kept_tokens` queries, from the forward pass for the backward one
  int kept_tokens = 0;
};

constexpr float kMasked = -3e38f;

// sums[d] += sum over j of scalars[d][j] * weights[j], for each row d of a head.
template <int Rows, int Across>
DLTMLE_INLINE void blend(int dim, Scalars scalars, Vectors weights, int count, float* sums, int64_t stride) {
  const auto add = [=](int d, int column, Vec v) DLTMLE_LAMBDA { add_to(sums + d * stride + column, v); };
  int d = 0;
  for (; d + Rows <= dim; d += Rows) product_tile<Rows, Across>(scalars, weights, count, d, 0, add);
  for (; d < dim; ++d) product_tile<1, Across>(scalars, weights, count, d, 0, add);
}

// One span's queries in `Across` vectors. `Rows` is how much of a head is held in registers at once. Idle lanes read
// zeros and write zeros, over slots that a later span then fills.
template <int Rows, int Across>
class QueryBlock {
 public:
  DLTMLE_INLINE QueryBlock(const Head& head, const Reach& reach, const Dropout& dropout, const Span& span)
      : h_(head), r_(reach), dropout_(dropout), first_(span.first), span_(span) {
    const float scale = kLog2E / __builtin_sqrtf(static_cast<float>(h_.dim));
    for (int a = 0; a < Across; ++a) {
      const int query = first_ + a * kLanes;
      live_[a] = lane_numbers() + a * kLanes < span.queries;
      end_[a] = live_[a] & load(r_.end + query);
      row_[a] = dropout.active ? row_code(load(r_.token_code + query), dropout.seed, h_.index) : Words{};
      Vec own{};
      for (int d = 0; d < h_.dim; ++d) {
        const Vec q = fetch(h_.q, d, a) * scale;
        store(staged(kScaledQueries, d, a), q);
        own += q * fetch(h_.k, d, a);
      }
      own_score_[a] = lane_numbers() + query < end_[a] ? splat(kMasked) : own;  // its range may hold it already
    }
  }

  DLTMLE_INLINE void forward() const {
    const int keys = span_.any_end - span_.begin;
    Vec top[Across], total[Across];
    for (int a = 0; a < Across; ++a) top[a] = own_score_[a];
    float* weights = first_ < h_.kept_tokens ? h_.kept + span_.kept : r_.strip;
    scores(span_.begin, keys, weights, [&](int a, Vec score) DLTMLE_LAMBDA { top[a] = maximum(top[a], score); });
    for (int a = 0; a < Across; ++a) {
      total[a] = exp2_negative(own_score_[a] - top[a]);
      const Vec own = thinned(total[a], a, load(r_.key_code + first_ + a * kLanes));
      for (int d = 0; d < h_.dim; ++d) store(staged(kSums, d, a), own * fetch(h_.v, d, a));
    }
    exponentiate(weights, keys, top, [&](int a, Vec weight) DLTMLE_LAMBDA { total[a] += weight; });
    for (int64_t j = 0; dropout_.active && j < keys; ++j) {
      for (int a = 0; a < Across; ++a) {
        const int64_t cell = j * kQueries + a * kLanes;
        store(r_.strip + cell, thinned(load(weights + cell), a, r_.key_code[span_.begin + j]));
      }
    }
    blend<Rows, Across>(h_.dim, {h_.v + span_.begin, h_.stride, 1}, {dropout_.active ? r_.strip : weights, kQueries},
                        keys, staged(kSums), kQueries);
    for (int a = 0; a < Across; ++a) {
      const Vec inverse_total = 1.f / total[a];
      for (int d = 0; d < h_.dim; ++d)
        store(h_.out + at(d, a), load(staged(kSums, d, a)) * (inverse_total * dropout_.scale));
      store(h_.stats + at(0, a), top[a]);
      store(h_.stats + at(1, a), inverse_total);
    }
  }

  DLTMLE_INLINE void backward() const {
    const float scale = 1.f / __builtin_sqrtf(static_cast<float>(h_.dim));
    Vec top[Across], centre[Across];
    for (int a = 0; a < Across; ++a) {
      top[a] = fetch(h_.stats, 0, a);
      centre[a] = backward_to_self(a, top[a], scale);
    }
    for (int key = span_.begin; key < span_.any_end; key += kKeyChunk) {
      const int keys = least(kKeyChunk, span_.any_end - key);
      alignas(64) float recomputed[kKeyChunk * kQueries], d_scores[kKeyChunk * kQueries];
      float* weights = recomputed;
      const int done = (keys + kScoreKeys - 1) / kScoreKeys * kScoreKeys;
      if (first_ < h_.kept_tokens) {
        weights = h_.kept + span_.kept + int64_t{key - span_.begin} * kQueries;
      } else {
        scores(key, keys, weights, [](int, Vec) DLTMLE_LAMBDA {});
        exponentiate(weights, keys, top, [](int, Vec) DLTMLE_LAMBDA {});
      }
      for (int j = 0; j < keys; j += kScoreKeys) {
        product_tile<kScoreKeys, Across>({h_.v + key + j, 1, h_.stride}, {staged(kOutGradients), kQueries}, h_.dim, 0,
                                         0, [&](int i, int column, Vec d_weight) DLTMLE_LAMBDA {
                                           const int cell = (j + i) * kQueries + column, a = column / kLanes;
                                           const Vec weight = load(weights + cell),
                                                     kept = thinned(weight, a, r_.key_code[key + j + i]);
                                           store(d_scores + cell, kept * d_weight - weight * centre[a]);
                                           if (dropout_.active) store(weights + cell, kept);
                                         });
      }
      blend<Rows, Across>(h_.dim, {h_.k + key, h_.stride, 1}, {d_scores, kQueries}, keys, staged(kSums), kQueries);
      to_keys(d_scores, done, staged(kPlainQueries), h_.dim, h_.d_k + key, h_.stride);
      to_keys(weights, done, staged(kOutGradients), h_.dim, h_.d_v + key, h_.stride);
    }
    for (int a = 0; a < Across; ++a) {
      for (int d = 0; d < h_.dim; ++d) store(h_.d_q + at(d, a), load(staged(kSums, d, a)) * scale);
    }
  }

 private:
  enum Staged { kScaledQueries, kSums, kPlainQueries, kOutGradients };

  DLTMLE_INLINE float* staged(Staged which, int d = 0, int a = 0) const {
    return r_.staged + (which * h_.dim + d) * kQueries + a * kLanes;
  }
  DLTMLE_INLINE int64_t at(int d, int a) const { return d * h_.stride + first_ + a * kLanes; }

  DLTMLE_INLINE Vec fetch(const float* rows, int d, int a) const { return keep(live_[a], load(rows + at(d, a))); }

  template <class Column>
  DLTMLE_INLINE Vec thinned(Vec weight, int a, Column column) const {
    return dropout_.active ? dropout_.thin(weight, row_[a], column) : weight;
  }

  // Writes a row of scores, in base-2 units, for each key up to a multiple of kScoreKeys, and shows each to `see`.
  template <class See>
  DLTMLE_INLINE void scores(int first_key, int keys, float* rows, See see) const {
    for (int key = first_key; key < first_key + keys; key += kScoreKeys, rows += kScoreKeys * kQueries) {
      const auto tile = [&](auto mask) DLTMLE_LAMBDA {
        product_tile<kScoreKeys, Across>({h_.k + key, 1, h_.stride}, {staged(kScaledQueries), kQueries}, h_.dim, 0, 0,
                                         [&](int i, int column, Vec score) DLTMLE_LAMBDA {
                                           score = mask(i, column / kLanes, score);
                                           store(rows + i * kQueries + column, score);
                                           see(column / kLanes, score);
                                         });
      };
      if (key + kScoreKeys <= span_.all_end) {
        tile([](int, int, Vec score) DLTMLE_LAMBDA { return score; });
      } else {
        tile([&](int i, int a, Vec score) DLTMLE_LAMBDA { return end_[a] > key + i ? score : splat(kMasked); });
      }
    }
  }

  // Turns rows of scores into weights, eight vectors at a time, and shows each to `see`. A masked score gives zero.
  template <class See>
  static DLTMLE_INLINE void exponentiate(float* rows, int keys, const Vec (&top)[Across], See see) {
    constexpr int kKeys = kScoreKeys * Across > 8 ? 8 / Across : kScoreKeys, kCount = kKeys * Across;
    for (int j = 0; j < (keys + kScoreKeys - 1) / kScoreKeys * kScoreKeys; j += kKeys, rows += kKeys * kQueries) {
      const auto cell = [=](int i) DLTMLE_LAMBDA { return rows + i / Across * kQueries + i % Across * kLanes; };
      Vec weights[kCount];
      for (int i = 0; i < kCount; ++i) weights[i] = load(cell(i)) - top[i % Across];
      exp2_negative(weights);
      for (int i = 0; i < kCount; ++i) store(cell(i), weights[i]), see(i % Across, weights[i]);
    }
  }

  // Stages d_out, with the softmax's normaliser and dropout's scale folded in, and takes the gradient through each
  // query's weight on itself. Returns the weighted mean that the softmax's gradient subtracts.
  DLTMLE_INLINE Vec backward_to_self(int a, Vec top, float scale) const {
    const Vec inverse_total = fetch(h_.stats, 1, a), own = exp2_negative(own_score_[a] - top);
    const Vec kept = thinned(own, a, load(r_.key_code + first_ + a * kLanes));
    Vec centre{}, d_own{};
    for (int d = 0; d < h_.dim; ++d) {
      const Vec d_out = fetch(h_.d_out, d, a) * inverse_total, scaled = d_out * dropout_.scale;
      centre += d_out * fetch(h_.out, d, a);
      d_own += scaled * fetch(h_.v, d, a);
      store(staged(kOutGradients, d, a), scaled);
      add_to(h_.d_v + at(d, a), kept * scaled);
    }
    const Vec d_score = kept * d_own - own * centre;
    for (int d = 0; d < h_.dim; ++d) {
      const Vec q = fetch(h_.q, d, a) * scale;
      store(staged(kPlainQueries, d, a), q);
      store(staged(kSums, d, a), d_score * fetch(h_.k, d, a));
      add_to(h_.d_k + at(d, a), d_score * q);
    }
    return centre;
  }

  // sums[d][key] += sum over queries of per_query[d][query] * by_key[key][query]
  __attribute__((noinline)) static void to_keys(float* by_key, int keys, const float* per_query, int dim, float* sums,
                                                int64_t stride) {
    alignas(64) float turned[kQueries * kKeyChunk];
    for (int cell = keys * kQueries; cell < round_up(keys) * kQueries; cell += kQueries) {
      for (int a = 0; a < Across; ++a) store(by_key + cell + a * kLanes, Vec{});
    }
    for (int j = 0; j < keys; j += kLanes) {
      for (int a = 0; a < Across; ++a) {
        transpose_tile(by_key + j * kQueries + a * kLanes, kQueries, turned + a * kLanes * kKeyChunk + j, kKeyChunk);
      }
    }
    const Scalars scalars{per_query, kQueries, 1};
    int j = 0;
    for (; j + kQueries - kLanes < keys; j += kQueries) {
      blend<Rows, kQueryVectors>(dim, scalars, {turned + j, kKeyChunk}, Across * kLanes, sums + j, stride);
    }
    if (j < keys) blend<Rows, 1>(dim, scalars, {turned + j, kKeyChunk}, Across * kLanes, sums + j, stride);
  }

  const Head h_;
  const Reach r_;
  const Dropout dropout_;
  const int first_;
  const Span span_;
  Words row_[Across];
  Ints live_[Across], end_[Across];
  Vec own_score_[Across];
};

enum class Direction { kForward, kBackward };

// Finds the most rows of a head that fit in registers and divide it (nearly) evenly, and runs every block of queries.
template <Direction kDirection, int Rows = kHeadRows>
__attribute__((noinline)) void attend(const Head& head, const Reach& reach, int tokens, const Dropout& dropout) {
  if constexpr (Rows > 2) {
    if (head.dim < Rows || head.dim % Rows > head.dim / (Rows + 1)) {
      return attend<kDirection, Rows - 1>(head, reach, tokens, dropout);
    }
  }
  const auto run = [](const auto& block) DLTMLE_LAMBDA {
    if constexpr (kDirection == Direction::kForward) {
      block.forward();
    } else {
      block.backward();
    }
  };
  for (int d = 0; d < head.dim; ++d) {
    // No span covers the padding after the last token, which the products that follow will read.
    store((kDirection == Direction::kForward ? head.out : head.d_q) + d * head.stride + tokens, Vec{});
    if (kDirection == Direction::kForward) continue;
    clear(head.d_k + d * head.stride, round_up(tokens));
    clear(head.d_v + d * head.stride, round_up(tokens));
  }
  for (const Span* span = reach.spans; span < reach.spans + reach.span_count && span->first < tokens; ++span) {
    if (span->queries <= kLanes) {
      run(QueryBlock<Rows, 1>(head, reach, dropout, *span));
    } else {
      run(QueryBlock<Rows, kQueryVectors>(head, reach, dropout, *span));
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
