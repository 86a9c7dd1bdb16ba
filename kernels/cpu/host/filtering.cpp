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

  if (tables.resampled && tables.scheme.fold > 1 && !weighted_.first) make_view_vectors();

  const RowFilter& row_filter = tables.row_filter;
  if (!row_filter.matrix) fft_factors_ = make_fft_factors(row_filter, memory_);
  const int64_t columns = row_filter.matrix
                              ? row_filter.inputs + row_filter.outputs + kMatrixOutputsAtOnce
                              : row_filter.fft_size + row_filter.missing_count;
  // On their way into lanes, measured rows start one vector into these lines.
  const int64_t scratch_stride =
      view_vectors_.empty() ? line_stride : std::max(line_stride, stride_for(measured_.stride));
  for (int thread = 0; thread < pool.threads(); ++thread) {
    scratch_.push_back({memory_.zeros(stages.lanes * scratch_stride), scratch_stride,
                        memory_.zeros(stages.lanes * columns), make_corrections(),
                        correction_count()});
  }
}

// A filter's lanes take turns among the views, so each view keeps its own neighbouring rows.
int Filtering::correction_count() const {
  if (tables_.resampled) return stages_.lanes;  // no more views are read at once
  return tables_.calibration.threshold > 0 ? tables_.scheme.batch_views : 1;
}

CorrectionScratch* Filtering::make_corrections() {
  CorrectionScratch* corrections = memory_.zeros<CorrectionScratch>(correction_count());
  std::generate_n(corrections, correction_count(),
                  [&] { return make_correction_scratch(tables_.calibration, memory_); });
  return corrections;
}

void Filtering::forget_last_batch(FilterScratch& scratch) const {
  for (int n = 0; n < scratch.correction_count; ++n) {
    for (auto& neighbour : scratch.corrections[n].neighbours) neighbour.view = -1;
  }
}

void Filtering::make_view_vectors() {
  const int64_t weights = int64_t(tables_.detector.upright_columns) * stages_.lanes;
  for (int view = 0; view < tables_.scheme.batch_views; view += stages_.lanes) {
    float* measured = measured_.first - kEdgeCopies + view * measured_.rows * measured_.stride;
    view_vectors_.push_back({{},
                             measured,
                             measured_.stride * stages_.lanes,
                             memory_.zeros(weights),
                             memory_.zeros<double>(weights)});
  }
}

int Filtering::run(const BatchTables& batch, FilteredViews& views) {
  const RowSources sources = sources_of(batch);
  for (FilterScratch& scratch : scratch_) forget_last_batch(scratch);
  if (can_work_across_views(batch, views)) {
    filter_across_views(sources, batch, views);
  } else {
    if (measured_.first) fill(stages_.read_rows, sources, batch.views, measured_);
    if (weighted_.first) fill(stages_.weigh_rows, sources, batch.views, weighted_);
    if (derivative_.first) {
      filter_along_lines(sources, batch, views);
    } else {
      filter(sources, batch.members, views);
    }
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
  const int rows_a_vector = stages_.lanes / views.fold;
  const int rows_a_task = views.fold > 1 ? kBundledRowsATask : kRowsATask;
  // Bundles of few rows share a vector. The transform takes lanes in pairs, so each counts for two.
  const int bundles_a_task = std::max(1, rows_a_vector / std::max(2, views.rows));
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

// Whether one homography serves all views, and there are enough of them to fill a vector.
bool Filtering::can_work_across_views(const BatchTables& batch, const FilteredViews& views) const {
  if (view_vectors_.empty() || views.bundles * views.fold < stages_.lanes) return false;
  const double* homographies = batch.homographies;
  const bool* upside_down = views.upside_down;
  // Each against the next.
  return std::equal(homographies + 3 * 3, homographies + batch.views * 3 * 3, homographies) &&
         std::equal(upside_down + 1, upside_down + views.bundles, upside_down);
}

void Filtering::fill_view_vector(const BatchTables& batch, Range bundles,
                                 ViewVector& vector) const {
  const int fold = tables_.scheme.fold;
  const Weights& weights = batch.weights;
  for (int lane = 0; lane < stages_.lanes; ++lane) {
    const int view = lane < bundles.count * fold ? batch.members[bundles.first * fold + lane] : -1;
    vector.views[lane] = view;
    // An empty lane holds zeros, which any view's weights leave so.
    const int64_t first = int64_t(std::max(view, 0)) * weights.columns;
    for (int i = 0; i < weights.columns; ++i) {
      vector.column_weights[i * stages_.lanes + lane] = float(weights.column_weights[first + i]);
      vector.column_terms[i * stages_.lanes + lane] = weights.column_terms[first + i];
    }
  }
}

void Filtering::filter_across_views(const RowSources& sources, const BatchTables& batch,
                                    FilteredViews& views) {
  const int bundles_a_vector = stages_.lanes / views.fold;
  const int64_t vectors = parts(views.bundles, bundles_a_vector);
  const auto bundles_in = [&](int64_t vector) {
    return part(vector, bundles_a_vector, views.bundles);
  };
  for (int64_t n = 0; n < vectors; ++n)
    fill_view_vector(batch, bundles_in(n), view_vectors_[size_t(n)]);

  pool_.run(vectors * parts(measured_.rows, kBundledRowsATask), [&](int64_t task, int thread) {
    const Range rows = part(task / vectors, kBundledRowsATask, measured_.rows);
    stages_.read_across_views(sources, rows, scratch_[size_t(thread)],
                              view_vectors_[size_t(task % vectors)],
                              first_bad_views_[size_t(thread)]);
  });
  const int64_t row_tasks = parts(views.rows, kBundledRowsATask);
  pool_.run(vectors * row_tasks, [&](int64_t task, int thread) {
    const int64_t vector = task / row_tasks;
    const Range rows = part(task % row_tasks, kBundledRowsATask, views.rows);
    for (int row = rows.first; row < rows.first + rows.count; ++row) {
      stages_.filter_across_views(sources, tables_.row_filter, fft_factors_,
                                  view_vectors_[size_t(vector)], bundles_in(vector), row,
                                  scratch_[size_t(thread)], views);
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
