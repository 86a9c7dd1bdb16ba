"""Circles at several heights: FDK of each, blended into one volume.

A circle weighs cos^2(pi / 2 * reach) at a voxel. The reach is 0 midway up what that circle sees
from every angle, and 1 at its top and bottom. That height shrinks with the distance from the axis,
so a blend by height alone would leave steps.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry, Grid
from cbct.geometry.orbit import ITERATIVE, Orbit, fit_orbit, heights_of, with_views
from cbct.methods.acquisition import Acquisition
from cbct.methods.extrapolation import Extrapolation
from cbct.methods.fdk import Fdk
from cbct.methods.field import grid_doubts, grid_of_region, slices_between, voxel_positions
from cbct.methods.filters import Ramp
from cbct.methods.interface import Method, Term
from cbct.options.reconstruction import MethodOptions, Region
from cbct.support.arrays import Array, Floats, common

_KNOTS_A_SIDE = 65  # the blend is worked out at these, and is bilinear between them


class Part:
    """One circle, and the heights that it sees."""

    def __init__(self, geometry: Geometry, views: Array) -> None:
        self.views, self.geometry = views, with_views(geometry, views)
        self.orbit = orbit = fit_orbit(self.geometry)
        if orbit.kind != "circle":
            raise InputError(f"The scan is stacked, but its parts are not all circles. {ITERATIVE}")
        self.acquisition = Acquisition(self.geometry, orbit)
        self.level = float((self.acquisition.upright.eye @ orbit.axis).mean())
        self._edges = np.array(self.acquisition.row_edges)
        self.bottom, self.top = self.level + self._edges
        self.middle = (self.bottom + self.top) / 2

    def seen_at(self, radii: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest that every view sees, so far from the axis."""
        spread = radii / self.orbit.radii.min() * (not self.acquisition.parallel)
        (bottom, top), (sinks, rises) = self._edges, np.abs(self._edges)
        return self.level + bottom + sinks * spread, self.level + top - rises * spread

    def weight(self, points: Floats) -> Floats:
        bottom, top = self.seen_at(np.abs(self.orbit.in_plane(points - self.orbit.center)))
        twice_beyond = np.abs(2 * points @ self.orbit.axis - top - bottom)
        reach = twice_beyond / np.maximum(top - bottom, 1e-30)
        return np.where(reach < 1, np.cos(np.pi / 2 * np.minimum(reach, 1)) ** 2, 0)


def parts_of(geometry: Geometry, orbit: Orbit) -> list[Part]:
    """From the lowest up."""
    return sorted((Part(geometry, views) for views in orbit.parts), key=lambda part: part.middle)


@dataclass(frozen=True, eq=False)
class _PlacedPart:
    """A part that reaches the grid."""

    part: Part
    fdk: Fdk  # on a grid of these slices only
    slices: range
    nearest: tuple[float, float]  # between these heights, it stands in if no part sees a voxel


