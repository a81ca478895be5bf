// What the instruction-set builds of the kernels offer, and the plain views that they take.
// Nothing here owns memory or checks it: bindings check, and runner.cpp shares work among threads.
#pragma once

#include <cstddef>
#include <cstdint>

#include "common/chain.h"
#include "common/network.h"
#include "common/trials.h"

namespace dltmle {

// Whole patients that one thread takes through every layer, the loss and back.
struct Group {
  const int64_t* patients;  // the whole batch
  const int32_t* members;   // positions in the batch
  int count;
};

struct Pass {
  const float* parameters;
  double dropout;
  uint32_t seed;
  float* logits;    // (tokens, columns), or null
  float* gradient;  // added to, or null
};

// Token-major (tokens, heads, head_dim) arrays of the stand-alone attention op.
struct AttentionCall {
  int heads, head_dim;
  const int64_t* offsets;
  const int32_t* visible;  // or null: causal
  double dropout;
  uint32_t seed;
  const float *q, *k, *v;
  float *out, *stats;  // stats: (tokens, heads, 2)
  const float* d_out;
  float *d_q, *d_k, *d_v;
};

// One kind's projection: out[index[i], :dim] = values[i] @ weight + bias.
struct ProjectionCall {
  int features, dim, width;
  const int64_t* index;
  const float *values, *weight, *bias;
  float* out;
  const float* d_out;
  float *d_values, *d_weight, *d_bias;  // d_values may be null
};

// The columns from `start` of each token: table[row[token]].
struct TokenCodes {
  int start, dim;
  int64_t size;  // of the table
  const int64_t* row;
  const float* table;
  float* d_table;
};

// The stand-alone loss, over the entries whose tokens are from `first` to before `last`. It writes those tokens'
// gradients.
struct LossCall {
  HeadTable table;
  int64_t entries, columns, first, last;
  const float* logits;
  float* gradient;
};

// out = layer_norm(residual + dropout(branch)), for (tokens, width) arrays. With `d_out` it is the backward pass.
struct NormCall {
  int width;
  const int64_t* offsets;
  double dropout;
  uint32_t seed;
  const float *residual, *branch, *weight, *bias;
  float* out;
  const float* d_out;
  float *d_residual, *d_branch, *d_weight, *d_bias;
};

// out[set] = the sum of table[code] over codes[offsets[set] : offsets[set + 1]]. With `d_out` it is the backward pass.
struct CodesCall {
  int dim;
  const float* table;
  const int32_t* codes;
  const int64_t* offsets;
  float* out;
  const float* d_out = nullptr;
  float* d_table = nullptr;
};

// dltmle/learners/search/signals.py defines each.
enum Summary : int32_t { kLag, kHighest, kLowest, kMean, kSpread, kTotal, kFading, kRecency, kRun };

// A bin's columns are the residuals of this many responses, and then their information.
constexpr int kBins = 64, kBinResponses = 4, kBinColumns = 2 * kBinResponses;
enum SignalShape { kStep, kStepAndLine, kHingeAndLine, kShapes };

// sums[signal, bins[signal][rows[i]]] += numbers[i]
struct BinCall {
  int64_t signals, count;
  const uint8_t* const* bins;
  const int64_t* rows;   // (count)
  const float* numbers;  // (count, kBinColumns)
  double* sums;          // (signals, kBins, kBinColumns)
};

// Example i has its values at values + at[i] * stride.
struct Lookup {
  const float* values;
  const int64_t* at;
  int64_t stride;
};

// Neighbouring regressors: `width` inputs, times the scale, times the factor if it has values.
struct RegressorRun {
  Lookup inputs, factor;
  int width;
  float scale;
};

struct DesignCall {
  int64_t count;
  int runs, columns, outputs;
  const RegressorRun* run;
  const float* coefficients;  // (columns, outputs), or null
  float* out;                 // (count, outputs), or with no coefficients the regressors, (count, columns)
};

// One period's regression of the next V, whose outputs are policies by later horizons.
struct PeriodRest {
  int first, later;           // the first horizon that is not before the period, and the first that is after it
  const float* coefficients;  // (1 + regressors, outputs): intercepts, and then slopes
  const float* bounds;        // (2, outputs), or null
};

// With an `outcome` this writes each example's Q, and without one its U.
struct ValuesCall {
  DesignCall design;
  const int64_t *node, *period;      // (examples). It is quickest where neighbours have the same period.
  const float *outcome, *competing;  // (examples), or null
  const PeriodRest* periods;
  bool straight, survival, recurrent;
  float competing_value;
  int policies, horizons;
  const float* share;  // (examples, policies). Where it is zero nothing is written.
  bool averages;       // adds share * Q to what is there, in place of writing Q's logit
  float* out;          // (nodes, policies, horizons)
};

// A regression's weighted loss at `design.coefficients`. Each example's index goes to `design.out`.
struct LikelihoodCall {
  DesignCall design;
  const float *y, *weight;
  bool straight;
  double* totals;               // (kTotals), zero at first
  double *score, *information;  // (columns) and (columns, columns), zero at first; or both null
};
enum LikelihoodTotal { kTotalLoss, kTotalSquaredError, kTotalCurvature, kTotals };

// A table of (rows, columns) in, and one with a row for each of those out.
struct TableCall {
  int64_t rows;
  int columns;
  const float* values;
  float* out;
};

struct MeansCall {
  int64_t rows;
  int columns;
  const float *index, *intercept, *weight;  // (rows, columns), (columns) and (rows)
  bool straight;
  double* sums;  // (columns), zero at first
};

// Each example adds its features, and then 1, to its period's sums in each group.
struct BalanceCall {
  int64_t count, groups;
  Lookup baseline, covariates;
  const int64_t* period;
  const double *plain, *weighted;          // (groups, count): how much each counts
  double *sums, *squares, *weighted_sums;  // (periods, groups, features and then 1). The first two are plain.
};

// One of a table's columns, in either precision, and how it is brought to unit size.
struct FeatureColumn {
  const float* singles;
  const double* doubles;
  double centre, scale, limit;
};

// The same regressors serve several responses.
struct CrossCall {
  int64_t count;
  int columns, responses;
  bool by_example;                     // x is (count, columns), or else (columns, count)
  const float *x, *weight, *residual;  // the last two are (responses, count). The residual may be null.
  double *sums, *scores;               // (responses, columns, columns) and (responses, columns), zero at first
};

// Each patient's mean over their trials of three sums, for the horizons from `first` on.
struct TrialCall {
  Trials trials;
  TrialSum kind;
  Fluctuation fluctuation;  // its columns are those horizons
  int32_t first;
  const bool* wanted;  // (patients). The others' sums stay zero.
  double* sums;        // (patients, 3, fluctuation.stride), zero at first
};

struct AdamCall {
  float *parameters, *mean, *square, *average;
  const float* gradient;
  AdamRates rates;
};

// One thread's reused memory. It grows in the first steps and never again.
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch();
  float* reserve(size_t floats);

