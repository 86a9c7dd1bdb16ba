"""The parts of a stack in the order in which they were stored, and the steps between them."""

from collections.abc import Sequence

import numpy as np

from cbct.errors import InputError
from cbct.geometry.geometry import Geometry, raised
from cbct.geometry.motions import stack_heights
from cbct.geometry.orbit import Z, fit_orbit, heights_of, with_views
from cbct.geometry.pose import Moved, with_axis_at
from cbct.support.arrays import Array, Floats

_SAME_COLUMN = 0.2


def stored_parts(geometry: Geometry) -> list[Array]:
    """Each part's views. A scan that is no stack is one part."""
    return sorted(fit_orbit(geometry).parts, key=min) or [np.arange(geometry.views)]


def part_geometries(geometry: Geometry) -> list[Geometry]:
    return [with_views(geometry, views) for views in stored_parts(geometry)]


def axis_option(columns: Sequence[float], decimals: int) -> float | tuple[float, ...]:
    """The value of `axis` for these parts: one column, if that serves them all."""
    if np.ptp(columns) < _SAME_COLUMN:
        return round(float(np.mean(columns)), decimals)
    return tuple(round(float(column), decimals) for column in columns)


def part_heights(geometry: Geometry, parts: Sequence[Array]) -> Floats:
    heights = heights_of(geometry, Z)
    return np.array([heights[views].mean() for views in parts])


def with_steps(
    geometry: Geometry, parts: Sequence[Array], steps: float | Sequence[float]
) -> Geometry:
    """Each part so many mm above the one before, about the middle that the stack had."""
    gaps = len(parts) - 1
    if np.size(steps) not in (1, gaps):
        raise InputError(
            f"{len(parts)} parts take one step or {gaps}, but --part-step has {np.size(steps)}."
        )
    old = part_heights(geometry, parts)
    new = stack_heights(np.broadcast_to(steps, gaps)) + (old.min() + old.max()) / 2
    rises = np.zeros(geometry.views)
    for views, rise in zip(parts, new - old, strict=True):
        rises[views] = rise
    return raised(geometry, rises)


def with_parts(geometry: Geometry, parts: Sequence[Array], new: Sequence[Geometry]) -> Geometry:
    vectors = geometry.vectors.copy()
    for views, part in zip(parts, new, strict=True):
        vectors[views] = part.vectors
    return Geometry(geometry.detector, vectors, geometry.beam)


def with_axes_at(geometry: Geometry, columns: float | Sequence[float], moved: Moved) -> Geometry:
    """`with_axis_at` for each part, with one column for all or one for each."""
    parts = stored_parts(geometry)
    if np.size(columns) not in (1, len(parts)):
        raise InputError(
            f"--axis has {np.size(columns)} columns, but the scan has {len(parts)} part(s). Give "
            "one column, or one for each part of a stack."
        )
    placed = [
        with_axis_at(with_views(geometry, views), float(column), moved)
        for views, column in zip(parts, np.broadcast_to(columns, len(parts)), strict=True)
    ]
    return with_parts(geometry, parts, placed)
