// The embedding of a set of codes: the sum of their rows of a (vocabulary, dim) table. Lanes run across the embedding,
// and only the rows of codes that are present are touched.
#pragma once

#include "cpu/arena.h"

namespace dltmle::DLTMLE_SET {

// to[:dim] += the sum of table[code] over the codes.
inline void add_code_rows(const float* table, int dim, const int32_t* codes, int64_t count, float* to) {
  for (int e = 0; e < dim; e += kLanes) {
    Vec sum = load_first(to + e, dim - e);
    for (int64_t i = 0; i < count; ++i) sum += load_first(table + int64_t{codes[i]} * dim + e, dim - e);
    store_first(to + e, sum, dim - e);
  }
}

// d_table[code] += d_row for each of the codes. It adds zeros for a vector past the table's end.
inline void add_to_code_rows(const float* d_row, int dim, const int32_t* codes, int64_t count, float* d_table) {
  for (int e = 0; e < dim; e += kLanes) {
    const Vec d = load_first(d_row + e, dim - e);
    for (int64_t i = 0; i < count; ++i) add_to(d_table + int64_t{codes[i]} * dim + e, d);
  }
}

// The stand-alone op, for sets begin to end. `out` starts as zeros.
inline void embed_codes(const CodesCall& call, int64_t begin, int64_t end) {
  for (int64_t set = begin; set < end; ++set) {
    const int64_t first = call.offsets[set], count = call.offsets[set + 1] - first;
    if (call.d_out) {
      add_to_code_rows(call.d_out + set * call.dim, call.dim, call.codes + first, count, call.d_table);
    } else {
      add_code_rows(call.table, call.dim, call.codes + first, count, call.out + set * call.dim);
    }
  }
}

}  // namespace dltmle::DLTMLE_SET
