// The primitives of simd/portable.h, in NEON. A vector is two registers, the span of one table
// lookup.
#pragma once

#include <arm_neon.h>

namespace cbct {
namespace {

constexpr int kLanes = 8;
constexpr bool kCanPermute = true;

struct Floats {
  float32x4_t low, high;
};
struct Ints {
  uint32x4_t low, high;
};

inline Floats load(const float* p) { return {vld1q_f32(p), vld1q_f32(p + 4)}; }
inline Ints load(const int32_t* p) {
  return {vreinterpretq_u32_s32(vld1q_s32(p)), vreinterpretq_u32_s32(vld1q_s32(p + 4))};
}
inline void store(float* p, Floats a) {
  vst1q_f32(p, a.low);
  vst1q_f32(p + 4, a.high);
}
inline Floats splat(float a) { return {vdupq_n_f32(a), vdupq_n_f32(a)}; }
inline Ints splat(int32_t a) { return {vdupq_n_u32(uint32_t(a)), vdupq_n_u32(uint32_t(a))}; }
inline Floats operator+(Floats a, Floats b) {
  return {vaddq_f32(a.low, b.low), vaddq_f32(a.high, b.high)};
}
inline Floats operator-(Floats a, Floats b) {
  return {vsubq_f32(a.low, b.low), vsubq_f32(a.high, b.high)};
}
inline Floats operator*(Floats a, Floats b) {
  return {vmulq_f32(a.low, b.low), vmulq_f32(a.high, b.high)};
}
inline Floats lesser(Floats a, Floats b) {
  return {vminq_f32(a.low, b.low), vminq_f32(a.high, b.high)};
}
inline Floats greater(Floats a, Floats b) {
  return {vmaxq_f32(a.low, b.low), vmaxq_f32(a.high, b.high)};
}
inline Floats fma(Floats a, Floats b, Floats c) {
  return {vfmaq_f32(c.low, a.low, b.low), vfmaq_f32(c.high, a.high, b.high)};
}
inline Ints operator+(Ints a, Ints b) {
  return {vaddq_u32(a.low, b.low), vaddq_u32(a.high, b.high)};
}
inline Ints operator*(Ints a, Ints b) {
  return {vmulq_u32(a.low, b.low), vmulq_u32(a.high, b.high)};
}
inline Ints top_four_bits(Ints a) { return {vshrq_n_u32(a.low, 28), vshrq_n_u32(a.high, 28)}; }
inline Ints times_16(Ints a) { return {vshlq_n_u32(a.low, 4), vshlq_n_u32(a.high, 4)}; }
inline uint32_t nan_lanes(Floats a) {
  static constexpr uint32_t kBits[] = {1, 2, 4, 8};
  const auto four = [](float32x4_t half) {
    return vaddvq_u32(vbicq_u32(vld1q_u32(kBits), vceqq_f32(half, half)));
  };
  return four(a.low) | four(a.high) << 4;
}
inline Floats to_floats(Ints a) {
  return {vcvtq_f32_s32(vreinterpretq_s32_u32(a.low)),
          vcvtq_f32_s32(vreinterpretq_s32_u32(a.high))};
}

inline Ints add_one_if_less(Ints n, Ints a, Ints b) {
  const auto half = [](uint32x4_t count, uint32x4_t left, uint32x4_t right) {
    return vsubq_u32(count, vcltq_s32(vreinterpretq_s32_u32(left), vreinterpretq_s32_u32(right)));
  };
  return {half(n.low, a.low, b.low), half(n.high, a.high, b.high)};
}

inline Floats permute(Floats a, Ints lanes) {
  const uint8x16x2_t table = {{vreinterpretq_u8_f32(a.low), vreinterpretq_u8_f32(a.high)}};
  const auto half = [&](uint32x4_t index) {
    // Lane i is bytes 4i to 4i + 3 of the table.
    const uint32x4_t bytes = vmlaq_n_u32(vdupq_n_u32(0x03020100), index, 0x04040404);
    return vreinterpretq_f32_u8(vqtbl2q_u8(table, vreinterpretq_u8_u32(bytes)));
  };
  return {half(lanes.low), half(lanes.high)};
}

inline Floats swap_pairs(Floats a) { return {vrev64q_f32(a.low), vrev64q_f32(a.high)}; }

inline float32x4_t two_pairs(const float* a, const float* b) {
  return vcombine_f32(vld1_f32(a), vld1_f32(b));
}

inline Floats splat_pair(const float* p) { return {two_pairs(p, p), two_pairs(p, p)}; }

template <class Index>
inline Floats load_pairs(const float* p, const Index* at) {
  return {two_pairs(p + at[0], p + at[1]), two_pairs(p + at[2], p + at[3])};
}

inline void split_pairs(const float* p, const int32_t* at, Floats& first, Floats& second) {
  const Floats a = load_pairs(p, at);
  const Floats b = load_pairs(p, at + 4);
  first = {vuzp1q_f32(a.low, a.high), vuzp1q_f32(b.low, b.high)};
  second = {vuzp2q_f32(a.low, a.high), vuzp2q_f32(b.low, b.high)};
}

// Each round takes the even and the odd lanes of two neighbours, and three rounds make a transpose.
inline void transpose(const Floats* from, Floats* to) {
  const auto round = [](const Floats* in, Floats* out) {
    for (int i = 0; i < kLanes / 2; ++i) {
      const Floats a = in[2 * i], b = in[2 * i + 1];
      out[i] = {vuzp1q_f32(a.low, a.high), vuzp1q_f32(b.low, b.high)};
      out[i + kLanes / 2] = {vuzp2q_f32(a.low, a.high), vuzp2q_f32(b.low, b.high)};
    }
  };
  Floats a[kLanes], b[kLanes];
  round(from, a), round(a, b), round(b, to);
}

inline Floats rotate_fours(Floats a) {
  return {vextq_f32(a.low, a.low, 1), vextq_f32(a.high, a.high, 1)};
}

template <int kFold>
inline Floats load_rows(const float* p, const int64_t* at) {
  return load(p + at[0]);
}

template <int kFold>
inline void part_rows(Floats& a, Floats& b) {
  const Floats low = {a.low, b.low};
  b = {a.high, b.high};
  a = low;
}

}  // namespace
}  // namespace cbct
