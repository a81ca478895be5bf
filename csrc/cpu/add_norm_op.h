// The stand-alone residual, dropout and layer norm, on token-major arrays. Lanes run across a token's features, and the
// backward pass works the forward one out again, as that costs less than reading it back.
#pragma once

#include "cpu/arena.h"
#include "cpu/dropout.h"
#include "cpu/norm.h"

namespace dltmle::DLTMLE_SET {

class TokenNorm {
 public:
  TokenNorm(const NormCall& call, Scratch& scratch)
      : call_(call), width_(call.width), dropout_(call.dropout, call.seed) {
    carve(scratch, [&](Arena& arena) {
      kept_ = arena.take(round_up(width_)), unit_ = arena.take(round_up(width_));
      columns_ = arena.take<uint32_t>(round_up(width_));
    });
    for (int f = 0; f < round_up(width_); ++f) columns_[f] = column_code(f);
  }

  // Leaves dropout's factors in `kept_`, and the sum with mean 0 and variance 1 in `unit_`. Returns 1 / sd.
  DLTMLE_INLINE float standardize(int64_t token, uint32_t code) const {
    const Words row = Words{} + row_code(code, dropout_.seed, 0);
    Vec sum{}, squares{};
    for (int f = 0; f < width_; f += kLanes) {
      const Vec kept = dropout_.active ? dropout_.thin(splat(dropout_.scale), row, load(columns_ + f)) : splat(1.f);
      const Vec own = read(call_.residual, token, f) + kept * read(call_.branch, token, f);
      store(kept_ + f, kept), store(unit_ + f, own), sum += own;
    }
    const float mean = sum_lanes(sum) / static_cast<float>(width_);
    for (int f = 0; f < width_; f += kLanes) {
      const Vec centred = keep(lane_numbers() < width_ - f, load(unit_ + f) - mean);
      store(unit_ + f, centred), squares += centred * centred;
    }
    const float precision = 1.f / __builtin_sqrtf(sum_lanes(squares) / static_cast<float>(width_) + kNormEpsilon);
    for (int f = 0; f < width_; f += kLanes) store(unit_ + f, load(unit_ + f) * precision);
    return precision;
  }

  DLTMLE_INLINE void forward(int64_t token) const {
    for (int f = 0; f < width_; f += kLanes) {
      write(call_.out, token, f, load(unit_ + f) * read(call_.weight, 0, f) + read(call_.bias, 0, f));
    }
  }

  DLTMLE_INLINE void backward(int64_t token, float precision) const {
    Vec sum{}, tilted{};
    for (int f = 0; f < width_; f += kLanes) {
      const Vec d_out = read(call_.d_out, token, f), unit = load(unit_ + f), d_unit = d_out * read(call_.weight, 0, f);
      add_to(call_.d_weight + f, d_out * unit), add_to(call_.d_bias + f, d_out);
      sum += d_unit, tilted += d_unit * unit;
    }
    const float mean = sum_lanes(sum) / static_cast<float>(width_),
                tilt = sum_lanes(tilted) / static_cast<float>(width_);
    for (int f = 0; f < width_; f += kLanes) {
      const Vec d_unit = read(call_.d_out, token, f) * read(call_.weight, 0, f);
      const Vec d_sum = (d_unit - mean - load(unit_ + f) * tilt) * precision;
      write(call_.d_residual, token, f, d_sum), write(call_.d_branch, token, f, d_sum * load(kept_ + f));
    }
  }

 private:
  DLTMLE_INLINE Vec read(const float* rows, int64_t row, int f) const {
    return load_first(rows + row * width_ + f, width_ - f);
  }
  DLTMLE_INLINE void write(float* rows, int64_t row, int f, Vec v) const {
    store_first(rows + row * width_ + f, v, width_ - f);
  }

  const NormCall call_;
  const int width_;
  const Dropout dropout_;
  float *kept_ = nullptr, *unit_ = nullptr;
  uint32_t* columns_ = nullptr;
};

// For tokens `begin` to `end`, of which the first is this patient's. The gradients of the weight and the bias are added
// to, and need a spare vector each.
inline void add_norm(const NormCall& call, int64_t begin, int64_t end, int64_t patient, Scratch& scratch) {
  const TokenNorm norm(call, scratch);
  for (int64_t token = begin; token < end; ++token) {
    while (call.offsets[patient + 1] <= token) ++patient;
    const auto position = static_cast<uint32_t>(token - call.offsets[patient]);
    const float precision = norm.standardize(token, token_code(static_cast<uint32_t>(patient), position));
    call.d_out ? norm.backward(token, precision) : norm.forward(token);
  }
}

}  // namespace dltmle::DLTMLE_SET
