#include "host/fft_factors.h"

#include <algorithm>
#include <cmath>

namespace cbct {
namespace {

Factor factor(double real, double imaginary) {
  return {{float(real), float(real)}, {float(-imaginary), float(imaginary)}};
}

// Into how many parts a transform of this size is split.
int radix_of(int size) {
  if (size % 5 == 0) return 5;
  return size % 3 ? std::min(size, 4) : 3;
}

// Part k of a transform holds every radix-th frequency from k on. They lie `stride` floats apart.
void order_spectrum(const float* natural, int size, int64_t stride, Factor* ordered) {
  if (size == 1) {
    *ordered = factor(natural[0], natural[1]);
    return;
  }
  const int radix = radix_of(size);
  const int part_size = size / radix;
  for (int k = 0; k < radix; ++k) {
    order_spectrum(natural + k * stride, part_size, stride * radix, ordered + k * part_size);
  }
}

// Writes fewer than `fft_size`.
void write_twiddles(int fft_size, Factor* next) {
  for (int size = fft_size; size >= 4; size /= radix_of(size)) {
    for (int i = 0; i < size / radix_of(size); ++i) {
      for (int k = 1; k < radix_of(size); ++k) {
        const double angle = -2 * std::acos(-1.0) * i * k / size;
        *next++ = factor(std::cos(angle), std::sin(angle));
      }
    }
  }
}

}  // namespace

FftFactors make_fft_factors(const RowFilter& filter, Memory& memory) {
  Factor* spectrum = memory.zeros<Factor>(filter.fft_size);
  Factor* twiddles = memory.zeros<Factor>(filter.fft_size);
  order_spectrum(filter.spectrum, filter.fft_size, 2, spectrum);
  write_twiddles(filter.fft_size, twiddles);
  return {spectrum, twiddles};
}

}  // namespace cbct
