// The row filter as a convolution: transform, multiply by the spectrum, and transform back.
//
// The data are [column][lane], with a row in each lane. The transform never crosses lanes, except
// that lanes 2i and 2i + 1 are the real and imaginary parts of one complex row. The filter is real,
// so the two come out apart again.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

inline Floats times(Floats z, const Factor& factor) {
  return fma(swap_pairs(z), splat_pair(factor.imaginary), z * splat(factor.real[0]));
}

inline Floats times_conjugate(Floats z, const Factor& factor) {
  return fma(z, splat(factor.real[0]), swap_pairs(z * splat_pair(factor.imaginary)));
}

// The four-point transform; with b and d exchanged afterwards it is its own inverse.
inline void butterfly(Floats& a, Floats& b, Floats& c, Floats& d) {
  const Floats sum = a + c;
  const Floats difference = a - c;
  const Floats other_sum = b + d;
  const Floats turned = swap_pairs(b - d) * load(kSignInPair);  // times i
  a = sum + other_sum;
  b = difference - turned;
  c = sum - other_sum;
  d = difference + turned;
}

// One step towards the spectrum, on four values a quarter of the size apart.
inline void step_in(Floats& a, Floats& b, Floats& c, Floats& d, const Factor* twiddles) {
  butterfly(a, b, c, d);
  b = times(b, twiddles[0]);
  c = times(c, twiddles[1]);
  d = times(d, twiddles[2]);
}

// The step back, which leaves b and d exchanged.
inline void step_out(Floats& a, Floats& b, Floats& c, Floats& d, const Factor* twiddles) {
  b = times_conjugate(b, twiddles[0]);
  c = times_conjugate(c, twiddles[1]);
  d = times_conjugate(d, twiddles[2]);
  butterfly(a, b, c, d);
}

template <bool kInwards>
inline void step(float* data, int quarter, const Factor* twiddles) {
  const int apart = quarter * kLanes;
  for (int i = 0; i < quarter; ++i) {
    float* at = data + i * kLanes;
    Floats a = load(at);
    Floats b = load(at + apart);
    Floats c = load(at + 2 * apart);
    Floats d = load(at + 3 * apart);
    (kInwards ? step_in : step_out)(a, b, c, d, twiddles + 3 * i);
    store(at, a);
    store(at + apart, kInwards ? b : d);
    store(at + 2 * apart, c);
    store(at + 3 * apart, kInwards ? d : b);
  }
}

inline void convolve_two(float* data, const Factor* spectrum) {
  const Floats a = load(data);
  const Floats b = load(data + kLanes);
  const Floats low = times(a + b, spectrum[0]);
  const Floats high = times(a - b, spectrum[1]);
  store(data, low + high);
  store(data + kLanes, low - high);
}

// The last step's twiddles are all 1, and the spectrum takes their place.
inline void convolve_four(float* data, const Factor* spectrum) {
  Floats a = load(data);
  Floats b = load(data + kLanes);
  Floats c = load(data + 2 * kLanes);
  Floats d = load(data + 3 * kLanes);
  step_in(a, b, c, d, spectrum + 1);
  a = times(a, spectrum[0]);
  butterfly(a, b, c, d);
  store(data, a);
  store(data + kLanes, d);
  store(data + 2 * kLanes, c);
  store(data + 3 * kLanes, b);
}

// Up to this size the data stay in L1, and a step is taken in all their parts before the next. The
// parts then cover each other's latency.
constexpr int kSmallTransform = 256;

// For `parts` transforms side by side, each of a power of two. The spectrum is stored in the order
// that this visits it, so nothing is reordered.
void convolve_parts(float* data, int parts, int size, const Factor* twiddles,
                    const Factor* spectrum) {
  const int end = parts * size;
  if (size == 2) {
    for (int i = 0; i < end; i += 2) convolve_two(data + i * kLanes, spectrum + i);
  } else if (size == 4) {
    for (int i = 0; i < end; i += 4) convolve_four(data + i * kLanes, spectrum + i);
  } else if (parts > 1 && end > kSmallTransform) {
    for (int i = 0; i < end; i += size) {
      convolve_parts(data + i * kLanes, 1, size, twiddles, spectrum + i);
    }
  } else {
    const int quarter = size / 4;
    for (int i = 0; i < end; i += size) step<true>(data + i * kLanes, quarter, twiddles);
    convolve_parts(data, 4 * parts, quarter, twiddles + 3 * quarter, spectrum);
    for (int i = 0; i < end; i += size) step<false>(data + i * kLanes, quarter, twiddles);
  }
}

