// The checked views of the linear path's regressors and coefficients.
#pragma once

#include <optional>
#include <set>
#include <tuple>
#include <vector>

#include "checked.h"

namespace dltmle {

// As in dltmle/learners/design.py: (values, at), and (inputs, factors, scale).
using Inputs = std::pair<py::object, py::object>;
using Regressors = std::tuple<std::vector<Inputs>, std::optional<std::vector<Inputs>>, float>;

inline Lookup unchecked_lookup(const Inputs& inputs, int64_t count) {
  const auto& [values, at] = inputs;
  return {input<float>(values, "values", {kAny, kAny}), input<int64_t>(at, "at", {count}), extent(values, 1)};
}

inline Lookup checked_lookup(const Inputs& inputs, int64_t count) {
  const Lookup table = unchecked_lookup(inputs, count);
  const int64_t rows = extent(inputs.first, 0);
  const ReleaseIfLong release(count);
  check_range(table.at, count, 0, rows, "at");
  return table;
}

// The parts must outlive it.
class CheckedDesign {
 public:
  CheckedDesign(const std::vector<Regressors>& parts, int64_t count) {
    require(count >= 0, "the number of examples is negative");
    view.count = count;
    for (const auto& [inputs, factors, scale] : parts) {
      const std::vector<Lookup> tables = looked_up(inputs);
      if (!factors) {
        add_runs(tables, Lookup{}, scale);
        continue;
      }
      for (const Lookup& by : looked_up(*factors)) {
        for (int64_t c = 0; c < by.stride; ++c) add_runs(tables, {by.values + c, by.at, by.stride}, scale);
      }
    }
    view.run = runs_.data(), view.runs = static_cast<int>(runs_.size());
  }
  CheckedDesign(const CheckedDesign&) = delete;  // the view points into it

  DesignCall view{};

 private:
  std::vector<Lookup> looked_up(const std::vector<Inputs>& inputs) {
    std::vector<Lookup> tables;
    for (const Inputs& own : inputs) {
      const Lookup table = unchecked_lookup(own, view.count);
      if (table.stride == 0) continue;
      const bool is_new = checked_.emplace(table.at, extent(own.first, 0)).second;
      tables.push_back(is_new ? checked_lookup(own, view.count) : table);
    }
    return tables;
  }

  void add_runs(const std::vector<Lookup>& tables, const Lookup& factor, float scale) {
    for (const Lookup& table : tables) {
      require(view.columns + table.stride < (1 << 24), "too many regressors");
      runs_.push_back({table, factor, static_cast<int>(table.stride), scale});
      view.columns += runs_.back().width;
    }
  }

  std::vector<RegressorRun> runs_;
  std::set<std::pair<const int64_t*, int64_t>> checked_;  // many tables of one size share their places
};

// `values` is a dltmle.learners.linear.values.Request. The parts and the logits must outlive it.
class CheckedValues {
 public:
  CheckedValues(const std::vector<Regressors>& parts, const py::object& values, const py::object& logits)
      : fields_(values), design_(parts, static_cast<int64_t>(py::len(values.attr("node")))) {
    ValuesCall& v = view;
    v.design = design_.view;
    v.out = output<float>(logits, "logits", {kAny, kAny, kAny});
    require(extent(logits, 1) < (1 << 20) && extent(logits, 2) < (1 << 20) &&
                extent(logits, 1) * extent(logits, 2) < (1 << 24),
            "too many policies and horizons");
    v.policies = static_cast<int>(extent(logits, 1)), v.horizons = static_cast<int>(extent(logits, 2));
    const int64_t count = v.design.count;
    v.node = fields_.get<int64_t>("node", {count});
    v.period = fields_.get<int64_t>("period", {count});
    if (!values.attr("outcome").is_none()) v.outcome = fields_.get<float>("outcome", {count});
    if (!values.attr("competing").is_none()) v.competing = fields_.get<float>("competing", {count});
    v.share = fields_.get<float>("share", {count, v.policies});
    v.averages = values.attr("averages").cast<bool>();
    v.straight = values.attr("straight").cast<bool>(), v.survival = values.attr("survival").cast<bool>();
    v.recurrent = values.attr("recurrent").cast<bool>();
    v.competing_value = values.attr("competing_value").cast<float>();
    for (const py::handle& period : values.attr("periods")) add_period(period.cast<Period>());
    v.periods = periods_.data();
    const int64_t nodes = extent(logits, 0);
    const ReleaseIfLong release(count);
    check_range(v.node, count, 0, nodes, "node");
    check_range(v.period, count, 0, static_cast<int64_t>(periods_.size()), "period");
  }

  ValuesCall view{};

 private:
  using Period = std::tuple<int, int, py::object, py::object>;

  void add_period(const Period& given) {
    const auto& [first, later, coefficients, bounds] = given;
    require(0 <= first && first <= later && later - first <= 1 && later <= view.horizons,
            "a period's horizons are out of range");
    const int64_t outputs = int64_t{view.policies} * (view.horizons - later);
    PeriodRest period{first, later, nullptr, nullptr};
    if (outputs)
      period.coefficients = fields_.keep<float>(coefficients, "coefficients", {1 + view.design.columns, outputs});
    if (outputs && !bounds.is_none()) period.bounds = fields_.keep<float>(bounds, "bounds", {2, outputs});
    periods_.push_back(period);
  }

  Fields fields_;
  CheckedDesign design_;
  std::vector<PeriodRest> periods_;
};

}  // namespace dltmle
