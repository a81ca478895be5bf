// What the files of the Python module share.
#pragma once

#include <algorithm>

#include "checked.h"

namespace dltmle {

using Release = py::gil_scoped_release;
using Array = const py::object&;

inline py::array_t<double> zeros(const Shape& shape) {
  py::array_t<double> array(shape);
  std::fill_n(array.mutable_data(), array.size(), 0.0);
  return array;
}

void bind_linear_path(py::module_& module);
void bind_links(py::module_& module);
void bind_ops(py::module_& module);
void bind_tallies(py::module_& module);
void bind_trials(py::module_& module);

}  // namespace dltmle
