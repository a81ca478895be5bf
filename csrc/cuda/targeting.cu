// Float64 targeting on a GPU, with the per-chain maths of common/chain.h.
//
// Neighbouring threads take neighbouring horizons of the same patients, so they read the odds together and follow the
// same links. There are no atomics: fixed runs of patients give partial sums, and a fixed tree adds those, so a
// reduction repeats bit for bit.
#include "cuda/targeting.h"

#include "cuda/launch.h"

namespace dltmle::cuda {
namespace {

struct OneHorizon {
  using Real = double;
  static constexpr int kCount = 1;
  static DLTMLE_INLINE double load(const double* p) { return *p; }
  static DLTMLE_INLINE double widen(const float* odds, int64_t at, int64_t) { return odds[at]; }
  static DLTMLE_INLINE double within(int32_t, int32_t, int32_t, double weight) { return weight; }
};

__global__ void cumulate_kernel(const double* ratios, const int64_t* offsets, int64_t patients, double bound,
                                double* weights) {
  const int64_t patient = thread_number();
  if (patient < patients) cumulate(ratios, offsets[patient], offsets[patient + 1], bound, weights);
}

__global__ void score_kernel(Chains c, Fluctuation f, const double* mass, double* parts) {
  const int64_t part = thread_number() / c.horizons, begin = part * kPatientsPerPart;
  const int32_t horizon = static_cast<int32_t>(thread_number() % c.horizons);
  if (begin >= c.patients) return;
  ChainSums<double> total{};
  for (int64_t patient = begin; patient < c.patients && patient < begin + kPatientsPerPart; ++patient) {
    if (mass[patient] == 0) continue;
    const ChainSums<double> one = chain_sums<OneHorizon>(c, f, patient, horizon);
    total.start += mass[patient] * one.start;
    total.score += mass[patient] * one.score;
    total.slope += mass[patient] * one.slope;
  }
  double* out = parts + part * 3 * c.horizons + horizon;
  out[0] = total.start;
  out[c.horizons] = total.score;
  out[2 * c.horizons] = total.slope;
}

// One block for each column of the (count, gridDim.x) partial sums.
__global__ void total_kernel(const double* parts, int64_t count, double* sums) {
  double* shared = static_cast<double*>(shared_memory());
  double own = 0;
  for (int64_t part = threadIdx.x; part < count; part += kThreads) own += parts[part * gridDim.x + blockIdx.x];
  shared[threadIdx.x] = own;
  for (unsigned half = kThreads / 2; half > 0; half /= 2) {
    __syncthreads();
    if (threadIdx.x < half) shared[threadIdx.x] += shared[threadIdx.x + half];
  }
  if (threadIdx.x == 0) sums[blockIdx.x] = shared[0];
}

__global__ void influence_kernel(Chains c, Fluctuation f, double* out) {
  const int64_t cell = thread_number(), cells = c.patients * c.horizons;
  if (cell >= cells) return;
  const auto one = chain_sums<OneHorizon>(c, f, cell / c.horizons, static_cast<int32_t>(cell % c.horizons));
  out[cell] = one.start;
  out[cells + cell] = one.score;
}

}  // namespace

void cumulative_weights(const double* ratios, const int64_t* offsets, int64_t patients, double bound, double* weights,
                        Queue queue) {
  launch("cumulative_weights", cumulate_kernel, {blocks_for(patients)}, queue, ratios, offsets, patients, bound,
         weights);
}

void chain_score(const Chains& chains, const Fluctuation& fluctuation, const double* mass, double* parts, double* sums,
                 Queue queue) {
  const int64_t count = parts_of(chains.patients);
  launch("chain_score", score_kernel, {blocks_for(count * chains.horizons)}, queue, chains, fluctuation, mass, parts);
  launch("chain_score's total", total_kernel,
         {dim3(3 * static_cast<unsigned>(chains.horizons)), kThreads * sizeof(double)}, queue, parts, count, sums);
}

void chain_influence(const Chains& chains, const Fluctuation& fluctuation, double* out, Queue queue) {
  launch("chain_influence", influence_kernel, {blocks_for(chains.patients * chains.horizons)}, queue, chains,
         fluctuation, out);
}

}  // namespace dltmle::cuda
