#include "cpu/runner.h"

#include <algorithm>
#include <atomic>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <numeric>
#include <vector>

#include "cpu/dispatch.h"
#include "cpu/threads.h"

namespace dltmle {
namespace {

constexpr std::align_val_t kCacheLine{64};
// Tokens that a thread takes through the network at once: enough to fill the products' tiles, few enough for cache.
constexpr int64_t kGroupTokens = 160;
constexpr int64_t kChainChunk = 256;
constexpr int64_t kExamplesOfAPart = 18432;
constexpr int64_t kExamplesOfAThread = 1536;  // at the least, where nothing is summed over them
// Tokens of all kinds that the stand-alone embedding finishes while they are in cache.
constexpr int64_t kEmbeddedTokens = 512;

std::atomic<bool> poisoned{false};

Scratch& own_scratch() {
  thread_local Scratch scratch;
  return scratch;
}

// Cuts [0, size) at cache lines into at most `threads` slices of at least `grain`, and runs body(slice, begin, end).
template <class Body>
void in_slices(int64_t size, int64_t grain, int threads, Body body) {
  const int64_t slice = (std::max(grain, (size + threads - 1) / threads) + 15) / 16 * 16;
  in_parallel((size + slice - 1) / slice, threads,
              [&](int64_t i) { body(i, i * slice, std::min(size, (i + 1) * slice)); });
}

// One thread's part of a batch. The padding after each vector keeps neighbours off its cache lines.
struct alignas(64) Portion {
  std::vector<int32_t> members;
  std::vector<float> gradient;  // all zero between steps
  double loss = 0;
  int64_t cost = 0;
};

struct Plan {
  std::vector<Portion> portions;
  std::vector<std::pair<int64_t, int32_t>> by_cost;
};

// Longest patient first, each to the thread with the least work so far.
void deal_out(const Network& net, const Tokens& tokens, const int64_t* patients, int count, int threads, Plan& plan) {
  if (plan.portions.size() < static_cast<size_t>(threads)) plan.portions.resize(threads);
  for (Portion& portion : plan.portions) {
    portion.members.clear();
    portion.cost = 0;
  }
  const auto length = [&](int member) {
    return tokens.offsets[patients[member] + 1] - tokens.offsets[patients[member]];
  };
  plan.by_cost.clear();
  for (int member = 0; member < count; ++member) {
    const int64_t trained = tokens.trained[patients[member]];
    plan.by_cost.emplace_back(-(length(member) + 2 * trained) * (4 * net.width + 2 * net.hidden + 2 * trained), member);
  }
  if (threads > 1) std::sort(plan.by_cost.begin(), plan.by_cost.end());
  for (const auto& [negative_cost, member] : plan.by_cost) {
    Portion& lightest = *std::min_element(plan.portions.begin(), plan.portions.begin() + threads,
                                          [](const Portion& a, const Portion& b) { return a.cost < b.cost; });
    lightest.members.push_back(member);
    lightest.cost -= negative_cost;
  }
}

void run_portion(const Kernels& set, const Network& net, const Tokens& tokens, const HeadTable* table,
                 const int64_t* patients, Portion& portion, Pass pass) {
  portion.loss = 0;
  if (pass.gradient) {
    portion.gradient.resize(std::max<size_t>(portion.gradient.size(), net.size + kSlack));
    pass.gradient = portion.gradient.data();
  }
  const int members = static_cast<int>(portion.members.size());
  for (int first = 0, last = 0; first < members; first = last) {
    for (int64_t taken = 0; last < members; ++last) {
      const int64_t patient = patients[portion.members[last]];
      const int64_t length = tokens.offsets[patient + 1] - tokens.offsets[patient];
      if (taken > 0 && taken + length / 2 > kGroupTokens) break;
      taken += length;
    }
    portion.loss += set.run_group(net, tokens, table, {patients, portion.members.data() + first, last - first}, pass,
                                  own_scratch());
  }
}

std::vector<float> with_slack(const float* values, int64_t size) {
  std::vector<float> padded(size + kSlack);
  std::copy_n(values, size, padded.begin());
  return padded;
}

// Each thread's own copy of several gradients, with a spare vector after each.
class PartialGradients {
 public:
  void add(float* total, int64_t size) {
    arrays_.push_back({total, size_, size});
    size_ += size + kSlack;
  }
  void allocate(int64_t parts) { values_.assign(parts * size_, 0.f); }
  float* of(int64_t thread, size_t array) { return values_.data() + thread * size_ + arrays_[array].start; }

