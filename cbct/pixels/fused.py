"""Corrections that the kernels apply: stored pixels and tables for them, in place of the layers."""

import threading
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from cbct.backends import cpu_pixels
from cbct.pixels.air import SAMPLED_VIEWS, AirLevel, levels_of_patches, shadows_of
from cbct.pixels.bad_pixels import threshold_of
from cbct.pixels.borders import border_patches
from cbct.pixels.chain import Chain
from cbct.pixels.counts import LineIntegrals
from cbct.pixels.lazy import Layer, LazyViews, Step, read_runs
from cbct.pixels.ring_survey import Allowance, Gathered, RingLayer, RunSums, Travel, estimate_bytes
from cbct.pixels.survey import RingTable, Survey
from cbct.support.arrays import Array, as_slice, pieces, runs_of, spread
from cbct.support.cores import in_threads
from cbct.tables import Calibration

_PIXELS_AT_ONCE = 1 << 21

# How many float32 images of the stored detector a step takes.
_IMAGES = {Step.COUNTS: 4, Step.DRIFT: 1, Step.BAD_PIXELS: 2, Step.AIR: 2, Step.RINGS: 3}


class Fusion:
    """A chain with its survey. Whatever the survey lacks is measured when it is first needed."""

    def __init__(self, top: Layer, allowance: Allowance) -> None:
        self.chain = chain = Chain(top)
        self._stored, self._lock = chain.stored, threading.RLock()
        self._counts, self._air = chain.layers.get(Step.COUNTS), chain.layers.get(Step.AIR)
        rings = chain.layers.get(Step.RINGS)
        self._rings = rings if isinstance(rings, RingLayer) else None
        if top.survey is None:
            top.survey = Survey(chain.view_terms())
            if self._rings is not None:
                top.survey.rings = RingTable.unknown(self._stored.shape[1:])
        self.survey: Survey = top.survey
        self._all_rows = range(self._stored.shape[1])
        self.allowance = allowance

    def calibration(self, rows: range, last: Step = Step.BINNING) -> Calibration:
        """For the steps up to `last`. Its `view_terms` are completed by `read`."""
        with self._lock:
            self._take_samples(last)
            if last >= Step.RINGS:
                self._measure_rings(self.chain.unbinned(rows) if last == Step.BINNING else rows)
        return self._known_calibration(rows, last)

    def _known_calibration(self, rows: range, last: Step) -> Calibration:
        return self.chain.calibration(rows, last, self.survey.view_terms, self.survey.tables(last))

    def complete(self, rows: range) -> None:
        """Measure all that these rows need, in one pass over the scan at most."""
        self.calibration(rows)
        if self._air is not None:
            unknown = np.flatnonzero(np.isnan(self.survey.view_terms["air"]))
            parts = [part for run in runs_of(unknown) for part in pieces(run, self._views_at_once)]
            in_threads(self._read_for_air, parts, self._air_threads())

    def needs_pass(self, *, in_full: bool) -> bool:
        """Whether the whole scan is still to be read: by `complete`, or else by `calibration`."""
        rings, air = self.survey.rings, self._air
        if rings is not None and not rings.known.any():
            return True
        each_view = isinstance(air, AirLevel) and air.is_for_each_view
        return in_full and each_view and bool(np.isnan(self.survey.view_terms["air"]).any())

    def read(self, views: range, rows: range, last: Step = Step.BINNING) -> Array:
        """Stored pixels. On the way, what is still unknown of these views is measured."""
        if last < Step.AIR or not self._lacks_air(views):
            return self._read_stored(views, rows)
        blocks = []
        for part in pieces(views, max(1, len(views) * len(rows) // len(self._all_rows))):
            whole = self._read_stored(part, self._all_rows)
            self._measure_air(part, whole)
            blocks.append(whole if rows == self._all_rows else whole[:, as_slice(rows)].copy())
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def read_into(self, runs: list[range], rows: range, out: Array) -> None:
        """Like `read`. Whole views are measured together, which is quicker than run by run."""
        are_whole, views = rows == self._all_rows, [view for run in runs for view in run]
        read_runs(self._read_stored if are_whole else self.read, runs, rows, out)
        if self._lacks_air(views):
            self._measure_air(views, out)

    def working_bytes(self, views: int, rows: int) -> int:
        """Of one `read`. For air levels it holds as much again in whole views, or one of them."""
        own = self._stored.working_bytes(views, rows)
        if self._air is None:
            return own
        return 2 * own + max(own, self._stored.working_bytes(1, len(self._all_rows)))

    def table_bytes(self) -> int:
        """The layers' tables and the survey's, and the temporaries of a sample."""
        images, (views, rows, columns) = 0, self._stored.shape
        for step, layer in self.chain.layers.items():
            images += _IMAGES.get(step, 0) + 4 * getattr(layer, "needs_travel", False)
        estimate = 0 if self._rings is None else estimate_bytes(views, columns)
        sound = views * rows * self._notes_sound_rows
        return 4 * images * rows * columns + estimate + sound

    @property
    def _notes_sound_rows(self) -> bool:
        return self._rings is not None and Step.BAD_PIXELS in self.chain.layers

    @property
    def _views_at_once(self) -> int:
        """For a survey."""
        pixels = len(self._all_rows) * self._stored.shape[2]
        fitting = self.allowance.memory // (
            8 * self.allowance.readers * self._stored.dtype.itemsize
        )
        return max(1, min(_PIXELS_AT_ONCE, fitting) // pixels)

    def _read_stored(self, views: range, rows: range) -> Array:
        block = np.ascontiguousarray(self._stored.read(views, rows))
        blank = self.survey.view_terms["blank"]
        if isinstance(self._counts, LineIntegrals) and np.isnan(blank[as_slice(views)]).any():
            for view in np.compress(self._counts.have_blank_rows(block, rows), views):
                if np.isnan(blank[view]):
                    blank[view] = self._counts.air_transmission(int(view))
        return block

    def _take_samples(self, last: Step) -> None:
        survey, layers = self.survey, self.chain.layers
        if Step.BAD_PIXELS in layers and last >= Step.BAD_PIXELS and survey.threshold is None:
            survey.threshold = threshold_of(FusedViews(self, Step.DRIFT))
        if not isinstance(self._air, AirLevel) or last < Step.AIR:
            return
        if survey.shaded is None:
            survey.shaded = shadows_of(FusedViews(self, Step.BAD_PIXELS))
        air = survey.view_terms["air"]
        if not self._air.is_for_each_view and np.isnan(air).any():
            sample = [range(view, view + 1) for view in spread(len(air), SAMPLED_VIEWS)]
            levels = in_threads(self._levels_of_views, sample, self._air_threads())
            air[:] = np.median(np.concatenate(levels).astype(np.float64))

    def _air_threads(self) -> int:
        return self.allowance.readers_for(
            self.working_bytes(self._views_at_once, len(self._all_rows))
        )

    def _lacks_air(self, views: Sequence[int]) -> bool:
        return self._air is not None and bool(np.isnan(self.survey.view_terms["air"][views]).any())

    def _measure_air(self, views: Sequence[int], whole: Array) -> None:
        self.survey.view_terms["air"][views] = self._levels_of_pixels(views, whole)

    def _read_for_air(self, views: range) -> None:
        self._measure_air(views, self._read_stored(views, self._all_rows))

    def _levels_of_views(self, views: range) -> Array:
        return self._levels_of_pixels(views, self._read_stored(views, self._all_rows))

    @cached_property
    def _borders(self) -> tuple[Calibration, list[tuple[range, range]]]:
        """How the air is measured, and where."""
        assert self.survey.shaded is not None
        calibration = self._known_calibration(self._all_rows, Step.BAD_PIXELS)
        return calibration, border_patches(calibration.stored_shape, self.survey.shaded)

    def _levels_of_pixels(self, views: Sequence[int], whole: Array) -> Array:
        """Only the borders are corrected for this."""
        calibration, places = self._borders
        strip = cache(partial(cpu_pixels.line_integrals, whole, views, calibration, self._all_rows))
        patches = [
            strip(columns)[:, as_slice(rows)].reshape(len(views), -1) for rows, columns in places
        ]
        return levels_of_patches(patches, [self._stored.number_of(view) for view in views])

    def _measure_rings(self, rows: range) -> None:
        layer, table = self._rings, self.survey.rings
        if layer is None or table is None:
            return
        if len(missing := np.flatnonzero(~table.known[as_slice(rows)])):
            rows = rows[missing[0] : missing[-1] + 1]
            around, columns = layer.rows_to_gather(rows), layer.shape[2]
            if self._notes_sound_rows and self.survey.sound is None:
                self.survey.sound = np.zeros(self._stored.shape[:2], bool)
            gathered = Gathered(around, len(layer), columns, self.allowance)
            # A run's total, its `Travel`, and a share of the one that waits to be joined.
            sums = 4 * len(around) * columns * (6 if layer.needs_travel else 1)
            reading = self.working_bytes(self._views_at_once, len(around) + 2)
            with gathered.filled(
                partial(self._sum_run, around, layer.needs_travel), sums + reading
            ):
                layer.estimate(gathered, rows, table)
            table.known[as_slice(rows)] = True

    def _sum_run(self, rows: range, with_travel: bool, run: range) -> RunSums:
        """Of the line integrals that the rings are measured in."""
        calibration = self._known_calibration(rows, Step.AIR)
        zeros = partial(np.zeros, (len(rows), self._stored.shape[2]), np.float32)
        total, travel = zeros(), None
        for views in pieces(run, self._views_at_once):
            pixels = self.read(views, calibration.stored_rows)
            if with_travel and travel is None:
                first = zeros()
                cpu_pixels.add_line_integrals(pixels[:1], views[:1], calibration, rows, first)
                travel = Travel(zeros(), first, first.copy())
            within, _, last = travel or (None, None, None)
            replaced = cpu_pixels.add_line_integrals(
                pixels, views, calibration, rows, total, within, last
            )
            if self.survey.sound is not None:
                self.survey.sound[as_slice(views), as_slice(rows)] = replaced == 0
        return RunSums(total, travel)


class FusedViews(LazyViews):
    """What the layers up to `last` give, but made by the cpu backend's kernel."""

    def __init__(self, fusion: Fusion, last: Step) -> None:
        chain = fusion.chain
        super().__init__((chain.top if last == Step.BINNING else chain.stored).shape, np.float32)
        self._fusion, self._last = fusion, last

    def read(self, views: range, rows: range) -> Array:
        calibration = self._fusion.calibration(rows, self._last)
        pixels = self._fusion.read(views, calibration.stored_rows, self._last)
        return cpu_pixels.line_integrals(pixels, views, calibration, rows)

    def working_bytes(self, views: int, rows: int) -> int:
        stored_rows = rows * (self._fusion.chain.stored.shape[1] // self.shape[1]) + 2
        return super().working_bytes(views, rows) + self._fusion.working_bytes(views, stored_rows)
