"""Each view on a detector whose columns are parallel to the rotation axis.

Feldkamp filters along lines that lie in the plane of rotation. A rolled or tilted detector is
therefore resampled onto an upright one through the same centre; a slanted one needs nothing. In
laminography the detector keeps its lean, and only its rows are made to follow the source's path.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbct.errors import InputError
from cbct.geometry.detectors import ArcDetector, Detector, FlatDetector
from cbct.geometry.geometry import Geometry
from cbct.geometry.orbit import Orbit
from cbct.geometry.vectors import dot, norm, unit
from cbct.support.arrays import Array, Floats

# Resampling a detector blurs a little. On finer pixels, backprojection's linear interpolation blurs
# less by about as much.
OVERSAMPLING = 1.25

_NEGLIGIBLE_PIXELS = 0.01
_ROUNDING_PIXELS = 1e-8


@dataclass(frozen=True, eq=False)
class Upright:
    """One row of each array a view.

    A detector point is (u, v) mm along `across` and `up` from the foot of `eye`, which is the
    source, or in a parallel beam a point on the axis.
    """

    orbit: Orbit
    detector: Detector
    parallel: bool
    eye: Floats
    across: Floats  # towards higher columns
    up: Floats  # towards higher rows
    forward: Floats  # the detector's normal, away from the source
    distance: Floats  # from the source to the detector's plane; 1 in a parallel beam
    climb: Floats  # of parallel rays, along `up` for each mm forward
    center_u: Floats
    center_v: Floats
    column_pitch: Floats
    row_pitch: Floats
    corners_u: Floats  # (view, 4), ascending: where the measured detector's corners fall
    on_its_side: bool  # the measured columns run along the axis
    homographies: Floats | None  # upright to measured pixels; None if they are the same

    @property
    def is_arc(self) -> bool:
        return isinstance(self.detector, ArcDetector)

    @cached_property
    def handedness(self) -> Floats:
        """+1 where columns run the way that fan angles grow."""
        return np.sign(dot(np.cross(self.across, self.forward), self.orbit.axis))

    @cached_property
    def slant(self) -> Floats:
        """The fan angle of `forward`."""
        toward_axis = 1j * np.exp(1j * self.orbit.angles)
        return np.asarray(np.angle(toward_axis / self.orbit.in_plane(self.forward)))

    @cached_property
    def axis_u(self) -> Floats:
        """Where the ray through the axis lands."""
        return self.landing_u(slice(None), np.zeros(1))[:, 0]

    @cached_property
    def magnification(self) -> Floats:
        """Of the axis."""
        depth = self.orbit.radii * (1 if self.is_arc or self.parallel else np.cos(self.slant))
        return np.asarray(self.distance / depth)

    @cached_property
    def is_rigid(self) -> bool:
        """Whether source and detector keep their places against each other and the axis."""
        layout = [self.center_u / self.column_pitch, self.center_v / self.row_pitch, self.slant]
        layout += [self.handedness, self.up @ self.orbit.axis, self.climb]
        layout += map(np.log, [self.distance, self.column_pitch, self.row_pitch, self.orbit.radii])
        if self.homographies is not None:
            layout += list(self.homographies.reshape(-1, 9).T)
        return bool(np.ptp(layout, axis=1).max() < 1e-9)

    def column_u(self, views: slice | Array, positions: Floats) -> Floats:
        """(view, n) for positions in the terms of the detector's `column_edges`."""
        scale = self.column_pitch[views, None] / self.detector.pixel[1]
        return np.asarray(self.center_u[views, None] + scale * positions)

    def fan_angles(self, views: slice | Array, u: Floats) -> Floats:
        """(view, n) in radians from the ray through the axis; in a parallel beam, mm from it."""
        ratio = self.handedness[views, None] * u / self.distance[views, None]
        if self.parallel:
            return np.asarray(ratio)
        return np.asarray((ratio if self.is_arc else np.arctan(ratio)) + self.slant[views, None])

    def landing_u(self, views: slice | Array, fan_angles: Floats) -> Floats:
        """The inverse of `fan_angles`."""
        if self.parallel:
            return np.asarray(self.handedness[views, None] * fan_angles)
        turn = self.handedness[views, None] * (fan_angles - self.slant[views, None])
        slopes = turn if self.is_arc else np.tan(np.clip(turn, -1.5, 1.5))
        return np.asarray(self.distance[views, None] * slopes)


