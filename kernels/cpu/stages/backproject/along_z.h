// Backprojection of single views along z, for an upright detector. README.md follows one voxel.
//
// Along its track a voxel column keeps its detector column and its weight, and only the row grows.
// Filtered views are stored with rows contiguous, so two loads and one FMA blend a window of the
// two detector columns. Each voxel has a pair of lanes, for the rows before and after it, and one
// permute fills them all from the window. The two products of a voxel are summed apart until the
// batch ends. No gather, divide or bounds test is in the loop.
#pragma once

#include "stages/backproject/blocks.h"
#include "stages/backproject/mask.h"
#include "stages/backproject/tracks.h"
#include "stages/common.h"

namespace cbct {
namespace {

constexpr int kGroupVoxels = kLanes / 2;
constexpr int32_t kPairOfLane[] = {0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7};
constexpr int32_t kPlaceInPair[] = {0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1};

struct Unscaled {
  Floats operator()(Floats weights) const { return weights; }
};

// Adds view n along its track. `pairs` is [slice][2]. `scale` is given each group's weights in
// turn.
template <class Scale = Unscaled>
inline void add_view(const FilteredViews& views, const Tracks& tracks, int n,
                     float* __restrict pairs, Scale scale = {}) {
  const Tracks::Side& side = tracks.sides[kPlain];
  const float* view = views.first + n * views.bundle_stride;
  const float* near_column = view + tracks.near_column[n] * views.column_stride;
  const float* far_column = view + side.far_column[n] * views.column_stride;
  const int64_t step = tracks.row_step[n];
  int64_t row = tracks.row[n];  // of the group's first voxel

  // How far each voxel lies beyond the group's first, in rows, as 4.28 fixed point.
  const Ints offsets = load(kPairOfLane) * splat(int32_t(step >> 4));
  // A row's fraction f is kept as the signed integer (f - 1/2) 2^32, which wraps at each whole row.
  const Ints offset_fractions = times_16(offsets) + splat(INT32_MIN);
  const Ints advance = splat(int32_t(step * kGroupVoxels));
  Ints fractions = offset_fractions + splat(int32_t(row));

  // fractions * slope + half is weight * (1 - f) in the first lane of a pair, weight * f in the
  // second.
  const Floats far_ratio = splat(side.far_ratio[n]);
  const Floats weight = splat(side.weight[n]);
  const Floats slope = weight * (load(kSignInPair) * splat(kRowsAUnit));
  const Floats half = weight * splat(0.5f);

  float* sum = pairs + tracks.first_group[n] * kLanes;
  float* const end = pairs + tracks.end_group[n] * kLanes;
  const auto add_group = [&](Floats neighbours) {
    const Floats shares = fma(to_floats(fractions), slope, half);
    store(sum, fma(neighbours, scale(shares), load(sum)));
    fractions = fractions + advance;
    row += step * kGroupVoxels;
    sum += kLanes;
  };

  const bool fits_one_window = step <= 2 * kOneRow;
  if (kCanPermute && fits_one_window) {
    const Ints whole_offsets = top_four_bits(offsets) + load(kPlaceInPair);
    CBCT_UNROLL_TWICE
    while (sum < end) {
      const int64_t at = row >> kFractionBits;
      const Floats window = fma(load(far_column + at), far_ratio, load(near_column + at));
      // A fraction that is less than its offset's has wrapped, and carries one row.
      const Ints lanes = add_one_if_less(whole_offsets, fractions, offset_fractions);
      add_group(permute(window, lanes));
    }
    return;
  }

  // Coarse voxels load a pair each. The first and last group may overhang the zeros.
  const auto add_apart = [&](auto limit) {
    int64_t at[kGroupVoxels];
    for (int i = 0; i < kGroupVoxels; ++i) at[i] = limit((row + i * step) >> kFractionBits);
    add_group(fma(load_pairs(far_column, at), far_ratio, load_pairs(near_column, at)));
  };
  // Off the detector, the nearest pair of zeros is read.
  const auto clamped = [&](int64_t at) { return clamp<int64_t>(at, -2, views.rows); };
  const auto as_it_is = [](int64_t at) { return at; };
  add_apart(clamped);
  while (sum + kLanes < end) add_apart(as_it_is);
  if (sum < end) add_apart(clamped);
}

// A short track ends before the processor has noticed where it is going.
inline void prefetch_track(const FilteredViews& views, const Tracks& tracks, int n) {
  constexpr int kRows = 80;
  const float* start = views.first + n * views.bundle_stride + (tracks.row[n] >> kFractionBits);
  prefetch_to_read(start + tracks.near_column[n] * views.column_stride, kRows);
  prefetch_to_read(start + tracks.sides[kPlain].far_column[n] * views.column_stride, kRows);
}

// The slices of the chunk that any track covers, in whole groups but for the chunk's last.
inline Range slices_hit(const Tracks& tracks, int count, int depth) {
  int first = depth, end = 0;
  for (int n = 0; n < count; ++n) {
    first = lesser(first, tracks.end_group[n] ? tracks.first_group[n] * kGroupVoxels : depth);
    end = greater(end, tracks.end_group[n] * kGroupVoxels);
  }
  return {first, lesser(end, depth) - first};
}

// `adder_for(voxel column, tracks)` gives what adds one view to that column's pairs. kInBands is
// for views that are zero outside the matrices' bands, and so cover only part of most chunks.
template <bool kInBands, class AdderFor>
inline void sum_voxel_columns(const FilteredViews& views, const Matrices& matrices,
                              const Mask& mask, const Tile& tile, Slab& slab, AdderFor adder_for) {
  const Range slices = {tile.z, tile.depth};
  const Span* spans = spans_at(mask, slab, tile.z);
  alignas(64) float pairs[2 * kChunkSlices];
  alignas(64) float sums[kChunkSlices];
  alignas(64) Tracks tracks;
  for (int y = tile.y; y < tile.y + tile.height; ++y) {
    for (int x = tile.x; x < tile.x + tile.width; ++x) {
      if (is_masked(spans, {x, y})) continue;
      find_tracks<kGroupVoxels, false, kInBands>(views, matrices, slab, x, y, slices, tracks);
      const Range hit =
          kInBands ? slices_hit(tracks, matrices.count, slices.count) : Range{0, slices.count};
      if (hit.count <= 0) continue;
      prefetch_column(slab, {x, y}, slices, hit);
      for (int z = hit.first; z < end_of(hit); z += kGroupVoxels) store(pairs + 2 * z, splat(0.f));
      const auto add = adder_for(VoxelColumn{x, y}, tracks);
      for (int n = 0; n < views.bundles; ++n) {
        if (kInBands && n + 1 < views.bundles && tracks.end_group[n + 1]) {
          prefetch_track(views, tracks, n + 1);
        }
        if (tracks.end_group[n]) add(n, pairs);
      }
      for (int z = hit.first; z < end_of(hit); ++z) sums[z] = pairs[2 * z] + pairs[2 * z + 1];
      add_to_slab(sums, {x, y}, slices, hit, slab);
    }
  }
}

void backproject_along_z(const FilteredViews& views, const Matrices& matrices, const Mask& mask,
                         const Tile& tile, TileScratch&, Slab& slab) {
  sum_voxel_columns<false>(views, matrices, mask, tile, slab, [&](VoxelColumn, Tracks& tracks) {
    return [&](int n, float* pairs) { add_view(views, tracks, n, pairs); };
  });
}

}  // namespace
}  // namespace cbct
