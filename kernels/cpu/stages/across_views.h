// The stages from stored pixels to filtered views, for a rolled or tilted detector that keeps its
// pose. It puts a pixel in the same place in every view. With a view in each lane, the views share
// all the weights of resampling, a tap is a plain load, and the result is laid out as the row
// filter needs it. The bits are those of rows.h.
#pragma once

#include "stages/common.h"
#include "stages/filter.h"
#include "stages/resample.h"
#include "stages/rows.h"
#include "stages/weigh.h"

namespace cbct {
namespace {

void read_across_views(const RowSources& sources, Range rows, FilterScratch& scratch,
                       const ViewVector& vector, int& first_bad_view) {
  const Detector& detector = sources.detector;
  const int columns = detector.measured_columns + kResamplingTaps - 1;
  const auto line_in = [&](int lane) {
    return scratch.lines + lane * scratch.line_stride + kWidestVector;
  };
  for (int row = rows.first; row < end_of(rows); ++row) {
    float* target = vector.measured + row * vector.row_stride;
    for (int lane = 0; lane < kLanes; ++lane) {
      prefetch(target + lane * columns, columns);  // a share at a time, so it arrives meanwhile
      float* line = line_in(lane);
      if (const int view = vector.views[lane]; view >= 0) {
        Corrector corrector = corrector_of(sources, view, scratch.corrections[lane]);
        make_measured_row(detector, corrector, view, row, line, first_bad_view);
      } else {
        memset(line, 0, sizeof(float) * detector.measured_columns);
      }
      repeat_edges(detector.measured_columns, kResamplingTaps / 2, line);
    }
    for (int column = 0; column < columns; column += kLanes) {
      const auto part = [&](int lane) { return line_in(lane) + column - kTapsBefore; };
      transpose_square(part, target + column * kLanes, kLanes);
    }
  }
}

// The weight of each tap for each pixel of a stretch, on one axis.
struct TapWeights {
  float of[kResamplingTaps][kStretch];

  TapWeights(const float* cubics, const Positions& positions) {
    for (int tap = 0; tap < kResamplingTaps; ++tap) {
      for (int i = 0; i < kStretch; i += kLanes) {
        store(of[tap] + i, tap_weight(cubics, tap, load(positions.fractions + i)));
      }
    }
  }
};

// `finish(column, values)` gets each pixel of the stretch.
template <class Finish>
inline void resample_across_views(const Stretch& stretch, const ViewVector& vector,
                                  const float* cubics, Finish finish) {
  const TapWeights across(cubics, stretch.left), down(cubics, stretch.top);
  for (int i = 0; i < stretch.count;) {
    const float* rows[kResamplingTaps + 1];  // the last is for the upright rows to come
    for (int j = 0; j <= kResamplingTaps; ++j) {
      rows[j] = vector.measured + stretch.row_of_tap(i, j) * vector.row_stride;
    }
    for (const int top = stretch.top.indices[i]; i < stretch.count && stretch.top.indices[i] == top;
         ++i) {
      const int64_t left = int64_t(stretch.left.indices[i]) * kLanes;
      CBCT_PREFETCH(rows[kResamplingTaps] + left);
      // The six rows' sums advance together, to cover the latency of an FMA.
      Floats partials[kResamplingTaps];
      for (Floats& partial : partials) partial = splat(0.f);
      CBCT_UNROLL_FULLY
      for (int k = 0; k < kResamplingTaps; ++k) {
        const Floats weight = splat(across.of[k][i]);
        for (int j = 0; j < kResamplingTaps; ++j) {
          partials[j] = fma(load(rows[j] + left + k * kLanes), weight, partials[j]);
        }
      }
      Floats sum = splat(0.f);
      for (int j = 0; j < kResamplingTaps; ++j) sum = fma(partials[j], splat(down.of[j][i]), sum);
      finish(stretch.start + i, sum);
    }
  }
}

// Into `out`, as [column][lane]. `row` counts from the first weighted row.
CBCT_INLINE_CALLS void make_weighted_columns(const RowSources& sources, const ViewVector& vector,
                                             int row, float* __restrict out) {
  const Detector& detector = sources.detector;
  double row_terms[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    const int64_t view = greater(vector.views[lane], 0);
    row_terms[lane] = sources.weights.row_terms[view * sources.weights.rows + row];
  }
  const float* column_weights = vector.column_weights;
  const double* column_terms = vector.column_terms;
  const auto weigh = [&](int column, Floats values) {
    float weights[kLanes];
    CBCT_KEEP_LOOP
    for (int lane = 0; lane < kLanes; ++lane) {
      const int at = column * kLanes + lane;
      weights[lane] = weight_of(column_weights[at], column_terms[at], row_terms[lane]);
    }
    store(out + column * kLanes, values * load(weights));
  };
  for (int start = 0; start < detector.upright_columns; start += kStretch) {
    const Placement placement =
        place_stretch(detector, sources.homographies, detector.weighted_rows.first + row, start);
    resample_across_views(Stretch(detector, placement, start), vector, sources.cubics, weigh);
  }
}

// One stored row of the bundles whose members are in the lanes.
void filter_across_views(const RowSources& sources, const RowFilter& filter,
                         const FftFactors& factors, const ViewVector& vector, Range bundles,
                         int stored_row, FilterScratch& scratch, FilteredViews& views) {
  const int row = views.upside_down[bundles.first] ? views.rows - 1 - stored_row : stored_row;
  if (row < sources.detector.filtered_rows.count) {
    make_weighted_columns(sources, vector, row, scratch.columns);
  } else {
    memset(scratch.columns, 0, sizeof(float) * filter.inputs * kLanes);
  }
  const float* result = filter_columns(filter, factors, scratch.columns);
  for (int n = 0; n < bundles.count; ++n) {
    float* target = start_of(views, bundles.first + n, stored_row);
    store_filtered(views, result + n * views.fold, filter.outputs, views.fold, target);
  }
}

}  // namespace
}  // namespace cbct
