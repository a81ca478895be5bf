// How attention goes through a group whose arrays do not fit in shared memory.
//
// Each token reads every earlier one, and waiting for global memory would take most of the time. So the blocks of a
// team divide the heads among them, and each copies a window of slots at a time into shared memory: only its own heads
// of them. A sum carries on from one window to the next in the same order, so the size of a window changes no bit.
#pragma once

#include "cuda/team.h"
#include "cuda/workspace.h"

namespace dltmle::cuda {

// A window is followed by this many further slots, so that a few keys can be taken at once up to its end.
constexpr int kOverlap = 3;
constexpr int kLeastWindow = 16;  // slots. With no room for that, the arrays are read where they are.

// What a token reads of the others. The forward pass needs only the first three.
struct Readable {
  Table sights, k, v, q, d_out, softmax;

  __device__ const Sight& sight(int row) const { return *reinterpret_cast<const Sight*>(sights.row(row)); }

  __device__ Readable from(int row, int head, int quads) const {
    const auto part = [&](Table whole, int quad) { return Table{&whole(row, quad), whole.stride}; };
    const int first = head * quads;
    return {part(sights, 0), part(k, first), part(v, first), part(q, first), part(d_out, first), part(softmax, head)};
  }
};

// The slots from `begin` to `end`, for one head. The first row of its tables is slot `begin`.
struct Window : Readable {
  int begin, end;
  bool is_last;
  int together;  // so many neighbouring slots are in one warp
};

// The quads of one head of one slot in a window, made odd.
DLTMLE_INLINE constexpr int window_stride(int quads, bool backward) { return backward ? 4 * quads + 3 : 2 * quads + 1; }

// The most groups that both the heads and the blocks divide into evenly: their greatest common divisor.
DLTMLE_INLINE int head_groups(int heads, int blocks) {
  while (blocks) {
    const int rest = heads % blocks;
    heads = blocks, blocks = rest;
  }
  return heads;
}

// Calls body(slot, head). Neighbouring threads take four slots of one head, and then of the next, to share their loads.
template <class Body>
__device__ void share_heads(Team& team, int count, int heads, Body body) {
  team.share(quads_for(count), 4 * heads, [&](int four, int within) {
    if (const int slot = 4 * four + within % 4; slot < count) body(slot, within / 4);
  });
}

// Calls body(slot, head, window) for each of `count` slots and each head, with every window on the first `read` slots
// in turn. All the calls for one slot and head are on one thread. whole() gives the arrays, which are
// found anew each time so that they take up no registers.
template <int Quads, bool Backward, class Arrays, class Body>
__device__ void through_windows(Team& team, const Workspace& space, Arrays whole, int heads, int count, int read,
                                Body body) {
  constexpr int kStride = window_stride(Quads, Backward);
  const int groups = head_groups(heads, gridDim.x), own_heads = heads / groups;
  const int rows = (space.window_quads / own_heads / kStride - 1) | 1;  // odd, so that heads lie in different banks
  if (rows < kLeastWindow + kOverlap) {
    share_heads(team, count, heads,
                [&](int slot, int head) { body(slot, head, Window{whole().from(0, head, Quads), 0, read, true, 8}); });
    return;
  }
  const int first_head = blockIdx.x % groups * own_heads;
  const auto copy_of = [&](int head) {
    Quad* const start = static_cast<Quad*>(shared_memory()) + space.window + head * rows * kStride;
    const auto part = [&](int number) { return Table{start + 1 + number * Quads, kStride}; };
    return Readable{{start, kStride}, part(0), part(1), part(2), part(3), part(4)};
  };
  int begin = 0;
  do {
    const int end = read - begin > rows ? begin + rows - kOverlap : read, copied = end == read ? end - begin : rows;
    __syncthreads();
    DLTMLE_ROLLED
    for (int head = 0; head < own_heads; ++head) {
      const Readable to = copy_of(head), from = whole().from(begin, first_head + head, Quads);
      Team::fetch(to.sights, from.sights, copied, 1);
      Team::fetch(to.k, from.k, copied, Quads), Team::fetch(to.v, from.v, copied, Quads);
      if (!Backward) continue;
      Team::fetch(to.q, from.q, copied, Quads), Team::fetch(to.d_out, from.d_out, copied, Quads);
      Team::fetch(to.softmax, from.softmax, copied, 1);
    }
    Team::block_barrier();
    Team peers = Team::part_of(groups);
    share_heads(peers, count, own_heads, [&](int slot, int head) {
      body(slot, first_head + head, Window{copy_of(head), begin, end, end == read, own_heads == 1 ? 32 : 8});
    });
    begin = end;
  } while (begin < read);
}

}  // namespace dltmle::cuda
