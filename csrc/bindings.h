// What the files of the Python module share.
#pragma once

#include "checked.h"

namespace dltmle {

using Release = py::gil_scoped_release;
using Array = const py::object&;

void bind_linear_path(py::module_& module);
void bind_links(py::module_& module);

}  // namespace dltmle
