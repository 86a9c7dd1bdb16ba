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
    around[3] = own[i - 1], around[4] = own[i + 1];
    around[5] = below[i - 1], around[6] = below[i], around[7] = below[i + 1];
  }

  void along_row(int i, float (&around)[kNeighbours]) const {
    for (int k = 0; k < kReach; ++k)
      around[k] = own[i - 1 - k], around[kReach + k] = own[i + 1 + k];
    for (int k = 2 * kReach; k < kNeighbours; ++k) around[k] = NAN;
  }

  bool is_smooth(int i, float threshold) const {
    return fabsf(2 * own[i] - own[i - 1] - own[i + 1]) < threshold &&
           fabsf(2 * own[i] - above[i] - below[i]) < threshold;
  }
};

// `gather(column, around)` gives a pixel's neighbours.
template <class Gather>
inline int replace_among(const RowAndNeighbours rows, Gather gather, float threshold, Range columns,
                         float* __restrict line) {
  // If most neighbours are close, then so is their median. That clears nearly every row.
  int fewest_close = kNeighbours;
  for (int i = columns.first; i < end_of(columns); ++i) {
    float around[kNeighbours];
    gather(i, around);
    int close = 0;
    for (const float neighbour : around) close += fabsf(rows.own[i] - neighbour) <= threshold;
    line[i] = 2 * close > kNeighbours ? rows.own[i] : NAN;
    fewest_close = lesser(fewest_close, close);
  }
  if (2 * fewest_close > kNeighbours) return 0;

  int replaced = 0;
  for_each_not_finite(line, columns, [&](int i) {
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
