// Every loss of the head table, and its gradient, over token-major logits.
//
// An entry covers a run of columns, in practice the horizons of one policy, so lanes run across horizons. The target is
// a constant plus weighted sigmoids of other logits, which take no gradient.
#pragma once

#include <initializer_list>

#include "cpu/arena.h"
#include "cpu/logistic.h"

namespace dltmle::DLTMLE_SET {

// How the first `count` floats from a place are read and added to. Here whole vectors are, so buffers need one spare.
struct WithRoom {
  DLTMLE_INLINE Vec read(const float* p, int) const { return load(p); }
  DLTMLE_INLINE void add(float* p, Vec v, int) const { add_to(p, v); }
  DLTMLE_INLINE void look_ahead(int64_t) const {}
};

// For a caller's own arrays. The gradient past `end` is not yet cleared, or another thread's, or nobody's.
struct Exactly {
  static constexpr int kAhead = 24;  // entries
  const LossCall& call;
  const float* end;

  DLTMLE_INLINE Vec read(const float* p, int count) const { return load_first(p, count); }
  DLTMLE_INLINE void add(float* p, Vec v, int count) const {
    end - p >= kLanes ? add_to(p, v) : store_first(p, load_first(p, count) + v, count);
  }

  // Asks for a later entry's logits, which lie too far apart for the processor to guess them.
  DLTMLE_INLINE void look_ahead(int64_t entry) const {
    const HeadTable& table = call.table;
    const int64_t later = least(entry + kAhead, call.entries - 1), read = round_up(table.count[later]);
    prefetch(call.logits + table.token[later] * call.columns + table.column[later], read);
    for (int64_t term = table.term_offsets[later]; term < table.term_offsets[later + 1]; ++term) {
      prefetch(call.logits + table.term_token[term] * call.columns + table.term_column[term], read);
    }
  }
};

template <class Access>
float softmax_entry(Access access, const float* logits, int count, int label, float weight, float* gradient) {
  float top = logits[0];
  for (int c = 1; c < count; ++c) top = greatest(top, logits[c]);
  const auto weights = [=](int c) {
    return exp2_negative(lane_numbers() < count - c ? (access.read(logits + c, count - c) - top) * kLog2E
                                                    : splat(-200.f));
  };
  Vec sum{};
  for (int c = 0; c < count; c += kLanes) sum += weights(c);
  const float total = sum_lanes(sum);
  for (int c = 0; c < count; c += kLanes) access.add(gradient + c, weights(c) * (weight / total), count - c);
  gradient[label] -= weight;
  return weight * (top + __builtin_logf(total) - logits[label]);
}

// `odds` are the logit's `small_odds`.
DLTMLE_INLINE Vec cross_entropy(Vec logit, Vec odds, Vec target) {
  return maximum(Vec{}, logit) - logit * target + log1p_unit(odds);
}

// Most entries are one logit against a label. Those wait here until they fill a vector.
class LabelledLogits {
 public:
  explicit LabelledLogits(float* gradient) : gradient_(gradient) {}

  DLTMLE_INLINE bool is_full() const { return count_ == kLanes; }
  DLTMLE_INLINE void add(int64_t at, float logit, float label, float weight) {
    at_[count_] = at, logit_[count_] = logit, label_[count_] = label, weight_[count_++] = weight;
  }

  // Adds to the gradient, and returns the losses.
  Vec score() {
    const Vec logit = load(logit_), odds = small_odds(logit), label = load(label_), weight = load(weight_);
    const Vec loss = keep(lane_numbers() < count_, weight * cross_entropy(logit, odds, label));
    const Vec slope = weight * (sigmoid(logit, odds) - label);
    for (int i = 0; i < count_; ++i) gradient_[at_[i]] += slope[i];
    count_ = 0;
    return loss;
  }

 private:
  float* gradient_;
  int count_ = 0;
  int64_t at_[kLanes];
  float logit_[kLanes] = {}, label_[kLanes] = {}, weight_[kLanes] = {};
};

// Vectors of logits with their targets wait likewise. One's loss is a long chain of steps, and several overlap.
template <class Access>
class TargetedLogits {
 public:
  TargetedLogits(Access access, float* gradient) : access_(access), gradient_(gradient) {}

  DLTMLE_INLINE bool is_full() const { return count_ == kMost; }
  // Only the first `lanes` count.
  DLTMLE_INLINE void add(int64_t at, int lanes, Vec logit, Vec target, float weight) {
    at_[count_] = at, lanes_[count_] = lanes, logit_[count_] = logit, target_[count_] = target,
    weight_[count_++] = weight;
  }

