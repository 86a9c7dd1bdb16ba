"""All that an estimate of stripes needs to know of the views, gathered in one pass."""

from dataclasses import dataclass

import numpy as np

from cbct.pixels.lazy import LazyViews
from cbct.support.arrays import Array, Floats, pieces

RUNS = 48  # kMostRuns in kernels/cpu/tables.h
_PIXELS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Sums:
    """Of some rows, in float32. A value that is not finite counts as 0."""

    views: int
    means: Array  # (run, row, column): of the views in each of `runs(views)`
    travel: Array  # (row, column): the sum of |view - the view before|


def runs(views: int) -> list[range]:
    count = min(RUNS, views)
    return [range(views * n // count, views * (n + 1) // count) for n in range(count)]


def knots(views: int) -> Floats:
    """The middle of each run."""
    return np.array([(run[0] + run[-1]) / 2 for run in runs(views)])


def gather(source: LazyViews, rows: range, *, with_travel: bool = True) -> Sums:
    """Without, the travel is left at 0."""
    all_runs = runs(len(source))
    means = np.zeros((len(all_runs), len(rows), source.shape[2]), np.float32)
    travel, previous = np.zeros_like(means[0]), None
    at_once = min(32, max(1, _PIXELS_AT_ONCE // travel.size))
    for run, mean in zip(all_runs, means, strict=True):
        for views in pieces(run, at_once):
            for stored in source.read(views, rows):
                # The backend names a view that is not finite.
                image = np.where(np.isfinite(stored), stored, 0).astype(np.float32, copy=False)
                mean += image
                if with_travel and previous is not None:
                    travel += np.abs(image - previous)
                previous = image
        mean /= len(run)
    return Sums(len(source), means, travel)
