// Runs one fixed training step, an Adam update and a targeting pass on every instruction set, and prints a digest of
// each. `make test-arm` compares an Arm build under emulation with the host's, which the Python tests hold to PyTorch.
#include <cmath>
#include <cstdio>
#include <numeric>
#include <vector>

#include "common/random.h"
#include "cpu/dispatch.h"
#include "cpu/runner.h"

using namespace dltmle;

namespace {

std::vector<float> noise(size_t size, uint32_t seed) {
  std::vector<float> values(size);
  for (uint32_t i = 0; i < size; ++i) values[i] = static_cast<float>(mix(mix(seed) + i) >> 8) / (1 << 24) - 0.5f;
  return values;
}

// A random projection, which any wrong entry moves.
template <class Number>
void print(const std::vector<Number>& values) {
  const std::vector<float> direction = noise(values.size(), 99);
  std::printf(" %.8g", std::inner_product(values.begin(), values.end(), direction.begin(), 0.0));
}

void replay() {
  constexpr int kWidth = 20, kHidden = 13, kFeatures = 3, kColumns = 6;
  int64_t size = 0;
  const auto take = [&](int64_t count) { return (size += count) - count; };
  LayerLayout layers[2];
  for (LayerLayout& layer : layers) {
    layer = {
        take(3 * kWidth * kWidth), take(3 * kWidth), take(kWidth * kWidth),  take(kWidth), take(kWidth), take(kWidth),
        take(kHidden * kWidth),    take(kHidden),    take(kWidth * kHidden), take(kWidth), take(kWidth), take(kWidth)};
  }
  Network net{1,
              1,
              12,
              4,
              4,
              kWidth,
              kHidden,
              4,
              2,
              kColumns,
              {kFeatures},
              {take(kFeatures * 12)},
              {take(12)},
              take(4),
              take(4),
              layers,
              take(kWidth * kColumns),
              take(kColumns),
              size};

  const std::vector<int64_t> offsets{0, 1, 18, 23, 100}, patients{0, 1, 2, 3};
  const std::vector<int32_t> trained{1, 17, 5, 77}, zeros(100), counts(100, kColumns);
  std::vector<int32_t> token(100), visible, loss;
  std::iota(token.begin(), token.end(), 0);
  for (int32_t length : trained) {
    for (int i = 0; i < length; ++i) visible.push_back(i), loss.push_back(i % 3);
  }
  std::vector<int64_t> terms(101);
  std::iota(terms.begin(), terms.end(), 0);
  const std::vector<float> values = noise(100 * kFeatures, 1), halves(100, 0.5f);
  const Tokens tokens{
      4,      offsets.data(), trained.data(), zeros.data(), zeros.data(), token.data(), visible.data(), {values.data()},
      nullptr};
  const HeadTable table{offsets.data(), token.data(), zeros.data(), counts.data(), loss.data(),  halves.data(),
                        halves.data(),  terms.data(), token.data(), zeros.data(),  halves.data()};

  std::vector<float> parameters = noise(size + kSlack, 2), gradient(size + kSlack), logits(100 * kColumns);
  std::vector<double> losses(kColumns), sums(3 * kColumns);
  run_batch(net, tokens, &table, patients.data(), 4,
            {parameters.data(), 0.2, 5, logits.data(), losses.data(), gradient.data()}, 2);
  std::vector<float> mean(gradient.size()), square(gradient.size(), 1.f), average(gradient.size());
  run_adam({parameters.data(), mean.data(), square.data(), average.data(), gradient.data(), 1, 0.1f, 1, 0.9f, 0.5f},
           size, 2);
  print(logits), print(losses), print(gradient), print(average);

  for (float& logit : logits) logit = std::exp(logit);
  const std::vector<double> weights(100, 0.7);
  const Chains chains{
      4,           100,           kColumns,       logits.data(),  zeros.data(), offsets.data(), token.data(),
      loss.data(), counts.data(), weights.data(), weights.data(), terms.data(), visible.data(), weights.data()};
  run_chain_score(chains, weights.data(), 1, kEveryStage, weights.data(), sums.data(), 2);
  print(sums);
}

}  // namespace

int main() {
  poison_scratch(true);
  for (const std::string& name : instruction_sets()) {
    select_instruction_set(name);
    std::printf("%s", name.c_str());
    replay();
    std::printf("\n");
  }
}
