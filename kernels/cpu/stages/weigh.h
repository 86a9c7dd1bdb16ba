// A row of line integrals on the upright detector is weighted.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

inline float weight_of(float column_weight, double column_term, double row_term) {
  return column_weight / sqrtf(float(column_term + row_term));
}

// `row` counts from the first weighted row.
inline void weigh_row(const Weights& weights, int view, int row, float* line) {
  const int count = weights.columns;
  const double* column_weights = weights.column_weights + int64_t(view) * count;
  const double* column_terms = weights.column_terms + int64_t(view) * count;
  const double row_term = weights.row_terms[int64_t(view) * weights.rows + row];
  for (int i = 0; i < count; ++i) {
    line[i] *= weight_of(float(column_weights[i]), column_terms[i], row_term);
  }
}

}  // namespace
}  // namespace cbct
