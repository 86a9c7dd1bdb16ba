"""One scan file to one volume file, within a memory budget, carrying on where a run stopped."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cbct._version import __version__
from cbct.backends import open_devices
from cbct.backends.protocol import NotFiniteError
from cbct.engine.loop import Progress
from cbct.engine.partition import (
    Partition,
    partition_volume,
    thickest_to_hide_writing,
    thickest_to_resume,
)
from cbct.engine.running import (
    feed_for,
    renumbering,
    sum_volume,
    survey_for_workers,
    warn_of_shortcomings,
)
from cbct.errors import InputError, ResourceError, recorded_warnings, warn
from cbct.files.output import PartialOutput, check_output, partial_folder, write_error
from cbct.geometry import Geometry, Grid
from cbct.geometry.pose import axis_column, roll_deg
from cbct.jobs import preparation
from cbct.jobs.checking import mended_settings, warn_of_faults, watching_views
from cbct.jobs.cluster import Cluster, connect
from cbct.jobs.survey_file import CheckOutcome
from cbct.jobs.work_file import WorkFile
from cbct.methods import Method, plan_method
from cbct.options.reconstruction import MethodOptions, Region
from cbct.options.settings import Settings
from cbct.scan import Scan
from cbct.solvers import Run, Solve
from cbct.support.arrays import spread
from cbct.support.sizes import budget, format_bytes, require_disk
from cbct.writers import VolumeInfo, choose_format

# The check, the look at the values and the corrections take most of their samples from these.
_SAMPLED_VIEWS = 8


@dataclass(frozen=True)
class Summary:
    """What a job will do, or has done. Sizes are in bytes."""

    output: Path
    recognised: str
    views: int
    grid: Grid
    backend: str
    hardware: str
    slabs: int
    resumed_slices: int  # finished by an earlier run
    memory: int
    disk: int
    axis_column: float | None  # with the axis option: where it stands, and the roll
    roll_deg: float | None
    seconds: float = 0.0
    iterations: int = 0  # of an iterative method
    resumed_iterations: int = 0


class Job:
    """All is checked and planned on construction; `run` does the work."""

    def __init__(
        self,
        path: Path,
        scan: Scan,
        output: Path,
        settings: Settings,
        *,
        overwrite: bool,
        cluster: Cluster | None = None,
        plan: Callable[[Geometry, Region, MethodOptions], Method] = plan_method,
    ) -> None:
        self._path, self._output, self.settings, self._cluster = path, output, settings, cluster
        self._format = choose_format(output, settings.output)
        self._guards: dict[str, Any] = {
            "overwrite": overwrite,
            "inputs": scan.files,
            "is_our_folder": self._format.is_volume if self._format.is_folder else None,
        }
        check_output(output, **self._guards)
        self._inputs = preparation.input_state(scan.files, strict=True)
        choice = settings.devices
        self._devices = cluster.stand_ins(choice.backend) if cluster else open_devices(choice)
        self._backend: str = choice.backend if cluster else self._devices[0].backend
        self._measured, self._geometry = scan, preparation.aligned_geometry(scan, settings)
        self.scan = preparation.corrected(scan, self._geometry, settings)
        if settings.method.is_iterative and cluster:
            raise InputError(
                f"The method {settings.method.method} runs on one machine. Leave out the cluster."
            )
        planner = Solve if settings.method.is_iterative else plan
        self._method: Method | Solve = planner(self.scan.geometry, settings.region, settings.method)
        grid = self._method.grid
        self._format.check(grid)
        self._feed = feed_for(self._method, self.scan, self._devices, choice.threads)
        self._budget = budget(settings.limits.memory)
        self._scratch = settings.limits.scratch or output.resolve().parent
        frames = self._feed.frames
        with frames.sampled(spread(len(frames), _SAMPLED_VIEWS), self._budget // 4):
            self._info = VolumeInfo(
                grid,
                settings.method.units,
                preparation.resolved_settings(scan, grid, settings),
                preparation.fingerprint(scan, settings, frames),
            )
            work = self._work_file()
            self._todo = work.todo
            self.summary, self._partition = self._plan(work)
            warn_of_shortcomings(self._method)
            self._checked = self._check(work)

    def _check(self, work: WorkFile) -> CheckOutcome | None:
        """Warn of the scan's faults. What an earlier run found or measured is used again."""
        earlier, checked = work.survey.load()
        if earlier is not None and self._feed.fusion is not None:
            self._feed.fusion.survey.learn(earlier)
        if not self.settings.checking.check:
            return checked
        if checked is None:
            aligned = replace(self._measured, geometry=self._geometry)
            with recorded_warnings() as messages:
                warn_of_faults(aligned, self._method, self._feed, self.settings, self._scratch)
            checked = CheckOutcome(messages, self._feed.is_checked)
        self._feed.is_checked = checked.has_seen_values
        for message in checked.warnings:
            warn(message)
        return checked

    def _work_file(self) -> WorkFile:
        arithmetic = self._backend, self.settings.devices.exact_interpolation
        key = preparation.digest(
            __version__, self._info, self._inputs, self._geometry.vectors.tobytes(), arithmetic
        )
        return WorkFile(partial_folder(self._output), self._info, key)

    def _plan(self, work: WorkFile) -> tuple[Summary, Partition | Run]:
        method, grid, form = self._method, self._info.grid, self._format
        exporting = 0 if form.is_work_file else form.least_memory(grid)
        if exporting > self._budget:
            raise ResourceError(
                f"Writing {form.name} needs at least {format_bytes(exporting)} of memory, but the "
                f"budget is {format_bytes(self._budget)}. Raise memory= or --memory."
            )
        disk = work.bytes_to_come
        disk += 0 if form.is_work_file else form.disk_bytes(grid)
        folder, remedy = self._output.resolve().parent, "Free some space, or write elsewhere."
        require_disk(folder, disk, remedy)

        partition: Partition | Run
        if isinstance(method, Solve):
            binning = self.settings.corrections.binning
            partition = Run(
                method, self._feed, self._devices[0], self._budget, self._scratch, binning
            )
            disk += work.state.bytes_to_come(partition.state_bytes)
            require_disk(folder, disk, remedy)
        else:
            partition = self._slabs(method, work)
        if partition.staging and not self._cluster:
            shared = self._scratch.is_dir() and self._scratch.stat().st_dev == folder.stat().st_dev
            remedy = "Free some space, or keep the decoded scan elsewhere with --scratch."
            require_disk(self._scratch, partition.staging + disk * shared, remedy)
            disk += partition.staging

        is_placed = self.settings.axis.axis is not None
        summary = Summary(
            output=self._output,
            recognised=method.description,
            views=method.geometry.views,
            grid=grid,
            backend=self._backend,
            hardware="; ".join(part.description for part in self._workers()),
            slabs=1 if isinstance(partition, Run) else len(partition.slabs),
            resumed_slices=int(work.done.sum()),
            memory=max(partition.memory, exporting),
            disk=disk,
            axis_column=axis_column(self._geometry) if is_placed else None,
            roll_deg=roll_deg(self._geometry) if is_placed else None,
        )
        if isinstance(partition, Run):
            resumed = work.state.iterations if work.todo else partition.iterations
            summary = replace(
                summary,
                resumed_slices=0,
                iterations=partition.iterations,
                resumed_iterations=resumed,
            )
        return summary, partition

    def _slabs(self, method: Method, work: WorkFile) -> Partition:
        thickest = thickest_to_resume(method, on_gpu=self._backend == "cuda")
        limit = self._budget
        if self._cluster:
            thickest = self._cluster.thickest(method, self._backend)
            limit = self._cluster.budget(limit)
        elif self._backend == "cpu":
            thickest = min(thickest, thickest_to_hide_writing(method, self._feed))
        return partition_volume(
            method,
            self._feed,
            self._devices,
            limit,
            buffered=True,
            todo=work.todo,
            thickest=thickest,
        )

    @property
    def views_a_voxel(self) -> float:
        """That a direct method sums, which is fewer than all on a stack or a helix."""
        return 0 if isinstance(self._method, Solve) else self._method.views_a_voxel

    @property
    def hierarchical_gain(self) -> float:
        """About how many times faster that backprojection would be; known only for the CPU."""
        if isinstance(self._method, Solve) or self._backend != "cpu":
            return 1.0
        return self._method.hierarchical_gain()

    def _workers(self) -> list[Any]:
        return [self._cluster] if self._cluster else self._devices

    def run(self, progress: Progress | None = None, exporting: Progress | None = None) -> Summary:
        started = time.perf_counter()
        with PartialOutput(self._output, **self._guards) as partial:
            work = self._work_file()  # again, now that no other run can change it
            try:
                if work.todo != self._todo:  # another run has been at it since the planning
                    self.summary, self._partition = self._plan(work)
                if work.is_stale:
                    warn(
                        f"The unfinished {self._output} was made by another version of cbct, or "
                        "from other input or settings; starting again."
                    )
                work.start()
                self._sum(self._partition, work, progress)
                self._check_inputs(work)
                partial.publish(self._finished(work, partial.result, exporting))
            except BaseException as error:
                # The remedy for a NaN changes the input or the settings, so its slabs are no use.
                partial.keep = work.is_worth_keeping and not isinstance(error, NotFiniteError)
                if isinstance(error, OSError):
                    raise write_error(self._output, error) from error
                raise
        return replace(self.summary, seconds=time.perf_counter() - started)

    def _sum(self, partition: Partition | Run, work: WorkFile, progress: Progress | None) -> None:
        method, feed, scratch = self._method, self._feed, self._scratch

        def keep_survey() -> None:
            work.survey.save(None if feed.fusion is None else feed.fusion.survey, self._checked)

        if isinstance(partition, Run):
            if work.todo:
                keep_survey()
                partition.into(work, progress, work.state)
            return
        assert not isinstance(method, Solve)
        if self._cluster is None:
            said = self._checked.warnings if self._checked else []
            with watching_views(method, feed, self.settings, said):
                sum_volume(
                    method, feed, self._devices, partition, work, scratch, progress, keep_survey
                )
            return
        with renumbering(feed):
            surveys = survey_for_workers(method, feed, partition, scratch)
            keep_survey()
            order = self._cluster.order(
                self._path, self._measured, self._geometry, self._info.grid, self.settings
            )
            order = replace(order, staged=bool(partition.staging), surveys=surveys)
            self._cluster.run(order, partition.slabs, work, progress)

    def _check_inputs(self, work: WorkFile) -> None:
        if preparation.fingerprint(self._measured, self.settings) != self._info.fingerprint:
            work.discard()
            raise InputError(f"{self._path} changed while it was being read; run again.")
        if preparation.input_state(self._measured.files, strict=True) != self._inputs:
            warn(
                f"{self._path} was touched while it was being read, but kept its size and date. If "
                "more than its permissions or links changed, run again with --overwrite."
            )

    def _finished(self, work: WorkFile, path: Path, progress: Progress | None) -> Path:
        if self._format.is_work_file:
            return work.path
        import h5py

        with h5py.File(work.path, "r", locking=False) as file:
            self._format.export(
                file["volume"], path, self._info, memory=self._budget, progress=progress
            )
        return path


