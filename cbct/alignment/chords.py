"""A helix measures a ray twice only if it is a chord between two positions of the source.

Such rays lie on the edges of the Tam window. Their two values agree only if the axis, the
direction of turn and the feed are right.
"""

from dataclasses import dataclass

import numpy as np

from cbct.geometry import Geometry
from cbct.geometry.geometry import raised
from cbct.geometry.orbit import Z, fit_orbit, heights_of, helical_order, with_views
from cbct.geometry.pose import Moved, axis_column, with_axis_at
from cbct.geometry.resizing import binned
from cbct.geometry.upright import stand_upright
from cbct.pixels.corrections import bin_pixels
from cbct.pixels.lazy import LazyViews
from cbct.support.arrays import Array, Floats, spread

_MOST_ROWS, _MOST_COLUMNS = 96, 512
_VIEWS_A_GROUP = 24
_MOST_PLACES = 4
_FEWEST_CHORDS = 60
_COARSE_TRIALS = 64
_FEED_FACTORS = np.geomspace(1 / 4, 4, 57)  # 5% apart
_SAME_MATCH = 0.001  # the interpolation alone may differ by this much
_GOOD_MATCH = 0.2  # of the mismatch, which is near 1 for unrelated values


@dataclass(frozen=True)
class AxisFit:
    column: float
    error: float  # in columns
    mismatch: float
    is_clear: bool  # whether the chords agree, and far better than with the axis elsewhere


@dataclass(frozen=True)
class FeedFit:
    factor: float  # on the feed that was given
    gain: float  # how many times less the chords disagree with it
    is_sharp: bool  # whether they disagree clearly more with a feed 10% to either side


