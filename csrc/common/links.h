// The links of one policy, row by row. dltmle/estimand/links.py has the table that this follows.
#pragma once

#include <cstdint>

namespace dltmle {

enum LinkSlot { kStart, kTilt, kOutcome, kOnward, kBridge, kPartEvent, kPartCompeting, kSlots };
constexpr int64_t kNone = -1;

struct LinkRows {
  int64_t rows, options, horizons;
  int64_t first_u;  // the node of row 0's U, or kNone if rows cannot stop
  double competing_value;
  const bool* filled;                 // (rows, kSlots)
  const int64_t* option;              // (rows, options)
  const double* probability;          // (rows, options)
  const int64_t *regressed, *period;  // (rows)
  const bool* survives;
  const double* final_value;
  const int64_t *horizon_from, *horizon_after;  // (periods)
};

struct Link {
  int64_t row, slot, node, first, last;
  double constant;
};

// Calls term(node, coefficient) for each term of a link's next value, and then link(Link).
template <class OnTerm, class OnLink>
void for_each_link(const LinkRows& r, OnTerm term, OnLink link) {
  const auto value_of = [&](int64_t row) {
    for (int64_t at = row * r.options; at < (row + 1) * r.options; ++at) {
      if (r.probability[at] > 0) term(r.option[at], r.probability[at]);
    }
  };
  for (int64_t row = 0; row < r.rows; ++row) {
    const bool* filled = r.filled + row * kSlots;
    const int64_t q = r.regressed[row], u = r.first_u + row, all = r.horizons;
    const int64_t now = r.horizon_from[r.period[row]], later = r.horizon_after[r.period[row]];
    if (filled[kStart]) {
      value_of(row);
      link({row, kStart, kNone, now, all, 0.0});
    }
    if (filled[kTilt]) {
      term(r.option[row * r.options + 1], 1.0);
      link({row, kTilt, r.option[row * r.options], now, all, 0.0});
    }
    if (filled[kOutcome]) link({row, kOutcome, q, now, r.survives[row] ? later : all, r.final_value[row]});
    if (filled[kOnward]) {
      r.first_u == kNone ? value_of(row + 1) : term(u, 1.0);
      link({row, kOnward, q, later, all, 0.0});
    }
    if (filled[kBridge]) {
      value_of(row + 1);
      link({row, kBridge, u, later, all, 0.0});
    }
    if (filled[kPartEvent]) link({row, kPartEvent, q, now, all, 1.0});
    if (filled[kPartCompeting]) link({row, kPartCompeting, q, now, all, r.competing_value});
  }
}

}  // namespace dltmle
