// Data that is uploaded once, and then stays on the device. The views that these take are of checked host memory.
#pragma once

#include <vector>

#include "common/chain.h"
#include "cuda/step.h"

namespace dltmle::cuda {

class Dataset {
 public:
  // `rows` has the number of rows of each kind's values. Without a table the data can only be predicted.
  Dataset(int device, const Network& net, const Tokens& tokens, const int64_t* rows, const HeadTable* table);

  int device() const { return memory_.device(); }
  const Network& net() const { return run_.net; }
  const Padded& padded() const { return padded_; }
  // The parts of a run that are the network and its data.
  const Run& blank_run() const { return run_; }
  bool has_table() const { return run_.table.of_token; }
  int64_t patients() const { return run_.tokens.patients; }
  int64_t token_count() const { return offsets_.back(); }
  int length(int64_t patient) const { return static_cast<int>(offsets_[patient + 1] - offsets_[patient]); }
  std::vector<int64_t> everyone() const;

 private:
  Memory memory_;
  Padded padded_;
  Run run_{};
  std::vector<int64_t> offsets_;
};

class ResidentChains {
 public:
  ResidentChains(int device, const Chains& chains);

  // On host memory, as cpu/runner.h has them. `factor` is (stages, horizons).
  void score(const double* factor, int stages, int stage, const double* mass, double* sums) const;
  void influence(const double* factor, int stages, double* out) const;

 private:
  Memory memory_;
  Chains chains_;
};

}  // namespace dltmle::cuda
