// Means of a line of cells over even intervals: of slices over rows, or of rows over slices.
//
// With a step near 1, lane l of a vector needs only the cells near base + l. So a tap is one
// unaligned load, weighed by how much of each lane's interval that cell covers, and three taps
// serve the usual scan with no gather or permute. Any other step only takes more taps.
#pragma once

#include "stages/projector/footprints.h"

namespace cbct {
namespace {

inline uint64_t as_position(double value) {
  return uint64_t(int64_t(clamp(value, -1e9, 1e9) * double(kOneRow)));
}

// For each voxel column of a box: interval r covers the cells from start + r step, for one step.
struct Intervals {
  double start[kBoxColumns], step[kBoxColumns];
  float inverse[kBoxColumns];                     // of the step
  int32_t first[kBoxColumns], stop[kBoxColumns];  // those that meet a cell; first is a vector's
  int32_t taps[kBoxColumns];
  int cells;

  // `wanted` begins on a vector.
  template <bool kAreSlices>
  void find(const Frame& frame, Box box, int cell_count, Range wanted) {
    cells = cell_count;
    const double x = box.x + 0.5, y = box.y + 0.5, low = wanted.first, high = end_of(wanted);
    const double z0 = at(frame.start, x, y), zx = frame.start[0], zy = frame.start[1];
    const double h0 = at(frame.step, x, y), hx = frame.step[0], hy = frame.step[1];
    for (int n = 0; n < kBoxColumns; ++n) {
      const double i = n % kBoxWidth, j = n / kBoxWidth;
      const double z = z0 + zx * i + zy * j, height = greater(h0 + hx * i + hy * j, 1e-9);
      const double rows = 1 / height, row = -z * rows;
      const double size = kAreSlices ? rows : height, density = kAreSlices ? height : rows;
      const double begin = kAreSlices ? z : row;
      start[n] = kAreSlices ? row : z;
      step[n] = size;
      inverse[n] = float(density);
      first[n] = int(clamp(begin, low, high)) & -kLanes;
      const double end = begin + cell_count * density;
      stop[n] = int(clamp(((begin < high) & (end > low)) ? end + 1 : 0, 0.0, high));
      taps[n] = int(lesser(2 + size + (kLanes - 1) * fabs(size - 1), 1e9));
    }
  }

  // Calls use(r, means) for each vector of intervals. The line has 2 kLanes zeros at each end.
  template <class Use>
  void for_each_vector(int n, const float* line, Use use) const {
    if (taps[n] <= 3) return run<3>(n, line, use);
    if (taps[n] == 4) return run<4>(n, line, use);
    if (taps[n] == 5) return run<5>(n, line, use);
    if (taps[n] == 6) return run<6>(n, line, use);
    run<0>(n, line, use);
  }

 private:
  template <int kTaps, class Use>
  inline void run(int n, const float* line, Use use) const {
    // Lane l begins `fraction + offset` cells after base + l, and no offset is negative.
    const double drift = step[n] - 1, lean = lesser(0.0, (kLanes - 1) * drift);
    const Floats offsets = fma(load(kLaneNumbers), splat(float(drift)), splat(float(-lean)));
    const uint64_t stride = as_position(step[n]) * kLanes;
    uint64_t position = as_position(start[n] + lean) + stride * uint64_t(first[n] / kLanes);
    // Less a half, so that it converts as a signed number.
    Ints fraction = splat(int32_t(uint32_t(position) ^ 0x80000000u));
    const Ints advance = splat(int32_t(uint32_t(stride)));
    const Floats per_cell = splat(inverse[n]),
                 scale = per_cell * splat(float(-1 / double(kOneRow)));
    const Floats in_first_cell = (splat(0.5f) - offsets) * per_cell;
    const Floats zero = splat(0.0f), one = splat(1.0f);
    const int end = stop[n], tap_count = taps[n], cell_count = cells;

    for (int r = first[n]; r < end; r += kLanes) {
      const int64_t base = int64_t(position) >> 32;
      // The share of each interval that lies before the end of the tap's cell.
      Floats reach = fma(to_floats(fraction), scale, in_first_cell), sum = zero;
      if constexpr (kTaps > 0) {
        Floats before = clamp(reach, zero, one);
        sum = before * load(line + base);
        CBCT_UNROLL_FULLY
        for (int k = 1; k < kTaps - 1; ++k) {
          reach = reach + per_cell;
          const Floats after = clamp(reach, zero, one);
          sum = fma(after - before, load(line + base + k), sum);
          before = after;
        }
        sum = fma(one - before, load(line + base + kTaps - 1), sum);
      } else {
        const int64_t skipped = greater<int64_t>(0, 1 - kLanes - base);
        const int64_t last = lesser<int64_t>(tap_count, cell_count - base);
        Floats k = splat(float(skipped));
        Floats before = clamp(fma(k - one, per_cell, reach), zero, one);
        for (int64_t tap = skipped; tap < last; ++tap, k = k + one) {
          const Floats after = clamp(fma(k, per_cell, reach), zero, one);
          sum = fma(after - before, load(line + base + tap), sum);
          before = after;
        }
      }
      use(r, sum);
      position += stride;
      fraction = fraction + advance;
    }
  }
};

}  // namespace
}  // namespace cbct
