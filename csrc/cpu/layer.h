// One post-norm transformer layer, as torch.nn.TransformerEncoderLayer computes it, forward and backward.
//
// Activations are (features, tokens) with one row stride. Bias, ReLU, dropout and the residual are applied as each
// product's tile leaves the registers.
#pragma once

#include "cpu/attention.h"
#include "cpu/norm.h"
#include "cpu/product.h"

namespace dltmle::DLTMLE_SET {

// Tokens transposed at a time for a weight gradient, so that they stay in the first-level cache.
constexpr int kTurnedTokens = 160;

// What a layer's forward pass leaves for its backward pass.
struct Activations {
  float *qkv, *stats, *mixed, *unit1, *precision1, *middle, *raised, *unit2, *precision2, *out, *weights;

  void allot(Arena& arena, const Network& net, int64_t stride, int64_t kept_weights) {
    weights = arena.take(net.heads * kept_weights);
    qkv = arena.take(3 * net.width * stride);
    stats = arena.take(2 * net.heads * stride);
    raised = arena.take(net.hidden * stride);
    precision1 = arena.take(stride);
    precision2 = arena.take(stride);
    float** const arrays[] = {&mixed, &unit1, &middle, &unit2, &out};
    for (float** array : arrays) *array = arena.take(net.width * stride);
  }
};

// Memory that all layers share.
struct LayerSpace {
  int64_t stride;
  Reach reach;
  int kept_tokens;       // the first tokens, whose attention weights are kept for the backward pass
  int64_t kept_weights;  // how many those are, in each head
  uint32_t *row_codes, *feature_codes;
  float *delta, *d_branch, *d_mixed, *d_wide, *turned;

  void allot(Arena& arena, const Network& net, int tokens) {
    const int widest = greatest(net.width, net.hidden);
    stride = row_stride(tokens);
    reach.allot(arena, round_up(tokens), net.width / net.heads);
    row_codes = arena.take<uint32_t>(stride);
    feature_codes = arena.take<uint32_t>(widest);
    delta = arena.take(net.width * stride);
    d_branch = arena.take(net.width * stride);
    d_mixed = arena.take(net.width * stride);
    d_wide = arena.take(greatest(3 * net.width, net.hidden) * stride);
    turned = arena.take(int64_t{kTurnedTokens} * round_up(widest));
  }
};

class Layer {
 public:
  Layer(const Network& net, int index, const float* parameters, const Dropout& dropout, const LayerSpace& space,
        const Activations& saved)
      : net_(net), at_(net.layer[index]), site_(4 * index), p_(parameters), dropout_(dropout), s_(space), a_(saved) {}

  void forward(const float* in, int tokens) const {
    const int width = net_.width, hidden = net_.hidden;
    const int64_t stride = s_.stride;
    product(3 * width, tokens, width, {p_ + at_.qkv_weight, width, 1}, {in, stride},
            [bias = p_ + at_.qkv_bias, qkv = a_.qkv, stride](int f, int t, Vec v)
                DLTMLE_LAMBDA { store(qkv + f * stride + t, v + bias[f]); });
    for (int h = 0; h < net_.heads; ++h)
      attend<Direction::kForward>(head(h), s_.reach, tokens, dropout_.at_site(site_));
    add_branch(at_.out_weight, at_.out_bias, a_.mixed, width, in, a_.unit1, tokens, site_ + 1);
    normalize(norm1(), tokens, a_.middle);
    with_dropout(site_ + 2, tokens, [&](auto drop) {
      product(hidden, tokens, width, {p_ + at_.up_weight, width, 1}, {a_.middle, stride},
              [bias = p_ + at_.up_bias, raised = a_.raised, stride, drop](int f, int t, Vec v)
                  DLTMLE_LAMBDA { store(raised + f * stride + t, drop(f, t, maximum(Vec{}, v + bias[f]))); });
    });
    add_branch(at_.down_weight, at_.down_bias, a_.raised, hidden, a_.middle, a_.unit2, tokens, site_ + 3);
    normalize(norm2(), tokens, a_.out);
  }

  // Turns the shared `delta` from the gradient of this layer's output into that of its input.
  void backward(const float* in, int tokens, float* g) const {
    const int width = net_.width, hidden = net_.hidden;
    const int64_t stride = s_.stride;
    const auto add_to_delta = [delta = s_.delta, stride](int f, int t, Vec v)
                                  DLTMLE_LAMBDA { add_to(delta + f * stride + t, v); };

    normalize_backward(norm2(), tokens, s_.delta, g + at_.norm2_weight, g + at_.norm2_bias);
    const float* d_branch = branch_gradient(site_ + 3, tokens);
    weight_gradient(d_branch, width, a_.raised, hidden, tokens, g + at_.down_weight, g + at_.down_bias);
    // A unit that is still positive passed both ReLU and dropout.
    product(hidden, tokens, width, {p_ + at_.down_weight, 1, hidden}, {d_branch, stride},
            [raised = a_.raised, d = s_.d_wide, stride, scale = dropout_.scale](int f, int t, Vec v)
                DLTMLE_LAMBDA { store(d + f * stride + t, keep(load(raised + f * stride + t) > 0.f, v * scale)); });
    weight_gradient(s_.d_wide, hidden, a_.middle, width, tokens, g + at_.up_weight, g + at_.up_bias);
    product(width, tokens, hidden, {p_ + at_.up_weight, 1, width}, {s_.d_wide, stride}, add_to_delta);

    normalize_backward(norm1(), tokens, s_.delta, g + at_.norm1_weight, g + at_.norm1_bias);
    d_branch = branch_gradient(site_ + 1, tokens);
    weight_gradient(d_branch, width, a_.mixed, width, tokens, g + at_.out_weight, g + at_.out_bias);
    product(width, tokens, width, {p_ + at_.out_weight, 1, width}, {d_branch, stride},
            [d = s_.d_mixed, stride](int f, int t, Vec v) DLTMLE_LAMBDA { store(d + f * stride + t, v); });
    for (int h = 0; h < net_.heads; ++h)
      attend<Direction::kBackward>(head(h), s_.reach, tokens, dropout_.at_site(site_));
    weight_gradient(s_.d_wide, 3 * width, in, width, tokens, g + at_.qkv_weight, g + at_.qkv_bias);
    product(width, tokens, 3 * width, {p_ + at_.qkv_weight, 1, width}, {s_.d_wide, stride}, add_to_delta);
  }

