// A team's own gradient of the weights. Each of its cells is a sum over the tokens, which one thread takes in order.
//
// Over a long trajectory, a few threads would do that while the rest waited. So its tokens are cut into spans, each
// with a whole gradient of its own, which the update adds up.
#pragma once

#include "cuda/team.h"

namespace dltmle::cuda {

// Of term(row), over the rows in order.
template <class Term>
__device__ Quad sum_of(int rows, Term term) {
  Quad sum{};
  DLTMLE_FOUR_AT_A_TIME
  for (int row = 0; row < rows; ++row) sum += term(row);
  return sum;
}

// The team's first group of patients writes its gradient, and any others add to it.
struct Span {
  int begin, end;  // tokens
  Quad* gradient;
  bool is_first;

  __device__ void add(int at, Quad value) const { gradient[at] = is_first ? value : gradient[at] + value; }
};

struct Gradient {
  Table of_span;
  int spans;
  bool is_first;

  __device__ Gradient from(int start) const { return {{of_span.data + start, of_span.stride}, spans, is_first}; }

  __device__ Span span(int number, int tokens) const {
    const auto start = [&](unsigned own) { return static_cast<int>(own * tokens / spans); };
    return {start(number), start(number + 1), of_span.row(number), is_first};
  }

  // Adds the sum of term(token, quad) to each of the `quads` from `at` on.
  template <class Term>
  __device__ void add_sums(Team& team, int tokens, int at, int quads, Term term) const {
    team.share(spans, quads, [&](int number, int quad) {
      const Span own = span(number, tokens);
      own.add(at + quad, sum_of(own.end - own.begin, [&](int i) { return term(own.begin + i, quad); }));
    });
  }
};

}  // namespace dltmle::cuda
