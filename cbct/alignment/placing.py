"""The `axis` option: a scan's geometry with the axis where the user, or the data, put it."""

from dataclasses import replace

import numpy as np

from cbct.alignment.fitting import Alignment
from cbct.alignment.orbits import align
from cbct.geometry import Geometry, UnevenDetector
from cbct.geometry.pose import Moved, axis_column, roll_deg, shifted
from cbct.geometry.resizing import cropped
from cbct.geometry.stacks import part_geometries, with_axes_at
from cbct.options.corrections import Corrections
from cbct.options.reconstruction import Axis
from cbct.options.settings import changed
from cbct.pixels.selection import Selection
from cbct.scan import Scan


def aligned_geometry(scan: Scan, axis: Axis, corrections: Corrections) -> Geometry:
    """Columns count on the detector as measured, before any crop or binning."""
    if axis.axis is None:
        return scan.geometry
    if axis.axis == "auto":
        return align_whole(scan, corrections, axis.moved).geometry
    return with_axes_at(scan.geometry, axis.axis, axis.moved or "detector")


def for_alignment(scan: Scan, corrections: Corrections) -> Scan:
    """Without the corrections that read every view, or change the columns' width."""
    options = changed(replace(corrections, rings=False, binning=1))
    if scan.units == "counts" and scan.flats is scan.flats_after is None:
        options.setdefault("air", "scan")
    return scan.corrected(**options)


def align_whole(scan: Scan, corrections: Corrections, moved: Moved | None) -> Alignment:
    """Found in the views and pixels that the corrections keep, and stated for the whole scan."""
    found = align(for_alignment(scan, corrections), moved=moved)
    selection = Selection.of(corrections, scan.shape)
    if selection.is_whole:
        return found
    columns = [column_in_whole(part, selection) for part in part_geometries(found.geometry)]
    rolled = shifted(scan.geometry, 0, np.radians(found.roll_deg - roll_deg(scan.geometry)))
    geometry = with_axes_at(rolled, columns, moved or "detector")
    return replace(found, axis_column=float(np.mean(columns)), geometry=geometry)


def column_in_whole(part: Geometry, selection: Selection) -> float:
    """Where the axis of a cropped geometry crosses the middle row of the whole detector."""
    if isinstance(part.detector, UnevenDetector):  # it has no roll
        return axis_column(part) + selection.columns.start
    rows, columns = (
        range(-kept.start, size - kept.start)
        for kept, size in zip(
            (selection.rows, selection.columns), selection.whole_shape[1:], strict=True
        )
    )
    return axis_column(cropped(part, rows, columns))
