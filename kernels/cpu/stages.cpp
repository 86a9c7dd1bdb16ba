// The stages, compiled once for each instruction set: -DCBCT_SIMD=avx2 gives `avx2_stages`.
#include "stages.h"

#include "stages/across_views.h"
#include "stages/backproject/along_x.h"
#include "stages/backproject/along_z.h"
#include "stages/backproject/blocks.h"
#include "stages/backproject/bundles_along_x.h"
#include "stages/backproject/bundles_along_z.h"
#include "stages/backproject/shares_along_z.h"
#include "stages/common.h"
#include "stages/correct.h"
#include "stages/filter.h"
#include "stages/hierarchy/add_slices.h"
#include "stages/hierarchy/enter_root.h"
#include "stages/hierarchy/merge_views.h"
#include "stages/hierarchy/sum_leaves.h"
#include "stages/medians.h"
#include "stages/projector/pixels.h"
#include "stages/projector/project.h"
#include "stages/projector/project_adjoint.h"
#include "stages/rows.h"
#include "stages/tilted_lines.h"

#define CBCT_JOIN(set, name) set##name
#define CBCT_STAGES(set) CBCT_JOIN(set, _stages)

namespace cbct {
namespace {

float multiply_add(int64_t rounds) {
  Floats chains[kPeakChains];
  for (int i = 0; i < kPeakChains; ++i) chains[i] = splat(float(i));
  const Floats factor = splat(1 - 1 / float(rounds + 1));
  while (rounds--) {
    for (Floats& chain : chains) chain = fma(chain, factor, factor);
  }
  for (int i = 1; i < kPeakChains; ++i) chains[0] = chains[0] + chains[i];
  float lanes[kLanes];
  store(lanes, chains[0]);
  return lanes[0] + lanes[kLanes - 1];
}

}  // namespace

extern const Stages CBCT_STAGES(CBCT_SIMD) = {kLanes,
                                              read_rows,
                                              weigh_rows,
                                              filter_rows,
                                              read_across_views,
                                              filter_across_views,
                                              differentiate_rows,
                                              lines_to_rows,
                                              backproject_along_z,
                                              backproject_shares_along_z,
                                              backproject_along_x,
                                              backproject_bundles_along_z,
                                              backproject_bundles_along_x,
                                              transpose_block,
                                              multiply_add,
                                              enter_root,
                                              merge_views,
                                              sum_leaf,
                                              add_slices,
                                              correct_view,
                                              sum_view,
                                              rough_stripes,
                                              median_misfit,
                                              project_box,
                                              project_box_adjoint,
                                              to_pixels,
                                              from_pixels};

}  // namespace cbct
