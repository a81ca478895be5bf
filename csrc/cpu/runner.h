// Deals the kernels' work out to threads. Portions are fixed by the input and the thread count, and partial sums are
// added in a fixed order, so a run repeats bit for bit.
#pragma once

#include <vector>

#include "cpu/api.h"

namespace dltmle {

// Returns the patients' summed loss, or 0 with no table. The pass's gradient, unless it is null, is overwritten.
double run_batch(const Network& net, const Tokens& tokens, const HeadTable* table, const int64_t* patients, int count,
                 const Pass& pass, int threads);
void run_adam(const AdamCall& call, int64_t size, int threads);
void run_attention(const AttentionCall& call, int64_t patients, int threads);
// `kinds` has one call for each kind, whose `index` lists its `counts` tokens in rising order.
void run_embedding(const std::vector<ProjectionCall>& kinds, const std::vector<int64_t>& counts,
                   const std::vector<TokenCodes>& codes, int64_t tokens, int threads);
void run_embed_codes(const CodesCall& call, int64_t sets, int threads);
void run_embed_codes_backward(const CodesCall& call, int64_t sets, int64_t vocabulary);
void run_add_norm(const NormCall& call, int64_t patients, int threads);
void run_bin_sums(const BinCall& call, int threads);
void run_design(const DesignCall& call, int threads);
// Examples of one node must be neighbours.
void run_path_values(const ValuesCall& call, int threads);
void run_fitted_means(const MeansCall& call, int threads);
void run_cross_products(const CrossCall& call, int threads);
void run_likelihood(const LikelihoodCall& call, int threads);
// Overwrites the gradient, and returns the loss. `call.first` is 0, and `call.last` the number of tokens.
double run_td_loss(const LossCall& call, int threads);
// `factor` is (stages, horizons) and `sums` is (3, horizons).
void run_chain_score(const Chains& chains, const double* factor, int stages, int stage, const double* mass,
                     double* sums, int threads);
void run_chain_influence(const Chains& chains, const double* factor, int stages, double* start, double* score,
                         int threads);
void run_trial_sums(const TrialCall& call, int threads);
void run_cumulate(const double* ratios, const int64_t* offsets, int64_t patients, double bound, double* weights,
                  int threads);
double run_multiply_adds(int64_t rounds, int threads);
// Fills scratch memory with NaN before every use, so that tests notice a read of something never written.
void poison_scratch(bool on);

}  // namespace dltmle
