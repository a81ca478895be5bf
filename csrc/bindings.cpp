// The Python module: it checks its arguments, releases the GIL and calls down. dltmle/native/_cpu.pyi lists it.
#include <algorithm>
#include <cmath>
#include <memory>
#include <numeric>
#include <optional>

#include "bindings.h"
#include "cpu/dispatch.h"
#include "cpu/runner.h"

namespace dltmle {
namespace {

// A network bound to tokens and a head table, checked once for all the steps that will read them.
class Dataset {
 public:
  Dataset(Array architecture, Array tokens, Array table) : net_(architecture), tokens_(tokens, net_.view) {
    if (table.is_none()) return;
    table_.emplace(table, tokens_.count, net_.view.columns);
    table_->bind(tokens_.view);
  }

  void run(Array parameters, Array patients, Array logits, Array losses, Array gradient, double dropout, uint32_t seed,
           int threads) const {
    const Network& net = net_.view;
    const int64_t* chosen = input<int64_t>(patients, "patients", {kAny});
    const int64_t count = extent(patients, 0);
    require(count < (1 << 30), "too many patients in one batch");
    check_range(chosen, count, 0, tokens_.view.patients, "patients");
    require(table_ || (losses.is_none() && gradient.is_none()), "losses and gradients need a head table");
    const Pass pass{input<float>(parameters, "parameters", {net.size + kSlack}),
                    check_dropout(dropout),
                    seed,
                    logits.is_none() ? nullptr : output<float>(logits, "logits", {tokens_.count, net.columns}),
                    losses.is_none() ? nullptr : output<double>(losses, "losses", {net.columns}),
                    gradient.is_none() ? nullptr : output<float>(gradient, "gradient", {net.size + kSlack})};
    check_threads(threads);
    const Release release;
    run_batch(net, tokens_.view, pass.losses || pass.gradient ? &table_->view : nullptr, chosen,
              static_cast<int>(count), pass, threads);
  }

