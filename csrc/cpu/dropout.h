// Vector form of the dropout stream in common/random.h.
#pragma once

#include "common/random.h"
#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

struct Dropout : DropoutStream<Dropout> {
  using DropoutStream::DropoutStream;

  // Zeroes the dropped lanes. The caller applies `scale` where it is cheapest.
  template <class Column>
  DLTMLE_INLINE Vec thin(Vec v, Words row, Column column) const {
    return (Vec)(~((Ints)draw(row, column) < threshold) & (Ints)v);
  }
};

}  // namespace dltmle::DLTMLE_SET
