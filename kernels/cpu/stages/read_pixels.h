// A row of stored pixels becomes float32. The plain loops here and in the corrections are written
// so that compilers vectorise them.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

// The fields of a float32.
constexpr int kMantissaBits = 23;
constexpr int kExponentBias = 127;
constexpr int32_t kMagnitudeMask = 0x7fffffff;
constexpr int32_t kInfinityBits = 0x7f800000;  // the magnitude of a NaN is greater

// Moved to their places in a float32, the bits of a float16 are right but for the exponent's bias,
// which is 15 and not 127. One multiplication mends that, for subnormal numbers too.
inline float from_half(uint16_t half) {
  constexpr uint16_t kSign = 0x8000;
  constexpr uint16_t kMagnitude = 0x7fff;
  constexpr uint32_t kInfinity = 0x7c00;
  constexpr int kShift = kMantissaBits - 10;
  const uint32_t magnitude = uint32_t(half & kMagnitude) << kShift;
  const float scaled = bits_as<float>(magnitude) * 0x1p112f;
  const uint32_t not_finite = magnitude >= kInfinity << kShift ? kInfinityBits : 0;
  return bits_as<float>(bits_as<uint32_t>(scaled) | not_finite | uint32_t(half & kSign) << 16);
}

// One view of a batch. Rows and columns count on the whole stored detector, and a line is indexed
// by the column even if only part of it is made.
struct StoredView {
  const StoredPixels& pixels;
  const Calibration& calibration;
  int view;

  const ViewTerms& terms() const { return pixels.terms[view]; }

  template <class T>
  const T* row_of(const T* image, int row) const {
    return image + int64_t(row) * calibration.columns;
  }
};

// Calls `use` with the row's pixels, in their type, and a function that makes a float of one.
template <class Use>
inline auto with_stored_row(const StoredView& stored, int row, Use use) {
  const Calibration& calibration = stored.calibration;
  const int64_t line = int64_t(stored.view) * calibration.rows.count + row - calibration.rows.first;
  const int64_t first = line * calibration.columns;
  const void* values = stored.pixels.values;
  const auto cast = [](auto value) { return float(value); };
  const auto decode = [](uint16_t half) { return from_half(half); };
  switch (stored.pixels.type) {
    case PixelType::uint16:
      return use(static_cast<const uint16_t*>(values) + first, cast);
    case PixelType::float16:
      return use(static_cast<const uint16_t*>(values) + first, decode);
    case PixelType::float32:
      return use(static_cast<const float*>(values) + first, cast);
    default:
      return use(static_cast<const double*>(values) + first, cast);
  }
}

inline void read_as_floats(const StoredView& stored, int row, Range columns, float* line) {
  with_stored_row(stored, row, [&](const auto* pixels, auto to_float) {
    for (int i = columns.first; i < end_of(columns); ++i) line[i] = to_float(pixels[i]);
  });
}

inline void prefetch_stored_row(const StoredView& stored, int row, Range columns) {
  if (row >= end_of(stored.calibration.rows)) return;
  with_stored_row(stored, row, [&](const auto* pixels, auto) {
    prefetch(pixels + columns.first, columns.count);
  });
}

inline float read_as_float(const StoredView& stored, int row, int column) {
  return with_stored_row(
      stored, row, [&](const auto* pixels, auto to_float) { return to_float(pixels[column]); });
}

inline bool is_finite(float value) {
  return (bits_as<int32_t>(value) & kMagnitudeMask) < kInfinityBits;
}

// By the largest magnitude as an integer, which needs no branch for each pixel.
inline bool are_finite(const float* line, int count) {
  int32_t largest = 0;
  for (int i = 0; i < count; ++i) {
    largest = greater(largest, bits_as<int32_t>(line[i]) & kMagnitudeMask);
  }
  return largest < kInfinityBits;
}

// A vectorised loop marks the few pixels that need more work with NaN, and this visits them in
// order. A bit for each pixel saves a branch for each. A line has room for the last vector.
template <class Visit>
inline void for_each_nan(const float* line, Range columns, Visit visit) {
  for (int start = columns.first; start < end_of(columns); start += kLanes) {
    uint32_t marks = nan_lanes(load(line + start));
    if (!marks) continue;
    marks &= (1u << lesser(kLanes, end_of(columns) - start)) - 1;
    for (; marks; marks &= marks - 1) {
      const float lowest = float(marks & (~marks + 1));
      visit(start + (bits_as<int32_t>(lowest) >> kMantissaBits) - kExponentBias);
    }
  }
}

}  // namespace
}  // namespace cbct
