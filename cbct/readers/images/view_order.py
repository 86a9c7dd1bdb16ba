"""Puts a series of images in the order of its angles, and reports what their names contradict."""

import numpy as np

from cbct.errors import InputError
from cbct.options.scan import ScanOptions
from cbct.readers.header import Header
from cbct.readers.images.pairing import NamedAngles, matching_order, named_angles
from cbct.readers.images.series import Series
from cbct.readers.placement import listed_angles
from cbct.support.arrays import Array, Floats


def order_views(header: Header, options: ScanOptions) -> None:
    views = Series(header.view_files)
    if len(views) < 2 or header.frames is None or header.is_in_order:
        return
    views.check_distinct()
    is_view_each = len(views) == len(header.frames) and header.frames.axes[0] == "view"
    if not is_view_each or options.view_order is not None:
        _check_numbering(header, views, options)
        return
    listed, order = _angles_to_pair(header, options), None
    if listed is not None:
        # One who reverses the angles does not mean them to be those in the names.
        is_log = not (options.even_angles_flag or options.geometry or options.reverse_angles)
        order = matching_order(views.stems, listed, is_log=is_log)
    if order is None:
        order = _order_without_match(header, views, listed, options)
    elif (np.diff(order) != 1).any():
        header.notes.append("The views are paired with the angles by those in their names.")
    header.frames = header.frames.picked(order)


def _angles_to_pair(header: Header, options: ScanOptions) -> Floats | None:
    """Those that the views will get, if there is one for each."""
    setup, count = header.setup, len(header.view_files)
    if (angles := listed_angles(setup, options, count)) is None:
        return None
    if options.even_angles_flag is not None:
        return angles + (options.angle_start_deg or 0)
    are_of_vectors = setup.vectors is not None and options.angles is None
    if are_of_vectors and len(np.unique(angles.round(3))) < count / 2:  # they do not turn about z
        return None
    is_usable = len(angles) == count and np.isfinite(angles).all()
    return angles if is_usable else None


def _order_without_match(
    header: Header, views: Series, listed: Floats | None, options: ScanOptions
) -> Array:
    order = np.arange(len(views))
    if views.times is not None:
        order = np.argsort(views.times, kind="stable")
    angles = next((found for found in named_angles(views.stems) if found.is_certain), None)
    if angles is None:
        _check_numbering(header, views, options)
        return order if views.times is not None else _counted_order(header, views, listed)
    values = angles.number.values
    if angles.taken is not None or angles.number.is_evenly_spaced:
        _check_numbering(header, views, options)
    order = order if angles.taken is None else angles.taken
    if listed is not None:
        _report_contradiction(header, views, angles, order, listed, options)
    else:
        header.notes.append(
            f"The names seem to hold angles, from {values.min():g} to {values.max():g} degrees. "
            "If you list those for --angles, in any order, each view gets its own."
        )
    return order


def _report_contradiction(
    header: Header,
    views: Series,
    angles: NamedAngles,
    order: Array,
    listed: Floats,
    options: ScanOptions,
) -> None:
    named = angles.number.values[order]
    worst = int(np.abs((named - listed + 180) % 360 - 180).argmax())
    source = options.even_angles_flag or ("--geometry" if options.geometry else "the list")
    message = (
        f"The names of the images contradict their angles: {views.paths[order[worst]]} says "
        f"{named[worst]:g} degrees, but by {source} it is at {listed[worst]:g}. If the names are "
        "right, list their angles with --angles."
    )
    is_hopeless = options.even_angles_flag is not None and views.gaps() is not None
    (header.faults if is_hopeless else header.warnings).append(message)


def _counted_order(header: Header, views: Series, listed: Floats | None) -> Array:
    """The counter's, where a number of unknown meaning stands before it."""
    by_name = np.arange(len(views))
    counter = views.counting_number
    if listed is None or counter is None or (np.diff(counter.values) > 0).all():
        return by_name
    first = views.numbers[0].values
    if np.ptp(listed) and abs(np.corrcoef(first, listed)[0, 1]) > 0.9999:
        return by_name  # it is the angle, in some unit of the scanner's
    header.warnings.append(
        f"The names like {views.paths[0]} have a counter and, before it, a number that gives "
        "another order. They are read in the counter's. To be sure, name each file in the list "
        "of angles."
    )
    return np.argsort(counter.values)


def _check_numbering(header: Header, views: Series, options: ScanOptions) -> None:
    is_even = options.even_angles_flag is not None
    if views.counter() is None and views.times is not None:
        if is_even and (after := views.pause()) is not None:
            header.warnings.append(
                f"The times in the names pause after {after}. Check that no image is missing "
                "there, and that all are of one scan."
            )
    elif views.counter() is None:
        message = f"The names from {views.paths[0]} to {views.paths[-1].name} count in two places"
        if header.path.is_dir():
            raise InputError(f"{message}, like several scans. Name one with a pattern in quotes.")
        header.warnings.append(f"{message}, so they may be several scans. They are read as one.")
    elif gaps := views.gaps():
        is_listed = options.angles or options.geometry or header.setup.angles_deg is not None
        found = f"{views.paths[0].with_name(views.pattern)} has a gap in its numbers: {gaps}"
        if is_listed and not is_even:
            header.warnings.append(f"{found}. Check that the angles leave out the same views.")
        else:
            header.faults.append(f"{found}. Restore it, or list each file's angle with --angles.")
