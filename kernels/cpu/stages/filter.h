// Filters one vector's worth of rows, and stores them in the filtered views.
//
// Each column is one vector, whose lanes are [bundle][row][member]. That is already the order in
// which backprojection reads a column, so the only transpose comes before the filter.
#pragma once

#include "stages/add_row_sums.h"
#include "stages/common.h"
#include "stages/filter_fft.h"
#include "stages/filter_matrix.h"
#include "stages/rows.h"

namespace cbct {
namespace {

inline float* start_of(const FilteredViews& views, int bundle, int stored_row) {
  return views.first + bundle * views.bundle_stride + views.fold * stored_row;
}

// `data` is [column][lane], and its first `floats` lanes go to each column of `target`.
void store_filtered(const FilteredViews& views, const float* data, int columns, int floats,
                    float* target) {
  constexpr size_t kSideBytes = kSideMembers * sizeof(float);
  const int64_t stride = views.column_stride;
  for (int column = 0; column < columns; ++column) {
    float* plain = target + (views.first_column + column) * stride;
    if (views.fold == 8) {
      float* mirrored = target + (views.mirrored_column - column) * stride;
      for (int i = 0; i < floats; i += 2 * kSideMembers) {
        memcpy(plain + i, data + i, kSideBytes);
        memcpy(mirrored + i + kSideMembers, data + i + kSideMembers, kSideBytes);
      }
    } else if (floats == kLanes) {
      store(plain, load(data));
    } else {
      for (int i = 0; i < floats; ++i) plain[i] = data[i];
    }
    data += kLanes;
  }
}

inline void transpose_lines(int columns, FilterScratch& scratch) {
  int column = 0;
  for (; column + kLanes <= columns; column += kLanes) {
    const auto line = [&](int n) { return scratch.lines + n * scratch.line_stride + column; };
    transpose_square(line, scratch.columns + column * kLanes, kLanes);
  }
  for (; column < columns; ++column) {
    for (int lane = 0; lane < kLanes; ++lane) {
      scratch.columns[column * kLanes + lane] = scratch.lines[lane * scratch.line_stride + column];
    }
  }
}

// `columns` is a thread's scratch. Returns where in it the result is.
float* filter_columns(const RowFilter& filter, const FftFactors& factors, float* columns) {
  if (!filter.matrix) {
    filter_fft(filter, factors, columns);
    return columns;
  }
  float* result = columns + filter.inputs * kLanes;
  filter_matrix(filter, columns, result);
  return result;
}

// `rows` are stored rows. Several bundles share a vector if they have few rows.
void filter_rows(const RowSources& sources, const RowFilter& filter, const FftFactors& factors,
                 const int32_t* members, Range bundles, Range rows, FilterScratch& scratch,
                 FilteredViews& views, int& first_bad_view) {
  const int columns = filter.inputs;
  const int fold = views.fold;
  const int floats = fold * rows.count;
  const int lanes_a_bundle = round_up(floats, 2);  // the transform takes lanes in pairs
  WantedRow wanted[kLanes];
  float row_sum_terms[kLanes] = {};
  int count = 0;
  for (int lane = 0; lane < kLanes; ++lane) {
    const int bundle = bundles.first + lane / lanes_a_bundle;
    const int stored_row = rows.first + lane % lanes_a_bundle / fold;
    const bool is_asked_for =
        bundle < bundles.first + bundles.count && stored_row < rows.first + rows.count;
    const int view = is_asked_for ? members[bundle * fold + lane % fold] : -1;
    const bool has_view = view >= 0;
    const bool upside_down = has_view && views.upside_down[bundle];
    const int row = upside_down ? views.rows - 1 - stored_row : stored_row;
    float* line = scratch.lines + lane * scratch.line_stride;
    if (has_view && row < sources.detector.filtered_rows.count) {
      wanted[count++] = {view, row, line};
      if (sources.sum_gains) row_sum_terms[lane] = row_sum_term(sources, view, row);
    } else {
      memset(line, 0, sizeof(float) * columns);
    }
  }
  make_rows_to_filter(sources, wanted, count, scratch, first_bad_view);
  transpose_lines(columns, scratch);

  float* result = filter_columns(filter, factors, scratch.columns);
  if (sources.sum_gains) add_to_lanes(row_sum_terms, filter.outputs, result);

  for (int n = 0; n < bundles.count; ++n) {
    float* target = start_of(views, bundles.first + n, rows.first);
    store_filtered(views, result + n * lanes_a_bundle, filter.outputs, floats, target);
  }
}

}  // namespace
}  // namespace cbct
