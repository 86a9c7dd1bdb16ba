"""Circular laminography and tomosynthesis: FDK far from the source's plane, with Hu's term.

The source runs on a circle, whose radius takes the place of Feldkamp's distance to the axis. Rows
are filtered along its tangent, on a detector that may lean as it likes. With Hu's term (1996), the
result holds exactly those planes through a voxel that meet the circle. No method has the others.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbct.errors import InputError
from cbct.geometry import FlatDetector, Geometry, Grid
from cbct.geometry.orbit import ITERATIVE, Orbit
from cbct.geometry.upright import OVERSAMPLING, refined, stand_upright
from cbct.geometry.vectors import dot, norm, unit
from cbct.methods.coverage import HARMLESS_GAP, Coverage, taper
from cbct.methods.field import Cylinder, field_spans, grid_around, grid_doubts
from cbct.methods.filters import Ramp
from cbct.methods.filters.axial import axial_taps
from cbct.methods.hierarchy.planner import summing_directly
from cbct.methods.interface import Leg, Method, Term
from cbct.methods.matrices import VoxelMatrices
from cbct.methods.sampling import even_sampling
from cbct.methods.symmetry import find_bundles
from cbct.options.reconstruction import MethodOptions, Region
from cbct.support.arrays import Array, Floats
from cbct.tables import Batch, Slab, Tables

_NO_SMOOTHING = np.array([0.0, 1.0, 0.0])  # taps that only fetch the rows for Hu's term
_STEEPEST_RAY = 0.05  # Hu's term has no bound for a ray that runs along the axis


class Laminography(Method):
    extrapolation = None  # resampling continues the views, in whichever direction the rows run

    @staticmethod
    def suits(orbit: Orbit, options: MethodOptions) -> bool:
        return orbit.kind == "laminography" and options.method == "fdk"

    def __init__(
        self,
        geometry: Geometry,
        orbit: Orbit,
        grid: Grid | Region,
        options: MethodOptions,
        ramp: Ramp,
    ) -> None:
        if not isinstance(geometry.detector, FlatDetector):
            raise InputError(
                f"Laminography has a direct method only on a flat detector. {ITERATIVE}"
            )
        self.geometry, self.orbit, self._asked, self._options = geometry, orbit, grid, options
        self._field = field = _Field(geometry, orbit)
        if isinstance(grid, Region):
            grid = grid_around(field.cylinder(), grid.volume_shape, grid.voxel, grid.center)
        self.grid, self.is_masked = grid, options.mask
        self.open_edges = None if options.extrapolate else (True, True)
        self._coverage = Coverage(orbit.angles, None)

        upright, self._added = stand_upright(geometry, orbit), 0
        if upright.homographies is not None or options.extrapolate:
            self._added = round(OVERSAMPLING * upright.detector.shape[1]) * options.extrapolate
            upright = refined(geometry, upright, OVERSAMPLING, self._added)
            ramp = ramp.oversampled(OVERSAMPLING)
        self._upright, volume = upright, grid.as_volume()
        sampling = even_sampling(upright, ramp, (-self._added, -self._added))
        taps = None if upright.parallel else _NO_SMOOTHING
        tables = Tables(
            views=geometry.views,
            grid_shape=self.volume_shape,
            measured_shape=geometry.detector.shape,
            upright_shape=upright.detector.shape,
            resampled=upright.homographies is not None,
            axial_taps=axial_taps(ramp.oversampling) if options.axial_filter else taps,
            row_filter=sampling.row_filter,
            column_map=None,
            rows_diverge=not upright.parallel,
            z_aligned=orbit.is_about_z and (upright.parallel or not upright.forward[:, 2].any()),
            background=0.0 if options.water is None else -1000.0,
            adds_row_sums=not upright.parallel,
        )
        self._voxels = voxels = VoxelMatrices(tables, volume, upright, sampling, is_sinogram=False)
        corners = voxels.corners(range(volume.shape[0]))
        bundles = find_bundles(tables, voxels.matrices, voxels.row_origins, orbit.inward, corners)
        self.tables = replace(tables, bundles=bundles)
        self.description = self._describe()

    def _describe(self) -> str:
        tilt, coverage = np.degrees(self._field.tilt), self._coverage
        turn = "full turn" if coverage.is_full else f"{np.degrees(coverage.arc):.1f} degrees"
        angles = f"{90 - tilt:.1f} degrees to the axis and {tilt:.1f} to the plate"
        parts = [f"laminography with the beam at {angles}", turn]
        return ", ".join(parts + self.orbit.peculiarities) + (
            f"; it cannot measure layers that lie within {tilt:.0f} degrees of the plate's plane, "
            "so flat faces are blurred in depth and values are not true attenuations"
        )

    def shortcomings(self) -> list[str]:
        found = grid_doubts(self._asked, self.grid, self.geometry, self._voxels.meet_detector)
        if not self._coverage.is_full:
            found.append(
                f"The views cover {np.degrees(self._coverage.arc):.1f} degrees, but laminography "
                "needs a full turn. The volume is a best effort, with shading and streaks."
            )
        elif (gap := self._coverage.widest_bridge) > HARMLESS_GAP:
            found.append(
                f"The views leave a gap of {np.degrees(gap):.1f} degrees, so the volume is a best "
                "effort, with streaks in that direction."
            )
        if self._options.backprojection == "hierarchical":
            found.append(summing_directly("the orbit is one of laminography"))
        return found

    def terms(self, slices: range, *, with_spans: bool = True) -> list[Term]:
        slab = self._voxels.slab(slices)
        if with_spans and self.is_masked:
            grid = self.grid.as_volume()
            heights = grid.coordinates()[0][slices.start : slices.stop]
            if not self.orbit.is_about_z:
                heights = np.full(len(slices), self._field.height)
            radii = np.array([self._field.radius_at(height) for height in heights])
            slab = replace(slab, spans=field_spans(self.orbit, grid, slices, radii))
        return [Term(slices, [Leg(self.tables, slab, self._batch)])]

    def _batch(self, slab: Slab, views: Sequence[int], pixels: Any) -> Batch:
        upright, part, water = self._upright, np.array(views), self._options.water
        columns, distance = upright.detector.shape[1], upright.distance[part, None]
        offsets = np.arange(columns) - (columns - 1) / 2
        u = upright.center_u[part, None] + upright.column_pitch[part, None] * offsets
        if upright.parallel:
            scales = dot(upright.forward, self.orbit.inward)[part, None]
            column_terms, row_terms = (
                np.ones_like(u),
                np.zeros((len(part), len(slab.weighted_rows))),
            )
        else:
            scales = distance**2 / self.orbit.radii[part, None]
            column_terms, row_terms = distance**2 + u**2, self._v(part, slab.weighted_rows) ** 2
        scales = scales * (self._coverage.intervals / upright.column_pitch)[part, None]
        scales *= 1 if water is None else 1000 / water
        fading = taper((columns / 2 - np.abs(offsets)) / self._added) if self._added else 1.0
        return Batch(
            views=views,
            pixels=pixels,
            homographies=None if upright.homographies is None else upright.homographies[part],
            column_weights=scales * fading * self._redundancy(part, u),
            column_terms=column_terms,
            row_terms=row_terms,
            matrices=self._voxels.matrices[part],
            row_origins=self._voxels.row_origins[part],
            sum_gains=None if upright.parallel else self._hu_gains(part, slab.filtered_rows),
        )

    def _v(self, views: Array, rows: range) -> Floats:
        """(view, row): mm along `up` from the source's foot."""
        from_foot = np.array(rows) - self._voxels.row_origins[views, None]
        return np.asarray(from_foot * self._upright.row_pitch[views, None])

    def _redundancy(self, views: Array, u: Floats) -> Floats:
        """Less than a turn is weighted as a short scan, by the fan angles of the middle row."""
        if self._coverage.is_full:
            return np.full_like(u, 0.5)
        upright, inward = self._upright, self.orbit.inward[views]
        middle = (
            upright.forward * upright.distance[:, None] + upright.up * upright.center_v[:, None]
        )
        sideways = dot(upright.across[views], np.cross(inward, self.orbit.axis))[:, None] * u
        fan_angles = np.arctan2(
            sideways * (not upright.parallel), dot(middle[views], inward)[:, None]
        )
        angles = self.orbit.angles[views, None]
        here, again = map(self._coverage.window, (angles, angles + np.pi - 2 * fan_angles))
        return np.asarray(here / np.maximum(here + again, 1e-300))

    def _hu_gains(self, views: Array, rows: range) -> Floats:
        """The ray to a row's middle has a slope of `rising` over `ahead`."""
        upright, v = self._upright, self._v(views, rows)
        foot, up = (upright.forward * upright.distance[:, None])[views], upright.up[views]
        (foot_ahead, up_ahead), (foot_rising, up_rising) = (
            (dot(foot, direction)[:, None], dot(up, direction)[:, None])
            for direction in (self.orbit.inward[views], self.orbit.axis)
        )
        ahead, rising = foot_ahead + up_ahead * v, foot_rising + up_rising * v
        slopes = np.where(ahead > 0, rising / np.maximum(ahead, _STEEPEST_RAY * np.abs(rising)), 0)
        # The slope's change from row to row, times ahead^2.
        change = (up_rising * foot_ahead - foot_rising * up_ahead) * upright.row_pitch[views, None]
        return np.asarray(
            -slopes * upright.column_pitch[views, None] ** 2 / (4 * np.pi**2 * change)
        )


