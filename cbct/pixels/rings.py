"""Stripes that stay in one column through all views, and so reconstruct as rings.

The views are averaged in short runs. A stripe is narrow in most runs, where a moving edge is in
few. The wall of a tube about the axis stays put as well, but shows on both sides of the axis.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d

from cbct.backends import cpu_pixels
from cbct.geometry import Geometry
from cbct.geometry.pose import mirrored_columns
from cbct.pixels.lazy import LazyViews
from cbct.pixels.ring_survey import Gathered, RingLayer
from cbct.pixels.stripes.lines import running_median
from cbct.pixels.sums import RUNS, gather
from cbct.pixels.survey import RingTable
from cbct.support.arrays import Array, Floats, as_slice, medians_of_lines, pieces

_PIXELS_AT_ONCE = 1 << 20

# Widths in columns: of the medians, and of the cubics that a mean is compared with.
_SLOPE, _LEVEL = 7, 9  # also in kernels/cpu/tables.h
_NARROW, _MIDDLE, _WIDE = 7, 13, 19


class Rings(RingLayer):
    """A row's stripes are measured when it is first read."""

    def __init__(self, below: LazyViews, geometry: Geometry) -> None:
        super().__init__(below)
        self._mirrored = mirrored_columns(geometry)
        self._stripes = np.zeros(below.shape[1:], np.float32)
        self._known = np.zeros(below.shape[1], bool)
        self._lock = threading.Lock()

    def read(self, views: range, rows: range) -> Array:
        with self._lock:
            if len(missing := np.flatnonzero(~self._known[as_slice(rows)])):
                most = max(1, _PIXELS_AT_ONCE // self.shape[2])
                for part in pieces(rows[missing[0] : missing[-1] + 1], most):
                    self._measure(part)
        stripes = self._stripes[as_slice(rows)]
        return np.subtract(self.below.read(views, rows), stripes, dtype=np.float32)

    def working_bytes(self, views: int, rows: int) -> int:
        return super().working_bytes(views, rows) + RUNS * rows * self.shape[2] * 4

    def estimate(self, gathered: Gathered, rows: range, table: RingTable) -> None:
        def fill_in(band: range) -> None:
            means = gathered.sums(band).means
            table.offsets[as_slice(band)] = self._estimate(means, band, _IN_KERNELS)

        gathered.for_bands(rows, fill_in)

    def _estimate(self, means: Array, rows: range, medians: "_Medians") -> Array:
        if self.shape[2] <= _WIDE:
            return np.zeros(means.shape[1:], np.float32)
        return _stripes(means, [self._mirrored(row) for row in rows], medians)

    def _measure(self, rows: range) -> None:
        means = gather(self.below, rows, with_travel=False).means
        for n, row in enumerate(rows):
            self._stripes[row] = self._estimate(means[:, n : n + 1], rows[n : n + 1], _IN_NUMPY)[0]
        self._known[as_slice(rows)] = True


class _Medians(NamedTuple):
    """Nearly all of the work, for (run, row, column) arrays."""

    rough_stripes: Callable[[Array], Array]
    of_misfit: Callable[[Array, Floats], Array]


def _stripes(means: Array, mirrored: list[Floats], medians: _Medians) -> Array:
    """`means` is (run, row, column). No row depends on another."""

    @cache
    def misfit_of_means(width: int) -> Array:
        return medians.of_misfit(means, _cubic(width))

    def misfit(stripes: Array, width: int) -> Array:
        """Of the means less the stripes. All runs share those, so one median serves for any."""
        return np.asarray(misfit_of_means(width) - _misfit(stripes, _cubic(width)))

    def refined(start: Array, width: int, leeway: Array) -> Array:
        stripes = start
        for _ in range(4):
            stripes = np.clip(stripes + misfit(stripes, width), start - leeway, start + leeway)
        return stripes

    rough = medians.rough_stripes(means)
    stripes = refined(rough, _NARROW, leeway=np.abs(rough))

    # Taking a stripe away leaves a smooth row. Shaving a wall leaves a kink, on both sides.
    kinks = np.abs(misfit(stripes, _MIDDLE))
    near, columns = maximum_filter1d(kinks, 5), np.arange(means.shape[2])
    opposite = [
        np.interp(places, columns, line, np.inf, np.inf)
        for places, line in zip(mirrored, near, strict=True)
    ]
    usual = np.maximum(6 * _of_each_row(kinks), 0.15 * maximum_filter1d(np.abs(stripes), 5))
    is_wall = np.minimum(near, opposite) > usual
    stripes[is_wall] = 0

    # Where every column has an error, the median is itself rough by about that much.
    leeway = 3 * _of_each_row(np.abs(rough)) * ~maximum_filter1d(is_wall, _LEVEL)
    return refined(stripes, _WIDE, leeway) if leeway.any() else stripes


@cache
def _cubic(width: int) -> Floats:
    """Savitzky and Golay's taps. SciPy's are in a module that takes a second to load."""
    offsets = np.arange(width) - width // 2
    return 3 * (3 * width**2 - 7 - 20 * offsets**2) / (4 * width * (width**2 - 4))


def _of_each_row(values: Array) -> Array:
    return medians_of_lines(values.copy())[:, None]


def _median_of_runs(values: Array) -> Array:
    return np.asarray(np.median(values, axis=0))


def _rough_stripes(means: Array) -> Array:
    # A median keeps edges but misses a stripe on a slope, so the slope goes first.
    levels = means - np.cumsum(running_median(np.gradient(means, axis=2), _SLOPE), axis=2)
    return _median_of_runs(levels - running_median(levels, _LEVEL))


def _misfit(lines: Array, taps: Floats) -> Array:
    return np.asarray(lines - convolve1d(lines, taps, mode="nearest"))


def _median_misfit(means: Array, taps: Floats) -> Array:
    return _median_of_runs(_misfit(means, taps))


_IN_NUMPY = _Medians(_rough_stripes, _median_misfit)
_IN_KERNELS = _Medians(cpu_pixels.rough_stripes, cpu_pixels.median_misfit)
