"""A scan: measured frames with their geometry, whichever file they came from."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from cbct.errors import InputError, about, warn
from cbct.geometry import Geometry
from cbct.options.corrections import Corrections
from cbct.pixels.corrections import Drift, correct
from cbct.pixels.counts import LineIntegrals
from cbct.pixels.feed import as_views
from cbct.pixels.fields import Fields, mean_fields
from cbct.pixels.frames import Frames, as_stack
from cbct.pixels.joined import separately_calibrated_parts
from cbct.pixels.lazy import LazyViews
from cbct.pixels.selection import SelectedViews, Selection
from cbct.support.arrays import Array, is_on_gpu

Units: TypeAlias = Literal["counts", "transmission", "line_integral"]


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Nothing is read until it is needed. Use it in a `with` block to close its files.

    frames: (view, row, column) as stored, in `units`; counts if there are flats.
    flats, darks: a number, a frame or a stack of frames. `flats_after` were taken after the scan.
    files: every file that the scan is read from, the one that was opened first.
    settings: the options that open it the same way again.
    on_close: called by `close`.
    """

    frames: Any
    geometry: Geometry
    _: KW_ONLY
    units: Units | None = None
    flats: Any = None
    darks: Any = None
    flats_after: Any = None
    files: tuple[Path, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    on_close: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        has_flats = self.flats is not None or self.flats_after is not None
        if self.units is None:
            is_counts = has_flats or self.darks is not None
            object.__setattr__(self, "units", "counts" if is_counts else "line_integral")
        if self.units not in get_args(Units):
            raise InputError(
                f"units must be one of {', '.join(get_args(Units))}, not {self.units!r}."
            )
        if has_flats and self.units != "counts":
            raise InputError(f"Frames with flats are counts, but their units are {self.units}.")
        if is_on_gpu(self.frames):
            raise InputError("A Scan reads from the host. Pass GPU line integrals to reconstruct.")
        _ = self._stored

    @cached_property
    def _stored(self) -> LazyViews:
        return as_views(self.frames, self.geometry.shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.geometry.shape

    @cached_property
    def projections(self) -> LazyViews:
        """Line integrals, (view, row, column), computed as they are indexed."""
        if self.units == "line_integral":
            return self._stored
        if self.units == "counts" and self.flats is None and self.flats_after is None:
            raise InputError(
                f"{self.files[0] if self.files else 'The scan'} holds counts but no flat field. "
                "Give one with --flats or its level with --flat-level, or take the level from the "
                "images' border with --air scan or --auto; in Python, scan.corrected(air='scan')."
            )
        return self._calibrated(self._fields(self.flats, self.flats_after))

    def __getitem__(self, key: Any) -> Array:
        return self.projections[key]

    def corrected(self, **corrections: Any) -> "Scan":
        """The same scan with corrections, applied as it is read.

        skip_views: leave out these views, as numbers from 0 or as text such as "3,40-45".
        crop_rows, crop_columns: (first, last) to keep, counting from 0.
        bad_pixels: replace dead, hot and non-finite pixels by their neighbours' median.
        flat_drift: go from the flats before the scan to those after it.
        air: "scan" or "view": make the border of the images zero, once or in each view.
        rings: True removes narrow stripes that stay in one column through all views. "all" removes
            more of those, and also wide, partial, dead and fluctuating ones.
        beam_hardening: (c1, c2, ...), taking p to c1 p + c2 p^2 + ...
        binning: average this many pixels, or (rows, columns).
        """
        options = Corrections.of(corrections)
        selection = Selection.of(options, self.shape)
        scan = self if selection.is_whole else self._selected(selection)
        if replace(options, skip_views=None, crop_rows=None, crop_columns=None) == Corrections():
            return scan
        views: LazyViews
        drift = None
        if options.flat_drift:
            before, after = map(scan._fields, scan._flat_ends())
            views = scan._calibrated(before, is_flat_air=not options.air)
            times = selection.views / max(1, self.shape[0] - 1)
            drift = Drift(before.beam, after.beam, times)
        elif options.air and scan.units != "line_integral":
            views = scan._calibrated(scan._fields(scan.flats, scan.flats_after), is_flat_air=False)
        else:
            views = scan.projections
        views, geometry = correct(views, scan.geometry, options, drift)
        return replace(
            scan, frames=views, geometry=geometry, units="line_integral",
            flats=None, darks=None, flats_after=None,
        )  # fmt: skip

    def _selected(self, selection: Selection) -> "Scan":
        def part(name: str) -> Any:
            given = getattr(self, name)
            if given is None or np.isscalar(given):
                return given
            return SelectedViews(Frames(self._stack(given)), selection, every_frame=True)

        fields = {name: part(name) for name in ("flats", "darks", "flats_after")}
        frames = SelectedViews(self._stored, selection)
        return replace(self, frames=frames, geometry=selection.geometry(self.geometry), **fields)

    def _stack(self, frames: Any) -> Any:
        name = "darks" if frames is self.darks else "flats"
        return as_stack(name, frames, self.geometry.detector.shape)

    def _fields(self, *flats: Any) -> Fields:
        darks = self._stack(self.darks if self.units == "counts" else None)
        fields = mean_fields(list(map(self._stack, flats)), darks, self.geometry.detector.shape)
        for finding in fields.odd:
            warn(about(finding.kind, finding.message))
        return fields

    def _calibrated(self, fields: Fields, *, is_flat_air: bool = True) -> LineIntegrals:
        flat = np.ones_like(fields.dark) if self.units == "transmission" else fields.flat
        return LineIntegrals(self._stored, flat, fields.dark, is_flat_air=is_flat_air)

    def _flat_ends(self) -> tuple[Any, Any]:
        if self.flats is not None and self.flats_after is not None:
            return self.flats, self.flats_after
        if separately_calibrated_parts(self.frames):
            raise InputError(
                "flat_drift cannot follow a stack whose parts have flats of their own. Use "
                "--air view instead."
            )
        stack = self._stack(self.flats)
        if len(stack) < 2:
            raise InputError(
                "flat_drift needs flats from before and after the scan; it lacks them."
            )
        half = len(stack) // 2
        return stack[:half], stack[half:]

    def close(self) -> None:
        if self.on_close is not None:
            self.on_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Scan({self.units}, {self.geometry})"


def geometry_of(projections: Any, given: Geometry | None) -> Geometry:
    """The one given, or else a Scan's own."""
    if given is not None:
        return given
    if isinstance(projections, Scan):
        return projections.geometry
    raise InputError("An array of projections needs a geometry, such as Geometry.circular(...).")
