// The order of the stages before the row filter:
//
//   correct -> (measured -> resample) -> weigh -> (weighted -> filter_axially) -> filter
//
// A row runs through them back to back, while it is in cache. The two optional stages need its
// neighbours too, so a RowBuffer is filled for the whole batch before each.
#pragma once

#include "stages/common.h"
#include "stages/correct.h"
#include "stages/filter_axially.h"
#include "stages/resample.h"
#include "stages/tilted_lines.h"
#include "stages/weigh.h"

namespace cbct {
namespace {

inline Corrector corrector_of(const RowSources& sources, int view, CorrectionScratch& own) {
  return {{sources.pixels, sources.calibration, view}, {0, sources.calibration.columns}, own};
}

inline Corrector corrector_of(const RowSources& sources, int view, FilterScratch& scratch) {
  return corrector_of(sources, view, scratch.corrections[view % scratch.correction_count]);
}

// `row` counts from the first measured row.
void make_measured_row(const Detector& detector, Corrector& corrector, int view, int row,
                       float* line, int& first_bad_view) {
  corrector.make_row(detector.measured_rows.first + row, line);
  if (!are_finite(line, detector.measured_columns)) first_bad_view = lesser(first_bad_view, view);
}

// Fills the buffer of measured rows.
void read_rows(const RowSources& sources, int view, Range rows, FilterScratch& scratch,
               RowBuffer& measured, int& first_bad_view) {
  Corrector corrector = corrector_of(sources, view, scratch);
  for (int row = rows.first; row < end_of(rows); ++row) {
    float* line = line_of(measured, view, row);
    if (row + 1 < end_of(rows)) {
      prefetch(line_of(measured, view, row + 1), sources.detector.measured_columns);
    }
    make_measured_row(sources.detector, corrector, view, row, line, first_bad_view);
    repeat_edges(sources.detector.measured_columns, kEdgeCopies, line);
  }
}

// At most kLanes rows, which count from the first weighted row.
void make_weighted_rows(const RowSources& sources, const WantedRow* wanted, int count,
                        FilterScratch& scratch, int& first_bad_view) {
  const Detector& detector = sources.detector;
  if (sources.homographies) {
    resample_rows(detector, sources.measured, sources.cubics, sources.homographies, wanted, count);
  }
  for (int n = 0; n < count; ++n) {
    const auto [view, row, line] = wanted[n];
    if (!sources.homographies) {
      Corrector corrector = corrector_of(sources, view, scratch);
      make_measured_row(detector, corrector, view, row, line, first_bad_view);
    }
    weigh_row(sources.weights, view, row, line);
  }
}

// Fills the buffer that the axial filter or the derivative reads.
void weigh_rows(const RowSources& sources, int view, Range rows, FilterScratch& scratch,
                RowBuffer& weighted, int& first_bad_view) {
  for (int row = rows.first; row < end_of(rows); ++row) {
    const WantedRow wanted = {view, row, line_of(weighted, view, row)};
    make_weighted_rows(sources, &wanted, 1, scratch, first_bad_view);
  }
}

// The rows count from the first filtered row, which without an axial filter is the first weighted.
// With tilted lines, they are those lines.
void make_rows_to_filter(const RowSources& sources, const WantedRow* wanted, int count,
                         FilterScratch& scratch, int& first_bad_view) {
  if (!sources.weighted.first) {
    return make_weighted_rows(sources, wanted, count, scratch, first_bad_view);
  }
  if (sources.derivative.first) {
    for (int n = 0; n < count; ++n)
      take_line(sources, wanted[n].view, wanted[n].row, wanted[n].line);
    return;
  }
  const Detector& detector = sources.detector;
  for (int n = 0; n < count; ++n) {
    const int row = detector.filtered_rows.first + wanted[n].row - detector.weighted_rows.first;
    filter_axially(sources.axial_filter, sources.weighted, wanted[n].view, row,
                   detector.upright_columns, wanted[n].line);
  }
}

}  // namespace
}  // namespace cbct