 private:
  CheckedNetwork net_;
  CheckedTokens tokens_;
  std::optional<CheckedTable> table_;
};

void adam(Array parameters, Array gradient, Array mean, Array square, Array average, int64_t step, double rate,
          double gradient_scale, double weight_decay, double average_rate, int threads) {
  float* values = output<float>(parameters, "parameters", {kAny});
  const int64_t size = extent(parameters, 0);
  require(step >= 1, "steps count from 1");
  const AdamCall call{values,
                      output<float>(mean, "mean", {size}),
                      output<float>(square, "square", {size}),
                      output<float>(average, "average", {size}),
                      input<float>(gradient, "gradient", {size}),
                      static_cast<float>(gradient_scale),
                      static_cast<float>(rate / (1 - std::pow(0.9, step))),
                      static_cast<float>(1 / std::sqrt(1 - std::pow(0.999, step))),
                      static_cast<float>(1 - rate * weight_decay),
                      static_cast<float>(average_rate)};
  check_threads(threads);
  const Release release;
  run_adam(call, size, threads);
}

// With `gradients` None this writes out and stats. Given (d_out, d_q, d_k, d_v) it reads them and writes the last
// three.
void attention(Array q, Array k, Array v, Array offsets, Array visible, double dropout, uint32_t seed, Array out,
               Array stats, const std::optional<std::array<py::object, 4>>& gradients, int threads) {
  AttentionCall call{};
  call.q = input<float>(q, "q", {kAny, kAny, kAny});
  const Shape shape{extent(q, 0), extent(q, 1), extent(q, 2)};
  require(shape[1] >= 1 && shape[2] >= 1 && shape[1] * shape[2] < (1 << 20), "heads and head_dim are out of range");
  call.heads = static_cast<int>(shape[1]), call.head_dim = static_cast<int>(shape[2]);
  call.k = input<float>(k, "k", shape);
  call.v = input<float>(v, "v", shape);
  call.out = output<float>(out, "out", shape);
  call.stats = output<float>(stats, "stats", {shape[0], shape[1], 2});
  const int64_t patients = check_offsets(offsets, "offsets", shape[0]);
  call.offsets = input<int64_t>(offsets, "offsets", {kAny});
  if (!visible.is_none()) {
    call.visible = input<int32_t>(visible, "visible", {shape[0]});
    for (int64_t p = 0; p < patients; ++p) {
      const int64_t length = call.offsets[p + 1] - call.offsets[p];
      check_range(call.visible + call.offsets[p], length, 0, length + 1, "visible");
    }
  }
  call.dropout = check_dropout(dropout), call.seed = seed;
  if (gradients) {
    call.d_out = input<float>((*gradients)[0], "d_out", shape);
    call.d_q = output<float>((*gradients)[1], "d_q", shape);
    call.d_k = output<float>((*gradients)[2], "d_k", shape);
    call.d_v = output<float>((*gradients)[3], "d_v", shape);
  }
  check_threads(threads);
  const Release release;
  run_attention(call, patients, threads);
}

// The tokens of kind 0, then those of kind 1, and so on. Each kind must have just its count of them.
py::array_t<int64_t> in_order_of_kinds(const int64_t* kind, int64_t tokens, const std::vector<int64_t>& counts) {
  const char* mismatch = "values[k] must have one row for each token of kind k.";
  std::vector<int64_t> ends(counts.size()), next(counts.size());
  std::partial_sum(counts.begin(), counts.end(), ends.begin());
  std::copy(ends.begin(), ends.end() - 1, next.begin() + 1);
  require(ends.back() == tokens, mismatch);
  py::array_t<int64_t> order(tokens);
  int64_t* places = order.mutable_data();
  for (int64_t token = 0; token < tokens; ++token) {
    const auto own = static_cast<size_t>(kind[token]);
    require(own < counts.size() && next[own] < ends[own], mismatch);
    places[next[own]++] = token;
  }
  return order;
}

// `inputs` are the values, weights and biases of each kind, and the kind and time codes, end to end. With `gradients`
// None this writes `tokens`. Else `tokens` is their gradient, and it writes that of each input, but for values that are
// None.
py::array_t<int64_t> embed(const std::vector<py::object>& inputs, Array kinds, Array periods, Array tokens,
                           const std::optional<std::vector<py::object>>& gradients, int threads) {
  const size_t count = inputs.size() / 3;
  require(count >= 1 && inputs.size() == 3 * count + 2, "embed needs one of each input for each kind");
  require(!gradients || gradients->size() == inputs.size(), "embed needs a gradient for each input");
  const int64_t* kind = input<int64_t>(kinds, "kinds", {kAny});
  const int64_t size = extent(kinds, 0);
  ProjectionCall shared{};
  if (gradients) {
    shared.d_out = input<float>(tokens, "tokens", {size, kAny});
  } else {
    shared.out = output<float>(tokens, "tokens", {size, kAny});
  }
  input<float>(inputs[2 * count], "bias", {kAny});
  const int64_t dim = extent(inputs[2 * count], 0), width = extent(tokens, 1);
  require(dim >= 1 && dim <= width && width < (1 << 20),
          "the projection is wider than the tokens, or they are too wide");
  shared.dim = static_cast<int>(dim), shared.width = static_cast<int>(width);

  std::vector<ProjectionCall> calls(count, shared);
  std::vector<int64_t> counts;
  for (size_t k = 0; k < count; ++k) {
    calls[k].values = input<float>(inputs[k], "values", {kAny, kAny});
    const int64_t rows = counts.emplace_back(extent(inputs[k], 0)), features = extent(inputs[k], 1);
    require(features < (1 << 20), "too many features");
    calls[k].features = static_cast<int>(features);
    calls[k].weight = input<float>(inputs[count + k], "weight", {features, dim});
    calls[k].bias = input<float>(inputs[2 * count + k], "bias", {dim});
    if (!gradients) continue;
    if (!(*gradients)[k].is_none()) calls[k].d_values = output<float>((*gradients)[k], "d_values", {rows, features});
    calls[k].d_weight = output<float>((*gradients)[count + k], "d_weight", {features, dim});
    calls[k].d_bias = output<float>((*gradients)[2 * count + k], "d_bias", {dim});
  }
  const py::array_t<int64_t> order = in_order_of_kinds(kind, size, counts);
  for (size_t k = 0; k < count; ++k) calls[k].index = k ? calls[k - 1].index + counts[k - 1] : order.data();

  std::vector<TokenCodes> codes;
  int64_t start = dim;
  for (const int64_t* row : {kind, input<int64_t>(periods, "periods", {size})}) {
    const size_t at = 3 * count + codes.size();
    const float* table = input<float>(inputs[at], "codes", {kAny, kAny});
    const Shape shape{extent(inputs[at], 0), extent(inputs[at], 1)};
    check_range(row, size, 0, shape[0], codes.empty() ? "kinds" : "periods, which are rows of time_codes,");
    require(shape[1] <= width - start, "the codes are wider than the tokens");
    float* slopes = gradients ? output<float>((*gradients)[at], "d_codes", shape) : nullptr;
    codes.push_back({static_cast<int>(start), static_cast<int>(shape[1]), shape[0] * shape[1], row, table, slopes});
    start += shape[1];
  }
  check_threads(threads);
  {
    const Release release;
    run_embedding(calls, counts, codes, size, threads);
  }
  return order;
}

// `out` must hold zeros.
void embed_codes(Array table, Array codes, Array offsets, Array out, int threads) {
  CodesCall call{};
  call.table = input<float>(table, "table", {kAny, kAny});
  require(extent(table, 1) < (1 << 20), "the table is too wide");
  call.dim = static_cast<int>(extent(table, 1));
  call.codes = input<int32_t>(codes, "codes", {kAny});
  check_range(call.codes, extent(codes, 0), 0, extent(table, 0), "codes");
  const int64_t sets = check_offsets(offsets, "offsets", extent(codes, 0));
  call.offsets = input<int64_t>(offsets, "offsets", {kAny});
  call.out = output<float>(out, "out", {sets, call.dim});
  check_threads(threads);
  const Release release;
  run_embed_codes(call, sets, threads);
}

py::array_t<float> summarize(int kind, float parameter, Array values, Array offsets) {
  require(kind >= kLag && kind <= kRun, "there is no such summary");
  require(parameter >= 0 && parameter < (1 << 24), "the summary's parameter is out of range");
  const float* in = input<float>(values, "values", {kAny});
  const int64_t patients = check_offsets(offsets, "offsets", extent(values, 0));
  const int64_t* starts = input<int64_t>(offsets, "offsets", {kAny});
  py::array_t<float> summaries(extent(values, 0));
  float* out = summaries.mutable_data();
  {
    const Release release;
    kernels().summarize(static_cast<Summary>(kind), parameter, in, starts, patients, out);
  }
  return summaries;
}

py::array_t<uint8_t> put_in_bins(Array values, float low, float per_unit) {
  const float* in = input<float>(values, "values", {kAny});
  py::array_t<uint8_t> bins(extent(values, 0));
  const int64_t count = bins.size();
  uint8_t* out = bins.mutable_data();
  {
    const Release release;
    kernels().put_in_bins(in, count, low, per_unit, out);
  }
  return bins;
}

py::array_t<double> bin_sums(const std::vector<py::object>& bins, Array rows, Array numbers, int threads) {
  BinCall call{};
  call.rows = input<int64_t>(rows, "rows", {kAny});
  call.signals = static_cast<int64_t>(bins.size()), call.count = extent(rows, 0);
  call.numbers = input<float>(numbers, "numbers", {call.count, kBinColumns});
  std::vector<const uint8_t*> starts;
  for (const py::object& own : bins) {
    starts.push_back(input<uint8_t>(own, "bins", {starts.empty() ? kAny : extent(bins[0], 0)}));
  }
  if (!bins.empty()) check_range(call.rows, call.count, 0, extent(bins[0], 0), "rows");
  py::array_t<double> sums = zeros({call.signals, kBins, kBinColumns});
  call.bins = starts.data(), call.sums = sums.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_bin_sums(call, threads);
  }
  return sums;
}

py::array_t<double> shape_scores(Array sums, double ridge) {
  const double* in = input<double>(sums, "sums", {kAny, kBins, kBinColumns});
  const int64_t signals = extent(sums, 0);
  py::array_t<double> scores = zeros({signals, kShapes, kBins - 1});
  double* out = scores.mutable_data();
  {
    const Release release;
    kernels().shape_scores(in, signals, ridge, out);
  }
  return scores;
}

void td_loss(Array logits, Array table, Array gradient, Array losses, int threads) {
  const float* values = input<float>(logits, "logits", {kAny, kAny});
  const int64_t tokens = extent(logits, 0), columns = extent(logits, 1);
  const CheckedTable checked(table, tokens, columns);
  float* slopes = output<float>(gradient, "gradient", {tokens, columns});
  double* sums = output<double>(losses, "losses", {columns});
  check_threads(threads);
  const Release release;
  run_td_loss({checked.view, checked.entries, columns, 0, tokens, values, slopes, sums}, threads);
}

py::array_t<double> chain_score(const CheckedChains& chains, Array factor, int stage, Array mass, int threads) {
  const double* factors = chains.factor(factor);
  const double* masses = input<double>(mass, "mass", {chains.view.patients});
  py::array_t<double> sums(Shape{3, chains.view.horizons});
  double* data = sums.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_chain_score(chains.view, factors, chains.stages, stage, masses, data, threads);
  }
  return sums;
}

