// Stored pixels become the measured line integrals, by the steps of a `Calibration`:
//
//   read_pixels -> calibrate -> bad_pixels -> air -> rings -> beam hardening -> binning
//
// Each step is a loop over one row, which stays in the first cache from start to end.
#pragma once

#include "stages/bad_pixels.h"
#include "stages/calibrate.h"
#include "stages/common.h"
#include "stages/read_pixels.h"

namespace cbct {
namespace {

inline void subtract(const float* offsets, Range columns, float* __restrict line) {
  for (int i = columns.first; i < end_of(columns); ++i) line[i] -= offsets[i];
}

inline void subtract(const PartialStripes& partial, const ViewTerms& terms, int row, float* line) {
  const int next = lesser(terms.knot + 1, partial.knots - 1);
  for (int n = partial.starts[row]; n < partial.starts[row + 1]; ++n) {
    const float* offsets = partial.offsets + int64_t(n) * partial.knots;
    line[partial.columns[n]] -=
        offsets[terms.knot] + terms.share * (offsets[next] - offsets[terms.knot]);
  }
}

// A gap at an end takes its one neighbour's value, and one that spans the row is left alone.
inline void fill_gaps(const uint8_t* gaps, int columns, float* line) {
  for (int right = 0; const void* found = memchr(gaps + right, 1, size_t(columns - right));) {
    const int left = int(static_cast<const uint8_t*>(found) - gaps) - 1;
    for (right = left + 1; right < columns && gaps[right];) ++right;
    if (left < 0 && right == columns) return;
    const float start = line[left < 0 ? right : left];
    const float slope = (line[right == columns ? left : right] - start) / float(right - left);
    for (int i = left + 1; i < right; ++i) line[i] = start + slope * float(i - left);
  }
}

// Horner's scheme. A line has room for the last vector.
inline void harden(const Calibration& calibration, Range columns, float* line) {
  const float* polynomial = calibration.polynomial;
  const int terms = calibration.polynomial_terms;
  for (int i = columns.first; i < end_of(columns); i += kLanes) {
    const Floats values = load(line + i);
    Floats sum = splat(polynomial[0]);
    for (int term = 1; term < terms; ++term) sum = fma(sum, values, splat(polynomial[term]));
    store(line + i, sum);
  }
}

inline void bin_columns(const Calibration& calibration, const float* sum, float* __restrict line) {
  const int width = calibration.binned_columns;
  const int count = calibration.columns / width;
  const float scale = 1 / float(width * calibration.binned_rows);
  if (width == 2) {  // the usual case, which vectorises if its stride is a constant
    for (int i = 0; i < count; ++i) line[i] = (sum[2 * i] + sum[2 * i + 1]) * scale;
    return;
  }
  for (int i = 0; i < count; ++i) {
    float total = 0;
    for (int k = 0; k < width; ++k) total += sum[i * width + k];
    line[i] = total * scale;
  }
}

// Makes rows of one view. Asked for in order, they share the neighbours that bad pixels need.
class Corrector {
 public:
  // `columns` are stored ones. Rings and binning need them all.
  Corrector(const StoredView& stored, Range columns, CorrectionScratch& scratch)
      : stored_(stored), calibration_(stored.calibration), columns_(columns), scratch_(scratch) {}

  // `row` counts on the whole measured detector.
  void make_row(int row, float* line) {
    const int binned = calibration_.binned_rows;
    if (binned == 1 && calibration_.binned_columns == 1) return make_unbinned_row(row, line);
    make_unbinned_row(row * binned, scratch_.sum);
    for (int k = 1; k < binned; ++k) {
      make_unbinned_row(row * binned + k, scratch_.unbinned);
      for (int i = 0; i < columns_.count; ++i) scratch_.sum[i] += scratch_.unbinned[i];
    }
    bin_columns(calibration_, scratch_.sum, line);
  }

