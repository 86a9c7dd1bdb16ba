#include "host/corrections.h"

#include "host/parts.h"

namespace cbct {
namespace {

constexpr int kPixelsABand = 1 << 15;  // so that its tables and sums stay in cache for all views
constexpr int kFewestRowsABand = 32;   // with bad pixels, each band calibrates two rows more

// `work` also gets the place in an image of the band's first pixel.
template <class Work>
void for_bands_of_views(const Cutout& cutout, Work work) {
  Memory memory;
  CorrectionScratch scratch = make_correction_scratch(cutout.calibration, memory);
  float* line = memory.zeros(cutout.calibration.columns + kWidestVector);
  // By the whole width even for a narrow border, whose rows crowd into a few sets of the cache.
  const int height = std::max(kFewestRowsABand, kPixelsABand / cutout.calibration.columns);
  for (int64_t n = 0; n < parts(cutout.rows.count, height); ++n) {
    const Range band = part(n, height, cutout.rows.count);
    const Range rows = {cutout.rows.first + band.first, band.count};
    for (int view = 0; view < cutout.views; ++view) {
      work(view, rows, int64_t(band.first) * cutout.columns.count, scratch, line);
    }
  }
}

}  // namespace

CorrectionScratch make_correction_scratch(const Calibration& calibration, Memory& memory) {
  const auto line = [&] {
    return memory.zeros(calibration.columns + 2 * kWidestVector) + kWidestVector;
  };
  const auto neighbour = [&] { return CorrectionScratch::Neighbour{line(), -1, -1, 0}; };
  return {{neighbour(), neighbour(), neighbour()}, line(), line()};
}

void correct_views(const Cutout& cutout, const Stages& stages, float* out) {
  const int64_t image = int64_t(cutout.rows.count) * cutout.columns.count;
  for_bands_of_views(cutout, [&](int view, Range rows, int64_t first, auto& scratch, float* line) {
    stages.correct_view(cutout.pixels, cutout.calibration, view, rows, cutout.columns, scratch,
                        line, out + view * image + first);
  });
}

void sum_views(const Cutout& cutout, const Stages& stages, const ViewSums& sums) {
  for_bands_of_views(cutout, [&](int view, Range rows, int64_t first, auto& scratch, float* line) {
    ViewSums band = {sums.total + first, nullptr, nullptr};
    if (sums.travel) band = {band.total, sums.travel + first, sums.last + first};
    stages.sum_view(cutout.pixels, cutout.calibration, view, rows, scratch, line, band);
  });
}

}  // namespace cbct
