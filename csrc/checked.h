// Turns Python buffers into the kernels' plain views, refusing anything that could make a kernel leave its arrays.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>
#include <string>
#include <vector>

#include "cpu/api.h"

namespace dltmle {

namespace py = pybind11;
using Shape = std::vector<int64_t>;
constexpr int64_t kAny = -1;

inline void require(bool holds, const char* message) {
  if (!holds) throw py::value_error(message);
}

inline int64_t extent(const py::handle& object, int axis) {
  return py::reinterpret_borrow<py::array>(object).shape(axis);
}

// Never converts or copies: a silent copy would lose an output.
template <class Item>
const Item* input(const py::handle& object, const std::string& name, const Shape& shape) {
  if (!py::isinstance<py::array_t<Item>>(object)) {
    throw py::type_error(name + " must be a numpy array of " + std::string(py::str(py::dtype::of<Item>())));
  }
  const auto array = py::reinterpret_borrow<py::array>(object);
  bool fits = array.ndim() == static_cast<py::ssize_t>(shape.size());
  for (size_t axis = 0; fits && axis < shape.size(); ++axis)
    fits = shape[axis] == kAny || array.shape(axis) == shape[axis];
  if (!fits) {
    std::string wanted;
    for (int64_t size : shape) wanted += (wanted.empty() ? "" : ", ") + (size == kAny ? "any" : std::to_string(size));
    throw py::value_error(name + " must have shape (" + wanted + "), not " + std::string(py::str(array.attr("shape"))));
  }
  if (!(array.flags() & py::array::c_style) ||
      (array.size() && reinterpret_cast<uintptr_t>(array.data()) % alignof(Item))) {
    throw py::value_error(name + " must be contiguous and aligned");
  }
  return static_cast<const Item*>(array.data());
}

template <class Item>
Item* output(const py::handle& object, const std::string& name, const Shape& shape) {
  const Item* data = input<Item>(object, name, shape);
  if (!py::reinterpret_borrow<py::array>(object).writeable()) throw py::value_error(name + " must be writeable");
  return const_cast<Item*>(data);
}

// Other threads should not wait for a long check, and after a short one this thread should not wait for them.
class ReleaseIfLong {
 public:
  explicit ReleaseIfLong(int64_t items) {
    if (items > (1 << 16)) release_.emplace();
  }

 private:
  std::optional<py::gil_scoped_release> release_;
};

// Checks that offsets rise from 0 to `total`, and returns the number of runs.
inline int64_t check_offsets(const py::handle& object, const std::string& name, int64_t total) {
  const int64_t* offsets = input<int64_t>(object, name, {kAny});
  const int64_t runs = extent(object, 0) - 1;
  uint64_t rises = 0;  // a fall sets the highest bits too
  {
    const ReleaseIfLong release(runs);
    for (int64_t i = 0; i < runs; ++i) rises |= static_cast<uint64_t>(offsets[i + 1]) - offsets[i];
  }
  if (runs < 0 || offsets[0] != 0 || offsets[runs] != total || rises >> 24) {
    throw py::value_error(name + " must start at 0, never fall, rise by under 2^24 at a time, and end at " +
                          std::to_string(total));
  }
  return runs;
}

template <class Item>
void check_range(const Item* values, int64_t count, int64_t low, int64_t high, const std::string& name) {
  // A value outside makes one of two differences negative. Unlike a 64-bit comparison, every processor has that in
  // vectors.
  uint64_t signs = 0;
  for (int64_t i = 0; i < count; ++i) {
    const auto value = static_cast<uint64_t>(values[i]);
    signs |= (value - static_cast<uint64_t>(low)) | (static_cast<uint64_t>(high - 1) - value);
  }
  if (signs >> 63) {
    throw py::value_error(name + " must lie in [" + std::to_string(low) + ", " + std::to_string(high) + ")");
  }
}

inline int check_threads(int threads) {
  require(threads >= 1 && threads <= 1024, "threads must lie between 1 and 1024");
  return threads;
}

inline double check_dropout(double rate) {
  require(rate >= 0 && rate < 1, "dropout must lie in [0, 1)");
  return rate;
}

// Reads the array attributes of a Python table, and keeps them alive.
class Fields {
 public:
  explicit Fields(py::object table) : table_(std::move(table)) {}

  template <class Item>
  const Item* get(const char* name, const Shape& shape) {
    held_.push_back(table_.attr(name));
    return input<Item>(held_.back(), name, shape);
  }

  template <class Item>
  const Item* keep(const py::object& array, const char* name, const Shape& shape) {
    held_.push_back(array);
    return input<Item>(array, name, shape);
  }

  // The size of the array read last.
  int64_t size(int axis = 0) const { return extent(held_.back(), axis); }

  const int64_t* offsets(const char* name, int64_t runs, int64_t total) {
    const int64_t* data = get<int64_t>(name, {runs == kAny ? kAny : runs + 1});
    check_offsets(held_.back(), name, total);
    return data;
  }

 private:
  py::object table_;
  std::vector<py::object> held_;
};

struct CheckedNetwork {
  Network view{};
  std::vector<LayerLayout> layers;

