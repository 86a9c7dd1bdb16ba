"""A file's setup and the user's options become a geometry, or a list of what is lacking."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbct.errors import InputError
from cbct.geometry import ArcDetector, Detector, FlatDetector, Geometry, UnevenDetector, view_frame
from cbct.geometry.geometry import raised
from cbct.geometry.ordering import scaled_steps
from cbct.geometry.vectors import norm
from cbct.options import flag
from cbct.options.scan import ScanOptions
from cbct.readers.adjusted_vectors import adjusted
from cbct.readers.header import Header, Setup
from cbct.support.arrays import Floats, lengths, spans

_PLAIN_VALUES = (
    *("beam", "source_origin", "source_detector", "offset", "detector"),
    *("roll_deg", "tilt_deg", "slant_deg"),
)


def overridden(setup: Setup, options: ScanOptions, views: int | None) -> Setup:
    """With the options in place of the file's values, and the angles in our direction."""
    if setup.vectors is not None and setup.beam and options.beam not in (None, setup.beam):
        raise InputError(f"These are the vectors of a {setup.beam} beam; leave out --beam.")
    given = {name: getattr(options, name) for name in _PLAIN_VALUES}
    setup = replace(setup, **{name: value for name, value in given.items() if value is not None})
    if options.pixel is not None:
        row_pitch, column_pitch = lengths("pixel", options.pixel, 2)
        setup.pixel = row_pitch, column_pitch
    if options.detector is not None and options.column_edges is None:
        setup.column_edges = None
    setup.flip_rows ^= options.flip_rows
    setup.flip_columns ^= options.flip_columns
    # A file's pose of the axis says the same thing as these, so it gives way to them.
    setup.axis_shift *= options.offset is None
    if options.stage_offset is not None:
        setup.axis_shift = options.stage_offset
    setup.axis_roll_deg *= options.roll_deg is None
    setup.axis_tilt_deg = setup.axis_tilt_deg * (options.tilt_deg is None)

    setup.angles_deg = listed_angles(setup, options, views)
    if setup.angles_deg is not None:
        angles = setup.angles_deg * setup.sense * (-1 if options.reverse_angles else 1)
        if options.angle_scale is not None:
            parts = angles.reshape(-1, options.views_a_part(len(angles)))
            angles = np.concatenate([scaled_steps(part, options.angle_scale) for part in parts])
        start = options.angle_start_deg
        setup.angles_deg = angles if start is None else angles - angles[0] + start
    if setup.beam is None and (setup.vectors is not None or setup.source_origin is not None):
        setup.beam = "cone"
    return setup


def listed_angles(setup: Setup, options: ScanOptions, views: int | None) -> Floats | None:
    """As the file or the options give them, before they are reversed, scaled or moved."""
    if views and options.even_angles_flag:
        each = options.views_a_part(views)
        numbers = np.arange(views, dtype=np.float64) % each
        if options.angle_step_deg is not None:
            return numbers * options.angle_step_deg
        assert options.angle_range_deg is not None
        return numbers * options.angle_range_deg / each
    if setup.vectors is not None and options.angles is None:
        return view_frame.angles_deg(setup.vectors, setup.beam or options.beam or "cone")
    return setup.angles_deg


def lacking(header: Header, setup: Setup, options: ScanOptions) -> list[str]:
    """Each value that neither the file nor the options give, with its flag."""
    if setup.vectors is not None:
        return []
    needs = {}
    if setup.beam is None and setup.source_detector is None:
        needs["source_origin"] = (
            "the kind of beam",
            "--beam parallel, or --source-origin MM and --source-detector MM for a cone",
        )
    elif setup.beam != "parallel":
        if setup.source_origin is None:
            needs["source_origin"] = "the source-to-axis distance", "--source-origin MM"
        if setup.source_detector is None:
            flags = "--source-detector MM" + ", or --beam parallel" * (
                not header.setup.beam and not options.beam
            )
            needs["source_detector"] = "the source-to-detector distance", flags
    shape = header.detector_shape
    if setup.pixel is None and (setup.column_edges is None or not shape or shape[0] > 1):
        needs["pixel"] = "the pixel pitch", "--pixel MM"
    if setup.angles_deg is None and not options.gives_angles:
        needs["angles"] = "the angles", "--angles FILE, --angle-range-deg or --angle-step-deg"
    if options.geometry is not None:
        needs = {name: need for name, need in needs.items() if name == "pixel"}
    return [
        f"{what} ({flags}{f'; {header.unusable[name]}' if name in header.unusable else ''})"
        for name, (what, flags) in needs.items()
    ]


