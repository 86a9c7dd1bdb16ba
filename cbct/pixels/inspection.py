"""A look at the projections before the work starts."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from cbct.options.finding import Finding
from cbct.pixels.air import AirLevel
from cbct.pixels.counts import LineIntegrals
from cbct.pixels.feed import Feed
from cbct.pixels.full_scale import saturation
from cbct.pixels.joined import separately_calibrated_parts
from cbct.pixels.levels import Provenance, level_faults
from cbct.pixels.selection import SelectedViews
from cbct.support.arrays import as_slice, pieces, spread

_SAMPLED_VIEWS = 8
_SAMPLED_ROWS = 64
_ALWAYS_CHECKED = 1 << 27
_PIXELS_A_TASK = 1 << 21


def first_not_finite(feed: Feed, rows: range, threads: int) -> int | None:
    """For an array in memory. Of anything else, the backend checks each batch as it arrives."""
    array = feed.frames.array
    if feed.line_integrals is not feed.frames or type(array) is not np.ndarray:
        return None
    if array.dtype.kind != "f" or array.dtype.itemsize < 4:
        return None
    # A few slices of a huge scan should not pay for all its rows.
    block = array[:, as_slice(rows)] if array.ndim == 3 and array.size > _ALWAYS_CHECKED else array

    def first_bad(views: range) -> int | None:
        with np.errstate(all="ignore"):
            if np.isfinite(np.einsum(block[as_slice(views)], range(block.ndim), ())):
                return None
        return next((view for view in views if not np.isfinite(block[view]).all()), None)

    tasks = pieces(range(len(block)), max(1, _PIXELS_A_TASK // block[0].size))
    with ThreadPoolExecutor(threads) as pool:
        found = (pool.map if len(tasks) > 1 else map)(first_bad, tasks)
        return next((view for view in found if view is not None), None)


def value_faults(feed: Feed, rows: range, open_edges: tuple[bool, bool] | None) -> list[Finding]:
    """What is wrong with the values, as far as a few of these rows in a few views show."""
    views, stored_rows = spread(len(feed.frames), _SAMPLED_VIEWS), feed.unbinned(rows)
    step = -(-len(stored_rows) // _SAMPLED_ROWS)
    sample = np.stack([feed.glance(view, rows)[::step].copy() for view in views])
    calibration = next((x for x in feed.layers if isinstance(x, LineIntegrals)), None)
    stored = feed.frames.array
    provenance = Provenance(
        from_counts=calibration is not None,
        has_air_level=any(isinstance(layer, AirLevel) for layer in feed.layers),
        first_column=stored.first_column if isinstance(stored, SelectedViews) else 0,
    )
    findings = level_faults(sample, open_edges, provenance)
    if calibration is not None:
        counts = [calibration.live_counts(view, stored_rows, step) for view in views[::2]]
        findings += saturation(np.concatenate(counts))
    elif parts := separately_calibrated_parts(stored):
        every_row = range(parts[0].shape[1])
        counts = [part.live_counts(len(part) // 2, every_row, step) for part in parts]
        findings += next(filter(None, map(saturation, counts)), [])
    return findings
