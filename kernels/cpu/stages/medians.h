// The medians from which cbct/pixels/rings.py estimates stripes.
//
// A sorting network does the same to every column, so many columns are sorted at once, in vectors.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

// Columns at once, so that all their values stay in the first cache.
constexpr int kStripColumns = 64;

struct alignas(sizeof(float) * kWidestVector) Strip {
  float values[kStripColumns];
};

inline void order_strips(float* __restrict a, float* __restrict b) {
  for (int i = 0; i < kStripColumns; ++i) {
    const float low = lesser(a[i], b[i]);
    b[i] = greater(a[i], b[i]);
    a[i] = low;
  }
}

// Batcher's merge exchange: Knuth's algorithm 5.2.2 M.
inline void sort_strips(Strip* strips, int count) {
  int top = 1;
  while (2 * top < count) top *= 2;
  for (int p = top; p > 0; p /= 2) {
    for (int q = top, r = 0, d = p; q >= p; d = q - p, q /= 2, r = p) {
      for (int i = 0; i + d < count; ++i) {
        if ((i & p) == r) order_strips(strips[i].values, strips[i + d].values);
      }
    }
  }
}

// `fill(n, start, width, values)` gives the nth value of each of `width` columns from `start` on.
template <class Fill>
inline void medians_along_row(int count, int columns, Fill fill, float* out) {
  Strip strips[kMostInMedian];
  for (int start = 0; start < columns; start += kStripColumns) {
    const int width = lesser(kStripColumns, columns - start);
    for (int n = 0; n < count; ++n) {
      fill(n, start, width, strips[n].values);
      for (int i = width; i < kStripColumns; ++i) strips[n].values[i] = 0;
    }
    sort_strips(strips, count);
    const float* low = strips[(count - 1) / 2].values;
    const float* high = strips[count / 2].values;
    for (int i = 0; i < width; ++i) out[start + i] = (low[i] + high[i]) / 2;
  }
}

inline const float* line_of(const Runs& runs, int run, int row) {
  return runs.values + (int64_t(run) * runs.rows + row) * runs.columns;
}

// Of an odd number of columns, with the line reflected at its ends.
inline void running_median(const float* line, int columns, int window, float* out) {
  const auto fill = [&](int n, int start, int width, float* __restrict values) {
    const int first = start + n - window / 2;
    const int inside = clamp(-first, 0, width);
    const int beyond = clamp(columns - first, inside, width);
    for (int i = 0; i < inside; ++i) values[i] = line[reflected(first + i, columns)];
    for (int i = inside; i < beyond; ++i) values[i] = line[first + i];
    for (int i = beyond; i < width; ++i) values[i] = line[reflected(first + i, columns)];
  };
  medians_along_row(window, columns, fill, out);
}

// A line less its usual slope, and then less its usual level. `usual` is a line of scratch.
inline void keep_what_is_narrow(const float* line, int columns, MedianWidths widths,
                                float* __restrict usual, float* __restrict rest) {
  const int last = columns - 1;
  for (int i = 1; i < last; ++i) rest[i] = (line[i + 1] - line[i - 1]) / 2;
  rest[0] = line[1] - line[0];
  rest[last] = line[last] - line[last - 1];
  running_median(rest, columns, widths.slope, usual);
  float climbed = 0;
  for (int i = 0; i < columns; ++i) rest[i] = line[i] - (climbed += usual[i]);
  running_median(rest, columns, widths.level, usual);
  for (int i = 0; i < columns; ++i) rest[i] -= usual[i];
}

// `scratch` has a line for each run, and one more.
void rough_stripes(const Runs& runs, MedianWidths widths, float* scratch, float* out) {
  const auto rest_of = [&](int run) { return scratch + int64_t(run) * runs.columns; };
  const auto fill = [&](int run, int start, int width, float* __restrict values) {
    for (int i = 0; i < width; ++i) values[i] = rest_of(run)[start + i];
  };
  for (int row = 0; row < runs.rows; ++row, out += runs.columns) {
    for (int run = 0; run < runs.count; ++run) {
      keep_what_is_narrow(line_of(runs, run, row), runs.columns, widths, rest_of(runs.count),
                          rest_of(run));
    }
    medians_along_row(runs.count, runs.columns, fill, out);
  }
}

// As SciPy does, the smoothing repeats the ends and sums in double, from the outer taps inwards.
// It always makes a whole strip, whose sums then stay in registers.
inline void misfit(const double* rest, const double* taps, int reach, float* __restrict values) {
  double smooth[kStripColumns];
  for (int i = 0; i < kStripColumns; ++i) smooth[i] = rest[i] * taps[reach];
  CBCT_KEEP_LOOP
  for (int k = reach; k > 0; --k) {
    const double tap = taps[reach + k];
    for (int i = 0; i < kStripColumns; ++i) smooth[i] += (rest[i - k] + rest[i + k]) * tap;
  }
  for (int i = 0; i < kStripColumns; ++i) values[i] = float(rest[i]) - float(smooth[i]);
}

void median_misfit(const Runs& runs, const float* stripes, const double* taps, int window,
                   float* out) {
  const int reach = window / 2;
  for (int row = 0; row < runs.rows; ++row, out += runs.columns, stripes += runs.columns) {
    const auto fill = [&](int run, int start, int, float* values) {
      const float* line = line_of(runs, run, row);
      const int first = start - reach;
      const int count = kStripColumns + 2 * reach;
      const int inside = greater(-first, 0);
      const int beyond = lesser(runs.columns - first, count);
      double rest[kStripColumns + kMostInMedian];
      for (int i = inside; i < beyond; ++i) rest[i] = line[first + i] - stripes[first + i];
      for (int i = 0; i < inside; ++i) rest[i] = rest[inside];
      for (int i = beyond; i < count; ++i) rest[i] = rest[beyond - 1];
      misfit(rest + reach, taps, reach, values);
    };
    medians_along_row(runs.count, runs.columns, fill, out);
  }
}

}  // namespace
}  // namespace cbct