  void write_sums(int64_t parts) {
    for (int64_t i = 1; i < parts; ++i) kernels().accumulate(values_.data(), values_.data() + i * size_, 0, size_);
    for (const Place& own : arrays_) std::copy_n(values_.begin() + own.start, own.size, own.total);
  }

 private:
  struct Place {
    float* total;
    int64_t start, size;
  };
  std::vector<Place> arrays_;
  std::vector<float> values_;
  int64_t size_ = 0;
};

// Copies kColumns of these tokens' codes to their place, or else adds that place's gradients to `d_table`.
template <int kColumns>
void place_columns(const TokenCodes own, const ProjectionCall call, float* d_table, int column, int64_t first,
                   int64_t last) {
  for (int64_t token = first; token < last; ++token) {
    const int64_t at = token * call.width + own.start + column, code = own.row[token] * own.dim + column;
    float values[kColumns];
    for (int e = 0; e < kColumns; ++e)
      values[e] = d_table ? d_table[code + e] + call.d_out[at + e] : own.table[code + e];
    std::memcpy(d_table ? d_table + code : call.out + at, values, sizeof values);
  }
}

// A code has only a few columns, so the inner loop is that over the tokens.
void place_codes(const TokenCodes& own, const ProjectionCall& call, float* d_table, int64_t first, int64_t last) {
  int column = 0;
  for (; column + 4 <= own.dim; column += 4) place_columns<4>(own, call, d_table, column, first, last);
  for (; column < own.dim; ++column) place_columns<1>(own, call, d_table, column, first, last);
}

constexpr int64_t parts_of(int64_t examples) { return (examples + kExamplesOfAPart - 1) / kExamplesOfAPart; }

// Runs body(part, begin, end) over fixed parts of the examples, so that sums do not depend on the number of threads.
template <class Body>
void in_parts(int64_t examples, int threads, Body body) {
  in_parallel(parts_of(examples), threads, [&](int64_t part) {
    body(part, part * kExamplesOfAPart, std::min(examples, (part + 1) * kExamplesOfAPart));
  });
}

// The first part adds to the totals themselves, and each other one to zeros of its own.
class PartSums {
 public:
  PartSums(double* totals, int64_t size, int64_t examples) : totals_(totals), size_(size), parts_(parts_of(examples)) {}

  double* of(int64_t part) {
    if (part == 0 || size_ == 0) return totals_;
    parts_[part].assign(size_, 0.0);
    return parts_[part].data();
  }

  void finish() const {
    for (const std::vector<double>& part : parts_) {
      for (size_t i = 0; i < part.size(); ++i) totals_[i] += part[i];
    }
  }

 private:
  double* totals_;
  int64_t size_;
  std::vector<std::vector<double>> parts_;
};

// The factors with each row padded to whole vectors and cache lines.
struct PaddedFactors {
  std::vector<double> values;
  int64_t stride;

