"""The cpu backend's kernels that surveys use. Each runs on the calling thread, without the GIL."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbct.backends import cpu
from cbct.backends.cpu_calibration import (
    calibration_arguments,
    pixel_arguments,
    plain,
    range_arguments,
)
from cbct.errors import BackendError
from cbct.support.arrays import Array, Floats
from cbct.tables import Calibration


def is_built() -> bool:
    try:
        cpu.instruction_set()
    except BackendError:
        return False
    return True


def line_integrals(
    pixels: Array,
    views: Sequence[int],
    calibration: Calibration,
    rows: range,
    columns: range | None = None,
) -> Array:
    """These measured rows, with NaN where a pixel is not finite.

    `columns` may pick part of each row, if there are neither gaps nor binning.
    """
    whole = range(calibration.stored_shape[1] // calibration.binning[1])
    out = np.empty((len(views), len(rows), len(columns or whole)), np.float32)
    arguments = _cutout(pixels, views, calibration, rows, columns or whole)
    _run("correct", arguments, out)
    if columns is None:
        calibration.record(views, rows, arguments["repairs"])
    return out


def add_line_integrals(
    pixels: Array,
    views: Sequence[int],
    calibration: Calibration,
    rows: range,
    total: Array,
    travel: Array | None = None,
    last: Array | None = None,
) -> Array:
    """Add the views to one image, in their order. What is not finite counts as 0.

    `travel` gains each view's distance from the one before, which `last` holds between calls.
    Returns how many bad pixels were replaced, as (view, row).
    """
    arguments = _cutout(pixels, views, calibration, rows, range(total.shape[1]))
    _run("add_corrected", arguments | {"travel": travel, "last": last}, total)
    return np.asarray(arguments["repairs"][..., 1])


def _cutout(
    pixels: Array, views: Sequence[int], calibration: Calibration, rows: range, columns: range
) -> dict[str, Any]:
    return (
        calibration_arguments(calibration)
        | pixel_arguments(pixels, views, calibration, rows)
        | range_arguments(measured=rows, columns=columns)
    )


def rough_stripes(means: Array) -> Array:
    """The median over the runs of (run, row, column) means, each less its usual slope and level."""
    return _run("rough_stripes", _lines(means), np.empty(means.shape[1:], np.float32))


def median_misfit(means: Array, taps: Floats) -> Array:
    """Over the runs: the means, less the means smoothed with the symmetric taps."""
    smoothing = {"taps": plain(taps, np.float64), "width": len(taps)}
    return _run("median_misfit", _lines(means) | smoothing, np.empty(means.shape[1:], np.float32))


def _lines(values: Array) -> dict[str, Any]:
    sizes = dict(zip(("runs", "rows", "columns"), values.shape, strict=True))
    return sizes | {"values": plain(values)}


def _run(job: str, arguments: dict[str, Any], out: Array) -> Array:
    cpu.native().run(job, arguments | {"out": out}, cpu.instruction_set())
    return out
