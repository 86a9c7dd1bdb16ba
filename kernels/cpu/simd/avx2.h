// The primitives of simd/portable.h, in AVX2 with FMA.
#pragma once

#include <immintrin.h>
#include <stdint.h>
#include <string.h>

namespace cbct {
namespace {

constexpr int kLanes = 8;
constexpr bool kCanPermute = true;

struct Floats {
  __m256 v;
};
struct Ints {
  __m256i v;
};

inline Floats load(const float* p) { return {_mm256_loadu_ps(p)}; }
inline Ints load(const int32_t* p) { return {_mm256_loadu_si256((const __m256i*)p)}; }
inline void store(float* p, Floats a) { _mm256_storeu_ps(p, a.v); }
inline Floats splat(float a) { return {_mm256_set1_ps(a)}; }
inline Ints splat(int32_t a) { return {_mm256_set1_epi32(a)}; }
inline Floats operator+(Floats a, Floats b) { return {_mm256_add_ps(a.v, b.v)}; }
inline Floats operator-(Floats a, Floats b) { return {_mm256_sub_ps(a.v, b.v)}; }
inline Floats operator*(Floats a, Floats b) { return {_mm256_mul_ps(a.v, b.v)}; }
inline Floats lesser(Floats a, Floats b) { return {_mm256_min_ps(a.v, b.v)}; }
inline Floats greater(Floats a, Floats b) { return {_mm256_max_ps(a.v, b.v)}; }
inline Floats fma(Floats a, Floats b, Floats c) { return {_mm256_fmadd_ps(a.v, b.v, c.v)}; }
inline Ints operator+(Ints a, Ints b) { return {_mm256_add_epi32(a.v, b.v)}; }
inline Ints operator*(Ints a, Ints b) { return {_mm256_mullo_epi32(a.v, b.v)}; }
inline Ints top_four_bits(Ints a) { return {_mm256_srli_epi32(a.v, 28)}; }
inline Ints times_16(Ints a) { return {_mm256_slli_epi32(a.v, 4)}; }
inline Floats to_floats(Ints a) { return {_mm256_cvtepi32_ps(a.v)}; }
inline Ints add_one_if_less(Ints n, Ints a, Ints b) {
  return {_mm256_sub_epi32(n.v, _mm256_cmpgt_epi32(b.v, a.v))};  // true is -1
}
inline uint32_t nan_lanes(Floats a) {
  return uint32_t(_mm256_movemask_ps(_mm256_cmp_ps(a.v, a.v, _CMP_UNORD_Q)));
}
inline Floats permute(Floats a, Ints lanes) { return {_mm256_permutevar8x32_ps(a.v, lanes.v)}; }
inline Floats swap_pairs(Floats a) { return {_mm256_permute_ps(a.v, _MM_SHUFFLE(2, 3, 0, 1))}; }

inline Floats splat_pair(const float* p) {
  double both;
  memcpy(&both, p, sizeof both);
  return {_mm256_castpd_ps(_mm256_set1_pd(both))};
}

// Broadcasts and blends, because they leave the shuffle units free.
inline __m256 four_pairs(const float* a, const float* b, const float* c, const float* d) {
  const __m256 low = _mm256_blend_ps(splat_pair(a).v, splat_pair(b).v, 0b11001100);
  const __m256 high = _mm256_blend_ps(splat_pair(c).v, splat_pair(d).v, 0b11001100);
  return _mm256_blend_ps(low, high, 0b11110000);
}

inline Floats load_pairs(const float* p, const int64_t* at) {
  return {four_pairs(p + at[0], p + at[1], p + at[2], p + at[3])};
}

inline void split_pairs(const float* p, const int32_t* at, Floats& first, Floats& second) {
  const __m256 a = four_pairs(p + at[0], p + at[1], p + at[4], p + at[5]);
  const __m256 b = four_pairs(p + at[2], p + at[3], p + at[6], p + at[7]);
  first = {_mm256_shuffle_ps(a, b, _MM_SHUFFLE(2, 0, 2, 0))};
  second = {_mm256_shuffle_ps(a, b, _MM_SHUFFLE(3, 1, 3, 1))};
}

// The halves go to their places first, and then each half is a transpose of 4 x 4.
inline void transpose(const Floats* from, Floats* to) {
  __m256 halves[kLanes];
  for (int i = 0; i < 4; ++i) {
    halves[i] = _mm256_permute2f128_ps(from[i].v, from[i + 4].v, 0x20);
    halves[i + 4] = _mm256_permute2f128_ps(from[i].v, from[i + 4].v, 0x31);
  }
  for (int i = 0; i < kLanes; i += 4) {
    const __m256* in = halves + i;
    const __m256 a = _mm256_unpacklo_ps(in[0], in[1]), b = _mm256_unpacklo_ps(in[2], in[3]);
    const __m256 c = _mm256_unpackhi_ps(in[0], in[1]), d = _mm256_unpackhi_ps(in[2], in[3]);
    to[i] = {_mm256_shuffle_ps(a, b, _MM_SHUFFLE(1, 0, 1, 0))};
    to[i + 1] = {_mm256_shuffle_ps(a, b, _MM_SHUFFLE(3, 2, 3, 2))};
    to[i + 2] = {_mm256_shuffle_ps(c, d, _MM_SHUFFLE(1, 0, 1, 0))};
    to[i + 3] = {_mm256_shuffle_ps(c, d, _MM_SHUFFLE(3, 2, 3, 2))};
  }
}

inline Floats rotate_fours(Floats a) { return {_mm256_permute_ps(a.v, _MM_SHUFFLE(0, 3, 2, 1))}; }

template <int kFold>
inline Floats load_rows(const float* p, const int64_t* at) {
  return load(p + at[0]);
}

template <int kFold>
inline void part_rows(Floats& a, Floats& b) {
  constexpr int kLowHalves = 0x20;
  constexpr int kHighHalves = 0x31;
  const __m256 low = _mm256_permute2f128_ps(a.v, b.v, kLowHalves);
  b = {_mm256_permute2f128_ps(a.v, b.v, kHighHalves)};
  a = {low};
}

}  // namespace
}  // namespace cbct
