// The part of the Python module that makes features and regressors, and fits and predicts the linear path.
#include "bindings.h"
#include "checked_linear.h"
#include "cpu/dispatch.h"
#include "cpu/runner.h"

namespace dltmle {
namespace {

py::array_t<float> design(const std::vector<Regressors>& parts, int64_t count, Array coefficients, int threads) {
  const CheckedDesign checked(parts, count);
  DesignCall call = checked.view;
  if (!coefficients.is_none()) {
    call.coefficients = input<float>(coefficients, "coefficients", {call.columns, kAny});
    require(extent(coefficients, 1) < (1 << 24), "too many columns of coefficients");
    call.outputs = static_cast<int>(extent(coefficients, 1));
  }
  py::array_t<float> out(Shape{count, coefficients.is_none() ? call.columns : call.outputs});
  call.out = out.mutable_data();
  check_threads(threads);
  if (out.size()) {
    const Release release;
    run_design(call, threads);
  }
  return out;
}

void path_values(const std::vector<Regressors>& parts, Array values, Array logits, int threads) {
  const CheckedValues checked(parts, values, logits);
  check_threads(threads);
  const Release release;
  run_path_values(checked.view, threads);
}

// The products and the scores, which are zero with no `residual`.
py::tuple cross_products(Array x, Array weight, Array residual, bool by_example, int threads) {
  CrossCall call{};
  call.weight = input<float>(weight, "weight", {kAny, kAny});
  call.count = extent(weight, 1), call.by_example = by_example;
  call.x = input<float>(x, "x", by_example ? Shape{call.count, kAny} : Shape{kAny, call.count});
  require(extent(x, by_example) < (1 << 20) && extent(weight, 0) < (1 << 20), "too many regressors or responses");
  call.columns = static_cast<int>(extent(x, by_example)), call.responses = static_cast<int>(extent(weight, 0));
  if (!residual.is_none()) call.residual = input<float>(residual, "residual", {call.responses, call.count});
  py::array_t<double> sums = zeros({call.responses, call.columns, call.columns}),
                      scores = zeros({call.responses, call.columns});
  call.sums = sums.mutable_data(), call.scores = scores.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_cross_products(call, threads);
  }
  return py::make_tuple(sums, scores);
}

// The indices, the totals, and the score and the information, which are empty without `derivatives`.
py::tuple likelihood(const std::vector<Regressors>& parts, Array coefficients, Array y, Array weight, bool straight,
                     bool derivatives, int threads) {
  LikelihoodCall call{};
  call.y = input<float>(y, "y", {kAny});
  const CheckedDesign checked(parts, extent(y, 0));
  call.design = checked.view, call.straight = straight;
  call.weight = input<float>(weight, "weight", {call.design.count});
  call.design.coefficients = input<float>(coefficients, "coefficients", {call.design.columns});
  const int64_t size = derivatives ? call.design.columns : 0;
  py::array_t<float> index(call.design.count);
  py::array_t<double> totals = zeros({kTotals}), score = zeros({size}), information = zeros({size, size});
  call.design.out = index.mutable_data(), call.totals = totals.mutable_data();
  if (size) call.score = score.mutable_data(), call.information = information.mutable_data();
  check_threads(threads);
  {
    const Release release;
    run_likelihood(call, threads);
  }
  return py::make_tuple(index, totals, score, information);
}

// Each column is (values, centre, scale, limit).
py::array_t<float> features(const std::vector<std::tuple<py::object, double, double, double>>& given, int64_t rows) {
  require(rows >= 0 && given.size() < (1 << 20), "the table's size is out of range");
  std::vector<FeatureColumn> columns;
  for (const auto& [values, centre, scale, limit] : given) {
    FeatureColumn& own = columns.emplace_back(FeatureColumn{nullptr, nullptr, centre, scale, limit});
    if (py::isinstance<py::array_t<float>>(values)) {
      own.singles = input<float>(values, "values", {rows});
    } else {
      own.doubles = input<double>(values, "values", {rows});
    }
  }
  py::array_t<float> table(Shape{rows, static_cast<int64_t>(columns.size())});
  float* out = table.mutable_data();
  {
    const Release release;
    kernels().features(columns.data(), static_cast<int>(columns.size()), rows, out);
  }
  return table;
}

TableCall table_of(Array values) {
  const float* data = input<float>(values, "values", {kAny, kAny});
  require(extent(values, 1) < (1 << 20), "too many columns");
  return {extent(values, 0), static_cast<int>(extent(values, 1)), data, nullptr};
}

py::array_t<float> ramps(Array values, Array knots) {
  TableCall call = table_of(values);
  const float* places = input<float>(knots, "knots", {kAny});
  const int64_t pieces = extent(knots, 0) - 1;
  require(pieces >= 0 && pieces < (1 << 10), "there must be 1 to 1,024 knots");
  py::array_t<float> out(Shape{call.rows, call.columns * pieces});
  call.out = out.mutable_data();
  {
    const Release release;
    kernels().ramps(call, places, static_cast<int>(pieces));
  }
  return out;
}

py::array_t<float> fading_sums(Array values, Array offsets, float kept, float added) {
  TableCall call = table_of(values);
  const int64_t patients = check_offsets(offsets, "offsets", call.rows);
  const int64_t* starts = input<int64_t>(offsets, "offsets", {kAny});
  py::array_t<float> out(Shape{call.rows, call.columns});
  call.out = out.mutable_data();
  {
    const Release release;
    kernels().fading_sums(call, starts, patients, kept, added);
  }
  return out;
}

py::array_t<double> fitted_means(Array index, Array intercept, Array weight, bool straight, int threads) {
  const TableCall table = table_of(index);
  py::array_t<double> sums = zeros({table.columns});
  const MeansCall call{table.rows,
                       table.columns,
                       table.values,
                       input<float>(intercept, "intercept", {table.columns}),
                       input<float>(weight, "weight", {table.rows}),
                       straight,
                       sums.mutable_data()};
  check_threads(threads);
  {
    const Release release;
    run_fitted_means(call, threads);
  }
  return sums;
}

py::array_t<float> column_ranges(Array values) {
  TableCall call = table_of(values);
  require(call.rows > 0, "there must be at least one row");
  py::array_t<float> out(Shape{2, call.columns});
  call.out = out.mutable_data();
  {
    const Release release;
    kernels().column_ranges(call);
  }
  return out;
}

}  // namespace

void bind_linear_path(py::module_& module) {
  module.def("design", &design);
  module.def("path_values", &path_values);
  module.def("cross_products", &cross_products);
  module.def("likelihood", &likelihood);
  module.def("features", &features);
  module.def("ramps", &ramps);
  module.def("fading_sums", &fading_sums);
  module.def("fitted_means", &fitted_means);
  module.def("column_ranges", &column_ranges);
}

}  // namespace dltmle
