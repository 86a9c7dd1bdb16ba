"""The axis and the roll: a look at a high and a low line, then `align` if that shows a fault."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cbct.alignment import Alignment
from cbct.alignment.fitting import align_views
from cbct.alignment.still import looks_like_an_object
from cbct.checks.pairs import Guess, Pairs, vertex
from cbct.checks.sampling import Sinogram, turning_angles
from cbct.checks.verdict import LIKELY, can_pair
from cbct.errors import InputError, recorded_warnings
from cbct.geometry import Geometry
from cbct.geometry.pose import Moved
from cbct.pixels.lazy import LazyViews

_FEWEST_ROWS_APART = 8
_SMALLEST_ROLL = np.radians(0.03)
_SMALLEST_MOVE = 0.5  # in pixels, at the detector's rim


def smallest_roll(geometry: Geometry) -> float:
    """In radians: one that does no harm is no fault."""
    return max(_SMALLEST_ROLL, _SMALLEST_MOVE / (max(geometry.detector.shape) / 2))


def lean_of_axis(low: Sinogram, high: Sinogram, guess: Guess) -> float | None:
    """In columns a row; None if the two lines do not show it."""
    if abs(high.row - low.row) < _FEWEST_ROWS_APART or not can_pair(low):
        return None
    shifts = []
    for sinogram in (low, high):
        for samples in (256, 64):
            pairs = Pairs(sinogram, samples)
            match = pairs.match(replace(guess, axis=None))
            axis = match.guess.axis or 0.0
            beside = pairs.match(replace(guess, axis=axis + 1.5 * pairs.sample_step))
            if match.evidence_over(beside) > LIKELY:
                shifts.append(sinogram.shift_in_columns(axis))
                break
    return (shifts[1] - shifts[0]) / (high.row - low.row) if len(shifts) == 2 else None


def axis_of_round_object(sinogram: Sinogram) -> float | None:
    """The fan angle about which a profile that does not change is its own mirror image."""
    if not can_pair(sinogram):
        return None
    profile = np.median(sinogram.values, axis=0).astype(np.float64)
    ends_in_air = max(profile[0], profile[-1]) - profile.min() < 0.1 * np.ptp(profile)
    if not (ends_in_air and looks_like_an_object(profile)):
        return None
    slopes = np.diff(np.convolve(profile, [1, 4, 6, 4, 1], "valid"))
    costs = 1 + np.convolve(slopes, slopes) / np.sum(slopes**2)
    best = int(costs[1:-1].argmin()) + 1
    # Over a short arc, or in a few views, an object off the axis stands nearly still too.
    has_turned = np.ptp(turning_angles(sinogram.angles)) > np.radians(170)
    moves = np.array([part.mean(axis=0) for part in np.array_split(sinogram.values, 8)]) - profile
    shifts = moves @ np.gradient(profile) / np.sum(np.gradient(profile) ** 2)
    if costs[best] > 0.1 or not has_turned or np.ptp(shifts) > 0.5:
        return None
    place = (best + vertex(*costs[best - 1 : best + 2])) / 2 + 2.5
    return float(np.interp(place, np.arange(len(profile)), sinogram.fans))


def quiet_alignment(views: LazyViews, geometry: Geometry, moved: Moved | None) -> Alignment | None:
    with suppress(InputError), recorded_warnings():
        return align_views(views, geometry, moved, is_near=True)
    return None
