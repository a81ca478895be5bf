// The links' part of the Python module.
#include "bindings.h"
#include "common/links.h"

namespace dltmle {
namespace {

LinkRows checked_rows(Fields& paths, Array probability, Array filled, Array regressed) {
  LinkRows r{};
  r.option = paths.get<int64_t>("options", {kAny, kAny});
  r.rows = paths.size(0), r.options = paths.size(1);
  r.probability = input<double>(probability, "probability", {r.rows, r.options});
  r.filled = input<bool>(filled, "filled", {r.rows, kSlots});
  r.regressed = input<int64_t>(regressed, "regressed", {r.rows});
  r.period = paths.get<int64_t>("period", {r.rows});
  r.survives = paths.get<bool>("survives", {r.rows});
  r.final_value = paths.get<double>("final_value", {r.rows});
  r.horizon_from = paths.get<int64_t>("horizon_from", {kAny});
  r.horizon_after = paths.get<int64_t>("horizon_after", {paths.size()});
  check_range(r.period, r.rows, 0, paths.size(), "period");
  for (int64_t row = 0; r.options < 2 && row < r.rows; ++row) {
    require(!r.filled[row * kSlots + kTilt], "a tilt needs two options");
  }
  return r;
}

// `paths` is a dltmle.estimand.paths.Paths. Returns the fields of `Links`, and then those of its `Terms`.
py::tuple links(Array paths, Array probability, Array filled, Array regressed) {
  Fields fields(paths);
  LinkRows r = checked_rows(fields, probability, filled, regressed);
  r.horizons = static_cast<int64_t>(py::len(paths.attr("horizons")));
  r.first_u = paths.attr("stops").cast<bool>() ? paths.attr("candidates").cast<int64_t>() : kNone;
  r.competing_value = paths.attr("competing_value").cast<double>();
  if (r.rows) {
    const bool* final = r.filled + (r.rows - 1) * kSlots;
    require(!final[kBridge] && !(final[kOnward] && r.first_u == kNone), "the last row has no next one");
  }
  int64_t count = 0, terms = 0;
  {
    const Release release;
    for_each_link(r, [&](int64_t, double) { ++terms; }, [&](const Link&) { ++count; });
  }
  py::array_t<int64_t> row(count), slot(count), node(count), first(count), last(count), offsets(count + 1),
      term_node(terms);
  py::array_t<double> constant(count), coefficient(terms);
  int64_t *rows = row.mutable_data(), *slots = slot.mutable_data(), *nodes = node.mutable_data();
  int64_t *firsts = first.mutable_data(), *lasts = last.mutable_data(), *ends = offsets.mutable_data();
  int64_t* term_nodes = term_node.mutable_data();
  double *constants = constant.mutable_data(), *coefficients = coefficient.mutable_data();
  {
    const Release release;
    int64_t i = 0, t = ends[0] = 0;
    for_each_link(
        r, [&](int64_t own, double share) { term_nodes[t] = own, coefficients[t++] = share; },
        [&](const Link& link) {
          rows[i] = link.row, slots[i] = link.slot, nodes[i] = link.node;
          firsts[i] = link.first, lasts[i] = link.last, constants[i] = link.constant;
          ends[++i] = t;
        });
  }
  return py::make_tuple(py::make_tuple(row, slot, node, first, last, constant),
                        py::make_tuple(offsets, term_node, coefficient));
}

}  // namespace

void bind_links(py::module_& module) { module.def("links", &links); }

}  // namespace dltmle
