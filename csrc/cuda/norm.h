// Layer norm. A thread takes a token, or for the weights' gradients a quad of features.
#pragma once

#include "cuda/product.h"

namespace dltmle::cuda {

struct Norm {
  int width;  // in floats
  Scaling at;
  const Quad* weights;
  // For each trained token: its input with mean 0 and variance 1, and then a quad that starts with 1 / sd.
  Table unit;

  // In place.
  __device__ void forward(Team& team, int tokens, int trained, Table x) const {
    const int quads = quads_for(width);
    team.share(tokens, [&](int t) {
      const float mean = total_of(sum_of(quads, [&](int quad) { return x(t, quad); })) / static_cast<float>(width);
      const auto centred = [&](int quad) {
        const Quad value = x(t, quad);
        return each([&](int i) { return 4 * quad + i < width ? value.cell[i] - mean : 0.f; });
      };
      const float spread = total_of(sum_of(quads, [&](int quad) { return centred(quad) * centred(quad); }));
      const float precision = 1.f / sqrtf(spread / static_cast<float>(width) + kNormEpsilon);
      DLTMLE_ROLLED
      for (int quad = 0; quad < quads; ++quad) {
        const Quad own = centred(quad) * precision;
        x(t, quad) = own * weights[at.weight + quad] + weights[at.bias + quad];
        if (t < trained) unit(t, quad) = own;
      }
      if (t < trained) unit(t, quads) = {{precision}};
    });
  }

  // From `delta`, the gradient of the output, to that of the input: sink(token, quad, gradient).
  template <class Sink>
  __device__ void backward(Team& team, int trained, Table delta, Gradient g, Sink sink) const {
    const int quads = quads_for(width);
    team.share(trained, [&](int t) {
      const auto d_unit = [&](int quad) { return delta(t, quad) * weights[at.weight + quad]; };
      Quad sums{}, tilts{};
      DLTMLE_FOUR_AT_A_TIME
      for (int quad = 0; quad < quads; ++quad) sums += d_unit(quad), tilts += d_unit(quad) * unit(t, quad);
      const float mean = total_of(sums) / static_cast<float>(width), tilt = total_of(tilts) / static_cast<float>(width);
      const float precision = unit(t, quads).cell[0];
      DLTMLE_ROLLED
      for (int quad = 0; quad < quads; ++quad) {
        const Quad d = d_unit(quad), own = unit(t, quad);
        sink(t, quad, each([&](int i) { return (d.cell[i] - mean - own.cell[i] * tilt) * precision; }));
      }
    });
    g.add_sums(team, trained, at.weight, quads, [&](int t, int quad) { return delta(t, quad) * unit(t, quad); });
    g.add_sums(team, trained, at.bias, quads, [&](int t, int quad) { return delta(t, quad); });
  }
};

}  // namespace dltmle::cuda
