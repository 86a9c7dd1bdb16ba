"""The axis that a geometry's views turn about, and the kind of orbit that they make."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cbct.errors import InputError
from cbct.geometry.detectors import FlatDetector
from cbct.geometry.geometry import Geometry
from cbct.geometry.rays import central_rays
from cbct.geometry.vectors import dot, norm, unit
from cbct.support.arrays import Array, Floats

Z = np.array([0.0, 0.0, 1.0])

# An axis this close to z is taken as z. Every ray still goes where the vectors say; only the
# filter's direction is off by this much.
_SAME_AXIS_DEG = 0.2
_FEWEST_VIEWS_A_PART = 4

Kind: TypeAlias = Literal["circle", "stack", "helix", "laminography"]

ITERATIVE = 'Use an iterative method, such as --method cgls (method="cgls" in Python).'


@dataclass(frozen=True, eq=False)
class Orbit:
    """The rotation axis, and each view's place about it."""

    axis: Floats
    center: Floats  # a point on the axis
    angles: Floats  # radians, the t of `Geometry.circular`
    radii: Floats  # of the source; 1 in a parallel beam
    kind: Kind = "circle"
    parts: tuple[Array, ...] = ()  # of a stack: each circle's views, from the lowest circle up

    @property
    def is_about_z(self) -> bool:
        return bool((self.axis == Z).all())

    @property
    def peculiarities(self) -> list[str]:
        """For a description."""
        if self.is_about_z:
            return []
        return ["axis along x, y, z = {:.3f}, {:.3f}, {:.3f}".format(*self.axis)]

    @property
    def inward(self) -> Floats:
        """For each view, the direction from the source straight to the axis."""
        first, second = _basis(self.axis)
        return np.outer(-np.sin(self.angles), first) + np.outer(np.cos(self.angles), second)

    def in_plane(self, vectors: Floats) -> NDArray[np.complex128]:
        return _in_plane(vectors, self.axis)


def fit_orbit(geometry: Geometry) -> Orbit:
    """Raises InputError for an orbit of no known kind."""
    source, center, column_step, _ = geometry.parts
    axis = _rotation_axis(geometry)
    if geometry.beam == "parallel":
        toward_axis = _in_plane(source, axis)
        toward_axis /= np.abs(toward_axis)
        middle = _common_point(_in_plane(center, axis), toward_axis)
        radii = np.ones(geometry.views)
    else:
        middle = _circle_center(_in_plane(source, axis))
        toward_axis = middle - _in_plane(source, axis)
        radii = np.abs(toward_axis)
        if (radii <= 1e-9 * norm(column_step)).any():
            raise InputError("The source is on the rotation axis; check the vectors' order.")
    first, second = _basis(axis)
    orbit = Orbit(
        axis, middle.real * first + middle.imag * second, np.angle(toward_axis / 1j), radii
    )
    if not _leans(geometry, axis):
        return _with_climb(geometry, orbit, _detector_height(geometry, axis))
    # A detector that lies flat has no height.
    side = float(min(np.multiply(geometry.detector.shape, geometry.detector.pixel)))
    if _with_climb(geometry, orbit, side).kind != "circle":
        raise InputError(
            "The beam leans against the rotation axis, as in laminography, and also moves along "
            f"it. No direct method fits that. {ITERATIVE}"
        )
    return replace(orbit, kind="laminography")


def heights_of(geometry: Geometry, axis: Floats) -> Floats:
    """Of each view along the axis: the source's, or in a parallel beam the detector's."""
    source, center, _, _ = geometry.parts
    return dot(source if geometry.beam == "cone" else center, axis)


def places_along(geometry: Geometry, orbit: Orbit) -> Floats:
    """For each view, a number that grows along the orbit, so that like views sort together."""
    if orbit.kind == "helix":
        return heights_of(geometry, orbit.axis)
    places = orbit.angles.copy()
    for level, views in enumerate(orbit.parts):
        places[views] += 4 * np.pi * level
    return places


