// Float64 passes over the chains of sequential trials, with lanes across horizons.
//
// No link is stored once for each trial. A trial walks along its patient's steps, and multiplies up its own weight as
// it goes. At age a, the lanes of horizons k read a node's predictions for k - a periods left, which lie side by side.
#pragma once

#include "common/links.h"
#include "cpu/api.h"
#include "cpu/targeting.h"

namespace dltmle::DLTMLE_SET {

// One patient's sums over their trials, for one vector of horizons.
template <TrialSum kKind>
class TrialWalk {
  using Lanes = HorizonLanes;
  using Real = Lanes::Real;

 public:
  // `younger` has two zeros for each of the patient's periods, and serves only for kSquares.
  TrialWalk(const TrialCall& call, int32_t horizon, double* younger)
      : t_(call.trials),
        c_(call.trials.steps),
        f_(call.fluctuation),
        horizon_(horizon),
        factor_(f_.factor + horizon - call.first),
        younger_(younger) {}

  DLTMLE_INLINE void add_trial(int64_t trial) {
    held_node_ = -1, accrued_ = 0;
    add_step(trial, 0, 1.0, 0);
    const int32_t ages = least(c_.horizons, horizon_ + Lanes::kCount);
    double entering = 1.0;
    for (int32_t age = 0, step = t_.next[trial]; step >= 0 && age < ages; ++age, step = t_.next[step]) {
      add_step(step, age, entering, t_.period[trial] + age);
      entering = least(entering * t_.onward[step], 1e150);
    }
  }

  ChainSums<Real> sums{};

 private:
  DLTMLE_INLINE int32_t stage(int32_t node, int32_t age) const { return (t_.stops ? 2 * age : age) + c_.stage[node]; }

  // Lanes before the age read the node before, and get weight zero.
  DLTMLE_INLINE Real prediction(int32_t node, int32_t age) {
    if (node == held_node_ && age == held_age_) return held_;
    const int64_t at = int64_t{node} * c_.horizons + horizon_ - age, size = c_.nodes * c_.horizons;
    Real odds;
    if (__builtin_expect(at >= 0, 1)) {
      odds = Lanes::widen(c_.odds, at, size);
    } else {
      float head[Lanes::kCount] = {};
      for (int64_t i = -at; i < Lanes::kCount && at + i < size; ++i) head[i] = c_.odds[at + i];
      odds = Lanes::widen(head, 0, Lanes::kCount);
    }
    odds = odds * Lanes::load(factor_ + stage(node, age) * f_.stride);
    held_node_ = node, held_age_ = age;
    return held_ = odds / (1.0 + odds);
  }

  DLTMLE_INLINE void add_step(int64_t step, int32_t age, double entering, int64_t period) {
    double added[2] = {};  // to the row's total weight, before its outcome and after it
    for (int64_t link = c_.offsets[step]; link < c_.offsets[step + 1]; ++link) {
      const int slot = t_.slot[link];
      const bool regresses = slot == kOutcome || slot == kOnward || slot == kBridge;
      double weight =
          regresses ? least(entering * c_.weight[link], t_.bound) : least(entering, t_.bound) * c_.weight[link];
      if constexpr (kKind == kSquares) {
        if (!regresses) continue;
        const int half = slot == kBridge;
        added[half] = greatest(added[half], weight);
        weight *= weight + 2 * younger_[2 * period + half];
      }
      const int32_t first = age + c_.first[link], last = least(age + c_.last[link], c_.horizons);
      if (first >= last || last <= horizon_ || first >= horizon_ + Lanes::kCount) continue;
      const Real weights = Lanes::within(horizon_, first, last, weight);
      if constexpr (kKind == kOutcomes) {
        if (slot == kOutcome) sums.start += weights, sums.score += (accrued_ + c_.constant[link]) * weights;
        if (slot == kOnward) accrued_ += c_.constant[link];
      } else {
        add_residual(link, age, slot == kBridge || (slot == kOnward && !t_.stops) ? age + 1 : age, weights);
      }
    }
    if constexpr (kKind == kSquares) younger_[2 * period] += added[0], younger_[2 * period + 1] += added[1];
  }

  DLTMLE_INLINE void add_residual(int64_t link, int32_t age, int32_t next_age, Real weights) {
    const int32_t node = c_.node[link];
    const bool every = f_.stage == kEveryStage;
    if (!every && (node < 0 || stage(node, age) != f_.stage)) return;
    const Real q = node < 0 ? Real{} : prediction(node, age);
    Real residual = c_.constant[link] - q, slope = q * q - q;
    for (int64_t term = c_.term_offsets[link]; term < c_.term_offsets[link + 1]; ++term) {
      const Real value = prediction(c_.term_node[term], next_age);
      residual += c_.term_coefficient[term] * value;
      if (every || stage(c_.term_node[term], next_age) == f_.stage) {
        slope += c_.term_coefficient[term] * (value - value * value);
      }
    }
    if (node < 0) {
      sums.start += weights * residual;
    } else {
      sums.score += weights * residual;
      sums.slope += weights * slope;
    }
  }

  const Trials& t_;
  const Chains c_;
  const Fluctuation f_;
  const int32_t horizon_;
  const double* factor_;
  double* younger_;
  // One link's next value is usually the next link's prediction.
  int32_t held_node_ = -1, held_age_ = 0;
  Real held_{};
  double accrued_ = 0;  // of a recurrent outcome
};

// The latest trial goes first, so that each meets the weights of the younger ones in its rows.
template <TrialSum kKind>
void sum_trials(const TrialCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  const Trials& t = call.trials;
  const int64_t stride = call.fluctuation.stride;
  for (int64_t patient = begin; patient < end; ++patient) {
    const int64_t earliest = t.offsets[patient], count = t.offsets[patient + 1] - earliest;
    if (!call.wanted[patient] || !count) continue;
    const int64_t latest_period = t.period[earliest + count - 1];
    const int64_t size = kKind == kSquares ? 2 * (latest_period + t.steps.horizons) : 0;
    double* younger = size ? reinterpret_cast<double*>(scratch.reserve(2 * size)) : nullptr;
    const double share = 1.0 / static_cast<double>(count);
    for (int32_t h = call.first; h < t.steps.horizons; h += HorizonLanes::kCount) {
      for (int64_t i = 0; i < size; ++i) younger[i] = 0;
      TrialWalk<kKind> walk(call, h, younger);
      for (int64_t trial = earliest + count - 1; trial >= earliest; --trial) walk.add_trial(trial);
      double* out = call.sums + 3 * patient * stride + h - call.first;
      const double scale = kKind == kSquares ? share * share : share;
      HorizonLanes::store(out, scale * walk.sums.start);
      HorizonLanes::store(out + stride, scale * walk.sums.score);
      HorizonLanes::store(out + 2 * stride, scale * walk.sums.slope);
    }
  }
}

inline void trial_sums(const TrialCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  if (call.kind == kScores) sum_trials<kScores>(call, begin, end, scratch);
  if (call.kind == kSquares) sum_trials<kSquares>(call, begin, end, scratch);
  if (call.kind == kOutcomes) sum_trials<kOutcomes>(call, begin, end, scratch);
}

}  // namespace dltmle::DLTMLE_SET
