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
#include "cuda/window.h"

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

  __device__ float cell(int number) const { return part[number / 4].cell[number % 4]; }

  __device__ float dot(const Head& other) const {
    float sum = 0;
    DLTMLE_UNROLLED
    for (int d = 0; d < 4 * Quads; ++d) sum = multiply_add(cell(d), other.cell(d), sum);
    return sum;
  }

  __device__ void add(const Head& other, float times) {
    DLTMLE_UNROLLED
    for (int i = 0; i < Quads; ++i) add_product(part[i], other.part[i], times);
  }

  __device__ void store(Quad* to, float times) const {
    DLTMLE_UNROLLED
    for (int i = 0; i < Quads; ++i) to[i] = part[i] * times;
  }
};

// One layer's arrays, as attention takes them.
struct Attended {
  const Workspace& space;
  int heads;
  Dropout dropout;
  // `softmax` has a quad for each head: its largest score, 1 over its total, and in the backward pass d_out.out.
  Table qkv, softmax, mixed;
};

// Between one window and the next, a sum waits where its result will be.
template <int Quads>
class Attention : Attended {
 public:
  __device__ explicit Attention(const Attended& arrays) : Attended(arrays) {}

  __device__ void forward(Team& team) const {
    const int read = space.learns ? space.trained : space.count;
    const auto arrays = [&] { return readable(mixed); };  // which stands in for its gradient, and is not read
    const auto of_query = [&](int query, int head, const Window& keys) { attend(query, head, keys); };
    through_windows<Quads, false>(team, space, arrays, heads, space.count, read, of_query);
  }

  // From `d_mixed` to `d_wide`, the gradient of `qkv`. In a `causal` group, no trained token sees a later one.
  __device__ void backward(Team& team, bool causal, float scale) const {
    share_heads(team, space.trained, heads, [&](int query, int head) {
      softmax(query, head).cell[2] = d_out_of(query, head).dot(Vector::at(&mixed(query, head * Quads)));
    });
    team.barrier();
    const auto arrays = [&] { return readable(space.d_mixed); };
    // An early slot has many queries and few keys, and a late one the reverse, so each thread has as much to do.
    const auto of_slot = [&](int slot, int head, const Window& others) {
      // Wide heads take two sweeps, or they would not fit in registers.
      if constexpr (Quads > 3) {
        to_key<true, false>(slot, head, causal, others), to_key<false, true>(slot, head, causal, others);
      } else {
        to_key<true, true>(slot, head, causal, others);
      }
      to_query(slot, head, scale, others);
    };
    through_windows<Quads, true>(team, space, arrays, heads, space.trained, space.trained, of_slot);
  }

 private:
  using Vector = Head<Quads>;

  __device__ Readable readable(Table d_out) const {
    const auto part = [&](int number) { return Table{qkv.data + number * heads * Quads, qkv.stride}; };
    const Table sights{reinterpret_cast<Quad*>(space.slots), sizeof(Slot) / sizeof(Quad)};
    return {sights, part(1), part(2), part(0), d_out, softmax};
  }

  __device__ Vector q_of(int slot, int head) const { return Vector::at(&qkv(slot, head * Quads)); }
  __device__ Vector k_of(int slot, int head) const { return q_of(slot, heads + head); }
  __device__ Vector v_of(int slot, int head) const { return q_of(slot, 2 * heads + head); }
  __device__ Vector d_out_of(int slot, int head) const { return Vector::at(&space.d_mixed(slot, head * Quads)); }

  __device__ float kept(int head, const Sight& query, const Sight& key) const {
    return dropout.active ? dropout.factor(query.token_code, head, key.key_code) : 1.f;
  }

  __device__ static float probability(float score, Quad row) { return quick_exp(score - row.cell[0]) * row.cell[1]; }