class Chords:
    """Two groups of views, half a turn apart, at a few places along the helix."""

    def __init__(self, views: LazyViews, geometry: Geometry, most_pixels: float) -> None:
        from scipy.ndimage import gaussian_filter

        _, rows, columns = geometry.shape
        affordable = most_pixels / (rows * columns) / (2 * _VIEWS_A_GROUP)
        groups = _facing_groups(geometry, int(np.clip(affordable, 2, _MOST_PLACES)))
        self.views = np.unique(np.concatenate([np.zeros(0, int), *map(np.concatenate, groups)]))
        pairs = [np.stack(np.meshgrid(*group), axis=-1).reshape(-1, 2) for group in groups]
        self._pairs = np.searchsorted(self.views, np.concatenate([np.zeros((0, 2), int), *pairs]))
        self._bins = -(-rows // _MOST_ROWS), -(-columns // _MOST_COLUMNS)
        images = [bin_pixels(views.whole_view(int(v))[None], *self._bins)[0] for v in self.views]
        finite = np.nan_to_num(np.array(images, np.float32, ndmin=3), posinf=0, neginf=0)
        self._images = gaussian_filter(finite, (0, 1, 1), mode="nearest")

    def differences(self, geometry: Geometry) -> tuple[Floats, float]:
        """Of each chord's two values, or NaN if it misses the detector; and the values' power."""
        from scipy.ndimage import map_coordinates

        small = binned(with_views(geometry, self.views), *self._bins)
        (source, center, column_step, row_step), (_, rows, columns) = small.parts, small.shape
        own, other = self._pairs.ravel(), self._pairs[:, ::-1].ravel()
        basis = np.stack([column_step, row_step, center - source], axis=2)
        column, row, depth = np.einsum(
            "pij,pj->ip", np.linalg.inv(basis)[own], source[other] - source[own]
        )
        places = np.array([row / depth + (rows - 1) / 2, column / depth + (columns - 1) / 2])
        is_on = (places >= 0) & (places <= [[rows - 1], [columns - 1]]) & (depth > 0)
        values = map_coordinates(self._images, [own, *places], order=1).reshape(-1, 2)
        is_seen = is_on.all(axis=0).reshape(-1, 2).all(axis=1)
        power = 2 * values[is_seen].var() if is_seen.sum() >= _FEWEST_CHORDS else 0
        return np.where(is_seen, values[:, 0] - values[:, 1], np.nan), float(power)

    def mismatch(self, geometry: Geometry) -> float:
        """Infinite if too few chords meet the detector."""
        differences, power = self.differences(geometry)
        return float(np.nanmean(differences**2) / power) if power else np.inf

    def _cost(self, geometry: Geometry) -> float:
        """The mismatch, kept finite for an optimiser."""
        return min(self.mismatch(geometry), 1e6)

    def fit_feed(self, geometry: Geometry) -> FeedFit | None:
        """Of a helix about z. None if the chords agree at no feed."""
        from scipy.optimize import minimize_scalar

        if not len(self.views):
            return None
        heights = heights_of(geometry, Z)

        def stretched(factor: float) -> Geometry:
            return raised(geometry, (factor - 1) * heights)

        def cost(factor: float) -> float:
            return self._cost(stretched(factor))

        rough = min(_FEED_FACTORS, key=cost)
        fit = minimize_scalar(cost, bounds=(rough / 1.05, rough * 1.05), method="bounded")
        if fit.fun > _GOOD_MATCH:
            return None
        best, power = self.differences(stretched(fit.x))

        def gain_over(factor: float) -> float:
            """The feed decides which chords meet the detector, so only shared ones count."""
            rival, _ = self.differences(stretched(factor))
            is_shared = np.isfinite(best + rival)
            if is_shared.sum() < _FEWEST_CHORDS:
                return 1.0
            ours, theirs = (np.mean(each[is_shared] ** 2) / power for each in (best, rival))
            return float(theirs / (ours + _SAME_MATCH))

        is_sharp = min(gain_over(fit.x / 1.1), gain_over(fit.x * 1.1)) > 1.5
        return FeedFit(float(fit.x), gain_over(1.0), is_sharp)

    def fit_axis(self, geometry: Geometry, moved: Moved) -> AxisFit:
        from scipy.optimize import minimize_scalar

        columns, given = geometry.shape[2], axis_column(geometry)
        if not len(self.views):
            return AxisFit(given, np.inf, np.inf, is_clear=False)
        # Moving every view of a long helix for each trial would be slow, and the move is linear.
        left, right = (with_axis_at(geometry, end, moved).vectors for end in (0, columns - 1))

        def placed(column: float) -> Geometry:
            vectors = left + (right - left) * column / (columns - 1)
            return Geometry(geometry.detector, vectors)

        trials = np.linspace(0.1, 0.9, _COARSE_TRIALS) * (columns - 1)
        costs = np.array([self.mismatch(placed(column)) for column in trials])
        if not np.isfinite(costs).any():
            return AxisFit(given, np.inf, np.inf, is_clear=False)
        best, step = int(costs.argmin()), trials[1] - trials[0]
        fit = minimize_scalar(
            lambda column: self._cost(placed(column)),
            bounds=(trials[best] - step, trials[best] + step),
            method="bounded",
            options={"xatol": 0.005},
        )
        before, at, after = (
            self.differences(placed(fit.x + shift * self._bins[1]))[0] for shift in (-0.5, 0, 0.5)
        )
        slopes = (after - before) / self._bins[1]
        # Chords share views and pixels, so their errors are not independent.
        error = 3 * np.sqrt(np.nanmean(at**2) / max(np.nansum(slopes**2), 1e-300))
        rival = costs[np.abs(trials - fit.x) > 8 * step].min()
        is_clear = fit.fun < _GOOD_MATCH and fit.fun < rival / 3
        return AxisFit(float(fit.x), float(error), float(fit.fun), bool(is_clear))


def _facing_groups(geometry: Geometry, places: int) -> list[tuple[Array, Array]]:
    """Each group spans about twice the fan, so that the chords between two fill the field."""
    orbit = fit_orbit(geometry)
    order = helical_order(heights_of(geometry, orbit.axis), orbit.angles)
    assert order is not None
    turned = np.unwrap(orbit.angles[order])
    turned = np.abs(turned - turned[0])
    upright = stand_upright(geometry, orbit)
    fan = float(np.abs(upright.fan_angles(slice(None), upright.corners_u)).max())
    half = max(1.5 * fan, 4 * turned[-1] / len(turned))
    if (room := turned[-1] - np.pi - 2 * half) < 0:
        return []

    def group(middle: float) -> Array:
        views = order[np.abs(turned - middle) <= half]
        return np.asarray(views[spread(len(views), _VIEWS_A_GROUP)] if len(views) else views)

    # The ends of a scan are often empty.
    middles = half + room * np.linspace(0, 1, places + 2)[1:-1]
    return [(group(middle), group(middle + np.pi)) for middle in middles]
