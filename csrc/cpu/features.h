// A table's columns, side by side as float32 features: (value - centre) / scale, held within the limit, and 0 for NaN.
//
// A few rows of a few columns are scaled and then turned while they are in cache, so each value is read and written
// once.
#pragma once

#include "cpu/api.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

template <class Number>
void standardize(const Number* values, const FeatureColumn column, int count, float* out) {
  for (int i = 0; i < count; ++i) {
    const double standard = (values[i] - column.centre) / column.scale;
    const double held = greatest(-column.limit, least(column.limit, standard));  // NaN stays NaN
    out[i] = static_cast<float>(held == held ? held : 0.0);
  }
}

inline void features(const FeatureColumn* column, int columns, int64_t rows, float* out) {
  constexpr int kRows = 256;
  float tile[kLanes * kRows];
  for (int64_t first = 0; first < rows; first += kRows) {
    const int count = static_cast<int>(least<int64_t>(kRows, rows - first));
    for (int c = 0; c < columns; c += kLanes) {
      const int width = least(kLanes, columns - c);
      for (int j = 0; j < width; ++j) {
        const FeatureColumn& own = column[c + j];
        if (own.singles) {
          standardize(own.singles + first, own, count, tile + j * kRows);
        } else {
          standardize(own.doubles + first, own, count, tile + j * kRows);
        }
      }
      transpose<Edge::kExact>(tile, kRows, width, count, out + first * columns + c, columns);
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
