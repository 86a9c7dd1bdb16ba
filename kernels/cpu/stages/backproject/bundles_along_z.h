// Backprojection of bundles along z. As in along_z.h, only the row changes along a track.
//
// A lane is a member, so a group is kLanes / kFold slices of a whole family. Each slice loads the
// pixels before and after its row, kFold floats each, and needs no window.
#pragma once

#include "stages/backproject/blocks.h"
#include "stages/backproject/families.h"
#include "stages/backproject/mask.h"
#include "stages/backproject/tracks.h"
#include "stages/common.h"

namespace cbct {
namespace {

constexpr int kBundlesAtOnce = 4;
constexpr int32_t kFourOfLane[] = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3};
constexpr int32_t kEightOfLane[] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
constexpr float kLaneIsMirrored[] = {0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 0, 0, 1, 1, 1, 1};

// (row >> kFractionBits) * kFold, for a row that is not negative: shift by two or three bits less,
// and clear those. It is spelt as a rotation, which on x86 needs no copy of its operand.
template <int kFold>
inline int64_t floats_before_row(int64_t row) {
  constexpr int kRight = kFractionBits - (kFold == 4 ? 2 : 3);
  const uint64_t rotated = uint64_t(row) >> kRight | uint64_t(row) << (64 - kRight);
  return uint32_t(rotated) & ~uint32_t(kFold - 1);
}

// Adds a bundle along track n. `blend(fetch)` interpolates between what `fetch` loads from each
// detector column. `sums` is [slice][member].
template <int kFold, class Blend>
inline void add_track(const FilteredViews& views, const Tracks& tracks, int n, Floats weight,
                      Blend blend, float* __restrict sums) {
  static constexpr int kSlices = kLanes / kFold;  // of a group
  const int64_t step = tracks.row_step[n];
  int64_t row = tracks.row[n] + kZeroRows * kOneRow;  // from the start of the zeros

  // A row's fraction f is kept as the signed integer (f - 1/2) 2^32, which wraps at each whole row.
  const Ints advance = splat(int32_t(step * kSlices));
  Ints fractions = splat(int32_t(row ^ INT32_MIN));
  if constexpr (kSlices > 1) {
    fractions = fractions + load(kFold == 4 ? kFourOfLane : kEightOfLane) * splat(int32_t(step));
  }
  const Floats slope = weight * splat(kRowsAUnit);
  const Floats half = weight * splat(0.5f);

  float* sum = sums + tracks.first_group[n] * kLanes;
  float* const end = sums + tracks.end_group[n] * kLanes;
  const auto add_group = [&](auto limit) {
    int64_t at[kSlices];
    for (int i = 0; i < kSlices; ++i) {
      at[i] = floats_before_row<kFold>(limit(row));
      row += step;
    }
    Floats before, after;
    if constexpr (kSlices == 1) {
      before = blend([&](const float* column) { return load(column + at[0]); });
      after = blend([&](const float* column) { return load(column + at[0] + kFold); });
    } else {  // both rows of half the slices in each, until they are parted
      before = blend([&](const float* column) { return load_rows<kFold>(column, at); });
      after =
          blend([&](const float* column) { return load_rows<kFold>(column, at + kSlices / 2); });
      part_rows<kFold>(before, after);
    }
    const Floats share = fma(to_floats(fractions), slope, half);  // weight * f
    store(sum, fma(after, share, fma(before, weight - share, load(sum))));
    fractions = fractions + advance;
    sum += kLanes;
  };

  if (step * (kSlices - 1) > kOverhangRows * kOneRow) {  // a group may overhang the zeros
    const int64_t last = (kZeroRows + views.rows) * kOneRow;
    const auto clamped = [&](int64_t at) { return clamp(at, 2 * kOneRow, last); };
    while (sum < end) add_group(clamped);
    return;
  }
  const auto as_it_is = [](int64_t at) { return at; };
  while (sum + 3 * kLanes < end) {
    add_group(as_it_is);
    add_group(as_it_is);
    add_group(as_it_is);
    add_group(as_it_is);
  }
  while (sum < end) add_group(as_it_is);
}

// Chooses the detector columns of track n, and how to blend them.
template <int kFold>
CBCT_INLINE_CALLS inline void add_bundle(const FilteredViews& views, const float* bundle,
                                         const Tracks& tracks, int n, float* __restrict sums) {
  // Rows count from the start of the zeros, so that they are never negative.
  const auto column = [&](int i) { return bundle + i * views.column_stride - kFold * kZeroRows; };
  const auto by_side = [](float plain, float mirrored) {
    return kFold == 4 ? splat(plain)
                      : fma(load(kLaneIsMirrored), splat(mirrored - plain), splat(plain));
  };
  const Tracks::Side& plain = tracks.sides[kPlain];
  const Tracks::Side& mirrored = tracks.sides[kFold == 8 ? kMirrored : kPlain];
  const float* near_column = column(tracks.near_column[n]);
  const float* far_column = column(plain.far_column[n]);
  const Floats weight = by_side(plain.weight[n], mirrored.weight[n]);
  if (plain.far_column[n] == mirrored.far_column[n]) {
    const Floats ratio = by_side(plain.far_ratio[n], mirrored.far_ratio[n]);
    const auto two = [&](auto fetch) { return fma(fetch(far_column), ratio, fetch(near_column)); };
    return add_track<kFold>(views, tracks, n, weight, two, sums);
  }
  // With the axis off a pixel's centre or edge, the near column may lie between the two sides.
  const float* other_column = column(mirrored.far_column[n]);
  const Floats ratio = by_side(plain.far_ratio[n], 0);
  const Floats other = by_side(0, mirrored.far_ratio[n]);
  const auto three = [&](auto fetch) {
    return fma(fetch(other_column), other, fma(fetch(far_column), ratio, fetch(near_column)));
  };
  add_track<kFold>(views, tracks, n, weight, three, sums);
}

// After the last pass.
template <int kFold>
void add_family_to_slab(const Family& family, const float* sums, Range slices, Slab& slab) {
  alignas(64) float columns[kFold][kChunkSlices];
  const float share = family.share;
  for (int z = 0; z < slices.count; ++z) {
    for (int k = 0; k < kFold; ++k) columns[k][z] = share * sums[kFold * z + k];
  }
  for (int k = 0; k < kFold; ++k) {
    add_to_slab(columns[k], column_of_member(family.last_lead, k, slab.nx - 1), slices,
                {0, slices.count}, slab);
  }
}

// Those whose first lead is in the tile. Returns how many.
template <int kFold>
int find_families(const FilteredViews& views, const Matrices& matrices, const Mask& mask,
                  const Slab& slab, const Tile& tile, Family* families) {
  const Range slices = {tile.z, tile.depth};
  const Span* spans = spans_at(mask, slab, tile.z);
  const int last = slab.nx - 1;
  int count = 0;
  for (int y = tile.y; y < tile.y + tile.height; ++y) {
    for (int x = tile.x; x < tile.x + tile.width; ++x) {
      const float share = share_of_family<kFold>({x, y}, last);
      if (share == 0 || is_family_masked<kFold>(spans, {x, y}, last)) continue;
      Family& family = families[count++];
      family.last_lead = last_lead_of<kFold>({x, y}, last);
      family.share = share;
      find_tracks<kLanes / kFold, kFold == 8>(views, matrices, slab, x, y, slices, family.tracks);
    }
  }
  return count;
}

// A few bundles at a time go over the whole tile, so that their detector columns stay in cache.
template <int kFold>
void backproject_families(const FilteredViews& views, const Matrices& matrices, const Mask& mask,
                          const Tile& tile, TileScratch& scratch, Slab& slab) {
  constexpr int kLongestBundledGroup = kWidestVector / kSideMembers;
  const Range slices = {tile.z, tile.depth};
  const int floats = kFold * round_up(slices.count, kLongestBundledGroup);
  const int last = slab.nx - 1;
  const int count = find_families<kFold>(views, matrices, mask, slab, tile, scratch.families);
  const int bundles = views.bundles;
  for (int pass = 0; pass < kFold; ++pass) {
    for (int first = 0; first < bundles; first += kBundlesAtOnce) {
      for (int i = 0; i < count; ++i) {
        const Family& family = scratch.families[i];
        float* sums = scratch.sums + i * floats;
        if (first == 0) start_pass(pass, floats, sums);
        const bool is_last = pass == kFold - 1 && first + kBundlesAtOnce >= bundles;
        for (int k = 0; is_last && k < kFold; ++k) {
          prefetch_column(slab, column_of_member(family.last_lead, k, last), slices,
                          {0, slices.count});
        }
        for (int bundle = first; bundle < lesser(first + kBundlesAtOnce, bundles); ++bundle) {
          const int n = pass * bundles + bundle;
          if (!family.tracks.end_group[n]) continue;
          add_bundle<kFold>(views, views.first + bundle * views.bundle_stride, family.tracks, n,
                            sums);
        }
        if (is_last) add_family_to_slab<kFold>(family, sums, slices, slab);
      }
    }
  }
}

void backproject_bundles_along_z(const FilteredViews& views, const Matrices& matrices,
                                 const Mask& mask, const Tile& tile, TileScratch& scratch,
                                 Slab& slab) {
  const auto backproject = views.fold == 4 ? backproject_families<4> : backproject_families<8>;
  backproject(views, matrices, mask, tile, scratch, slab);
}

}  // namespace
}  // namespace cbct
