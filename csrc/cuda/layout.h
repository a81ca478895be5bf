// The weights as the fused step reads them. Rows, and each attention head, are padded with zeros to whole quads, which
// gives a slightly larger network with the same outputs. Positions and sizes here count quads.
//
// There are two copies. A matrix is (inputs, outputs) in the forward one, and (outputs, inputs) in the backward one and
// in the gradient. All else is the same in both.
#pragma once

#include <vector>

#include "common/network.h"
#include "cuda/quad.h"

namespace dltmle::cuda {

struct Linear {
  int weight, bias, inputs, outputs;
};

struct Scaling {
  int weight, bias;
};

// A table whose first row is the bias, with a row after it for each feature.
struct Projection {
  int start, rows;
};

struct Layout {
  int width, head, mixed, hidden, columns, values;  // `mixed` is all the heads
  // The layers come first. These are from a layer's start.
  int layer_size;
  Linear qkv, out, up, down;
  Scaling norm1, norm2;
  Linear heads;
  int projections, projection_of[kMaxKinds];
  Projection projection[kMaxKinds];
  int kind_codes, time_codes, code_vectors;
  int size;
};

// Where one of the network's own weights lies in each copy, in floats.
struct Place {
  int32_t forward, backward;
};

struct Padded {
  explicit Padded(const Network& net);

  // The forward copy, and then the backward one.
  std::vector<Quad> copies_of(const float* parameters) const;

  Layout layout{};
  std::vector<Place> places;
};

}  // namespace dltmle::cuda
