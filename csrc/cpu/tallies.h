// The diagnostics' sums by period, in float64. Rows are taken in their own order, so nothing is sorted or gathered
// first.
#pragma once

#include "cpu/api.h"
#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

// As in dltmle/diagnostics/balance.py. Most rows count in only one of the groups, and the others are passed over.
inline void balance_sums(const BalanceCall& call) {
  constexpr int kWide = kLanes / 2;
  const int64_t width = call.baseline.stride + call.covariates.stride + 1;
  for (int64_t i = 0; i < call.count; ++i) {
    for (int64_t group = 0; group < call.groups; ++group) {
      const double plain = call.plain[group * call.count + i], weighted = call.weighted[group * call.count + i];
      if (plain == 0 && weighted == 0) continue;
      const int64_t start = (call.period[i] * call.groups + group) * width;
      double *sums = call.sums + start, *squares = call.squares + start, *weighted_sums = call.weighted_sums + start;
      const auto add = [&](double x) DLTMLE_LAMBDA {
        *sums++ += plain * x, *squares++ += plain * x * x, *weighted_sums++ += weighted * x;
      };
      const auto add_row = [&](const Lookup& table) DLTMLE_LAMBDA {
        const float *x = table.values + table.at[i] * table.stride, *end = x + table.stride;
        for (; end - x >= kWide; x += kWide, sums += kWide, squares += kWide, weighted_sums += kWide) {
          const Doubles wide = widen(x);
          add_to(sums, plain * wide), add_to(squares, plain * wide * wide), add_to(weighted_sums, weighted * wide);
        }
        while (x < end) add(*x++);
      };
      add_row(call.baseline), add_row(call.covariates), add(1.0);
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
