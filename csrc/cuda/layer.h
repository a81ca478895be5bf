// One post-norm transformer layer, forward and backward: the twin of cpu/layer.h. Both passes end with a barrier.
// They are too long for nvcc to inline unasked, and a call would spill registers.
#pragma once

#include "cuda/attention.h"
#include "cuda/norm.h"
#include "cuda/product.h"

namespace dltmle::cuda {

class Layer {
 public:
  __device__ Layer(Team& team, const Run& run, const Workspace& space, const Dropout& dropout, int index)
      : team_(team), run_(run), at_(run.layout), s_(space), dropout_(dropout), index_(index) {}

  __device__ __forceinline__ void forward() const {
    const Activations& a = s_.forward;
    Quad* weights = fetch_weights(run_.forward);
    team_.barrier();

    const float scale = query_scale(run_.net);
    linear(team_, at_.qkv, weights, s_.count, own(s_.input),
           [&, qkv = own(a.qkv), q = at_.mixed](int t, int f, Quad v) { qkv(t, f) = f < q ? v * scale : v; });
    save(s_.input);
    team_.barrier();

    with_attention(at_.head, attended(a), [&](const auto& attention) { attention.forward(team_); });
    save(a.qkv);
    team_.barrier();

    linear(team_, at_.out, weights, s_.count, own(a.mixed),
           [&, in = own(s_.input), sum = own(a.middle)](int t, int f, Quad v) {
             sum(t, f) = in(t, f) + dropped(1, t, f, v);
           });
    save(a.softmax), save(a.mixed);
    team_.barrier();
    norm(0, a, weights).forward(team_, s_.count, s_.trained, own(a.middle));
    team_.barrier();

    linear(team_, at_.up, weights, s_.count, own(a.middle), [&, raised = own(a.raised)](int t, int f, Quad v) {
      raised(t, f) = dropped(2, t, f, each([&](int i) { return v.cell[i] < 0 ? 0.f : v.cell[i]; }));
    });
    save(a.middle);
    team_.barrier();

    linear(team_, at_.down, weights, s_.count, own(a.raised),
           [&, middle = own(a.middle), sum = s_.input.of(index_ + 1)](int t, int f, Quad v) {
             sum(t, f) = middle(t, f) + dropped(3, t, f, v);
           });
    save(a.raised);
    team_.barrier();
    norm(1, a, weights).forward(team_, s_.count, s_.trained, s_.input.of(index_ + 1));
    team_.barrier();
  }

  // Turns `delta` from the gradient of this layer's output into that of its input, and adds to the gradient.
  // Each fetch starts a barrier or more before its first use. The two norms take turns in one copy of `unit`.
  __device__ __forceinline__ void backward(Gradient whole) const {
    const Activations& a = s_.backward;
    const Gradient g = whole.from(index_ * at_.layer_size);
    // It is made for each use, so that attention has its registers in between.
    const auto to_delta = [&] {
      return [delta = s_.delta, d_sum = s_.d_sum](int t, int f, Quad v) { delta(t, f) = d_sum(t, f) + v; };
    };
    Quad* weights = fetch_weights(run_.backward);
    fetch(a.unit, 2 * index_ + 1), fetch(a.raised, index_), fetch(a.middle, index_);
    team_.barrier();

    fetch(a.mixed, index_), fetch(a.softmax, index_), fetch(s_.input, index_);
    through_norm(norm(1, a, weights), g, 3);
    team_.barrier();

    fetch(a.unit, 2 * index_), fetch(a.qkv, index_);
    // A unit that is still positive passed both ReLU and dropout.
    linear_backward(team_, at_.down, weights, s_.trained, own(a.raised), s_.d_branch, g,
                    [raised = own(a.raised), d_raised = s_.d_wide, scale = dropout_.scale](int t, int f, Quad v) {
                      const Quad units = raised(t, f);
                      d_raised(t, f) = each([&](int i) { return units.cell[i] > 0 ? v.cell[i] * scale : 0.f; });
                    });
    team_.barrier();
    linear_backward(team_, at_.up, weights, s_.trained, own(a.middle), s_.d_wide, g, to_delta());
    team_.barrier();

    through_norm(norm(0, a, weights), g, 1);
    team_.barrier();
    linear_backward(team_, at_.out, weights, s_.trained, own(a.mixed), s_.d_branch, g,
                    [d_mixed = s_.d_mixed](int t, int f, Quad v) { d_mixed(t, f) = v; });
    team_.barrier();
    with_attention(at_.head, attended(a),
                   [&](const auto& attention) { attention.backward(team_, run_.causal, query_scale(run_.net)); });
    team_.barrier();
    linear_backward(team_, at_.qkv, weights, s_.trained, own(s_.input), s_.d_wide, g, to_delta());
    team_.barrier();
  }

 private:
  __device__ Table own(const Layered& array) const { return array.of(index_); }

  __device__ Quad* fetch_weights(Quad* all) const {
    Quad* home = all + index_ * at_.layer_size;
    if (!s_.layer_weights) return home;
    Team::fetch(s_.layer_weights, home, at_.layer_size);
    return s_.layer_weights;
  }

  __device__ void fetch(const Layered& array, int number) const {
    if (array.copy) Team::fetch(array.copy, array.home(number).data, s_.trained * array.stride);
  }

  __device__ void save(const Layered& array) const {
    if (!array.copy) return;
    team_.share(s_.trained * array.stride,
                [to = array.home(index_).data, from = array.copy](int i) { to[i] = from[i]; });
  }

  __device__ Norm norm(int number, const Activations& a, const Quad* weights) const {
    return {run_.net.width, number ? at_.norm2 : at_.norm1, weights, a.unit.of(2 * index_ + number)};
  }

  __device__ Attended attended(const Activations& a) const {
    return {s_, run_.net.heads, site(0), own(a.qkv), own(a.softmax), own(a.mixed)};
  }

  __device__ Dropout site(int number) const { return dropout_.at_site(4 * index_ + number); }

  __device__ Quad dropped(int number, int t, int f, Quad v) const {
    if (!dropout_.active) return v;
    return v * each([&](int i) { return site(number).of_feature(s_.slots[t].token_code, 4 * f + i); });
  }

  // Takes `delta` back to the residual sum, and on through this site's dropout to the branch.
  __device__ void through_norm(Norm norm, Gradient g, int number) const {
    norm.backward(team_, s_.trained, s_.delta, g, [&, d_sum = s_.d_sum](int t, int f, Quad v) {
      d_sum(t, f) = v;
      if (dropout_.active) s_.d_branch(t, f) = dropped(number, t, f, v);
    });
  }

  Team& team_;
  const Run& run_;
  const Layout& at_;
  const Workspace& s_;
  const Dropout& dropout_;
  const int index_;
};

}  // namespace dltmle::cuda
