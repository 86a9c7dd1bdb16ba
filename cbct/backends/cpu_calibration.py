"""A calibration and its stored pixels, as kernels/cpu/arguments.h reads them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbct.support.arrays import Array
from cbct.tables import PIXEL_TYPES, Calibration


def plain(values: Array | None, dtype: type = np.float32) -> Array | None:
    return None if values is None else np.ascontiguousarray(values, dtype)


def range_arguments(**ranges: range) -> dict[str, int]:
    firsts = {f"{name}_first": run.start for name, run in ranges.items()}
    return firsts | {f"{name}_count": len(run) for name, run in ranges.items()}


def calibration_arguments(calibration: Calibration) -> dict[str, Any]:
    partial, polynomial = calibration.partial, calibration.polynomial
    return {
        **dict(zip(("stored_height", "stored_columns"), calibration.stored_shape, strict=True)),
        **dict(zip(("binned_rows", "binned_columns"), calibration.binning, strict=True)),
        **range_arguments(stored=calibration.stored_rows),
        "dark": plain(calibration.dark),
        "gain": plain(calibration.gain),
        "donors": plain(calibration.donors, np.int32),
        "growth": plain(calibration.growth),
        "threshold": calibration.threshold or 0,
        "subtracts_air": calibration.subtracts_air,
        "offsets": plain(calibration.offsets),
        "partial_starts": partial and partial.starts,
        "partial_columns": partial and partial.columns,
        "partial_offsets": partial and partial.offsets,
        "knots": partial.offsets.shape[1] if partial else 0,
        "gaps": plain(calibration.gaps, np.bool_),
        "polynomial": plain(polynomial),
        "polynomial_terms": 0 if polynomial is None else len(polynomial),
    }


def pixel_arguments(
    pixels: Array, views: Sequence[int], calibration: Calibration, rows: range
) -> dict[str, Any]:
    """The kernels fill in "repairs", for `Calibration.record`."""
    return {
        "views": len(views),
        "type": PIXEL_TYPES.index(pixels.dtype.type),
        "pixels": pixels.reshape(-1).view(np.uint8),
        "view_terms": calibration.terms_of(views).view(np.uint8),
        "sound": plain(calibration.sound_rows(views, rows), np.bool_),
        "repairs": np.zeros((len(views), len(calibration.unbinned(rows)), 2), np.int32),
    }
