// Launchers of the fused step. Every pointer is device memory, and no call waits for the device.
#pragma once

#include "cuda/device.h"
#include "cuda/layout.h"

namespace dltmle::cuda {

constexpr int kMostHeadDim = 20;           // a head is held in registers
constexpr int64_t kMostWeights = 1 << 22;  // each team has a gradient of its own
constexpr int kLossParts = 128;            // and this many parts of the loss

struct alignas(16) Entry {
  int32_t column, count, loss;
  float weight, constant;
  int32_t terms;
  int64_t first_term;
};

// A head table, with its entries in the order of their tokens.
struct Entries {
  const int64_t* of_token;  // (tokens + 1) offsets
  const Entry* entries;
  const int32_t *term_token, *term_column;
  const float* term_coefficient;
};

// One network's patients for one step. They are cut into groups, and team t takes groups t, t + teams, and so on.
struct Batch {
  int64_t first_patient, first_group;  // in the run's arrays
  int32_t groups, teams;
  int32_t spans;          // of a team's gradient
  int64_t scratch_quads;  // for each team
  uint32_t seed;
  AdamRates adam;
};

// One network's run of steps.
struct alignas(Quad) Run {
  Network net;  // for its sizes
  Layout layout;
  const Place* places;
  Tokens tokens;
  bool causal;    // no trained token sees a later one
  Entries table;  // of nulls where the run only predicts
  double dropout;
  int32_t steps;
  const Batch* batches;
  const int64_t* patients;
  const int32_t* group_starts;                  // positions in the batch, with one more for the end of each batch
  Quad *forward, *backward;                     // the two padded copies of the weights
  float *parameters, *mean, *square, *average;  // flat, or null where the weights stay as they are
  Quad* scratch;
  unsigned long long* arrivals;  // at each team's barriers
  float* logits;                 // (tokens, columns), or null
  Quad* partial_gradients;       // (teams, spans, layout.size), or null where the run only predicts
  float* gradient;               // their sum, flat, or null
  double* losses;                // (teams, kLossParts), added to
};

// A block's, beyond its header.
struct SharedMemory {
  int64_t quads;
  bool has_arrays;  // as many as fit. Blocks cannot see each other's, so a team of several never has.
};

struct StepSizes {
  int runs;
  int32_t teams;    // the most of any run
  int64_t weights;  // likewise
  int team_blocks;
  SharedMemory shared;
};

// What a team needs for a group of so many tokens, at most.
struct Needs {
  int64_t scratch_quads;  // if none of it fits in shared memory
  int64_t shared_quads;   // for all of it to fit
};
Needs needs_of(const Network& net, const Layout& layout, int tokens, bool learns);
// The shared memory that attention's window would like, for a group of so many tokens.
int64_t window_quads_for(const Run& run, int tokens, int team_blocks);

struct StepLimits {
  int64_t shared_quads;
  int cooperating_blocks;  // that can run at once, or 0 where blocks may not wait for each other
};
// Allows the step its shared memory. It fails on a card that the module has no code for.
StepLimits prepare_step(int device);

// The forward pass of each run's batch number `step` and, in a run that learns, its losses and partial gradients.
void launch_passes(const Run* runs, int step, StepSizes sizes, Queue queue);
// Sums the partial gradients, and applies Adam.
void launch_updates(const Run* runs, int step, StepSizes sizes, Queue queue);

}  // namespace dltmle::cuda