def stand_upright(geometry: Geometry, orbit: Orbit) -> Upright:
    source, center, column_step, row_step = geometry.parts
    axis, parallel = orbit.axis, geometry.beam == "parallel"
    leans = orbit.kind == "laminography"
    rays = source if parallel else center - source
    normal = rays if parallel else np.cross(column_step, row_step)
    # The detector's plane must hold this direction.
    held = np.cross(orbit.inward, axis) if leans else np.broadcast_to(axis, normal.shape)
    forward = unit(normal - held * (dot(normal, held) if leans else normal @ axis)[:, None])
    forward *= np.sign(dot(forward, rays))[:, None]
    if parallel:
        column_step, row_step = (
            step - rays * (dot(step, forward) / dot(rays, forward))[:, None]
            for step in (column_step, row_step)
        )
    across, up = (held, np.cross(held, forward)) if leans else (np.cross(forward, axis), held)
    level, rising = column_step, row_step
    if np.abs(dot(unit(level), up)).mean() > np.abs(dot(unit(rising), up)).mean():
        level, rising = rising, level
    across = across * np.where(dot(across, level) < 0, -1, 1)[:, None]
    up = up * np.where(dot(rising, up) < 0, -1, 1)[:, None]

    eye = np.broadcast_to(orbit.center, source.shape) if parallel else source
    distance = np.ones(geometry.views) if parallel else dot(center - eye, forward)
    climb = dot(rays, up) / dot(rays, forward) if parallel else np.zeros(geometry.views)

    def landing(points: Floats) -> tuple[Floats, Floats]:
        u, v, depth = (dot(points - eye, direction) for direction in (across, up, forward))
        if parallel:
            return u, v - climb * depth
        if (depth <= 0).any():
            raise InputError("The detector is tilted so far that it reaches behind the source.")
        return u * distance / depth, v * distance / depth

    rows, columns = geometry.detector.shape
    reach = geometry.detector.column_edges[[0, -1]] / geometry.detector.pixel[1]
    corners = np.array([(c, r) for c in reach for r in (-rows / 2, rows / 2)])[:, :, None, None]
    corners_u, corners_v = landing(center + corners[:, 0] * column_step + corners[:, 1] * row_step)
    center_u, center_v = landing(center)
    upright = Upright(
        orbit, geometry.detector, parallel, eye, across, up, forward, distance, climb,
        center_u, center_v, norm(level), norm(rising), np.sort(corners_u.T),
        on_its_side=level is row_step, homographies=None,
    )  # fmt: skip

    corner_columns = (corners_u - center_u) / upright.column_pitch
    corner_rows = (corners_v - center_v) / upright.row_pitch
    moved = np.hypot(corner_columns - corners[:, 0, 0], corner_rows - corners[:, 1, 0])
    if moved.max() < _NEGLIGIBLE_PIXELS:
        return upright
    if not isinstance(geometry.detector, FlatDetector):
        raise InputError("Only a FlatDetector can be rolled or tilted against the rotation axis.")
    # Whole pixels are added on both sides, so that at the centre pixels fall on pixels.
    sizes = (columns, rows) if upright.on_its_side else (rows, columns)
    shape = [
        size + 2 * max(0, round(np.abs(corner).max() - size / 2))
        for size, corner in zip(sizes, (corner_rows, corner_columns), strict=True)
    ]
    pixel = upright.row_pitch.mean(), upright.column_pitch.mean()
    upright = replace(upright, detector=FlatDetector(shape, pixel))
    return replace(upright, homographies=_homographies(geometry, upright))