def is_flat_cone(geometry: Geometry) -> bool:
    return geometry.beam == "cone" and isinstance(geometry.detector, FlatDetector)


def with_views(geometry: Geometry, views: Array) -> Geometry:
    return Geometry(geometry.detector, geometry.vectors[views], geometry.beam)


def _basis(axis: Floats) -> tuple[Floats, Floats]:
    other = np.eye(3)[0 if abs(axis[0]) < 0.9 else 1]
    first = unit(other - axis * (other @ axis))
    return first, np.cross(axis, first)


def _in_plane(vectors: Floats, axis: Floats) -> NDArray[np.complex128]:
    first, second = _basis(axis)
    return np.asarray(vectors @ first + 1j * (vectors @ second))


def _rotation_axis(geometry: Geometry) -> Floats:
    """From how directions turn, which a helix's climb does not disturb."""
    source, center, column_step, row_step = geometry.parts
    directions = [central_rays(geometry), unit(column_step), unit(row_step)]
    changes = np.vstack([d - d.mean(axis=0) for d in directions])
    _, spread, basis = np.linalg.svd(changes, full_matrices=False)
    if spread[1] < 1e-7 * np.sqrt(geometry.views):
        if max(np.ptp(source, axis=0).max(), np.ptp(center, axis=0).max()) > 10 * norm(row_step[0]):
            raise InputError(
                "The source and the detector slide but do not turn. That is linear laminography "
                f"or tomosynthesis, which FDK cannot reconstruct. {ITERATIVE}"
            )
        return Z if abs(directions[2][0, 2]) > 0.7 else directions[2][0]
    # Rounding may leave a part beyond 1, which is the cosine of no angle.
    axis = np.clip(basis[2] * np.sign(basis[2][np.abs(basis[2]).argmax()]), -1, 1)
    return Z if axis[2] > np.cos(np.radians(_SAME_AXIS_DEG)) else np.asarray(axis)


def _circle_center(points: NDArray[np.complex128]) -> complex:
    """The origin, unless a fitted circle is clearly better."""
    terms = np.column_stack([2 * points.real, 2 * points.imag, np.ones(len(points))])
    fit, _, rank, _ = np.linalg.lstsq(terms, np.abs(points) ** 2, rcond=1e-9)
    fitted = complex(fit[0], fit[1])
    margin = 1e-6 * np.abs(points).mean()
    better = 2 * np.abs(points - fitted).std() + margin < np.abs(points).std()
    return fitted if rank == 3 and better else 0j


def _common_point(centers: NDArray[np.complex128], rays: NDArray[np.complex128]) -> complex:
    """The point that a parallel beam's detector keeps its distance from, sideways."""
    sideways = rays / 1j
    distances = (centers * sideways.conj()).real
    terms = np.column_stack([sideways.real, sideways.imag, np.ones(len(rays))])
    fit, _, rank, _ = np.linalg.lstsq(terms, distances, rcond=1e-3)
    better = 2 * (distances - terms @ fit).std() + 1e-6 * np.abs(centers).max() < distances.std()
    return complex(fit[0], fit[1]) if rank == 3 and better else 0j


def _leans(geometry: Geometry, axis: Floats) -> bool:
    """Whether the beam is far from square to the axis."""
    source, center, column_step, row_step = geometry.parts
    elevation, tilt = (
        float(np.degrees(np.arcsin(np.minimum(np.abs(direction @ axis), 1))).mean())
        for direction in (central_rays(geometry), unit(np.cross(column_step, row_step)))
    )
    if geometry.beam == "parallel":
        return elevation > 3
    # An upright detector above the source's plane is an ordinary scan with cropped rows.
    misses = np.abs((center - source) @ axis).mean() > _detector_height(geometry, axis) / 2
    return bool(misses and (tilt > 5 or elevation > 25)) or min(elevation, tilt) > 10


def _detector_height(geometry: Geometry, axis: Floats) -> float:
    _, _, column_step, row_step = geometry.parts
    rows, columns = geometry.detector.shape
    return float((rows * np.abs(row_step @ axis) + columns * np.abs(column_step @ axis)).mean())


