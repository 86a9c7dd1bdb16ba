"""Opens or describes a scan of any format."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbct.errors import InputError, topic_of, warn
from cbct.geometry import Geometry
from cbct.geometry.geometry import Beam, RadiansError, look_like_degrees
from cbct.geometry.ordering import numbers_in_list
from cbct.geometry.view_frame import CENTER, SOURCE, Y, angles_deg, turned
from cbct.options.scan import ScanOptions
from cbct.options.settings import changed
from cbct.readers.arranged import Arranged, reading
from cbct.readers.doubts import Circle, settle_doubts
from cbct.readers.hdf5.exchange import unrounded
from cbct.readers.header import Field, Header, Setup
from cbct.readers.images.polarity import settle_polarity
from cbct.readers.images.raw_views import raw_layout
from cbct.readers.images.view_order import order_views
from cbct.readers.joined import join_scans, stacked_geometry
from cbct.readers.named_files import read_named_files
from cbct.readers.orbit_options import (
    lacking_step,
    read_scan_or_parts,
    refuse_motion_of_stack,
    with_motion,
    with_part_steps,
)
from cbct.readers.pixel_units import settle_units
from cbct.readers.placement import build_geometry, lacking, listed_angles, overridden
from cbct.scan import Scan, Units

_FLAT_FLAGS = "--flats PATH, --flat-level COUNTS or --air scan"


@dataclass(frozen=True, kw_only=True)
class ScanDescription:
    """What is known of a scan, with None for what is not. Distances are means over the views."""

    format: str
    views: int | None
    rows: int | None
    columns: int | None
    dtype: str | None
    units: Units | None
    flats: int | None  # frames; a level counts as one
    darks: int | None
    beam: Beam | None
    source_origin: float | None
    source_detector: float | None
    pixel: tuple[float, float] | None
    geometry: Geometry | None
    missing: list[str]  # all that stands in the way of a reconstruction, each with its remedy
    notes: list[str]


@dataclass
class _Understood:
    setup: Setup
    geometry: Geometry | None
    lacks: list[str]
    settings: dict[str, Any]
    circles: list[Circle]  # the scan, or its parts, unless something lacks


def open_scan(path: str | Path, **options: Any) -> Scan:
    """Open an HDF5 file, a scanner's file, or a folder, pattern or file of images.

    The options give what the files leave out and override what they say. They are the flags of
    `cbct info --help`, with underscores.
    """
    header = Header(Path(path))
    with header.open_files:
        given = ScanOptions.of(options)
        found = _understand(header, given)
        if header.faults or found.lacks:
            lacks = [_what_lacks(header, found, given)] if found.lacks else []
            raise InputError("\n".join(header.faults[:1] + lacks))
        assert found.geometry is not None
        for message in header.absent + header.warnings:
            warn(message)
        scans = list(map(_as_scan, found.circles))
        return replace(
            join_scans(scans, found.geometry) if len(scans) > 1 else scans[0],
            geometry=found.geometry,
            files=tuple(dict.fromkeys(file.absolute() for file in header.files)),
            settings=found.settings,
            on_close=header.open_files.pop_all().close,
        )


def describe_scan(path: str | Path, **options: Any) -> ScanDescription:
    """As `open_scan` understands it, but absent images and values are listed, not raised."""
    header = Header(Path(path))
    with header.open_files:
        found = _understand(header, ScanOptions.of(options))
    missing, notes = header.faults + found.lacks + header.absent, header.warnings + header.notes
    counts = [part.view_count for part in header.parts or [header]]
    views = None if None in counts else sum(filter(None, counts))
    name, header = header.format, _first_part(header)
    flats = _count(header.flats) + _count(header.flats_after)
    if _lacks_flats(header):
        missing.append(f"the flat field ({_FLAT_FLAGS})")
    rows, columns = header.detector_shape or (None, None)
    near, far = _distances(found.setup, found.geometry)
    return ScanDescription(
        format=name,
        views=views,
        rows=rows,
        columns=columns,
        dtype=None if header.frames is None else header.frames.dtype.name,
        units=header.units,
        flats=flats or (None if header.frames is None else 0),
        darks=_count(header.darks) or (None if header.frames is None else 0),
        beam=found.setup.beam,
        source_origin=near,
        source_detector=far,
        pixel=found.geometry.detector.pixel if found.geometry else found.setup.pixel,
        geometry=found.geometry,
        missing=missing,
        notes=notes,
    )


def lacking_options(path: str | Path, **options: Any) -> list[str]:
    """Which of "angles" and "units" nothing gives, though a usual value may be assumed."""
    header, given = Header(Path(path)), ScanOptions.of(options)
    with header.open_files:
        found = _understand(header, given)
    header = _first_part(header)
    has_fields = any(f is not None for f in (header.flats, header.flats_after, header.darks))
    is_lacking = {
        "angles": _may_be_one_turn(found.setup, given) and not given.gives_angles,
        "units": header.units is None and not has_fields,
    }
    return [name for name in is_lacking if is_lacking[name]]


def _understand(header: Header, options: ScanOptions) -> _Understood:
    with reading(header.path):
        header.raw = raw_layout(options)
        read_scan_or_parts(header, options)
        for part in header.parts:
            part.raw = header.raw
        parts = [_interpret(part, options) for part in header.parts or [header]]
        _gather_messages(header)
        lacks = list(dict.fromkeys(lack for part in parts for lack in part.lacks))
        lacks += lacking_step(options)
        circles = [circle for part in parts for circle in part.circles]
        if len(circles) < len(parts):
            return replace(parts[0], geometry=None, lacks=lacks, circles=[])
        settle_doubts(header, circles, options)
        geometry = circles[0].geometry
        if len(circles) > 1:
            refuse_motion_of_stack(header, options)
            geometry = stacked_geometry([circle.geometry for circle in circles], _heights(circles))
        elif circles[0].setup.angles_deg is not None:
            geometry = with_motion(geometry, circles[0].setup.angles_deg, options)
        geometry = with_part_steps(geometry, [c.geometry.views for c in circles], options)
    return replace(parts[0], geometry=geometry, lacks=lacks, circles=circles)


def _lacks_flats(header: Header) -> bool:
    has_flats = _count(header.flats) or _count(header.flats_after)
    return header.units == "counts" and header.frames is not None and not has_flats


def _may_be_one_turn(setup: Setup, options: ScanOptions) -> bool:
    """A helix has several, and its views cannot tell how many."""
    return setup.angles_deg is None and not options.feed and setup.heights is None


def _what_lacks(header: Header, found: _Understood, options: ScanOptions) -> str:
    """All at once, so that the user is not told of one thing after another."""
    sentences = [f"{header.path} does not give {_listed(found.lacks)}."]
    if _lacks_flats(_first_part(header)):
        sentences.append(f"It has no flat field either ({_FLAT_FLAGS}).")
    if options.feed and found.setup.angles_deg is None:
        sentences.append("The range of a helix counts all its turns, so three are 1080 degrees.")
    elif _may_be_one_turn(found.setup, options) and header.frames is not None:
        sentences.append(
            "cbct reconstruct --auto needs only the distances and the pitch: it finds even angles "
            "and the level of air from the views."
        )
    return " ".join(sentences)


def _first_part(header: Header) -> Header:
    return header.parts[0] if header.parts else header


def _gather_messages(stack: Header) -> None:
    """What each part says on one topic is said once."""
    for name in ("faults", "warnings", "notes"):
        by_topic: dict[str, str] = {}
        for message in (message for part in stack.parts for message in getattr(part, name)):
            by_topic.setdefault(topic_of(message), message)
        getattr(stack, name).extend(by_topic.values())
    stack.files += [file for part in stack.parts for file in part.files]


def _heights(circles: list[Circle]) -> list[float]:
    """With the middle of the stack at z = 0."""
    heights = [circle.header.height for circle in circles]
    return [height - (min(heights) + max(heights)) / 2 for height in heights]


def _as_scan(circle: Circle) -> Scan:
    header = circle.header
    fields = {name: getattr(header, name) for name in ("flats", "darks", "flats_after")}
    return Scan(header.frames, circle.geometry, units=header.units, **fields)


def _interpret(header: Header, options: ScanOptions) -> _Understood:
    """Applies the options to what was read of a scan, or of one part of a stack."""
    with reading(header.path):
        if options.horizontal_axis:
            _transpose(header)
        datasets = read_named_files(header, options)
        order_views(header, options)
        settle_polarity(header, options)
        lacks = settle_units(header, options)
        views, shape, geometry = header.view_count, header.detector_shape, None
        setup = header.setup
        try:
            setup = overridden(setup, options, views)
            geometry_lacks = lacking(header, setup, options)
            lacks = geometry_lacks + lacks
            if views and shape and not geometry_lacks:
                geometry = build_geometry(setup, options, (views, *shape))
        except InputError as error:
            hint = _radians_remedy(options) if isinstance(error, RadiansError) else ""
            header.faults.append(f"{header.path}: {error}{hint}")
        _check_turns(header, setup, options)
        if geometry is not None and header.tree is not None:
            geometry = replace(geometry, vectors=unrounded(header.tree, geometry.vectors))
        if geometry is not None and header.frames is not None and options.view_order:
            listed = listed_angles(header.setup, options, views)
            assert listed is not None
            stored = numbers_in_list(options.view_order, listed)
            header.frames = header.frames.picked(np.argsort(stored))
    circles = [] if geometry is None else [Circle(header, setup, geometry)]
    return _Understood(setup, geometry, lacks, _as_settings(options, datasets), circles)


def _as_settings(options: ScanOptions, datasets: dict[str, str]) -> dict[str, Any]:
    """The options that were given, as TOML holds them. `datasets` are paths inside the scan."""
    settings = changed(options)
    for name, value in settings.items():
        if isinstance(value, Path):
            settings[name] = datasets.get(name, str(value.absolute()))
        elif isinstance(value, tuple):
            settings[name] = list(value)
    return settings


def _check_turns(header: Header, setup: Setup, options: ScanOptions) -> None:
    """Files, too, call degrees radians."""
    if setup.vectors is not None and options.angles is None:
        return  # their angles were never in any unit
    if setup.angles_deg is None or options.even_angles_flag or options.angle_unit == "deg":
        return
    if look_like_degrees(np.radians(setup.angles_deg)):
        header.warnings.append(
            f"The angles span {np.ptp(setup.angles_deg) / 360:.3g} turns, so they look like "
            "degrees that were taken for radians. If they are degrees, give --angle-unit deg."
        )


def _radians_remedy(options: ScanOptions) -> str:
    if given := options.even_angles_flag:
        return f" Check {given}."
    return " For listed angles, add --angle-unit rad."


def _transpose(header: Header) -> None:
    for name in ("frames", "flats", "flats_after", "darks"):
        if isinstance(frames := getattr(header, name), Arranged):
            setattr(header, name, frames.transposed())
    header.image_shape = header.image_shape and header.image_shape[::-1]
    header.first_pixel = header.first_pixel and header.first_pixel[::-1]
    header.setup.pixel = header.setup.pixel and header.setup.pixel[::-1]


def _distances(setup: Setup, geometry: Geometry | None) -> tuple[float | None, float | None]:
    if setup.beam == "parallel":
        return None, None
    near, far = setup.source_origin, setup.source_detector
    if setup.vectors is not None and geometry is not None:
        parts = turned(geometry.vectors, -angles_deg(geometry.vectors, "cone"))
        near, far = -parts[:, SOURCE, Y], parts[:, CENTER, Y] - parts[:, SOURCE, Y]
    first, second = (None if d is None else float(f"{np.mean(d):.12g}") for d in (near, far))
    return first, second


def _count(field: Field) -> int:
    return len(field) if isinstance(field, Arranged) else int(field is not None)


def _listed(items: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