def refined(geometry: Geometry, upright: Upright, factor: float, more_columns: int = 0) -> Upright:
    """A resampled detector with `factor` times as many pixels to the mm.

    It gains `more_columns` of these at each end, where resampling repeats the measured edge.
    """
    rows, columns = [round(size * factor) if size > 1 else 1 for size in upright.detector.shape]
    pixel = np.divide(upright.detector.pixel, factor)
    finer = replace(
        upright,
        detector=FlatDetector((rows, columns + 2 * more_columns), pixel),
        column_pitch=upright.column_pitch / factor,
        row_pitch=upright.row_pitch / factor,
    )
    return replace(finer, homographies=_homographies(geometry, finer))


def rigid_upright(geometry: Geometry, orbit: Orbit) -> tuple[Upright, Floats]:
    """One that faces the axis and keeps its place against the source, so that views compare.

    Also returns the lowest and the highest height above the source that every column has measured.
    """
    own = stand_upright(geometry, orbit)
    source, center, column_step, row_step = geometry.parts
    forward, up = orbit.inward, np.broadcast_to(own.up[0], source.shape)
    across = np.cross(forward, orbit.axis) * own.handedness[0]
    distance = float(dot(center - source, forward).mean())

    rows, columns = geometry.detector.shape
    ends = np.array([(c * columns, r * rows) for c in (-0.5, 0.5) for r in (-0.5, 0.5)])
    rays = (
        center - source + ends[:, 0, None, None] * column_step + ends[:, 1, None, None] * row_step
    )
    u, v = (dot(rays, side) * distance / dot(rays, forward) for side in (across, up))
    pixel = np.array([own.row_pitch.mean(), own.column_pitch.mean()])
    is_as_measured = (
        max(
            np.abs((u - u.mean()) / pixel[1] - ends[:, :1]).max(),
            np.abs((v - v.mean()) / pixel[0] - ends[:, 1:]).max(),
        )
        < _NEGLIGIBLE_PIXELS
    )
    shape = [max(1, round(np.ptp(side) / pitch)) for side, pitch in zip((v, u), pixel, strict=True)]
    middle_u, middle_v = ((side.min() + side.max()) / 2 for side in (u, v))
    middle = source + distance * forward + middle_u * across + middle_v * up
    vectors = np.hstack([source, middle, pixel[1] * across, pixel[0] * up])
    upright = stand_upright(Geometry(FlatDetector(shape, pixel), vectors), orbit)
    heights = np.sort(v * (up @ orbit.axis), axis=0)
    measured = np.array([heights[1].max(), heights[2].min()])
    if is_as_measured:
        return upright, measured
    finer = refined(geometry, upright, OVERSAMPLING)
    return replace(finer, homographies=_homographies(geometry, finer, middle)), measured


def _homographies(geometry: Geometry, upright: Upright, middle: Floats | None = None) -> Floats:
    """`middle` is the upright detector's centre, if that is not the measured one's."""
    source, center, column_step, row_step = geometry.parts

    def pixel_basis(shape: tuple[int, int], at: Floats, column: Floats, row: Floats) -> Floats:
        """Takes (column, row, 1) to the pixel's place, seen from the source or the centre."""
        first = -(shape[1] - 1) / 2 * column - (shape[0] - 1) / 2 * row
        return np.stack([column, row, first if upright.parallel else first + at - source], 2)

    wanted = pixel_basis(
        upright.detector.shape,
        center if middle is None else middle,
        upright.across * upright.column_pitch[:, None],
        upright.up * upright.row_pitch[:, None],
    )
    measured = pixel_basis(geometry.detector.shape, center, column_step, row_step)
    if upright.parallel:
        wanted[:, :, 2] -= measured[:, :, 2]
        measured[:, :, 2] = source
    homographies = np.asarray(np.linalg.solve(measured, wanted))
    if upright.parallel:
        homographies[:, 2] = (0, 0, 1)
    # Views that differ only by rounding are made equal, since the kernels then share their work.
    rows, columns = upright.detector.shape
    corners = homographies @ [[0, columns, 0, columns], [0, 0, rows, rows], [1, 1, 1, 1]]
    if np.ptp(corners[:, :2] / corners[:, 2:], axis=0).max() < _ROUNDING_PIXELS:
        homographies[:] = homographies[0]
    return homographies
