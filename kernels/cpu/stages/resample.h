// A row of the upright detector is interpolated from a rolled or tilted view, with 6 x 6 taps.
//
// There are two ways, which give the same bits. Along a row: with a slight roll, a vector's pixels
// have their taps in the same six rows and close together, so each tap is one load and one permute.
// Across views: a detector that keeps its pose puts a pixel in the same place in every view. With a
// view in each lane, the views share all the weights, and a tap is a plain load. The pixels are
// transposed for that once, and kept for the next upright rows.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

constexpr int kTapsBefore = 2;  // the pixel at or before the position

inline Floats tap_weight(const float* cubics, int tap, Floats fraction) {
  const float* cubic = cubics + kCubicTerms * tap;
  const Floats high = fma(splat(cubic[0]), fraction, splat(cubic[1]));
  return fma(fma(high, fraction, splat(cubic[2])), fraction, splat(cubic[3]));
}

inline void repeat_edges(int columns, float* line) {
  const int last = columns - 1;
  for (int i = 1; i <= kEdgeCopies; ++i) {
    line[-i] = line[0];
    line[last + i] = line[last];
  }
}

// On one measured axis, pixel i of a run lies at whole + (first + rise i) / (1 + shrink i).
struct Course {
  int32_t whole;
  float first, rise, shrink;
};

struct Placement {
  Course across, down;
};

// `row` counts on the whole upright detector, and `h` is the view's homography.
inline Placement place_run(const Detector& detector, const double* h, int row, int start) {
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
  int32_t indices[kRun + kLanes];
  float fractions[kRun + kLanes];

  Positions(const Course& course, int last) {
    for (int i = 0; i < kRun + kLanes; ++i) {
      const float offset = (course.first + course.rise * float(i)) / (1 + course.shrink * float(i));
      split(course.whole, offset, 0, last, indices[i], fractions[i]);
    }
  }
};

// A run's measured pixels.
struct RunSource {
  const RowBuffer& measured;
  int first_row;  // of the buffer, on the whole detector
  const float* cubics;
  Positions left, top;
  int count;  // of upright pixels

  const float* line(int view, int row) const {
    return line_of(measured, view, clamp(row - first_row, 0, measured.rows - 1));
  }
};

// The views share the weights.
void resample_along_row(const RunSource& run, const WantedRow* wanted, int views, int start) {
  const int32_t* left = run.left.indices;
  const int32_t* top = run.top.indices;
  for (int i = 0; i < run.count;) {
    const Ints lanes = load(left + i) + splat(-left[i]);
    Floats across[kResamplingTaps], down[kResamplingTaps];
    const float* lines[kResamplingTaps];  // of the first view of the batch
    for (int k = 0; k < kResamplingTaps; ++k) {
      across[k] = tap_weight(run.cubics, k, load(run.left.fractions + i));
      down[k] = tap_weight(run.cubics, k, load(run.top.fractions + i));
      lines[k] = run.line(0, top[i] - kTapsBefore + k) + left[i] - kTapsBefore;
    }
    const float* coming = run.line(0, top[i] - kTapsBefore + kResamplingTaps + 1) + left[i];
    for (int n = 0; n < views; ++n) {
      const int64_t to_view = run.line(wanted[n].view, 0) - run.line(0, 0);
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
      store(wanted[n].line + start + i, sum);
    }

    // Lanes whose taps lay elsewhere are wrong, and the next vector overwrites them.
    int good = kLanes;
    while (top[i + good - 1] != top[i] || unsigned(left[i + good - 1] - left[i]) >= kLanes) {
      --good;
    }
    i += good;
  }
}

// The measured pixels that a run's taps reach on one axis.
inline Range reach_of(const Positions& positions, int count) {
  int low = positions.indices[0], high = low;
  for (int i = 0; i < count; ++i) {
    low = lesser(low, positions.indices[i]);
    high = greater(high, positions.indices[i]);
  }
  return {low - kTapsBefore, high - low + kResamplingTaps};
}

inline int slot_of(int row) { return (row + kTapsBefore) % TransposedRun::kRows; }

inline float* row_in(const TransposedRun& held, int row) {
  return held.values + slot_of(row) * TransposedRun::kColumns * kLanes;
}

