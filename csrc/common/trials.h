// The chains of sequential trials, which share their rows. dltmle/estimators/trial_chains.py documents the arrays.
#pragma once

#include "common/chain.h"

namespace dltmle {

struct Trials {
  Chains steps;  // its offsets are of the steps, and its horizons count from each row's own period
  int64_t patients;
  const int8_t* slot;      // (links)
  const double* onward;    // (steps)
  const int32_t* next;     // (steps)
  const int64_t* offsets;  // (patients + 1), into the trials, which are the first steps
  const int32_t* period;   // (trials)
  double bound;
  bool stops;
};

// What the three sums are.
enum TrialSum : int32_t {
  kScores,    // V_1, the score, and its slope
  kSquares,   // the same, with each weight replaced by its part in the square of its row's total weight
  kOutcomes,  // the weight at which the horizon's outcome became known, and that times the outcome
  kTrialSums
};

}  // namespace dltmle
