"""Many scans with the same options. One that fails does not stop the rest."""

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal

from cbct._version import __version__
from cbct.engine.loop import Progress
from cbct.errors import CbctError, InputError, recorded_warnings, topic_of, warn
from cbct.files.output import check_output, new_output, write_error
from cbct.jobs import preparation
from cbct.jobs.checking import mended_settings
from cbct.jobs.cluster import Cluster, connect
from cbct.jobs.job import Job, naming
from cbct.jobs.output_names import output_names
from cbct.methods import plan_method
from cbct.options.settings import Settings
from cbct.readers.images.raw_views import raw_layout
from cbct.readers.searching import find_scans
from cbct.writers import default_suffix, read_info

REPORT = "batch-report.json"

_METHODS_KEPT = 4


@dataclass(frozen=True)
class Outcome:
    """What became of one scan. A "skipped" one was already finished."""

    scan: Path
    output: Path
    status: Literal["done", "skipped", "failed"]
    seconds: float
    error: str | None
    warnings: list[str]


def batch(
    scans: str | Path | Iterable[str | Path],
    folder: str | Path,
    *,
    settings: str | Path | None = None,
    overwrite: bool = False,
    client: Any = None,
    progress: Callable[[Path, int, int], object] | None = None,
    **options: Any,
) -> list[Outcome]:
    """What `cbct batch` does: a volume for each scan, and batch-report.json, in `folder`.

    scans: files, folders or patterns.
    overwrite: make every volume again, instead of skipping the finished ones.
    progress: called with (scan, done, total). `reconstruct_file` describes the rest.
    """
    loaded, folder = preparation.load_settings(settings, options), Path(folder)
    wanted = [scans] if isinstance(scans, str | os.PathLike) else list(scans)
    found = find_scans(wanted, raw_layout(loaded.scan))
    paths = list({path.resolve(): path for path in reversed(found)}.values())[::-1]
    if not paths:
        raise InputError(f"Found no scan in {', '.join(map(str, wanted)) or 'an empty list'}.")
    _check_report(folder / REPORT)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error

    outcomes: list[Outcome] = []
    with connect(client, loaded.limits.scheduler) as cluster:
        runner = _Runner(loaded, overwrite, cluster, paths)
        outputs = output_names(paths, folder, default_suffix(loaded.output))
        for path, output in zip(paths, outputs, strict=True):
            outcomes.append(runner.attempt(path, output, progress and partial(progress, path)))
            for message in outcomes[-1].warnings:
                warn(message if topic_of(message) == "machine" else f"{path}: {message}")
            _write_report(folder / REPORT, outcomes)
    return outcomes


class _Runner:
    def __init__(
        self, settings: Settings, overwrite: bool, cluster: Cluster | None, inputs: list[Path]
    ) -> None:
        self._settings, self._overwrite, self._cluster = settings, overwrite, cluster
        self._inputs = inputs
        self._plan_method = lru_cache(_METHODS_KEPT)(plan_method)

    def attempt(self, path: Path, output: Path, progress: Progress | None) -> Outcome:
        started, error = time.perf_counter(), None
        status: Literal["done", "skipped", "failed"] = "failed"
        with recorded_warnings() as warnings:
            try:
                status = self._reconstruct(path, output, progress)
            except CbctError as failure:
                error = str(failure)
            except Exception as failure:  # whatever one file does, the others still run
                error = f"{path}: {type(failure).__name__}: {failure}"
        seconds = round(time.perf_counter() - started, 3)
        return Outcome(path, output, status, seconds, error, list(dict.fromkeys(warnings)))

    def _reconstruct(
        self, path: Path, output: Path, progress: Progress | None
    ) -> Literal["done", "skipped"]:
        settings = mended_settings(path, self._settings)
        with preparation.open_measured(path, settings) as scan, naming(path):
            if not self._overwrite and (finished := read_info(output)) is not None:
                if finished.fingerprint == preparation.fingerprint(scan, settings):
                    return "skipped"
                raise InputError(
                    f"{output} was made from other input or settings. Replace it with "
                    "--overwrite, or name another folder."
                )
            check_output(output, overwrite=self._overwrite, inputs=self._inputs, is_our_folder=bool)
            Job(
                path, scan, output, settings,
                overwrite=self._overwrite, cluster=self._cluster, plan=self._plan_method,
            ).run(progress)  # fmt: skip
        return "done"


def _check_report(path: Path) -> None:
    try:
        is_ours = not path.exists() or "cbct_version" in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} is not a report of ours; move it, or name another folder.")


def _write_report(path: Path, outcomes: list[Outcome]) -> None:
    counts = Counter(outcome.status for outcome in outcomes)
    report = {
        "cbct_version": __version__,
        **{status: counts[status] for status in ("done", "skipped", "failed")},
        "scans": [asdict(outcome) for outcome in outcomes],
    }
    try:
        with new_output(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(report, indent=2, default=str) + "\n", encoding="utf-8")
    except CbctError as error:
        warn(str(error))
