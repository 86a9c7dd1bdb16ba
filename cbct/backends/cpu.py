"""The SIMD backend: hands the tables to the C++ in kernels/cpu."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from cbct.backends.cpu_calibration import (
    calibration_arguments,
    pixel_arguments,
    plain,
    range_arguments,
)
from cbct.backends.cpu_filter import filter_arguments
from cbct.backends.cpu_hierarchy import entry_arguments, hierarchy_arguments, patch_bytes
from cbct.backends.cpu_lines import extra_arguments, knot_arguments, line_arguments, line_floats
from cbct.backends.protocol import NotFiniteError
from cbct.errors import BackendError
from cbct.support.arrays import Array, runs_of
from cbct.support.cores import usable_cores
from cbct.tables import (
    RESAMPLING_CUBICS,
    Batch,
    Bundles,
    Calibration,
    Slab,
    Tables,
)

CHUNK_SLICES = 256  # kChunkSlices in kernels/cpu/layouts.h
_FEWEST_SLICES_ALONG_Z = 7  # below this, setting a voxel column up costs more than it saves
# As many single views take as long as a bundle: along z, and along x.
_BUNDLE_COSTS = {4: (2.8, 2.1), 8: (4.5, 2.8)}
_SMALL_JOB_VOXELS = 1 << 22
_MOST_PIXELS_ALONG_X = 1 << 29  # that kernel indexes a filtered bundle with 32 bits


def native() -> Any:
    try:
        return import_module("cbct.backends._native")
    except ImportError as error:
        reason = "was not built" if isinstance(error, ModuleNotFoundError) else f"fails ({error})"
        raise BackendError(
            f"The compiled part of the cpu backend {reason}. Install a C++17 compiler and Python's "
            "headers, then repeat the command that installed cbct, with --no-cache-dir "
            "--force-reinstall. In a source checkout, use pip install -e ."
        ) from error


def instruction_set() -> str:
    """The environment variable CBCT_SIMD chooses one other than the fastest."""
    usable = native().instruction_sets()
    chosen: str = os.environ.get("CBCT_SIMD") or usable[0]
    if chosen not in usable:
        raise BackendError(
            f"CBCT_SIMD is {chosen!r}, but this processor runs only "
            f"{', '.join(usable)}. Choose one of them, or unset it."
        )
    return chosen


class CpuDevice:
    backend = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.instruction_set = instruction_set()
        self.threads = int(threads or usable_cores())
        self.stage_seconds: dict[str, float] = defaultdict(float)

    @property
    def description(self) -> str:
        return f"{self.instruction_set}, {self.threads} thread{'s' * (self.threads > 1)}"

    def batches(self, tables: Tables) -> list[list[range]]:
        size = _batch_views(tables)
        if tables.hierarchy:
            return tables.hierarchy.batches(size)
        if (bundles := _bundles(tables)) is None:
            return [[run] for run in tables.runs(size)]
        at_once = size // bundles.fold
        batches = np.split(bundles.members, range(at_once, len(bundles.members), at_once))
        return [runs_of(np.sort(members[members >= 0])) for members in batches]

    def host_bytes(self, tables: Tables, slab: Slab) -> int:
        """The buffers of kernels/cpu/host, with their padding rounded up."""
        rows, columns = len(slab.filtered_rows), tables.row_filter.outputs
        bundles, fold = _bundles(tables), _fold(tables)
        overhang = round(abs(2 * bundles.axis_column - columns)) if bundles and fold == 8 else 0
        a_view = (columns + overhang + 8) * (rows + 50)
        if tables.resampled:
            a_view += len(slab.measured_rows) * (tables.measured_shape[1] + 40)
            a_view += 3 * tables.upright_shape[1]  # the weights in lanes
        if tables.axial_taps is not None:
            a_view += len(slab.weighted_rows) * (max(columns, tables.upright_shape[1]) + 48)
        lines, block = (
            16 * (6 * max(columns, tables.upright_shape[1]) + 64),
            256 * min(CHUNK_SLICES, len(slab.slices) + 8),
        )
        if tables.resampled:
            lines += 16 * 3 * (tables.measured_shape[1] + 64)  # measured rows, one for each lane
        families = (55_000 + block) * (fold > 1)
        a_thread = lines + (block + families) * _along_z(tables)
        patches = patch_bytes(tables.hierarchy, slab, self.threads) if tables.hierarchy else 0
        views = _batch_views(tables)
        buffers = views * a_view + line_floats(tables, slab, views)
        return patches + 4 * (buffers + self.threads * a_thread)

    def fits(self, tables: Tables, slab: Slab) -> bool:
        pixels = (len(slab.filtered_rows) + 50) * tables.row_filter.outputs
        return _along_z(tables) or pixels * _fold(tables) < _MOST_PIXELS_ALONG_X

    @contextmanager
    def accumulate(
        self, tables: Tables, slab: Slab, calibration: Calibration | None, out: Array
    ) -> Iterator["_Accumulator"]:
        accumulator = _Accumulator(self, out)
        try:
            accumulator.turn_to(tables, slab, calibration)
            yield accumulator
        finally:
            accumulator.sum = None  # a traceback must not keep its threads and buffers


class _Accumulator:
    def __init__(self, device: CpuDevice, out: Array) -> None:
        self._device, self._out = device, out
        self.sum: Any = None

    def turn_to(self, tables: Tables, slab: Slab, calibration: Calibration | None) -> None:
        if is_continued := self.sum is not None:
            self._count_seconds()
            self.sum = None
        self._calibration = calibration or Calibration(tables.measured_shape, slab.measured_rows)
        self._bundles, self._rows = _bundles(tables), slab.measured_rows
        arguments = _slab_arguments(tables, slab, self._calibration)
        arguments |= {"out": self._out, "is_continued": is_continued}
        self.sum = native().SlabSum(arguments, self._device.instruction_set, self._device.threads)

    def add(self, batch: Batch) -> None:
        names = (
            "homographies",
            "column_weights",
            "column_terms",
            "row_terms",
            "matrices",
            "row_origins",
        )
        arguments: dict[str, Any] = {
            name: plain(getattr(batch, name), np.float64) for name in names
        }
        members = self._members(batch.views)
        arguments["bundles"], arguments["members"] = len(members), plain(members, np.int32)
        arguments |= pixel_arguments(batch.pixels, batch.views, self._calibration, self._rows)
        arguments |= entry_arguments(batch.entry) | extra_arguments(batch)
        if (bad := self.sum.add(arguments)) >= 0:
            raise NotFiniteError(batch.views[bad])
        self._calibration.record(batch.views, self._rows, arguments["repairs"])

    def _members(self, views: Sequence[int]) -> Array:
        """Each bundle's places in the batch. Without symmetry, a view is a bundle of its own."""
        if self._bundles is None:
            return np.arange(len(views))
        members = self._bundles.members[np.isin(self._bundles.members[:, 0], views)]
        return np.where(members < 0, -1, np.searchsorted(views, members))

    def finish(self) -> None:
        self.sum.finish()
        self._count_seconds()

    def _count_seconds(self) -> None:
        stages = "weighting and filtering", "backprojection", "layout"
        for stage, seconds in zip(stages, self.sum.seconds(), strict=True):
            self._device.stage_seconds[stage] += seconds


