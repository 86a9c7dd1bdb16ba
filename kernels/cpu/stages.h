// The stages as host/ calls them. Each reads its const arguments and writes the others.
// Plain data only: see tables.h.
#pragma once

#include "layouts.h"
#include "panels.h"
#include "tables.h"

namespace cbct {

// The inputs of the stages before the row filter, which stages/rows.h runs back to back.
struct RowSources {
  Detector detector;
  StoredPixels pixels;
  Calibration calibration;
  RowBuffer measured;          // line integrals, if they are resampled
  const double* homographies;  // or null
  const float* cubics;
  Weights weights;
  RowBuffer weighted;  // if there is an axial filter, or tilted lines
  AxialFilter axial_filter;
  const float* sum_gains;  // or null
  TiltedLines tilted;
  const float* turns;
  int views;
  RowBuffer derivative;  // with tilted lines
};

// The matrix filter makes this many outputs at once, and may write past the last.
constexpr int kMatrixOutputsAtOnce = 8;

// Scratch is a thread's own memory, aligned for the widest vector.
struct FilterScratch {
  float* lines;  // [lane][line_stride]
  int64_t line_stride;
  float* columns;                  // [column][lane]; a matrix filter's outputs follow its inputs
  CorrectionScratch* corrections;  // view n uses n % correction_count, or else its lane's
  int correction_count;
};

struct TileScratch {
  Family* families;  // one for each voxel column of a tile
  float* sums;       // [family][slice][member]; or a block, while it is transposed
};

// Adds every bundle of a batch to one tile of the slab.
using Backprojector = void (*)(const FilteredViews&, const Matrices&, const Mask&, const Tile&,
                               TileScratch&, Slab&);

constexpr int kPeakChains = 12;  // enough independent FMAs to keep any processor busy

// As compiled for one instruction set. A stage that meets NaN or infinity in a view's pixels lowers
// `first_bad_view` to that view.
struct Stages {
  int lanes;
  void (*read_rows)(const RowSources&, int view, Range rows, FilterScratch&, RowBuffer& measured,
                    int& first_bad_view);
  void (*weigh_rows)(const RowSources&, int view, Range rows, FilterScratch&, RowBuffer& weighted,
                     int& first_bad_view);
  void (*filter_rows)(const RowSources&, const RowFilter&, const FftFactors&,
                      const int32_t* members, Range bundles, Range rows, FilterScratch&,
                      FilteredViews&, int& first_bad_view);
  void (*read_across_views)(const RowSources&, Range rows, FilterScratch&, const ViewVector&,
                            int& first_bad_view);
  void (*filter_across_views)(const RowSources&, const RowFilter&, const FftFactors&,
                              const ViewVector&, Range bundles, int row, FilterScratch&,
                              FilteredViews&);
  void (*differentiate_rows)(const RowSources&, int view, Range rows, FilterScratch&,
                             RowBuffer& derivative, int& first_bad_view);
  void (*lines_to_rows)(const TiltedLines&, const float* windows, Range filtered_rows, int view,
                        Range columns, FilteredViews& lines, FilteredViews&);
  Backprojector backproject_along_z;
  Backprojector backproject_shares_along_z;
  Backprojector backproject_along_x;
  Backprojector backproject_bundles_along_z;
  Backprojector backproject_bundles_along_x;
  void (*transpose_block)(int64_t first_column, Range slices, TileScratch&, Slab&);
  float (*multiply_add)(int64_t rounds);  // does kPeakChains vector FMAs a round, for benchmarks

  // Hierarchical backprojection.
  void (*enter_root)(const Hierarchy&, const FilteredViews&, Range filtered_rows, const Entry&,
                     int view, Range columns, RootScratch&, PatchViews& root);
  void (*merge_views)(const Hierarchy&, const PatchViews& parent, const Link*, PatchViews& child);
  void (*sum_leaf)(const Hierarchy&, const Patch&, const LeafView*, const PatchViews&, LeafSums&);
  void (*add_slices)(const Hierarchy&, const LeafSums&, Range slices, float* lines, Slab&);

  // For surveys. `line` is scratch for one stored row.
  void (*correct_view)(const StoredPixels&, const Calibration&, int view, Range rows, Range columns,
                       CorrectionScratch&, float* line, float* out);
  void (*sum_view)(const StoredPixels&, const Calibration&, int view, Range rows,
                   CorrectionScratch&, float* line, ViewSums&);
  void (*rough_stripes)(const Runs&, const RunLines& scratch, float* out);
  void (*median_misfit)(const Runs&, const double* taps, int width, const RunLines& scratch,
                        float* out);

  // The projector. `lines` and `blend` are scratch.
  void (*project_box)(const Voxels&, Box, const Panel&, Range views, Range rows,
                      const PaddedLines& lines, const PaddedLines& images);
  void (*project_box_adjoint)(const Panel&, const PaddedLines& images, Box, Range slices, bool adds,
                              float* blend, const PaddedLines& lines, const Voxels&);
  void (*to_pixels)(const Panel&, int view, const PaddedLines& images);
  void (*from_pixels)(const Panel&, int view, const PaddedLines& images);
};

}  // namespace cbct
