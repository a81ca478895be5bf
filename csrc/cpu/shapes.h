// The search's scores for a step or a bend in one signal, from sums of the residuals and the information in its bins.
//
// With r a bin's residual and w its information, a term f has the score sum(f r) and the variance sum(f^2 w), once the
// constant, and for some also the signal's straight line, has been taken out of f. The statistic is score^2 / variance.
#pragma once

#include "cpu/arena.h"

namespace dltmle::DLTMLE_SET {

// `sums` starts at one response's residual in a signal's first bin. Adds to `scores`, which is (kShapes, edges).
inline void add_shape_scores(const double* sums, double ridge, double* scores) {
  constexpr int kEdges = kBins - 1;
  const auto residual = [=](int bin) { return sums[bin * kBinColumns]; };
  const auto information = [=](int bin) { return sums[bin * kBinColumns + kBinResponses]; };
  const auto position = [](int bin) { return (bin + 0.5) / kBins; };
  double whole = 0, level = 0, centre = 0;
  for (int b = 0; b < kBins; ++b) whole += information(b), level += residual(b), centre += information(b) * position(b);
  if (whole == 0) return;
  const double over_whole = 1 / (whole + 1e-12);
  level *= over_whole, centre *= over_whole;

  // With x the position less its mean: sums of r, r x, w, w x and w x^2, over each bin and those above it.
  double score[kBins + 1], score_x[kBins + 1], size[kBins + 1], size_x[kBins + 1], size_xx[kBins + 1];
  score[kBins] = score_x[kBins] = size[kBins] = size_x[kBins] = size_xx[kBins] = 0;
  for (int b = kBins - 1; b >= 0; --b) {
    const double x = position(b) - centre, w = information(b), r = residual(b) - w * level;
    score[b] = score[b + 1] + r, score_x[b] = score_x[b + 1] + r * x;
    size[b] = size[b + 1] + w, size_x[b] = size_x[b + 1] + w * x, size_xx[b] = size_xx[b + 1] + w * x * x;
  }
  const double over_line = 1 / (size_xx[0] + ridge / 16), slope = score_x[0] * over_line, line = slope * score_x[0];
  const auto beside_line = [=](double own_score, double variance, double with_line) {
    const double left = own_score - with_line * slope;
    return line + left * left / (greatest(variance - with_line * with_line * over_line, 0.0) + ridge / 4);
  };

  for (int b = 1; b < kBins; ++b) {
    const double step_variance = size[b] - size[b] * size[b] * over_whole;
    scores[kStep * kEdges + b - 1] += score[b] * score[b] / (greatest(step_variance, 0.0) + ridge);
    scores[kStepAndLine * kEdges + b - 1] += beside_line(score[b], step_variance, size_x[b]);
    // The hinge is x - knot above the knot, and zero below it.
    const double knot = static_cast<double>(b) / kBins - centre;
    const double hinge = size_x[b] - knot * size[b], hinge_x = size_xx[b] - knot * size_x[b];
    const double hinge_variance = hinge_x - knot * hinge - hinge * hinge * over_whole;
    scores[kHingeAndLine * kEdges + b - 1] += beside_line(score_x[b] - knot * score[b], hinge_variance, hinge_x);
  }
}

inline void shape_scores(const double* sums, int64_t signals, double ridge, double* scores) {
  for (int64_t signal = 0; signal < signals; ++signal) {
    for (int response = 0; response < kBinResponses; ++response) {
      add_shape_scores(sums + signal * kBins * kBinColumns + response, ridge, scores + signal * kShapes * (kBins - 1));
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
