// The primitives of simd/portable.h, in AVX-512 F and DQ.
#pragma once

#include <stdint.h>
#include <string.h>

// GCC 12 warns about the undefined operands inside its own intrinsics.
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#include <immintrin.h>
#pragma GCC diagnostic pop
#else
#include <immintrin.h>
#endif

namespace cbct {
namespace {

constexpr int kLanes = 16;
constexpr bool kCanPermute = true;

struct Floats {
  __m512 v;
};
struct Ints {
  __m512i v;
};

inline Floats load(const float* p) { return {_mm512_loadu_ps(p)}; }
inline Ints load(const int32_t* p) { return {_mm512_loadu_si512(p)}; }
inline void store(float* p, Floats a) { _mm512_storeu_ps(p, a.v); }
inline Floats splat(float a) { return {_mm512_set1_ps(a)}; }
inline Ints splat(int32_t a) { return {_mm512_set1_epi32(a)}; }
inline Floats operator+(Floats a, Floats b) { return {_mm512_add_ps(a.v, b.v)}; }
inline Floats operator-(Floats a, Floats b) { return {_mm512_sub_ps(a.v, b.v)}; }
inline Floats operator*(Floats a, Floats b) { return {_mm512_mul_ps(a.v, b.v)}; }
inline Floats lesser(Floats a, Floats b) { return {_mm512_min_ps(a.v, b.v)}; }
inline Floats greater(Floats a, Floats b) { return {_mm512_max_ps(a.v, b.v)}; }
inline Floats fma(Floats a, Floats b, Floats c) { return {_mm512_fmadd_ps(a.v, b.v, c.v)}; }
inline Ints operator+(Ints a, Ints b) { return {_mm512_add_epi32(a.v, b.v)}; }
inline Ints operator*(Ints a, Ints b) { return {_mm512_mullo_epi32(a.v, b.v)}; }
inline Ints top_four_bits(Ints a) { return {_mm512_srli_epi32(a.v, 28)}; }
inline Ints times_16(Ints a) { return {_mm512_slli_epi32(a.v, 4)}; }
inline Floats to_floats(Ints a) { return {_mm512_cvtepi32_ps(a.v)}; }
inline Ints add_one_if_less(Ints n, Ints a, Ints b) {
  return {_mm512_mask_add_epi32(n.v, _mm512_cmpgt_epi32_mask(b.v, a.v), n.v, splat(1).v)};
}
inline uint32_t nan_lanes(Floats a) { return _mm512_cmp_ps_mask(a.v, a.v, _CMP_UNORD_Q); }
inline Floats permute(Floats a, Ints lanes) { return {_mm512_permutexvar_ps(lanes.v, a.v)}; }
inline Floats swap_pairs(Floats a) {
  return {_mm512_shuffle_ps(a.v, a.v, _MM_SHUFFLE(2, 3, 0, 1))};
}

inline __m512d splat_both(const float* p) {
  double both;
  memcpy(&both, p, sizeof both);
  return _mm512_set1_pd(both);
}

inline Floats splat_pair(const float* p) { return {_mm512_castpd_ps(splat_both(p))}; }

// Masked broadcasts: gather instructions are slower on Zen 4, and on Intel's patched microcode.
template <class Index>
inline Floats load_pairs(const float* p, const Index* at) {
  const auto two = [&](int n) {
    return _mm512_mask_blend_pd(0b10101010, splat_both(p + at[n]), splat_both(p + at[n + 1]));
  };
  const auto four = [&](int n) { return _mm512_mask_blend_pd(0b11001100, two(n), two(n + 2)); };
  return {_mm512_castpd_ps(_mm512_mask_blend_pd(0b11110000, four(0), four(4)))};
}

inline void split_pairs(const float* p, const int32_t* at, Floats& first, Floats& second) {
  static constexpr int32_t evens[] = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
  const __m512 a = load_pairs(p, at).v;
  const __m512 b = load_pairs(p, at + 8).v;
  first = {_mm512_permutex2var_ps(a, load(evens).v, b)};
  second = {_mm512_permutex2var_ps(a, (load(evens) + splat(1)).v, b)};
}

// Each round takes the even and the odd lanes of two neighbours, and four rounds make a transpose.
inline void transpose(const Floats* from, Floats* to) {
  static constexpr int32_t kEvens[] = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
  const Ints evens = load(kEvens), odds = evens + splat(1);
  const auto round = [&](const Floats* in, Floats* out) {
    for (int i = 0; i < kLanes / 2; ++i) {
      out[i] = {_mm512_permutex2var_ps(in[2 * i].v, evens.v, in[2 * i + 1].v)};
      out[i + kLanes / 2] = {_mm512_permutex2var_ps(in[2 * i].v, odds.v, in[2 * i + 1].v)};
    }
  };
  Floats a[kLanes], b[kLanes];
  round(from, a), round(a, b), round(b, a), round(a, to);
}

inline Floats rotate_fours(Floats a) {
  return {_mm512_shuffle_ps(a.v, a.v, _MM_SHUFFLE(0, 3, 2, 1))};
}

template <int kFold>
inline Floats load_rows(const float* p, const int64_t* at) {
  if (kFold == 8) return load(p + at[0]);
  const __m512 first = _mm512_castps256_ps512(_mm256_loadu_ps(p + at[0]));
  return {_mm512_insertf32x8(first, _mm256_loadu_ps(p + at[1]), 1)};
}

template <int kFold>
inline void part_rows(Floats& a, Floats& b) {
  constexpr int kLow = kFold == 8 ? _MM_SHUFFLE(1, 0, 1, 0) : _MM_SHUFFLE(2, 0, 2, 0);
  constexpr int kHigh = kFold == 8 ? _MM_SHUFFLE(3, 2, 3, 2) : _MM_SHUFFLE(3, 1, 3, 1);
  const __m512 low = _mm512_shuffle_f32x4(a.v, b.v, kLow);
  b = {_mm512_shuffle_f32x4(a.v, b.v, kHigh)};
  a = {low};
}

}  // namespace
}  // namespace cbct
