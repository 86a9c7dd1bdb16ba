// The kernels that cpu_pixels.py and cpu_projector.py call by name. Each fills the argument "out".
#pragma once

#include <functional>

#include "arguments.h"
#include "host/corrections.h"
#include "projector_jobs.h"

namespace cbct {

// With its arguments read, so that it can run without Python's lock.
using SurveyJob = std::function<void(const Stages&)>;

template <class Arguments>
SurveyJob read_correction(Arguments& arguments, bool adds) {
  Cutout cutout{};
  cutout.calibration = read_calibration(arguments);
  cutout.views = integer(arguments, "views");
  cutout.rows = range(arguments, "measured");
  cutout.columns = range(arguments, "columns");
  cutout.pixels = read_pixels(arguments, cutout.calibration, cutout.rows, cutout.views);
  const int64_t image = int64_t(cutout.rows.count) * cutout.columns.count;
  float* out = array<float>(arguments, "out", adds ? image : cutout.views * image);
  if (!adds) return [=](const Stages& stages) { correct_views(cutout, stages, out); };
  float* travel = array<float>(arguments, "travel", image, false);
  const ViewSums sums = {out, travel, array<float>(arguments, "last", image, travel)};
  return [=](const Stages& stages) { sum_views(cutout, stages, sums); };
}

template <class Arguments>
int size_up_to(int most, Arguments& arguments, const std::string& name) {
  const int size = integer(arguments, name);
  if (size < 1 || size > most) throw std::invalid_argument(name + " is out of range");
  return size;
}

inline RunLines make_run_lines(const Runs& runs, Memory& memory) {
  const int64_t stride = stride_for(runs.columns + 2 * kStripColumns);
  return {memory.zeros((runs.count + 1) * stride) + kStripColumns, stride,
          memory.zeros<double>(stride + kStripColumns) + kStripColumns};
}

template <class Arguments>
SurveyJob read_median(Arguments& arguments, const std::string& name) {
  Runs runs{};
  runs.count = size_up_to(kMostRuns, arguments, "runs");
  runs.rows = integer(arguments, "rows");
  runs.columns = integer(arguments, "columns");
  const int64_t image = int64_t(runs.rows) * runs.columns;
  runs.values = array<float>(arguments, "values", runs.count * image);
  float* out = array<float>(arguments, "out", image);
  if (name == "rough_stripes") {
    if (runs.columns < 2) throw std::invalid_argument("a slope needs two columns");
    return [=](const Stages& stages) {
      Memory memory;
      stages.rough_stripes(runs, make_run_lines(runs, memory), out);
    };
  }
  if (name != "median_misfit") throw std::invalid_argument("there is no job " + name);
  const int width = size_up_to(kStripColumns, arguments, "width");
  if (width % 2 == 0) throw std::invalid_argument("width must be odd");
  const double* taps = array<double>(arguments, "taps", width);
  return [=](const Stages& stages) {
    Memory memory;
    stages.median_misfit(runs, taps, width, make_run_lines(runs, memory), out);
  };
}

template <class Arguments>
SurveyJob read_survey_job(Arguments& arguments, const std::string& name) {
  if (name == "correct") return read_correction(arguments, false);
  if (name == "add_corrected") return read_correction(arguments, true);
  if (name == "project") return read_projection(arguments, false);
  if (name == "project_adjoint") return read_projection(arguments, true);
  return read_median(arguments, name);
}

}  // namespace cbct