// As `butterfly`, for three points. All but the first are reversed afterwards for its inverse.
inline void transform(Floats (&x)[3]) {
  constexpr float kCos120 = -0.5f;
  constexpr float kSin120 = 0.8660254f;
  const Floats sum = x[1] + x[2];
  const Floats middle = fma(sum, splat(kCos120), x[0]);
  const Floats difference = swap_pairs(x[1] - x[2]);
  x[0] = x[0] + sum;
  x[1] = fma(difference, load(kSignInPair) * splat(-kSin120), middle);
  x[2] = fma(difference, load(kSignInPair) * splat(kSin120), middle);
}

inline void transform(Floats (&x)[5]) {
  const Floats cos_72 = splat(0.30901699f), cos_144 = splat(-0.80901699f);
  const Floats sin_72 = load(kSignInPair) * splat(0.95105652f);
  const Floats sin_144 = load(kSignInPair) * splat(0.58778525f);
  const Floats outer_sum = x[1] + x[4], outer_difference = swap_pairs(x[1] - x[4]);
  const Floats inner_sum = x[2] + x[3], inner_difference = swap_pairs(x[2] - x[3]);
  const Floats outer_middle = fma(outer_sum, cos_72, fma(inner_sum, cos_144, x[0]));
  const Floats inner_middle = fma(outer_sum, cos_144, fma(inner_sum, cos_72, x[0]));
  const Floats outer_turned = fma(outer_difference, sin_72, inner_difference * sin_144);
  const Floats inner_turned = outer_difference * sin_144 - inner_difference * sin_72;
  x[0] = x[0] + outer_sum + inner_sum;
  x[1] = outer_middle - outer_turned;
  x[2] = inner_middle - inner_turned;
  x[3] = inner_middle + inner_turned;
  x[4] = outer_middle + outer_turned;
}

// For three or five times a power of two, which often spares much of the padding.
template <int kParts>
void convolve_odd(const RowFilter& filter, const FftFactors& factors, float* data) {
  const int size = filter.fft_size / kParts;
  const int inputs = filter.inputs, outputs = filter.outputs;
  const Factor* twiddles = factors.twiddles;
  const auto column = [=](int part, int i) { return data + (part * size + i) * kLanes; };
  for (int i = 0; i < size; ++i) {
    Floats x[kParts];
    CBCT_UNROLL_FULLY
    for (int k = 0; k < kParts; ++k) x[k] = k * size + i < inputs ? load(column(k, i)) : splat(0.f);
    transform(x);
    store(column(0, i), x[0]);
    CBCT_UNROLL_FULLY
    for (int k = 1; k < kParts; ++k) {
      store(column(k, i), times(x[k], twiddles[(kParts - 1) * i + k - 1]));
    }
  }
  convolve_parts(data, kParts, size, twiddles + (kParts - 1) * size, factors.spectrum);
  for (int i = 0; i < size; ++i) {
    Floats x[kParts] = {load(column(0, i))};
    CBCT_UNROLL_FULLY
    for (int k = 1; k < kParts; ++k) {
      x[k] = times_conjugate(load(column(k, i)), twiddles[(kParts - 1) * i + k - 1]);
    }
    transform(x);
    CBCT_UNROLL_FULLY
    for (int k = 0; k < kParts; ++k) {
      if (k * size + i < outputs) store(column(k, i), x[(kParts - k) % kParts]);
    }
  }
}

inline void convolve(const RowFilter& filter, const FftFactors& factors, float* data) {
  if (filter.fft_size % 5 == 0) return convolve_odd<5>(filter, factors, data);
  if (filter.fft_size % 3 == 0) return convolve_odd<3>(filter, factors, data);
  const int padding = filter.fft_size - filter.inputs;
  memset(data + filter.inputs * kLanes, 0, sizeof(float) * padding * kLanes);
  convolve_parts(data, 1, filter.fft_size, factors.twiddles, factors.spectrum);
}

// In place. `data` has room for fft_size columns, and one more for each missing tap.
inline void filter_fft(const RowFilter& filter, const FftFactors& factors, float* data) {
  // Taps that the transform has no room for join the last inputs to the first outputs.
  float* owed = data + filter.fft_size * kLanes;
  for (int j = 0; j < filter.missing_count; ++j) {
    Floats sum = splat(0.f);
    for (int tap = j; tap < filter.missing_count; ++tap) {
      const Floats input = load(data + (filter.inputs - 1 + j - tap) * kLanes);
      sum = fma(input, splat(filter.missing_taps[tap]), sum);
    }
    store(owed + j * kLanes, sum);
  }
  convolve(filter, factors, data);
  for (int i = 0; i < filter.missing_count * kLanes; ++i) data[i] += owed[i];
}

}  // namespace
}  // namespace cbct
