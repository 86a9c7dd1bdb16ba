"""The one pass over the scan from which either ring method is estimated, on all cores."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cbct.pixels.lazy import Layer, Step
from cbct.pixels.staging import ScratchArray
from cbct.pixels.sums import Sums, runs
from cbct.pixels.survey import RingTable
from cbct.support.arrays import Array, pieces
from cbct.support.cores import in_threads, in_threads_lazily

_PIXELS_A_BAND = 1 << 14  # of the detector; then an estimate's arrays stay in cache
_COPIES_OF_MEANS = 8  # that an estimate makes


@dataclass(frozen=True)
class Allowance:
    """What a survey may use. It runs before any slab, and so has the slabs' memory."""

    threads: int
    readers: int  # how many of them may read the scan at once
    memory: int = 1 << 28
    scratch: Path | None = None

    def readers_for(self, bytes_each: int) -> int:
        """The other half of the memory is for the means."""
        return max(1, min(self.readers, self.memory // 2 // bytes_each))


class Travel(NamedTuple):
    """How far each pixel moves from view to view within a run, and the views at the run's ends."""

    within: Array
    first: Array
    last: Array


class RunSums(NamedTuple):
    """Of one run of views."""

    total: Array
    travel: Travel | None  # if it is needed


class Gathered:
    """The sums of some rows, in memory or else on the disk, to be used a band of rows at a time."""

    def __init__(self, rows: range, views: int, columns: int, allowance: Allowance) -> None:
        self.rows, self._views, self._allowance = rows, views, allowance
        self._shape = len(runs(views)), len(rows), columns
        self._travel = np.zeros(self._shape[1:], np.float32)
        self._in_memory: dict[int, Array] = {}  # each run's mean
        self._on_disk: ScratchArray | None = None

    @contextmanager
    def filled(self, sum_run: Callable[[range], RunSums], bytes_each: int) -> Iterator[None]:
        allowance = self._allowance
        threads = allowance.readers_for(bytes_each)
        if 4 * np.prod(self._shape) <= allowance.memory // 2:
            self._gather(sum_run, threads)
            yield
            return
        with ScratchArray(self._shape, np.dtype(np.float32), allowance.scratch) as self._on_disk:
            self._gather(sum_run, threads)
            yield

    def _gather(self, sum_run: Callable[[range], RunSums], threads: int) -> None:
        """One thread sums a run, and runs are joined in order, so no bit depends on the threads."""
        all_runs, previous = runs(self._views), None

        def store_mean(number: int) -> Travel | None:
            total, travel = sum_run(all_runs[number])
            total /= len(all_runs[number])
            if self._on_disk is None:
                self._in_memory[number] = total
            else:
                self._on_disk[number : number + 1, 0 : len(total)] = total[None]
            return travel

        for travel in in_threads_lazily(store_mean, range(len(all_runs)), threads):
            if travel is not None:
                between = 0 if previous is None else abs(travel.first - previous)
                self._travel += travel.within + between
                previous = travel.last

    def sums(self, band: range) -> Sums:
        own = slice(band.start - self.rows.start, band.stop - self.rows.start)
        if self._on_disk is None:
            means = np.stack([self._in_memory[run][own] for run in range(self._shape[0])])
        else:
            means = self._on_disk[0 : self._shape[0], own]
        return Sums(self._views, means, self._travel[own])

    def for_bands(self, rows: range, work: Callable[[range], object]) -> None:
        """On several threads, in any order."""
        allowance, columns = self._allowance, self._shape[2]
        fitting = max(1, allowance.memory // 2 // estimate_bytes(self._views, columns))
        threads = min(allowance.threads, fitting)
        height = max(1, min(fitting // threads, _PIXELS_A_BAND // columns))
        in_threads(work, pieces(rows, height), threads)


def estimate_bytes(views: int, pixels: int) -> int:
    return _COPIES_OF_MEANS * len(runs(views)) * pixels * 4


class RingLayer(Layer):
    """Removes stripes that are estimated from `Sums`."""

    step = Step.RINGS
    hides_levels = True

    neighbours = 0  # rows on each side whose sums a row's estimate needs too
    needs_travel = False

    def rows_to_gather(self, rows: range) -> range:
        reach = self.neighbours
        return range(max(0, rows.start - reach), min(self.shape[1], rows.stop + reach))

    @abstractmethod
    def estimate(self, gathered: Gathered, rows: range, table: RingTable) -> None:
        """Fill in these rows of the table for the kernels. Its own reads are not affected."""
