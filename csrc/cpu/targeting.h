// Float64 passes over chains, with lanes across horizons. The maths is in common/chain.h.
#pragma once

#include "common/chain.h"
#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

struct HorizonLanes {
  using Real = Doubles;
  static constexpr int kCount = kLanes / 2;

  static DLTMLE_INLINE Real load(const double* p) { return DLTMLE_SET::load(p); }

  // Lanes past a row's end read the next row, and get weight zero.
  static DLTMLE_INLINE Real widen(const float* odds, int64_t at, int64_t size) {
    if (__builtin_expect(at + kCount <= size, 1)) return DLTMLE_SET::widen(odds + at);
    float tail[kCount] = {};
    for (int i = 0; i < kCount && at + i < size; ++i) tail[i] = odds[at + i];
    return DLTMLE_SET::widen(tail);
  }

  static DLTMLE_INLINE Real within(int32_t horizon, int32_t first, int32_t last, double weight) {
    static constexpr double ramp[16] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    const Real from = load(ramp + 8 - greatest(first - horizon, 0)), past = load(ramp + 8 - least(last - horizon, 8));
    return (from - past) * weight;
  }
};

// Adds the patients' weighted sums to `sums`, (3, fluctuation.stride): start, score and slope.
inline void chain_score(const Chains& chains, const Fluctuation& fluctuation, const double* mass, int64_t begin,
                        int64_t end, double* sums) {
  const Chains c = chains;
  const Fluctuation f = fluctuation;
  for (int64_t patient = begin; patient < end; ++patient) {
    if (mass[patient] == 0) continue;
    for (int h = 0; h < c.horizons; h += HorizonLanes::kCount) {
      const auto one = chain_sums<HorizonLanes>(c, f, patient, h);
      add_to(sums + h, mass[patient] * one.start);
      add_to(sums + f.stride + h, mass[patient] * one.score);
      add_to(sums + 2 * f.stride + h, mass[patient] * one.slope);
    }
  }
}

inline void chain_influence(const Chains& c, const Fluctuation& f, int64_t begin, int64_t end, double* start,
                            double* score) {
  for (int64_t patient = begin; patient < end; ++patient) {
    for (int h = 0; h < c.horizons; h += HorizonLanes::kCount) {
      const auto one = chain_sums<HorizonLanes>(c, f, patient, h);
      for (int i = 0; i < least(HorizonLanes::kCount, c.horizons - h); ++i) {
        start[patient * c.horizons + h + i] = one.start[i];
        score[patient * c.horizons + h + i] = one.score[i];
      }
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
