"""How many threads are worth running, and work shared among them."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """Those in the process's affinity mask, within its container's CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):  # no control group, or a quota of "max"
        return cores


def in_threads(
    work: Callable[[_Task], _Result], tasks: Sequence[_Task], threads: int
) -> list[_Result]:
    """In the tasks' order, as is the choice between errors. After one, no further task starts."""
    if min(threads, len(tasks)) <= 1:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(threads, "cbct-reader") as pool:
        return list(pool.map(work, tasks))


def in_threads_lazily(
    work: Callable[[_Task], _Result], tasks: Sequence[_Task], threads: int
) -> Iterator[_Result]:
    """Also in the tasks' order, but holding only one result more than there are threads."""
    if min(threads, len(tasks)) <= 1:
        yield from map(work, tasks)
        return
    pool, begun = ThreadPoolExecutor(threads, "cbct-reader"), deque[Future[_Result]]()
    try:
        for task in tasks:
            begun.append(pool.submit(work, task))
            if len(begun) > threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
