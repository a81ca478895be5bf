// What the statements of translate.py call: PTX's types, the instructions that C++ has no operator for, and its memory.
// An access that would be a fault on a GPU ends the process.
#pragma once

#include <cuda_runtime.h>

#include <algorithm>
#include <array>
#include <cfenv>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <limits>
#include <map>
#include <tuple>
#include <type_traits>

namespace ptx {

using pred = bool;
using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using b8 = u8;
using b16 = u16;
using b32 = u32;
using b64 = u64;
using s16 = int16_t;
using s32 = int32_t;
using s64 = int64_t;
using f32 = float;
using f64 = double;

// An integer is cut or extended to fit. A float keeps its bits.
template <class To, class From>
To as(From value) {
  if constexpr (std::is_integral_v<To> == std::is_integral_v<From>) {
    return static_cast<To>(value);
  } else {
    return __builtin_bit_cast(To, value);
  }
}

template <class Register, class Value>
void set(Register& own, Value value) {
  own = as<Register>(value);
}

template <class T>
T unwritten() {
  if constexpr (std::is_integral_v<T>) return static_cast<T>(-1);
  return std::numeric_limits<T>::quiet_NaN();
}

inline s64 wide(s32 value) { return value; }
inline u64 wide(u32 value) { return value; }

// Unlike those of common/portable.h, these two pass over a NaN on either side, as PTX's do.
template <class T>
T least(T a, T b) {
  return b < a || a != a ? b : a;
}

template <class T>
T greatest(T a, T b) {
  return b > a || a != a ? b : a;
}

// Dividing by zero is no fault, and its result may be anything.
template <class T>
T quotient(T a, T b) {
  return b ? a / b : unwritten<T>();
}

template <class T>
T inverse(T value) {
  return value ^ static_cast<T>(-1);
}

template <class T>
T shl(T value, u32 by) {
  return by < 8 * sizeof(T) ? value << by : 0;
}

template <class T>
T shr(T value, u32 by) {
  return by < 8 * sizeof(T) ? value >> by : -(value < 0);
}

inline u32 extract_bits(u32 value, u32 start, u32 length) { return shr(value, start) & (shl(1u, length) - 1); }
void extract_bits(s32, s32, s32) = delete;  // which would extend the sign

inline u32 insert_bits(u32 field, u32 into, u32 start, u32 length) {
  const u32 mask = shl(shl(1u, length) - 1, start);
  return (into & ~mask) | (shl(field, start) & mask);
}

// Each of four digits of `choice` picks one of the eight bytes, or with its top bit that byte's sign.
inline u32 permute_bytes(u32 low, u32 high, u32 choice) {
  u32 result = 0;
  for (int i = 0; i < 4; ++i, choice >>= 4) {
    const u8 byte = (u64{high} << 32 | low) >> 8 * (choice & 7);
    result |= (choice & 8 ? 255u * (byte >> 7) : byte) << 8 * i;
  }
  return result;
}

inline f32 rounded_fma(int direction, volatile f32 a, f32 b, f32 c) {
  std::fesetround(direction);
  const volatile f32 result = std::fma(a, b, c);
  std::fesetround(FE_TONEAREST);
  return result;
}

inline f32 flushed(f32 value) { return std::fpclassify(value) == FP_SUBNORMAL ? std::copysign(0.f, value) : value; }

template <class T>
T saturated(T value) {
  return value > 0 ? least<T>(value, 1) : 0;
}

template <class To, class From>
To truncated(From value) {
  using Range = std::numeric_limits<To>;
  return value != value ? 0 : static_cast<To>(std::clamp<long double>(value, Range::min(), Range::max()));
}

// An address in shared memory is an offset from this one, which is not 0 on a GPU either.
constexpr u32 kSharedStart = 1024;
inline size_t shared_bytes;  // of the launch that is running

inline void require(bool holds, const char* fault) {
  if (!holds) std::fprintf(stderr, "On a GPU this would fault: %s\n", fault), std::abort();
}

inline u64 to_shared(u64 address) { return address - reinterpret_cast<u64>(emulator::shared_memory()) + kSharedStart; }
inline u64 from_shared(u64 offset) { return reinterpret_cast<u64>(emulator::shared_memory()) + offset - kSharedStart; }

inline char* in_param(char* address, size_t) { return address; }

inline char* in_generic(u64 address, size_t bytes) {
  require(address % bytes == 0, "a misaligned address");
  return reinterpret_cast<char*>(address);
}

inline char* in_global(u64 address, size_t bytes) {
  require(to_shared(address) - kSharedStart >= shared_bytes, "a global access to shared memory");
  return in_generic(address, bytes);
}

inline char* in_shared(u32 offset, size_t bytes) {
  require(offset >= kSharedStart && offset - kSharedStart + bytes <= shared_bytes, "an access beyond shared memory");
  return in_generic(from_shared(offset), bytes);
}

// For each of the source's kernels, its translation. That takes the address of each argument.
inline std::map<emulator::Kernel, std::function<void(void**)>> translations;

struct Replacement {
  template <class... Parameters, class... Addresses>
  Replacement(void (*kernel)(Parameters...), void (*translation)(Addresses...)) {
    translations[reinterpret_cast<emulator::Kernel>(kernel)] = [=](void** arguments) {
      std::array<char*, sizeof...(Addresses)> addresses;
      for (size_t i = 0; i < addresses.size(); ++i) addresses[i] = static_cast<char*>(arguments[i]);
      std::apply(translation, addresses);
    };
  }
};

template <bool Cooperative, class... Parameters>
cudaError_t launch(void (*kernel)(Parameters...), dim3 grid, dim3 block, void** arguments, size_t bytes, cudaStream_t) {
  const auto known_as = reinterpret_cast<emulator::Kernel>(kernel);
  const auto thread = [&, &translation = translations.at(known_as)] { shared_bytes = bytes, translation(arguments); };
  return emulator::launch(known_as, thread, grid, block, bytes, Cooperative);
}

}  // namespace ptx

#define cudaLaunchKernel ::ptx::launch<false>
#define cudaLaunchCooperativeKernel ::ptx::launch<true>
