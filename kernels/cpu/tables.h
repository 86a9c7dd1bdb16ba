// What Python hands over. The tables mean what cbct/tables.py says they mean.
//
// Plain data only, as in layouts.h and stages.h: these headers are also compiled with wider
// instruction sets, and a shared inline function could reach a processor that lacks them.
#pragma once

#include <cstdint>

#include "patches.h"

namespace cbct {

constexpr int kBatchViews = 64;  // at most
constexpr int kResamplingTaps = 6;
constexpr int kCubicTerms = 4;
constexpr int kSpareShares = 16;  // so that a vector may start at the last

struct Range {
  int first, count;
};

// The detector's size at each stage, and the rows that the stage must supply for this slab.
struct Detector {
  int measured_height, upright_height;
  int measured_columns, upright_columns;
  Range measured_rows, weighted_rows, filtered_rows;
};

// The pixels whose offsets change during the scan, listed row by row.
struct PartialStripes {
  const int32_t* starts;   // [row], and then the end; or null
  const int32_t* columns;  // [pixel]
  const float* offsets;    // [pixel][knot]
  int knots;
};

// How stored pixels become line integrals. A step whose table is null or 0 is left out.
// Images are [row][column], of the whole stored detector.
struct Calibration {
  int height, columns;
  Range rows;  // that a batch holds
  const float* dark;
  const float* gain;
  const int32_t* donors;  // [row][before, after]
  const float* growth;
  float threshold;
  bool subtracts_air;
  const float* offsets;
  PartialStripes partial;
  const uint8_t* gaps;
  const float* polynomial;  // highest power first
  int polynomial_terms;
  int binned_rows, binned_columns;
};

struct ViewTerms {
  float blank, time, air;
  int32_t knot;
  float share;
};

struct AxialFilter {
  const float* taps;  // or null
  int count;
};

// The row filter takes a derivative, along lines that cross the rows.
struct TiltedLines {
  Range lines;                        // that this slab needs; none if there are no such lines
  const float *along, *down, *level;  // [column], but for the last
  float row_origin;
  const double *starts, *slopes;  // [one of `lines`]
  // Where each filtered pixel lies among `lines`, as [filtered column][place_stride].
  const int32_t* wholes;
  const float* fractions;
  int place_stride;  // at least the filtered rows, and a multiple of the widest vector
  float softness;    // of a window's edges, or 0 if batches have no windows
};

// Voxels along each axis from one knot of the shares to the next, and the slab's knots.
struct Knots {
  int x_spacing, y_spacing, z_spacing;  // 0 if batches have no shares
  int nx, ny, nz;
  int first_z;  // the slice of the first
};

struct RowFilter {
  int inputs, outputs;
  const double* matrix;   // [output][input], or null for a convolution
  const float* spectrum;  // [frequency][real, imaginary], divided by fft_size
  int fft_size;
  const float* missing_taps;  // if the transform is too short for all taps; or null
  int missing_count;
};

// Both are null for a flat, even detector. Each has `size` entries, and then the last again.
struct ColumnMap {
  const float* columns;
  const float* cosines;
  int size;
};

// The voxels of a line along x that the mask keeps: start <= x < stop.
struct Span {
  int32_t start, stop;
};

struct Slab {
  int nz, ny, nx;  // of the whole grid
  Range slices;
  float* voxels;  // [slice][y][x], but see stages/backproject/blocks.h
};

// How cbct/backends/cpu.py chose to do the job.
struct Scheme {
  int batch_views;
  int fold;            // views a bundle: 1, 4 or 8
  double axis_column;  // about which members 4 to 7 are mirrored
  bool along_z;        // else backprojection runs along x
};

// All that is the same for every batch of a slab.
struct SlabTables {
  Scheme scheme;
  Detector detector;
  Calibration calibration;
  bool resampled;
  const float* cubics;  // [kResamplingTaps][kCubicTerms]
  AxialFilter axial_filter;
  RowFilter row_filter;
  ColumnMap column_map;
  bool rows_diverge;
  Slab slab;
  const Span* spans;  // [slice][y], or null
  float background;
  Hierarchy hierarchy;
  TiltedLines tilted;
  Knots knots;
  bool is_continued;  // the slab holds the unfinished sums of other views
};

enum class PixelType { uint16, float16, float32, float64 };

// How many pixels of a row were repaired.
struct Repairs {
  int32_t starved, replaced;
};

struct StoredPixels {
  PixelType type;
  const void* values;      // [view][one of the calibration's rows][column]
  const ViewTerms* terms;  // [view]
  Repairs* repairs;        // [view][one of tallied_rows], which the stages fill in
  const uint8_t* sound;    // [view][one of tallied_rows]: known to have no bad pixel; or null
  Range tallied_rows;      // the measured rows before binning
};

// A pixel's weight is column_weight / sqrt(column_term + row_term).
struct Weights {
  const double* column_weights;  // [view][column]
  const double* column_terms;    // [view][column]
  const double* row_terms;       // [view][weighted row]
  int rows, columns;
};

struct BatchTables {
  int views, bundles;
  const int32_t* members;  // [bundle][member]: a view of the batch, or -1
  StoredPixels pixels;
  const double* homographies;  // [view][3][3], if resampled
  Weights weights;
  const double* matrices;     // [view][3][4]
  const double* row_origins;  // [view]
  Entry entry;                // with a hierarchy
  // Each of these may be null.
  const float* shares;     // [view][y knot][x knot][z knot], and then kSpareShares
  const float* turns;      // [view]
  const float* windows;    // [view][low, high][filtered column]
  const float* sum_gains;  // [view][filtered row]
};

// Images to which a survey adds views. The last two may be null.
struct ViewSums {
  float* total;
  float* travel;  // of |view - the view before|
  float* last;    // the view before
};

constexpr int kMostRuns = 48;

// Means of runs of views, from which stripes are estimated.
struct Runs {
  const float* values;  // [run][row][column]
  int count, rows, columns;
};

// The widths of the running medians that give a line's usual slope and level.
constexpr int kSlopeColumns = 7;
constexpr int kLevelColumns = 9;

}  // namespace cbct
