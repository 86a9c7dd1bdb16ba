"""Which way sums which slices of a helical scan.

Katsevich's formula is exact, but takes only half a turn of views for each voxel, and none near the
scan's ends. Using all the data has less noise and reaches the ends, but has FDK's cone artefacts.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry, Grid
from cbct.geometry.orbit import (
    ITERATIVE,
    Orbit,
    heights_of,
    helical_order,
    is_flat_cone,
    with_views,
)
from cbct.geometry.upright import OVERSAMPLING, rigid_upright
from cbct.methods.acquisition import SLIGHT_SHIFT, Acquisition
from cbct.methods.coverage import HARMLESS_GAP, TURN, taper
from cbct.methods.extrapolation import Extrapolation
from cbct.methods.field import (
    field_spans,
    grid_doubts,
    grid_of_region,
    slices_between,
    voxel_positions,
)
from cbct.methods.filters import Ramp
from cbct.methods.helix.formula import Formula, Setting
from cbct.methods.helix.path import Path
from cbct.methods.hierarchy.planner import summing_directly
from cbct.methods.interface import Method, Term
from cbct.options.reconstruction import MethodOptions, Region
from cbct.support.arrays import Array, common

_STEEP_PITCH = 0.75  # from here on, Katsevich's formula leaves out less than half of the rays
_BLENDED_FEEDS = 1 / 8


class Helix(Method):
    @staticmethod
    def suits(orbit: Orbit, options: MethodOptions) -> bool:
        return orbit.kind == "helix" and options.method == "fdk"

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid | Region,
        options: MethodOptions,
        ramp: Ramp,
    ) -> None:
        _refuse_what_is_lacking(geometry, options)
        self.geometry, self.orbit, self._asked, self._options = geometry, orbit, grid, options
        order = helical_order(heights_of(geometry, orbit.axis), orbit.angles)
        assert order is not None
        in_order = replace(orbit, angles=np.unwrap(orbit.angles[order]), radii=orbit.radii[order])
        ordered = with_views(geometry, order)
        upright, (bottom, top) = rigid_upright(ordered, in_order)
        heights, radius = heights_of(ordered, orbit.axis), float(orbit.radii.mean())
        self._path = path = Path(
            in_order.angles, heights, radius, upright.distance[0], (bottom, top)
        )

        self._measured = measured = self._acquire(ordered, in_order)
        self._half_fan = float(np.arcsin(measured.field_radius / orbit.radii.min()))
        self._heights = path.measured_heights(
            self._half_fan, from_both_sides=not measured.is_half_fan
        )
        self.grid = grid if isinstance(grid, Grid) else self._default_grid(grid)
        volume = self.grid.as_volume()
        self._half_fan = min(self._half_fan, _half_fan_of(volume, orbit))
        self.is_masked = options.mask
        self.extrapolation = Extrapolation(measured) if options.extrapolate else None
        must_end_in_air = not options.extrapolate and not measured.upright.on_its_side
        self.open_edges = measured.open_edges if must_end_in_air else None
        if orbit.is_about_z:
            self.thickest = max(32, round(2 * path.beam_height / volume.voxel[0]))

        extended = measured
        if self.extrapolation:
            wider = self.extrapolation.geometry
            extended = Acquisition(wider, in_order, may_be_half_fan=measured.is_half_fan)
            upright, _ = rigid_upright(wider, in_order)
        if upright.homographies is not None:
            ramp = ramp.oversampled(OVERSAMPLING)
        setting = Setting(path, order, extended, upright, volume, ramp, options.water)
        self._all_data, self._exact = Formula(setting), None
        self._exact_heights = np.inf, -np.inf
        if (softness := self._softness(float(upright.row_pitch[0]))) is not None:
            self._exact_heights = path.exact_heights(
                self._half_fan, softness * upright.row_pitch[0]
            )
            if self._exact_heights[0] < self._exact_heights[1]:
                self._exact = Formula(setting, softness)
                self._exact_heights = _open_where_unreached(self._exact_heights, volume, orbit)
        self._ranges = self._share_out(volume)
        self.description = self._describe()

    def _acquire(self, geometry: Geometry, orbit: Orbit) -> Acquisition:
        """A detector's long side adds to the field only if each voxel is seen for a whole turn."""
        wide = Acquisition(geometry, orbit)
        is_wanted = (
            wide.is_half_fan and wide.shift > SLIGHT_SHIFT and self._options.helix != "exact"
        )
        path = self._path
        if is_wanted and path.feed <= path.largest_feed(wide.long_side, from_both_sides=False):
            return wide
        return Acquisition(geometry, orbit, may_be_half_fan=False)

    def _default_grid(self, region: Region) -> Grid:
        return grid_of_region(self._measured, region, self._best_heights)

    @property
    def _best_heights(self) -> tuple[float, float]:
        """Those that are measured in full, or a thin band about the middle of a short helix."""
        low, high = self._heights
        half = max(high - low, self._path.beam_height / 8) / 2
        return (low + high) / 2 - half, (low + high) / 2 + half

    def _softness(self, row_pitch: float) -> float | None:
        """Of the Tam window's edges, in rows; None if Katsevich's formula is not to be used.

        A voxel should take a few views to cross an edge.
        """
        path, asked = self._path, self._options.helix
        if asked == "all-data" or (asked == "auto" and path.pitch < _STEEP_PITCH):
            return None
        room = path.room_beside_window(self._half_fan) / row_pitch
        if room < 0 and asked == "exact":
            raise InputError(
                f"{self._too_steep(path.largest_exact_feed(self._half_fan))} for the exact method. "
                "Leave out the helix option, or make the grid narrower."
            )
        if room < 0 or self._measured.is_half_fan:
            return None
        rows_a_view = abs(path.rise) * path.step * path.distance / path.radius / row_pitch
        return max(1.0, min(max(2.0, 4 * rows_a_view), 2 * room))

    def _too_steep(self, largest: float) -> str:
        path = self._path
        return (
            f"The helix's pitch of {path.pitch:.2f} ({path.feed:.4g} mm a turn) is too steep for "
            f"this detector. The largest that would do is {largest / path.beam_height:.2f} "
            f"({largest:.4g} mm a turn)"
        )

    def _share_out(self, grid: Grid) -> list[tuple[Formula, range]]:
        """The slices to which each way adds. Towards the ends, one gives way to the other."""
        every, axis = range(grid.shape[0]), self.orbit.axis
        if self._exact is None:
            return [(self._all_data, every)]
        (low, high), width = self._exact_heights, _BLENDED_FEEDS * self._path.feed
        lower = slices_between(grid, axis, -np.inf, low + width)
        upper = slices_between(grid, axis, high - width, np.inf)
        ends = [every] if common(lower, upper) else [lower, upper]
        middle = slices_between(grid, axis, low, high)
        return [(self._exact, middle), *((self._all_data, end) for end in ends)]

    def _describe(self) -> str:
        path, (low, high) = self._path, self._heights
        hand = "right" if path.rise > 0 else "left"
        way = "from all the data"
        if self._exact is not None:
            way = "exact but for its ends" if np.isfinite(self._exact_heights).any() else "exact"
        parts = [
            f"{hand}-handed helix of {np.ptp(path.angles) / TURN:.1f} turns at pitch "
            f"{path.pitch:.2f} ({path.feed:.4g} mm a turn)",
            *self._measured.peculiarities,
            way,
        ]
        return ", ".join(
            parts + [f"measuring heights from {low:.4g} to {high:.4g} mm"] * (low < high)
        )

    @property
    def views_a_voxel(self) -> float:
        path, work = self._path, 0.0
        for formula, slices in self._ranges:
            arc = np.pi if formula is self._exact else TURN / path.pitch
            work += len(slices) * min(self.geometry.views, arc / path.step)
        return work / self.volume_shape[0]

    def shortcomings(self) -> list[str]:
        path, measured = self._path, self._measured
        found = grid_doubts(
            self._asked, self.grid, self.geometry, self._all_data.voxels.meet_detector
        )
        largest = path.largest_feed(self._half_fan, from_both_sides=True)
        if self._exact is None and path.feed > largest + 0.005 * path.beam_height:
            found.append(
                f"{self._too_steep(largest)}. The volume is a best effort, with streaks and "
                "shading where voxels were not seen from every direction."
            )
        found += self._beyond_the_ends()
        if (arc := np.ptp(path.angles)) < (needed := np.pi + 2 * self._half_fan):
            found.append(
                f"The helix turns by {np.degrees(arc):.1f} degrees, but a voxel needs "
                f"{np.degrees(needed):.1f}. The volume is a best effort."
            )
        steps = np.abs(np.diff(path.angles))
        if steps.max() > max(HARMLESS_GAP, 3 * np.median(steps)):
            found.append(
                f"The views leave a gap of {np.degrees(steps.max()):.1f} degrees, so the volume "
                f"has streaks about a height of {path.heights[steps.argmax()]:.4g} mm."
            )
        if measured.shift > 0.2 and not measured.is_half_fan:
            largest = path.largest_feed(measured.long_side, from_both_sides=False)
            found.append(
                f"Only an object within {measured.field_radius:.4g} mm of the axis comes out "
                f"right. To use the long side of a detector shifted by {measured.shift:.0%}, a "
                f"helix needs all the data, and a pitch below {largest / path.beam_height:.2f}."
            )
        if self._options.backprojection == "hierarchical":
            found.append(summing_directly("the orbit is a helix"))
        return found

    def _beyond_the_ends(self) -> list[str]:
        """Unlike a circle's rim, a helix's ends fade smoothly, so that they may pass for right."""
        grid, (low, high), axis = self.grid.as_volume(), self._heights, self.orbit.axis
        if low >= high:
            return [
                "The helix is too short to see any slice from every direction throughout. Values "
                f"fade more and more away from a height of {(low + high) / 2:.4g} mm."
            ]
        along = np.abs(axis[::-1]).argmax()
        ends = [(0, n - 1) if k == along else ((n - 1) / 2,) for k, n in enumerate(grid.shape)]
        heights, slack = voxel_positions(grid, *ends) @ axis, 0.05 * self._path.beam_height
        is_within = low - slack <= heights.min() and heights.max() <= high + slack
        if is_within or (self.is_masked and self.orbit.is_about_z):
            return []
        return [
            f"The helix sees voxels from every direction only between heights of {low:.4g} and "
            f"{high:.4g} mm, and the grid reaches further. Values there fade"
            + ("; --mask blanks them." if self.orbit.is_about_z else ".")
        ]

    def terms(self, slices: range, *, with_spans: bool = True) -> list[Term]:
        terms = []
        for formula, reach in self._ranges:
            if own := common(slices, reach):
                spans = self._spans(own) if with_spans and self.is_masked else None
                blend = partial(self._blend, formula is self._exact)
                terms.append(Term(own, formula.legs(own, spans), blend))
        return terms

    def _blend(self, is_exact: bool, z: int) -> Array:
        _, ny, nx = (1, 1, 1) if self.orbit.is_about_z else self.volume_shape
        points = voxel_positions(self.grid.as_volume(), [z], range(ny), range(nx))[0]
        heights, (low, high) = points @ self.orbit.axis, self._exact_heights
        exact = taper(
            np.minimum(heights - low, high - heights) / (_BLENDED_FEEDS * self._path.feed)
        )
        return np.asarray(exact if is_exact else 1 - exact, np.float32)

    def _spans(self, slices: range) -> Array:
        grid, radii = self.grid.as_volume(), np.full(len(slices), self._measured.field_radius)
        if self.orbit.is_about_z:
            z = grid.coordinates()[0][slices.start : slices.stop]
            low, high = self._heights if self._heights[0] < self._heights[1] else self._best_heights
            radii[(z < low) | (z > high)] = 0
        return field_spans(self.orbit, grid, slices, radii)


def _refuse_what_is_lacking(geometry: Geometry, options: MethodOptions) -> None:
    if not is_flat_cone(geometry) or min(geometry.detector.shape) < 4:
        raise InputError(
            "The orbit is a helix, which has a direct method only for a cone beam on a flat "
            f"detector with at least 4 rows and even columns. {ITERATIVE}"
        )
    if options.axial_filter:
        raise InputError("axial_filter does not apply to a helix; leave it out.")


def _open_where_unreached(
    heights: tuple[float, float], grid: Grid, orbit: Orbit
) -> tuple[float, float]:
    """Where the grid stops short of the exact formula's end, nothing need take over from it."""
    reached, (low, high) = _corners(grid) @ orbit.axis, heights
    return -np.inf if reached.min() >= low else low, np.inf if reached.max() <= high else high


def _corners(grid: Grid) -> Array:
    return voxel_positions(grid, *((0, size - 1) for size in grid.shape))


def _half_fan_of(grid: Grid, orbit: Orbit) -> float:
    """The fan angle that holds the grid."""
    radius = np.abs(orbit.in_plane(_corners(grid) - orbit.center)).max()
    return float(np.arcsin(min(1.0, radius / orbit.radii.min())))