 private:
  Norm norm1() const {
    return {net_.width, s_.stride, p_ + at_.norm1_weight, p_ + at_.norm1_bias, a_.unit1, a_.precision1};
  }
  Norm norm2() const {
    return {net_.width, s_.stride, p_ + at_.norm2_weight, p_ + at_.norm2_bias, a_.unit2, a_.precision2};
  }

  Head head(int h) const {
    const int dim = net_.width / net_.heads;
    const int64_t q = h * dim * s_.stride, k = q + net_.width * s_.stride, v = k + net_.width * s_.stride;
    return {h,
            dim,
            s_.stride,
            a_.qkv + q,
            a_.qkv + k,
            a_.qkv + v,
            a_.mixed + q,
            a_.stats + 2 * h * s_.stride,
            s_.d_mixed + q,
            s_.d_wide + q,
            s_.d_wide + k,
            s_.d_wide + v,
            a_.weights + h * s_.kept_weights,
            s_.kept_tokens};
  }

  // Hands `body` the function (feature, token, value) that applies this site's dropout.
  template <class Body>
  void with_dropout(int site, int tokens, Body body) const {
    if (!dropout_.active) return body([](int, int, Vec v) DLTMLE_LAMBDA { return v; });
    const Dropout dropout = dropout_.at_site(site);
    for (int t = 0; t < tokens; t += kLanes) {
      store(s_.row_codes + t, row_code(load(s_.reach.token_code + t), dropout.seed, 0));
    }
    body([dropout, rows = s_.row_codes, columns = s_.feature_codes](int f, int t, Vec v)
             DLTMLE_LAMBDA { return dropout.thin(v * dropout.scale, load(rows + t), columns[f]); });
  }

  // sum = residual + dropout(weight @ in + bias)
  void add_branch(int64_t weight, int64_t bias, const float* in, int inputs, const float* residual, float* sum,
                  int tokens, int site) const {
    with_dropout(site, tokens, [&](auto drop) {
      product(net_.width, tokens, inputs, {p_ + weight, inputs, 1}, {in, s_.stride},
              [bias = p_ + bias, residual, sum, stride = s_.stride, drop](int f, int t, Vec v) DLTMLE_LAMBDA {
                store(sum + f * stride + t, load(residual + f * stride + t) + drop(f, t, v + bias[f]));
              });
    });
  }

  const float* branch_gradient(int site, int tokens) const {
    if (!dropout_.active) return s_.delta;
    with_dropout(site, tokens, [from = s_.delta, to = s_.d_branch, stride = s_.stride, tokens, this](auto drop) {
      for (int f = 0; f < net_.width; ++f) {
        for (int t = 0; t < tokens; t += kLanes) store(to + f * stride + t, drop(f, t, load(from + f * stride + t)));
      }
    });
    return s_.d_branch;
  }

  void weight_gradient(const float* d_out, int outputs, const float* in, int inputs, int tokens, float* d_weight,
                       float* d_bias) const {
    const int padded = round_up(inputs);
    const int pieces = (tokens + kTurnedTokens - 1) / kTurnedTokens, piece = round_up((tokens + pieces - 1) / pieces);
    for (int t = 0; t < tokens; t += piece) {
      const int count = least(piece, tokens - t);
      transpose(in + t, s_.stride, inputs, round_up(count), s_.turned, padded);
      // The lanes past a row's end hold zeros, so adding them to the next row changes nothing.
      product(outputs, inputs, count, {d_out + t, s_.stride, 1}, {s_.turned, padded},
              [d_weight, inputs](int o, int i, Vec v) DLTMLE_LAMBDA { add_to(d_weight + int64_t{o} * inputs + i, v); });
    }
    for (int o = 0; o < outputs; ++o) {
      Vec sum{};
      for (int t = 0; t < tokens; t += kLanes) sum += load(d_out + o * s_.stride + t);
      d_bias[o] += sum_lanes(sum);
    }
  }

  const Network& net_;
  const LayerLayout& at_;
  const int site_;
  const float* const p_;
  const Dropout dropout_;
  const LayerSpace& s_;
  const Activations& a_;
};

}  // namespace dltmle::DLTMLE_SET
