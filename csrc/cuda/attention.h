// Masked attention over a group's slots. A token attends to a prefix of its patient's tokens, and to itself.
//
// A thread takes one head of one token, and holds it in registers. Its neighbours read the same key at the same time,
// which costs one load. No weight is stored: the backward pass works them out again, once across queries and once
// across keys, so that every sum has one owner and there are no atomics.
//
// q is stored over sqrt(dim), so that every pass gets the same bits for a score, however large: one that came out above
// the forward pass's largest would overflow. With s = q.k, p = softmax(s) and m the dropout factor:
//
//     out = sum of p m v          d_s = p (m d_out.v - d_out.out)
//     d_v = sum of p m d_out      d_q = sum of d_s k      d_k = sum of d_s q
#pragma once

#include "cuda/dropout.h"
#include "cuda/step.h"
#include "cuda/team.h"
#include "cuda/workspace.h"

namespace dltmle::cuda {

__device__ inline float query_scale(const Network& net) {
  return 1.f / sqrtf(static_cast<float>(net.width / net.heads));
}

// A third of the work of expf, and as exact for the weights that are large enough to count.
__device__ inline float quick_exp(float x) { return exp2f(1.442695041f * x); }

// One head of one token.
template <int Quads>
struct Head {
  Quad part[Quads];

  __device__ static Head at(const Quad* from) {
    Head own;
    DLTMLE_UNROLLED
    for (int i = 0; i < Quads; ++i) own.part[i] = from[i];
    return own;
  }

  __device__ float dot(const Head& other) const {
    float sum = 0;
    DLTMLE_UNROLLED
    for (int d = 0; d < 4 * Quads; ++d) sum += part[d / 4].cell[d % 4] * other.part[d / 4].cell[d % 4];
    return sum;
  }

  __device__ void add(const Head& other, float times) {
    DLTMLE_UNROLLED
    for (int i = 0; i < Quads; ++i) part[i] += other.part[i] * times;
  }

  __device__ void store(Quad* to, float times) const {
    DLTMLE_UNROLLED
    for (int i = 0; i < Quads; ++i) to[i] = part[i] * times;
  }
};

// One layer's arrays, as attention takes them.
struct Attended {
  const Slot* slots;
  int heads;
  Dropout dropout;
  // `softmax` has a quad for each head: its largest score, 1 over its total, and in the backward pass d_out.out.
  Table qkv, softmax, mixed;
};

template <int Quads>
class Attention : Attended {
 public:
  __device__ explicit Attention(const Attended& arrays) : Attended(arrays) {}

  // The softmax is streamed, a few keys at a time: sums are relative to the largest score so far, and shrink when a
  // larger one comes.
  __device__ void forward(Team& team, int count) const {
    constexpr int kKeys = Quads > 3 ? 2 : 4;
    share_heads(team, count, [&](int query, int head) {
      const Vector q = Vector::at(q_of(head, query));
      const int end = slots[query].end, with_itself = end + (query >= end);
      Vector sum{};
      float top = -3e38f, total = 0;
      DLTMLE_ROLLED
      for (int first = slots[query].begin; first < with_itself; first += kKeys) {
        int keys[kKeys];
        float scores[kKeys];
        const float old_top = top;
        DLTMLE_UNROLLED
        for (int i = 0; i < kKeys; ++i) {
          keys[i] = first + i < end ? first + i : query;
          const float score = q.dot(Vector::at(k_of(head, keys[i])));
          scores[i] = first + i < with_itself ? score : -INFINITY;
          top = fmaxf(top, scores[i]);
        }
        const float shrink = quick_exp(old_top - top);
        total *= shrink, sum.store(sum.part, shrink);
        DLTMLE_UNROLLED
        for (int i = 0; i < kKeys; ++i) {
          const float weight = quick_exp(scores[i] - top);
          total += weight;
          sum.add(Vector::at(v_of(head, keys[i])), weight * kept(head, query, keys[i]));
        }
      }
      sum.store(&mixed(query, head * Quads), 1.f / total);
      softmax(query, head) = {{top, 1.f / total}};
    });
  }

