// The fused step, the twin of cpu/step.h, in two kernels. Each has a grid with a part for each network, so folds share
// launches.
//
// In the first, a team takes a patient, or a few short ones, through the network and back, into a gradient of its own.
// The second sums those in the order of the teams and their spans, and applies Adam. Every sum has one owner and one
// order, so a run repeats bit for bit, whichever others share its launches and however many blocks make a team.
#include "cuda/step.h"

#include <algorithm>
#include <climits>

#include "cuda/pass.h"

namespace dltmle::cuda {
namespace {

// The start of a block's shared memory. Its arrays follow.
struct alignas(Quad) Header {
  Run run;
  Batch batch;
  Dropout dropout;
  Workspace space;
};

// For one thread.
__device__ DLTMLE_CALLED void allot(Header& header, Group group, SharedMemory shared) {
  const Run& run = header.run;
  constexpr int64_t kTaken = sizeof(Header) / sizeof(Quad);
  Arena arena{reinterpret_cast<Quad*>(&header), run.scratch + blockIdx.y * header.batch.scratch_quads,
              kTaken + shared.quads, kTaken};
  header.space.allot(arena, run.net, run.layout, group, shared.has_arrays);
}

// The grid is (blocks of a team, teams, runs).
__global__ void __launch_bounds__(kPassThreads, 1) pass_kernel(const Run* runs, int step, SharedMemory shared) {
  const Run& given = runs[blockIdx.z];
  const int number = blockIdx.y;
  if (step >= given.steps || number >= given.batches[step].teams) return;
  Header& header = *static_cast<Header*>(shared_memory());
  const Run& run = header.run;
  const Batch& batch = header.batch;
  Team team(given.arrivals + number);
  Team::fetch(reinterpret_cast<Quad*>(&header.run), reinterpret_cast<const Quad*>(&given), sizeof(Run) / sizeof(Quad));
  if (threadIdx.x == 0) header.batch = given.batches[step], header.dropout = Dropout(given.dropout, batch.seed);
  team.barrier();
  for (int group = number; group < batch.groups; group += batch.teams) {
    const Pass pass(team, run, batch, group, header.space);
    if (threadIdx.x == 0) allot(header, pass.group(), shared);
    team.barrier();
    pass.forward(header.dropout);
    if (!run.partial_gradients) continue;
    const Table partial{run.partial_gradients, run.layout.size};
    const Gradient gradient{{partial.row(number * batch.spans), partial.stride}, batch.spans, group == number};
    pass.backward(header.dropout, gradient, batch.adam.gradient_scale, run.losses + number * kLossParts);
  }
}

// The grid is (blocks of weights, runs).
__global__ void update_kernel(const Run* runs, int step) {
  const Run& run = runs[blockIdx.y];
  const int64_t i = thread_number();
  if (step >= run.steps || i >= run.net.size) return;
  const Batch& batch = run.batches[step];
  const Place place = run.places[i];
  float sum = 0;
  const Table partial{run.partial_gradients, run.layout.size};
  DLTMLE_SIXTEEN_AT_A_TIME
  for (int span = 0; span < batch.teams * batch.spans; ++span) sum += partial.cell(span, place.backward);
  if (run.gradient) run.gradient[i] = sum;
  if (!run.parameters) return;
  const AdamRates rates = batch.adam;
  const float gradient = sum * rates.gradient_scale;
  const float mean = 0.9f * run.mean[i] + 0.1f * gradient;
  const float square = 0.999f * run.square[i] + 0.001f * gradient * gradient;
  const float moved =
      run.parameters[i] * rates.decay - rates.rate * mean / (sqrtf(square) * rates.square_correction + 1e-8f);
  const float average = run.average[i] + rates.average_rate * (moved - run.average[i]);
  run.mean[i] = mean, run.square[i] = square, run.parameters[i] = moved, run.average[i] = average;
  Table{run.forward, 0}.cell(0, place.forward) = Table{run.backward, 0}.cell(0, place.backward) = moved;
}

}  // namespace

Needs needs_of(const Network& net, const Layout& layout, int tokens, bool learns) {
  Arena off_chip{nullptr, nullptr, 0}, on_chip{nullptr, nullptr, INT_MAX};
  const Group group{tokens, learns ? tokens : 0, learns, true};
  Workspace().allot(off_chip, net, layout, group, false);
  Workspace().allot(on_chip, net, layout, group, true);
  return {off_chip.scratch_used, on_chip.shared_used};
}

int64_t window_quads_for(const Run& run, int tokens, int team_blocks) {
  // More than this gains attention less than the products lose of their cache.
  constexpr int64_t kUsualQuads = 6144, kLeastRows = 4 * kLeastWindow;
  const int64_t heads = run.net.heads / head_groups(run.net.heads, team_blocks);
  const int64_t row = heads * window_stride(run.layout.head, run.partial_gradients != nullptr);
  return std::min((tokens + 1) * row, std::max(kUsualQuads, kLeastRows * row));
}

StepLimits prepare_step(int device) {
  const char* what = "loading the kernels";
  int bytes = 0, multiprocessors = 0, cooperates = 0;
  check(cudaSetDevice(device), what);
  check(cudaDeviceGetAttribute(&bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device), what);
  check(cudaDeviceGetAttribute(&multiprocessors, cudaDevAttrMultiProcessorCount, device), what);
  check(cudaDeviceGetAttribute(&cooperates, cudaDevAttrCooperativeLaunch, device), what);
  check(cudaFuncSetAttribute(pass_kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, bytes), what);
  // A block's registers fill a multiprocessor.
  return {static_cast<int64_t>((bytes - sizeof(Header)) / sizeof(Quad)), cooperates ? multiprocessors : 0};
}

void launch_passes(const Run* runs, int step, StepSizes sizes, Queue queue) {
  const Grid grid{dim3(sizes.team_blocks, sizes.teams, sizes.runs), sizeof(Header) + sizes.shared.quads * sizeof(Quad),
                  kPassThreads, sizes.team_blocks > 1};
  launch("the network's pass", pass_kernel, grid, queue, runs, step, sizes.shared);
}

void launch_updates(const Run* runs, int step, StepSizes sizes, Queue queue) {
  launch("the network's update", update_kernel, {dim3(blocks_for(sizes.weights), sizes.runs)}, queue, runs, step);
}

}  // namespace dltmle::cuda
