#include "cuda/runner.h"

#include <algorithm>
#include <numeric>

#include "cuda/step.h"

namespace dltmle::cuda {
namespace {

// How a batch is cut depends on that batch alone: not on the card, nor on what shares the launch.
constexpr int64_t kWantedGroups = 128, kGroupTokens = 96, kMostTeams = 256, kTokensForASpan = 96;
constexpr int64_t kQuadsOfARun = 1 << 25;   // for its teams' scratch and gradients, unless one team needs more
constexpr int64_t kQuadsOfSpans = 1 << 22;  // for its gradients, where a team has several
// A further block in a team must make up for slower barriers, and for arrays that are no longer on the chip.
constexpr int kTokensForABlock = 96;

// The batches of one run, and the most that any of them needs.
struct Plan {
  std::vector<Batch> batches;
  std::vector<int64_t> patients;
  std::vector<int32_t> group_starts;
  int32_t teams = 0, gradients = 0, tokens = 0;
  int64_t scratch_quads = 0;

  // A team has one patient while the batch cannot fill the card, and otherwise as many short ones as make a group.
  void add(const Dataset& data, const Step& step, bool learns) {
    Batch batch{};
    batch.first_patient = static_cast<int64_t>(patients.size());
    batch.first_group = static_cast<int64_t>(group_starts.size());
    batch.seed = step.seed, batch.adam = step.adam;
    patients.insert(patients.end(), step.patients.begin(), step.patients.end());

    int64_t total = 0;
    for (int64_t patient : step.patients) total += data.length(patient);
    const int64_t room = std::min(total / kWantedGroups, kGroupTokens);
    const int32_t members = static_cast<int32_t>(step.patients.size());
    int largest = 0;
    for (int32_t member = 0; member < members; ++batch.groups) {
      group_starts.push_back(member);
      int own = data.length(step.patients[member++]);
      while (member < members && own + data.length(step.patients[member]) <= room) {
        own += data.length(step.patients[member++]);
      }
      largest = std::max(largest, own);
    }
    group_starts.push_back(members);

    const Layout& layout = data.padded().layout;
    batch.scratch_quads = needs_of(data.net(), layout, largest, learns).scratch_quads;
    const int64_t affordable = kQuadsOfARun / (batch.scratch_quads + (learns ? layout.size : 0));
    batch.teams = static_cast<int32_t>(std::min<int64_t>(batch.groups, std::clamp<int64_t>(affordable, 1, kMostTeams)));
    const int64_t most_spans = std::min(kMostTeams, kQuadsOfSpans / layout.size) / std::max(1, batch.teams);
    batch.spans = static_cast<int32_t>(std::max<int64_t>(1, std::min(largest / kTokensForASpan, most_spans)));
    gradients = std::max(gradients, batch.teams * batch.spans);
    teams = std::max(teams, batch.teams), tokens = std::max(tokens, largest);
    scratch_quads = std::max(scratch_quads, batch.teams * batch.scratch_quads);
    batches.push_back(batch);
  }
};

// Runs that share their launches.
class Launches {
 public:
  explicit Launches(int device) : memory_(device), limits_(prepare_step(device)) {}

  Memory& memory() { return memory_; }
  const Run& run(size_t index) const { return runs_[index]; }

  // The caller gives the run its outputs.
  Run& add(const Dataset& data, const float* parameters, const std::vector<Step>& steps, double dropout, bool learns) {
    Plan plan;
    for (const Step& step : steps) plan.add(data, step, learns);
    Run run = data.blank_run();
    run.dropout = dropout, run.steps = static_cast<int32_t>(steps.size()), run.batches = memory_.copy_of(plan.batches);
    run.patients = memory_.copy_of(plan.patients), run.group_starts = memory_.copy_of(plan.group_starts);
    run.forward = memory_.copy_of(data.padded().copies_of(parameters)), run.backward = run.forward + run.layout.size;
    run.scratch = memory_.empty<Quad>(plan.scratch_quads);
    run.arrivals = memory_.zeros<unsigned long long>(plan.teams);
    losses_.emplace_back(learns ? plan.teams * kLossParts : 0);
    if (learns) {
      run.partial_gradients = memory_.empty<Quad>(int64_t{plan.gradients} * run.layout.size);
      run.losses = memory_.zeros<double>(plan.teams * kLossParts);
      sizes_.weights = std::max(sizes_.weights, run.net.size);
    }
    ++sizes_.runs, sizes_.teams = std::max(sizes_.teams, plan.teams);
    steps_ = std::max(steps_, run.steps), tokens_ = std::max(tokens_, plan.tokens);
    layer_quads_ = std::max<int64_t>(layer_quads_, run.layout.layer_size);
    qkv_quads_ = std::max(qkv_quads_, int64_t{plan.tokens} * 3 * run.layout.mixed);
    all_quads_ = std::max(all_quads_, needs_of(run.net, run.layout, plan.tokens, learns).shared_quads);
    return runs_.emplace_back(run);
  }