@contextmanager
def planned(
    scan: str | Path, output: str | Path, settings: Settings, *, overwrite: bool, client: Any = None
) -> Iterator[Job]:
    settings = mended_settings(scan, settings)
    with ExitStack() as stack:
        opened = stack.enter_context(preparation.open_measured(scan, settings))
        cluster = stack.enter_context(connect(client, settings.limits.scheduler))
        stack.enter_context(naming(scan))
        yield Job(Path(scan), opened, Path(output), settings, overwrite=overwrite, cluster=cluster)


@contextmanager
def naming(scan: str | Path) -> Iterator[None]:
    """Errors about the pixels say which file they are in."""
    try:
        yield
    except NotFiniteError as error:
        raise InputError(f"{scan}: {error}") from None


def reconstruct_file(
    scan: str | Path,
    output: str | Path,
    *,
    settings: str | Path | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    client: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Summary:
    """What `cbct reconstruct` does: disk to disk, resuming an interrupted run.

    settings: a TOML file of options, or a volume whose settings to use again.
    dry_run: only check and plan.
    client: a Dask client whose workers sum the slabs.
    progress: called with (done, total) as the work goes on.
    options: the command's flags, with underscores; they override `settings`.
    """
    loaded = preparation.load_settings(settings, options)
    with planned(scan, output, loaded, overwrite=overwrite, client=client) as job:
        return job.summary if dry_run else job.run(progress)
