// The fused step: a few whole patients go through the embedding, every layer, the heads, the loss and back, in one
// reused buffer that stays in cache.
//
// Tokens that take a gradient fill the first slots, patient after patient, and branch tokens that take none follow
// them all. The backward pass is then the same code over a shorter run of slots.
#pragma once

#include <initializer_list>

#include "cpu/embed.h"
#include "cpu/embed_codes.h"
#include "cpu/layer.h"
#include "cpu/td_loss.h"

namespace dltmle::DLTMLE_SET {

// Attention's weights are kept for the backward pass up to this bound on their number. About half of it is ever
// written, which is 20 MB for each thread.
constexpr int64_t kMostKeptWeights = 10'000'000;

class Step {
 public:
  Step(const Network& net, const Tokens& tokens, const Group& group, const Pass& pass, Scratch& scratch)
      : net_(net), data_(tokens), group_(group), pass_(pass), dropout_(pass.dropout, pass.seed) {
    for (int m = 0; m < group.count; ++m) {
      count_ += length(patient(m));
      trained_ += data_.trained[patient(m)];
    }
    if (count_ == 0) return;
    allot(scratch);
    place_tokens();
  }

  // Returns the loss, or 0 with no table.
  double run(const HeadTable* table) {
    if (count_ == 0) return 0;
    embed();
    prefetch_losses(table);
    for (int l = 0; l < net_.layers; ++l) layer(l).forward(input_of(l), count_);
    heads();
    const double loss = table ? score(*table) : 0;
    if (!pass_.gradient || trained_ == 0) return loss;
    heads_backward();
    for (int l = net_.layers - 1; l >= 0; --l) layer(l).backward(input_of(l), trained_, pass_.gradient);
    embed_backward();
    return loss;
  }

 private:
  int64_t patient(int member) const { return group_.patients[group_.members[member]]; }
  int length(int64_t patient) const { return static_cast<int>(data_.offsets[patient + 1] - data_.offsets[patient]); }
  // Without a backward pass two sets of activations, taken in turn, serve every layer.
  Activations& saved(int l) const { return saved_[pass_.gradient ? l : l % 2]; }
  Layer layer(int l) const { return Layer(net_, l, pass_.parameters, dropout_, space_, saved(l)); }
  const float* input_of(int l) const { return l ? saved(l - 1).out : embedded_; }

  void allot(Scratch& scratch) {
    const int64_t slots = round_up(count_);
    const int kept = pass_.gradient ? net_.layers : least(net_.layers, 2);
    int widest = 1;
    for (int kind = 0; kind < net_.kinds; ++kind) widest = greatest(widest, net_.features[kind]);
    logit_stride_ = round_up(net_.columns);
    int64_t weights = 0;
    for (int m = 0; m < group_.count; ++m) weights += most_weights(data_.trained[patient(m)]);
    if (!pass_.gradient || weights * net_.heads * net_.layers > kMostKeptWeights) weights = 0;
    space_.kept_tokens = weights ? trained_ : 0;
    carve(scratch, [&](Arena& arena) {
      space_.allot(arena, net_, count_);
      source_ = arena.take<int64_t>(slots);
      chosen_ = arena.take<int32_t>(slots * net_.kinds);
      values_ = arena.take(slots * widest + kLanes);
      rows_ = arena.take(slots * round_up(net_.width) + kLanes);
      gathered_ = arena.take(slots * round_up(net_.value_dim));
      embedded_ = arena.take(net_.width * space_.stride);
      logits_ = arena.take(slots * logit_stride_ + kLanes);
      d_logits_ = arena.take(slots * logit_stride_ + kLanes);
      d_logits_turned_ = arena.take(logit_stride_ * space_.stride);
      saved_ = arena.take<Activations>(kept);
      for (int l = 0; l < kept; ++l) {
        Activations activations;
        activations.allot(arena, net_, space_.stride, weights);
        if (saved_) saved_[l] = activations;
      }
    });
  }

  // Calls body(member, the patient's first token, slot), where slot maps that patient's tokens to slots.
  template <class Body>
  void for_each_patient(Body body) const {
    int front = 0, back = trained_;
    for (int m = 0; m < group_.count; ++m) {
      const int64_t first = data_.offsets[patient(m)];
      const int trained = data_.trained[patient(m)];
      body(m, first, [=](int64_t token) { return token - first + (token - first < trained ? front : back - trained); });
      front += trained;
      back += length(patient(m)) - trained;
    }
  }

