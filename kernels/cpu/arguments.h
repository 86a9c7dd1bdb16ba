// Tables read from named arguments, with every array's size checked.
//
// `Arguments` supplies `double number(name)` and `Bytes bytes(name)`, which is empty for None.
#pragma once

#include <stdexcept>
#include <string>

#include "tables.h"

namespace cbct {

struct Bytes {
  void* data;
  int64_t size;
};

template <class T, class Arguments>
T* array(Arguments& arguments, const char* name, int64_t count, bool is_needed = true) {
  const Bytes bytes = arguments.bytes(name);
  if (!bytes.data && !is_needed) return nullptr;
  if (!bytes.data || bytes.size != count * int64_t(sizeof(T))) {
    throw std::invalid_argument(std::string(name) + " has the wrong size");
  }
  return static_cast<T*>(bytes.data);
}

template <class Arguments>
int integer(Arguments& arguments, const std::string& name) {
  return int(arguments.number(name.c_str()));
}

template <class Arguments>
Range range(Arguments& arguments, const std::string& name) {
  return {integer(arguments, name + "_first"), integer(arguments, name + "_count")};
}

template <class Arguments>
Scheme read_scheme(Arguments& arguments) {
  Scheme scheme{};
  scheme.batch_views = integer(arguments, "batch_views");
  scheme.fold = integer(arguments, "fold");
  scheme.axis_column = arguments.number("axis_column");
  scheme.along_z = integer(arguments, "along_z");
  if (scheme.batch_views > kBatchViews) throw std::invalid_argument("batch_views is too large");
  return scheme;
}

template <class Arguments>
Detector read_detector(Arguments& arguments) {
  Detector detector{};
  detector.measured_height = integer(arguments, "measured_height");
  detector.upright_height = integer(arguments, "upright_height");
  detector.measured_columns = integer(arguments, "measured_columns");
  detector.upright_columns = integer(arguments, "upright_columns");
  detector.measured_rows = range(arguments, "measured");
  detector.weighted_rows = range(arguments, "weighted");
  detector.filtered_rows = range(arguments, "filtered");
  return detector;
}

template <class Arguments>
PartialStripes read_partial_stripes(Arguments& arguments, int height) {
  PartialStripes partial{};
  partial.starts = array<int32_t>(arguments, "partial_starts", height + 1, false);
  if (!partial.starts) return partial;
  const int64_t pixels = partial.starts[height];
  partial.knots = integer(arguments, "knots");
  partial.columns = array<int32_t>(arguments, "partial_columns", pixels);
  partial.offsets = array<float>(arguments, "partial_offsets", pixels * partial.knots);
  return partial;
}

template <class Arguments>
Calibration read_calibration(Arguments& arguments) {
  Calibration calibration{};
  calibration.height = integer(arguments, "stored_height");
  calibration.columns = integer(arguments, "stored_columns");
  calibration.rows = range(arguments, "stored");
  const int64_t pixels = int64_t(calibration.height) * calibration.columns;
  calibration.dark = array<float>(arguments, "dark", pixels, false);
  calibration.gain = array<float>(arguments, "gain", pixels, calibration.dark);
  calibration.donors = array<int32_t>(arguments, "donors", 2 * calibration.height, false);
  calibration.growth = array<float>(arguments, "growth", pixels, false);
  calibration.threshold = float(arguments.number("threshold"));
  calibration.subtracts_air = integer(arguments, "subtracts_air");
  calibration.offsets = array<float>(arguments, "offsets", pixels, false);
  calibration.partial = read_partial_stripes(arguments, calibration.height);
  calibration.gaps = array<uint8_t>(arguments, "gaps", pixels, false);
  calibration.polynomial_terms = integer(arguments, "polynomial_terms");
  calibration.polynomial =
      array<float>(arguments, "polynomial", calibration.polynomial_terms, false);
  calibration.binned_rows = integer(arguments, "binned_rows");
  calibration.binned_columns = integer(arguments, "binned_columns");
  return calibration;
}

template <class Arguments>
AxialFilter read_axial_filter(Arguments& arguments) {
  const int count = integer(arguments, "axial_count");
  return {array<float>(arguments, "axial_taps", count, false), count};
}

template <class Arguments>
RowFilter read_row_filter(Arguments& arguments, const Detector& detector) {
  RowFilter filter{};
  filter.inputs = detector.upright_columns;
  filter.outputs = integer(arguments, "filtered_columns");
  filter.fft_size = integer(arguments, "fft_size");
  filter.matrix =
      array<double>(arguments, "matrix", int64_t(filter.outputs) * filter.inputs, false);
  filter.spectrum = array<float>(arguments, "spectrum", 2 * filter.fft_size, !filter.matrix);
  filter.missing_count = integer(arguments, "missing_count");
  if (filter.missing_count > filter.inputs || filter.missing_count > filter.outputs) {
    throw std::invalid_argument("the transform is too short");
  }
  filter.missing_taps =
      array<float>(arguments, "missing_taps", filter.missing_count, filter.missing_count > 0);
  return filter;
}

template <class Arguments>
TiltedLines read_tilted_lines(Arguments& arguments, const RowFilter& filter) {
  TiltedLines tilted{};
  tilted.lines = range(arguments, "lines");
  if (!tilted.lines.count) return tilted;
  tilted.along = array<float>(arguments, "along", filter.inputs - 1);
  tilted.down = array<float>(arguments, "down", filter.inputs - 1);
  tilted.level = array<float>(arguments, "level", filter.inputs - 1);
  tilted.row_origin = float(arguments.number("row_origin"));
  tilted.starts = array<double>(arguments, "line_starts", tilted.lines.count);
  tilted.slopes = array<double>(arguments, "line_slopes", tilted.lines.count);
  tilted.place_stride = integer(arguments, "place_stride");
  const int64_t places = int64_t(filter.outputs) * tilted.place_stride;
  tilted.wholes = array<int32_t>(arguments, "place_wholes", places);
  tilted.fractions = array<float>(arguments, "place_fractions", places);
  tilted.softness = float(arguments.number("softness"));
  return tilted;
}

template <class Arguments>
Knots read_knots(Arguments& arguments) {
  Knots knots{};
  knots.z_spacing = integer(arguments, "z_spacing");
  if (!knots.z_spacing) return knots;
  knots.y_spacing = integer(arguments, "y_spacing");
  knots.x_spacing = integer(arguments, "x_spacing");
  knots.nz = integer(arguments, "z_knots");
  knots.ny = integer(arguments, "y_knots");
  knots.nx = integer(arguments, "x_knots");
  knots.first_z = integer(arguments, "first_knot");
  return knots;
}

template <class Arguments>
ColumnMap read_column_map(Arguments& arguments) {
  const int size = integer(arguments, "map_size");
  const float* columns = array<float>(arguments, "map_columns", size + 1, false);
  return {columns, array<float>(arguments, "map_cosines", size + 1, columns), size};
}

template <class Arguments>
Hierarchy read_hierarchy(Arguments& arguments) {
  Hierarchy hierarchy{};
  hierarchy.levels = integer(arguments, "levels");
  if (!hierarchy.levels) return hierarchy;
  hierarchy.bounds = array<Patch>(arguments, "bounds", hierarchy.levels);
  hierarchy.root_cubics = array<Cubics>(arguments, "root_cubics", 2);
  hierarchy.merging_cubics = array<Cubics>(arguments, "merging_cubics", 1);
  hierarchy.rows_diverge = integer(arguments, "rows_diverge");
  hierarchy.sum_offset = float(arguments.number("sum_offset"));
  const int64_t slices = integer(arguments, "nz");
  hierarchy.first_rows = array<int32_t>(arguments, "first_rows", slices);
  hierarchy.slice_taps = integer(arguments, "slice_taps");
  hierarchy.slice_weights = array<float>(arguments, "slice_weights", slices * hierarchy.slice_taps);
  hierarchy.chunk_slices = integer(arguments, "chunk_slices");
  hierarchy.adding_level = integer(arguments, "adding_level");
  hierarchy.adding_side = integer(arguments, "adding_side");
  return hierarchy;
}

template <class Arguments>
Entry read_entry(Arguments& arguments, const Hierarchy& hierarchy, int64_t views) {
  Entry entry{};
  entry.places = array<int32_t>(arguments, "places", views);
  entry.rays = array<Ray>(arguments, "rays", views * (2 * hierarchy.bounds[0].reach + 1));
  if (const int patches = integer(arguments, "patch_count")) {
    entry.sector = {
        array<Patch>(arguments, "patches", patches),
        array<Link>(arguments, "links", integer(arguments, "link_count")),
        array<LeafView>(arguments, "leaf_views", integer(arguments, "leaf_view_count"))};
  }
  return entry;
}

template <class Arguments>
SlabTables read_slab(Arguments& arguments) {
  SlabTables tables{};
  tables.scheme = read_scheme(arguments);
  tables.detector = read_detector(arguments);
  tables.calibration = read_calibration(arguments);
  tables.resampled = integer(arguments, "resampled");
  tables.cubics = array<float>(arguments, "cubics", kResamplingTaps * kCubicTerms);
  tables.axial_filter = read_axial_filter(arguments);
  tables.row_filter = read_row_filter(arguments, tables.detector);
  tables.column_map = read_column_map(arguments);
  tables.rows_diverge = integer(arguments, "rows_diverge");
  tables.background = float(arguments.number("background"));
  tables.hierarchy = read_hierarchy(arguments);
  tables.tilted = read_tilted_lines(arguments, tables.row_filter);
  tables.knots = read_knots(arguments);
  tables.is_continued = integer(arguments, "is_continued");

  Slab& slab = tables.slab;
  slab.nz = integer(arguments, "nz");
  slab.ny = integer(arguments, "ny");
  slab.nx = integer(arguments, "nx");
  slab.slices = range(arguments, "slices");
  const int64_t lines = int64_t(slab.slices.count) * slab.ny;
  tables.spans = array<Span>(arguments, "spans", lines, false);
  slab.voxels = array<float>(arguments, "out", lines * slab.nx);
  return tables;
}

template <class Arguments>
StoredPixels read_pixels(Arguments& arguments, const Calibration& calibration, Range measured_rows,
                         int64_t views) {
  constexpr int kPixelBytes[] = {2, 2, 4, 8};  // for each PixelType
  const int type = integer(arguments, "type");
  if (type < 0 || type > int(PixelType::float64)) {
    throw std::invalid_argument("the batch has the wrong type");
  }
  StoredPixels pixels{};
  pixels.type = PixelType(type);
  const int64_t bytes = views * calibration.rows.count * calibration.columns * kPixelBytes[type];
  pixels.values = array<char>(arguments, "pixels", bytes);
  pixels.terms = array<ViewTerms>(arguments, "view_terms", views);
  const int binned = calibration.binned_rows;
  pixels.tallied_rows = {measured_rows.first * binned, measured_rows.count * binned};
  pixels.repairs = array<Repairs>(arguments, "repairs", views * pixels.tallied_rows.count);
  pixels.sound = array<uint8_t>(arguments, "sound", views * pixels.tallied_rows.count, false);
  return pixels;
}

template <class Arguments>
Weights read_weights(Arguments& arguments, const Detector& detector, int64_t views) {
  Weights weights{};
  weights.rows = detector.weighted_rows.count;
  weights.columns = detector.upright_columns;
  weights.column_weights = array<double>(arguments, "column_weights", views * weights.columns);
  weights.column_terms = array<double>(arguments, "column_terms", views * weights.columns);
  weights.row_terms = array<double>(arguments, "row_terms", views * weights.rows);
  return weights;
}

template <class Arguments>
BatchTables read_batch(Arguments& arguments, const SlabTables& tables) {
  BatchTables batch{};
  batch.views = integer(arguments, "views");
  batch.bundles = integer(arguments, "bundles");
  const int places = tables.scheme.fold * batch.bundles;
  if (batch.views < 1 || batch.views > places || places > tables.scheme.batch_views) {
    throw std::invalid_argument("the batch has the wrong length");
  }
  batch.members = array<int32_t>(arguments, "members", places);
  batch.pixels =
      read_pixels(arguments, tables.calibration, tables.detector.measured_rows, batch.views);
  batch.homographies =
      array<double>(arguments, "homographies", batch.views * 3 * 3, tables.resampled);
  batch.weights = read_weights(arguments, tables.detector, batch.views);
  batch.matrices = array<double>(arguments, "matrices", batch.views * 3 * 4);
  batch.row_origins = array<double>(arguments, "row_origins", batch.views);
  if (tables.hierarchy.levels) batch.entry = read_entry(arguments, tables.hierarchy, batch.views);

  const int64_t views = batch.views;
  const Knots& knots = tables.knots;
  const int64_t shares = views * knots.ny * knots.nx * knots.nz + kSpareShares;
  batch.shares = array<float>(arguments, "shares", shares, knots.z_spacing);
  batch.turns = array<float>(arguments, "turns", views, tables.tilted.lines.count);
  const int64_t edges = views * 2 * tables.row_filter.outputs;
  batch.windows = array<float>(arguments, "windows", edges, tables.tilted.softness > 0);
  const int64_t rows = views * tables.detector.filtered_rows.count;
  batch.sum_gains = array<float>(arguments, "sum_gains", rows, false);
  if (batch.sum_gains && !tables.axial_filter.taps) {
    throw std::invalid_argument("sum_gains need axial taps");
  }
  return batch;
}

}  // namespace cbct
