// A filtered view is resampled into a view of the root.
//
// Both are [column][row]. Four filtered columns are blended into a line, with scalar weights, and
// the root's rows are then picked from that line. On a flat detector that faces the source, all
// columns pick alike, so their taps are worked out once.
#pragma once

#include "stages/hierarchy/cubics.h"

namespace cbct {
namespace {

// Columns beyond the detector's edges are the filtered views' zeros.
inline void blend_columns(const FilteredViews& views, int view, const Taps& taps, float gain,
                          int rows, float* __restrict line) {
  const int64_t stride = views.column_stride;
  const float* column = views.first + view * views.bundle_stride + taps.first * stride;
  float weights[kCubicTaps];
  for (int k = 0; k < kCubicTaps; ++k) weights[k] = gain * taps.weights[k];
  for (int row = 0; row < rows; row += kLanes) {
    Floats sum = splat(0.f);
    for (int k = 0; k < kCubicTaps; ++k) {
      sum = fma(load(column + k * stride + row), splat(weights[k]), sum);
    }
    store(line + row, sum);
  }
  store(line + rows, splat(0.f));
}

// Rounded, so that columns which differ only by float64's own rounding compare equal.
struct RowLine {
  double start, step;
};

inline RowLine row_line_of(const Ray& ray) {
  return {double(int64_t(ray.row * double(kOneRow) + 0.25)) / double(kOneRow),
          double(int64_t(ray.step * double(kOneRow) + 0.25)) / double(kOneRow)};
}

inline void place_rows(RowLine rows, Range filtered, const PatchViews& root, RootScratch& scratch) {
  // All four taps are zeros at these ends.
  const double lowest = filtered.first - 3, highest = end_of(filtered) + 1;
  for (int i = 0; i < root.rows; ++i) {
    const double row = clamp(rows.start + rows.step * (root.first_row + i), lowest, highest);
    const int whole = floor_of(row);
    scratch.first_taps[i] = whole - 1 - filtered.first;
    scratch.fractions[i] = float(row - whole);
  }
}

inline void pick_rows(const Cubics& cubics, const RootScratch& scratch, int rows, float* column) {
  const Cubics along = cubics;  // a copy, which the stores cannot alias
  for (int row = 0; row < rows; row += kLanes) {
    Floats values[kCubicTaps];
    split_pairs(scratch.line, scratch.first_taps + row, values[0], values[1]);
    split_pairs(scratch.line + 2, scratch.first_taps + row, values[2], values[3]);
    const Floats fraction = load(scratch.fractions + row);
    Floats sum = splat(0.f);
    for (int k = 0; k < kCubicTaps; ++k) {
      sum = fma(values[k], cubic_at(along.terms[k], fraction), sum);
    }
    store(column + row, sum);
  }
}

// `columns` count from the root's first.
void enter_root(const Hierarchy& hierarchy, const FilteredViews& views, Range filtered_rows,
                const Entry& entry, int view, Range columns, RootScratch& scratch,
                PatchViews& root) {
  const Ray* rays = entry.rays + int64_t(view) * (2 * root.reach + 1);
  bool* is_written = scratch.is_written + int64_t(entry.places[view]) * (2 * root.reach + 1);
  RowLine placed{NAN, NAN};
  for (int n = columns.first; n < end_of(columns); ++n) {
    float* column = column_of(root, entry.places[view], n - root.reach);
    const bool is_seen = rays[n].gain != 0;
    if (is_written[n] && !is_seen) memset(column, 0, sizeof(float) * size_t(root.rows));
    is_written[n] = is_seen;
    if (!is_seen) continue;
    const Taps taps = taps_at(hierarchy.root_cubics[0], rays[n].column);
    blend_columns(views, view, taps, float(rays[n].gain), filtered_rows.count, scratch.line);
    const RowLine rows = row_line_of(rays[n]);
    if (rows.start != placed.start || rows.step != placed.step) {
      place_rows(placed = rows, filtered_rows, root, scratch);
    }
    pick_rows(hierarchy.root_cubics[1], scratch, root.rows, column);
  }
}

}  // namespace
}  // namespace cbct
