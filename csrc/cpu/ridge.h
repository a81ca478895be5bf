// The passes over a table of targets that dltmle/learners/linear/rest.py makes for each period. Lanes run across
// columns.
#pragma once

#include "cpu/arena.h"
#include "cpu/logistic.h"

namespace dltmle::DLTMLE_SET {

// Adds to sums[c] the sum over rows of  weight * mean(index[row, c] + intercept[c]),  on either scale of scales.py.
inline void fitted_means(const MeansCall& call, int64_t begin, int64_t end) {
  constexpr int64_t kStretch = 64;  // rows, which stay in cache, and after which float32 sums move to float64
  for (int64_t first = begin; first < end; first += kStretch) {
    for (int c = 0; c < call.columns; c += kLanes) {
      const Vec intercept = load_first(call.intercept + c, call.columns - c);
      Vec sum{};
      for (int64_t row = first; row < least(end, first + kStretch); ++row) {
        const Vec index = load_first(call.index + row * call.columns + c, call.columns - c) + intercept;
        sum += call.weight[row] * mean_on_scale(index, call.straight);
      }
      for (int lane = 0; lane < least(kLanes, call.columns - c); ++lane) call.sums[c + lane] += sum[lane];
    }
  }
}

// out is (2, columns): each column's least value and its greatest. There is at least one row.
inline void column_ranges(const TableCall& call) {
  float *low = call.out, *high = call.out + call.columns;
  copy(low, call.values, call.columns), copy(high, call.values, call.columns);
  constexpr int64_t kStretch = 64;
  for (int64_t first = 0; first < call.rows; first += kStretch) {
    for (int c = 0; c < call.columns; c += kLanes) {
      const int count = call.columns - c;
      Vec lowest = load_first(low + c, count), highest = load_first(high + c, count);
      for (int64_t row = first; row < least(call.rows, first + kStretch); ++row) {
        const Vec own = load_first(call.values + row * call.columns + c, count);
        lowest = -maximum(-own, -lowest), highest = maximum(own, highest);
      }
      store_first(low + c, lowest, count), store_first(high + c, highest, count);
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
