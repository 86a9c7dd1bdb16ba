"""`align`, which finds the axis in the way that suits the orbit."""

from typing import Any, get_args

import numpy as np

from cbct.alignment.chords import Chords
from cbct.alignment.fitting import BY_EYE, WORST_AXIS_ERROR, Alignment, align_views
from cbct.backends.protocol import NotFiniteError
from cbct.errors import InputError, recorded_warnings, warn
from cbct.geometry import Geometry
from cbct.geometry.orbit import fit_orbit, is_flat_cone, with_views
from cbct.geometry.pose import Moved, axis_column, roll_deg, shifted, with_axis_at
from cbct.geometry.stacks import stored_parts, with_parts
from cbct.pixels.feed import as_views
from cbct.pixels.lazy import LazyViews
from cbct.pixels.selection import some_views
from cbct.scan import Scan, geometry_of


def align(
    projections: Any, geometry: Geometry | None = None, *, moved: Moved | None = None
) -> Alignment:
    """Match the rays that were measured from both sides, reading only the views that hold some.

    `projections` are line integrals with their geometry, or a Scan. Raises InputError if they do
    not determine the axis, and warns if they do not determine the roll. Each part of a stack gets
    its own axis, and `axis_column` is their mean.

    moved: "detector" or "stage", whichever stands off centre. By default it is the detector, with a
        warning if the choice makes a difference.
    """
    if moved not in (None, *get_args(Moved)):
        raise InputError(f"moved must be 'detector' or 'stage', not {moved!r:.40}.")
    geometry = geometry_of(projections, geometry)
    line_integrals = projections.projections if isinstance(projections, Scan) else projections
    views, kind = as_views(line_integrals, geometry.shape), fit_orbit(geometry).kind
    if kind == "laminography":
        raise InputError(
            "Laminography measures no ray twice, so its projections cannot tell where the axis "
            f"is. {BY_EYE}"
        )
    way = {"circle": align_views, "stack": _align_stack, "helix": _align_helix}[kind]
    return way(views, geometry, moved)


def _align_stack(views: LazyViews, geometry: Geometry, moved: Moved | None) -> Alignment:
    """The parts share a detector, and so its roll. An empty part follows the others."""
    parts, fits, failure = stored_parts(geometry), dict[int, Alignment](), None
    given = [with_views(geometry, part) for part in parts]
    with recorded_warnings() as messages:
        for number, part in enumerate(parts):
            try:
                fits[number] = align_views(some_views(views, part), given[number], moved)
            except NotFiniteError:
                raise
            except InputError as refusal:
                failure = refusal
    if failure is not None and not fits:
        raise failure
    rolled = {n: fit for n, fit in fits.items() if fit.roll_error_deg is not None}
    for message in dict.fromkeys(messages):
        if not (rolled and "detector's roll" in message):
            warn(message)
    if failure is not None:
        untold = ", ".join(str(n + 1) for n in range(len(parts)) if n not in fits)
        warn(f"Part {untold} of the stack does not show its axis, so it follows the other parts.")

    shifts = {n: fit.axis_column - axis_column(given[n]) for n, fit in fits.items()}
    roll = np.median([fit.roll_deg - roll_deg(given[n]) for n, fit in rolled.items()] or [0])
    placed = [
        with_axis_at(
            shifted(part, 0, np.radians(roll)),
            axis_column(part) + shifts.get(n, float(np.median([*shifts.values()]))),
            moved or "detector",
        )
        for n, part in enumerate(given)
    ]
    found = with_parts(geometry, parts, placed)
    roll_error = max((fit.roll_error_deg or 0 for fit in rolled.values()), default=None)
    error = max(fit.axis_error for fit in fits.values())
    return Alignment(axis_column(found), roll_deg(found), error, roll_error, found)


def _align_helix(views: LazyViews, geometry: Geometry, moved: Moved | None) -> Alignment:
    fit = None
    if is_flat_cone(geometry):
        fit = Chords(views, geometry, np.inf).fit_axis(geometry, moved or "detector")
    if fit is None or not fit.is_clear or fit.error > WORST_AXIS_ERROR:
        raise InputError(
            "The projections do not determine the axis: the few rays that a helix measures twice "
            "do not agree clearly. The views may be too few or too coarse, or the direction of "
            f"turn or the feed may be wrong. {BY_EYE}"
        )
    warn(f"A helix cannot tell the detector's roll; it stays at {roll_deg(geometry):.3g} degrees.")
    found = with_axis_at(geometry, fit.column, moved or "detector")
    return Alignment(fit.column, roll_deg(found), fit.error, None, found)