  PaddedFactors(const double* factor, int stages, int horizons) : stride((horizons + 15) / 16 * 16) {
    values.assign(stages * stride, 1.0);
    for (int64_t s = 0; s < stages; ++s) std::copy_n(factor + s * horizons, horizons, values.begin() + s * stride);
  }
};

}  // namespace

Scratch::~Scratch() { ::operator delete(data_, kCacheLine); }

float* Scratch::reserve(size_t floats) {
  // Under test the buffer is exact, so that the address sanitizer sees an overrun.
  if (floats > size_ || poisoned) {
    const size_t size = poisoned ? floats : floats + floats / 4;
    float* grown = static_cast<float*>(::operator new(size * sizeof(float), kCacheLine));
    ::operator delete(data_, kCacheLine);
    data_ = grown;
    size_ = size;
  }
  if (poisoned) std::fill_n(data_, size_, std::numeric_limits<float>::quiet_NaN());
  return data_;
}

void poison_scratch(bool on) { poisoned = on; }

double run_batch(const Network& net, const Tokens& tokens, const HeadTable* table, const int64_t* patients, int count,
                 const Pass& pass, int threads) {
  thread_local Plan kept;
  Plan& plan = kept;
  const Kernels& set = kernels();
  deal_out(net, tokens, patients, count, threads, plan);
  try {
    in_parallel(threads, threads,
                [&](int64_t i) { run_portion(set, net, tokens, table, patients, plan.portions[i], pass); });
  } catch (...) {
    plan.portions.clear();  // their gradients are no longer zero
    throw;
  }
  double loss = 0;
  for (int i = 0; i < threads; ++i) loss += plan.portions[i].loss;
  if (!pass.gradient) return loss;
  in_slices(net.size + kSlack, 256, threads, [&](int64_t, int64_t begin, int64_t end) {
    std::fill(pass.gradient + begin, pass.gradient + end, 0.f);
    for (int i = 0; i < threads; ++i) set.accumulate(pass.gradient, plan.portions[i].gradient.data(), begin, end);
  });
  return loss;
}

void run_adam(const AdamCall& call, int64_t size, int threads) {
  const Kernels& set = kernels();
  in_slices(size, 256, threads, [&](int64_t, int64_t begin, int64_t end) { set.adam(call, begin, end); });
}

void run_attention(const AttentionCall& call, int64_t patients, int threads) {
  const Kernels& set = kernels();
  std::vector<int64_t> cost(patients + 1);
  for (int64_t i = 0; i < patients; ++i) {
    const int64_t length = call.offsets[i + 1] - call.offsets[i];
    cost[i + 1] = cost[i] + length * (length + 32);
  }
  const auto cut = [&](int64_t i) {
    return std::lower_bound(cost.begin(), cost.end(), i == threads ? cost.back() : cost.back() / threads * i) -
           cost.begin();
  };
  in_parallel(threads, threads, [&](int64_t i) {
    for (int64_t patient = cut(i), end = cut(i + 1); patient < end; ++patient) set.attend(call, patient, own_scratch());
  });
}

void run_embedding(const std::vector<ProjectionCall>& kinds, const std::vector<int64_t>& counts,
                   const std::vector<TokenCodes>& codes, int64_t tokens, int threads) {
  const Kernels& set = kernels();
  const ProjectionCall& shared = kinds.front();
  std::vector<std::vector<float>> weights, biases;
  PartialGradients partial;  // of each kind's weight and bias, and then of each table of codes
  for (const ProjectionCall& kind : kinds) {
    weights.push_back(with_slack(kind.weight, int64_t{kind.features} * kind.dim));
    biases.push_back(with_slack(kind.bias, kind.dim));
    partial.add(kind.d_weight, int64_t{kind.features} * kind.dim), partial.add(kind.d_bias, kind.dim);
  }
  for (const TokenCodes& own : codes) partial.add(own.d_table, own.size);
  if (shared.d_out) partial.allocate(threads);
  in_slices(tokens, kEmbeddedTokens, threads, [&](int64_t slice, int64_t begin, int64_t end) {
    for (int64_t first = begin; first < end; first += kEmbeddedTokens) {
      const int64_t last = std::min(end, first + kEmbeddedTokens);
      for (size_t k = 0; k < kinds.size(); ++k) {
        ProjectionCall own = kinds[k];
        own.weight = weights[k].data(), own.bias = biases[k].data();
        if (own.d_out) own.d_weight = partial.of(slice, 2 * k), own.d_bias = partial.of(slice, 2 * k + 1);
        const auto before = [&](int64_t token) {
          return std::lower_bound(own.index, own.index + counts[k], token) - own.index;
        };
        set.project(own, before(first), before(last), own_scratch());
      }
      for (size_t c = 0; c < codes.size(); ++c) {
        place_codes(codes[c], shared, shared.d_out ? partial.of(slice, 2 * kinds.size() + c) : nullptr, first, last);
      }
    }
  });
  if (shared.d_out) partial.write_sums(threads);
}

void run_embed_codes(const CodesCall& call, int64_t sets, int threads) {
  const Kernels& set = kernels();
  in_slices(sets, 1024, threads, [&](int64_t, int64_t begin, int64_t end) { set.embed_codes(call, begin, end); });
}

// On one thread, as a table of partial sums for each would cost more than it saves.
void run_embed_codes_backward(const CodesCall& call, int64_t sets, int64_t vocabulary) {
  PartialGradients partial;
  partial.add(call.d_table, vocabulary * call.dim), partial.allocate(1);
  CodesCall own = call;
  own.d_table = partial.of(0, 0);
  kernels().embed_codes(own, 0, sets);
  partial.write_sums(1);
}

void run_add_norm(const NormCall& call, int64_t patients, int threads) {
  constexpr int64_t kSummedTokens = 1024;  // before float32 partial sums start again
  const Kernels& set = kernels();
  const int64_t tokens = call.offsets[patients], parts = (tokens + kSummedTokens - 1) / kSummedTokens;
  PartialGradients partial;
  partial.add(call.d_weight, call.width), partial.add(call.d_bias, call.width);
  if (call.d_out) partial.allocate(std::max<int64_t>(parts, 1));
  in_parallel(parts, threads, [&](int64_t part) {
    NormCall own = call;
    if (call.d_out) own.d_weight = partial.of(part, 0), own.d_bias = partial.of(part, 1);
    const int64_t begin = part * kSummedTokens;
    const int64_t patient = std::upper_bound(call.offsets, call.offsets + patients, begin) - call.offsets - 1;
    set.add_norm(own, begin, std::min(tokens, begin + kSummedTokens), patient, own_scratch());
  });
  if (call.d_out) partial.write_sums(parts);
}

void run_bin_sums(const BinCall& call, int threads) {
  const Kernels& set = kernels();
  in_slices(call.signals, 1, call.count < kExamplesOfAPart ? 1 : threads, [&](int64_t, int64_t begin, int64_t end) {
    set.bin_sums(
        {end - begin, call.count, call.bins + begin, call.rows, call.numbers, call.sums + begin * kBins * kBinColumns});
  });
}

void run_design(const DesignCall& call, int threads) {
  const Kernels& set = kernels();
  in_slices(call.count, kExamplesOfAThread, threads,
            [&](int64_t, int64_t begin, int64_t end) { set.design(call, begin, end, own_scratch()); });
}

void run_path_values(const ValuesCall& call, int threads) {
  const Kernels& set = kernels();
  const auto start_of_a_node = [&](int64_t i) {
    while (0 < i && i < call.design.count && call.node[i] == call.node[i - 1]) ++i;
    return i;
  };
  in_slices(call.design.count, kExamplesOfAThread, threads, [&](int64_t, int64_t begin, int64_t end) {
    set.path_values(call, start_of_a_node(begin), start_of_a_node(end), own_scratch());
  });
}

void run_fitted_means(const MeansCall& call, int threads) {
  const Kernels& set = kernels();
  PartSums sums(call.sums, call.columns, call.rows);
  in_parts(call.rows, threads, [&](int64_t part, int64_t begin, int64_t end) {
    MeansCall own = call;
    own.sums = sums.of(part);
    set.fitted_means(own, begin, end);
  });
  sums.finish();
}

void run_cross_products(const CrossCall& call, int threads) {
  const Kernels& set = kernels();
  const int64_t size = int64_t{call.responses} * call.columns;
  PartSums sums(call.sums, size * call.columns, call.count), scores(call.scores, size, call.count);
  in_parts(call.count, threads, [&](int64_t part, int64_t begin, int64_t end) {
    CrossCall own = call;
    own.sums = sums.of(part), own.scores = scores.of(part);
    set.cross_products(own, begin, end, own_scratch());
  });
  sums.finish(), scores.finish();
}

void run_likelihood(const LikelihoodCall& call, int threads) {
  const Kernels& set = kernels();
  const int64_t count = call.design.count, columns = call.score ? call.design.columns : 0;
  PartSums totals(call.totals, kTotals, count), score(call.score, columns, count),
      information(call.information, columns * columns, count);
  in_parts(count, threads, [&](int64_t part, int64_t begin, int64_t end) {
    LikelihoodCall own = call;
    own.totals = totals.of(part), own.score = score.of(part), own.information = information.of(part);
    set.likelihood(own, begin, end, own_scratch());
  });
  totals.finish(), score.finish(), information.finish();
}

double run_td_loss(const LossCall& call, int threads) {
  const Kernels& set = kernels();
  std::vector<double> losses(threads);
  in_slices(call.last, 1024, threads, [&](int64_t i, int64_t begin, int64_t end) {
    LossCall own = call;
    own.first = begin, own.last = end;
    losses[i] = set.td_loss(own);
  });
  return std::accumulate(losses.begin(), losses.end(), 0.0);
}

void run_chain_score(const Chains& chains, const double* factor, int stages, int stage, const double* mass,
                     double* sums, int threads) {
  const Kernels& set = kernels();
  const PaddedFactors padded(factor, stages, chains.horizons);
  const int64_t chunks = (chains.patients + kChainChunk - 1) / kChainChunk, part_size = 3 * padded.stride + 8;
  std::vector<double> parts(chunks * part_size);
  in_parallel(chunks, threads, [&](int64_t i) {
    set.chain_score(chains, {padded.values.data(), padded.stride, stage}, mass, i * kChainChunk,
                    std::min(chains.patients, (i + 1) * kChainChunk), parts.data() + i * part_size);
  });
  std::fill_n(sums, 3 * chains.horizons, 0.0);
  for (int64_t i = 0; i < chunks; ++i) {
    for (int row = 0; row < 3; ++row) {
      for (int h = 0; h < chains.horizons; ++h) {
        sums[row * chains.horizons + h] += parts[i * part_size + row * padded.stride + h];
      }
    }
  }
}

void run_chain_influence(const Chains& chains, const double* factor, int stages, double* start, double* score,
                         int threads) {
  const Kernels& set = kernels();
  const PaddedFactors padded(factor, stages, chains.horizons);
  in_slices(chains.patients, kChainChunk, threads, [&](int64_t, int64_t begin, int64_t end) {
    set.chain_influence(chains, {padded.values.data(), padded.stride, kEveryStage}, begin, end, start, score);
  });
}

void run_trial_sums(const TrialCall& call, int threads) {
  const Kernels& set = kernels();
  in_slices(call.trials.patients, 64, threads,
            [&](int64_t, int64_t begin, int64_t end) { set.trial_sums(call, begin, end, own_scratch()); });
}

void run_cumulate(const double* ratios, const int64_t* offsets, int64_t patients, double bound, double* weights,
                  int threads) {
  in_slices(patients, 4096, threads, [&](int64_t, int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) cumulate(ratios, offsets[i], offsets[i + 1], bound, weights);
  });
}

double run_multiply_adds(int64_t rounds, int threads) {
  const Kernels& set = kernels();
  std::vector<double> done(threads);
  in_parallel(threads, threads, [&](int64_t i) { done[i] = set.multiply_adds(rounds); });
  return std::accumulate(done.begin(), done.end(), 0.0);
}

}  // namespace dltmle
