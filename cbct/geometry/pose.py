"""Where the rotation axis stands on the detector, and the same geometry with it elsewhere."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from cbct.errors import InputError
from cbct.geometry.detectors import centers
from cbct.geometry.geometry import Geometry
from cbct.geometry.orbit import fit_orbit
from cbct.geometry.upright import Upright, stand_upright
from cbct.geometry.vectors import dot, unit
from cbct.support.arrays import Floats

Moved: TypeAlias = Literal["detector", "stage"]


def axis_column(geometry: Geometry) -> float:
    """Zero-based, at the middle row, averaged over the views."""
    return _column_at(geometry, _axis_position(geometry))


def roll_deg(geometry: Geometry) -> float:
    """As in `Geometry.circular`, averaged over the views."""
    upright, column_step = _upright(geometry), geometry.parts[2]
    rise, run = column_step @ upright.orbit.axis, dot(column_step, _sideways(upright))
    return float(np.degrees(np.arctan2(rise * np.where(run < 0, -1, 1), np.abs(run))).mean())


def detector_turns_deg(across: Floats, up: Floats) -> Floats:
    """The roll, tilt and slant of `Geometry.circular`, from the detector's axes at angle 0."""
    from scipy.spatial.transform import Rotation

    pose = Rotation.from_matrix(np.stack([across, np.cross(up, across), up], axis=-1))
    return np.asarray(pose.as_euler("yxz", degrees=True) * (-1, -1, 1))


def mirrored_columns(geometry: Geometry) -> Callable[[int], Floats]:
    """For a row: each column's counterpart on the other side of the axis, or -1 for none."""
    edges, middle_row = geometry.detector.column_edges, (geometry.detector.shape[0] - 1) / 2
    upright = _upright(geometry)
    positions, axis, sideways = (
        centers(edges),
        _axis_position(geometry, upright),
        _sideways(upright),
    )
    _, _, column_step, row_step = geometry.parts
    lean = (
        -(dot(row_step, sideways) / dot(column_step, sideways)).mean() * geometry.detector.pixel[1]
    )
    order = np.argsort(positions)

    def of_row(row: int) -> Floats:
        opposite = 2 * (axis + lean * (row - middle_row)) - positions
        return np.asarray(np.interp(opposite, positions[order], order, -1, -1))

    return of_row


def with_axis_at(geometry: Geometry, column: float, moved: Moved = "detector") -> Geometry:
    """The detector slid along its rows, or the stage sideways, until the axis is at `column`."""
    columns = geometry.detector.shape[1]
    if not -0.5 <= column <= columns - 0.5:
        raise InputError(f"The axis must be at a column from 0 to {columns - 1}, not {column:g}.")
    wanted = np.interp(column + 0.5, np.arange(columns + 1), geometry.detector.column_edges)
    if moved == "stage":
        return _with_stage_at(geometry, float(wanted))
    steps = (_axis_position(geometry) - wanted) / geometry.detector.pixel[1]
    vectors = geometry.vectors.copy()
    vectors[:, 3:6] += steps * geometry.parts[2]
    return Geometry(geometry.detector, vectors, geometry.beam)


def _with_stage_at(geometry: Geometry, position: float) -> Geometry:
    """Seen from the stage, the source and the detector move together."""
    if geometry.beam == "parallel":
        return with_axis_at(geometry, _column_at(geometry, position))
    for _ in range(8):  # one round is exact unless the detector is rolled, slanted or an arc
        upright = _upright(geometry)
        excess = _axis_position(geometry) - position
        if abs(excess) < 1e-9 * geometry.detector.pixel[1]:
            break
        slide = upright.across * excess / upright.magnification.mean()
        vectors = geometry.vectors + np.hstack([slide, slide, 0 * slide, 0 * slide])
        geometry = Geometry(geometry.detector, vectors, geometry.beam)
    return geometry


def axis_fan_angle(geometry: Geometry) -> float:
    """In radians, from the ray through the axis to the detector's centre; 0 in a parallel beam."""
    upright = _upright(geometry)
    if upright.parallel:
        return 0.0
    return float(upright.fan_angles(slice(None), upright.center_u[:, None]).mean())


def shifted(geometry: Geometry, sideways: float, roll: float) -> Geometry:
    """The detector slid by so many mm towards greater fan angles, and rolled by so many radians."""
    upright = _upright(geometry)
    source, center, column_step, row_step = geometry.parts
    normal = unit(np.cross(column_step, row_step))
    normal *= -np.sign(dot(normal, upright.forward))[:, None]
    steps = [s * np.cos(roll) + np.cross(normal, s) * np.sin(roll) for s in (column_step, row_step)]
    vectors = np.hstack([source, center + sideways * _sideways(upright), *steps])
    return Geometry(geometry.detector, vectors, geometry.beam)


def _upright(geometry: Geometry) -> Upright:
    return stand_upright(geometry, fit_orbit(geometry))


def _sideways(upright: Upright) -> Floats:
    return upright.across * upright.handedness[:, None]


def _axis_position(geometry: Geometry, upright: Upright | None = None) -> float:
    """In the terms of the detector's `column_edges`."""
    upright = upright or _upright(geometry)
    if upright.on_its_side:
        raise InputError(
            "The rotation axis runs along the rows; open the scan with horizontal_axis."
        )
    if upright.is_arc:
        steps = (upright.axis_u - upright.center_u) / upright.column_pitch
    else:  # where the middle row meets the plane through the axis and the source
        normal = np.cross(
            geometry.parts[0] - (0 if upright.parallel else upright.orbit.center),
            upright.orbit.axis,
        )
        steps = dot(upright.orbit.center - geometry.parts[1], normal) / dot(
            geometry.parts[2], normal
        )
    return float(steps.mean()) * geometry.detector.pixel[1]


def _column_at(geometry: Geometry, position: float) -> float:
    edges = geometry.detector.column_edges
    cell = int(
        np.clip(((position - edges) * (edges[1] - edges[0]) > 0).sum() - 1, 0, len(edges) - 2)
    )
    return float(cell - 0.5 + (position - edges[cell]) / (edges[cell + 1] - edges[cell]))
