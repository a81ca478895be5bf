// The part of the Python module that serves sequential trials.
#include "bindings.h"
#include "cpu/runner.h"

namespace dltmle {
namespace {

// Of a dltmle.estimators.trial_chains.TrialChains.
class CheckedTrials {
 public:
  explicit CheckedTrials(const py::object& trials) : fields_(trials), steps_(trials.attr("steps")) {
    Trials& t = view_;
    t.steps = steps_.view;
    const int64_t steps = t.steps.patients;
    t.slot = fields_.get<int8_t>("slot", {t.steps.offsets[steps]});
    t.onward = fields_.get<double>("onward", {steps});
    t.next = fields_.get<int32_t>("next", {steps});
    t.period = fields_.get<int32_t>("period", {kAny});
    const int64_t count = fields_.size();
    t.offsets = fields_.offsets("offsets", kAny, count);
    t.patients = fields_.size() - 1;
    t.bound = trials.attr("bound").cast<double>(), t.stops = trials.attr("stops").cast<bool>();
    require(count <= steps, "each trial needs a step of its own");
    require(steps_.stages <= 2, "a node's stage must be 0 or 1");
    check_range(t.next, steps, -1, steps, "next");
    check_range(t.period, count, 0, 1 << 20, "period");
    for (int64_t patient = 0; patient < t.patients; ++patient) {
      require(std::is_sorted(t.period + t.offsets[patient], t.period + t.offsets[patient + 1]),
              "a patient's trials must be in order");
    }
  }

  // `factor` is (stages, the horizons from `first`, padded to a multiple of 16). Returns (patients, 3, those).
  py::array_t<double> sums(int kind, Array factor, int stage, int first, Array wanted, int threads) const {
    const int32_t horizons = view_.steps.horizons;
    require(0 <= kind && kind < kTrialSums && 0 <= first && first < horizons, "kind or first is out of range");
    const int64_t stride = (horizons - first + 15) / 16 * 16;
    const double* factors = check_factor(factor, 2 * horizons + 2, stride);
    py::array_t<double> out = zeros({view_.patients, 3, stride});
    const TrialCall call{view_,
                         static_cast<TrialSum>(kind),
                         {factors, stride, stage},
                         first,
                         input<bool>(wanted, "wanted", {view_.patients}),
                         out.mutable_data()};
    check_threads(threads);
    {
      const Release release;
      run_trial_sums(call, threads);
    }
    return out;
  }

 private:
  Fields fields_;
  CheckedChains steps_;
  Trials view_{};
};

}  // namespace

void bind_trials(py::module_& module) {
  py::class_<CheckedTrials>(module, "Trials").def(py::init<Array>()).def("sums", &CheckedTrials::sums);
}

}  // namespace dltmle