 private:
  void make_unbinned_row(int row, float* line) {
    Repairs repairs{};
    const Range tallied = stored_.pixels.tallied_rows;
    const int64_t tally = int64_t(stored_.view) * tallied.count + row - tallied.first;
    const bool is_sound = stored_.pixels.sound && stored_.pixels.sound[tally];
    if (calibration_.threshold > 0 && !is_sound) {
      const RowAndNeighbours rows = {neighbour(row - 1), neighbour(row), neighbour(row + 1)};
      repairs.replaced = replace_bad_pixels(calibration_, rows, columns_, line);
      repairs.starved = scratch_.neighbours[row % 3].starved;
    } else {
      repairs.starved = read_line_integrals(stored_, row, columns_, line);
    }
    stored_.pixels.repairs[tally] = repairs;

    if (calibration_.subtracts_air) {
      const float air = stored_.terms().air;
      for (int i = columns_.first; i < end_of(columns_); ++i) line[i] -= air;
    }
    if (calibration_.offsets) subtract(stored_.row_of(calibration_.offsets, row), columns_, line);
    if (calibration_.partial.starts) subtract(calibration_.partial, stored_.terms(), row, line);
    if (calibration_.gaps) fill_gaps(stored_.row_of(calibration_.gaps, row), columns_.count, line);
    if (calibration_.polynomial) harden(calibration_, columns_, line);
  }

  // The line integrals of a row, with kReach more columns on each side.
  const float* neighbour(int row) {
    row = reflected(row, calibration_.height);
    CorrectionScratch::Neighbour& held = scratch_.neighbours[row % 3];
    float* line = held.line;
    if (held.view == stored_.view && held.row == row) return line;
    held.view = stored_.view;
    held.row = row;
    const int size = calibration_.columns;
    // Whole vectors, since the odd pixels of a narrow border would take longer than all the rest.
    const int count = lesser(round_up(columns_.count + 2 * kReach, kLanes), size);
    const int first = clamp(columns_.first - kReach, 0, size - count);
    const int end = first + count;
    held.starved = read_line_integrals(stored_, row, {first, count}, line);
    for (int k = 1; k <= kReach; ++k) {
      if (first == 0) line[-k] = line[reflected(-k, size)];
      if (end == size) line[size - 1 + k] = line[reflected(size - 1 + k, size)];
    }
    return line;
  }

  const StoredView stored_;
  const Calibration& calibration_;
  const Range columns_;
  CorrectionScratch& scratch_;
};

// For a survey: some measured columns of a view, as [row][column].
void correct_view(const StoredPixels& pixels, const Calibration& calibration, int view, Range rows,
                  Range columns, CorrectionScratch& scratch, float* line, float* out) {
  const Range read = calibration.binned_columns > 1 ? Range{0, calibration.columns} : columns;
  Corrector corrector({pixels, calibration, view}, read, scratch);
  for (int row = rows.first; row < end_of(rows); ++row, out += columns.count) {
    corrector.make_row(row, line);
    memcpy(out, line + columns.first, sizeof(float) * size_t(columns.count));
  }
}

inline void add_travel(const float* line, int count, float* __restrict travel,
                       float* __restrict last) {
  for (int i = 0; i < count; ++i) {
    const float value = is_finite(line[i]) ? line[i] : 0;
    travel[i] += fabsf(value - last[i]);
    last[i] = value;
  }
}

// For a survey, without binning. The sums start at `rows`, and what is not finite counts as 0.
void sum_view(const StoredPixels& pixels, const Calibration& calibration, int view, Range rows,
              CorrectionScratch& scratch, float* line, ViewSums& sums) {
  const int count = calibration.columns;
  Corrector corrector({pixels, calibration, view}, {0, count}, scratch);
  for (int row = 0; row < rows.count; ++row) {
    corrector.make_row(rows.first + row, line);
    const int64_t first = int64_t(row) * count;
    for (int i = 0; i < count; ++i) sums.total[first + i] += is_finite(line[i]) ? line[i] : 0;
    if (sums.travel) add_travel(line, count, sums.travel + first, sums.last + first);
  }
}

}  // namespace
}  // namespace cbct
