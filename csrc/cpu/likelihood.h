// A regression's loss, score and information at one set of coefficients, on either scale of dltmle/learners/scales.py:
//
//   index = x . coefficients        score       = sum of weight * (y - mean) * x
//   mean  = the scale's, of that    information = sum of weight * (the mean's slope) * x x'
//
// A few examples go from their inputs to all of these while they are in cache, so no matrix of regressors is stored.
#pragma once

#include "cpu/cross_products.h"
#include "cpu/design.h"
#include "cpu/logistic.h"

namespace dltmle::DLTMLE_SET {

// From the indices of up to kPanelExamples examples: their weighted residuals and curvatures, and the totals.
inline void score_examples(const LikelihoodCall& call, int64_t first, int count, float* residual, float* curvature) {
  Vec losses{}, squares{}, curvatures{};
  for (int i = 0; i < count; i += kLanes) {
    const Vec index = load_first(call.design.out + first + i, count - i), y = load_first(call.y + first + i, count - i);
    const Vec weight = load_first(call.weight + first + i, count - i);
    const Vec mean = mean_on_scale(index, call.straight);
    Vec slope, loss;
    if (call.straight) {
      slope = splat(0.25f), loss = 2.f * (mean - y) * (mean - y);
    } else {
      slope = mean * (1.f - mean);
      loss = maximum(Vec{}, index) - index * y + log1p_unit(small_odds(index));
    }
    store(residual + i, weight * (y - mean));
    store(curvature + i, weight * slope);
    losses += weight * loss, squares += weight * (y - mean) * (y - mean), curvatures += weight * slope;
  }
  call.totals[kTotalLoss] += sum_lanes(losses);
  call.totals[kTotalSquaredError] += sum_lanes(squares);
  call.totals[kTotalCurvature] += sum_lanes(curvatures);
}

inline void likelihood(const LikelihoodCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  const FlushDenormals flush;
  const DesignCall& design = call.design;
  const int64_t stride = row_stride(design.columns);
  float *tile, residual[kPanelExamples], curvature[kPanelExamples];
  CrossSums products;
  carve(scratch, [&](Arena& arena) {
    tile = arena.take(kPanelExamples * stride);
    products = CrossSums(arena, call.score ? design.columns : 0, 1);
  });
  for (; begin < end; begin += kPartialExamples) {
    products.start();
    for (int64_t first = begin; first < least(end, begin + kPartialExamples); first += kPanelExamples) {
      const int count = static_cast<int>(least<int64_t>(kPanelExamples, end - first));
      lay_out_regressors(design, first, count, tile, stride);
      for (int i = 0; i < count; ++i)
        design.out[first + i] = dot(tile + i * stride, design.coefficients, design.columns);
      score_examples(call, first, count, residual, curvature);
      if (!call.score) continue;
      add_to_score(tile, stride, design.columns, residual, count, call.score);
      products.add(0, tile, stride, curvature, count);
    }
    products.finish(call.information);
  }
}

}  // namespace dltmle::DLTMLE_SET
