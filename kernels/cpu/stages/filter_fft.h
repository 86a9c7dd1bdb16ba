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

// As `butterfly`, for three points; b and c are the ones to exchange.
inline void triple(Floats& a, Floats& b, Floats& c) {
  constexpr float kCos120 = -0.5f;
  constexpr float kSin120 = 0.8660254f;
  const Floats sum = b + c;
  const Floats middle = fma(sum, splat(kCos120), a);
  const Floats turned = swap_pairs(b - c) * (load(kSignInPair) * splat(kSin120));
  a = a + sum;
  b = middle - turned;
  c = middle + turned;
}

// For three times a power of two, which often spares a quarter of the padding.
void convolve_thirds(const RowFilter& filter, const FftFactors& all, float* data) {
  const int third = filter.fft_size / 3;
  const int apart = third * kLanes;
  const int outputs = filter.outputs;
  const Factor* twiddles = all.twiddles;
  const auto padded = [data, inputs = filter.inputs](int i) {
    return i < inputs ? load(data + i * kLanes) : splat(0.f);
  };
  for (int i = 0; i < third; ++i) {
    float* at = data + i * kLanes;
    Floats a = padded(i);
    Floats b = padded(i + third);
    Floats c = padded(i + 2 * third);
    triple(a, b, c);
    const Factor* factors = twiddles + 2 * i;
    store(at, a);
    store(at + apart, times(b, factors[0]));
    store(at + 2 * apart, times(c, factors[1]));
  }
  convolve_parts(data, 3, third, twiddles + 2 * third, all.spectrum);
  for (int i = 0; i < third; ++i) {
    float* at = data + i * kLanes;
    const Factor* factors = twiddles + 2 * i;
    Floats a = load(at);
    Floats b = times_conjugate(load(at + apart), factors[0]);
    Floats c = times_conjugate(load(at + 2 * apart), factors[1]);
    triple(a, b, c);
    store(at, a);
    if (i + third < outputs) store(at + apart, c);
    if (i + 2 * third < outputs) store(at + 2 * apart, b);
  }
}

// In place. `data` has room for fft_size columns.
inline void filter_fft(const RowFilter& filter, const FftFactors& factors, float* data) {
  if (filter.fft_size % 3 == 0) return convolve_thirds(filter, factors, data);
  const int padding = filter.fft_size - filter.inputs;
  memset(data + filter.inputs * kLanes, 0, sizeof(float) * padding * kLanes);
  convolve_parts(data, 1, filter.fft_size, factors.twiddles, factors.spectrum);
}

}  // namespace
}  // namespace cbct
