// The Python module: it checks its arguments, releases the GIL and calls down. dltmle/native/_cpu.pyi lists it.
#include <memory>
#include <optional>

#include "bindings.h"
#include "cpu/dispatch.h"
#include "cpu/runner.h"
#include "cpu/threads.h"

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

  double run(Array parameters, Array patients, Array logits, Array gradient, double dropout, uint32_t seed,
             int threads) const {
    const Network& net = net_.view;
    const int64_t* chosen = input<int64_t>(patients, "patients", {kAny});
    const int64_t count = extent(patients, 0);
    require(count < (1 << 30), "too many patients in one batch");
    check_range(chosen, count, 0, tokens_.view.patients, "patients");
    require(table_ || gradient.is_none(), "a gradient needs a head table");
    const Pass pass{input<float>(parameters, "parameters", {net.size + kSlack}), check_dropout(dropout), seed,
                    logits.is_none() ? nullptr : output<float>(logits, "logits", {tokens_.count, net.columns}),
                    gradient.is_none() ? nullptr : output<float>(gradient, "gradient", {net.size + kSlack})};
    check_threads(threads);
    const Release release;
    return run_batch(net, tokens_.view, table_ ? &table_->view : nullptr, chosen, static_cast<int>(count), pass,
                     threads);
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
                      adam_rates(step, rate, gradient_scale, weight_decay, average_rate)};
  check_threads(threads);
  const Release release;
  run_adam(call, size, threads);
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
  m.attr("THREADS") = thread_runtime();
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
  m.def("summarize", &summarize);
  m.def("put_in_bins", &put_in_bins);
  m.def("bin_sums", &bin_sums);
  m.def("shape_scores", &shape_scores);
  m.def("cumulative_weights", &cumulative_weights);
  bind_linear_path(m);
  bind_links(m);
  bind_ops(m);
  bind_tallies(m);
  bind_trials(m);
}
