// Where a team keeps a group's activations. Each array has a row for each token.
//
// They go to shared memory while it has room, those that are read most first, and the rest to the team's own scratch in
// global memory. So a short trajectory stays on the chip. A long one keeps all of them off it, and attention reads them
// through a window.
#pragma once

#include "cuda/layout.h"

namespace dltmle::cuda {

// What attention reads of a slot.
struct alignas(Quad) Sight {
  int32_t end;  // of the keys that it sees
  uint32_t token_code, key_code;
  int32_t begin;  // of its patient's trained slots
};

// A token's place in its group. Those that take a gradient fill the first slots, patient after patient, and those that
// take none follow them all.
struct Slot : Sight {
  int32_t stop;    // of its patient's trained slots
  int32_t others;  // the first of its patient's other slots
  int32_t token, kind, period, features;
  const float* values;

  // For a trained slot: that of any token of the same patient. `own` is this slot's number.
  DLTMLE_INLINE int slot_of(int other_token, int own) const {
    const int if_trained = own + other_token - token;
    return if_trained < stop ? if_trained : others + if_trained - stop;
  }
};

// Hands out quads. A copy hands out the same ones again, for arrays that are in use at different times.
struct Arena {
  Quad *shared, *scratch;  // both are null where it only measures
  int64_t shared_room, shared_used = 0, scratch_used = 0;

  DLTMLE_INLINE bool has_room(int64_t count) const { return shared_used + count <= shared_room; }
  DLTMLE_INLINE Quad* on_chip(int64_t count) { return take(shared, shared_used, count); }
  DLTMLE_INLINE Quad* off_chip(int64_t count) { return take(scratch, scratch_used, count); }
  DLTMLE_INLINE Quad* anywhere(int64_t count) { return has_room(count) ? on_chip(count) : off_chip(count); }

  // The stride is odd, so that neighbouring rows lie in different banks.
  DLTMLE_INLINE Table table(int rows, int quads) { return {anywhere(int64_t{rows} * (quads | 1)), quads | 1}; }

  DLTMLE_INLINE void cover(const Arena& other) {
    if (other.shared_used > shared_used) shared_used = other.shared_used;
    if (other.scratch_used > scratch_used) scratch_used = other.scratch_used;
  }

 private:
  static DLTMLE_INLINE Quad* take(Quad* memory, int64_t& used, int64_t count) {
    used += count;
    return memory ? memory + (used - count) : nullptr;
  }
};

// An array that each layer has. All of them have a home in global memory. Where shared memory has room, the layer in
// hand works on a copy there, which the forward pass saves and the backward pass fetches.
struct Layered {
  Quad *homes, *copy;
  int apart, stride;

  DLTMLE_INLINE Table home(int layer) const { return {homes + int64_t{layer} * apart, stride}; }
  DLTMLE_INLINE Table of(int layer) const { return copy ? Table{copy, stride} : home(layer); }

  // Without a backward pass, one home serves every layer.
  static DLTMLE_INLINE Layered at_home(Arena& arena, int layers, int rows, int quads, bool learns) {
    const int size = rows * (quads | 1);
    return {arena.off_chip(int64_t{size} * (learns ? layers : 1)), nullptr, learns ? size : 0, quads | 1};
  }

  DLTMLE_INLINE void ask_for_a_copy(Arena& arena, int rows) {
    if (arena.has_room(rows * stride)) copy = arena.on_chip(rows * stride);
  }
};

// What a layer's forward pass leaves for its backward pass, but for its input.
struct Activations {
  Layered qkv, softmax, mixed, middle, raised;
  Layered unit;  // two for each layer

  DLTMLE_INLINE void ask_for_copies(Arena& arena, int rows) {
    qkv.ask_for_a_copy(arena, rows), softmax.ask_for_a_copy(arena, rows), middle.ask_for_a_copy(arena, rows);
    mixed.ask_for_a_copy(arena, rows), raised.ask_for_a_copy(arena, rows);
  }
};

struct Group {
  int count, trained;  // tokens
  bool learns, drops;
};

struct Workspace : Group {
  Quad* layer_weights;       // room for them in shared memory, or null
  int window, window_quads;  // attention's room there, from the start of shared memory
  Slot* slots;
  Layered input;  // of each layer, and of the heads
  Activations forward, backward;
  Table logits, d_logits;
  float* losses;  // of each quad of a trained token's logits
  // Gradients: of a layer's output, of a residual sum, of the branch that was added in it, of attention's output, and
  // of qkv or the hidden units.
  Table delta, d_sum, d_branch, d_mixed, d_wide;

  // Unless the arrays are `on_chip`, shared memory has only weights, and the rest of it is the window.
  DLTMLE_INLINE void allot(Arena& arena, const Network& net, const Layout& at, Group group, bool on_chip) {
    static_cast<Group&>(*this) = group;
    layer_weights = arena.has_room(at.layer_size) ? arena.on_chip(at.layer_size) : nullptr;
    window_quads = on_chip ? 0 : static_cast<int>(arena.shared_room - arena.shared_used);
    window = static_cast<int>(arena.shared_used), arena.shared_used += window_quads;
    slots = reinterpret_cast<Slot*>(arena.anywhere(int64_t{count} * (sizeof(Slot) / sizeof(Quad))));
    input = Layered::at_home(arena, net.layers + 1, count, at.width, learns);
    input.ask_for_a_copy(arena, count);
    forward.qkv = Layered::at_home(arena, net.layers, count, 3 * at.mixed, learns);
    forward.softmax = Layered::at_home(arena, net.layers, count, net.heads, learns);
    forward.mixed = Layered::at_home(arena, net.layers, count, at.mixed, learns);
    forward.middle = Layered::at_home(arena, net.layers, count, at.width, learns);
    forward.raised = Layered::at_home(arena, net.layers, count, at.hidden, learns);
    forward.unit = Layered::at_home(arena, 2 * net.layers, trained, at.width + 1, learns);
    backward = forward;
    if (learns) delta = arena.table(trained, at.width);

    Arena for_the_heads = arena, going_back = arena;
    forward.ask_for_copies(arena, count);
    if (!learns) return;
    d_logits = for_the_heads.table(trained, at.columns), logits = for_the_heads.table(count, at.columns);
    losses = reinterpret_cast<float*>(for_the_heads.anywhere(quads_for(trained * at.columns)));
    d_mixed = going_back.table(trained, at.mixed), d_sum = going_back.table(trained, at.width);
    backward.ask_for_copies(going_back, trained);
    backward.unit.ask_for_a_copy(going_back, trained);
    d_branch = drops ? going_back.table(trained, at.width) : d_sum;
    d_wide = going_back.table(trained, greatest(3 * at.mixed, at.hidden));
    arena.cover(for_the_heads), arena.cover(going_back);
  }
};

}  // namespace dltmle::cuda
