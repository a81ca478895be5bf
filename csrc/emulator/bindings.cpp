// The fake driver, for tests.
#include "cuda/bindings.h"

#include "driver.h"

namespace dltmle::cuda {

void bind_emulator(py::module_& m) {
  using emulator::Driver;
  py::class_<Driver>(m, "Driver")
      .def_readwrite("devices", &Driver::devices)
      .def_readwrite("capability", &Driver::capability)
      .def_readwrite("multiprocessors", &Driver::multiprocessors)
      .def_readwrite("shared_bytes", &Driver::shared_bytes)
      .def_readwrite("has_pools", &Driver::has_pools)
      .def_readwrite("memory_bytes", &Driver::memory_bytes)
      .def_readwrite("launches_before_failure", &Driver::launches_before_failure)
      .def_readonly("calls", &Driver::calls)
      .def_readonly("launches", &Driver::launches)
      .def_readonly("cooperative_launches", &Driver::cooperative_launches)
      .def_readonly("bursts", &Driver::bursts)
      .def_readonly("uploaded_bytes", &Driver::uploaded_bytes)
      .def_readonly("pools", &Driver::pools)
      .def_property_readonly("kernels", [](const Driver& own) { return own.kernels.size(); })
      .def_property_readonly("bytes_in_use", [](const Driver&) { return emulator::bytes_in_use(); })
      .def("reset", [](Driver& own) { own = Driver(); });
  m.attr("driver") = py::cast(&emulator::driver(), py::return_value_policy::reference);
}

}  // namespace dltmle::cuda
