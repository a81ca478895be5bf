// The kernels of one instruction set. CMake compiles this file once for each.
#include "cpu/adam.h"
#include "cpu/add_norm_op.h"
#include "cpu/attention_op.h"
#include "cpu/cross_products.h"
#include "cpu/design.h"
#include "cpu/features.h"
#include "cpu/history.h"
#include "cpu/likelihood.h"
#include "cpu/path_terms.h"
#include "cpu/path_values.h"
#include "cpu/ridge.h"
#include "cpu/shapes.h"
#include "cpu/step.h"
#include "cpu/tallies.h"
#include "cpu/targeting.h"
#include "cpu/trial_sums.h"

#define DLTMLE_QUOTED(name) #name
#define DLTMLE_NAME(name) DLTMLE_QUOTED(name)

namespace dltmle::DLTMLE_SET {

// Independent multiply-adds and nothing else, to measure the processor's peak. Returns the operations done.
static double multiply_adds(int64_t rounds) {
  constexpr int kChains = 12;
  volatile float opaque = 0.5f;
  const Vec factor = splat(opaque);
  Vec chains[kChains], total{};
  for (int i = 0; i < kChains; ++i) chains[i] = splat(opaque + static_cast<float>(i));
  for (int64_t round = 0; round < rounds; ++round) {
    DLTMLE_UNROLL
    for (int i = 0; i < kChains; ++i) chains[i] = chains[i] * factor + factor;
  }
  for (int i = 0; i < kChains; ++i) total += chains[i];
  opaque = sum_lanes(total);
  return 2.0 * kChains * kLanes * static_cast<double>(rounds);
}

extern const Kernels kernels;
const Kernels kernels{DLTMLE_NAME(DLTMLE_SET),
                      run_group,
                      attend_patient,
                      project_range,
                      add_norm,
                      td_loss_range,
                      adam,
                      accumulate,
                      chain_score,
                      chain_influence,
                      trial_sums,
                      embed_codes,
                      summarize,
                      put_in_bins,
                      bin_sums,
                      shape_scores,
                      design,
                      path_values,
                      cross_products,
                      likelihood,
                      features,
                      ramps,
                      fading_sums,
                      fitted_means,
                      column_ranges,
                      balance_sums,
                      multiply_adds};

}  // namespace dltmle::DLTMLE_SET
