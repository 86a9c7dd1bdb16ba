// What an instruction set supplies to the stages, in plain C++ for any processor.
#pragma once

#include <stdint.h>
#include <string.h>

namespace cbct {
namespace {

constexpr int kLanes = 8;
constexpr bool kCanPermute = false;  // whether `permute` is faster than `load_pairs`

struct Floats {
  float v[kLanes];
};
struct Ints {
  uint32_t v[kLanes];  // arithmetic wraps; comparisons and conversions are signed
};

template <class Vector, class Lane>
inline Vector each(Lane lane) {
  return {{lane(0), lane(1), lane(2), lane(3), lane(4), lane(5), lane(6), lane(7)}};
}

// clang-format off
inline Floats load(const float* p) { return each<Floats>([&](int i) { return p[i]; }); }
inline Ints load(const int32_t* p) { return each<Ints>([&](int i) { return uint32_t(p[i]); }); }
inline void store(float* p, Floats a) { memcpy(p, a.v, sizeof a.v); }
inline Floats splat(float a) { return each<Floats>([&](int) { return a; }); }
inline Ints splat(int32_t a) { return each<Ints>([&](int) { return uint32_t(a); }); }
inline Floats operator+(Floats a, Floats b) { return each<Floats>([&](int i) { return a.v[i] + b.v[i]; }); }
inline Floats operator-(Floats a, Floats b) { return each<Floats>([&](int i) { return a.v[i] - b.v[i]; }); }
inline Floats operator*(Floats a, Floats b) { return each<Floats>([&](int i) { return a.v[i] * b.v[i]; }); }
inline Floats lesser(Floats a, Floats b) { return each<Floats>([&](int i) { return a.v[i] < b.v[i] ? a.v[i] : b.v[i]; }); }
inline Floats greater(Floats a, Floats b) { return each<Floats>([&](int i) { return a.v[i] > b.v[i] ? a.v[i] : b.v[i]; }); }
inline Floats fma(Floats a, Floats b, Floats c) { return a * b + c; }
inline Ints operator+(Ints a, Ints b) { return each<Ints>([&](int i) { return a.v[i] + b.v[i]; }); }
inline Ints operator*(Ints a, Ints b) { return each<Ints>([&](int i) { return a.v[i] * b.v[i]; }); }
inline Ints top_four_bits(Ints a) { return each<Ints>([&](int i) { return a.v[i] >> 28; }); }
inline Ints times_16(Ints a) { return each<Ints>([&](int i) { return a.v[i] << 4; }); }
inline Floats to_floats(Ints a) { return each<Floats>([&](int i) { return float(int32_t(a.v[i])); }); }
inline Floats permute(Floats a, Ints lanes) { return each<Floats>([&](int i) { return a.v[lanes.v[i] % kLanes]; }); }
inline Floats swap_pairs(Floats a) { return each<Floats>([&](int i) { return a.v[i ^ 1]; }); }
inline Floats splat_pair(const float* p) { return each<Floats>([&](int i) { return p[i % 2]; }); }
// clang-format on

inline Ints add_one_if_less(Ints n, Ints a, Ints b) {
  return each<Ints>([&](int i) { return n.v[i] + uint32_t(int32_t(a.v[i]) < int32_t(b.v[i])); });
}

// Bit i is set if lane i is NaN.
inline uint32_t nan_lanes(Floats a) {
  uint32_t bits = 0;
  for (int i = 0; i < kLanes; ++i) bits |= uint32_t(a.v[i] != a.v[i]) << i;
  return bits;
}

// The two floats at each of kLanes / 2 places, side by side.
inline Floats load_pairs(const float* p, const int64_t* at) {
  Floats pairs;
  for (int i = 0; i < kLanes / 2; ++i) memcpy(pairs.v + 2 * i, p + at[i], 2 * sizeof(float));
  return pairs;
}

// The two floats at each of kLanes places, in two vectors.
inline void split_pairs(const float* p, const int32_t* at, Floats& first, Floats& second) {
  first = each<Floats>([&](int i) { return p[at[i]]; });
  second = each<Floats>([&](int i) { return p[at[i] + 1]; });
}

// Of kLanes vectors: lane j of from[i] becomes lane i of to[j].
inline void transpose(const Floats* from, Floats* to) {
  for (int j = 0; j < kLanes; ++j) to[j] = each<Floats>([&](int i) { return from[i].v[j]; });
}

// Lane i + 1 of each four moves to lane i, and the first to the last.
inline Floats rotate_fours(Floats a) {
  return each<Floats>([&](int i) { return a.v[i / 4 * 4 + (i + 1) % 4]; });
}

// Two rows of kFold floats at each of as many places as fill a vector.
template <int kFold>
inline Floats load_rows(const float* p, const int64_t* at) {
  return load(p + at[0]);
}

// Of two results of `load_rows`, `a` takes all the first rows and `b` all the second.
template <int kFold>
inline void part_rows(Floats& a, Floats& b) {
  const Floats low = each<Floats>([&](int i) { return i < 4 ? a.v[i] : b.v[i - 4]; });
  b = each<Floats>([&](int i) { return i < 4 ? a.v[i + 4] : b.v[i]; });
  a = low;
}

}  // namespace
}  // namespace cbct