  Vec score() {
    Vec losses{}, odds[kMost], slopes[kMost];
    for (int i = 0; i < count_; ++i) odds[i] = small_odds(logit_[i]);
    for (int i = 0; i < count_; ++i) {
      const Ints inside = lane_numbers() < lanes_[i];
      losses += keep(inside, weight_[i] * cross_entropy(logit_[i], odds[i], target_[i]));
      slopes[i] = keep(inside, weight_[i] * (sigmoid(logit_[i], odds[i]) - target_[i]));
    }
    for (int i = 0; i < count_; ++i) access_.add(gradient_ + at_[i], slopes[i], lanes_[i]);
    count_ = 0;
    return losses;
  }

 private:
  static constexpr int kMost = 32;
  const Access access_;
  float* gradient_;
  int count_ = 0, lanes_[kMost];
  int64_t at_[kMost];
  float weight_[kMost];
  Vec logit_[kMost], target_[kMost];
};

inline void prefetch_entries(const HeadTable& table, int64_t begin, int64_t end) {
  for (const int32_t* field : {table.token, table.column, table.count, table.loss})
    prefetch(field + begin, end - begin);
  prefetch(table.weight + begin, end - begin), prefetch(table.constant + begin, end - begin);
  prefetch(table.term_offsets + begin, end - begin);
  const int64_t first = table.term_offsets[begin], terms = table.term_offsets[end] - first;
  prefetch(table.term_token + first, terms), prefetch(table.term_column + first, terms);
  prefetch(table.term_coefficient + first, terms);
}

// Adds to the gradient, and returns the loss. `slot(token)` gives a token's row of `logits` and `gradient`.
template <class Slot, class Access = WithRoom>
float td_loss(const HeadTable table, int64_t begin, int64_t end, Slot slot, const float* logits, int64_t stride,
              float* gradient, Access access = {}) {
  LabelledLogits labelled(gradient);
  TargetedLogits<Access> targeted(access, gradient);
  Vec losses{};
  for (int64_t entry = begin; entry < end; ++entry) {
    access.look_ahead(entry);
    const int count = table.count[entry];
    const int64_t at = slot(table.token[entry]) * stride + table.column[entry];
    const int64_t first_term = table.term_offsets[entry], last_term = table.term_offsets[entry + 1];
    const float weight = table.weight[entry], constant = table.constant[entry];
    if (table.loss[entry] == kSoftmax) {
      losses[0] += softmax_entry(access, logits + at, count, static_cast<int>(constant), weight, gradient + at);
      continue;
    }
    if (count == 1 && table.loss[entry] == kBce && first_term == last_term) {
      labelled.add(at, logits[at], constant, weight);
      if (labelled.is_full()) losses += labelled.score();
      continue;
    }
    for (int c = 0; c < count; c += kLanes) {
      Vec target = splat(constant);
      for (int64_t term = first_term; term < last_term; ++term) {
        const float* source = logits + slot(table.term_token[term]) * stride + table.term_column[term];
        target += table.term_coefficient[term] * expit(access.read(source + c, count - c));
      }
      const Vec logit = access.read(logits + at + c, count - c);
      if (table.loss[entry] == kBce) {
        targeted.add(at + c, count - c, logit, target, weight);
        if (targeted.is_full()) losses += targeted.score();
      } else {
        const Vec error = keep(lane_numbers() < count - c, logit - target);
        access.add(gradient + at + c, 2.f * weight * error, count - c);
        losses += weight * error * error;
      }
    }
  }
  return sum_lanes(losses + labelled.score() + targeted.score());
}

// The stand-alone op, a chunk of entries at a time. A chunk's logits and gradient stay in the cache, and its float32
// sums are short enough to keep their precision.
inline double td_loss_range(const LossCall& call) {
  constexpr int64_t kChunk = 256;
  const FlushDenormals flush;
  const HeadTable& table = call.table;
  const auto is_own = [&](int64_t entry) { return table.token[entry] >= call.first && table.token[entry] < call.last; };
  int64_t cleared = call.first;
  const auto clear_before = [&](int64_t token) {
    if (token > cleared) clear(call.gradient + cleared * call.columns, (token - cleared) * call.columns);
    cleared = greatest(cleared, token);
  };
  double loss = 0;
  for (int64_t begin = 0, end = 0; begin < call.entries; begin = greatest(end, begin + 1)) {
    int32_t last_token = 0;
    for (end = begin; end < least(call.entries, begin + kChunk) && is_own(end); ++end) {
      last_token = greatest(last_token, table.token[end]);
    }
    if (begin == end) continue;
    clear_before(int64_t{last_token} + 1);
    loss += td_loss(
        table, begin, end, [](int64_t token) { return token; }, call.logits, call.columns, call.gradient,
        Exactly{call, call.gradient + cleared * call.columns});
  }
  clear_before(call.last);
  return loss;
}

}  // namespace dltmle::DLTMLE_SET
