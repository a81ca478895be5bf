// Vector form of the dropout stream in common/random.h.
#pragma once

#include "common/random.h"
#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

struct Dropout {
  bool active;
  uint32_t seed;
  int32_t threshold;
  float scale;

  Dropout(double rate, uint32_t seed)
      : active(rate > 0), seed(seed), threshold(drop_threshold(rate)), scale(static_cast<float>(1 / (1 - rate))) {}

  Dropout at_site(int site) const {
    Dropout moved = *this;
    moved.seed = site_seed(seed, site);
    return moved;
  }

  // Zeroes the dropped lanes. The caller applies `scale` where it is cheapest.
  template <class Column>
  DLTMLE_INLINE Vec thin(Vec v, Words row, Column column) const {
    return (Vec)(~((Ints)draw(row, column) < threshold) & (Ints)v);
  }
};

}  // namespace dltmle::DLTMLE_SET
