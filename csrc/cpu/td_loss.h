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
};

// For a caller's own arrays. The gradient past `end` is another thread's, or nobody's.
struct Exactly {
  const float* end;
  DLTMLE_INLINE Vec read(const float* p, int count) const { return load_first(p, count); }
  DLTMLE_INLINE void add(float* p, Vec v, int count) const {
    end - p >= kLanes ? add_to(p, v) : store_first(p, load_first(p, count) + v, count);
  }
};

template <class Access>
void softmax_entry(Access access, const float* logits, int count, int label, float weight, float* gradient,
                   float* loss) {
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
  *loss += weight * (top + __builtin_logf(total) - logits[label]);
}

DLTMLE_INLINE Vec cross_entropy(Vec logit, Vec target, Vec& slope) {
  const Vec odds = small_odds(logit);
  slope = sigmoid(logit, odds) - target;
  return maximum(Vec{}, logit) - logit * target + log1p_unit(odds);
}

// Most entries are one logit against a label. Those wait here until they fill a vector.
class LabelledLogits {
 public:
  LabelledLogits(float* gradient, float* losses) : gradient_(gradient), losses_(losses) {}

  DLTMLE_INLINE void add(int64_t at, int column, float logit, float label, float weight) {
    at_[count_] = at, column_[count_] = column, logit_[count_] = logit, label_[count_] = label,
    weight_[count_] = weight;
    if (++count_ == kLanes) score();
  }

  void score() {
    Vec slope;
    const Vec loss = load(weight_) * cross_entropy(load(logit_), load(label_), slope);
    slope *= load(weight_);
    for (int i = 0; i < count_; ++i) gradient_[at_[i]] += slope[i], losses_[column_[i]] += loss[i];
    count_ = 0;
  }

 private:
  float *gradient_, *losses_;
  int count_ = 0, column_[kLanes];
  int64_t at_[kLanes];
  float logit_[kLanes] = {}, label_[kLanes] = {}, weight_[kLanes] = {};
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

// `slot(token)` gives a token's row of `logits` and `gradient`. `losses` is (columns) and a spare vector; a softmax
// adds to its first.
template <class Slot, class Access = WithRoom>
void td_loss(const HeadTable& table, int64_t begin, int64_t end, Slot slot, const float* logits, int64_t stride,
             float* gradient, float* losses, Access access = {}) {
  LabelledLogits labelled(gradient, losses);
  for (int64_t entry = begin; entry < end; ++entry) {
    const int column = table.column[entry], count = table.count[entry];
    const int64_t at = slot(table.token[entry]) * stride + column;
    const float weight = table.weight[entry], constant = table.constant[entry];
    if (table.loss[entry] == kSoftmax) {
      softmax_entry(access, logits + at, count, static_cast<int>(constant), weight, gradient + at, losses + column);
      continue;
    }
    if (count == 1 && table.loss[entry] == kBce && table.term_offsets[entry] == table.term_offsets[entry + 1]) {
      labelled.add(at, column, logits[at], constant, weight);
      continue;
    }
    for (int c = 0; c < count; c += kLanes) {
      Vec target = splat(constant);
      for (int64_t term = table.term_offsets[entry]; term < table.term_offsets[entry + 1]; ++term) {
        const Vec source =
            access.read(logits + slot(table.term_token[term]) * stride + table.term_column[term] + c, count - c);
        target += table.term_coefficient[term] * expit(source);
      }
      const Vec logit = access.read(logits + at + c, count - c);
      Vec loss = (logit - target) * (logit - target), slope = 2.f * (logit - target);
      if (table.loss[entry] == kBce) loss = cross_entropy(logit, target, slope);
      const Ints inside = lane_numbers() < count - c;
      access.add(gradient + at + c, keep(inside, weight * slope), count - c);
      add_to(losses + column + c, keep(inside, weight * loss));
    }
  }
  labelled.score();
}

// The stand-alone op. Float32 partial sums are moved to float64 often enough to keep their precision.
inline void td_loss_range(const LossCall& call, Scratch& scratch) {
  constexpr int64_t kChunk = 256;
  const FlushDenormals flush;
  const HeadTable& table = call.table;
  const int64_t columns = call.columns;
  const auto is_own = [&](int64_t entry) { return table.token[entry] >= call.first && table.token[entry] < call.last; };
  float* partial = scratch.reserve(columns + kLanes);
  clear(call.gradient + call.first * columns, (call.last - call.first) * columns);
  for (int64_t chunk = 0; chunk < call.entries; chunk += kChunk) {
    const int64_t stop = least(call.entries, chunk + kChunk);
    clear(partial, columns + kLanes);
    for (int64_t begin = chunk, end = chunk; begin < stop; begin = end + 1) {
      for (end = begin; end < stop && is_own(end);) ++end;
      if (begin == end) continue;
      td_loss(
          table, begin, end, [](int64_t token) { return token; }, call.logits, columns, call.gradient, partial,
          Exactly{call.gradient + call.last * columns});
    }
    for (int64_t c = 0; c < columns; ++c) call.losses[c] += partial[c];
  }
}

}  // namespace dltmle::DLTMLE_SET