 private:
  float* data_ = nullptr;
  size_t size_ = 0;
};

struct Kernels {
  const char* name;
  double (*run_group)(const Network&, const Tokens&, const HeadTable*, const Group&, const Pass&, Scratch&);
  void (*attend)(const AttentionCall&, int64_t patient, Scratch&);
  void (*project)(const ProjectionCall&, int64_t begin, int64_t end, Scratch&);
  void (*add_norm)(const NormCall&, int64_t begin, int64_t end, int64_t patient, Scratch&);
  double (*td_loss)(const LossCall&);
  void (*adam)(const AdamCall&, int64_t begin, int64_t end);
  void (*accumulate)(float* total, float* part, int64_t begin, int64_t end);
  void (*chain_score)(const Chains&, const Fluctuation&, const double* mass, int64_t begin, int64_t end, double* sums);
  void (*chain_influence)(const Chains&, const Fluctuation&, int64_t begin, int64_t end, double* start, double* score);
  void (*trial_sums)(const TrialCall&, int64_t begin, int64_t end, Scratch&);
  void (*embed_codes)(const CodesCall&, int64_t begin, int64_t end);
  void (*summarize)(Summary, float parameter, const float* values, const int64_t* offsets, int64_t patients,
                    float* out);
  void (*put_in_bins)(const float* values, int64_t count, float low, float per_unit, uint8_t* bins);
  void (*bin_sums)(const BinCall&);
  void (*shape_scores)(const double* sums, int64_t signals, double ridge, double* scores);
  void (*design)(const DesignCall&, int64_t begin, int64_t end, Scratch&);
  void (*path_values)(const ValuesCall&, int64_t begin, int64_t end, Scratch&);
  void (*cross_products)(const CrossCall&, int64_t begin, int64_t end, Scratch&);
  void (*likelihood)(const LikelihoodCall&, int64_t begin, int64_t end, Scratch&);
  void (*features)(const FeatureColumn*, int columns, int64_t rows, float* out);
  void (*ramps)(const TableCall&, const float* knots, int pieces);
  void (*fading_sums)(const TableCall&, const int64_t* offsets, int64_t patients, float kept, float added);
  void (*fitted_means)(const MeansCall&, int64_t begin, int64_t end);
  void (*column_ranges)(const TableCall&);
  void (*balance_sums)(const BalanceCall&);
  double (*multiply_adds)(int64_t rounds);
};

}  // namespace dltmle
