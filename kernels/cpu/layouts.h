// What host/ lays out in memory for the stages. Plain data only: see tables.h.
#pragma once

#include "tables.h"

namespace cbct {

constexpr int kWidestVector = 16;  // floats, and also a cache line

// Rows of a batch, kept for a stage that needs their neighbours: [view][row][column].
struct RowBuffer {
  float* first;  // null if that stage is not in use
  int64_t stride;
  int rows;  // of each view
};

constexpr int kTapsBefore = 2;  // columns left of the pixel at or before a resampled position

// Copies of the end pixel on each side of a measured row. Resampling loads a whole vector at its
// last tap, which lies three pixels on.
constexpr int kEdgeCopies = kWidestVector + kResamplingTaps / 2;

// A thread's lines for the corrections, each as long as a stored row and with room at both ends.
struct CorrectionScratch {
  // The neighbours of bad pixels, kept for the view's next rows. Stored row r is at r % 3.
  struct Neighbour {
    float* line;
    int view, row;  // -1 for none
    int starved;
  } neighbours[3];
  float* unbinned;
  float* sum;  // of the rows that are binned
};

// Columns that are smoothed at once, and also the most taps for that.
constexpr int kStripColumns = 64;

// Scratch for estimating one row's stripes. Each line has room for a strip at both ends.
struct RunLines {
  float* first;  // of a line for each run, and one more
  int64_t stride;
  double* padded;  // one line
};

// Upright pixels that are placed relative to the first of them, so that float32 is enough.
constexpr int kStretch = 64;

// Views that one homography resamples, with a view in each lane: see stages/across_views.h.
struct ViewVector {
  int views[kWidestVector];  // of the batch; -1 in a lane that has none
  float* measured;           // [measured row][column][lane], from kTapsBefore before column 0
  int64_t row_stride;
  // Those of `Weights`, as [upright column][lane].
  float* column_weights;
  double* column_terms;
};

// A complex number, in the form that multiplies a vector of (real, imaginary) pairs.
struct Factor {
  float real[2];       // twice
  float imaginary[2];  // negated, and as it is
};

// Both in the order in which stages/filter_fft.h meets them.
struct FftFactors {
  const Factor* spectrum;
  const Factor* twiddles;
};

// Zeros between stored columns, in place of a bounds test. The voxels of one vector may overhang
// the detector by 7 steps of 2 rows, and interpolation reaches 2 rows further at each end.
constexpr int kOverhangRows = 14;
constexpr int kZeroRows = kOverhangRows + 4;

// Members 0 to 3 of a bundle are its plain side, and members 4 to 7 its mirrored side.
constexpr int kSideMembers = 4;
constexpr int kPlain = 0;
constexpr int kMirrored = 1;

// The filter's output and backprojection's input: [bundle][column][row][member], with zeros all
// round. A view without symmetry is a bundle of one. README.md has a picture.
struct FilteredViews {
  float* first;  // column 0, row 0 of bundle 0
  int64_t column_stride, bundle_stride;
  int fold;
  int columns;
  int rows;  // the filtered rows, made even; 1 for a sinogram, whose columns are adjacent
  // The filter's output j is stored in column first_column + j, or on the mirrored side in column
  // mirrored_column - j.
  int first_column, mirrored_column;
  double side_offsets[2];  // how far each side lies beyond the column that `Matrices` give

  int bundles;                    // in the present batch
  bool upside_down[kBatchViews];  // for each bundle; so stored that its rows rise with z
};

// Where the voxels fall on the filtered views as they are stored:
//
//   (a, b, w) = matrix (x, y, z, 1)    column = a / w    row = row_origin + b / w - first_row
//
// Each coefficient has an array of its own, so that loops over the entries vectorise. Entry
// pass * bundles + n is for bundle n in that pass (stages/backproject/families.h). Single views
// have one pass, so entry n is view n.
struct Matrices {
  double a[4][kBatchViews], b[4][kBatchViews], w[4][kBatchViews];
  double row_origin[kBatchViews], first_row[kBatchViews];
  int count;  // a multiple of the widest vector; the last entry is repeated up to it

  ColumnMap column_map;  // if there is one, a / w is a place in it
  bool rows_diverge;     // if not, b is not divided by w
  int middle_row;        // of the whole detector, and so the same in every slab

  const float* shares;  // of single views, or null
  Knots knots;
  // With shares: in column c - 1, a view is zero but between the rows low and high, plus slope * c.
  double band_low[kBatchViews], band_high[kBatchViews], band_slope[kBatchViews];
};

// A voxel column is the voxels that share x and y. It is summed a chunk of slices at a time.
constexpr int kChunkSlices = 256;  // at most

struct VoxelColumn {
  int x, y;
};

// A segment is a run of voxels along x that are placed relative to the first.
constexpr int kSegmentVoxels = 64;  // at most

// A tile is the box of voxels that one task sums.
struct Tile {
  int x, y, z;  // z counts from the slab's first slice
  int width, height, depth;
};

// Along z: few enough voxel columns for their detector columns to stay in L2.
constexpr int kTileWidth = 8;

// Voxel columns that are transposed together: see stages/backproject/blocks.h.
constexpr int kBlockColumns = 256;

// The voxels that are worth summing.
struct Mask {
  const Span* spans;  // [slice / depth][y], or null for all voxels
  int depth;          // slices that share their spans: a chunk along z, and 1 along x
};

// A track is the line on which a chunk of a voxel column falls in a view. Here is one for each
// entry of `Matrices`: see stages/backproject/tracks.h.
struct Tracks {
  int64_t row[kBatchViews];       // of the first voxel of first_group, in 32.32 fixed point
  int64_t row_step[kBatchViews];  // from one slice to the next, likewise
  int32_t near_column[kBatchViews];
  // The groups that touch the detector, a group being the voxels of one vector. With none,
  // end_group is 0.
  int32_t first_group[kBatchViews], end_group[kBatchViews];
  // A voxel gains weight * (near + far_ratio * far), of the values in the two columns.
  struct Side {
    int32_t far_column[kBatchViews];
    float far_ratio[kBatchViews], weight[kBatchViews];
  } sides[2];
};

// The voxel columns that a bundle's symmetries take into one another: see
// stages/backproject/families.h.
struct Family {
  VoxelColumn last_lead;
  float share;
  Tracks tracks;
};

}  // namespace cbct
