"""The layer that measures a row's stripes when it is first read, and removes them."""

import threading
from typing import Any

import numpy as np

from cbct.geometry import Geometry
from cbct.geometry.pose import mirrored_columns
from cbct.pixels.lazy import LazyViews
from cbct.pixels.ring_survey import Gathered, RingLayer, estimate_bytes
from cbct.pixels.stripes.estimate import FEWEST_COLUMNS, examine, steady_offsets
from cbct.pixels.stripes.partial import Partial
from cbct.pixels.stripes.profiles import NEIGHBOURS, Profiles
from cbct.pixels.stripes.table import StripeTable
from cbct.pixels.sums import RUNS, Sums, gather, knots
from cbct.pixels.survey import RingTable
from cbct.support.arrays import Array, Floats, as_slice, pieces, runs_of

_GATHERED_AT_ONCE, _ESTIMATED_AT_ONCE = 1 << 20, 1 << 13  # pixels of the detector


class Stripes(RingLayer):
    """It keeps 13 bytes for each pixel, and an offset a knot for those in partial stripes."""

    neighbours = NEIGHBOURS
    needs_travel = True

    def __init__(self, below: LazyViews, geometry: Geometry) -> None:
        super().__init__(below)
        image = below.shape[1:]
        self._mirrored = mirrored_columns(geometry)
        self._knots = knots(len(below))
        self._profiles = Profiles(np.zeros(image, np.float32), np.zeros(image, np.float32))
        self._steady = np.zeros(image, np.float32)
        self._filled = np.zeros(image, bool)
        self._partial: list[list[Partial]] = [[] for _ in range(image[0])]
        self._is_examined = np.zeros(image[0], bool)
        self._is_known = np.full(image[0], image[1] < FEWEST_COLUMNS)
        self._lock = threading.Lock()

    def read(self, views: range, rows: range) -> Array:
        table = self.table(rows, views)
        return table.apply(self.below.read(views, rows), views)

    def table(self, rows: range, views: range | None = None) -> StripeTable:
        """With all the knots, at 4 bytes a pixel each, or with only those that `views` need."""
        with self._lock:
            self._measure(rows)
        views = views or range(len(self))
        first, last = np.interp([views[0], views[-1]], self._knots, np.arange(len(self._knots)))
        needed = slice(int(first), int(np.ceil(last)) + 1)
        offsets = np.repeat(self._steady[None, as_slice(rows)], len(self._knots[needed]), axis=0)
        for row, stripes in enumerate(self._partial[as_slice(rows)]):
            for stripe in stripes:
                offsets[:, row, stripe.column] += stripe.offsets[needed]
        return StripeTable(self._knots[needed], offsets, self._filled[as_slice(rows)])

    def view_terms(self) -> dict[str, Any]:
        places = np.interp(range(len(self)), self._knots, np.arange(len(self._knots)))
        return {"knot": places // 1, "share": places % 1}

    def estimate(self, gathered: Gathered, rows: range, table: RingTable) -> None:
        if self.shape[2] < FEWEST_COLUMNS:
            return
        profiles = Profiles(*np.zeros((2, *self.shape[1:]), np.float32))

        def examine_band(band: range) -> None:
            here, found = as_slice(band), examine(gathered.sums(band), self._mirrors(band))
            profiles.bends[here], profiles.doubt[here] = found.profiles
            table.gaps[here], table.partial[here] = found.filled, map(list, found.partial)

        def conclude(band: range) -> None:
            table.offsets[as_slice(band)] = steady_offsets(profiles, band, self._mirrors(band))

        gathered.for_bands(gathered.rows, examine_band)
        gathered.for_bands(rows, conclude)

    def working_bytes(self, views: int, rows: int) -> int:
        surveyed, columns = min(rows + 2 * NEIGHBOURS, self.shape[1]), self.shape[2]
        sums = (RUNS + 4) * surveyed * columns * 4
        estimate = estimate_bytes(RUNS, min(surveyed * columns, max(columns, _ESTIMATED_AT_ONCE)))
        return super().working_bytes(views, surveyed) + sums + estimate

    def _measure(self, rows: range) -> None:
        if self._is_known[as_slice(rows)].all():
            return
        for part in self._missing(self._is_examined, self.rows_to_gather(rows), _GATHERED_AT_ONCE):
            self._examine(gather(self.below, part), part)
        for part in self._missing(self._is_known, rows, _ESTIMATED_AT_ONCE):
            self._steady[as_slice(part)] = steady_offsets(self._profiles, part, self._mirrors(part))
            self._is_known[as_slice(part)] = True

    def _examine(self, sums: Sums, rows: range) -> None:
        for part in self._missing(self._is_examined, rows, _ESTIMATED_AT_ONCE):
            here, within = as_slice(part), slice(part.start - rows.start, part.stop - rows.start)
            own = Sums(sums.views, sums.means[:, within], sums.travel[within])
            self._filled[here], self._partial[here], profiles = examine(own, self._mirrors(part))
            self._profiles.bends[here], self._profiles.doubt[here] = profiles
            self._is_examined[here] = True

    def _missing(self, is_done: Array, rows: range, pixels: int) -> list[range]:
        """The rows that are not done, in pieces of at most so many pixels, or of one row."""
        missing = rows.start + np.flatnonzero(~is_done[as_slice(rows)])
        most = max(1, pixels // self.shape[2])
        return (
            [part for run in runs_of(missing) for part in pieces(run, most)] if len(missing) else []
        )

    def _mirrors(self, rows: range) -> Floats:
        return np.array([self._mirrored(row) for row in rows])