  // `shape` is a dltmle.native.Architecture, whose `positions` place each named parameter.
  explicit CheckedNetwork(const py::object& shape) {
    const auto number = [&](const char* name, int low) {
      const int value = shape.attr(name).cast<int>();
      if (value < low || value > (1 << 20)) throw py::value_error(std::string(name) + " is out of range");
      return value;
    };
    Network& n = view;
    n.periods = number("periods", 1), n.value_dim = number("value_dim", 1), n.kind_dim = number("kind_dim", 0);
    n.time_dim = number("time_dim", 0), n.hidden = number("hidden", 1), n.heads = number("heads", 1);
    n.layers = number("layers", 0), n.columns = number("columns", 1);
    n.width = n.value_dim + n.kind_dim + n.time_dim;
    require(n.width % n.heads == 0, "the number of heads must divide the width");
    n.size = shape.attr("size").cast<int64_t>() - kSlack;
    const auto positions = shape.attr("positions").cast<py::dict>();
    const auto place = [&](const std::string& name, int64_t rows, int64_t columns = 1) {
      const int64_t start = positions[py::str(name)].cast<int64_t>();
      if (start < 0 || start > n.size - rows * columns) throw py::value_error(name + " lies outside the parameters");
      return start;
    };
    const auto features = shape.attr("features").cast<std::vector<int>>();
    require(!features.empty() && features.size() <= kMaxKinds, "there must be 1 to 8 kinds of token");
    n.kinds = static_cast<int>(features.size());
    check_range(features.data(), n.kinds, 0, 1 << 20, "features");
    const bool shared = shape.attr("shared_embedding").cast<bool>();
    for (int kind = 0; kind < n.kinds; ++kind) {
      const std::string suffix = std::to_string(shared ? 0 : kind);
      n.features[kind] = features[kind];
      n.embed_weight[kind] = place("embed_weights." + suffix, features[kind], n.value_dim);
      n.embed_bias[kind] = place("embed_biases." + suffix, n.value_dim);
    }
    n.kind_codes = place("kind_codes", n.kinds, n.kind_dim);
    n.time_codes = place("time_codes", n.periods, n.time_dim);
    for (int l = 0; l < n.layers; ++l) {
      const std::string at = "layers." + std::to_string(l) + ".";
      const int w = n.width;
      layers.push_back({place(at + "qkv.weight", 3 * w, w), place(at + "qkv.bias", 3 * w),
                        place(at + "out.weight", w, w), place(at + "out.bias", w), place(at + "norm1.weight", w),
                        place(at + "norm1.bias", w), place(at + "up.weight", n.hidden, w),
                        place(at + "up.bias", n.hidden), place(at + "down.weight", w, n.hidden),
                        place(at + "down.bias", w), place(at + "norm2.weight", w), place(at + "norm2.bias", w)});
    }
    n.layer = layers.data();
    n.head_weight = place("head_weight", n.width, n.columns);
    n.head_bias = place("head_bias", n.columns);
    n.vocabulary = number("vocabulary", 0);
    if (n.vocabulary) n.code_vectors = place("code_vectors", n.vocabulary, n.value_dim);
  }
  CheckedNetwork(const CheckedNetwork&) = delete;
};

struct CheckedTokens {
  Fields fields;
  Tokens view{};
  int64_t count, rows[kMaxKinds] = {};  // of tokens, and of each kind's values

  CheckedTokens(const py::object& tokens, const Network& net) : fields(tokens) {
    Tokens& t = view;
    t.kind = fields.get<int32_t>("kind", {kAny});
    count = fields.size();
    t.period = fields.get<int32_t>("period", {count});
    t.row = fields.get<int32_t>("row", {count});
    t.visible = fields.get<int32_t>("visible", {count});
    t.offsets = fields.offsets("offsets", kAny, count);
    t.patients = fields.size() - 1;
    t.trained = fields.get<int32_t>("trained", {t.patients});
    if (!tokens.attr("baseline").is_none()) t.logit_offset = fields.get<float>("baseline", {count, net.columns});
    if (!tokens.attr("codes").is_none()) {
      t.codes = fields.get<int32_t>("codes", {kAny});
      const int64_t entries = fields.size();
      t.code_offsets = fields.offsets("code_offsets", count, entries);
      check_range(t.codes, entries, 0, net.vocabulary, "codes");
    }
    check_range(t.kind, count, 0, net.kinds, "kind");
    check_range(t.period, count, 0, net.periods, "period");
    const auto values = tokens.attr("values").cast<std::vector<py::object>>();
    require(values.size() == static_cast<size_t>(net.kinds), "values must hold one array for each kind of token");
    for (int kind = 0; kind < net.kinds; ++kind) {
      t.values[kind] = fields.keep<float>(values[kind], "values", {kAny, net.features[kind]});
      rows[kind] = fields.size();
    }
    for (int64_t p = 0; p < t.patients; ++p) {
      require(t.trained[p] >= 0 && t.trained[p] <= t.offsets[p + 1] - t.offsets[p],
              "trained exceeds a patient's tokens");
      for (int64_t i = t.offsets[p]; i < t.offsets[p + 1]; ++i) {
        require(t.row[i] >= 0 && t.row[i] < rows[t.kind[i]], "row lies outside the values of its kind");
        require(t.visible[i] >= 0 && t.visible[i] <= t.trained[p], "visible must lie between 0 and trained");
      }
    }
  }
};

struct CheckedTable {
  Fields fields;
  HeadTable view{};
  int64_t entries;

