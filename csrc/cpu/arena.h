// Carves a thread's scratch memory into arrays. A layout is a function that is run twice: to measure, then to place.
#pragma once

#include "cpu/api.h"
#include "cpu/simd.h"

namespace dltmle::DLTMLE_SET {

class Arena {
 public:
  explicit Arena(float* base) : base_(base) {}
  size_t used() const { return used_; }

  template <class Item = float>
  Item* take(int64_t count) {
    Item* place = base_ ? reinterpret_cast<Item*>(base_ + used_) : nullptr;
    used_ += (static_cast<size_t>(count) * sizeof(Item) + 63) / 64 * 16;
    return place;
  }

 private:
  float* base_;
  size_t used_ = 0;
};

template <class Layout>
void carve(Scratch& scratch, Layout layout) {
  Arena measure(nullptr);
  layout(measure);
  Arena place(scratch.reserve(measure.used()));
  layout(place);
}

// Leaves a spare cache line after each row. An odd number of lines keeps a column from falling into one cache set.
inline int64_t row_stride(int columns) { return ((columns + 31) / 16 | 1) * 16; }

inline void clear(float* p, int64_t count) { std::memset(p, 0, static_cast<size_t>(count) * sizeof(float)); }
inline void copy(float* to, const float* from, int64_t count) {
  for (; count >= kLanes; count -= kLanes, to += kLanes, from += kLanes) store(to, load(from));
  if (count) store_first(to, load_first(from, static_cast<int>(count)), static_cast<int>(count));
}

// Four floats at a time: a whole vector would overlap the last call's, and wait for it to reach memory.
DLTMLE_INLINE void add_few(float* to, const float* from, int count) {
  typedef float Four __attribute__((vector_size(16), aligned(4)));
  int i = 0;
  for (; i + 4 <= count; i += 4) *reinterpret_cast<Four*>(to + i) += *reinterpret_cast<const Four*>(from + i);
  for (int left = 0; left < count % 4; ++left) to[i + left] += from[i + left];
}

// Quicker for a few floats, but leaves zeros after them up to a whole vector.
DLTMLE_INLINE void copy_and_pad(float* to, const float* from, int count) {
  for (int i = 0; i < count; i += kLanes) store(to + i, load_first(from + i, count - i));
}

}  // namespace dltmle::DLTMLE_SET
