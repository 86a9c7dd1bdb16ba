#include "host/filtering.h"

#include <algorithm>

#include "host/corrections.h"
#include "host/fft_factors.h"
#include "host/filtered_views.h"
#include "host/parts.h"

namespace cbct {
namespace {

constexpr int kRowsATask = 16;
constexpr int kBundledRowsATask = 32;
constexpr int kBufferedRowsATask = 64;  // with bad pixels, each task calibrates two rows more
constexpr int kColumnsATask = 64;
constexpr int kNoBadView = kBatchViews;

}  // namespace

Filtering::Filtering(const SlabTables& tables, const Stages& stages, ThreadPool& pool)
    : tables_(tables),
      stages_(stages),
      pool_(pool),
      first_bad_views_(size_t(pool.threads()), kNoBadView) {
  const Detector& detector = tables.detector;
  const auto row_buffer = [&](Range rows, int64_t stride) {
    return RowBuffer{memory_.zeros(tables.scheme.batch_views * stride * rows.count), stride,
                     rows.count};
  };
  // A row's last vector may start at its last pixel.
  const int64_t line_stride = stride_for(detector.upright_columns + kWidestVector);
  if (tables.resampled) {
    measured_ = row_buffer(detector.measured_rows, detector.measured_columns + 2 * kEdgeCopies);
    measured_.first += kEdgeCopies;
  }
  const bool has_lines = tables.tilted.lines.count > 0;
  if (tables.axial_filter.taps || has_lines) {
    weighted_ = row_buffer(detector.weighted_rows, line_stride);
  }
  if (has_lines) {
    derivative_ = row_buffer(detector.weighted_rows, line_stride);
    SlabTables on_lines = tables;
    on_lines.detector.filtered_rows = tables.tilted.lines;
    lines_ = make_filtered_views(on_lines, memory_);
  }

  const RowFilter& row_filter = tables.row_filter;
  if (!row_filter.matrix) fft_factors_ = make_fft_factors(row_filter, memory_);
  const int64_t columns = row_filter.matrix
                              ? row_filter.inputs + row_filter.outputs + kMatrixOutputsAtOnce
                              : row_filter.fft_size;
  for (int thread = 0; thread < pool.threads(); ++thread) {
    scratch_.push_back({memory_.zeros(stages.lanes * line_stride), line_stride,
                        memory_.zeros(stages.lanes * columns), make_corrections(),
                        correction_count(), make_runs()});
  }
}

// A filter's lanes take turns among the views, so each view keeps its own neighbouring rows.
int Filtering::correction_count() const {
  return tables_.calibration.threshold > 0 && !tables_.resampled ? tables_.scheme.batch_views : 1;
}

CorrectionScratch* Filtering::make_corrections() {
  CorrectionScratch* corrections = memory_.zeros<CorrectionScratch>(correction_count());
  std::generate_n(corrections, correction_count(),
                  [&] { return make_correction_scratch(tables_.calibration, memory_); });
  return corrections;
}

void Filtering::forget_last_batch(FilterScratch& scratch) const {
  for (int64_t n = 0; n < runs_a_row(); ++n) scratch.runs[n].columns = {};
  for (int n = 0; n < scratch.correction_count; ++n) {
    for (auto& neighbour : scratch.corrections[n].neighbours) neighbour.view = -1;
  }
}

int64_t Filtering::runs_a_row() const {
  return tables_.resampled ? parts(tables_.detector.upright_columns, kRun) : 0;
}

TransposedRun* Filtering::make_runs() {
  constexpr int kPixels = TransposedRun::kRows * TransposedRun::kColumns;
  TransposedRun* runs = memory_.zeros<TransposedRun>(runs_a_row());
  for (int64_t n = 0; n < runs_a_row(); ++n) {
    runs[n].values = memory_.zeros(kPixels * stages_.lanes);
  }
  return runs;
}

int Filtering::run(const BatchTables& batch, FilteredViews& views) {
  const RowSources sources = sources_of(batch);
  for (FilterScratch& scratch : scratch_) forget_last_batch(scratch);
  if (measured_.first) fill(stages_.read_rows, sources, batch.views, measured_);
  if (weighted_.first) fill(stages_.weigh_rows, sources, batch.views, weighted_);
  if (derivative_.first) {
    filter_along_lines(sources, batch, views);
  } else {
    filter(sources, batch.members, views);
  }
  const int first_bad_view = *std::min_element(first_bad_views_.begin(), first_bad_views_.end());
  return first_bad_view == kNoBadView ? -1 : first_bad_view;
}

RowSources Filtering::sources_of(const BatchTables& batch) const {
  RowSources sources{};
  sources.detector = tables_.detector;
  sources.pixels = batch.pixels;
  sources.calibration = tables_.calibration;
  sources.measured = measured_;
  sources.homographies = tables_.resampled ? batch.homographies : nullptr;
  sources.cubics = tables_.cubics;
  sources.weights = batch.weights;
  sources.weighted = weighted_;
  sources.axial_filter = tables_.axial_filter;
  sources.sum_gains = batch.sum_gains;
  sources.tilted = tables_.tilted;
  sources.turns = batch.turns;
  sources.views = batch.views;
  sources.derivative = derivative_;
  return sources;
}

void Filtering::fill(RowStage stage, const RowSources& sources, int views, RowBuffer& buffer) {
  const int64_t tasks_a_view = parts(buffer.rows, kBufferedRowsATask);
  pool_.run(views * tasks_a_view, [&](int64_t task, int thread) {
    // The views take turns within the same rows, whose tables are then in cache.
    const int view = int(task % views);
    const Range rows = part(task / views, kBufferedRowsATask, buffer.rows);
    stage(sources, view, rows, scratch_[size_t(thread)], buffer, first_bad_views_[size_t(thread)]);
  });
}

void Filtering::filter(const RowSources& sources, const int32_t* members, FilteredViews& views) {
  // Resampling is quickest with the same row of another view in every lane.
  const bool across_bundles =
      sources.homographies && views.fold > 1 && views.bundles * views.fold >= stages_.lanes;
  const int rows_a_vector = across_bundles ? 1 : stages_.lanes / views.fold;
  const int rows_a_task = views.fold > 1 ? kBundledRowsATask : kRowsATask;
  // Bundles of few rows share a vector. The transform takes lanes in pairs, so each counts for two.
  const int bundles_a_task = across_bundles ? stages_.lanes / views.fold
                                            : std::max(1, rows_a_vector / std::max(2, views.rows));
  const int64_t row_tasks = parts(views.rows, rows_a_task);
  pool_.run(parts(views.bundles, bundles_a_task) * row_tasks, [&](int64_t task, int thread) {
    const Range bundles = part(task / row_tasks, bundles_a_task, views.bundles);
    const Range rows = part(task % row_tasks, rows_a_task, views.rows);
    for (int done = 0; done < rows.count; done += rows_a_vector) {
      const Range next = {rows.first + done, std::min(rows_a_vector, rows.count - done)};
      stages_.filter_rows(sources, tables_.row_filter, fft_factors_, members, bundles, next,
                          scratch_[size_t(thread)], views, first_bad_views_[size_t(thread)]);
    }
  });
}

void Filtering::filter_along_lines(RowSources sources, const BatchTables& batch,
                                   FilteredViews& views) {
  fill(stages_.differentiate_rows, sources, batch.views, derivative_);
  sources.detector.filtered_rows = tables_.tilted.lines;
  lines_.bundles = views.bundles;
  filter(sources, batch.members, lines_);
  pool_.run(batch.views * parts(views.columns, kColumnsATask), [&](int64_t task, int) {
    // The views take turns within the same columns, whose places are then in cache.
    const Range columns = part(task / batch.views, kColumnsATask, views.columns);
    stages_.lines_to_rows(tables_.tilted, batch.windows, tables_.detector.filtered_rows,
                          int(task % batch.views), columns, lines_, views);
  });
}

}  // namespace cbct
