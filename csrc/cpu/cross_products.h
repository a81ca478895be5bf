// The sums over examples of weight * x x' and of residual * x, from which the regressions take their Newton steps.
//
// A few examples are scaled by the roots of their weights, and multiplied while they are in cache. Only the lower
// triangle is worked out. Float32 partial sums are moved to float64 often enough to keep their precision.
#pragma once

#include "cpu/arena.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

// Neighbouring regressors are laid out together, as a panel of (examples, kPanel) that fits the first-level cache.
constexpr int kPanel = 3 * kLanes, kPanelExamples = 96;

constexpr int64_t kPartialExamples = 64 * kPanelExamples;

class CrossSums {
 public:
  CrossSums() = default;
  CrossSums(Arena& arena, int columns, int responses)
      : columns_(columns),
        responses_(responses),
        stride_(row_stride(columns)),
        panels_(arena.take(int64_t{kPanelExamples} * (columns + kPanel))),
        partial_(arena.take(columns * stride_ * responses)) {}

  void start() const { clear(partial_, columns_ * stride_ * responses_); }

  // Up to kPanelExamples examples, of which example i has its regressor c at x[i * stride + c].
  void add(int response, const float* x, int64_t stride, const float* weight, int count) const {
    float root[kPanelExamples];
    for (int i = 0; i < count; ++i) root[i] = __builtin_sqrtf(weight[i]);
    for (int c = 0; c < columns_; c += kPanel) {
      const int width = least(kPanel, columns_ - c);
      float* own = panel(c);
      for (int i = 0; i < count; ++i) {
        const float* from = x + i * stride + c;
        for (int j = 0; j < width; j += kLanes) store(own + i * kPanel + j, root[i] * load_first(from + j, width - j));
      }
    }
    float* sums = partial(response);
    for (int c = 0; c < columns_; c += kPanel) {
      const int end = least(columns_, c + kPanel);
      for (int r = c; r < end; r += kLanes) multiply(sums, r, least(end, r + kLanes), c, least(end, r + kLanes), count);
      for (int r = end; r < columns_; r += kPanel) multiply(sums, r, least(columns_, r + kPanel), c, end, count);
    }
  }

  // Adds what has been gathered since `start` to the (responses, columns, columns) sums.
  void finish(double* sums) const {
    for (int response = 0; response < responses_; ++response, sums += int64_t{columns_} * columns_) {
      const float* own = partial(response);
      for (int64_t i = 0; i < columns_; ++i) {
        for (int64_t j = 0; j <= i; ++j) sums[j * columns_ + i] = sums[i * columns_ + j] += own[i * stride_ + j];
      }
    }
  }

 private:
  float* partial(int response) const { return partial_ + columns_ * stride_ * response; }
  float* panel(int64_t column) const { return panels_ + column * kPanelExamples; }

  // Adds to the rows [r, r_end) and the columns [c, c_end) of the partial sums. Each range lies within one panel.
  void multiply(float* sums, int r, int r_end, int c, int c_end, int count) const {
    product(r_end - r, c_end - c, count, {panel(r - r % kPanel) + r % kPanel, 1, kPanel}, {panel(c), kPanel},
            [corner = sums + r * stride_ + c, stride = stride_](int i, int j, Vec sum)
                DLTMLE_LAMBDA { add_to(corner + i * stride + j, sum); });
  }

  int columns_ = 0, responses_ = 0;
  int64_t stride_ = 0;
  float *panels_ = nullptr, *partial_ = nullptr;
};

// Of examples that are laid out as for `CrossSums::add`.
inline void add_to_score(const float* x, int64_t stride, int columns, const float* residual, int count, double* score) {
  for (int c = 0; c < columns; c += kLanes) {
    Vec sum{};
    for (int i = 0; i < count; ++i) sum += residual[i] * load_first(x + i * stride + c, columns - c);
    for (int lane = 0; lane < least(kLanes, columns - c); ++lane) score[c + lane] += sum[lane];
  }
}

inline void cross_products(const CrossCall& call, int64_t begin, int64_t end, Scratch& scratch) {
  const FlushDenormals flush;
  const int64_t stride = call.by_example ? call.columns : row_stride(call.columns);
  float* tile;
  CrossSums sums;
  carve(scratch, [&](Arena& arena) {
    tile = arena.take(call.by_example ? 0 : kPanelExamples * stride);
    sums = CrossSums(arena, call.columns, call.responses);
  });
  for (; begin < end; begin += kPartialExamples) {
    sums.start();
    for (int64_t first = begin; first < least(end, begin + kPartialExamples); first += kPanelExamples) {
      const int count = static_cast<int>(least<int64_t>(kPanelExamples, end - first));
      if (!call.by_example) {
        // More columns are read side by side than the processor can follow.
        const int64_t next = first + count, ahead = least<int64_t>(kPanelExamples, end - next);
        for (int c = 0; c < call.columns; ++c) prefetch(call.x + c * call.count + next, ahead);
        transpose(call.x + first, call.count, call.columns, count, tile, stride);
      }
      const float* x = call.by_example ? call.x + first * stride : tile;
      for (int response = 0; response < call.responses; ++response) {
        const int64_t own = response * call.count + first;
        sums.add(response, x, stride, call.weight + own, count);
        if (!call.residual) continue;
        add_to_score(x, stride, call.columns, call.residual + own, count,
                     call.scores + int64_t{response} * call.columns);
      }
    }
    sums.finish(call.sums);
  }
}

}  // namespace dltmle::DLTMLE_SET