def _with_climb(geometry: Geometry, orbit: Orbit, height: float) -> Orbit:
    """A circle that keeps to its plane or wobbles a little, a stack of them, or a helix.

    `height` is the detector's.
    """
    heights = heights_of(geometry, orbit.axis)
    if geometry.beam == "cone":
        drift_limit = min(0.01 * orbit.radii.mean(), 0.1 * height)
        wobble_limit = 0.05 * orbit.radii.mean()
    else:
        drift_limit, wobble_limit = 0.1 * height, 0.5 * height
    travel = float(np.ptp(heights))
    if travel <= drift_limit:
        return orbit
    # Circles that nearly coincide are better averaged than blended.
    are_apart = travel > min(wobble_limit, 0.1 * height / _magnification(geometry, orbit))
    # A jump within one turn may pass for wobble, unless the views on each side are a scan alone.
    least_arc = np.pi / 2 if travel > wobble_limit else 1.02 * np.pi
    if are_apart and (parts := _circles(heights, orbit.angles, drift_limit, least_arc)):
        return replace(orbit, kind="stack", parts=parts)
    if helical_order(heights, orbit.angles) is not None:
        return replace(orbit, kind="helix")
    if travel > wobble_limit or _climbs_steadily(heights, orbit.angles):
        raise InputError(
            f"The orbit leaves its plane by {travel:.4g} mm, but it is neither a helix nor a stack "
            f"of circles, so no direct method fits it. {ITERATIVE}"
        )
    return orbit


def _magnification(geometry: Geometry, orbit: Orbit) -> float:
    source, center, _, _ = geometry.parts
    return float((norm(center - source) / orbit.radii).mean()) if geometry.beam == "cone" else 1.0


def _circles(
    heights: Floats, angles: Floats, least_step: float, least_arc: float
) -> tuple[Array, ...]:
    """The views of each level, if the levels are far thinner than the gaps between them."""
    order = np.argsort(heights, kind="stable")
    gaps = np.diff(heights[order])
    sizes = np.sort(gaps)[::-1][: len(heights) // _FEWEST_VIEWS_A_PART]
    # Only a gap that is far wider than the next can be the narrowest between two levels.
    for least in sizes[:-1][sizes[:-1] > np.maximum(3 * sizes[1:], least_step)][::-1]:
        parts = [np.sort(part) for part in np.split(order, np.flatnonzero(gaps >= least) + 1)]
        if all(
            len(part) >= _FEWEST_VIEWS_A_PART
            and np.ptp(heights[part]) < least / 2
            and _arc_of(angles[part]) >= least_arc
            for part in parts
        ):
            return tuple(parts)
    return ()


def _arc_of(angles: Floats) -> float:
    """The turn less the widest gap."""
    stops = np.sort(angles % (2 * np.pi))
    return float(2 * np.pi - np.diff(stops, append=stops[0] + 2 * np.pi).max())


def helical_order(heights: Floats, angles: Floats) -> Array | None:
    """The views in the order in which a helix passes them, if it is one.

    It is their own order, or else that of their heights. The angle must change with every view.
    """
    for order in np.arange(len(heights)), np.argsort(heights, kind="stable"):
        turned = np.unwrap(angles[order])
        steps = np.diff(turned) * np.sign(turned[-1] - turned[0])
        is_turning = len(order) >= _FEWEST_VIEWS_A_PART and (steps > -1e-9).all() and steps.any()
        if is_turning and abs(np.corrcoef(turned, heights[order])[0, 1]) > 0.98:
            return order
    return None


def _climbs_steadily(heights: Floats, angles: Floats) -> bool:
    """Unlike wobble. Its views may be too disordered to serve as a helix."""
    turned = np.unwrap(angles[np.argsort(heights, kind="stable")])
    steady = np.ptp(turned) > 0 and abs(np.corrcoef(turned, np.sort(heights))[0, 1]) > 0.98
    return bool(steady and np.abs(np.diff(turned)).sum() < 1.5 * np.ptp(turned))
