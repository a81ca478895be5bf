// Runs fixed inputs through the kernels of every instruction set, and prints a digest of each output. `make test-arm`
// and `make test-windows` compare a build under emulation with the host's, which the Python tests hold to the plain
// forms.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <numeric>
#include <vector>

#include "common/links.h"
#include "cpu/dispatch.h"
#include "cpu/runner.h"
#include "small_network.h"

using namespace dltmle;

namespace {

// A training step, an Adam update and a targeting pass.
void replay_network() {
  const SmallNetwork small;
  const int64_t size = small.net.size;
  std::vector<float> parameters = noise(size + kSlack, 2), gradient(size + kSlack),
                     logits(small.kTokens * small.kColumns);
  const std::vector<double> loss{run_batch(small.net, small.tokens, &small.table, small.patients.data(),
                                           small.kPatients, {parameters.data(), 0.2, 5, logits.data(), gradient.data()},
                                           2)};
  std::vector<float> mean(gradient.size()), square(gradient.size(), 1.f), average(gradient.size());
  run_adam({parameters.data(), mean.data(), square.data(), average.data(), gradient.data(), {1, 0.1f, 1, 0.9f, 0.5f}},
           size, 2);
  print(logits), print(loss), print(gradient), print(average);

  for (float& logit : logits) logit = std::exp(logit);
  const std::vector<double> factors(small.kColumns, 0.7);
  std::vector<double> sums(3 * small.kColumns);
  run_chain_score(small.chains(logits.data()), factors.data(), 1, kEveryStage, factors.data(), sums.data(), 2);
  print(sums);
}

// Three patients' five trials, whose steps each have one link, of every slot in turn.
void replay_trials() {
  constexpr int kStride = 16;
  const SmallNetwork small;
  std::vector<float> odds = noise(small.kTokens * small.kColumns, 4);
  for (float& own : odds) own = std::exp(own);
  std::vector<int64_t> links(small.kTokens + 1);
  std::iota(links.begin(), links.end(), 0);
  Chains steps = small.chains(odds.data());
  steps.patients = small.kTokens, steps.offsets = links.data();
  std::vector<int8_t> slot;
  std::vector<int32_t> next;
  for (int step = 0; step < small.kTokens; ++step) {
    slot.push_back(static_cast<int8_t>(step % kSlots)), next.push_back(step + 7 < small.kTokens ? step + 7 : -1);
  }
  const std::vector<double> onward(small.kTokens, 1.7), factors(2 * (small.kColumns + 1) * kStride, 0.7);
  const int64_t offsets[] = {0, 3, 3, 5};
  const int32_t periods[] = {0, 1, 4, 2, 3};
  const bool wanted[] = {true, true, true};
  const Trials trials{steps, 3, slot.data(), onward.data(), next.data(), offsets, periods, 4.0, true};
  for (TrialSum kind : {kScores, kSquares, kOutcomes}) {
    std::vector<double> sums(3 * 3 * kStride);
    run_trial_sums({trials, kind, {factors.data(), kStride, kEveryStage}, 0, wanted, sums.data()}, 2);
    print(sums);
  }
}

// Regressors, their product with coefficients, and their cross products. No size is a whole number of vectors.
void replay_regressions() {
  constexpr int kExamples = 101, kWidth = 19, kColumns = 2 * kWidth;
  const std::vector<float> values = noise(kExamples * kWidth, 3), coefficients = noise(kColumns * 5, 4);
  std::vector<int64_t> at(kExamples);
  std::iota(at.rbegin(), at.rend(), 0);
  const Lookup inputs{values.data(), at.data(), kWidth};
  const RegressorRun runs[] = {{inputs, {}, kWidth, 1}, {inputs, inputs, kWidth, 3}};

  std::vector<float> regressors(kExamples * kColumns);
  run_design({kExamples, 2, kColumns, 0, runs, nullptr, regressors.data()}, 2);
  print(regressors);
  for (int outputs : {1, 5}) {
    std::vector<float> predicted(kExamples * outputs);
    run_design({kExamples, 2, kColumns, outputs, runs, coefficients.data(), predicted.data()}, 2);
    print(predicted);
  }
  const std::vector<float> weights(kExamples, 0.3f);
  for (bool by_example : {false, true}) {
    const std::vector<float> both(2 * kExamples, 0.3f);
    std::vector<double> sums(2 * kColumns * kColumns), scores(2 * kColumns);
    run_cross_products(
        {kExamples, kColumns, 2, by_example, regressors.data(), both.data(), values.data(), sums.data(), scores.data()},
        2);
    print(sums), print(scores);
  }
  std::vector<float> index(kExamples);
  std::vector<double> totals(kTotals), score(kColumns), information(kColumns * kColumns);
  const DesignCall design{kExamples, 2, kColumns, 1, runs, coefficients.data(), index.data()};
  run_likelihood({design, weights.data(), weights.data(), false, totals.data(), score.data(), information.data()}, 2);
  print(totals), print(score), print(information);

  const std::vector<FeatureColumn> table(kColumns, {values.data(), nullptr, 0.1, 0.2, 1.5});
  kernels().features(table.data(), kColumns, kExamples, regressors.data());
  print(regressors);
  const float knots[] = {-0.3f, 0.f, 0.2f};
  kernels().ramps({kExamples, kWidth, values.data(), regressors.data()}, knots, 2);
  print(regressors);
  const int64_t offsets[] = {0, 1, 30, kExamples};
  kernels().fading_sums({kExamples, kWidth, values.data(), regressors.data()}, offsets, 3, 0.7f, 0.6f);
  print(regressors);

  std::vector<double> means(kWidth);
  run_fitted_means({kExamples, kWidth, values.data(), coefficients.data(), weights.data(), false, means.data()}, 2);
  std::vector<float> ranges(2 * kWidth);
  kernels().column_ranges({kExamples, kWidth, values.data(), ranges.data()});
  print(means), print(ranges);

  const std::vector<int64_t> period(kExamples);
  const std::vector<double> counts(kExamples, 0.5);
  std::vector<double> sums(kColumns + 1), squares(sums), weighted(sums);
  kernels().balance_sums({kExamples, 1, inputs, inputs, period.data(), counts.data(), counts.data(), sums.data(),
                          squares.data(), weighted.data()});
  print(sums), print(squares), print(weighted);
}

// Q and U in two periods, of which the last has no later horizon.
void replay_values() {
  constexpr int kExamples = 53, kWidth = 19, kPolicies = 2, kHorizons = 21, kOutputs = kPolicies * (kHorizons - 1);
  const std::vector<float> values = noise(kExamples * kWidth, 7), coefficients = noise((1 + kWidth) * kOutputs, 8);
  const std::vector<float> chances(kExamples, 0.1f);
  std::vector<float> bounds(2 * kOutputs, 0.4f);
  std::fill_n(bounds.begin(), kOutputs, -0.4f);
  std::vector<int64_t> node(kExamples), period(kExamples);
  std::iota(node.begin(), node.end(), 0);
  period.back() = 1;
  const RegressorRun run{{values.data(), node.data(), kWidth}, {}, kWidth, 1};
  const PeriodRest periods[] = {{0, 1, coefficients.data(), bounds.data()},
                                {kHorizons - 1, kHorizons, nullptr, nullptr}};
  const std::vector<float> shares(kExamples * kPolicies, 1.f);
  for (const float* outcome : {chances.data(), static_cast<const float*>(nullptr)}) {
    std::vector<float> logits(kExamples * kPolicies * kHorizons);
    const DesignCall design{kExamples, 1, kWidth, 0, &run, nullptr, nullptr};
    run_path_values({design, node.data(), period.data(), outcome, outcome, periods, false, true, false, 0.25f,
                     kPolicies, kHorizons, shares.data(), false, logits.data()},
                    2);
    print(logits);
  }
}

// A summary of history, put in bins and scored for a step or a bend.
void replay_search() {
  constexpr int kRows = 300;
  const std::vector<int64_t> offsets{0, 1, 18, 23, kRows};
  const std::vector<float> values = noise(kRows, 5);
  std::vector<float> signal(kRows), numbers = noise(kRows * kBinColumns, 6);
  for (size_t i = 0; i < numbers.size(); ++i) numbers[i] += i % kBinColumns >= kBinResponses;
  std::vector<uint8_t> bins(kRows);
  std::vector<int64_t> rows(kRows);
  std::iota(rows.begin(), rows.end(), 0);
  std::vector<double> sums(kBins * kBinColumns), scores(kShapes * (kBins - 1));

  kernels().summarize(kLag, 2, values.data(), offsets.data(), 4, signal.data());
  kernels().put_in_bins(signal.data(), kRows, -0.5f, kBins, bins.data());
  const uint8_t* signals[] = {bins.data()};
  kernels().bin_sums({1, kRows, signals, rows.data(), numbers.data(), sums.data()});
  kernels().shape_scores(sums.data(), 1, 1, scores.data());
  print(signal), print(sums), print(scores);
}

// The stand-alone residual, dropout and norm, forward and backward.
void replay_norm() {
  constexpr int kTokens = 45, kWidth = 19, kCells = kTokens * kWidth;
  const std::vector<int64_t> offsets{0, 1, 18, kTokens};
  const std::vector<float> residual = noise(kCells, 7), branch = noise(kCells, 8), weight = noise(kWidth, 9);
  std::vector<float> out(kCells), d_residual(kCells), d_branch(kCells), d_weight(kWidth), d_bias(kWidth);
  NormCall call{kWidth,          offsets.data(), 0.2,        3,       residual.data(),   branch.data(),
                weight.data(),   weight.data(),  out.data(), nullptr, d_residual.data(), d_branch.data(),
                d_weight.data(), d_bias.data()};
  run_add_norm(call, 3, 2);
  call.d_out = branch.data();
  run_add_norm(call, 3, 2);
  print(out), print(d_residual), print(d_branch), print(d_weight), print(d_bias);
}

}  // namespace

int main() {
  poison_scratch(true);
  for (const std::string& name : instruction_sets()) {
    select_instruction_set(name);
    std::printf("%s", name.c_str());
    replay_network(), replay_trials(), replay_regressions(), replay_values(), replay_search(), replay_norm();
    std::printf("\n");
  }
}
