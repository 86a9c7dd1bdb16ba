// The medians from which cbct/pixels/rings.py estimates stripes.
//
// A sorting network does the same to every column, so a vector of columns is sorted at once. It is
// unrolled, and the compiler then drops the exchanges that the median does not depend on.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

// Batcher's merge exchange: Knuth's algorithm 5.2.2 M.
template <int kCount>
struct SortingNetwork {
  struct Exchange {
    int low, high;
  } exchanges[kCount * kCount / 2] = {};
  int size = 0;

  constexpr SortingNetwork() {
    int top = 1;
    while (2 * top < kCount) top *= 2;
    for (int p = top; p > 0; p /= 2) {
      for (int q = top, r = 0, d = p; q >= p; d = q - p, q /= 2, r = p) {
        for (int i = 0; i + d < kCount; ++i) {
          if ((i & p) == r) exchanges[size++] = {i, i + d};
        }
      }
    }
  }
};

template <int kCount>
inline void sort(Floats (&values)[kCount]) {
  static constexpr SortingNetwork<kCount> kNetwork;
  CBCT_UNROLL_HUNDREDS
  for (int n = 0; n < kNetwork.size; ++n) {
    Floats& low = values[kNetwork.exchanges[n].low];
    Floats& high = values[kNetwork.exchanges[n].high];
    const Floats lower = lesser(low, high);
    high = greater(low, high);
    low = lower;
  }
}

// kWindow is odd. The line is reflected into the room at its ends, and `line` and `out` have room
// for a last vector.
template <int kWindow>
CBCT_INLINE_CALLS void running_median(float* line, int columns, float* out) {
  constexpr int kHalf = kWindow / 2;
  for (int k = 1; k <= kHalf; ++k) {
    line[-k] = line[reflected(-k, columns)];
    line[columns - 1 + k] = line[reflected(columns - 1 + k, columns)];
  }
  for (int i = 0; i < columns; i += kLanes) {
    Floats values[kWindow];
    for (int n = 0; n < kWindow; ++n) values[n] = load(line + i + n - kHalf);
    sort(values);
    store(out + i, values[kHalf]);
  }
}

// Of the first `runs` lines.
CBCT_INLINE_CALLS void median_of_runs(const RunLines& lines, int runs, int columns, float* out) {
  // Fewer runs are made up to the most with infinities, which leave their median in the middle.
  constexpr int kMiddle = (kMostRuns - 1) / 2;
  const int lowest = runs + kMiddle - (runs - 1) / 2;
  for (int i = 0; i < columns; i += kLanes) {
    Floats values[kMostRuns];
    for (int n = 0; n < kMostRuns; ++n) {
      values[n] = n < runs ? load(lines.first + n * lines.stride + i)
                           : splat(n < lowest ? -INFINITY : INFINITY);
    }
    sort(values);
    float medians[kLanes];
    store(medians,
          (values[kMiddle] + (runs % 2 ? values[kMiddle] : values[kMiddle + 1])) * splat(0.5f));
    memcpy(out + i, medians, sizeof(float) * lesser(kLanes, columns - i));
  }
}

inline const float* line_of(const Runs& runs, int run, int row) {
  return runs.values + (int64_t(run) * runs.rows + row) * runs.columns;
}

// A line less its usual slope, and then less its usual level. `usual` is a line of scratch.
inline void keep_what_is_narrow(const float* line, int columns, float* __restrict usual,
                                float* __restrict rest) {
  const int last = columns - 1;
  for (int i = 1; i < last; ++i) rest[i] = (line[i + 1] - line[i - 1]) / 2;
  rest[0] = line[1] - line[0];
  rest[last] = line[last] - line[last - 1];
  running_median<kSlopeColumns>(rest, columns, usual);
  float climbed = 0;
  for (int i = 0; i < columns; ++i) {
    climbed += usual[i];
    rest[i] = line[i] - climbed;
  }
  running_median<kLevelColumns>(rest, columns, usual);
  for (int i = 0; i < columns; ++i) rest[i] -= usual[i];
}

void rough_stripes(const Runs& runs, const RunLines& scratch, float* out) {
  float* usual = scratch.first + runs.count * scratch.stride;
  for (int row = 0; row < runs.rows; ++row, out += runs.columns) {
    for (int run = 0; run < runs.count; ++run) {
      keep_what_is_narrow(line_of(runs, run, row), runs.columns, usual,
                          scratch.first + run * scratch.stride);
    }
    median_of_runs(scratch, runs.count, runs.columns, out);
  }
}

// A line less its smoothed self. As SciPy does, the smoothing repeats the ends and sums in double,
// from the outer taps inwards. It makes whole strips, whose sums then stay in registers.
inline void misfit(const float* line, int columns, const double* taps, int reach,
                   double* __restrict padded, float* __restrict out) {
  for (int i = 0; i < columns; ++i) padded[i] = line[i];
  for (int k = 1; k <= reach; ++k) {
    padded[-k] = line[0];
    padded[columns - 1 + k] = line[columns - 1];
  }
  for (int start = 0; start < columns; start += kStripColumns) {
    const double* strip = padded + start;
    double smooth[kStripColumns];
    for (int i = 0; i < kStripColumns; ++i) smooth[i] = strip[i] * taps[reach];
    CBCT_KEEP_LOOP
    for (int k = reach; k > 0; --k) {
      const double tap = taps[reach + k];
      for (int i = 0; i < kStripColumns; ++i) smooth[i] += (strip[i - k] + strip[i + k]) * tap;
    }
    for (int i = 0; i < kStripColumns; ++i) out[start + i] = float(strip[i]) - float(smooth[i]);
  }
}

void median_misfit(const Runs& runs, const double* taps, int window, const RunLines& scratch,
                   float* out) {
  for (int row = 0; row < runs.rows; ++row, out += runs.columns) {
    for (int run = 0; run < runs.count; ++run) {
      misfit(line_of(runs, run, row), runs.columns, taps, window / 2, scratch.padded,
             scratch.first + run * scratch.stride);
    }
    median_of_runs(scratch, runs.count, runs.columns, out);
  }
}

}  // namespace
}  // namespace cbct
