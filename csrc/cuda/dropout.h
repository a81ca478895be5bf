// The dropout stream of common/random.h, a unit at a time.
#pragma once

#include "common/random.h"

namespace dltmle::cuda {

struct Dropout : DropoutStream<Dropout> {
  using DropoutStream::DropoutStream;

  // What a unit is multiplied by: 0 or the scale. `column` is the code of a key or of a feature.
  DLTMLE_INLINE float factor(uint32_t token, int head, uint32_t column) const {
    if (!active) return 1.f;
    return static_cast<int32_t>(draw(row_code(token, seed, head), column)) < threshold ? 0.f : scale;
  }

  DLTMLE_INLINE float of_feature(uint32_t token, int feature) const { return factor(token, 0, column_code(feature)); }
};

}  // namespace dltmle::cuda