def build_geometry(setup: Setup, options: ScanOptions, shape: tuple[int, int, int]) -> Geometry:
    """Of a setup that lacks nothing."""
    if setup.beam == "parallel":
        for name in ("source_origin", "source_detector", "tilt_deg", "slant_deg", "stage_offset"):
            if getattr(options, name):
                raise InputError(f"A parallel beam takes no {flag(name)}; give one or the other.")
    if setup.vectors is not None:
        if options.stage_offset is not None:
            raise InputError(
                "Vectors say where the stage is, so leave out --stage-offset. To move it, give "
                "--axis COLUMN --moved stage."
            )
        _check_count(len(setup.vectors), "vectors", shape, "--geometry FILE")
    assert setup.angles_deg is not None
    _check_count(len(setup.angles_deg), "angles", shape, "--angles FILE")
    if len(bad := np.flatnonzero(~np.isfinite(setup.angles_deg))):
        raise InputError(f"The angle of view {spans(bad)} is NaN; list them with --angles FILE.")
    if setup.vectors is not None:
        return _from_vectors(setup, setup.vectors, options, shape[1:])
    if shape[0] > 2 and not np.ptp(setup.angles_deg):
        raise InputError(
            f"Every angle is {setup.angles_deg[0]:g}; give them with --angles or --angle-range-deg."
        )
    circle = _circular(setup, setup.angles_deg, shape[1:])
    return circle if setup.heights is None else raised(circle, setup.heights)


def _check_count(count: int, what: str, shape: tuple[int, int, int], how: str) -> None:
    if count != shape[0]:
        remedy = "the stored axes with --axis-order" if count in shape[1:] else f"them with {how}"
        raise InputError(
            f"There are {count} {what} for {shape[0]} views of {shape[1]} x {shape[2]} pixels. "
            f"Give {remedy}."
        )


def _detector(setup: Setup, shape: tuple[int, int], pixel: Any) -> Detector:
    if setup.column_edges is None:
        return (ArcDetector if setup.detector == "arc" else FlatDetector)(shape, pixel)
    if setup.column_edges.shape != (shape[1] + 1,):
        raise InputError(
            f"There are {setup.column_edges.size} column edges, but {shape[1]} columns need "
            f"{shape[1] + 1}. Give them with --column-edges FILE."
        )
    return UnevenDetector(setup.column_edges, shape[0], 1.0 if pixel is None else pixel[0])


def _circular(setup: Setup, angles: Floats, shape: tuple[int, int]) -> Geometry:
    detector: Any = _detector(setup, shape, setup.pixel)
    pose: dict[str, Any] = {
        name: getattr(setup, name) for name in ("offset", "roll_deg", "flip_rows", "flip_columns")
    }
    if setup.beam == "parallel":
        # There is no source to move, so a shifted axis is a detector shifted the other way.
        pose["offset"], shift = np.subtract(setup.offset, (0, setup.axis_shift)), 0.0
        geometry = Geometry.parallel(detector, angles, **pose)
    else:
        assert setup.source_origin is not None
        assert setup.source_detector is not None
        shift = setup.axis_shift
        geometry = Geometry.circular(
            detector, angles, setup.source_origin, setup.source_detector,
            tilt_deg=setup.tilt_deg, slant_deg=setup.slant_deg, **pose,
        )  # fmt: skip
    axis = shift, setup.axis_roll_deg, setup.axis_tilt_deg
    if not any(np.any(part) for part in axis):
        return geometry
    return replace(geometry, vectors=view_frame.about_axis(geometry.vectors, angles, *axis))


def _from_vectors(
    setup: Setup, vectors: Floats, options: ScanOptions, shape: tuple[int, int]
) -> Geometry:
    assert setup.angles_deg is not None
    beam = setup.beam or "cone"
    if setup.keeps_steps:
        options = replace(options, pixel=None)
    vectors = adjusted(Geometry.from_vectors(vectors, shape, beam=beam), options, setup.angles_deg)
    pixel = tuple(float(norm(vectors[:, step : step + 3]).mean()) for step in (9, 6))
    if setup.pixel is not None and np.allclose(setup.pixel, pixel, rtol=1e-9, atol=0):
        pixel = setup.pixel  # the same, without the rounding of a mean
    if options.flip_columns and setup.column_edges is not None:
        setup = replace(setup, column_edges=setup.column_edges[::-1])
    elif options.flip_columns:
        vectors[:, 6:9] *= -1
    if options.flip_rows:
        vectors[:, 9:12] *= -1
    return Geometry(_detector(setup, shape, pixel), vectors, beam)
