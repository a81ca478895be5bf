// The maths of one patient's chain, shared by the CPU and CUDA kernels. dltmle/native/tables.py documents the arrays.
//
// Predictions are stored as odds, so a fluctuation logit Q + epsilon is a product with exp(epsilon) and a pass over the
// chains needs no exponential. `Lanes` says how many horizons are taken at once: one on a GPU, a vector on the CPU.
#pragma once

#include <cstdint>

#include "common/portable.h"

namespace dltmle {

struct Chains {
  int64_t patients, nodes;
  int32_t horizons;
  const float* odds;     // (nodes, horizons)
  const int32_t* stage;  // (nodes)
  const int64_t* offsets;
  const int32_t *node, *first, *last;  // (links)
  const double *weight, *constant;
  const int64_t* term_offsets;
  const int32_t* term_node;
  const double* term_coefficient;
};

struct Fluctuation {
  const double* factor;  // exp(epsilon), (stages, stride)
  int64_t stride;
  int32_t stage;  // the stage being solved, or kEveryStage
};

constexpr int32_t kEveryStage = -1;

template <class Real>
struct ChainSums {
  Real start;  // V_1
  Real score;  // sum of I (V' - Q)
  Real slope;  // the score's derivative in the epsilon being solved
};

template <class Lanes>
DLTMLE_INLINE typename Lanes::Real fluctuated(const Chains& c, const Fluctuation& f, int64_t node, int32_t horizon) {
  const auto odds = Lanes::widen(c.odds, node * c.horizons + horizon, c.nodes * c.horizons) *
                    Lanes::load(f.factor + c.stage[node] * f.stride + horizon);
  return odds / (1.0 + odds);
}

template <class Lanes>
DLTMLE_INLINE ChainSums<typename Lanes::Real> chain_sums(const Chains& c, const Fluctuation& f, int64_t patient,
                                                         int32_t horizon) {
  using Real = typename Lanes::Real;
  const bool every = f.stage == kEveryStage;
  ChainSums<Real> sums{};
  // One link's next value is usually the next link's prediction.
  int32_t held_node = -1;
  Real held{};
  for (int64_t link = c.offsets[patient]; link < c.offsets[patient + 1]; ++link) {
    if (c.last[link] <= horizon || c.first[link] >= horizon + Lanes::kCount) continue;
    const int32_t node = c.node[link];
    if (!every && (node < 0 || c.stage[node] != f.stage)) continue;
    Real q{};
    if (node >= 0) q = node == held_node ? held : fluctuated<Lanes>(c, f, node, horizon);
    Real residual = c.constant[link] - q, slope = q * q - q;
    for (int64_t term = c.term_offsets[link]; term < c.term_offsets[link + 1]; ++term) {
      held_node = c.term_node[term];
      held = fluctuated<Lanes>(c, f, held_node, horizon);
      residual += c.term_coefficient[term] * held;
      if (every || c.stage[held_node] == f.stage) slope += c.term_coefficient[term] * (held - held * held);
    }
    const Real weight = Lanes::within(horizon, c.first[link], c.last[link], c.weight[link]);
    if (node < 0) {
      sums.start += weight * residual;
    } else {
      sums.score += weight * residual;
      sums.slope += weight * slope;
    }
  }
  return sums;
}

// Running products of one patient's ratios. The bound caps what is written, not what is carried forward.
DLTMLE_INLINE void cumulate(const double* ratios, int64_t begin, int64_t end, double bound, double* weights) {
  double product = 1.0;
  for (int64_t i = begin; i < end; ++i) {
    product *= ratios[i];
    if (product > 1e150) product = 1e150;            // an infinity would turn a later zero into NaN
    weights[i] = product > bound ? bound : product;  // NaN stays NaN
  }
}

}  // namespace dltmle
