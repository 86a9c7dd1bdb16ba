"""cbct reconstruct and cbct batch."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cbct.cli import terminal
from cbct.cli.flags import Overwrite, ScanPath, SettingsFile, takes
from cbct.errors import InputError
from cbct.options.corrections import Corrections
from cbct.options.output import OutputOptions
from cbct.options.reconstruction import Axis, Checking, Devices, Limits, MethodOptions, Region
from cbct.options.scan import ScanOptions

if TYPE_CHECKING:
    from cbct.jobs.job import Summary

_GAIN_WORTH_TELLING = 3
_SECTIONS: dict[type, str] = {
    Region: "Volume",
    OutputOptions: "Volume",
    MethodOptions: "Method",
    Checking: "Corrections",
    Axis: "Corrections",
    Corrections: "Corrections",
    Devices: "Machine",
    Limits: "Machine",
    ScanOptions: "What the scan leaves out or states wrongly",
}


@takes(_SECTIONS)
def reconstruct(
    scan: ScanPath,
    options: dict[str, Any],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="OUT",
            help="A .h5, .tif, .nii, .nrrd, .mha, .dicom or .zarr, or a folder.",
        ),
    ] = None,
    preview: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Draw three planes first; without -o, only that."),
    ] = None,
    settings: SettingsFile = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan for -o, and stop.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct a scan into a volume.

    After an interruption, the same command carries on from the last finished slab or iteration.
    """
    from cbct.jobs import pictures, preparation
    from cbct.jobs.job import naming, planned

    loaded = preparation.load_settings(settings, options)
    if preview is not None and preview.suffix.lower() != ".png":
        raise InputError(
            f"--preview takes the name of a PNG file, such as look.png, not {preview}."
        )
    if output is None:
        if preview is None or dry_run:
            raise InputError("Name the volume with -o, for example -o volume.h5.")
        with naming(scan):
            pictures.preview_alone(scan, preview, loaded, overwrite=overwrite)
        terminal.show(f"Wrote {preview}")
        return

    with planned(scan, output, loaded, overwrite=overwrite) as job, _resumable(output):
        if dry_run:
            terminal.show(_plan(job.summary, job.hierarchical_gain))
            return
        if sys.stderr.isatty():
            terminal.say(_plan(job.summary, job.hierarchical_gain))
        elif job.summary.resumed_slices:
            terminal.say(f"Resuming: {job.summary.resumed_slices} slices are already finished.")
        elif job.summary.iterations:
            terminal.say(_solve(job.summary))
        has_resumed = job.summary.resumed_slices or job.summary.resumed_iterations
        may_be_drawn_already = has_resumed and not overwrite
        if preview is not None and preview.exists() and may_be_drawn_already:
            terminal.say(f"{preview} exists, and is left as it is.")
        elif preview is not None:
            pictures.preview(
                job.scan,
                job.summary.grid,
                preview,
                job.settings,
                title=Path(scan).name,
                overwrite=overwrite,
            )
            terminal.show(f"Wrote {preview}")
        with terminal.progress_bar() as bar:
            done = job.run(partial(bar, "Reconstructing"), partial(bar, "Writing"))
    grid = done.grid.as_volume()
    updates = (grid.shape[0] - done.resumed_slices) * math.prod(grid.shape[1:]) * job.views_a_voxel
    work = f"{updates / done.seconds / 1e9:.3g} GUPS"
    work = _iterations(done) if done.iterations else work
    where = done.hardware if done.backend == "auto" else done.backend  # each worker chose its own
    axis = f", axis at column {done.axis_column:.2f}" if done.axis_column is not None else ""
    terminal.show(
        f"Wrote {output}: {terminal.by(grid.shape)} voxels of {terminal.sizes(done.grid.voxel)} mm"
        f"{axis}, in {done.seconds:.1f} s on {where} ({work})"
    )


def _plan(summary: "Summary", hierarchical_gain: float) -> str:
    from cbct.support.sizes import format_bytes

    grid = summary.grid
    rows = [
        ("scan", f"{summary.views} views, {summary.recognised}"),
        ("volume", f"{terminal.by(grid.shape)} voxels of {terminal.sizes(grid.voxel)} mm"),
        ("backend", f"{summary.backend} ({summary.hardware})"),
        ("iterations", str(summary.iterations))
        if summary.iterations
        else ("slabs", str(summary.slabs)),
        ("memory", format_bytes(summary.memory)),
        ("disk", format_bytes(summary.disk)),
    ]
    if summary.axis_column is not None:
        rows.insert(
            1, ("axis", f"column {summary.axis_column:.2f}, roll {summary.roll_deg:.3f} degrees")
        )
    if summary.resumed_slices:
        rows.append(("resuming", f"{summary.resumed_slices} slices are already finished"))
    if summary.resumed_iterations:
        rows.append(("resuming", f"{summary.resumed_iterations} iterations are already finished"))
    if hierarchical_gain >= _GAIN_WORTH_TELLING:
        gain = f"about {hierarchical_gain:.0f} times as fast"
        rows.append(("faster", f"--backprojection hierarchical would sum this {gain}"))
    return terminal.table(rows)


def _iterations(summary: "Summary") -> str:
    return f"{summary.iterations} iteration{'s' * (summary.iterations > 1)}"


def _solve(summary: "Summary") -> str:
    """For a log, which does not get the whole plan."""
    from cbct.support.sizes import format_bytes

    memory = format_bytes(summary.memory)
    line = f"Solving with {_iterations(summary)}, in {memory} of memory."
    if summary.resumed_iterations:
        line += f" Resuming: {summary.resumed_iterations} are already finished."
    return line


@contextmanager
def _resumable(output: Path | None) -> Iterator[None]:
    from cbct.files.output import partial_folder

    try:
        yield
    except KeyboardInterrupt:
        if output is None or partial_folder(output).exists():
            terminal.say("Interrupted. Run the same command to carry on.")
        else:
            terminal.say("Interrupted.")
        raise typer.Exit(130) from None


@takes(_SECTIONS)
def batch(
    scans: Annotated[
        list[str], typer.Argument(metavar="SCAN...", help="Files, folders or patterns.")
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="For the volumes.")],
    options: dict[str, Any],
    settings: SettingsFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Reconstruct many scans with the same options.

    Finished volumes are skipped, and a scan that fails does not stop the rest.
    """
    from cbct.jobs.batch import REPORT, batch

    with _resumable(None), terminal.progress_bar() as bar:
        outcomes = batch(
            scans, output, settings=settings, overwrite=overwrite, progress=bar, **options
        )
    rows = [
        (o.status, f"{o.seconds:.1f}", o.scan, "" if o.status == "failed" else o.output)
        for o in outcomes
    ]
    terminal.show(terminal.table([("status", "seconds", "scan", "volume"), *rows]))
    failures = [outcome for outcome in outcomes if outcome.error]
    finished = len(outcomes) - len(failures)
    terminal.show(f"{finished} of {len(outcomes)} finished; the report is {output / REPORT}")
    for outcome in failures:
        named = str(outcome.scan.name) in str(outcome.error)
        terminal.say(
            f"error: {outcome.error}" if named else f"error: {outcome.scan}: {outcome.error}"
        )
    if failures:
        raise typer.Exit(1)
