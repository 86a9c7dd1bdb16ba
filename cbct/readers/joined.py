"""The parts of a stacked scan as one lazy scan: the views of each part, part after part.

A reader that finds parts puts a header for each in `Header.parts`, and opening joins them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry
from cbct.geometry.geometry import raised
from cbct.pixels.feed import as_views
from cbct.pixels.joined import JoinedViews
from cbct.readers.arranged import Arranged, check_size
from cbct.scan import Scan

_FIELDS = ("flats", "darks", "flats_after")


def join_scans(parts: Sequence[Scan], geometry: Geometry) -> Scan:
    """Parts with the same flats and darks stay as they are stored.

    Others become line integrals, each by its own.
    """
    first = parts[0]
    if all(_is_calibrated_alike(first, part) for part in parts):
        frames = JoinedViews([as_views(part.frames, part.shape) for part in parts])
        return replace(first, frames=frames, geometry=geometry)
    return Scan(JoinedViews([part.projections for part in parts]), geometry, units="line_integral")


def stacked_geometry(parts: Sequence[Geometry], heights: Sequence[float]) -> Geometry:
    first = parts[0]
    for number, part in enumerate(parts, 1):
        ours, theirs = first.detector, part.detector
        is_alike = (type(ours), ours.shape, first.beam) == (type(theirs), theirs.shape, part.beam)
        if not (is_alike and np.allclose(ours.pixel, theirs.pixel, rtol=1e-3, atol=0)):
            raise InputError(
                f"Part {number} of the stack has {theirs} and the first has {ours}. The parts "
                "must share one detector and one kind of beam; reconstruct them one by one."
            )
    check_size("The stack", sum(part.views for part in parts), *first.detector.shape)
    vectors = [raised(part, height).vectors for part, height in zip(parts, heights, strict=True)]
    return replace(first, vectors=np.concatenate(vectors))


def _is_calibrated_alike(first: Scan, other: Scan) -> bool:
    fields = ((getattr(first, name), getattr(other, name)) for name in _FIELDS)
    return first.units == other.units and all(_is_same_field(*pair) for pair in fields)


def _is_same_field(first: Any, other: Any) -> bool:
    if isinstance(first, Arranged) and isinstance(other, Arranged):
        is_same_file = first.stored.name == other.stored.name
        return is_same_file and np.array_equal(first.indices, other.indices)
    return first is other or (np.isscalar(first) and np.isscalar(other) and bool(first == other))
