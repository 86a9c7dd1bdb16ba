"""The options that make a scan a stack, a helix or one of laminography."""

import glob
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry
from cbct.geometry.geometry import raised
from cbct.geometry.motions import helix_heights, leaned
from cbct.geometry.orbit import Z, fit_orbit, heights_of
from cbct.geometry.stacks import stored_parts, with_steps
from cbct.options.scan import ScanOptions
from cbct.readers.formats import read_header
from cbct.readers.header import Header
from cbct.support.arrays import Floats

_STEP = "--part-step MM, by which the source rises against the sample from one part to the next"


def read_scan_or_parts(header: Header, options: ScanOptions) -> None:
    if not isinstance(options.parts, tuple):
        read_header(header, options)
        return
    if not header.path.is_dir():
        raise InputError(f"With --parts, name the folder that holds them; {header.path} is none.")
    paths = [path for name in options.parts for path in _named(header.path, name)]
    if len(set(paths)) < max(2, len(paths)):
        raise InputError("--parts must name two parts or more, each once.")
    for path in paths:
        part = Header(path, open_files=header.open_files, raw=header.raw)
        read_header(part, options)
        if part.parts:
            raise InputError(f"{path} is a stack already. Name it alone, without --parts.")
        header.parts.append(part)
        header.absent += part.absent
    header.format = header.parts[0].format


def _named(folder: Path, name: str) -> list[Path]:
    """The matches of a pattern are sorted by the numbers in their names."""
    if (folder / name).exists():
        return [folder / name]
    found = glob.glob(name, root_dir=folder)  # noqa: PTH207  Path's refuses an absolute pattern
    if not found:
        raise InputError(f"--parts names {name}, which is not in {folder}.")

    def numbers_padded(text: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(30), text)

    return [folder / match for match in sorted(found, key=numbers_padded)]


def with_motion(geometry: Geometry, angles_deg: Floats, options: ScanOptions) -> Geometry:
    """A circle about z, made a helix or leaned as the options say."""
    if options.feed is not None:
        heights = heights_of(geometry, Z)
        middle = (heights.min() + heights.max()) / 2
        return raised(geometry, middle + helix_heights(angles_deg, options.feed) - heights)
    if not options.laminography_deg:
        return geometry
    orbit = fit_orbit(geometry)
    if orbit.kind != "circle" or not orbit.is_about_z:
        raise InputError(
            "--laminography-deg leans a circle about z, and this scan states another orbit. "
            "Leave it out."
        )
    facing = options.detector_faces or "beam"
    vectors = leaned(geometry.vectors, angles_deg, options.laminography_deg, facing)
    return replace(geometry, vectors=vectors)


def refuse_motion_of_stack(header: Header, options: ScanOptions) -> None:
    if options.feed is not None or options.laminography_deg:
        given = "--laminography-deg" if options.feed is None else "--feed"
        raise InputError(
            f"{header.path} has {len(header.parts)} parts, and {given} is for a scan in one. "
            "Leave it out, or choose one part with --entry."
        )


def lacking_step(options: ScanOptions) -> list[str]:
    is_lacking = options.parts is not None and options.part_step is None
    return [f"the step between the parts ({_STEP})"] * is_lacking


def with_part_steps(geometry: Geometry, sizes: list[int], options: ScanOptions) -> Geometry:
    """`sizes` are the views of each part that was read by itself."""
    if options.part_step is None:
        return geometry
    if isinstance(options.parts, int):
        if len(sizes) > 1:
            raise InputError(f"The scan states its {len(sizes)} parts. Leave out --parts.")
        sizes = [options.views_a_part(geometry.views)] * options.parts
    parts = np.split(np.arange(geometry.views), np.cumsum(sizes)[:-1])
    if len(parts) == 1 and len(parts := stored_parts(geometry)) == 1:
        raise InputError("--part-step is for a stacked scan. Name or count its parts with --parts.")
    return with_steps(geometry, parts, options.part_step)
