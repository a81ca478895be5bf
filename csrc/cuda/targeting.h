// Launchers of the float64 targeting kernels. Every pointer is device memory, and every call is asynchronous on
// `stream`. A failed launch throws.
#pragma once

#include <cstdint>

#include "common/chain.h"

namespace dltmle::cuda {

// Patients that one thread sums before the partial sums are added up.
constexpr int64_t kPatientsPerPart = 32;

int device_count();
void cumulative_weights(const double* ratios, const int64_t* offsets, int64_t patients, double bound, double* weights,
                        int device, void* stream);
// `parts` is room for (ceil(patients / kPatientsPerPart), 3, horizons), and `sums` is (3, horizons).
void chain_score(const Chains& chains, const Fluctuation& fluctuation, const double* mass, double* parts, double* sums,
                 int device, void* stream);
// `out` is (2, patients, horizons): V_1, then the sum over links.
void chain_influence(const Chains& chains, const Fluctuation& fluctuation, double* out, int device, void* stream);

}  // namespace dltmle::cuda
