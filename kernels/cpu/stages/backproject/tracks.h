// A track is the line on which a voxel column falls in an upright view. It has one detector column
// and one weight, and a row that grows linearly with z. All division and clipping is done here,
// once a chunk, in loops over the views that compilers vectorise.
//
// Rows are fixed-point numbers that grow without rounding, so a voxel gets the same bits whichever
// slab, chunk or thread it is in.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

constexpr float kRowsAUnit = 0x1p-32f;

// Limits that keep a step from being zero, and everything within the range of `to_fixed`.
constexpr double kLeastRowStep = 1e-12;
constexpr double kMostRowStep = 0x1p15;
constexpr double kMostRow = 0x1p18;

// The last bit of a double near 1.5 * 2^24 is worth 2^-28, so adding that rounds to 28 bits of
// fraction. The four bits to spare let along_z.h keep whole rows in a 32-bit lane too.
inline double to_28_bits(double value) {
  constexpr double kRounder = 0x1.8p24;
  return (value + kRounder) - kRounder;
}

// Near 1.5 * 2^20 it is worth 2^-32, so the low bits of the sum are the value in 32.32 fixed point.
// Unlike a cast to int64_t, this vectorises in AVX2.
inline int64_t to_fixed(double value) {
  constexpr double kRounder = 0x1.8p20;
  return bits_as<int64_t>(value + kRounder) - bits_as<int64_t>(kRounder);
}

// Finds the detector column, and the nearness 1 / w, for the first `count` entries.
inline void find_columns(const Matrices& matrices, int x, int y, int count, double* columns,
                         double* nearness) {
  for (int n = 0; n < count; ++n) {
    nearness[n] = 1 / (matrices.w[0][n] * x + matrices.w[1][n] * y + matrices.w[3][n]);
    columns[n] = (matrices.a[0][n] * x + matrices.a[1][n] * y + matrices.a[3][n]) * nearness[n];
  }
  const ColumnMap& map = matrices.column_map;
  for (int n = 0; map.columns && n < count; ++n) {
    const double position = clamp(columns[n], 0.0, map.size - 1.0);
    const auto look_up = [&](const float* table) {
      const float* entry = table + int(position);
      return entry[0] + (position - int(position)) * (entry[1] - entry[0]);
    };
    columns[n] = look_up(map.columns);
    nearness[n] *= look_up(map.cosines);
  }
}

// `slices` is a chunk of the slab, and a group is kGroup of its voxels.
template <int kGroup, bool kHasMirror = false, bool kInBands = false>
void find_tracks(const FilteredViews& views, const Matrices& matrices, const Slab& slab, int x,
                 int y, Range slices, Tracks& __restrict tracks) {
  const int count = matrices.count / kWidestVector * kWidestVector;  // so that loops have no tail
  double columns[kBatchViews], nearness[kBatchViews];
  find_columns(matrices, x, y, count, columns, nearness);

  const double width = views.columns;
  const double rows = views.rows;
  // The two sides share the near column of the point midway between them.
  const double midway = (views.side_offsets[kPlain] + views.side_offsets[kMirrored]) / 2;
  const double to_mirrored = views.side_offsets[kMirrored] - midway;
  const double first_z = slab.slices.first + slices.first;
  const double depth = slices.count;
  const double last_z = slab.nz - 1;
  const double middle_row = matrices.middle_row;
  const double diverge = matrices.rows_diverge;  // 0 or 1, to choose without a branch
  for (int n = 0; n < count; ++n) {
    // The two columns. `shifted` counts from column -1, so that a cast rounds it down.
    const double shifted = clamp(columns[n] + (1 + midway), 0.0, width + 1);
    const int nearest = int(shifted + 0.5);
    tracks.near_column[n] = nearest - 1;
    const auto place = [&](Tracks::Side& side, double beyond_near) {
      const double far_share = fabs(beyond_near);
      const int is_after = int(beyond_near + 1);
      side.far_column[n] = nearest + 2 * is_after - 2;  // the near column + 1 or - 1
      side.far_ratio[n] = float(far_share) / float(1 - far_share);
      side.weight[n] = float(nearness[n] * nearness[n] * (1 - far_share));
    };
    place(tracks.sides[kPlain], shifted - nearest - to_mirrored);
    if (kHasMirror) place(tracks.sides[kMirrored], shifted - nearest + to_mirrored);

    // Slice z of the grid falls on row_at_0 + z * step.
    const double scale = diverge * nearness[n] + (1 - diverge);
    const double step = greater(matrices.b[2][n] * scale, kLeastRowStep);
    const double slices_a_row = 1 / step;
    const double row_at_0 =
        matrices.row_origin[n] +
        (matrices.b[0][n] * x + matrices.b[1][n] * y + matrices.b[3][n]) * scale;

    // The slices of the chunk that fall between the zero rows above and below the view.
    double below = matrices.first_row[n] - 1;
    double height = rows + 1;
    if (kInBands) {
      const double above =
          lesser(below + height, matrices.band_high[n] + matrices.band_slope[n] * shifted);
      below = greater(below, matrices.band_low[n] + matrices.band_slope[n] * shifted);
      height = above - below;
    }
    const double enters = (below - row_at_0) * slices_a_row - first_z;
    const bool is_within_columns = shifted * (width + 1 - shifted) > 0;
    const double leaves = is_within_columns ? enters + height * slices_a_row : -1;
    const int first = int(clamp(enters + 1, 0.0, depth));
    const int end = int(clamp(leaves + 1, 0.0, depth));
    const int first_group = int(unsigned(first) / kGroup);
    tracks.first_group[n] = first_group;
    tracks.end_group[n] = end > first ? int(unsigned(end + kGroup - 1) / kGroup) : 0;

    // The row is rounded once, at a slice that does not depend on the slab: that which falls
    // nearest to the detector's middle.
    const double anchor = int(clamp((middle_row - row_at_0) * slices_a_row + 0.5, 0.0, last_z));
    const double exact_step = to_28_bits(lesser(step, kMostRowStep));
    const double from_anchor = first_z + first_group * kGroup - anchor;
    const double row = to_28_bits(row_at_0 + anchor * step) + from_anchor * exact_step;
    tracks.row[n] = to_fixed(clamp(row - matrices.first_row[n], -kMostRow, kMostRow));
    tracks.row_step[n] = to_fixed(exact_step);
  }
}

}  // namespace
}  // namespace cbct
