"""One scan's solve: its memory, the reading of its views, and the loop over the iterations."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cbct.backends.projection import Place
from cbct.backends.protocol import Device, NotFiniteError
from cbct.engine.loop import Progress, Sink
from cbct.engine.running import feed_for, warn_of_values
from cbct.engine.sinks import ArraySink
from cbct.engine.surveying import allow_survey, survey
from cbct.errors import InputError, ResourceError, about, recorded_warnings, warn
from cbct.geometry import Geometry, Grid
from cbct.pixels.feed import Feed
from cbct.solvers.extent import plan_extent
from cbct.solvers.layout import Layout
from cbct.solvers.plan import Solve
from cbct.solvers.problem import Problem, slabs_of
from cbct.solvers.refusal import smaller_jobs
from cbct.solvers.truncation import WIDENINGS, needed_widening, share_cut_off
from cbct.support.arrays import Array, is_on_gpu
from cbct.support.sizes import format_bytes

_MOSTLY = 0.5  # of the views
_TOO_WIDE = (
    "The sample is wider than the detector. The solve reaches beyond the field of view to allow "
    "for that, but values may be offset, most near its edge. --extrapolate accepts this."
)


class Checkpoint(Protocol):
    """Keeps a solver's state between runs."""

    def restore(self, state: dict[str, Any], place: Place) -> int:
        """Fill the arrays, and return how many iterations they have had. If none, leave them."""

    def offer(self, state: dict[str, Any], place: Place, done: int) -> None:
        """After each iteration but the last."""


