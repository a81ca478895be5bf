// The sum over examples of weight * x x', from which the regressions take their Newton steps.
//
// A few examples are scaled by the roots of their weights, and multiplied while they are in cache. Only the lower
// triangle is worked out. Float32 partial sums are moved to float64 often enough to keep their precision.
#pragma once

#include "cpu/arena.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

// Neighbouring regressors are laid out together, as a panel of (examples, kPanel) that fits the first-level cache.
constexpr int kPanel = 3 * kLanes, kPanelExamples = 96;

// Of the regressors from `column`. Leaves zeros after the last, up to a whole vector.
inline void lay_out_panel(const CrossCall& call, int64_t first, int count, int column, const float* root,
                          float* panel) {
  const int width = least(kPanel, call.columns - column);
  if (!call.by_example) transpose(call.x + column * call.count + first, call.count, width, count, panel, kPanel);
  for (int i = 0; i < count; ++i) {
    const float* x = call.by_example ? call.x + (first + i) * call.columns + column : panel + i * kPanel;
    for (int c = 0; c < width; c += kLanes) store(panel + i * kPanel + c, root[i] * load_first(x + c, width - c));
  }
}

inline void cross_products(const CrossCall& call, Scratch& scratch) {
  constexpr int64_t kStretch = 64 * kPanelExamples;
  const FlushDenormals flush;
  const int columns = call.columns;
  const int64_t stride = row_stride(columns);
  float *panels, *partial, root[kPanelExamples];
  carve(scratch, [&](Arena& arena) {
    panels = arena.take(int64_t{kPanelExamples} * (columns + kPanel));
    partial = arena.take(columns * stride);
  });
  const auto panel = [=](int64_t column) { return panels + column * kPanelExamples; };
  for (int64_t begin = 0; begin < call.count; begin += kStretch) {
    clear(partial, columns * stride);
    for (int64_t first = begin; first < least(call.count, begin + kStretch); first += kPanelExamples) {
      const int count = static_cast<int>(least<int64_t>(kPanelExamples, call.count - first));
      for (int i = 0; i < count; ++i) root[i] = __builtin_sqrtf(call.weight[first + i]);
      for (int c = 0; c < columns; c += kPanel) lay_out_panel(call, first, count, c, root, panel(c));
      for (int c = 0; c < columns; c += kPanel) {
        for (int r = c; r < columns; r += kPanel) {
          product(least(kPanel, columns - r), least(kPanel, columns - c), count, {panel(r), 1, kPanel},
                  {panel(c), kPanel}, [corner = partial + r * stride + c, stride](int i, int j, Vec sum) DLTMLE_LAMBDA {
                    add_to(corner + i * stride + j, sum);
                  });
        }
      }
    }
    for (int64_t i = 0; i < columns; ++i) {
      for (int64_t j = 0; j <= i; ++j) call.sums[i * columns + j] += partial[i * stride + j];
    }
  }
  for (int64_t i = 0; i < columns; ++i) {
    for (int64_t j = 0; j < i; ++j) call.sums[j * columns + i] = call.sums[i * columns + j];
  }
}

}  // namespace dltmle::DLTMLE_SET
