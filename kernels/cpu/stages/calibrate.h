// A row of counts becomes line integrals, as in cbct/pixels/counts.py, and follows the flat's
// drift.
//
// A repaired pixel is rounded to a count, and at a few counts one more or less is a large change.
// So repairs round each step just as NumPy does.
#pragma once

#include "stages/common.h"
#include "stages/read_pixels.h"

namespace cbct {
namespace {

constexpr float kMinTransmission = 1e-6f;
constexpr float kLargestCount = 65535;

// x = m 2^e with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
inline float logarithm(float x) {
  constexpr int32_t kRootOfHalfBits = 0x3f3504f3;
  constexpr float kLogOf2 = 0.69314718f;
  const int32_t exponent = (bits_as<int32_t>(x) - kRootOfHalfBits) >> kMantissaBits;
  const float m = bits_as<float>(bits_as<uint32_t>(x) - (uint32_t(exponent) << kMantissaBits));
  const float t = (m - 1) / (m + 1);
  const float s = t * t;
  const float series = 2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9))));
  return float(exponent) * kLogOf2 + t * series;
}

inline float line_integral(float transmission) {
  return -logarithm(greater(transmission, kMinTransmission));
}

// A product that the compiler cannot fuse with the addition after it.
inline float rounded_product(float a, float b) {
  const volatile float product = a * b;
  return product;
}

// The nearest count above `dark` that the type can hold.
inline float as_stored(float count, float dark, PixelType type) {
  if (type == PixelType::uint16) return clamp(rintf(count), floorf(dark) + 1, kLargestCount);
  if (type != PixelType::float16) return count;
  // Beside this number, a float32 has the steps that a float16 has beside the count.
  const int32_t magnitude = bits_as<int32_t>(greater(fabsf(count), 0x1p-14f));
  const float shift = bits_as<float>(magnitude & kInfinityBits) * 0x1.8p13f;
  return (count + shift) - shift;
}

// The transmissions of a row that has live pixels, asked for from left to right.
class FilledRow {
 public:
  FilledRow(const StoredView& stored, int row)
      : stored_(stored),
        row_(row),
        dark_(stored.row_of(stored.calibration.dark, row)),
        gain_(stored.row_of(stored.calibration.gain, row)) {}

  bool is_dead(int column) const { return !is_finite(dark_[column]); }
  bool is_bad(int column) const { return is_dead(column) || count(column) <= dark_[column]; }

  float transmission(int column) {
    if (!is_bad(column)) return measured(column);
    const int columns = stored_.calibration.columns;
    if (column >= right_) {
      for (left_ = column - 1; left_ >= 0 && is_bad(left_);) --left_;
      for (right_ = column + 1; right_ < columns && is_bad(right_);) ++right_;
    }
    if (left_ < 0) return right_ < columns ? measured(right_) : stored_.terms().blank;
    if (right_ == columns) return measured(left_);
    const double start = measured(left_);
    return float((measured(right_) - start) / (right_ - left_) * (column - left_) + start);
  }

 private:
  float count(int column) const { return read_as_float(stored_, row_, column); }
  float measured(int column) const { return (count(column) - dark_[column]) * gain_[column]; }

  const StoredView& stored_;
  const int row_;
  const float* const dark_;
  const float* const gain_;
  int left_ = -1, right_ = 0;  // the good pixels about the last bad one
};

// Returns how many pixels were starved.
int repair_counts(const StoredView& stored, int row, Range columns, float* line) {
  const Calibration& calibration = stored.calibration;
  const int row_before = calibration.donors ? calibration.donors[2 * row] : row;
  const int row_after = calibration.donors ? calibration.donors[2 * row + 1] : row;
  const double share =
      row_before < row_after ? double(row - row_before) / (row_after - row_before) : 0;
  FilledRow own(stored, row), before(stored, row_before), after(stored, row_after);
  int starved = 0;
  for_each_nan(line, columns, [&](int column) {
    if (!own.is_bad(column)) return;  // it was stored as NaN or infinity
    starved += !own.is_dead(column);
    float transmission = before.transmission(column);
    if (row_before < row_after) {
      transmission = rounded_product(float(1 - share), transmission) +
                     rounded_product(float(share), after.transmission(column));
    }
    const float dark = own.is_dead(column) ? 0 : stored.row_of(calibration.dark, row)[column];
    const float gain = stored.row_of(calibration.gain, row)[column];
    const float count = as_stored(transmission / gain + dark, dark, stored.pixels.type);
    line[column] = is_finite(transmission) ? line_integral((count - dark) * gain) : NAN;
  });
  return starved;
}

inline void take_logarithms(const float* dark, const float* gain, Range columns,
                            float* __restrict line) {
  for (int i = columns.first; i < end_of(columns); ++i) {
    const float signal = line[i] - dark[i];
    const float value = line_integral(signal * gain[i]);
    line[i] = ((signal > 0) & (signal < INFINITY)) ? value : NAN;
  }
}

inline void add_drift(const float* growth, float time, Range columns, float* __restrict line) {
  for (int i = columns.first; i < end_of(columns); ++i) line[i] += logarithm(1 + growth[i] * time);
}

// Returns how many pixels were starved.
int read_line_integrals(const StoredView& stored, int row, Range columns, float* line) {
  const Calibration& calibration = stored.calibration;
  read_as_floats(stored, row, columns, line);
  prefetch_stored_row(stored, row + 1, columns);
  int starved = 0;
  if (calibration.dark) {
    take_logarithms(stored.row_of(calibration.dark, row), stored.row_of(calibration.gain, row),
                    columns, line);
    starved = repair_counts(stored, row, columns, line);
  }
  if (calibration.growth) {
    add_drift(stored.row_of(calibration.growth, row), stored.terms().time, columns, line);
  }
  return starved;
}

}  // namespace
}  // namespace cbct
