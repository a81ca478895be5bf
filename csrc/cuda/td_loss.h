// Every loss of the head table, and its gradient. Entries may overlap, so a thread owns a quad of a token's logits, and
// goes through that token's entries.
#pragma once

#include "cuda/step.h"
#include "cuda/team.h"
#include "cuda/workspace.h"

namespace dltmle::cuda {

__device__ inline float expit(float logit) { return 1.f / (1.f + expf(-logit)); }

struct Scored {
  float loss, slope;
};

// Of one of the `count` classes.
__device__ inline Scored softmax_cell(const float* logits, int count, int own, int label) {
  float top = logits[0], total = 0;
  DLTMLE_ROLLED
  for (int c = 1; c < count; ++c) top = fmaxf(top, logits[c]);
  DLTMLE_ROLLED
  for (int c = 0; c < count; ++c) total += expf(logits[c] - top);
  const float probability = expf(logits[own] - top) / total;
  if (own != label) return {0.f, probability};
  return {top + logf(total) - logits[own], probability - 1.f};
}

__device__ inline Scored against_target(int loss, float logit, float target) {
  if (loss == kSquared) return {(logit - target) * (logit - target), 2.f * (logit - target)};
  return {fmaxf(logit, 0.f) - logit * target + log1pf(expf(-fabsf(logit))), expit(logit) - target};
}

// Of the entry's column `c`, at slot `t`.
__device__ inline Scored scored(const Entries& table, const Entry& entry, const Workspace& s, int t, int c) {
  const float* logits = &s.logits.cell(t, entry.column);
  if (entry.loss == kSoftmax) return softmax_cell(logits, entry.count, c, static_cast<int>(entry.constant));
  float target = entry.constant;
  DLTMLE_ROLLED
  for (int64_t term = entry.first_term; term < entry.first_term + entry.terms; ++term) {
    const float source = s.logits.cell(s.slots[t].slot_of(table.term_token[term], t), table.term_column[term] + c);
    target += table.term_coefficient[term] * expit(source);
  }
  return against_target(entry.loss, logits[c], target);
}

// From `logits` to `d_logits` and `losses`.
__device__ inline void td_loss(Team& team, const Entries& table, int quads, const Workspace& s) {
  team.share(s.trained, quads, [&](int t, int quad) {
    const int64_t* own = table.of_token + s.slots[t].token;
    float loss = 0;
    s.d_logits(t, quad) = {};
    for (int64_t number = own[0], end = own[1]; number < end; ++number) {
      const Entry entry = table.entries[number];
      DLTMLE_ROLLED
      for (int column = 4 * quad; column < 4 * quad + 4; ++column) {
        if (column < entry.column || column >= entry.column + entry.count) continue;
        const Scored cell = scored(table, entry, s, t, column - entry.column);
        loss += entry.weight * cell.loss;
        s.d_logits.cell(t, column) += entry.weight * cell.slope;
      }
    }
    s.losses[t * quads + quad] = loss;
  });
}

}  // namespace dltmle::cuda
