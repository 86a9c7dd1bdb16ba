"""On one circle: a search over all columns for the axis, then a fit of the axis and the roll."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from cbct.alignment.extent import possible_axis
from cbct.alignment.matching import Estimate, disagreement, estimate
from cbct.alignment.opposites import Images, Opposites
from cbct.alignment.still import looks_like_an_object, still_share
from cbct.backends.protocol import NotFiniteError
from cbct.errors import InputError, about, warn
from cbct.geometry import FlatDetector, Geometry
from cbct.geometry.pose import Moved, axis_column, axis_fan_angle, roll_deg, shifted, with_axis_at
from cbct.methods.acquisition import Acquisition
from cbct.pixels.lazy import LazyViews
from cbct.support.arrays import Array, spread

_SEARCH_COLUMNS = 64
WORST_AXIS_ERROR = 2.0  # pixels
_DOUBTFUL_AXIS_ERROR = 0.3
_WORST_ROLL_ERROR = np.radians(0.15)
_VIEWS_ALL_OVER = 12
_HARMLESS_STILL_SHARE = 0.01
THE_SHEET = "the sheet that align --sheet draws"
BY_EYE = f"Pick the sharpest slice on {THE_SHEET}, and use --axis COLUMN."


@dataclass(frozen=True)
class Alignment:
    """`axis_column` is zero-based, at the middle row. The errors are standard errors.

    If the data do not determine the roll, `roll_error_deg` is None and the roll is the one given.
    """

    axis_column: float
    roll_deg: float
    axis_error: float
    roll_error_deg: float | None
    geometry: Geometry = field(repr=False)  # the one given, put right


class _Fit(NamedTuple):
    geometry: Geometry
    axis_error: float  # in pixels
    roll_error: float  # in radians; infinite if the roll was left alone


def align_views(
    views: LazyViews, geometry: Geometry, moved: Moved | None, *, is_near: bool = False
) -> Alignment:
    """If the geometry's axis `is_near` the true one, the other columns are not searched."""
    matcher = _Matcher(geometry, moved or "detector", is_near)
    wanted = matcher.opposites.views
    images = matcher.opposites.read(views, wanted)
    if len(bad := wanted[~np.isfinite(images.pixels).all(axis=(1, 2))]):
        raise NotFiniteError(views.number_of(int(bad.min())))
    others = matcher.opposites.read(views, matcher.views_all_over).pixels
    found, error, roll_error = _fit_what_moves(
        matcher, images, np.nan_to_num(others, posinf=0, neginf=0)
    )

    if (
        np.isinf(roll_error)
        and geometry.shape[1] > 1
        and isinstance(geometry.detector, FlatDetector)
    ):
        warn(
            "The projections do not determine the detector's roll, which takes detail at "
            f"several heights; it is left at {roll_deg(geometry):.3g} degrees. If there is such "
            "detail, run cbct check: the direction of turn or the angles may be wrong."
        )
    if _DOUBTFUL_AXIS_ERROR < error < WORST_AXIS_ERROR:
        warn(f"The projections determine the axis only to about {error:.1f} pixels. {BY_EYE}")
    if moved is None and (doubt := stage_or_detector(geometry, found)):
        warn(about("moved", doubt))
    roll_error_deg = float(np.degrees(roll_error)) if np.isfinite(roll_error) else None
    return Alignment(axis_column(found), roll_deg(found), error, roll_error_deg, found)


def stage_or_detector(given: Geometry, found: Geometry) -> str:
    """What rests on the assumption that it was the detector that moved; "" if next to nothing."""
    turn = abs(axis_fan_angle(found) - axis_fan_angle(given))
    larger = 1 / np.cos(turn) - 1
    radius = max(column := axis_column(found), found.shape[2] - 1 - column)
    if larger < 0.003 and larger * radius < 0.5:
        return ""
    return (
        "The axis is put off centre by moving the detector. If it was the stage that was moved "
        f"sideways, the object is really {larger:.2%} larger, and turned by {np.degrees(turn):.1f} "
        "degrees. Say which with --moved stage or --moved detector (moved= in Python)."
    )


