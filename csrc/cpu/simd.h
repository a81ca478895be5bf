// The thin layer that hides the instruction set. Every kernel is written once over these types, and kernels.cpp is
// compiled once per set, with DLTMLE_SET naming the namespace and DLTMLE_LANES the floats in a vector.
//
// Code that includes this file must not instantiate out-of-line library templates: the linker could hand their AVX-512
// copy to a machine without it.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "common/portable.h"

#define DLTMLE_UNROLL _Pragma("GCC unroll 16")
#define DLTMLE_LAMBDA __attribute__((always_inline))

namespace dltmle::DLTMLE_SET {

constexpr int kLanes = DLTMLE_LANES;
// Sixteen lanes stand for AVX-512 even when they are emulated, so that its tile shapes get tested.
#if DLTMLE_LANES == 16 || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Words __attribute__((vector_size(4 * kLanes)));
typedef double Doubles __attribute__((vector_size(4 * kLanes)));
typedef float HalfVec __attribute__((vector_size(2 * kLanes)));

// Loads and stores need no alignment. Unlike memcpy they cannot alias a pointer, which would force reloads.
#define DLTMLE_ACCESS(Vector, Item)                                                               \
  typedef Vector Loose##Vector __attribute__((aligned(sizeof(Item))));                            \
  DLTMLE_INLINE Vector load(const Item* p) { return *reinterpret_cast<const Loose##Vector*>(p); } \
  DLTMLE_INLINE void store(Item* p, Vector v) { *reinterpret_cast<Loose##Vector*>(p) = v; }
DLTMLE_ACCESS(Vec, float)
DLTMLE_ACCESS(Ints, int32_t)
DLTMLE_ACCESS(Words, uint32_t)
DLTMLE_ACCESS(Doubles, double)

DLTMLE_INLINE void add_to(double* p, Doubles v) { store(p, load(p) + v); }
DLTMLE_INLINE void add_to(float* p, Vec v) { store(p, load(p) + v); }
DLTMLE_INLINE Vec splat(float x) { return x - Vec{}; }
DLTMLE_INLINE Vec keep(Ints mask, Vec v) { return (Vec)(mask & (Ints)v); }

DLTMLE_INLINE int round_up(int count) { return (count + kLanes - 1) / kLanes * kLanes; }

DLTMLE_INLINE Ints lane_numbers() {
  static constexpr int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(numbers);
}

// The first `count` floats, and zeros after them. Nothing past them is touched.
DLTMLE_INLINE Vec load_first(const float* p, int count) {
  if (count >= kLanes) return load(p);
#if defined(__AVX512F__) && DLTMLE_LANES == 16
  return _mm512_maskz_loadu_ps(static_cast<__mmask16>((1u << count) - 1), p);
#elif defined(__AVX2__) && DLTMLE_LANES == 8
  return _mm256_maskload_ps(p, (__m256i)(lane_numbers() < count));
#else
  Vec v{};
  for (int i = 0; i < count; ++i) v[i] = p[i];
  return v;
#endif
}

DLTMLE_INLINE void store_first(float* p, Vec v, int count) {
  if (count >= kLanes) return store(p, v);
#if defined(__AVX512F__) && DLTMLE_LANES == 16
  _mm512_mask_storeu_ps(p, static_cast<__mmask16>((1u << count) - 1), v);
#elif defined(__AVX2__) && DLTMLE_LANES == 8
  __m128 rest = _mm256_castps256_ps128(v);  // in pieces, as AMD's masked store takes dozens of cycles
  if (count >= 4) _mm_storeu_ps(p, rest), rest = _mm256_extractf128_ps(v, 1), p += 4, count -= 4;
  if (count >= 2) _mm_storeu_si64(p, _mm_castps_si128(rest)), rest = _mm_movehl_ps(rest, rest), p += 2, count -= 2;
  if (count >= 1) *p = rest[0];
#else
  for (int i = 0; i < count; ++i) p[i] = v[i];
#endif
}

// Asks for items that will be read soon, and that lie where the processor could not guess.
template <class Item>
DLTMLE_INLINE void prefetch(const Item* items, int64_t count) {
  const char *first = reinterpret_cast<const char*>(items), *end = reinterpret_cast<const char*>(items + count);
  for (const char* line = first - reinterpret_cast<uintptr_t>(first) % 64; line < end; line += 64) {
    __builtin_prefetch(line, 0, 2);
    asm volatile("");  // or GCC drops a function that does nothing else
  }
}

// Returns b where either is NaN.
DLTMLE_INLINE Vec maximum(Vec a, Vec b) {
#if defined(__AVX2__) && DLTMLE_LANES == 8
  return _mm256_max_ps(a, b);
#elif defined(__SSE2__) && DLTMLE_LANES == 4
  return _mm_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}

DLTMLE_INLINE Vec square_root(Vec v) {
  for (int i = 0; i < kLanes; ++i) v[i] = __builtin_sqrtf(v[i]);
  return v;
}

DLTMLE_INLINE Doubles widen(const float* p) {
#if defined(__AVX2__) && DLTMLE_LANES == 8
  return _mm256_cvtps_pd(_mm_loadu_ps(p));
#else
  HalfVec narrow;
  std::memcpy(&narrow, p, sizeof narrow);
  return __builtin_convertvector(narrow, Doubles);
#endif
}

template <class Pattern, int... Lane>
DLTMLE_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::source(Lane)...);
#else
  return __builtin_shuffle(a, b, Ints{Pattern::source(Lane)...});
#endif
}

template <class Pattern>
DLTMLE_INLINE Vec shuffle(Vec a, Vec b) {
  return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes>{});
}

