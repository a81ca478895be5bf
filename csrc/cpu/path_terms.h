// Two of the linear path's tables by row, as dltmle/learners/linear/form.py and terms.py define them.
//
// Each is one pass, with lanes across a row's columns.
#pragma once

#include "cpu/api.h"
#include "cpu/logistic.h"

namespace dltmle::DLTMLE_SET {

// out[row, column, piece] = the value held between knots[piece] and knots[piece + 1], less their midpoint.
inline void ramps(const TableCall& call, const float* knots, int pieces) {
  const int64_t cells = call.rows * call.columns;
  for (int piece = 0; piece < pieces; piece += kLanes) {
    const Vec low = load_first(knots + piece, pieces - piece), high = load_first(knots + piece + 1, pieces - piece);
    const Vec middle = (low + high) / 2.f;
    for (int64_t cell = 0; cell < cells; ++cell) {
      store_first(call.out + cell * pieces + piece, clamp(splat(call.values[cell]), low, high) - middle,
                  pieces - piece);
    }
  }
}

// out[t] = kept * out[t - 1] + added * values[t - 1], and 0 in a patient's first row.
inline void fading_sums(const TableCall& call, const int64_t* offsets, int64_t patients, float kept, float added) {
  for (int64_t patient = 0; patient < patients; ++patient) {
    for (int c = 0; c < call.columns; c += kLanes) {
      Vec sum{};
      for (int64_t row = offsets[patient]; row < offsets[patient + 1]; ++row) {
        store_first(call.out + row * call.columns + c, sum, call.columns - c);
        sum = kept * sum + added * load_first(call.values + row * call.columns + c, call.columns - c);
      }
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
