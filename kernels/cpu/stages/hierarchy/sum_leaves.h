// A leaf's few views are summed, a line along x at a time.
//
// The sums are [x][row], on rows as far apart as the views' own. A voxel column's rows then lie at
// a nearly constant distance from a view's, so long runs need only unaligned loads and FMAs. The
// rare vector in which that distance passes a whole row picks its taps one by one.
#pragma once

#include "stages/hierarchy/cubics.h"

namespace cbct {
namespace {

// Where each voxel column of a line falls in one view. Row k of the sums lies at row
// k + start + k * drift, and gains weight * (near + far_ratio * far) of the two columns.
struct LeafTracks {
  int32_t near_column[kLongestLeafSide], far_column[kLongestLeafSide];
  float weight[kLongestLeafSide], far_ratio[kLongestLeafSide];
  float start[kLongestLeafSide], drift[kLongestLeafSide];
};

inline void find_leaf_tracks(const Hierarchy& hierarchy, const Patch& leaf, const LeafView& view,
                             int y, LeafTracks& tracks) {
  const double j = y - (leaf.height - 1) / 2.0;
  const float a = float(view.ay * j), w = float(view.wy * j);
  const float ax = float(view.ax), wx = float(view.wx), middle = float(leaf.width - 1) / 2;
  const float diverges = hierarchy.rows_diverge, offset = hierarchy.sum_offset;
  const int width = leaf.width, reach = leaf.reach;
  for (int x = 0; x < width; ++x) {
    const float i = float(x) - middle, deeper = w + wx * i, ratio = 1 / (1 + deeper);
    const float column = (a + ax * i) * ratio;
    const int nearest = int(column + (float(reach) + 0.5f)) - reach;
    const float beyond = column - float(nearest), near_share = 1 - fabsf(beyond);
    tracks.near_column[x] = nearest;
    tracks.far_column[x] = nearest + (beyond < 0 ? -1 : 1);
    tracks.weight[x] = ratio * ratio * near_share;
    tracks.far_ratio[x] = fabsf(beyond) / near_share;
    tracks.start[x] = offset * ratio;
    tracks.drift[x] = -deeper * ratio * diverges;
  }
}

// One voxel column in one view. Indices count from the first row of the sums.
struct LeafTrack {
  const float* near;
  const float* far;
  float weight, far_ratio, start, drift;
  int first_row;

  // These rows all lie between `whole` and `whole` + 1 rows beyond their own number.
  void add_run(int first, int end, int whole, float* sums) const {
    const float *a = near + whole, *b = far + whole;
    const Floats ratio = splat(far_ratio), both = splat(weight), slope = splat(weight * drift);
    const Floats at_zero = splat(weight * (start - float(whole)));
    Floats rows = load(kLaneNumbers) + splat(float(first_row + first));
    for (int i = first; i < end; i += kLanes) {
      const Floats lower = fma(load(b + i), ratio, load(a + i));
      const Floats upper = fma(load(b + i + 1), ratio, load(a + i + 1));
      const Floats share = fma(rows, slope, at_zero);
      store(sums + i, fma(upper, share, fma(lower, both - share, load(sums + i))));
      rows = rows + splat(float(kLanes));
    }
  }

  // `lowest` is the least `whole` of the vector's rows.
  void add_vector(int first, int lowest, float* sums) const {
    int32_t taps[kLanes];
    float fractions[kLanes];
    const float beyond = float(double(drift) * (first_row + first) + start - lowest);
    CBCT_KEEP_LOOP
    for (int lane = 0; lane < kLanes; ++lane) {
      const float place = beyond + drift * kLaneNumbers[lane];
      taps[lane] = lane + int(place);
      fractions[lane] = place - float(int(place));
    }
    Floats a0, a1, b0, b1;
    split_pairs(near + first + lowest, taps, a0, a1);
    split_pairs(far + first + lowest, taps, b0, b1);
    const Floats ratio = splat(far_ratio);
    const Floats value = mix(fma(b0, ratio, a0), fma(b1, ratio, a1), load(fractions));
    store(sums + first, fma(value, splat(weight), load(sums + first)));
  }

  // Runs are found in 32.32 fixed point, where every slab finds the same.
  void add(int rows, float* sums) const {
    const int64_t step = int64_t(drift * float(kOneRow));
    const int64_t at_first = int64_t(start * float(kOneRow)) + first_row * step;
    const auto whole_at = [&](int i) { return int((at_first + i * step) >> 32); };
    for (int i = 0; i < rows; i += kLanes) {
      const int whole = whole_at(i);
      if (whole_at(rows - 1) == whole) return add_run(i, rows, whole, sums);
      const int64_t fraction = (at_first + i * step) & (kOneRow - 1);
      const int64_t alike = 1 + (step > 0 ? (kOneRow - 1 - fraction) / step : fraction / -step);
      const int end = i + int(alike) / kLanes * kLanes;
      add_run(i, end, whole, sums);
      i = end;
      const int first = whole_at(i), last = whole_at(i + kLanes - 1);
      if (first == last) {
        add_run(i, i + kLanes, first, sums);
      } else {
        add_vector(i, lesser(first, last), sums);
      }
    }
  }
};

// `rows` are whole vectors.
inline void sum_line(const Hierarchy& hierarchy, const Patch& leaf, const LeafView* leaf_views,
                     const PatchViews& views, int y, Range rows, float* sums) {
  memset(sums, 0, sizeof(float) * size_t(leaf.width * rows.count));
  LeafTracks tracks;
  for (int view = 0; view < leaf.views; ++view) {
    find_leaf_tracks(hierarchy, leaf, leaf_views[view], y, tracks);
    const float* middle = column_of(views, view, 0) + (rows.first - views.first_row);
    for (int x = 0; x < leaf.width; ++x) {
      const LeafTrack track{middle + tracks.near_column[x] * views.column_stride,
                            middle + tracks.far_column[x] * views.column_stride,
                            tracks.weight[x],
                            tracks.far_ratio[x],
                            tracks.start[x],
                            tracks.drift[x],
                            rows.first};
      track.add(rows.count, sums + x * rows.count);
    }
  }
}

void sum_leaf(const Hierarchy& hierarchy, const Patch& leaf, const LeafView* leaf_views,
              const PatchViews& views, LeafSums& sums) {
  for (int y = 0; y < leaf.height; ++y) {
    const int64_t column = int64_t(leaf.y - sums.y + y) * sums.width + leaf.x - sums.x;
    sum_line(hierarchy, leaf, leaf_views, views, y, {sums.first_row, sums.rows},
             sums.values + column * sums.rows);
  }
}

}  // namespace
}  // namespace cbct
