// The CUDA module: it checks its arguments, releases the GIL and calls down. dltmle/native/_cuda.pyi lists it.
#include "cuda/bindings.h"

#include <memory>
#include <optional>

#include "cuda/runner.h"
#include "cuda/step.h"

namespace dltmle::cuda {
namespace {

std::unique_ptr<Dataset> upload_dataset(int device, Array architecture, Array tokens, Array table) {
  const CheckedNetwork net(architecture);
  const CheckedTokens checked(tokens, net.view);
  std::optional<CheckedTable> entries;
  if (!table.is_none()) entries.emplace(table, checked.count, net.view.columns).bind(checked.view);
  const Release release;
  return std::make_unique<Dataset>(device, net.view, checked.view, checked.rows, entries ? &entries->view : nullptr);
}

py::array_t<float> predict(const Dataset& data, Array parameters) {
  const float* weights = input<float>(parameters, "parameters", {data.net().size + kSlack});
  py::array_t<float> logits(Shape{data.token_count(), data.net().columns});
  float* out = logits.mutable_data();
  {
    const Release release;
    run_batch(data, weights, data.everyone(), 0, 0, out, nullptr);
  }
  return logits;
}

py::tuple gradient(const Dataset& data, Array parameters, double dropout, uint32_t seed) {
  const float* weights = input<float>(parameters, "parameters", {data.net().size + kSlack});
  require(data.has_table(), "a gradient needs a head table");
  check_dropout(dropout);
  py::array_t<float> logits(Shape{data.token_count(), data.net().columns}), slopes(data.net().size + kSlack);
  float *out = logits.mutable_data(), *sums = slopes.mutable_data();
  std::fill_n(sums + data.net().size, kSlack, 0.f);
  double loss = 0;
  {
    const Release release;
    loss = run_batch(data, weights, data.everyone(), dropout, seed, out, sums);
  }
  return py::make_tuple(logits, loss, slopes);
}

// `step` is a dltmle.learners.network.engine.Step.
Step checked_step(const py::handle& step, const Dataset& data, double weight_decay) {
  const py::object patients = step.attr("patients");
  const int64_t* chosen = input<int64_t>(patients, "patients", {kAny});
  const int64_t count = extent(patients, 0), number = step.attr("number").cast<int64_t>();
  require(count < (1 << 30), "too many patients in one batch");
  require(number >= 1, "steps count from 1");
  check_range(chosen, count, 0, data.patients(), "patients");
  const auto real = [&](const char* name) { return step.attr(name).cast<double>(); };
  return {{chosen, chosen + count},
          step.attr("seed").cast<uint32_t>(),
          adam_rates(number, real("rate"), real("scale"), weight_decay, real("average_rate"))};
}

// Each run is a dltmle.learners.network.cuda_engine.Run.
std::vector<double> train_together(const std::vector<py::object>& runs) {
  std::vector<Training> trainings;
  for (const py::object& run : runs) {
    const py::object held = run.attr("data");
    const Dataset& data = held.cast<const Dataset&>();
    require(data.has_table(), "training needs a head table");
    require(trainings.empty() || data.device() == trainings[0].data->device(), "the runs must be on one device");
    const int64_t size = data.net().size + kSlack;
    Training own{&data,
                 check_dropout(run.attr("dropout").cast<double>()),
                 {},
                 output<float>(run.attr("state"), "state", {4, size}),
                 size};
    const double weight_decay = run.attr("weight_decay").cast<double>();
    for (const py::handle step : run.attr("steps")) own.steps.push_back(checked_step(step, data, weight_decay));
    trainings.push_back(std::move(own));
  }
  const Release release;
  train(trainings);
  std::vector<double> losses;
  for (const Training& own : trainings) losses.push_back(own.loss);
  return losses;
}

// It keeps none of the host's arrays alive.
class BoundChains {
 public:
  BoundChains(int device, Array chains) {
    const CheckedChains checked(chains);
    patients_ = checked.view.patients, horizons_ = checked.view.horizons, stages_ = checked.stages;
    const Release release;
    chains_.emplace(device, checked.view);
  }

  py::array_t<double> score(Array factor, int stage, Array mass) const {
    const double *factors = checked_factor(factor), *masses = input<double>(mass, "mass", {patients_});
    py::array_t<double> sums(Shape{3, horizons_});
    double* out = sums.mutable_data();
    {
      const Release release;
      chains_->score(factors, stages_, stage, masses, out);
    }
    return sums;
  }

  py::array_t<double> influence(Array factor) const {
    const double* factors = checked_factor(factor);
    py::array_t<double> parts(Shape{2, patients_, horizons_});
    double* out = parts.mutable_data();
    {
      const Release release;
      chains_->influence(factors, stages_, out);
    }
    return parts;
  }

 private:
  const double* checked_factor(Array factor) const { return check_factor(factor, stages_, horizons_); }

  int64_t patients_, horizons_;
  int stages_;
  std::optional<ResidentChains> chains_;
};

}  // namespace
}  // namespace dltmle::cuda

PYBIND11_MODULE(DLTMLE_MODULE, m) {
  using namespace dltmle;
  using namespace dltmle::cuda;
  py::register_local_exception<DeviceError>(m, "DeviceError", PyExc_RuntimeError);
  // The emulator's build has the same types, and both may be loaded.
  py::class_<DeviceFacts>(m, "DeviceFacts", py::module_local())
      .def_readonly("name", &DeviceFacts::name)
      .def_readonly("capability", &DeviceFacts::capability)
      .def_readonly("multiprocessors", &DeviceFacts::multiprocessors);
  py::class_<Memory>(m, "Memory", py::module_local()).def(py::init<int>());
  py::class_<Dataset>(m, "Dataset", py::module_local())
      .def(py::init(&upload_dataset))
      .def("predict", &predict)
      .def("gradient", &gradient);
  py::class_<BoundChains>(m, "Chains", py::module_local())
      .def(py::init<int, Array>())
      .def("score", &BoundChains::score)
      .def("influence", &BoundChains::influence);
  m.def("device_count", &device_count);
  m.def("device_facts", &device_facts);
  m.def("free_bytes", &free_bytes);
  m.def("load_kernels", [](int device) { prepare_step(device); });
  m.def("train", &train_together);
  cuda::bind_ops(m);
#ifdef DLTMLE_EMULATED
  bind_emulator(m);
#endif
}
