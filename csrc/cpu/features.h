// A table's columns, side by side as float32 features: (value - centre) / scale, held within the limit, and 0 for NaN.
//
// A few rows of a few columns are scaled and then turned while they are in cache, so each value is read and written
// once.
#pragma once

#include "cpu/api.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

DLTMLE_INLINE Doubles widen(const double* p) { return load(p); }

template <class Number>
void standardize(const Number* values, const FeatureColumn column, int count, float* out) {
  constexpr int kWide = kLanes / 2;
  const auto held = [=](auto value) DLTMLE_LAMBDA {
    const decltype(value) zero{}, limit = zero + column.limit, standard = (value - column.centre) / column.scale;
    return standard > limit ? limit : standard < -limit ? -limit : standard == standard ? standard : zero;
  };
  int i = 0;
  for (; i + kWide <= count; i += kWide) {
    const HalfVec narrow = __builtin_convertvector(held(widen(values + i)), HalfVec);
    std::memcpy(out + i, &narrow, sizeof narrow);
  }
  for (; i < count; ++i) out[i] = static_cast<float>(held(static_cast<double>(values[i])));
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