// Alternate runs of `Run` lanes from a and b: their even runs, or their odd ones.
template <int Run, int Odd>
struct Alternate {
  static constexpr int source(int lane) { return ((lane & Run) ? kLanes + lane - Run : lane) + Odd * Run; }
};

// Within each four lanes, interleave the lower or the upper pairs of a and b: one instruction on every set.
template <int Upper>
struct Interleave {
  static constexpr int source(int lane) { return (lane & 1) * kLanes + (lane & ~3) + (lane & 3) / 2 + 2 * Upper; }
};

template <int Run = kLanes / 2>
DLTMLE_INLINE float sum_lanes(Vec v) {
  v += shuffle<Alternate<Run, 1>>(v, v);
  if constexpr (Run == 1) {
    return v[0];
  } else {
    return sum_lanes<Run / 2>(v);
  }
}

template <int Run>
DLTMLE_INLINE void swap_runs(Vec (&rows)[kLanes]) {
  if constexpr (Run < kLanes) {
    DLTMLE_UNROLL
    for (int i = 0; i < kLanes; ++i) {
      if (i & Run) continue;
      const Vec a = rows[i], b = rows[i | Run];
      rows[i] = shuffle<Alternate<Run, 0>>(a, b);
      rows[i | Run] = shuffle<Alternate<Run, 1>>(a, b);
    }
    swap_runs<2 * Run>(rows);
  }
}

DLTMLE_INLINE void transpose(Vec (&rows)[kLanes]) {
  DLTMLE_UNROLL
  for (int i = 0; i < kLanes; i += 4) {
    const Vec a = shuffle<Interleave<0>>(rows[i], rows[i + 1]), b = shuffle<Interleave<1>>(rows[i], rows[i + 1]);
    const Vec c = shuffle<Interleave<0>>(rows[i + 2], rows[i + 3]);
    const Vec d = shuffle<Interleave<1>>(rows[i + 2], rows[i + 3]);
    rows[i] = shuffle<Alternate<2, 0>>(a, c);
    rows[i + 1] = shuffle<Alternate<2, 1>>(a, c);
    rows[i + 2] = shuffle<Alternate<2, 0>>(b, d);
    rows[i + 3] = shuffle<Alternate<2, 1>>(b, d);
  }
  swap_runs<4>(rows);
}

constexpr float kLog2E = 1.44269504f;

// 2^x for x <= 0, to 2e-7, and 0 where a float cannot hold it. It is 2^round(x) times a series in what is left of x.
// One is a chain of a dozen dependent steps, longer than the processor looks ahead, so several advance together.
template <int Count>
DLTMLE_INLINE void exp2_negative(Vec (&x)[Count]) {
  constexpr float kSeries[] = {0.00967151f, 0.05550734f, 0.24022242f, 0.69314698f, 1.f};
  Vec rounded[Count], power[Count];
#if defined(__AVX512F__) && DLTMLE_LANES == 16
  for (int i = 0; i < Count; ++i) power[i] = _mm512_reduce_ps(x[i], _MM_FROUND_NO_EXC);
  for (int i = 0; i < Count; ++i) rounded[i] = x[i] - power[i], x[i] = power[i], power[i] = splat(0.00132647f);
#else
  constexpr float kRounder = 12582912.f + 127.f;  // leaves round(x) + 127 in the low bits of the sum
  for (int i = 0; i < Count; ++i) x[i] = maximum(splat(-127.f), x[i]);
  for (int i = 0; i < Count; ++i) rounded[i] = x[i] + kRounder;
  for (int i = 0; i < Count; ++i) power[i] = rounded[i] - kRounder;
  for (int i = 0; i < Count; ++i) x[i] -= power[i], power[i] = splat(0.00132647f);
#endif
  DLTMLE_UNROLL
  for (const float term : kSeries) {
    for (int i = 0; i < Count; ++i) power[i] = power[i] * x[i] + term;
  }
#if defined(__AVX512F__) && DLTMLE_LANES == 16
  for (int i = 0; i < Count; ++i) x[i] = _mm512_maskz_scalef_ps(0xffff, power[i], rounded[i]);
#else
  for (int i = 0; i < Count; ++i) x[i] = power[i] * (Vec)((Words)rounded[i] << 23);
#endif
}

DLTMLE_INLINE Vec exp2_negative(Vec x) {
  Vec one[1] = {x};
  exp2_negative(one);
  return one[0];
}

// log(1 + x) for x in [0, 1], by the series of atanh.
DLTMLE_INLINE Vec log1p_unit(Vec x) {
  const Vec z = x / (2.f + x), s = z * z;
  return z * (2.f + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9 + s * (2.f / 11 + s * (2.f / 13)))))));
}

// Denormals cost a hundred cycles each and carry nothing that matters here.
class FlushDenormals {
 public:
#if defined(__SSE2__)
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#elif defined(__aarch64__)
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | (1ull << 24)));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }

 private:
  uint64_t saved_;
#else
  FlushDenormals() {}
#endif
};

}  // namespace dltmle::DLTMLE_SET
