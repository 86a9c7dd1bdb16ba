// Where the voxel columns of a box fall in one view. Plain loops, which compilers vectorise.
#pragma once

#include "stages/common.h"

namespace cbct {
namespace {

inline double at(const double* terms, double x, double y) {
  return terms[0] * x + terms[1] * y + terms[2];
}

inline float* image_of(const Panel& panel, const PaddedLines& images, int view) {
  return images.first + int64_t(view) * (panel.image_columns + kSpareColumns) * images.stride;
}

// Trapezoids across the image's columns.
struct Footprints {
  int32_t first[kBoxColumns], count[kBoxColumns];  // of the columns that each touches
  int widest;
  float knots[4][kBoxColumns];  // in rising order, from the edge of column `first`
  float shares[kColumnsAtOnce][kBoxColumns];

  void find(const Panel& panel, const Frame& frame, const Voxels& voxels, Box box) {
    // Columns count from a whole one near the box, which keeps their fractions exact in float.
    const double x = box.x + 0.5, y = box.y + 0.5, depth = at(frame.w, x, y);
    const double place = depth > panel.nearest ? at(frame.a, x, y) / depth : 0;
    const int origin = int(clamp<double>(place, 0, panel.image_columns));
    const float a0 = float(at(frame.a, x, y) - origin * depth), w0 = float(depth);
    const float ax = float(frame.a[0] - origin * frame.w[0]), wx = float(frame.w[0]);
    const float ay = float(frame.a[1] - origin * frame.w[1]), wy = float(frame.w[1]);
    const float left = float(-origin), right = float(panel.image_columns - origin);
    const float nearest = panel.nearest;
    const int width = voxels.nx - box.x, height = voxels.ny - box.y;
    int most = 0;
    for (int n = 0; n < kBoxColumns; ++n) {
      const int i = n % kBoxWidth, j = n / kBoxWidth;
      const float a = a0 + ax * float(i) + ay * float(j);
      const float ahead = w0 + wx * float(i) + wy * float(j), w = greater(ahead, nearest);
      const auto corner = [&](float dx, float dy) {
        return (a + (ax * dx + ay * dy)) / (w + (wx * dx + wy * dy));
      };
      const float p = corner(-0.5f, -0.5f), q = corner(0.5f, 0.5f);
      const float r = corner(-0.5f, 0.5f), s = corner(0.5f, -0.5f);
      const float low = lesser(lesser(p, q), lesser(r, s));
      const float high = greater(greater(p, q), greater(r, s));
      const float one = greater(lesser(p, q), lesser(r, s));
      const float other = lesser(greater(p, q), greater(r, s));
      const int start = int(clamp(low, left, right) - left);
      const int stop = int(right - left) - int(right - clamp(high, left, right));
      const float edge = float(start) + left;
      knots[0][n] = low - edge;
      knots[1][n] = lesser(one, other) - edge;
      knots[2][n] = greater(one, other) - edge;
      knots[3][n] = high - edge;
      first[n] = start;
      count[n] = ((ahead > nearest) & (i < width) & (j < height)) ? stop - start : 0;
      most = greater(most, count[n]);
    }
    widest = most;
  }

  // The areas over the columns from `first + done` on.
  void share(int done) {
    for (int n = 0; n < kBoxColumns; ++n) {
      const float a = knots[0][n], b = knots[1][n], c = knots[2][n], d = knots[3][n];
      const float rising = 0.5f / greater(b - a, 1e-20f), falling = 0.5f / greater(d - c, 1e-20f);
      const auto area_before = [&](int column) {
        const float edge = float(done + column);
        const float rise = clamp(edge, a, b) - a, fall = clamp(edge, c, d) - c;
        return clamp(edge, b, d) - b + rise * rise * rising - fall * fall * falling;
      };
      float before = area_before(0);
      CBCT_UNROLL_FULLY
      for (int k = 0; k < kColumnsAtOnce; ++k) {
        const float after = area_before(k + 1);
        shares[k][n] = greater(after - before, 0.0f);
        before = after;
      }
    }
  }
};

template <int kValue>
struct Constant {
  static constexpr int value = kValue;
};

// Calls `use` with a type whose `value` is the number of columns, so that its loops unroll.
template <class Use>
inline void with_columns(int count, Use use) {
  if (count == 2) return use(Constant<2>());
  if (count == 3) return use(Constant<3>());
  if (count == 1) return use(Constant<1>());
  use(Constant<kColumnsAtOnce>());
}

}  // namespace
}  // namespace cbct