def _fit_what_moves(matcher: "_Matcher", images: Images, others: Array) -> _Fit:
    """The whole images give the more exact fit, so it stands if their moving part agrees."""
    matcher.keep_axis_within(possible_axis(others[:, others.shape[1] // 2]))
    share = max(
        still_share(others), still_share(matcher.coarse(replace(images, pixels=others)).pixels)
    )
    if share < _HARMLESS_STILL_SHARE:
        return matcher.fit(images)
    try:
        moving = matcher.fit(replace(images, others=others))
    except InputError:
        whole = matcher.fit(images)
        if share < 0.2 or looks_like_an_object(others.mean(axis=(0, 1))):
            return whole
        warn(
            "The axis was found only from what stands still in the images. That is right for a "
            f"round sample, but not for a shadow or a weak column on the detector. {BY_EYE}"
        )
        return whole._replace(axis_error=WORST_AXIS_ERROR)
    try:
        whole = matcher.fit(images)
    except InputError:
        return moving
    apart = abs(axis_column(whole.geometry) - axis_column(moving.geometry))
    rolled_apart = np.radians(abs(roll_deg(whole.geometry) - roll_deg(moving.geometry)))
    is_same_axis = apart <= 0.15 + 4 * moving.axis_error
    is_same_roll = rolled_apart <= np.radians(0.05) + 4 * moving.roll_error
    return whole if is_same_axis and is_same_roll else moving


class _Matcher:
    def __init__(self, geometry: Geometry, moved: Moved, is_near: bool) -> None:
        self._geometry, self._moved, self._is_near = geometry, moved, is_near
        self._with_axis_at = cache(
            lambda c: Acquisition(with_axis_at(self._centred.geometry, c, moved))
        )
        self._centred = Acquisition(with_axis_at(geometry, (geometry.shape[2] - 1) / 2, moved))
        self.opposites = Opposites(self._centred)
        if len(self.opposites.views) < 4:
            raise _no_opposites(self._centred)
        by_angle = np.argsort(self._centred.orbit.angles)
        self.keep_axis_within((0, 1))
        self.views_all_over = by_angle[spread(geometry.views, _VIEWS_ALL_OVER)]

    def keep_axis_within(self, shares: tuple[float, float]) -> None:
        self._possible = np.multiply(shares, self._geometry.shape[2])

    def fit(self, images: Images) -> _Fit:
        start = self._geometry
        if not self._is_near:
            start = with_axis_at(start, self._search(images), self._moved)
        found, last = start, Estimate(0, 0, np.inf, np.inf)
        if isinstance(start.detector, FlatDetector):
            found, last = self._refine(images, start, with_roll=True)
        if not last.roll_error <= _WORST_ROLL_ERROR:
            found, last = self._refine(images, start, with_roll=False)
        upright = self._centred.upright
        error = last.shift_error / float((upright.column_pitch / upright.magnification).mean())
        if not error < WORST_AXIS_ERROR:
            raise InputError(
                f"The projections are too noisy or too plain to determine the axis. {BY_EYE}"
            )
        return _Fit(found, error, last.roll_error)

    @staticmethod
    def coarse(images: Images) -> Images:
        """Small images of the middle rows."""
        _, rows, columns = images.pixels.shape
        small = images.binned(max(1, rows // 12), max(1, columns // _SEARCH_COLUMNS))
        skipped = small.pixels.shape[1] // 3
        middle = small.pixels[:, skipped : small.pixels.shape[1] - skipped]
        return Images(middle, small.first + small.bins * (skipped, 0), small.bins)

    def _search(self, images: Images) -> float:
        """The best of all columns."""
        coarse = self.coarse(images)
        trials = coarse.first[1] + coarse.bins[1] * np.arange(3, coarse.pixels.shape[2] - 3.9, 0.5)
        trials = trials[(self._possible[0] <= trials) & (trials <= self._possible[1])]
        costs = np.array(
            [disagreement(self.opposites, coarse, self._with_axis_at(c)) for c in trials]
        )
        if not np.isfinite(costs).any():
            raise _no_opposites(self._centred)
        best = int(costs.argmin())
        rival = costs[np.abs(np.arange(len(costs)) - best) > 12].min(initial=1)
        if costs[best] > 0.8 * rival:
            raise InputError(
                "The projections do not determine the axis: no position makes opposite views agree "
                f"clearly better than others. Check the angles and their direction. {BY_EYE}"
            )
        return float(trials[best])

    def _refine(
        self, images: Images, geometry: Geometry, *, with_roll: bool
    ) -> tuple[Geometry, Estimate]:
        """From coarse images to fine ones, for as long as the detail outweighs the noise."""
        _, rows, columns = images.pixels.shape
        best = geometry, Estimate(0, 0, np.inf, np.inf)
        for power in reversed(range(max(1, (columns // _SEARCH_COLUMNS).bit_length()))):
            height = max(1, min(rows // 32, round(2**power * images.bins[1] / images.bins[0])))
            level = images.binned(height, 2**power)
            for _ in range(8):
                acquisition = Acquisition(geometry)
                step = estimate(self.opposites, level, acquisition, with_roll=with_roll)
                pitch = float(acquisition.upright.column_pitch.mean() * level.bins[1])
                shift = step.shift * float(acquisition.upright.magnification.mean())
                roll = step.roll if step.roll_error < 10 * _WORST_ROLL_ERROR else 0
                geometry = self._shifted(
                    geometry,
                    float(np.clip(shift, -pitch, pitch)),
                    float(np.clip(roll, -0.03, 0.03)),
                )
                if abs(shift) + abs(roll) * pitch * level.pixels.shape[2] / 2 < 0.05 * pitch:
                    break
            if not step.shift_error <= 1.2 * best[1].shift_error:
                break
            best = geometry, step
        return best

    def _shifted(self, geometry: Geometry, sideways: float, roll: float) -> Geometry:
        slid = shifted(geometry, sideways, roll)
        if self._moved == "detector":
            return slid
        column = float(np.clip(axis_column(slid), 0, geometry.shape[2] - 1))
        return with_axis_at(shifted(geometry, 0, roll), column, "stage")


def _no_opposites(acquisition: Acquisition) -> InputError:
    return InputError(
        f"The projections do not determine the axis: in {np.degrees(acquisition.turn.arc):.0f} "
        f"degrees and {acquisition.geometry.views} views, too few lines are measured from both "
        f"sides. {BY_EYE}"
    )
