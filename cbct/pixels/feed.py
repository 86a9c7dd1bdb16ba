"""Projections as the streaming loop takes them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cbct.backends import cpu_pixels
from cbct.backends.protocol import Device
from cbct.errors import InputError
from cbct.pixels.counts import LineIntegrals
from cbct.pixels.extrapolation import Extrapolated
from cbct.pixels.frames import Frames, as_sliceable
from cbct.pixels.fused import FusedViews, Fusion
from cbct.pixels.lazy import Layer, LazyViews, Step, read_runs
from cbct.pixels.ring_survey import Allowance
from cbct.support.arrays import Array, as_slice, is_on_gpu, pieces, runs_of
from cbct.support.cores import in_threads, usable_cores
from cbct.tables import Slab

# Pixels that need no decoding are only copied, which a few threads do as fast as memory allows.
_CORES_A_COPIER = 2
_MOST_COPIERS = 8
_ROWS_HELD = 5


def as_views(projections: Any, shape: tuple[int, int, int]) -> LazyViews:
    """Check that `projections` have the geometry's shape."""
    if is_on_gpu(projections):
        from cbct.backends.cuda import adopt

        projections = adopt(projections)
    array = as_sliceable(projections)
    found, sinogram = tuple(array.shape), (shape[0], shape[2])
    if found != shape and (shape[1] > 1 or found != sinogram):
        expected = f"{shape} as (view, row, column)"
        if shape[1] == 1:
            expected = f"{sinogram} as (view, column)" if len(found) == 2 else expected
        hint = "Check the detector's shape and the number of angles."
        if sorted(found) in (sorted(shape), sorted(sinogram) if shape[1] == 1 else None):
            hint = "The axes are in another order; transpose them."
        raise InputError(
            f"The projections have shape {found}, but the geometry needs {expected}. {hint}"
        )
    return array if isinstance(array, Layer | Frames) else Frames(array)


