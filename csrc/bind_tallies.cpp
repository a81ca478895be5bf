// The diagnostics' part of the Python module.
#include "bindings.h"
#include "checked_linear.h"
#include "cpu/dispatch.h"

namespace dltmle {
namespace {

// (columns, cells): each column's sum over the rows of each cell. A column is float64 or bool.
py::array_t<double> sums_by_cell(const std::vector<py::object>& columns, Array cell, int64_t cells) {
  const int64_t* cell_of = input<int64_t>(cell, "cell", {kAny});
  const int64_t rows = extent(cell, 0);
  require(cells >= 0, "the number of cells is negative");
  std::vector<std::pair<const double*, const bool*>> either;
  for (const py::object& column : columns) {
    if (py::isinstance<py::array_t<bool>>(column)) {
      either.emplace_back(nullptr, input<bool>(column, "a column", {rows}));
    } else {
      either.emplace_back(input<double>(column, "a column", {rows}), nullptr);
    }
  }
  py::array_t<double> sums = zeros({static_cast<int64_t>(columns.size()), cells});
  double* own = sums.mutable_data();
  {
    const Release release;
    check_range(cell_of, rows, 0, cells, "cell");
    for (const auto& [numbers, flags] : either) {
      for (int64_t row = 0; row < rows; ++row) own[cell_of[row]] += numbers ? numbers[row] : flags[row];
      own += cells;
    }
  }
  return sums;
}

// Adds to the three arrays of `sums`, each of which is (periods, groups, features and then 1).
void balance_sums(const Inputs& baseline, const Inputs& covariates, Array period, Array plain, Array weighted,
                  const std::array<py::object, 3>& sums) {
  BalanceCall call{};
  call.period = input<int64_t>(period, "period", {kAny});
  call.count = extent(period, 0);
  call.baseline = checked_lookup(baseline, call.count), call.covariates = checked_lookup(covariates, call.count);
  call.plain = input<double>(plain, "plain", {kAny, call.count});
  call.groups = extent(plain, 0);
  call.weighted = input<double>(weighted, "weighted", {call.groups, call.count});
  Shape shape{kAny, call.groups, call.baseline.stride + call.covariates.stride + 1};
  call.sums = output<double>(sums[0], "sums", shape);
  shape[0] = extent(sums[0], 0);
  call.squares = output<double>(sums[1], "sums", shape), call.weighted_sums = output<double>(sums[2], "sums", shape);
  const Release release;
  check_range(call.period, call.count, 0, shape[0], "period");
  kernels().balance_sums(call);
}

}  // namespace

void bind_tallies(py::module_& module) {
  module.def("sums_by_cell", &sums_by_cell);
  module.def("balance_sums", &balance_sums);
}

}  // namespace dltmle
