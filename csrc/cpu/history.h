// What the search for confounders does to every row: summaries of a patient's values so far, and sums by bin.
//
// A summary is one pass down a patient's rows. The sums take several signals at once, so that a row's numbers are
// loaded once and neighbouring rows in one bin do not wait for each other.
#pragma once

#include "cpu/arena.h"

namespace dltmle::DLTMLE_SET {

// out[t] = reduce(in[first..t]), over the last `span` rows.
template <class Reduce>
void over_windows(const float* in, int64_t rows, int64_t span, float* out, Reduce reduce) {
  for (int64_t t = 0; t < rows; ++t) {
    float value = in[t];
    for (int64_t s = greatest<int64_t>(0, t - span + 1); s < t; ++s) value = reduce(value, in[s]);
    out[t] = value;
  }
}

// out[0] = in[0], and then out[t] = next(out[t - 1], in[t]).
template <class Next>
void running(const float* in, int64_t rows, float* out, Next next) {
  float state = out[0] = in[0];
  for (int64_t t = 1; t < rows; ++t) out[t] = state = next(state, in[t]);
}

// The mean, or else the standard deviation, of the last `span` rows.
inline void moments(const float* in, int64_t rows, int64_t span, bool spread, float* out) {
  double sum = 0, squares = 0;
  for (int64_t t = 0; t < rows; ++t) {
    const double enters = in[t], leaves = t >= span ? in[t - span] : 0, count = static_cast<double>(least(t + 1, span));
    sum += enters - leaves;
    squares += enters * enters - leaves * leaves;
    const double mean = sum / count;
    out[t] = static_cast<float>(spread ? __builtin_sqrt(greatest(0.0, squares / count - mean * mean)) : mean);
  }
}

inline void summarize(Summary kind, float parameter, const float* values, const int64_t* offsets, int64_t patients,
                      float* summaries) {
  const auto higher = [](float a, float b) { return greatest(a, b); };
  const auto lower = [](float a, float b) { return least(a, b); };
  for (int64_t patient = 0; patient < patients; ++patient) {
    const int64_t rows = offsets[patient + 1] - offsets[patient];
    if (rows == 0) continue;
    const float* in = values + offsets[patient];
    float* out = summaries + offsets[patient];
    const int64_t span = parameter >= 1 ? static_cast<int64_t>(parameter) : rows;  // 0 stands for the whole past
    switch (kind) {
      case kLag:
        for (int64_t t = 0; t < rows; ++t) out[t] = in[greatest<int64_t>(0, t - span)];
        break;
      case kHighest:
        span < rows ? over_windows(in, rows, span, out, higher) : running(in, rows, out, higher);
        break;
      case kLowest:
        span < rows ? over_windows(in, rows, span, out, lower) : running(in, rows, out, lower);
        break;
      case kMean:
      case kSpread:
        moments(in, rows, span, kind == kSpread, out);
        break;
      case kTotal:
        running(in, rows, out, [](float total, float value) { return total + value; });
        break;
      case kFading:
        running(in, rows, out, [=](float mean, float value) { return parameter * mean + (1 - parameter) * value; });
        break;
      case kRecency:
        running(in, rows, out, [=](float trace, float value) { return greatest(parameter * trace, value); });
        break;
      case kRun:
        running(in, rows, out, [](float run, float value) { return (run + 1) * value; });
        break;
    }
  }
}

inline void put_in_bins(const float* values, int64_t count, float low, float per_unit, uint8_t* bins) {
  for (int64_t i = 0; i < count; ++i) {
    bins[i] = static_cast<uint8_t>(static_cast<int>(least(greatest((values[i] - low) * per_unit, 0.f), kBins - 1.f)));
  }
}

typedef float RowNumbers __attribute__((vector_size(4 * kBinColumns), aligned(4)));

// The bins of eight rows are first packed into a register for each signal. Many virtual machines hold every load back
// until the places of all earlier stores are known, so a bin that is read between two additions would stall them both.
template <int kSignals>
void add_to_bins(const BinCall& call, int64_t first, int64_t begin, int64_t end) {
  RowNumbers partial[kSignals][kBins] = {};
  const uint8_t* const* bins = call.bins + first;
  const auto add_rows = [&](int64_t from, int count) DLTMLE_LAMBDA {
    uint64_t packed[kSignals] = {};
    for (int64_t i = from + count - 1; i >= from; --i) {
      DLTMLE_UNROLL
      for (int s = 0; s < kSignals; ++s) packed[s] = packed[s] << 8 | bins[s][call.rows[i]];
    }
    for (int64_t i = from; i < from + count; ++i) {
      const RowNumbers numbers = *reinterpret_cast<const RowNumbers*>(call.numbers + i * kBinColumns);
      DLTMLE_UNROLL
      for (int s = 0; s < kSignals; ++s) partial[s][packed[s] % kBins] += numbers, packed[s] >>= 8;
    }
  };
  for (; begin + 8 <= end; begin += 8) add_rows(begin, 8);
  add_rows(begin, static_cast<int>(end - begin));
  double* sums = call.sums + first * kBins * kBinColumns;
  for (int s = 0; s < kSignals; ++s) {
    for (int bin = 0; bin < kBins; ++bin) {
      for (int c = 0; c < kBinColumns; ++c) *sums++ += partial[s][bin][c];
    }
  }
}

// Float32 partial sums are moved to float64 after each stretch of rows, which also keeps the stretch in cache.
inline void bin_sums(const BinCall& call) {
  constexpr int64_t kStretch = 8192;
  for (int64_t begin = 0; begin < call.count; begin += kStretch) {
    const int64_t end = least(call.count, begin + kStretch);
    int64_t signal = 0;
    for (; signal + 6 <= call.signals; signal += 6) add_to_bins<6>(call, signal, begin, end);
    for (; signal < call.signals; ++signal) add_to_bins<1>(call, signal, begin, end);
  }
}

}  // namespace dltmle::DLTMLE_SET