// Adds those of the pixels that `held` lacks.
void transpose_run(const RunSource& run, const WantedRow* wanted, int views, Range rows,
                   Range columns, TransposedRun& held) {
  bool serves = columns.first >= held.columns.first && end_of(columns) <= end_of(held.columns);
  for (int n = 0; n < kLanes; ++n) {
    const int view = wanted[lesser(n, views - 1)].view;
    serves &= held.views[n] == view;
    held.views[n] = view;
  }
  if (!serves) {
    held.columns = {columns.first, round_up(columns.count, kLanes)};
    for (int& row : held.rows) row = INT32_MIN;
  }
  for (int row = rows.first; row < end_of(rows); ++row) {
    if (held.rows[slot_of(row)] == row) continue;
    held.rows[slot_of(row)] = row;
    const float* lines[kLanes];
    for (int n = 0; n < kLanes; ++n) lines[n] = run.line(held.views[n], row) + held.columns.first;
    float* target = row_in(held, row);
    const int64_t to_next_row = run.line(0, row + 1) - run.line(0, row);
    for (int k = 0; k < held.columns.count; k += kLanes) {
      for (const float* line : lines) CBCT_PREFETCH(line + to_next_row + k);
      transpose_square([&](int n) { return lines[n] + k; }, target + k * kLanes, kLanes);
    }
  }
}

// The six rows of taps that the last pixel used, and most likely the next does.
struct TapRows {
  const TransposedRun& held;
  int top = -1;
  const float* rows[kResamplingTaps] = {};

  void move_to(int new_top) {
    if (new_top == top) return;
    top = new_top;
    for (int j = 0; j < kResamplingTaps; ++j) rows[j] = row_in(held, top - kTapsBefore + j);
  }
};

// Returns false, having done nothing, if the taps reach too far.
bool resample_across_views(const RunSource& run, const WantedRow* wanted, int views, int start,
                           TransposedRun& held) {
  const int count = round_up(run.count, kLanes);
  const Range rows = reach_of(run.top, count);
  const Range columns = reach_of(run.left, count);
  if (rows.count > held.kRows || columns.count > held.kColumns) return false;
  transpose_run(run, wanted, views, rows, columns, held);

  TapRows taps{held};
  for (int first = 0; first < count; first += kLanes) {
    float across[kResamplingTaps][kLanes], down[kResamplingTaps][kLanes];
    for (int k = 0; k < kResamplingTaps; ++k) {
      store(across[k], tap_weight(run.cubics, k, load(run.left.fractions + first)));
      store(down[k], tap_weight(run.cubics, k, load(run.top.fractions + first)));
    }
    // Sums that do not wait for one another advance together: a pixel's rows, and then the pixels.
    Floats along_rows[kLanes][kResamplingTaps], sums[kLanes], lines[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      taps.move_to(run.top.indices[first + lane]);
      const int64_t left = run.left.indices[first + lane] - kTapsBefore - held.columns.first;
      Floats partials[kResamplingTaps];
      for (Floats& partial : partials) partial = splat(0.f);
      CBCT_UNROLL_FULLY
      for (int k = 0; k < kResamplingTaps; ++k) {
        const Floats weight = splat(across[k][lane]);
        for (int j = 0; j < kResamplingTaps; ++j) {
          partials[j] = fma(load(taps.rows[j] + (left + k) * kLanes), weight, partials[j]);
        }
      }
      for (int j = 0; j < kResamplingTaps; ++j) along_rows[lane][j] = partials[j];
    }
    for (Floats& sum : sums) sum = splat(0.f);
    for (int j = 0; j < kResamplingTaps; ++j) {
      for (int lane = 0; lane < kLanes; ++lane) {
        sums[lane] = fma(along_rows[lane][j], splat(down[j][lane]), sums[lane]);
      }
    }
    transpose(sums, lines);
    for (int n = 0; n < views; ++n) store(wanted[n].line + start + first, lines[n]);
  }
  return true;
}

// Into the columns from `start` on of lines that share the placement.
void resample_run(const Detector& detector, const RowBuffer& measured, const float* cubics,
                  const Placement& placement, int start, const WantedRow* wanted, int count,
                  TransposedRun& held) {
  const RunSource run = {measured,
                         detector.measured_rows.first,
                         cubics,
                         {placement.across, detector.measured_columns - 1},
                         {placement.down, detector.measured_height - 1},
                         lesser(kRun, detector.upright_columns - start)};
  if (2 * count > kLanes && resample_across_views(run, wanted, count, start, held)) return;
  resample_along_row(run, wanted, count, start);
}

// At most kLanes rows, which count from the first weighted row.
void resample_rows(const Detector& detector, const RowBuffer& measured, const float* cubics,
                   const double* homographies, const WantedRow* wanted, int count,
                   TransposedRun* runs) {
  for (int start = 0; start < detector.upright_columns; start += kRun) {
    Placement placements[kLanes];
    for (int n = 0; n < count; ++n) {
      const int row = detector.weighted_rows.first + wanted[n].row;
      placements[n] = place_run(detector, homographies + wanted[n].view * 3 * 3, row, start);
    }
    for (int first = 0, end = 0; first < count; first = end) {
      while (end < count && !memcmp(placements + end, placements + first, sizeof(Placement))) ++end;
      resample_run(detector, measured, cubics, placements[first], start, wanted + first,
                   end - first, runs[start / kRun]);
    }
  }
}

}  // namespace
}  // namespace cbct