class Stack(Method):
    @staticmethod
    def suits(orbit: Orbit, options: MethodOptions) -> bool:
        return orbit.kind == "stack" and options.method == "fdk"

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid | Region,
        options: MethodOptions,
        ramp: Ramp,
    ) -> None:
        self.geometry, self.orbit, self._asked = geometry, orbit, grid
        self._parts = parts = parts_of(geometry, orbit)
        middle = parts[len(parts) // 2].acquisition
        self._heights = parts[0].bottom, parts[-1].top
        self.grid = grid if isinstance(grid, Grid) else grid_of_region(middle, grid, self._heights)
        self.description, self.is_masked = self._describe(), options.mask
        self.extrapolation = Extrapolation(middle) if options.extrapolate else None
        margins = self.extrapolation.margins if self.extrapolation else None

        volume, self._placed = self.grid.as_volume(), []
        borders = [-np.inf, *((a.top + b.bottom) / 2 for a, b in pairwise(parts)), np.inf]
        for part, (low, high) in zip(parts, pairwise(borders), strict=True):
            slices = slices_between(volume, orbit.axis, min(low, part.bottom), max(high, part.top))
            if slices:
                own = _cut(volume, slices)
                fdk = Fdk(part.geometry, part.orbit, own, options, ramp, margins)
                self._placed.append(_PlacedPart(part, fdk, slices, (low, high)))
        self.open_edges = self._placed[0].fdk.open_edges
        self._knots, self._spreaders = zip(*map(_lattice, volume.shape[1:]), strict=True)

    def _describe(self) -> str:
        heights = heights_of(self.geometry, self.orbit.axis)
        steps = np.diff([heights[part.views].mean() for part in self._parts])
        apart = " to ".join(dict.fromkeys(f"{step:.4g}" for step in (steps.min(), steps.max())))
        kinds = dict.fromkeys(part.acquisition.description for part in self._parts)
        each = "each a" if len(kinds) == 1 else "the lowest a"
        return f"stack of {len(self._parts)} circles {apart} mm apart, {each} {next(iter(kinds))}"

    @property
    def views_a_voxel(self) -> float:
        work = sum(len(placed.slices) * len(placed.part.views) for placed in self._placed)
        return work / self.volume_shape[0]

    def hierarchical_gain(self) -> float:
        return self._placed[len(self._placed) // 2].fdk.hierarchical_gain()

    def shortcomings(self) -> list[str]:
        is_seen = bool(slices_between(self.grid.as_volume(), self.orbit.axis, *self._heights))
        found = grid_doubts(self._asked, self.grid, self.geometry, is_seen)
        for placed in self._placed:
            found += placed.part.acquisition.shortcomings() + placed.fdk.detours()
        return list(dict.fromkeys(found + self._gaps()[:1]))

    def _gaps(self) -> list[str]:
        found = []
        for lower, upper in pairwise(self._parts):
            radii = np.linspace(0, lower.acquisition.field_radius, 101)
            overlaps = lower.seen_at(radii)[1] - upper.seen_at(radii)[0]
            height = (lower.top + upper.bottom) / 2
            if overlaps[0] < -1e-6 * (lower.top - lower.bottom):
                found.append(
                    f"The circles leave a gap of {-overlaps[0]:.3g} mm at a height of {height:.4g} "
                    "mm, where the volume is wrong. Check the step between the parts."
                )
            elif overlaps[50] < 0:
                found.append(
                    f"At a height of {height:.4g} mm, the circles overlap only within "
                    f"{radii[overlaps >= 0].max(initial=0):.3g} mm of the axis. Further out, the "
                    "seam is wrong; scan with a smaller step between the parts."
                )
        return found

    def terms(self, slices: range, *, with_spans: bool = True) -> list[Term]:
        terms = []
        for placed in self._placed:
            if shared := common(slices, placed.slices):
                own = range(shared.start - placed.slices.start, shared.stop - placed.slices.start)
                (term,) = placed.fdk.terms(own, with_spans=with_spans)
                legs = [replace(leg, views=placed.part.views) for leg in term.legs]
                terms.append(Term(shared, legs, partial(self._blend, placed)))
        return terms

    def _blend(self, placed: _PlacedPart, z: int) -> Array | float:
        sharing = [other for other in self._placed if z in other.slices]
        if len(sharing) == 1:
            return 1.0
        points = voxel_positions(self.grid.as_volume(), [z], *self._knots)[0]
        heights = points @ self.orbit.axis
        stand_ins = np.searchsorted([other.nearest[1] for other in sharing[:-1]], heights)
        weights = [
            other.part.weight(points) + 1e-9 * (stand_ins == n) for n, other in enumerate(sharing)
        ]
        at_knots = (weights[sharing.index(placed)] / sum(weights)).astype(np.float32)
        along_y, along_x = self._spreaders
        return np.asarray(along_y @ at_knots @ along_x.T)


def _cut(grid: Grid, slices: range) -> Grid:
    middle = grid.origin[0] + grid.voxel[0] * (slices[0] + slices[-1]) / 2
    return Grid((len(slices), *grid.shape[1:]), grid.voxel, (middle, *grid.center[1:]))


def _lattice(voxels: int) -> tuple[Floats, Array]:
    """Knots along one axis, and the (voxel, knot) matrix that interpolates between them."""
    knots = np.linspace(0, voxels - 1, min(voxels, _KNOTS_A_SIDE))
    columns = [np.interp(np.arange(voxels), knots, unit) for unit in np.eye(len(knots))]
    return knots, np.column_stack(columns).astype(np.float32)