  // From the gradient of `mixed` to that of `qkv`. In a `causal` group, no trained token sees a later one.
  __device__ void backward(Team& team, int trained, bool causal, float scale, Table d_mixed, Table d_qkv) const {
    share_heads(team, trained, [&](int query, int head) {
      softmax(query, head).cell[2] =
          Vector::at(&d_mixed(query, head * Quads)).dot(Vector::at(&mixed(query, head * Quads)));
    });
    team.barrier();
    share_heads(team, trained, [&](int key, int head) {
      // Wide heads take two sweeps, or they would not fit in registers.
      if constexpr (Quads > 3) {
        to_key<true, false>(key, head, causal, d_mixed, d_qkv), to_key<false, true>(key, head, causal, d_mixed, d_qkv);
      } else {
        to_key<true, true>(key, head, causal, d_mixed, d_qkv);
      }
    });
    share_heads(team, trained, [&](int query, int head) { to_query(query, head, scale, d_mixed, d_qkv); });
  }

 private:
  using Vector = Head<Quads>;

  // Calls body(slot, head). Neighbouring threads take four slots of one head, and then of the next.
  template <class Body>
  __device__ void share_heads(Team& team, int count, Body body) const {
    team.share(quads_for(count), 4 * heads, [&](int four, int within) {
      if (const int slot = 4 * four + within % 4; slot < count) body(slot, within / 4);
    });
  }

  __device__ const Quad* q_of(int head, int slot) const { return &qkv(slot, head * Quads); }
  __device__ const Quad* k_of(int head, int slot) const { return q_of(heads + head, slot); }
  __device__ const Quad* v_of(int head, int slot) const { return q_of(2 * heads + head, slot); }

  __device__ float kept(int head, int query, int key) const {
    return dropout.active ? dropout.factor(slots[query].token_code, head, slots[key].key_code) : 1.f;
  }

  __device__ static float probability(float score, Quad row) { return quick_exp(score - row.cell[0]) * row.cell[1]; }

  __device__ void to_query(int query, int head, float scale, Table d_mixed, Table d_qkv) const {
    const Vector q = Vector::at(q_of(head, query)), d_out = Vector::at(&d_mixed(query, head * Quads));
    const Quad row = softmax(query, head);
    const int end = slots[query].end, with_itself = end + (query >= end);
    Vector d_q{};
    DLTMLE_ROLLED
    for (int place = slots[query].begin; place < with_itself; ++place) {
      const int key = place < end ? place : query;
      const float d_weight = d_out.dot(Vector::at(v_of(head, key)));
      const Vector k = Vector::at(k_of(head, key));
      d_q.add(k, probability(q.dot(k), row) * (kept(head, query, key) * d_weight - row.cell[2]));
    }
    d_q.store(&d_qkv(query, head * Quads), scale);
  }

  template <bool OfK, bool OfV>
  __device__ void to_key(int key, int head, bool causal, Table d_mixed, Table d_qkv) const {
    const Vector k = Vector::at(k_of(head, key)), v = Vector::at(v_of(head, key));
    // Neighbouring keys start from the same query, to share their loads.
    const int begin = slots[key].begin, stop = slots[key].stop, near = key / 8 * 8;
    Vector d_k{}, d_v{};
    DLTMLE_ROLLED
    for (int query = causal && near > begin ? near : begin; query < stop; ++query) {
      const bool sees = key < slots[query].end || key == query;
      const Vector d_out = Vector::at(&d_mixed(query, head * Quads)), q = Vector::at(q_of(head, query));
      const Quad row = softmax(query, head);
      const float d_weight = v.dot(d_out), m = kept(head, query, key), if_seen = probability(k.dot(q), row);
      const float p = sees ? if_seen : 0.f;
      if (OfK) d_k.add(q, p * (m * d_weight - row.cell[2]));
      if (OfV) d_v.add(d_out, p * m);
    }
    if (OfK) d_k.store(&d_qkv(key, (heads + head) * Quads), 1.f);
    if (OfV) d_v.store(&d_qkv(key, (2 * heads + head) * Quads), 1.f);
  }
};

// Hands `body` the attention for heads of so many quads.
template <int Quads = 1, class Body>
__device__ void with_attention(int quads, const Attended& arrays, Body body) {
  if (quads == Quads) {
    body(Attention<Quads>(arrays));
  } else if constexpr (4 * Quads < kMostHeadDim) {
    with_attention<Quads + 1>(quads, arrays, body);
  }
}

}  // namespace dltmle::cuda