  void launch() {
    size_the_teams();
    const Run* runs = memory_.copy_of(runs_);
    const Queue queue = own_queue(memory_.device());
    for (int step = 0; step < steps_; ++step) {
      launch_passes(runs, step, sizes_, queue);
      launch_updates(runs, step, sizes_, queue);
    }
  }

  template <class Item>
  void fetch(Item* to, const Item* from, int64_t count) const {
    download(memory_.device(), to, from, count * sizeof(Item));
  }

  double loss(size_t index) {
    std::vector<double>& parts = losses_[index];
    fetch(parts.data(), runs_[index].losses, static_cast<int64_t>(parts.size()));
    return std::accumulate(parts.begin(), parts.end(), 0.0);
  }

 private:
  // None of this changes a result. Shared memory that a block does not ask for serves it as a cache. Where
  // attention's arrays would not fit in it, a window on them is the better use.
  void size_the_teams() {
    const int spare = limits_.cooperating_blocks / std::max(1, sizes_.teams * sizes_.runs);
    sizes_.team_blocks = std::max(1, std::min(spare, tokens_ / kTokensForABlock));
    sizes_.shared.has_arrays = sizes_.team_blocks == 1 && 2 * qkv_quads_ <= limits_.shared_quads;
    int64_t window_quads = 0;
    for (const Run& run : runs_) {
      window_quads = std::max(window_quads, window_quads_for(run, tokens_, sizes_.team_blocks));
    }
    const int64_t weight_quads = layer_quads_ <= limits_.shared_quads ? layer_quads_ : 0;
    const int64_t wanted = sizes_.shared.has_arrays ? all_quads_ : weight_quads + window_quads;
    sizes_.shared.quads = std::min(wanted, limits_.shared_quads);
  }

  Memory memory_;
  StepLimits limits_;
  StepSizes sizes_{};
  // The most of any run: its steps, the tokens of a group, and the size of a layer's weights, of qkv and of all arrays.
  int32_t steps_ = 0, tokens_ = 0;
  int64_t layer_quads_ = 0, qkv_quads_ = 0, all_quads_ = 0;
  std::vector<Run> runs_;
  std::vector<std::vector<double>> losses_;
};

}  // namespace

void train(std::vector<Training>& trainings) {
  if (trainings.empty()) return;
  Launches launches(trainings.front().data->device());
  for (const Training& own : trainings) {
    Run& run = launches.add(*own.data, own.state, own.steps, own.dropout, true);
    float* state = launches.memory().copy_of(own.state, 4 * own.stride);
    run.parameters = state, run.mean = state + own.stride;
    run.square = state + 2 * own.stride, run.average = state + 3 * own.stride;
  }
  launches.launch();
  for (size_t i = 0; i < trainings.size(); ++i) {
    launches.fetch(trainings[i].state, launches.run(i).parameters, 4 * trainings[i].stride);
    trainings[i].loss = launches.loss(i);
  }
}

double run_batch(const Dataset& data, const float* parameters, std::vector<int64_t> patients, double dropout,
                 uint32_t seed, float* logits, float* gradient) {
  const int64_t size = data.net().size, cells = data.token_count() * data.net().columns;
  Launches launches(data.device());
  Run& run =
      launches.add(data, parameters, {{std::move(patients), seed, {1, 0, 0, 0, 0}}}, dropout, gradient != nullptr);
  if (logits) run.logits = launches.memory().empty<float>(cells);
  if (gradient) run.gradient = launches.memory().empty<float>(size);
  launches.launch();
  if (logits) launches.fetch(logits, run.logits, cells);
  if (!gradient) return 0;
  launches.fetch(gradient, run.gradient, size);
  return launches.loss(0);
}

}  // namespace dltmle::cuda
