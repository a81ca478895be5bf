// A slot's embedding is its projected values plus the vectors of its codes, then its kind's code, then its period's.
//
// Many slots add to one row of a table's gradient. Each quad of a table has one thread for its owner, which goes
// through the slots in order, so there are no atomics.
#pragma once

#include "cuda/product.h"
#include "cuda/step.h"
#include "cuda/workspace.h"

namespace dltmle::cuda {

class Embedding {
 public:
  __device__ Embedding(Team& team, const Run& run, const Workspace& space)
      : team_(team), net_(run.net), at_(run.layout), data_(run.tokens), weights_(run.forward), s_(space) {}

  __device__ void forward() const {
    const Table out = s_.input.of(0);
    const Table kinds{weights_ + at_.kind_codes, quads_for(net_.kind_dim)};
    const Table periods{weights_ + at_.time_codes, quads_for(net_.time_dim)};
    team_.share(s_.count, at_.width, [&](int t, int quad) {
      const Slot own = s_.slots[t];
      const Quad values = quad < at_.values ? projected(own, quad) : Quad{};
      out(t, quad) = each([&](int i) {
        const int f = 4 * quad + i, of_kind = f - net_.value_dim, of_time = of_kind - net_.kind_dim;
        if (of_kind < 0) return values.cell[i];
        if (of_time < 0) return kinds.cell(own.kind, of_kind);
        return f < net_.width ? periods.cell(own.period, of_time) : 0.f;
      });
    });
  }

  // From `delta`. The gradient of the codes' vectors must start at zero.
  __device__ void backward(Gradient g) const {
    for (int number = 0; number < at_.projections; ++number) to_projection(number, g);
    to_codes(g.from(at_.kind_codes), net_.kinds, net_.value_dim, net_.kind_dim, &Slot::kind);
    to_codes(g.from(at_.time_codes), net_.periods, net_.value_dim + net_.kind_dim, net_.time_dim, &Slot::period);
    if (data_.code_offsets) to_vectors(g.from(at_.code_vectors));
  }

 private:
  __device__ Quad projected(const Slot& own, int quad) const {
    const Table rows{weights_ + at_.projection[at_.projection_of[own.kind]].start, at_.values};
    Quad sum = sum_of(own.features, [&](int i) { return rows(1 + i, quad) * own.values[i]; }) + rows(0, quad);
    if (!data_.code_offsets) return sum;
    const Table vectors{weights_ + at_.code_vectors, at_.values};
    for (int64_t i = data_.code_offsets[own.token]; i < data_.code_offsets[own.token + 1]; ++i) {
      sum += vectors(data_.codes[i], quad);
    }
    return sum;
  }

  __device__ void to_projection(int number, Gradient g) const {
    const Projection own = at_.projection[number];
    const bool is_shared = at_.projections == 1;
    g.add_sums(team_, s_.trained, own.start, own.rows * at_.values, [&](int t, unsigned cell) {
      const int row = cell / at_.values;
      const Slot& slot = s_.slots[t];
      const bool counts = (is_shared || slot.kind == number) && row <= slot.features;
      const float input = counts && row ? slot.values[row - 1] : counts;
      return s_.delta(t, cell % at_.values) * input;
    });
  }

  // To a table of `dim` columns, from the features that start at `first`. A slot's `row` says which of its rows it
  // read.
  __device__ void to_codes(Gradient g, int rows, int first, int dim, int32_t Slot::* row) const {
    team_.share(g.spans * rows, dim, [&](unsigned task, int column) {
      const Span span = g.span(task / rows, s_.trained);
      const int number = task % rows;
      float sum = 0;
      DLTMLE_FOUR_AT_A_TIME
      for (int t = span.begin; t < span.end; ++t) {
        const float term = s_.delta.cell(t, first + column);
        sum += s_.slots[t].*row == number ? term : 0.f;
      }
      float& cell = Table{span.gradient, quads_for(dim)}.cell(number, column);
      cell = g.is_first ? sum : cell + sum;
    });
  }

  // A vocabulary is too long for each row to go through the slots, so a thread owns many rows.
  __device__ void to_vectors(Gradient g) const {
    constexpr int kOwners = 64;
    team_.share(g.spans * kOwners, at_.values, [&](int task, int quad) {
      const Span span = g.span(task / kOwners, s_.trained);
      const Table table{span.gradient, at_.values};
      for (int t = span.begin; t < span.end; ++t) {
        const int token = s_.slots[t].token;
        for (int64_t i = data_.code_offsets[token]; i < data_.code_offsets[token + 1]; ++i) {
          if (data_.codes[i] % kOwners == task % kOwners) table(data_.codes[i], quad) += s_.delta(t, quad);
        }
      }
    });
  }

  Team& team_;
  const Network& net_;
  const Layout& at_;
  const Tokens& data_;
  Quad* const weights_;
  const Workspace& s_;
};

}  // namespace dltmle::cuda
