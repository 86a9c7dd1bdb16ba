"""Filters along the last axis. No line's result depends on the other lines."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from cbct.support.arrays import Array, Floats

# The axis may be off by a column, which moves a mirror image by two.
_MIRROR_WINDOW = 5


def running_median(lines: Array, width: int) -> Array:
    # SciPy's median is many times faster on a one-dimensional array.
    padded = np.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(width, width)], "reflect")
    return np.asarray(median_filter(padded.ravel(), width).reshape(padded.shape)[..., width:-width])


def peak(lines: Array, width: int) -> Array:
    """The greatest magnitude nearby."""
    return np.asarray(maximum_filter1d(np.abs(lines), width))


def opposite_peak(lines: Array, mirrored: Floats, missing: float) -> Array:
    """The greatest magnitude near each column's mirror image, or `missing` off the detector."""
    nearest = np.rint(mirrored).astype(int)
    found = np.take_along_axis(peak(lines, _MIRROR_WINDOW), nearest, axis=1)
    return np.where(nearest < 0, missing, found)


def is_near_axis(mirrored: Floats) -> Array:
    """Where a column cannot be told from its own mirror image."""
    distances = np.abs(mirrored - np.arange(mirrored.shape[1]))
    return np.asarray((mirrored >= 0) & (distances <= _MIRROR_WINDOW - 1))


def curvature(lines: Array) -> Array:
    """Second differences, with 0 in the first and last column."""
    result = np.zeros_like(lines)
    result[..., 1:-1] = np.diff(lines, 2)
    return result


def in_order(stack: Array) -> Array:
    """The first axis sorted, and made the last. Short lines sort faster than NumPy selects."""
    return np.sort(np.ascontiguousarray(np.moveaxis(stack, 0, -1)))


def middle(stack: Array) -> Array:
    """The median over the first axis."""
    ordered = in_order(stack)
    return np.asarray((ordered[..., (len(stack) - 1) // 2] + ordered[..., len(stack) // 2]) / 2)
