"""Dead, hot and non-finite pixels, replaced by the median of their neighbours."""

from functools import cached_property
from typing import Any

import numpy as np

from cbct.errors import about
from cbct.pixels.lazy import Layer, LazyViews, Step
from cbct.support.arrays import Array, as_slice, medians_of_lines, spread

_NOISE_DEVIATIONS = 6
_SHARE_OF_PEAK = 0.05
_RING = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column]
_ALONG_ROW = [(0, column) for column in (-3, -2, -1, 1, 2, 3)]


class BadPixels(Layer):
    """A pixel is bad if it stands out from its neighbours by more than noise or an edge explains.

    Single pixels, single rows or columns, and clusters of 2 x 2 are found.
    """

    step = Step.BAD_PIXELS

    def __init__(self, below: LazyViews) -> None:
        super().__init__(below)
        self._replaced = np.zeros(below.shape[:2], np.int32)
        self._neighbours = np.array(_RING if below.shape[1] > 2 else _ALONG_ROW)

    def tables(self) -> dict[str, Any]:
        return {"replaced": self._replaced}

    def rows_below(self, rows: range) -> range:
        return range(max(0, rows.start - 1), min(self.shape[1], rows.stop + 1))

    def read(self, views: range, rows: range) -> Array:
        wider = self.rows_below(rows)
        block = self.below.read(views, wider)
        own = slice(rows.start - wider.start, rows.stop - wider.start)
        result = block[:, own].astype(np.float32)
        for view, measured, image in zip(views, block, result, strict=True):
            padded = np.pad(measured.astype(np.float32), ((1, 1), (3, 3)), "reflect")
            bad_rows = self._repair(image, padded[own.start : own.stop + 2])
            self._replaced[view, as_slice(rows)] = np.bincount(bad_rows, minlength=len(rows))
        return result

    def _repair(self, image: Array, padded: Array) -> Array:
        with np.errstate(invalid="ignore"):
            across = np.abs(2 * image - padded[1:-1, 2:-4] - padded[1:-1, 4:-2])
            along = np.abs(2 * image - padded[:-2, 3:-3] - padded[2:, 3:-3])
            rows, columns = np.nonzero(~(np.maximum(across, along) < self._threshold))
        places = (
            rows[:, None] + 1 + self._neighbours[:, 0],
            columns[:, None] + 3 + self._neighbours[:, 1],
        )
        around = padded[places]
        around = np.sort(np.where(np.isfinite(around), around, np.nan))
        count = np.maximum(np.isfinite(around).sum(axis=1, keepdims=True), 1)

        def ranked(rank: Array) -> Array:
            return np.asarray(np.take_along_axis(around, np.clip(rank, 0, count - 1), 1)[:, 0])

        low, high = ranked((count - 1) // 2), ranked(count // 2)
        median = (low + high) / 2
        # On an edge the neighbours differ on both sides of their median; beside a cluster, on one.
        leeway = np.minimum(ranked(count - 2) - median, median - ranked(0 * count + 1))
        bad = ~(
            np.abs(image[rows, columns] - median) <= self._threshold + 3 * np.maximum(leeway, 0)
        )
        bad &= np.isfinite(median)
        image[rows[bad], columns[bad]] = median[bad]
        return np.asarray(rows[bad])

    @cached_property
    def _threshold(self) -> float:
        return threshold_of(self.below)

    def repairs(self) -> list[str]:
        count, share = int(self._replaced.sum()), self._replaced.mean() / self.shape[2]
        if share < 0.02:
            return super().repairs()
        message = (
            f"bad_pixels replaced {count} readings, {share:.0%} of all; fine detail may have gone."
        )
        return [*super().repairs(), about("outliers", message)]


def threshold_of(views: LazyViews) -> float:
    """By how much a bad pixel stands out, from the noise and the range of a few views."""
    step = -(-views.shape[1] // 128)
    sample = np.stack([views.whole_view(view)[::step].copy() for view in spread(len(views), 4)])
    sample = np.where(np.isfinite(sample), sample, np.nan).astype(np.float32)
    steps = np.abs(np.diff(sample))
    steps = steps[~np.isnan(steps)]
    if not steps.size:
        return np.inf
    noise = 1.05 * medians_of_lines(steps[None])[0]
    # NumPy sorts with vectors, and then finds the percentiles sooner than without.
    low, high = np.percentile(np.sort(sample[~np.isnan(sample)]), [2, 98])
    return float(max(_NOISE_DEVIATIONS * noise, _SHARE_OF_PEAK * (high - low), 1e-30))