class _Field:
    """What every view sees: about where the central rays cross the axis."""

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        self._geometry, self._orbit = geometry, orbit
        source, center, column_step, row_step = geometry.parts
        is_cone = geometry.beam == "cone"
        rays = center - source if is_cone else source
        self.tilt = float(np.arcsin(np.abs(unit(rays) @ orbit.axis)).mean())
        back = dot(center - orbit.center, orbit.inward) / dot(rays, orbit.inward)
        self.height = float(((center - back[:, None] * rays) @ orbit.axis).mean())
        self._scale = float((1 - back).mean()) if is_cone else 1.0  # from the detector to there

        # The planes through the detector's four edges, with their normals pointing inwards.
        rows, columns = geometry.detector.shape
        halves = columns / 2 * column_step, rows / 2 * row_step
        normals, points = [], []
        for outward, along in (halves, halves[::-1]):
            for edge in (outward, -outward):
                normal = unit(np.cross(rays + edge * is_cone, along))
                normals.append(normal * -np.sign(dot(normal, edge))[:, None])
                points.append(center + edge)
        self._normals = np.vstack(normals)
        self._offsets = dot(self._normals, orbit.center - np.vstack(points))

    def radius_at(self, height: float) -> float:
        """How far from the axis every view sees; 0 if not even the axis."""
        along = self._normals @ self._orbit.axis
        across = np.sqrt(np.maximum(1 - along**2, 1e-12))
        return max(0.0, float(((self._offsets + height * along) / across).min()))

    def cylinder(self) -> Cylinder:
        """As thick as the field keeps half its width, and at most half as thick as it is wide."""
        voxel = min(float(norm(step).mean()) for step in self._geometry.parts[2:]) * self._scale
        radius = max(self.radius_at(self.height), voxel)
        halves = np.linspace(0, radius / 2, 65)
        wide = [min(map(self.radius_at, self.height + h * np.array([-1, 1]))) for h in halves]
        half = max(halves[np.array(wide) >= radius / 2].max(initial=0), voxel / 2)
        return Cylinder(self._orbit, self.height, 2 * half, 2 * radius, voxel, voxel)
