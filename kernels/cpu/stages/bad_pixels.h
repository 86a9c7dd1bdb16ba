// Pixels that stand out from their neighbours are replaced, as in cbct/pixels/bad_pixels.py.
#pragma once

#include "stages/common.h"
#include "stages/read_pixels.h"

namespace cbct {
namespace {

constexpr int kNeighbours = 8;
constexpr int kReach = 3;  // columns, on a detector of one or two rows

inline void order(float& a, float& b) {
  const float low = lesser(a, b);
  b = greater(a, b);
  a = low;
}

// Batcher's network, which needs no branch.
inline void sort_neighbours(float (&v)[kNeighbours]) {
  order(v[0], v[1]), order(v[2], v[3]), order(v[4], v[5]), order(v[6], v[7]);
  order(v[0], v[2]), order(v[1], v[3]), order(v[4], v[6]), order(v[5], v[7]);
  order(v[1], v[2]), order(v[5], v[6]);
  order(v[0], v[4]), order(v[1], v[5]), order(v[2], v[6]), order(v[3], v[7]);
  order(v[2], v[4]), order(v[3], v[5]);
  order(v[1], v[2]), order(v[3], v[4]), order(v[5], v[6]);
}

// Returns whether `value` was bad, and has been replaced.
inline bool replace_if_bad(float (&around)[kNeighbours], float threshold, float& value) {
  int count = 0;
  for (float& neighbour : around) {
    count += is_finite(neighbour);
    neighbour = is_finite(neighbour) ? neighbour : INFINITY;
  }
  if (!count) return false;
  sort_neighbours(around);
  const auto ranked = [&](int rank) { return around[clamp(rank, 0, count - 1)]; };
  const float median = (ranked((count - 1) / 2) + ranked(count / 2)) / 2;
  // On an edge the neighbours differ on both sides of their median; beside a cluster, on one.
  const float leeway = greater(lesser(ranked(count - 2) - median, median - ranked(1)), 0.f);
  if (fabsf(value - median) <= threshold + 3 * leeway) return false;
  value = median;
  return true;
}

// Three rows, which reach kReach columns beyond those that are made.
struct RowAndNeighbours {
  const float *above, *own, *below;

  void ring(int i, float (&around)[kNeighbours]) const {
    around[0] = above[i - 1], around[1] = above[i], around[2] = above[i + 1];
    around[3] = below[i - 1], around[4] = below[i], around[5] = below[i + 1];
    around[6] = own[i - 1], around[7] = own[i + 1];
  }

  void along_row(int i, float (&around)[kNeighbours]) const {
    around[0] = own[i - 3], around[1] = own[i - 2], around[2] = NAN;
    around[3] = own[i + 3], around[4] = own[i + 2], around[5] = NAN;
    around[6] = own[i - 1], around[7] = own[i + 1];
  }

  bool is_smooth(int i, float threshold) const {
    return fabsf(2 * own[i] - own[i - 1] - own[i + 1]) < threshold &&
           fabsf(2 * own[i] - above[i] - below[i]) < threshold;
  }
};

inline int32_t middle_of(int32_t a, int32_t b, int32_t c) {
  return greater(lesser(a, b), lesser(greater(a, b), c));
}

// A distance within which five of the neighbours lie, and so their median too. It is given as the
// bits of a float, which sort alike but put NaN last.
inline int32_t reach_of_most(float value, const float (&around)[kNeighbours]) {
  int32_t apart[kNeighbours];
  for (int k = 0; k < kNeighbours; ++k)
    apart[k] = bits_as<int32_t>(value - around[k]) & kMagnitudeMask;
  const int32_t of_threes =
      greater(middle_of(apart[0], apart[1], apart[2]), middle_of(apart[3], apart[4], apart[5]));
  return greater(of_threes, lesser(apart[6], apart[7]));
}

// `gather(column, around)` gives a pixel's neighbours.
template <class Gather>
inline int replace_among(const RowAndNeighbours rows, Gather gather, float threshold, Range columns,
                         float* __restrict line) {
  // This clears nearly every row.
  const int32_t limit = bits_as<int32_t>(threshold);
  int32_t farthest = 0;
  for (int i = columns.first; i < end_of(columns); ++i) {
    float around[kNeighbours];
    gather(i, around);
    const int32_t reach = reach_of_most(rows.own[i], around);
    line[i] = reach <= limit ? rows.own[i] : NAN;
    farthest = greater(farthest, reach);
  }
  if (farthest <= limit) return 0;

  int replaced = 0;
  for_each_nan(line, columns, [&](int i) {
    line[i] = rows.own[i];
    if (rows.is_smooth(i, threshold)) return;
    float around[kNeighbours];
    gather(i, around);
    replaced += replace_if_bad(around, threshold, line[i]);
  });
  return replaced;
}

// Returns how many pixels were replaced.
int replace_bad_pixels(const Calibration& calibration, const RowAndNeighbours rows, Range columns,
                       float* line) {
  const auto ring = [=](int i, auto& around) { rows.ring(i, around); };
  const auto along_row = [=](int i, auto& around) { rows.along_row(i, around); };
  return calibration.height > 2
             ? replace_among(rows, ring, calibration.threshold, columns, line)
             : replace_among(rows, along_row, calibration.threshold, columns, line);
}

}  // namespace
}  // namespace cbct
