// Hu's term: a filtered row gains a constant, from the sums of the weighted rows beside it.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

// `row` counts from the first filtered row.
inline float row_sum_term(const RowSources& sources, int view, int row) {
  const Detector& detector = sources.detector;
  const RowBuffer& weighted = sources.weighted;
  const int middle = detector.filtered_rows.first + row - detector.weighted_rows.first;
  const float* back = line_of(weighted, view, greater(middle - 1, 0));
  const float* on = line_of(weighted, view, lesser(middle + 1, weighted.rows - 1));
  const int in_vectors = detector.upright_columns / kLanes * kLanes;
  Floats sums = splat(0.f);
  for (int i = 0; i < in_vectors; i += kLanes) sums = sums + (load(on + i) - load(back + i));
  float lanes[kLanes], sum = 0;
  store(lanes, sums);
  for (const float lane : lanes) sum += lane;
  for (int i = in_vectors; i < detector.upright_columns; ++i) sum += on[i] - back[i];
  return sum * sources.sum_gains[int64_t(view) * detector.filtered_rows.count + row];
}

// `data` is [column][lane].
inline void add_to_lanes(const float* terms, int columns, float* data) {
  for (int i = 0; i < columns * kLanes; i += kLanes) store(data + i, load(data + i) + load(terms));
}

}  // namespace
}  // namespace cbct
