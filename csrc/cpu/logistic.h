// Moving between logits and probabilities, as dltmle/logistic.py does.
#pragma once

#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

constexpr float kLogitLimit = 25.f;

// NaN stays NaN.
DLTMLE_INLINE Vec clamp(Vec v, Vec low, Vec high) { return -maximum(-high, -maximum(low, v)); }

DLTMLE_INLINE Vec small_odds(Vec logit) { return exp2_negative(-kLog2E * maximum(logit, -logit)); }
DLTMLE_INLINE Vec sigmoid(Vec logit, Vec odds) { return (logit > 0.f ? splat(1.f) : odds) / (1.f + odds); }
DLTMLE_INLINE Vec expit(Vec logit) { return sigmoid(logit, small_odds(logit)); }

// Of an index, on either scale of dltmle/learners/scales.py.
DLTMLE_INLINE Vec mean_on_scale(Vec index, bool straight) {
  return straight ? 0.5f + 0.25f * index : expit(clamp(index, splat(-kLogitLimit), splat(kLogitLimit)));
}

// Of a positive, finite x = 2^exponent * (1 + fraction). NaN stays NaN.
DLTMLE_INLINE Vec logarithm(Vec x) {
  const Ints bits = (Ints)x;
  const Vec exponent = __builtin_convertvector((bits >> 23) - 127, Vec);
  const Vec fraction = (Vec)((bits & 0x007fffff) | 0x3f800000) - 1.f;
  return exponent * (1 / kLog2E) + log1p_unit(fraction) + 0.f * x;
}

DLTMLE_INLINE Vec logit(Vec probability, float margin) {
  const Vec inside = clamp(probability, splat(margin), splat(1 - margin));
  return logarithm(inside / (1.f - inside));
}

}  // namespace dltmle::DLTMLE_SET
