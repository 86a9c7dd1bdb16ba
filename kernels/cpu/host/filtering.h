// From a batch's stored pixels to its filtered views: the buffers, and the tasks for the threads.
#pragma once

#include <vector>

#include "host/memory.h"
#include "host/thread_pool.h"
#include "stages.h"

namespace cbct {

class Filtering {
 public:
  Filtering(const SlabTables& tables, const Stages& stages, ThreadPool& pool);

  // Returns the first view of the batch that holds NaN or infinity, or -1.
  int run(const BatchTables& batch, FilteredViews& views);

 private:
  using RowStage = void (*)(const RowSources&, int view, Range rows, FilterScratch&, RowBuffer&,
                            int&);

  int correction_count() const;
  CorrectionScratch* make_corrections();
  void forget_last_batch(FilterScratch& scratch) const;
  void make_view_vectors();
  RowSources sources_of(const BatchTables& batch) const;
  void fill(RowStage stage, const RowSources& sources, int views, RowBuffer& buffer);
  void filter(const RowSources& sources, const int32_t* members, FilteredViews& views);
  bool can_work_across_views(const BatchTables& batch, const FilteredViews& views) const;
  void fill_view_vector(const BatchTables& batch, Range bundles, ViewVector& vector) const;
  void filter_across_views(const RowSources& sources, const BatchTables& batch,
                           FilteredViews& views);
  void filter_along_lines(RowSources sources, const BatchTables& batch, FilteredViews& views);

  const SlabTables& tables_;
  const Stages& stages_;
  ThreadPool& pool_;
  Memory memory_;
  RowBuffer measured_{};
  RowBuffer weighted_{};
  RowBuffer derivative_{};
  std::vector<ViewVector> view_vectors_;  // their pixels are in the memory of `measured_`
  FilteredViews lines_{};                 // whose rows are the tilted lines
  FftFactors fft_factors_{};
  std::vector<FilterScratch> scratch_;  // for each thread
  std::vector<int> first_bad_views_;    // for each thread
};

}  // namespace cbct