class Feed:
    """Hands a backend the stored pixels, with tables for all that it can do to them itself.

    The oracle, and any device that is not among `devices`, gets what the NumPy layers give.
    """

    is_checked = False  # the scan check has looked at its values, and said what it found
    watch: Callable[[list[range], range, Array], None] | None = None  # is shown each batch

    def __init__(
        self, line_integrals: LazyViews, devices: Sequence[Device] = (), threads: int | None = None
    ) -> None:
        self.line_integrals = bottom = line_integrals
        self.layers: list[Layer] = []  # from the top down
        while isinstance(bottom, Layer):
            self.layers.append(bottom)
            bottom = bottom.below
        self.frames = bottom if isinstance(bottom, Frames) else Frames(bottom)
        cores = threads or usable_cores()
        self._readers, surveyors = self._threads(cores)
        self.fusion = _fusion(line_integrals, devices, Allowance(cores, surveyors))
        # The same, unless a layer that the kernels lack lies on top.
        is_whole = self.fusion is not None and self.fusion.chain.top is line_integrals
        self._whole_fusion = self.fusion if is_whole else None

    def _threads(self, cores: int) -> tuple[int, int]:
        """How many may read at once: beside the kernels, and for a survey."""
        array, block = self.frames.array, self.frames.decoded_block
        # What a user's own sliceable can stand is unknown. A block of several views would be
        # decoded by each reader, so its source shares that work out itself.
        if not isinstance(array, LazyViews | np.ndarray) or (block is not None and block[0] > 1):
            return 1, 1
        if block is not None:
            return cores, cores
        has_work = isinstance(array, LazyViews) or bool(self.layers)
        return max(1, min(_MOST_COPIERS, cores // _CORES_A_COPIER)) if has_work else 1, cores

    def _source(self, rows: range) -> tuple[Callable[[range, range], Array], LazyViews, range]:
        """How batches are read, what they are part of, and which of its rows."""
        top = self.line_integrals
        if (fusion := self._whole_fusion) is not None:
            return fusion.read, fusion.chain.stored, fusion.chain.stored_rows(rows)
        if isinstance(top, LineIntegrals):
            return top.counts, top.below, rows
        return self._fastest(top).read, top, rows

    def _fastest(self, views: LazyViews) -> LazyViews:
        """The same values, made by the kernel where that is possible."""
        if self.fusion is None or not isinstance(views, Layer):
            return views
        if isinstance(views, Extrapolated):
            return views.over(self._fastest(views.below))
        if views.step is not None and self.fusion.chain.layers.get(views.step) is views:
            return FusedViews(self.fusion, views.step)
        return views

    def working_bytes(self, views: int, rows: range) -> int:
        """One batch is being summed, while the next is read in parts and joined."""
        _, source, stored_rows = self._source(rows)
        readers = min(self._readers, views)
        part = -(-views // readers), len(stored_rows)
        batch = views * len(stored_rows) * source.shape[2] * source.dtype.itemsize
        if self.fusion is None:
            return 2 * batch + readers * self.line_integrals.working_bytes(*part)
        reader = self._whole_fusion or self._fastest(source)
        # For bad pixels, each of a backend's threads holds a few rows of each view.
        holds_rows = reader is self.fusion and Step.BAD_PIXELS in self.fusion.chain.layers
        lines = _ROWS_HELD * views * self.fusion.allowance.threads * holds_rows
        held = 4 * lines * (source.shape[2] + 48)
        return 2 * batch + readers * reader.working_bytes(*part) + held + self.fusion.table_bytes()

    def calibrated(self, slab: Slab) -> Slab:
        """With the calibration that its batches need."""
        top, rows = self.line_integrals, slab.measured_rows
        if self._whole_fusion is not None:
            return replace(slab, calibration=self._whole_fusion.calibration(rows))
        if isinstance(top, LineIntegrals):
            return replace(slab, calibration=top.calibration(rows))
        return slab

    def read(self, runs: list[range], rows: range) -> Any:
        batch = self._read(runs, rows)
        if self.watch is not None:
            self.watch(runs, rows, batch)
        return batch

    def _read(self, runs: list[range], rows: range) -> Any:
        read, source, rows = self._source(rows)
        views = np.concatenate(runs)
        shares = pieces(range(len(views)), -(-len(views) // self._readers))
        if len(runs) == len(shares) == 1:
            return read(runs[0], rows)
        if self.frames.on_gpu:
            return np.concatenate([read(run, rows) for run in runs])
        batch = np.empty((len(views), len(rows), source.shape[2]), source.dtype)
        read_into = self._whole_fusion.read_into if self._whole_fusion else partial(read_runs, read)

        def fill(share: range) -> None:
            read_into(runs_of(views[as_slice(share)]), rows, batch[as_slice(share)])

        in_threads(fill, shares, self._readers)
        return batch

    def glance(self, view: int, rows: range) -> Array:
        """Like `sample`, but from below the layers that hide the measured levels."""
        hiding = [layer for layer in self.layers if layer.hides_levels]
        if not hiding:
            return self.sample(view, rows)
        block = self._fastest(hiding[-1].below).read(range(view, view + 1), self.unbinned(rows))
        return np.asarray(block[0], np.float32)

    def unbinned(self, rows: range) -> range:
        """The stored rows that are binned into these."""
        for layer in self.layers:
            rows = layer.rows_below(rows) if layer.step == Step.BINNING else rows
        return rows

    def sample(self, view: int, rows: range) -> Array:
        """One view's line integrals in host memory."""
        block: Any = self._fastest(self.line_integrals).read(range(view, view + 1), rows)[0]
        if self.frames.on_gpu:
            from cbct.backends.cuda import to_host

            block = to_host(block)
        return np.asarray(block, np.float32)


def _fusion(top: LazyViews, devices: Sequence[Device], allowance: Allowance) -> Fusion | None:
    corrected = top
    # Counts that are only extrapolated keep NumPy's logarithm, and so the volume's last bits.
    if isinstance(top, Extrapolated) and not isinstance(top.below, LineIntegrals):
        corrected = top.below
    if not isinstance(corrected, Layer) or corrected.step is None:
        return None
    # Surveys need the compiled part of the cpu backend, also for a GPU.
    if not devices or devices[0].backend == "numpy" or not cpu_pixels.is_built():
        return None
    return Fusion(corrected, allowance)