def _batch_views(tables: Tables) -> int:
    """Long batches pass over the slab less often; a small job would rather need little memory."""
    if tables.hierarchy:
        return 16  # they wait in the root, so here they may as well stay in cache
    nz, ny, nx = tables.grid_shape
    return 64 if max(nz, 32) * ny * nx >= _SMALL_JOB_VOXELS else 16


def _along_z(tables: Tables) -> bool:
    """Whether backprojection's inner loop runs along z, rather than along x."""
    return (
        not tables.hierarchy and tables.z_aligned and tables.grid_shape[0] >= _FEWEST_SLICES_ALONG_Z
    )


def _bundles(tables: Tables) -> Bundles | None:
    """If they are full enough to pay."""
    if (bundles := tables.bundles) is None:
        return None
    cost = _BUNDLE_COSTS[bundles.fold][not _along_z(tables)]
    return bundles if tables.views >= cost * len(bundles.members) else None


def _fold(tables: Tables) -> int:
    return bundles.fold if (bundles := _bundles(tables)) else 1


def _slab_arguments(tables: Tables, slab: Slab, calibration: Calibration) -> dict[str, Any]:
    """As kernels/cpu/arguments.h reads them."""
    lookup, bundles = tables.column_map, _bundles(tables)
    arguments: dict[str, Any] = {
        **dict(zip(("nz", "ny", "nx"), tables.grid_shape, strict=True)),
        **dict(zip(("measured_height", "measured_columns"), tables.measured_shape, strict=True)),
        **dict(zip(("upright_height", "upright_columns"), tables.upright_shape, strict=True)),
        "resampled": tables.resampled,
        "rows_diverge": tables.rows_diverge,
        "batch_views": _batch_views(tables),
        "along_z": _along_z(tables),
        "fold": _fold(tables),
        "axis_column": bundles.axis_column if bundles else 0,
        "background": tables.background,
        "cubics": plain(RESAMPLING_CUBICS),
        "axial_taps": plain(tables.axial_taps),
        "axial_count": 0 if tables.axial_taps is None else len(tables.axial_taps),
        "map_size": len(lookup.columns) if lookup else 0,
        "map_columns": lookup and plain(np.pad(lookup.columns, (0, 1), "edge")),
        "map_cosines": lookup and plain(np.pad(lookup.cosines, (0, 1), "edge")),
        "spans": plain(slab.spans, np.int32),
    }
    rows = range_arguments(
        slices=slab.slices,
        measured=slab.measured_rows,
        weighted=slab.weighted_rows,
        filtered=slab.filtered_rows,
    )
    arguments |= filter_arguments(tables) | hierarchy_arguments(tables.hierarchy, slab)
    arguments |= line_arguments(tables, slab) | knot_arguments(tables, slab)
    return arguments | rows | calibration_arguments(calibration)