  // The softmax is streamed, a few keys at a time: sums are relative to the largest score so far, and shrink when a
  // larger one comes.
  __device__ void attend(int query, int head, const Window& keys) const {
    constexpr int kKeys = Quads > 3 ? 2 : kOverlap + 1;
    const Sight own = space.slots[query];
    const Vector q = q_of(query, head);
    Vector sum{};
    float top = -3e38f, total = 0;
    if (keys.begin > 0) {
      const Quad so_far = softmax(query, head);
      sum = Vector::at(&mixed(query, head * Quads)), top = so_far.cell[0], total = so_far.cell[1];
    } else if (query >= own.end) {
      top = q.dot(k_of(query, head)), total = 1, sum.add(v_of(query, head), kept(head, own, own));
    }
    const int done = keys.begin > own.begin ? (keys.begin - own.begin + kKeys - 1) / kKeys * kKeys : 0;
    const int end = least(own.end, keys.end);
    DLTMLE_ROLLED
    for (int first = own.begin + done; first < end; first += kKeys) {
      int rows[kKeys];
      float scores[kKeys];
      const float old_top = top;
      DLTMLE_UNROLLED
      for (int i = 0; i < kKeys; ++i) {
        rows[i] = (first + i < own.end ? first + i : first) - keys.begin;
        const float score = q.dot(Vector::at(keys.k.row(rows[i])));
        scores[i] = first + i < own.end ? score : -INFINITY;
        top = fmaxf(top, scores[i]);
      }
      const float shrink = quick_exp(old_top - top);
      total *= shrink, sum.store(sum.part, shrink);
      DLTMLE_UNROLLED
      for (int i = 0; i < kKeys; ++i) {
        const float weight = quick_exp(scores[i] - top);
        total += weight;
        sum.add(Vector::at(keys.v.row(rows[i])), weight * kept(head, own, keys.sight(rows[i])));
      }
    }
    sum.store(&mixed(query, head * Quads), keys.is_last ? 1.f / total : 1.f);
    softmax(query, head) = {{top, keys.is_last ? 1.f / total : total}};
  }

  __device__ void to_query(int query, int head, float scale, const Window& keys) const {
    const Sight own = space.slots[query];
    const Vector q = q_of(query, head), d_out = d_out_of(query, head);
    const Quad row = softmax(query, head);
    Quad* const result = &space.d_wide(query, head * Quads);
    Vector d_q{};
    const auto add_key = [&](const Vector& k, const Vector& v, const Sight& key) {
      d_q.add(k, probability(q.dot(k), row) * multiply_add(kept(head, own, key), d_out.dot(v), -row.cell[2]));
    };
    if (keys.begin > 0) {
      d_q = Vector::at(result);
    } else if (query >= own.end) {
      add_key(k_of(query, head), v_of(query, head), own);
    }
    const int end = least(own.end, keys.end) - keys.begin;
    DLTMLE_ROLLED
    for (int i = greatest(own.begin - keys.begin, 0); i < end; ++i) {
      add_key(Vector::at(keys.k.row(i)), Vector::at(keys.v.row(i)), keys.sight(i));
    }
    d_q.store(result, keys.is_last ? scale : 1.f);
  }

  template <bool OfK, bool OfV>
  __device__ void to_key(int key, int head, bool causal, const Window& queries) const {
    const Sight own = space.slots[key];
    const Vector k = k_of(key, head), v = v_of(key, head);
    Quad *const of_k = &space.d_wide(key, (heads + head) * Quads), *const of_v = of_k + heads * Quads;
    Vector d_k{}, d_v{};
    if (OfK && queries.begin > 0) d_k = Vector::at(of_k);
    if (OfV && queries.begin > 0) d_v = Vector::at(of_v);
    // Neighbouring keys start from the same query, to share their loads.
    const int near = key / queries.together * queries.together;
    const int first = causal ? greatest(near, own.begin) : own.begin;
    const int end = least(space.slots[key].stop, queries.end) - queries.begin;
    DLTMLE_ROLLED
    for (int i = greatest(first - queries.begin, 0); i < end; ++i) {
      const Sight& query = queries.sight(i);
      const bool sees = key < query.end || key == queries.begin + i;
      const Vector d_out = Vector::at(queries.d_out.row(i)), q = Vector::at(queries.q.row(i));
      const Quad row = *queries.softmax.row(i);
      const float d_weight = v.dot(d_out), m = kept(head, query, own), if_seen = probability(k.dot(q), row);
      const float p = sees ? if_seen : 0.f;
      if (OfK) d_k.add(q, p * multiply_add(m, d_weight, -row.cell[2]));
      if (OfV) d_v.add(d_out, p * m);
    }
    if (OfK) d_k.store(of_k, 1.f);
    if (OfV) d_v.store(of_v, 1.f);
  }
};

// Hands `body` the attention for heads of so many quads.
template <int Quads = 1, class Body>
__device__ __forceinline__ void with_attention(int quads, const Attended& arrays, Body body) {
  if (quads == Quads) {
    body(Attention<Quads>(arrays));
  } else if constexpr (4 * Quads < kMostHeadDim) {
    with_attention<Quads + 1>(quads, arrays, body);
  }
}

}  // namespace dltmle::cuda
