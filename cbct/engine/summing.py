"""Some slices on one device: the terms are blended, and each leg is read a batch at a time."""

from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from cbct.backends.protocol import Detachable, Device, NotFiniteError
from cbct.engine.downloads import Downloads
from cbct.methods.interface import Leg, Term
from cbct.pixels.feed import Feed
from cbct.support.arrays import Array, runs_of
from cbct.tables import Batch, Slab


def calibrated_slab(feed: Feed, leg: Leg) -> Slab:
    slab = feed.calibrated(leg.slab)
    if slab.calibration is None or leg.views is None:
        return slab
    return replace(slab, calibration=replace(slab.calibration, numbers=leg.views))


class Summing:
    """`report` is called after each batch with the work done and the work in all."""

    def __init__(
        self, feed: Feed, device: Device, terms: list[Term], report: Callable[[int, int], None]
    ) -> None:
        self._feed, self._device, self._terms, self._report = feed, device, terms, report
        self._orders = {leg: device.batches(leg.tables) for term in terms for leg in term.legs}
        self._done = 0
        self._total = sum(
            len(run) * len(leg.slab.slices)
            for leg, order in self._orders.items()
            for runs in order
            for run in runs
        )

    def into(self, out: Any, slices: range, downloads: Downloads | None) -> None:
        """With `downloads`, the sums may reach `out` later."""
        if len(self._terms) == 1:
            self._sum(self._terms[0].legs, out, downloads)
            return
        total = out if isinstance(out, np.ndarray) else np.empty(out.shape, np.float32)
        first, *others = self._terms
        start, stop = first.slices.start - slices.start, first.slices.stop - slices.start
        total[:start], total[stop:] = 0, 0
        self._sum_blended(first, total[start:stop])
        scratch = np.empty((max(len(term.slices) for term in others), *out.shape[1:]), np.float32)
        for term in others:
            values = scratch[: len(term.slices)]
            self._sum_blended(term, values)
            total[term.slices.start - slices.start :][: len(values)] += values
        if total is not out:
            with out.device:
                out.set(total)

    def _sum_blended(self, term: Term, out: Array) -> None:
        self._sum(term.legs, out, None)
        if term.blend is None:
            return
        for z, plane in zip(term.slices, out, strict=True):
            if np.any((blend := term.blend(z)) != 1):
                plane *= blend
                plane += 0  # or the sign of a zero would tell which term of a slab came first

    def _sum(self, legs: list[Leg], out: Any, downloads: Downloads | None) -> None:
        slabs = {leg: calibrated_slab(self._feed, leg) for leg in legs}
        leg, slab = legs[0], slabs[legs[0]]
        try:
            with self._device.accumulate(leg.tables, slab, slab.calibration, out) as accumulator:
                with closing(self._batches(slabs)) as batches:
                    for own, batch in batches:
                        if own is not leg:
                            accumulator.turn_to(own.tables, slabs[own], slabs[own].calibration)
                            leg = own
                        accumulator.add(batch)
                        self._done += len(batch.views) * len(slab.slices)
                        del batch
                        self._report(self._done, self._total)
                if downloads is None or not isinstance(accumulator, Detachable):
                    accumulator.finish()
                elif (download := accumulator.detach()) is not None:
                    downloads.hold(download, len(slab.slices))
        except NotFiniteError as error:
            raise NotFiniteError(self._first_not_finite(leg, error.view)) from None
        if downloads is not None:
            downloads.start()

    def _batches(self, slabs: dict[Leg, Slab]) -> Generator[tuple[Leg, Batch], None, None]:
        """Each is read while the one before is summed, also from one leg to the next."""

        def prepare(leg: Leg, runs: list[range]) -> tuple[Leg, Batch]:
            slab, views = slabs[leg], [view for run in runs for view in run]
            stored = runs if leg.views is None else runs_of(leg.views[views])
            return leg, leg.batch(slab, views, self._feed.read(stored, slab.measured_rows))

        first, *rest = ((leg, runs) for leg in slabs for runs in self._orders[leg])
        reader = ThreadPoolExecutor(1, "cbct-reader")
        try:
            ready = [prepare(*first)]
            for following in rest:
                coming = reader.submit(prepare, *following)
                yield ready.pop()
                ready.append(coming.result())
            yield ready.pop()
        finally:
            reader.shutdown(wait=False)  # Ctrl-C does not wait for a slow read

    def _first_not_finite(self, leg: Leg, known: int) -> int:
        """Its number in the scan. A device may take the views in any order."""
        for view in range(min(known, leg.tables.views)):
            number = leg.number_of(view)
            if not np.isfinite(self._feed.sample(number, leg.slab.measured_rows)).all():
                return number
        return leg.number_of(known)
