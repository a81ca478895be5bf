// The part of the Python module that serves the network's stand-alone ops.
#include <numeric>
#include <optional>

#include "bindings.h"
#include "cpu/runner.h"

namespace dltmle {
namespace {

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
// None. It returns the tokens' order by kind, which a later call on the same tokens may hand back as `known_order`.
py::object embed(const std::vector<py::object>& inputs, Array kinds, Array periods, Array tokens,
                 const std::optional<std::vector<py::object>>& gradients, py::object known_order, int threads) {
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
  const py::object order = known_order.is_none() ? in_order_of_kinds(kind, size, counts) : known_order;
  const int64_t* places = input<int64_t>(order, "order", {size});
  if (!known_order.is_none()) {
    require(std::accumulate(counts.begin(), counts.end(), int64_t{0}) == size, "embed needs a row for each token");
    check_range(places, size, 0, size, "order");
  }
  for (size_t k = 0; k < count; ++k) calls[k].index = k ? calls[k - 1].index + counts[k - 1] : places;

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

// `out` must hold zeros. In the `backward` pass it is their gradient instead, and the table's is written in its place.
void embed_codes(Array table, Array codes, Array offsets, Array out, bool backward, int threads) {
  CodesCall call{};
  call.table = input<float>(table, "table", {kAny, kAny});
  require(extent(table, 1) < (1 << 20), "the table is too wide");
  call.dim = static_cast<int>(extent(table, 1));
  call.codes = input<int32_t>(codes, "codes", {kAny});
  check_range(call.codes, extent(codes, 0), 0, extent(table, 0), "codes, which are rows of table,");
  const int64_t sets = check_offsets(offsets, "offsets", extent(codes, 0));
  call.offsets = input<int64_t>(offsets, "offsets", {kAny});
  const int64_t vocabulary = extent(table, 0);
  if (backward) {
    call.d_out = input<float>(out, "out", {sets, call.dim}), call.d_table = output<float>(table, "table", {kAny, kAny});
  } else {
    call.out = output<float>(out, "out", {sets, call.dim});
  }
  check_threads(threads);
  const Release release;
  backward ? run_embed_codes_backward(call, sets, vocabulary) : run_embed_codes(call, sets, threads);
}

// `inputs` are the residual, the branch, the weight and the bias. With `gradients` None this writes `tokens`. Else
// `tokens` is their gradient, and it writes that of each input.
void add_norm(const std::array<py::object, 4>& inputs, Array offsets, double dropout, uint32_t seed, Array tokens,
              const std::optional<std::array<py::object, 4>>& gradients, int threads) {
  NormCall call{};
  call.residual = input<float>(inputs[0], "residual", {kAny, kAny});
  const Shape shape{extent(inputs[0], 0), extent(inputs[0], 1)}, row{shape[1]};
  require(shape[1] < (1 << 20), "the tokens are too wide");
  call.width = static_cast<int>(shape[1]), call.dropout = check_dropout(dropout), call.seed = seed;
  call.branch = input<float>(inputs[1], "branch", shape);
  call.weight = input<float>(inputs[2], "weight", row), call.bias = input<float>(inputs[3], "bias", row);
  const int64_t patients = check_offsets(offsets, "offsets", shape[0]);
  call.offsets = input<int64_t>(offsets, "offsets", {kAny});
  if (gradients) {
    call.d_out = input<float>(tokens, "tokens", shape);
    call.d_residual = output<float>((*gradients)[0], "d_residual", shape);
    call.d_branch = output<float>((*gradients)[1], "d_branch", shape);
    call.d_weight = output<float>((*gradients)[2], "d_weight", row);
    call.d_bias = output<float>((*gradients)[3], "d_bias", row);
  } else {
    call.out = output<float>(tokens, "tokens", shape);
  }
  check_threads(threads);
  const Release release;
  run_add_norm(call, patients, threads);
}

double td_loss(Array logits, Array table, Array gradient, int threads) {
  const float* values = input<float>(logits, "logits", {kAny, kAny});
  const int64_t tokens = extent(logits, 0), columns = extent(logits, 1);
  const CheckedTable checked(table, tokens, columns);
  float* slopes = output<float>(gradient, "gradient", {tokens, columns});
  check_threads(threads);
  const Release release;
  return run_td_loss({checked.view, checked.entries, columns, 0, tokens, values, slopes}, threads);
}

}  // namespace

void bind_ops(py::module_& module) {
  module.def("add_norm", &add_norm);
  module.def("attention", &attention);
  module.def("embed", &embed);
  module.def("embed_codes", &embed_codes);
  module.def("td_loss", &td_loss);
}

}  // namespace dltmle
