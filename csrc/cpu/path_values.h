// The linear path's Q and U, as dltmle/learners/linear/values.py defines them.
//
// A few examples of one period go from their inputs to their logits while they are in cache. Lanes run across horizons.
#pragma once

#include "cpu/design.h"
#include "cpu/logistic.h"

namespace dltmle::DLTMLE_SET {

// Turns one example's `index` of the rest, for one policy, into its values at the horizons from `first`.
class ValueWriter {
 public:
  ValueWriter(const ValuesCall& call, const PeriodRest& period) : call_(call), period_(period) {}

  DLTMLE_INLINE void write(int64_t example, const float* index, float share, float* out) const {
    const int later = call_.horizons - period_.later;
    if (call_.outcome && period_.first < period_.later) {
      const Vec own = splat(call_.outcome[example]);
      write_q(call_.recurrent ? own : unless_competing(example, own), share, out + period_.first, 1);
    }
    for (int h = 0; h < later; h += kLanes) {
      const Vec own = load_first(index + h, later - h);
      if (call_.outcome) {
        write_q(later_q(example, mean(own)), share, out + period_.later + h, later - h);
      } else {
        store_first(out + period_.later + h, call_.straight ? logit(mean(own), margin()) : own, later - h);
      }
    }
  }

 private:
  DLTMLE_INLINE Vec mean(Vec index) const { return call_.straight ? 0.5f + 0.25f * index : expit(index); }
  DLTMLE_INLINE float margin() const { return call_.straight ? 2e-3f : 1e-6f; }

  DLTMLE_INLINE Vec unless_competing(int64_t example, Vec q) const {
    if (call_.competing) q += call_.competing[example] * (call_.competing_value - q);
    return q;
  }

  DLTMLE_INLINE Vec later_q(int64_t example, Vec rest) const {
    if (call_.recurrent) return call_.outcome[example] + unless_competing(example, rest);
    return unless_competing(example, call_.survival ? rest + call_.outcome[example] * (1.f - rest) : rest);
  }

  DLTMLE_INLINE void write_q(Vec q, float share, float* out, int count) const {
    if (call_.averages) {
      store_first(out, load_first(out, count) + share * clamp(q, splat(margin()), splat(1 - margin())), count);
    } else {
      store_first(out, logit(q, margin()), count);
    }
  }

  const ValuesCall& call_;
  const PeriodRest& period_;
};

inline void path_values(const ValuesCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  const FlushDenormals flush;
  const DesignCall& design = call.design;
  const int64_t stride = row_stride(design.columns), widest = row_stride(call.policies * call.horizons);
  float *tile, *slopes, *index;
  carve(scratch, [&](Arena& arena) {
    tile = arena.take(kDesignExamples * stride);
    slopes = arena.take(design.columns * widest);
    index = arena.take(kDesignExamples * widest);
  });
  for (int64_t first = begin, count = 0, loaded = -1; first < end; first += count) {
    const int64_t number = call.period[first], most = least<int64_t>(kDesignExamples, end - first);
    for (count = 1; count < most && call.period[first + count] == number;) ++count;
    const PeriodRest& period = call.periods[number];
    const int later = call.horizons - period.later, outputs = call.policies * later, padded = round_up(outputs);
    if (outputs) {
      for (int64_t c = 0; loaded != number && c < design.columns; ++c) {
        copy_and_pad(slopes + c * padded, period.coefficients + (1 + c) * outputs, outputs);
      }
      loaded = number;
      lay_out_regressors(design, first, static_cast<int>(count), tile, stride);
      prefetch_inputs(design, first + count, least<int64_t>(kDesignExamples, end - first - count));
      product(static_cast<int>(count), outputs, design.columns, {tile, stride, 1}, {slopes, padded},
              [=, intercepts = period.coefficients, bounds = period.bounds](int64_t i, int c, Vec sum) DLTMLE_LAMBDA {
                sum += load_first(intercepts + c, outputs - c);
                if (bounds) {
                  sum = clamp(sum, load_first(bounds + c, outputs - c), load_first(bounds + outputs + c, outputs - c));
                }
                store(index + i * padded + c, sum);
              });
    }
    const ValueWriter writer(call, period);
    for (int64_t i = 0; i < count; ++i) {
      for (int policy = 0; policy < call.policies; ++policy) {
        const float share = call.share[(first + i) * call.policies + policy];
        if (share == 0) continue;
        writer.write(first + i, index + i * padded + policy * later, share,
                     call.out + (call.node[first + i] * call.policies + policy) * call.horizons);
      }
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
