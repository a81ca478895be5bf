// A team's pass over one group of patients: the embedding, every layer, the heads, the loss, and back.
#pragma once

#include "cuda/embed.h"
#include "cuda/layer.h"
#include "cuda/td_loss.h"

namespace dltmle::cuda {

class Pass {
 public:
  __device__ Pass(Team& team, const Run& run, const Batch& batch, int group, const Workspace& space)
      : team_(team),
        run_(run),
        data_(run.tokens),
        s_(space),
        patients_(run.patients + batch.first_patient),
        starts_(run.group_starts + batch.first_group + group) {}

  __device__ Group group() const {
    Group own{0, 0, run_.partial_gradients != nullptr, run_.dropout > 0};
    DLTMLE_ROLLED
    for (int member = starts_[0]; member < starts_[1]; ++member) {
      own.count += length(patients_[member]), own.trained += own.learns ? data_.trained[patients_[member]] : 0;
    }
    return own;
  }

  __device__ __forceinline__ void forward(const Dropout& dropout) const {
    fill_slots();
    team_.barrier();
    Embedding(team_, run_, s_).forward();
    if (run_.net.layers == 0) team_.barrier();  // a layer starts with one
    for (int l = 0; l < run_.net.layers; ++l) Layer(team_, run_, s_, dropout, l).forward();
    heads();
    team_.barrier();
  }

  // Adds to the team's gradient, and `scale` times the loss to its parts of that.
  __device__ __forceinline__ void backward(const Dropout& dropout, Gradient g, float scale, double* loss_parts) const {
    const Layout& at = run_.layout;
    td_loss(team_, run_.table, at.columns, s_);
    team_.barrier();
    linear_backward(team_, at.heads, run_.backward, s_.trained, s_.input.of(run_.net.layers), s_.d_logits, g,
                    [delta = s_.delta](int t, int quad, Quad value) { delta(t, quad) = value; });
    team_.share(kLossParts, [&](int part) {
      double sum = 0;
      DLTMLE_FOUR_AT_A_TIME
      for (int i = part; i < s_.trained * at.columns; i += kLossParts) sum += s_.losses[i];
      loss_parts[part] += scale * sum;
    });
    if (g.is_first) {
      team_.share(g.spans, at.size - at.code_vectors,
                  [&](int span, int i) { g.of_span(span, at.code_vectors + i) = {}; });
    }
    team_.barrier();
    for (int l = run_.net.layers - 1; l >= 0; --l) Layer(team_, run_, s_, dropout, l).backward(g);
    Embedding(team_, run_, s_).backward(g);
    team_.barrier();
  }

 private:
  __device__ int length(int64_t patient) const {
    return static_cast<int>(data_.offsets[patient + 1] - data_.offsets[patient]);
  }

  // With no backward pass, no token is trained, and each patient's tokens simply follow the last one's.
  __device__ void fill_slots() const {
    int front = 0, back = s_.trained;
    DLTMLE_ROLLED
    for (int member = starts_[0]; member < starts_[1]; ++member) {
      const int64_t patient = patients_[member];
      const int first = static_cast<int>(data_.offsets[patient]), count = length(patient);
      const int in_front = s_.learns ? data_.trained[patient] : count;
      team_.share(count, [&](int position) {
        const int token = first + position, kind = data_.kind[token], features = run_.net.features[kind];
        Slot& own = s_.slots[position < in_front ? front + position : back + position - in_front];
        own = {{front + data_.visible[token], token_code(member, position), column_code(position), front},
               front + in_front,
               back,
               token,
               kind,
               data_.period[token],
               features,
               data_.values[kind] + int64_t{data_.row[token]} * features};
      });
      front += in_front, back += count - in_front;
    }
  }

  __device__ void heads() const {
    const int columns = run_.net.columns;
    linear(team_, run_.layout.heads, run_.forward, s_.count, s_.input.of(run_.net.layers),
           [&](int t, int quad, Quad logits) {
             const int64_t first = int64_t{s_.slots[t].token} * columns + 4 * quad;
             const auto is_real = [&](int i) { return 4 * quad + i < columns; };
             if (data_.logit_offset)
               logits += each([&](int i) { return is_real(i) ? data_.logit_offset[first + i] : 0.f; });
             if (s_.learns) s_.logits(t, quad) = logits;
             DLTMLE_UNROLLED
             for (int i = 0; i < 4; ++i) {
               if (run_.logits && is_real(i)) run_.logits[first + i] = logits.cell[i];
             }
           });
  }

  Team& team_;
  const Run& run_;
  const Tokens& data_;
  const Workspace& s_;
  const int64_t* patients_;  // the batch's
  const int32_t* starts_;    // this group's first position in the batch, and its end
};

}  // namespace dltmle::cuda