  void place_tokens() {
    for (const bool trained : {true, false}) {
      for_each_patient([&](int m, int64_t first, auto slot_of) {
        const int split = data_.trained[patient(m)], from = trained ? 0 : split,
                  to = trained ? split : length(patient(m));
        for (int i = from; i < to; ++i) source_[slot_of(first + i)] = first + i;
        space_.reach.add(static_cast<int>(slot_of(first + from)), to - from, static_cast<int>(slot_of(first)),
                         data_.visible + first + from, group_.members[m], from);
      });
      if (trained && space_.kept_tokens) space_.kept_weights = space_.reach.weight_count;
    }
    for (int slot = 0; slot < count_; ++slot) {
      const int kind = data_.kind[source_[slot]];
      slots_of(kind)[of_kind_[kind]++] = slot;
      trained_of_kind_[kind] += slot < trained_;
      prefetch(values_of(kind, slot), net_.features[kind]);
    }
    if (!dropout_.active) return;
    for (int f = 0; f < greatest(net_.width, net_.hidden); ++f) space_.feature_codes[f] = column_code(f);
  }

  int32_t* slots_of(int kind) const { return chosen_ + int64_t{kind} * count_; }
  const float* values_of(int kind, int slot) const {
    return data_.values[kind] + int64_t{data_.row[source_[slot]]} * net_.features[kind];
  }

  // (count, features), of one kind's first tokens.
  const float* gathered_values(int kind, int count) const {
    const int features = net_.features[kind];
    for (int64_t i = 0; i < count; ++i)
      copy_and_pad(values_ + i * features, values_of(kind, slots_of(kind)[i]), features);
    return values_;
  }

  int64_t kind_code(int slot) const { return net_.kind_codes + int64_t{data_.kind[source_[slot]]} * net_.kind_dim; }
  int64_t time_code(int slot) const { return net_.time_codes + int64_t{data_.period[source_[slot]]} * net_.time_dim; }

  void embed() {
    const float* p = pass_.parameters;
    const int64_t stride = round_up(net_.width);
    for (int slot = 0; slot < count_; ++slot) {
      float* codes = rows_ + slot * stride + net_.value_dim;
      copy_and_pad(codes, p + kind_code(slot), net_.kind_dim);
      copy_and_pad(codes + net_.kind_dim, p + time_code(slot), net_.time_dim);
    }
    for (int kind = 0; kind < net_.kinds; ++kind) {
      project(gathered_values(kind, of_kind_[kind]), of_kind_[kind], net_.features[kind], p + net_.embed_weight[kind],
              p + net_.embed_bias[kind], net_.value_dim, slots_of(kind), rows_, stride);
    }
    for (int slot = 0; data_.code_offsets && slot < count_; ++slot) {
      const int64_t* run = data_.code_offsets + source_[slot];
      add_code_rows(p + net_.code_vectors, net_.value_dim, data_.codes + run[0], run[1] - run[0],
                    rows_ + slot * stride);
    }
    transpose(rows_, stride, count_, net_.width, embedded_, space_.stride);
  }

  void embed_backward() {
    float* g = pass_.gradient;
    const int64_t stride = round_up(net_.width);
    transpose(space_.delta, space_.stride, net_.width, round_up(trained_), rows_, stride);
    for (int kind = 0; kind < net_.kinds; ++kind) {
      const int count = trained_of_kind_[kind];
      project_backward(gathered_values(kind, count), count, net_.features[kind], net_.value_dim, slots_of(kind), rows_,
                       stride, gathered_, g + net_.embed_weight[kind], g + net_.embed_bias[kind]);
    }
    for (int slot = 0; slot < trained_; ++slot) {
      const float* codes = rows_ + slot * stride + net_.value_dim;
      add_few(g + kind_code(slot), codes, net_.kind_dim);
      add_few(g + time_code(slot), codes + net_.kind_dim, net_.time_dim);
      if (!data_.code_offsets) continue;
      const int64_t* run = data_.code_offsets + source_[slot];
      add_to_code_rows(rows_ + slot * stride, net_.value_dim, data_.codes + run[0], run[1] - run[0],
                       g + net_.code_vectors);
    }
  }