py::array_t<double> chain_influence(const CheckedChains& chains, Array factor, int threads) {
  const double* factors = chains.factor(factor);
  py::array_t<double> parts(Shape{2, chains.view.patients, chains.view.horizons});
  double* data = parts.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_chain_influence(chains.view, factors, chains.stages, data, data + chains.view.patients * chains.view.horizons,
                        threads);
  }
  return parts;
}

py::array_t<double> cumulative_weights(Array ratios, Array offsets, double bound, int threads) {
  const double* values = input<double>(ratios, "ratios", {kAny});
  const int64_t patients = check_offsets(offsets, "offsets", extent(ratios, 0));
  const int64_t* starts = input<int64_t>(offsets, "offsets", {kAny});
  py::array_t<double> weights(extent(ratios, 0));
  double* data = weights.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_cumulate(values, starts, patients, bound, data, threads);
  }
  return weights;
}

}  // namespace
}  // namespace dltmle

PYBIND11_MODULE(_cpu, m) {
  using namespace dltmle;
  m.attr("SLACK") = kSlack;
  m.attr("BINS") = kBins;
  m.attr("BIN_RESPONSES") = kBinResponses;
  m.attr("COMPILER") = __VERSION__;
  m.def("instruction_sets", &instruction_sets);
  m.def("instruction_set", [] { return kernels().name; });
  m.def("select_instruction_set", &select_instruction_set);
  m.def("poison_scratch", &poison_scratch);
  m.def("multiply_adds", [](int64_t rounds, int threads) { return run_multiply_adds(rounds, check_threads(threads)); });
  py::class_<Dataset>(m, "Dataset").def(py::init<Array, Array, Array>()).def("run", &Dataset::run);
  py::class_<CheckedChains>(m, "Chains")
      .def(py::init<Array>())
      .def("score", &chain_score)
      .def("influence", &chain_influence);
  m.def("adam", &adam);
  m.def("attention", &attention);
  m.def("embed", &embed);
  m.def("embed_codes", &embed_codes);
  m.def("summarize", &summarize);
  m.def("put_in_bins", &put_in_bins);
  m.def("bin_sums", &bin_sums);
  m.def("shape_scores", &shape_scores);
  m.def("td_loss", &td_loss);
  m.def("cumulative_weights", &cumulative_weights);
  bind_linear_path(m);
  bind_links(m);
}
