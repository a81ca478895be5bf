// The dropout stream: a pure function of seed, site, patient and position, so that every back end drops the same
// units and the backward pass stores no mask. dltmle/ops/_dropout.py is the same stream in torch.
//
// A unit sits at a row (a token, at one site and head) and a column (a feature, or a key's position). Rows and columns
// each get a full two-multiply hash once, which leaves one multiply for each unit.
// Word is uint32_t or a vector of them.
#pragma once

#include <cstdint>

#include "common/portable.h"

namespace dltmle {

constexpr uint32_t kGolden = 0x9E3779B1u;

template <class Word>
DLTMLE_INLINE Word mix(Word x) {
  x = (x ^ (x >> 16)) * 0x7FEB352Du;
  x = (x ^ (x >> 15)) * 0x846CA68Bu;
  return x ^ (x >> 16);
}

DLTMLE_INLINE uint32_t token_code(uint32_t patient, uint32_t position) { return mix(mix(patient + 1) + position); }
DLTMLE_INLINE uint32_t column_code(uint32_t column) { return mix(column + kGolden); }
DLTMLE_INLINE uint32_t site_seed(uint32_t seed, uint32_t site) { return seed + site * kGolden; }

template <class Word>
DLTMLE_INLINE Word row_code(Word token, uint32_t seed, uint32_t head) {
  return mix(token ^ mix(mix(seed) + head));
}

// Read as a signed integer, a draw below drop_threshold(rate) drops its unit.
template <class Word, class Column>
DLTMLE_INLINE Word draw(Word row, Column column) {
  return (row ^ column) * kGolden;
}

DLTMLE_INLINE int32_t drop_threshold(double rate) {
  return static_cast<int32_t>(static_cast<int64_t>(rate * 4294967296.0) - 2147483648LL);
}

// One site's stream. `Form` is a back end's own class, which says how it is applied.
template <class Form>
struct DropoutStream {
  bool active;
  uint32_t seed;
  int32_t threshold;
  float scale;

  DLTMLE_INLINE DropoutStream(double rate, uint32_t first_seed)
      : active(rate > 0),
        seed(first_seed),
        threshold(drop_threshold(rate)),
        scale(static_cast<float>(1 / (1 - rate))) {}

  DLTMLE_INLINE Form at_site(int site) const {
    Form moved = static_cast<const Form&>(*this);
    moved.seed = site_seed(seed, site);
    return moved;
  }
};

}  // namespace dltmle
