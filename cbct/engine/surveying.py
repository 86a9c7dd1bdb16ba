"""What is done to a scan before the first slab, in the memory that the slabs will take."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from cbct.engine.partition import Partition
from cbct.pixels.feed import Feed


def _is_writable(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK)


def pays_to_stage(feed: Feed, scratch: Path, *, in_full: bool) -> bool:
    """For the survey's sake, where the sum alone would not. It is never the cause of a refusal."""
    frames = feed.frames
    if feed.fusion is None or frames.decoded_block is None or not _is_writable(scratch):
        return False
    size = frames.dtype.itemsize * len(frames) * frames.shape[1] * frames.shape[2]
    return feed.fusion.needs_pass(in_full=in_full) and 4 * size < shutil.disk_usage(scratch).free


@contextmanager
def readable(
    feed: Feed, rows: range, partition: Partition, scratch: Path, *, staged: bool
) -> Iterator[None]:
    """Within it, the survey has the slabs' memory, and a `staged` scan is decoded only once."""
    with feed.frames.staged(scratch) if staged else nullcontext():
        is_decoded = rows and feed.frames.decode_ahead(feed.unbinned(rows), partition.memory)
        allow_survey(feed, partition.memory, scratch, is_decoded=bool(is_decoded))
        yield


def allow_survey(
    feed: Feed, memory: int, scratch: Path | None, *, is_decoded: bool = False
) -> None:
    if (fusion := feed.fusion) is not None:
        before = fusion.allowance
        readers = before.threads if is_decoded else before.readers
        folder = scratch if scratch and _is_writable(scratch) else None  # else the system's
        fusion.allowance = replace(before, readers=readers, memory=memory, scratch=folder)


def survey(feed: Feed, rows: range, *, in_full: bool) -> None:
    """Measure what the corrections of these rows need.

    Unless `in_full`, what can be measured on each view by itself waits until the sum reads it.
    """
    if rows and feed.fusion is not None:
        (feed.fusion.complete if in_full else feed.fusion.calibration)(rows)
