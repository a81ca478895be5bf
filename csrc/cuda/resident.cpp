#include "cuda/resident.h"

#include <algorithm>
#include <climits>
#include <numeric>

#include "cuda/targeting.h"

namespace dltmle::cuda {
namespace {

Tokens uploaded(Memory& memory, const Network& net, Tokens t, const int64_t* rows) {
  const int64_t count = t.offsets[t.patients];
  for (const int32_t** field : {&t.kind, &t.period, &t.row, &t.visible}) *field = memory.copy_of(*field, count);
  for (int kind = 0; kind < net.kinds; ++kind)
    t.values[kind] = memory.copy_of(t.values[kind], rows[kind] * net.features[kind]);
  t.logit_offset = memory.copy_of(t.logit_offset, count * net.columns);
  if (t.code_offsets) t.codes = memory.copy_of(t.codes, t.code_offsets[count]);
  t.code_offsets = memory.copy_of(t.code_offsets, count + 1);
  t.trained = memory.copy_of(t.trained, t.patients);
  t.offsets = memory.copy_of(t.offsets, t.patients + 1);
  return t;
}

Entries uploaded(Memory& memory, const HeadTable& t, int64_t patients, int64_t tokens) {
  const int64_t count = t.offsets[patients], terms = t.term_offsets[count];
  std::vector<int64_t> of_token(tokens + 1);
  for (int64_t i = 0; i < count; ++i) ++of_token[t.token[i] + 1];
  std::partial_sum(of_token.begin(), of_token.end(), of_token.begin());
  std::vector<int64_t> next = of_token;
  std::vector<Entry> entries(count);
  for (int64_t i = 0; i < count; ++i) {
    const auto own_terms = static_cast<int32_t>(t.term_offsets[i + 1] - t.term_offsets[i]);
    entries[next[t.token[i]]++] = {t.column[i],   t.count[i], t.loss[i],        t.weight[i],
                                   t.constant[i], own_terms,  t.term_offsets[i]};
  }
  return {memory.copy_of(of_token), memory.copy_of(entries), memory.copy_of(t.term_token, terms),
          memory.copy_of(t.term_column, terms), memory.copy_of(t.term_coefficient, terms)};
}

bool is_causal(const Tokens& t) {
  for (int64_t patient = 0; patient < t.patients; ++patient) {
    for (int position = 0; position < t.trained[patient]; ++position) {
      if (t.visible[t.offsets[patient] + position] > position + 1) return false;
    }
  }
  return true;
}

const Network& within_limits(const Network& net) {
  if (net.width / net.heads > kMostHeadDim || net.size > kMostWeights) {
    throw std::invalid_argument("the network is too large for the fused CUDA step");
  }
  return net;
}

}  // namespace

Dataset::Dataset(int device, const Network& net, const Tokens& tokens, const int64_t* rows, const HeadTable* table)
    : memory_(device), padded_(within_limits(net)), offsets_(tokens.offsets, tokens.offsets + tokens.patients + 1) {
  // A team counts the tokens, and the cells of its own arrays, in 32 bits.
  const Layout& at = padded_.layout;
  int64_t longest = 0;
  for (int64_t patient = 0; patient < tokens.patients; ++patient) longest = std::max<int64_t>(longest, length(patient));
  if (token_count() > INT_MAX || 4 * (longest + 8) * (std::max({at.columns, at.hidden, 3 * at.mixed}) + 1) > INT_MAX) {
    throw DeviceError("a trajectory is too long for the kernels");
  }
  run_.net = net, run_.net.layer = nullptr, run_.layout = at, run_.places = memory_.copy_of(padded_.places);
  run_.tokens = uploaded(memory_, net, tokens, rows), run_.causal = is_causal(tokens);
  if (table) run_.table = uploaded(memory_, *table, tokens.patients, token_count());
  memory_.finish();
}

std::vector<int64_t> Dataset::everyone() const {
  std::vector<int64_t> numbers(patients());
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

ResidentChains::ResidentChains(int device, const Chains& chains) : memory_(device), chains_(chains) {
  Chains& c = chains_;
  const int64_t links = c.offsets[c.patients], terms = c.term_offsets[links];
  c.odds = memory_.copy_of(c.odds, c.nodes * c.horizons);
  c.stage = memory_.copy_of(c.stage, c.nodes);
  c.offsets = memory_.copy_of(c.offsets, c.patients + 1);
  for (const int32_t** field : {&c.node, &c.first, &c.last}) *field = memory_.copy_of(*field, links);
  for (const double** field : {&c.weight, &c.constant}) *field = memory_.copy_of(*field, links);
  c.term_offsets = memory_.copy_of(c.term_offsets, links + 1);
  c.term_node = memory_.copy_of(c.term_node, terms);
  c.term_coefficient = memory_.copy_of(c.term_coefficient, terms);
  memory_.finish();
}

void ResidentChains::score(const double* factor, int stages, int stage, const double* mass, double* sums) const {
  const int64_t horizons = chains_.horizons;
  Memory call(memory_.device());
  double* totals = call.empty<double>(3 * horizons);
  chain_score(chains_, {call.copy_of(factor, stages * horizons), horizons, stage}, call.copy_of(mass, chains_.patients),
              call.empty<double>(parts_of(chains_.patients) * 3 * horizons), totals, own_queue(call.device()));
  download(call.device(), sums, totals, 3 * horizons * sizeof(double));
}

void ResidentChains::influence(const double* factor, int stages, double* out) const {
  const int64_t horizons = chains_.horizons, cells = 2 * chains_.patients * horizons;
  Memory call(memory_.device());
  double* values = call.empty<double>(cells);
  chain_influence(chains_, {call.copy_of(factor, stages * horizons), horizons, kEveryStage}, values,
                  own_queue(call.device()));
  download(call.device(), out, values, cells * sizeof(double));
}

}  // namespace dltmle::cuda
