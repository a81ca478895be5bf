// Runs every CUDA kernel over the emulator, in the order of threads that its argument seeds, and prints a digest of
// each output. test_emulator.py builds it under the sanitizers, from the sources as they are and with faults put in.
#include <cmath>
#include <cstdlib>

#include "../native/small_network.h"
#include "cuda/runner.h"
#include "cuda/targeting.h"
#include "driver.h"

using namespace dltmle;

int main(int, char** arguments) {
  emulator::driver().seed = std::atoi(arguments[1]);
  emulator::driver().shared_bytes = 64 * 1024;  // which holds all of the shorter patients, and only part of the longest
  const SmallNetwork small;
  const int64_t rows = small.kTokens, size = small.net.size;
  const cuda::Dataset data(0, small.net, small.tokens, &rows, &small.table);

  std::vector<float> state = noise(size, 2), logits(small.kTokens * small.kColumns);
  state.resize(4 * size);
  std::vector<cuda::Training> trainings{
      {&data, 0.2, {{small.patients, 5, adam_rates(1, 0.01, 0.25, 0.1, 0.5)}}, state.data(), size}};
  cuda::train(trainings);
  cuda::run_batch(data, state.data(), small.patients, 0, 0, logits.data(), nullptr);
  print(state), print(std::vector<double>{trainings[0].loss}), print(logits);

  const SmallNetwork<220> longer;               // whose last patient takes a team of two blocks
  emulator::driver().shared_bytes = 24 * 1024;  // and several of attention's windows
  const int64_t more_rows = longer.kTokens;
  std::vector<float> gradient(size);
  cuda::run_batch(cuda::Dataset(0, longer.net, longer.tokens, &more_rows, &longer.table), state.data(), {3}, 0, 0,
                  nullptr, gradient.data());
  print(gradient);

  for (float& logit : logits) logit = std::exp(logit);
  const cuda::ResidentChains chains(0, small.chains(logits.data()));
  const std::vector<double> factors(small.kColumns, 0.7);
  std::vector<double> sums(3 * small.kColumns), parts(2 * small.kPatients * small.kColumns), weights(small.kColumns);
  chains.score(factors.data(), 1, kEveryStage, factors.data(), sums.data());
  chains.influence(factors.data(), 1, parts.data());
  const int64_t offsets[] = {0, 2, small.kColumns};
  cuda::cumulative_weights(factors.data(), offsets, 2, 9, weights.data(), cuda::own_queue(0));
  print(sums), print(parts), print(weights);
}