  CheckedTable(const py::object& table, int64_t tokens, int64_t columns) : fields(table) {
    HeadTable& t = view;
    t.token = fields.get<int32_t>("token", {kAny});
    entries = fields.size();
    t.column = fields.get<int32_t>("column", {entries});
    t.count = fields.get<int32_t>("count", {entries});
    t.loss = fields.get<int32_t>("loss", {entries});
    t.weight = fields.get<float>("weight", {entries});
    t.constant = fields.get<float>("constant", {entries});
    t.term_token = fields.get<int32_t>("term_token", {kAny});
    const int64_t terms = fields.size();
    t.term_column = fields.get<int32_t>("term_column", {terms});
    t.term_coefficient = fields.get<float>("term_coefficient", {terms});
    t.term_offsets = fields.offsets("term_offsets", entries, terms);
    check_range(t.token, entries, 0, tokens, "token");
    check_range(t.term_token, terms, 0, tokens, "term_token");
    check_range(t.loss, entries, 0, 3, "loss");
    for (int64_t e = 0; e < entries; ++e) {
      const auto inside = [&](int64_t first) { return first >= 0 && first + t.count[e] <= columns; };
      require(t.count[e] >= 1 && inside(t.column[e]), "an entry's columns lie outside the logits");
      require(t.loss[e] != kSoftmax || (t.constant[e] >= 0 && t.constant[e] < static_cast<float>(t.count[e])),
              "a softmax entry's constant must be one of its classes");
      for (int64_t i = t.term_offsets[e]; i < t.term_offsets[e + 1]; ++i) {
        require(inside(t.term_column[i]), "a term's columns lie outside the logits");
      }
    }
  }

  // Finds each patient's entries, which the fused step needs side by side and within that patient.
  void bind(const Tokens& tokens) {
    offsets_.assign(tokens.patients + 1, 0);
    int64_t e = 0;
    for (int64_t p = 0; p < tokens.patients; ++p) {
      const int64_t first = tokens.offsets[p], last = tokens.offsets[p + 1];
      for (; e < entries && view.token[e] < last; ++e) {
        require(view.token[e] >= first, "entries must be ordered by patient");
        require(view.token[e] < first + tokens.trained[p], "an entry reads a token that takes no gradient");
        for (int64_t i = view.term_offsets[e]; i < view.term_offsets[e + 1]; ++i) {
          require(view.term_token[i] >= first && view.term_token[i] < last, "a term reads another patient's token");
        }
      }
      offsets_[p + 1] = e;
    }
    view.offsets = offsets_.data();
  }

 private:
  std::vector<int64_t> offsets_;
};

inline const double* check_factor(const py::handle& array, int stages, int64_t horizons) {
  const double* data = input<double>(array, "factor", {kAny, horizons});
  require(extent(array, 0) >= stages, "factor needs a row for every stage");
  return data;
}

struct CheckedChains {
  Fields fields;
  Chains view{};
  int stages = 1;

  explicit CheckedChains(const py::object& chains) : fields(chains) {
    Chains& c = view;
    c.odds = fields.get<float>("odds", {kAny, kAny});
    require(fields.size(1) >= 1 && fields.size(1) < (1 << 20), "there must be at least one horizon, and under 2^20");
    c.nodes = fields.size(0), c.horizons = static_cast<int32_t>(fields.size(1));
    c.stage = fields.get<int32_t>("stage", {c.nodes});
    c.node = fields.get<int32_t>("node", {kAny});
    const int64_t links = fields.size();
    c.first = fields.get<int32_t>("first", {links});
    c.last = fields.get<int32_t>("last", {links});
    c.weight = fields.get<double>("weight", {links});
    c.constant = fields.get<double>("constant", {links});
    c.term_node = fields.get<int32_t>("term_node", {kAny});
    const int64_t terms = fields.size();
    c.term_coefficient = fields.get<double>("term_coefficient", {terms});
    c.term_offsets = fields.offsets("term_offsets", links, terms);
    c.offsets = fields.offsets("offsets", kAny, links);
    c.patients = fields.size() - 1;
    const py::gil_scoped_release release;
    check_range(c.node, links, -1, c.nodes, "node");
    check_range(c.term_node, terms, 0, c.nodes, "term_node");
    check_range(c.stage, c.nodes, 0, 1 << 20, "stage");
    for (int64_t i = 0; i < links; ++i) {
      require(0 <= c.first[i] && c.first[i] <= c.last[i] && c.last[i] <= c.horizons,
              "a link's horizons are out of range");
    }
    for (int64_t i = 0; i < c.nodes; ++i) stages = std::max(stages, c.stage[i] + 1);
  }

  const double* factor(const py::handle& array) const { return check_factor(array, stages, view.horizons); }
};

}  // namespace dltmle
