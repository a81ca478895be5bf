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
  for (int64_t i = 0; i < count; ++i) to[i] = from[i];
}

}  // namespace dltmle::DLTMLE_SET