  // A batch's patients lie anywhere in memory. What the heads and the losses will read of them arrives during the
  // layers.
  void prefetch_losses(const HeadTable* table) const {
    for (int m = 0; m < group_.count; ++m) {
      if (data_.logit_offset) {
        prefetch(data_.logit_offset + data_.offsets[patient(m)] * net_.columns,
                 int64_t{length(patient(m))} * net_.columns);
      }
      if (table) prefetch_entries(*table, table->offsets[patient(m)], table->offsets[patient(m) + 1]);
    }
  }

  void heads() {
    const int columns = net_.columns;
    product(count_, columns, net_.width, {input_of(net_.layers), 1, space_.stride},
            {pass_.parameters + net_.head_weight, columns},
            [bias = pass_.parameters + net_.head_bias, logits = logits_, stride = logit_stride_](int slot, int c, Vec v)
                DLTMLE_LAMBDA { store(logits + slot * stride + c, v + load(bias + c)); });
    for (int slot = 0; slot < count_; ++slot) {
      float* logits = logits_ + slot * logit_stride_;
      const int64_t at = source_[slot] * columns;
      for (int c = 0; data_.logit_offset && c < columns; c += kLanes) {
        add_to(logits + c, load_first(data_.logit_offset + at + c, columns - c));
      }
      if (pass_.logits) copy(pass_.logits + at, logits, columns);
    }
  }

  double score(const HeadTable& table) {
    clear(logits_ + count_ * logit_stride_, kLanes);
    clear(d_logits_, round_up(trained_) * logit_stride_ + kLanes);
    double loss = 0;
    for_each_patient([&](int m, int64_t, auto slot_of) {
      loss += td_loss(table, table.offsets[patient(m)], table.offsets[patient(m) + 1], slot_of, logits_, logit_stride_,
                      d_logits_);
    });
    return loss;
  }

  void heads_backward() {
    const int columns = net_.columns;
    product(net_.width, columns, trained_, {input_of(net_.layers), space_.stride, 1}, {d_logits_, logit_stride_},
            [d_weight = pass_.gradient + net_.head_weight, columns](int f, int c, Vec v)
                DLTMLE_LAMBDA { add_to(d_weight + int64_t{f} * columns + c, v); });
    for (int c = 0; c < columns; c += kLanes) {
      Vec sum{};
      for (int slot = 0; slot < trained_; ++slot) sum += load(d_logits_ + slot * logit_stride_ + c);
      add_to(pass_.gradient + net_.head_bias + c, sum);
    }
    transpose(d_logits_, logit_stride_, round_up(trained_), round_up(columns), d_logits_turned_, space_.stride);
    product(net_.width, trained_, columns, {pass_.parameters + net_.head_weight, columns, 1},
            {d_logits_turned_, space_.stride},
            [delta = space_.delta, stride = space_.stride](int f, int t, Vec v)
                DLTMLE_LAMBDA { store(delta + f * stride + t, v); });
  }

  const Network& net_;
  const Tokens& data_;
  const Group& group_;
  const Pass& pass_;
  const Dropout dropout_;
  int count_ = 0, trained_ = 0;
  int64_t logit_stride_ = 0;
  LayerSpace space_{};
  Activations* saved_ = nullptr;
  int64_t* source_ = nullptr;  // each slot's token
  int32_t* chosen_ = nullptr;  // the slots of each kind's tokens, in order
  int of_kind_[kMaxKinds] = {}, trained_of_kind_[kMaxKinds] = {};
  float *values_ = nullptr, *rows_ = nullptr, *gathered_ = nullptr, *embedded_ = nullptr;
  float *logits_ = nullptr, *d_logits_ = nullptr, *d_logits_turned_ = nullptr;
};

inline double run_group(const Network& net, const Tokens& tokens, const HeadTable* table, const Group& group,
                        const Pass& pass, Scratch& scratch) {
  const FlushDenormals flush;
  return Step(net, tokens, group, pass, scratch).run(table);
}

}  // namespace dltmle::DLTMLE_SET
