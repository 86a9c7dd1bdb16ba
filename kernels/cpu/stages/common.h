// The primitives of the instruction set CBCT_SIMD, and small helpers. These stand in for the
// standard library's, whose templates the linker would share between instruction sets. For the same
// reason, everything in stages/ is in an unnamed namespace.
#pragma once

#include <math.h>
#include <string.h>

#include "stages.h"

#define CBCT_TEXT(name) #name
// clang-format off
#define CBCT_HEADER(set) CBCT_TEXT(simd/set.h)
// clang-format on
#include CBCT_HEADER(CBCT_SIMD)

#ifdef __GNUC__
#define CBCT_UNROLL_TWICE _Pragma("GCC unroll 2")
#define CBCT_UNROLL_FULLY _Pragma("GCC unroll 8")
// Not the portable vectors, which would double the time to compile.
#define CBCT_UNROLL_HUNDREDS _Pragma("GCC unroll (kCanPermute ? 512 : 1)")
#define CBCT_KEEP_LOOP _Pragma("GCC unroll 1")  // unrolled first, it would not be vectorised
// Inlines all that a function calls. A loop that is left in a function of its own reloads what its
// lambdas captured after every store, and with AVX-512 then takes twice as long.
#define CBCT_INLINE_CALLS __attribute__((flatten))
// Without the asm, GCC drops the calls of a function that only prefetches.
#define CBCT_PREFETCH_AS(address, writes, nearness) \
  do {                                              \
    __builtin_prefetch(address, writes, nearness);  \
    __asm__ volatile("");                           \
  } while (false)
#else
#define CBCT_UNROLL_TWICE
#define CBCT_UNROLL_FULLY
#define CBCT_UNROLL_HUNDREDS
#define CBCT_KEEP_LOOP
#define CBCT_INLINE_CALLS
#define CBCT_PREFETCH_AS(address, writes, nearness) (void)(address)
#endif
#define CBCT_PREFETCH(address) CBCT_PREFETCH_AS(address, 1, 2)  // for writing, into L2

namespace cbct {
namespace {

template <class T>
inline T lesser(T a, T b) {
  return a < b ? a : b;
}

template <class T>
inline T greater(T a, T b) {
  return a > b ? a : b;
}

template <class T>
inline T clamp(T value, T low, T high) {
  return lesser(greater(value, low), high);
}

template <class To, class From>
inline To bits_as(From value) {
  To result;
  memcpy(&result, &value, sizeof result);
  return result;
}

// Rows are placed in 32.32 fixed point.
constexpr int kFractionBits = 32;
constexpr int64_t kOneRow = int64_t(1) << kFractionBits;

inline int end_of(Range range) { return range.first + range.count; }

// An index beyond an end is mirrored about that end's pixel.
inline int reflected(int index, int size) {
  if (size == 1) return 0;
  while (index < 0 || index >= size) index = index < 0 ? -index : 2 * (size - 1) - index;
  return index;
}

inline int round_up(int count, int unit) { return (count + unit - 1) / unit * unit; }

// A position that is `whole` + `offset`, split anew into a whole number within [low, high] and a
// fraction.
inline void split(int whole, float offset, int low, int high, int32_t& index, float& fraction) {
  const float inside = clamp(offset, float(low - whole), float(high - whole));
  const int truncated = int(inside);
  const int below = truncated - (inside < float(truncated));
  index = whole + below;
  fraction = inside - float(below);
}

inline Floats mix(Floats a, Floats b, Floats share_of_b) { return fma(b - a, share_of_b, a); }

// A row of one of a batch's views, and the line that it is to be made in.
struct WantedRow {
  int view, row;
  float* line;
};

inline float* line_of(const RowBuffer& buffer, int view, int row) {
  return buffer.first + (int64_t(view) * buffer.rows + row) * buffer.stride;
}

// Tables of lanes are as long as the widest vector, and a narrower one loads their start.
constexpr float kLaneNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
constexpr float kSignInPair[] = {-1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1, -1, 1};

// A square of kLanes by kLanes. `line(n)` gives the start of its nth line.
template <class Line>
inline void transpose_square(Line line, float* target, int64_t target_stride) {
  Floats from[kLanes], to[kLanes];
  for (int n = 0; n < kLanes; ++n) from[n] = load(line(n));
  transpose(from, to);
  for (int n = 0; n < kLanes; ++n) store(target + n * target_stride, to[n]);
}

template <class T>
constexpr int kInCacheLine = 64 / sizeof(T);

template <class T>
inline void prefetch(const T* values, int count) {
  for (int i = 0; i < count; i += kInCacheLine<T>) CBCT_PREFETCH(values + i);
}

// Into the first cache.
inline void prefetch_to_read(const float* values, int count) {
  for (int i = 0; i < count; i += kInCacheLine<float>) CBCT_PREFETCH_AS(values + i, 0, 3);
}

}  // namespace
}  // namespace cbct
