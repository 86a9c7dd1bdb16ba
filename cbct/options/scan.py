"""How to read a scan: what its files leave out, or state wrongly."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cbct.errors import InputError
from cbct.options import flag, option
from cbct.options.values import Checked

_EVEN_ANGLES = ("angle_range_deg", "angle_step_deg")
_ANGLES = ("angles", *_EVEN_ANGLES)
RIVALS = (_ANGLES, ("flats", "flat_level"))  # each says the same thing in its own way
_POSITIVE = ("source_origin", "source_detector", "pixel", "flat_level", "angle_scale", "raw_shape")


@dataclass(frozen=True, kw_only=True)
class ScanOptions(Checked):
    beam: Literal["cone", "parallel"] | None = option(None, "The kind of beam.")
    source_origin: float | None = option(None, "From the source to the rotation axis.", "MM")
    source_detector: float | None = option(None, "From the source to the detector.", "MM")
    pixel: float | tuple[float, float] | None = option(
        None, "The pitch at the detector: one number, or row and column.", "MM"
    )
    offset: tuple[float, float] | None = option(
        None, "The detector's centre from the central ray, along rows and columns, in mm.", "MM MM"
    )
    stage_offset: float | None = option(
        None, "The rotation stage's own move sideways, in the direction of the columns.", "MM"
    )
    roll_deg: float | None = option(None, "The detector's turn in its own plane.", "DEG")
    tilt_deg: float | None = option(None, "The detector's lean, top away from the source.", "DEG")
    slant_deg: float | None = option(
        None, "The detector's swivel, last column away from the source.", "DEG"
    )
    detector: Literal["flat", "arc"] | None = option(None, "The detector's form.")
    column_edges: Path | None = option(
        None, "A list of the edges of uneven columns, in mm from the central ray.", "FILE"
    )
    geometry: Path | None = option(
        None, "An RTK geometry (XML), or a 12-number vector or 3 x 4 matrix a view.", "FILE"
    )

    angles: Path | None = option(
        None, "A list of the angles: a text or .npy file, or a dataset in the scan.", "FILE"
    )
    angle_unit: Literal["deg", "rad"] | None = option(None, "The unit of the listed angles.")
    angle_range_deg: float | None = option(
        None, "Spread the views evenly over this arc; the last is a step before its end.", "DEG"
    )
    angle_step_deg: float | None = option(None, "The even step from view to view.", "DEG")
    angle_start_deg: float | None = option(None, "The angle of the first view.", "DEG")
    angle_scale: float | None = option(
        None, "Multiply every step between angles by this.", "FACTOR"
    )
    view_order: Literal["text", "text-from-1", "angle"] | None = option(
        None, "The stored views were sorted by their numbers as text, or by angle: undo that."
    )
    reverse_angles: bool = option(False, "Turn the other way.")

    parts: int | tuple[str, ...] | None = option(
        None,
        "A stack: how many equal parts the views fall into, or the names of the parts in the "
        "scan's folder.",
        "N|NAME,...",
    )
    part_step: float | tuple[float, ...] | None = option(
        None, "The source's rise from one part to the next: one step, or one for each gap.", "MM"
    )
    feed: float | None = option(None, "A helix: the source's rise for each 360 degrees.", "MM")
    laminography_deg: float | None = option(
        None, "Laminography: the angle between the beam and the plate.", "DEG"
    )
    detector_faces: Literal["beam", "plate"] | None = option(
        None, "In laminography; by default the beam."
    )

    flip_rows: bool = option(False, "Take the rows in the other order.")
    flip_columns: bool = option(False, "Take the columns in the other order.")
    horizontal_axis: bool = option(False, "The rotation axis is horizontal: transpose the images.")

    units: Literal["counts", "transmission", "line_integral"] | None = option(
        None, "What the pixel values are."
    )
    flats: Path | None = option(
        None, "Flat fields: a file, a folder, a pattern, or a dataset in the scan.", "PATH"
    )
    darks: Path | None = option(None, "Dark fields, given like the flats.", "PATH")
    flat_level: float | None = option(None, "The counts in air, in place of flats.", "COUNTS")

    raw_shape: tuple[int, int] | None = option(
        None, "The size of an image in raw files, which hold bare pixels.", "ROWS COLUMNS"
    )
    raw_dtype: str | None = option(
        None, "Their type, such as float32 or '>u2'; by default little-endian uint16.", "TYPE"
    )
    raw_offset: int | None = option(None, "The bytes before each raw file's pixels.", "BYTES")
    dataset: str | None = option(None, "The HDF5 or MATLAB array that holds the views.", "NAME")
    axis_order: str | None = option(
        None, "The stored array's axes, such as row,view,column or column,view.", "AXES"
    )
    entry: str | None = option(None, "Which scan to read from a file that holds several.", "NAME")

    def __post_init__(self) -> None:
        if isinstance(self.raw_dtype, type) or hasattr(self.raw_dtype, "itemsize"):
            import numpy as np

            object.__setattr__(self, "raw_dtype", np.dtype(self.raw_dtype).str)
        super().__post_init__()
        if (self.raw_offset or 0) < 0:
            raise InputError(f"--raw-offset must not be negative, as {self.raw_offset} is.")
        for names in RIVALS:
            if len(given := [flag(n) for n in names if getattr(self, n) is not None]) > 1:
                raise InputError(f"{' and '.join(given)} say the same thing; give one of them.")
        self._check_orbit()
        for name in _POSITIVE:
            value = getattr(self, name)
            if value is not None and (least := min(value) if type(value) is tuple else value) <= 0:
                raise InputError(f"{flag(name)} must be positive, not {least:g}.")

    def _check_orbit(self) -> None:
        stack = "part_step" if self.parts is None else "parts"
        orbits = [n for n in (stack, "feed", "laminography_deg") if getattr(self, n) is not None]
        if len(orbits) > 1:
            raise InputError(f"{' and '.join(map(flag, orbits))} are for unlike orbits; give one.")
        if self.detector_faces and self.laminography_deg is None:
            raise InputError("--detector-faces needs --laminography-deg.")
        if isinstance(self.parts, int) and self.parts < 2:
            raise InputError(f"A stack has two parts or more, not --parts {self.parts}.")

    def views_a_part(self, views: int) -> int:
        """All of them, unless the parts were counted."""
        parts = self.parts if isinstance(self.parts, int) else 1
        if views % parts:
            raise InputError(
                f"{views} views do not fall into --parts {parts} of equal length. Check that "
                "number, and that no view is missing."
            )
        return views // parts

    @property
    def even_angles_flag(self) -> str | None:
        """The flag that spreads the views evenly, if one was given."""
        return next((flag(name) for name in _EVEN_ANGLES if getattr(self, name) is not None), None)

    @property
    def gives_angles(self) -> bool:
        return any(getattr(self, name) is not None for name in (*_ANGLES, "geometry"))