class Run:
    """Construction refuses a job that is too large, first before any pixel is read.

    Sizes are in bytes.
    """

    def __init__(
        self,
        solve: Solve,
        feed: Feed,
        device: Device,
        budget: int,
        scratch: Path | None,
        binning: int | tuple[int, int] = 1,
    ) -> None:
        self._solve, self._feed, self._place, self._scratch = solve, feed, Place(device), scratch
        self._budget, self._binning = budget, binning
        self._widening = 1.0
        self._layout = self._planned()
        with self._reading():
            cut_off = share_cut_off(solve, self._view)
            is_cut_off = bool(cut_off) or solve.options.extrapolate
            self._widening = needed_widening(solve, self._view, self._place, is_cut_off)
        if self._widening > 1:
            self._layout = self._planned()
        self._is_too_wide = cut_off > _MOSTLY or self._widening == WIDENINGS[-1]
        self.memory = self._host_bytes(self._layout)
        self.state_bytes = self._layout.state_bytes(self._place)
        self.iterations = solve.options.iterations or self._layout.default_iterations

    @property
    def staging(self) -> int:
        """Views that are compressed together are decoded only once, to the disk."""
        frames, rows = self._feed.frames, self._feed.unbinned(self._layout.extent.rows)
        is_blocked = (frames.decoded_block or (1, 1))[0] > 1
        return is_blocked * frames.dtype.itemsize * len(frames) * len(rows) * frames.shape[2]

    def _layout_of(self, geometry: Geometry, grid: Grid) -> Layout:
        extent = plan_extent(geometry, grid, self._solve.field, self._widening)
        return Layout(geometry, extent, self._solve.solver)

    def _host_bytes(self, layout: Layout) -> int:
        return layout.host_bytes(self._place) + self._feed.working_bytes(1, layout.extent.rows)

    def _shortage(self, layout: Layout) -> str | None:
        if (needed := self._host_bytes(layout)) > self._budget:
            budget = format_bytes(self._budget)
            return f"{format_bytes(needed)} of memory, but the budget is {budget}. Raise --memory"
        if self._place.gpu is not None:
            needed, free = layout.bytes_in(self._place), self._place.free_gpu_bytes()
            if needed > free:
                return (
                    f"{format_bytes(needed)} on {self._place.device}, which has "
                    f"{format_bytes(free)} to spare. Use --backend cpu"
                )
        return None

    def _fits(self, geometry: Geometry, grid: Grid) -> bool:
        layout = self._layout_of(geometry, grid)
        room = self._budget if self._place.gpu is None else self._place.free_gpu_bytes()
        return layout.least_bytes <= room and self._shortage(layout) is None

    def _planned(self) -> Layout:
        solve = self._solve
        layout = self._layout_of(solve.geometry, solve.grid)
        if (shortage := self._shortage(layout)) is None:
            return layout
        shape = " x ".join(map(str, layout.extent.grid.shape))
        others = smaller_jobs(solve, self._fits, self._binning)
        remedies = "".join(f", or use {flags}" for flags in others)
        raise ResourceError(
            f"The method {solve.options.method} holds the views and all {shape} voxels on their "
            f"rays at once. That takes {shortage}{remedies}."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        feed = self._feed
        allow_survey(feed, self._budget // 2, self._scratch)
        staged = feed.frames.staged(self._scratch) if self.staging else nullcontext()
        with self._place.current(), staged:
            yield

    def _view(self, view: int) -> Any:
        """On the GPU if the scan is there."""
        feed, rows = self._feed, self._layout.extent.rows
        if feed.frames.on_gpu:
            image = feed.frames.read(range(view, view + 1), rows)[0].astype(np.float32)
        else:
            image = feed.sample(view, rows)
        if not math.isfinite(float(abs(image).max())):
            raise NotFiniteError(feed.frames.number_of(view))
        return image

    def into(
        self, sink: Sink, progress: Progress | None, checkpoint: Checkpoint | None = None
    ) -> None:
        feed, rows, water = self._feed, self._layout.extent.rows, self._solve.options.water
        with self._reading():
            survey(feed, rows, in_full=True)
            problem, scale = self._layout.problem(self._view, self._place)
            if not feed.is_checked:
                warn_of_values(feed, rows, None)
        for message in feed.line_integrals.repairs():
            warn(message)
        if self._is_too_wide and not self._solve.options.extrapolate:
            warn(about("truncation", _TOO_WIDE))
        with self._place.current():
            whole = self._solved(problem, progress, checkpoint) if scale else problem.full()
            volume = whole[self._layout.extent.inner]
            volume *= scale if water is None else scale * 1000 / water
            if water is not None:
                volume -= 1000
            # By slabs, since CuPy reduces a strided array with a single block of threads.
            slabs = slabs_of(volume.shape, self._place)
            ends = np.array([(float(volume[s].min()), float(volume[s].max())) for s in slabs])
            if not float(ends.max()) - float(ends.min()) < np.finfo(np.float32).max:
                raise InputError("The volume is beyond float32. Check that lengths are in mm.")
            for slab in slabs:
                self._write(volume[slab], range(slab.start, slab.stop), sink)

    def _write(self, values: Any, slices: range, sink: Sink) -> None:
        if is_on_gpu(target := sink.place(slices)):
            target[...] = values  # type: ignore[index]
        else:
            sink.write(slices, self._place.to_host(values))

    def _solved(
        self, problem: Problem, progress: Progress | None, checkpoint: Checkpoint | None
    ) -> Any:
        kind, strength = self._solve.solver, self._solve.options.strength
        solver = kind(problem, kind.default_strength if strength is None else strength)
        first = checkpoint.restore(solver.state, self._place) if checkpoint else 0
        for done in range(first, self.iterations):
            if progress is not None:
                progress(done, self.iterations)
            solver.iterate()
            if checkpoint and done + 1 < self.iterations:
                checkpoint.offer(solver.state, self._place, done + 1)
        if progress is not None:
            progress(self.iterations, self.iterations)
        return solver.state["x"]


def quick_solve(solve: Solve, projections: Any, device: Device, memory: int) -> Array:
    """For a picture: in memory, and with no warning, as its scan is only a part of the user's."""
    volume = np.empty(solve.grid.shape, np.float32)
    with recorded_warnings():
        run = Run(solve, feed_for(solve, projections), device, memory, None)
        run.into(ArraySink(volume, volume.shape), None)
    return volume
