// A row of the upright detector is interpolated from a rolled or tilted view, with 6 x 6 taps.
//
// With a slight roll, a vector's pixels have their taps in the same six rows and close together, so
// each tap is one load and one permute. across_views.h is a quicker way to the same bits.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

inline Floats tap_weight(const float* cubics, int tap, Floats fraction) {
  const float* cubic = cubics + kCubicTerms * tap;
  const Floats high = fma(splat(cubic[0]), fraction, splat(cubic[1]));
  return fma(fma(high, fraction, splat(cubic[2])), fraction, splat(cubic[3]));
}

inline void repeat_edges(int columns, int copies, float* line) {
  const int last = columns - 1;
  for (int i = 1; i <= copies; ++i) {
    line[-i] = line[0];
    line[last + i] = line[last];
  }
}

// On one measured axis, pixel i of a stretch lies at whole + (first + rise i) / (1 + shrink i).
struct Course {
  int32_t whole;
  float first, rise, shrink;
};

struct Placement {
  Course across, down;
};

// `row` counts on the whole upright detector, and `h` is the view's homography.
inline Placement place_stretch(const Detector& detector, const double* h, int row, int start) {
  // Upright column i lies at the measured column (x0 + h[0] i) / w and row (y0 + h[3] i) / w, where
  // w = w0 + h[6] i.
  const double x0 = h[1] * row + h[2];
  const double y0 = h[4] * row + h[5];
  const double w0 = h[7] * row + h[8];
  const double w = h[6] * start + w0;
  // One that is too small to change any denominator must not tell two views apart.
  const float shrink = fabs(h[6] / w) < 0x1p-33 ? 0 : float(h[6] / w);
  const auto course = [&](double at_0, double step, int last) {
    const double at_start = at_0 + step * start;
    const int whole = int(clamp<double>(at_start / w, 0, last));
    return Course{whole, float(at_start / w - whole), float((step - whole * h[6]) / w), shrink};
  };
  return {course(x0, h[0], detector.measured_columns - 1),
          course(y0, h[3], detector.measured_height - 1)};
}

// The measured pixel at or before each position, and the fraction beyond it.
struct Positions {
  int32_t indices[kStretch + kLanes];
  float fractions[kStretch + kLanes];

  Positions(const Course& course, int last) {
    for (int i = 0; i < kStretch + kLanes; ++i) {
      const float offset = (course.first + course.rise * float(i)) / (1 + course.shrink * float(i));
      split(course.whole, offset, 0, last, indices[i], fractions[i]);
    }
  }
};

// Some pixels of an upright row, and where they lie on the measured detector.
struct Stretch {
  int start, count;
  Positions left, top;
  Range measured_rows;

  Stretch(const Detector& detector, const Placement& placement, int first)
      : start(first),
        count(lesser(kStretch, detector.upright_columns - first)),
        left(placement.across, detector.measured_columns - 1),
        top(placement.down, detector.measured_height - 1),
        measured_rows(detector.measured_rows) {}

  // Counted from the first measured row.
  int row_of_tap(int pixel, int tap) const {
    const int row = top.indices[pixel] - kTapsBefore + tap;
    return clamp(row - measured_rows.first, 0, measured_rows.count - 1);
  }
};

// The views share the weights.
void resample_along_row(const Stretch& stretch, const RowBuffer& measured, const float* cubics,
                        const WantedRow* wanted, int views) {
  const int32_t* left = stretch.left.indices;
  const int32_t* top = stretch.top.indices;
  for (int i = 0; i < stretch.count;) {
    const Ints lanes = load(left + i) + splat(-left[i]);
    Floats across[kResamplingTaps], down[kResamplingTaps];
    const float* lines[kResamplingTaps];  // of the first view of the batch
    for (int k = 0; k < kResamplingTaps; ++k) {
      across[k] = tap_weight(cubics, k, load(stretch.left.fractions + i));
      down[k] = tap_weight(cubics, k, load(stretch.top.fractions + i));
      lines[k] = line_of(measured, 0, stretch.row_of_tap(i, k)) + left[i] - kTapsBefore;
    }
    const float* coming =
        line_of(measured, 0, stretch.row_of_tap(i, kResamplingTaps + 1)) + left[i];
    for (int n = 0; n < views; ++n) {
      const int64_t to_view = line_of(measured, wanted[n].view, 0) - measured.first;
      CBCT_PREFETCH(coming + to_view);
      // The six rows' sums advance together, to cover the latency of an FMA.
      Floats partials[kResamplingTaps];
      for (Floats& partial : partials) partial = splat(0.f);
      for (int k = 0; k < kResamplingTaps; ++k) {
        for (int j = 0; j < kResamplingTaps; ++j) {
          partials[j] = fma(permute(load(lines[j] + to_view + k), lanes), across[k], partials[j]);
        }
      }
      Floats sum = splat(0.f);
      for (int j = 0; j < kResamplingTaps; ++j) sum = fma(partials[j], down[j], sum);
      store(wanted[n].line + stretch.start + i, sum);
    }

    // Lanes whose taps lay elsewhere are wrong, and the next vector overwrites them.
    int good = kLanes;
    while (top[i + good - 1] != top[i] || unsigned(left[i + good - 1] - left[i]) >= kLanes) {
      --good;
    }
    i += good;
  }
}

// At most kLanes rows, which count from the first weighted row.
void resample_rows(const Detector& detector, const RowBuffer& measured, const float* cubics,
                   const double* homographies, const WantedRow* wanted, int count) {
  for (int start = 0; start < detector.upright_columns; start += kStretch) {
    Placement placements[kLanes];
    for (int n = 0; n < count; ++n) {
      const int row = detector.weighted_rows.first + wanted[n].row;
      placements[n] = place_stretch(detector, homographies + wanted[n].view * 3 * 3, row, start);
    }
    for (int first = 0, end = 0; first < count; first = end) {
      while (end < count && !memcmp(placements + end, placements + first, sizeof(Placement))) ++end;
      const Stretch stretch(detector, placements[first], start);
      resample_along_row(stretch, measured, cubics, wanted + first, end - first);
    }
  }
}

}  // namespace
}  // namespace cbct
