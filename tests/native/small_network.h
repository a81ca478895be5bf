// Fixed inputs for the stand-alone checks of the CPU's kernels and the GPU's.
#pragma once

#include <algorithm>
#include <cstdio>
#include <numeric>
#include <vector>

#include "common/chain.h"
#include "common/network.h"
#include "common/random.h"

namespace dltmle {

inline std::vector<float> noise(size_t size, uint32_t seed) {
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

// Four ragged patients with codes and branch tokens, two layers, and an entry of some loss on each trained token.
template <int TokenCount = 100>
class SmallNetwork {
 public:
  static constexpr int kPatients = 4, kTokens = TokenCount, kColumns = 6;
  const std::vector<int64_t> patients{0, 1, 2, 3};
  Network net{};
  Tokens tokens{};
  HeadTable table{};

  SmallNetwork() { lay_out(), make_tokens(), make_table(); }
  SmallNetwork(const SmallNetwork&) = delete;

  // With a link for each token, and these (kTokens, kColumns) odds.
  Chains chains(const float* odds) const {
    return {kPatients,       kTokens,         kColumns,        odds,
            zeros_.data(),   offsets_.data(), numbers_.data(), thirds_.data(),
            columns_.data(), weights_.data(), weights_.data(), runs_.data(),
            visible_.data(), weights_.data()};
  }

 private:
  static constexpr int kWidth = 20, kHidden = 13, kFeatures = 3;

  void lay_out() {
    const auto take = [&](int64_t count) { return (net.size += count) - count; };
    net.kinds = 1, net.periods = 3, net.value_dim = 12, net.kind_dim = net.time_dim = 4, net.width = kWidth;
    net.hidden = kHidden, net.heads = 4, net.layers = 2, net.columns = kColumns, net.vocabulary = 7;
    for (LayerLayout& layer : layers_) {
      layer = {take(3 * kWidth * kWidth),
               take(3 * kWidth),
               take(kWidth * kWidth),
               take(kWidth),
               take(kWidth),
               take(kWidth),
               take(kHidden * kWidth),
               take(kHidden),
               take(kWidth * kHidden),
               take(kWidth),
               take(kWidth),
               take(kWidth)};
    }
    net.layer = layers_;
    net.features[0] = kFeatures, net.embed_weight[0] = take(kFeatures * 12), net.embed_bias[0] = take(12);
    net.kind_codes = take(4), net.time_codes = take(3 * 4), net.code_vectors = take(7 * 12);
    net.head_weight = take(kWidth * kColumns), net.head_bias = take(kColumns);
  }

  void make_tokens() {
    for (int patient = 0; patient < kPatients; ++patient) {
      for (int i = 0; i < offsets_[patient + 1] - offsets_[patient]; ++i) {
        visible_.push_back(std::min(i, trained_[patient])), thirds_.push_back(i % 3);
      }
    }
    std::iota(numbers_.begin(), numbers_.end(), 0), std::iota(runs_.begin(), runs_.end(), 0);
    tokens = {kPatients,       offsets_.data(),  trained_.data(), zeros_.data(), thirds_.data(), numbers_.data(),
              visible_.data(), {values_.data()}, nullptr,         runs_.data(),  thirds_.data()};
  }

  // Each entry's target reads the token after its own, or the patient's last.
  void make_table() {
    for (int patient = 0; patient < kPatients; ++patient) {
      const int first = static_cast<int>(offsets_[patient]), last = static_cast<int>(offsets_[patient + 1]) - 1;
      for (int token = first; token < first + trained_[patient]; ++token) {
        scored_.push_back(token), sources_.push_back(std::min(token + 1, last));
      }
      entries_.push_back(static_cast<int64_t>(scored_.size()));
    }
    table = {entries_.data(), scored_.data(), zeros_.data(),   columns_.data(), thirds_.data(), halves_.data(),
             halves_.data(),  runs_.data(),   sources_.data(), zeros_.data(),   halves_.data()};
  }

  LayerLayout layers_[2];
  const std::vector<int64_t> offsets_{0, 1, 18, 23, kTokens};
  const std::vector<int32_t> trained_{1, 14, 5, 70};
  const std::vector<int32_t> zeros_ = std::vector<int32_t>(kTokens), columns_ = std::vector<int32_t>(kTokens, kColumns);
  const std::vector<float> values_ = noise(kTokens * kFeatures, 1), halves_ = std::vector<float>(kTokens, 0.5f);
  const std::vector<double> weights_ = std::vector<double>(kTokens, 0.7);
  std::vector<int32_t> numbers_ = std::vector<int32_t>(kTokens), visible_, thirds_, scored_, sources_;
  std::vector<int64_t> runs_ = std::vector<int64_t>(kTokens + 1), entries_{0};  // runs of one each
};

}  // namespace dltmle
