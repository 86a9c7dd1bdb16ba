"""How a volume is cut into slabs that fit a memory budget."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from cbct.backends.cpu import CHUNK_SLICES
from cbct.backends.protocol import Device
from cbct.errors import ResourceError
from cbct.methods import Method
from cbct.methods.interface import Leg
from cbct.pixels.feed import Feed
from cbct.support.sizes import format_bytes
from cbct.tables import MatrixFilter, Tables

_SLABS_A_DEVICE = 3  # so that a fast card can take more of them than a slow one
_GOOD_THICKNESS = 16  # the kernels work on runs of slices
_PLANES_TO_BLEND = 4

# An interruption costs at most a slab, which should take minutes.
_UPDATES_A_SLAB, _UPDATES_A_GPUS_SLAB = 2e12, 4e13
_THINNEST_FOR_RESUMING = 64
# Each slab reads its rows again, but only the slabs before the last are written beside a sum.
SLABS_OF_A_GPU_JOB = 4
_VOXELS_A_SLICE_WORTH_HIDING = 1 << 17


@dataclass(frozen=True)
class Partition:
    """The slabs of one run, and what they take."""

    slabs: list[range]
    memory: int  # the most working memory, in bytes
    staging: int  # bytes of disk for the decoded scan, or 0

    def measured_rows(self, method: Method) -> range:
        """From the first to the last that any slab needs."""
        rows = [method.measured_rows(slices) for slices in self.slabs]
        return range(min(r.start for r in rows), max(r.stop for r in rows)) if rows else range(0)


def cut(slices: range, fits: Callable[[range], bool]) -> list[range]:
    """Few and even parts that fit, or else are single slices."""
    parts = []
    while slices:
        thickness = len(slices)
        if not fits(slices):
            most = bisect_left(range(1, thickness), True, key=lambda n: not fits(slices[:n]))
            step = _GOOD_THICKNESS if most >= 2 * _GOOD_THICKNESS else 1
            remaining = -(-len(slices) // max(1, most - most % step))
            thickness = -(-len(slices) // (remaining * step)) * step
        parts.append(slices[:thickness])
        slices = slices[thickness:]
    return parts


def thickest_to_resume(method: Method, *, on_gpu: bool) -> int:
    """The most slices in a slab of a job that goes to a file."""
    nz, ny, nx = method.volume_shape

    def within(updates: float) -> int:
        runs = int(updates / (ny * nx * method.views_a_voxel)) // _GOOD_THICKNESS
        return max(_THINNEST_FOR_RESUMING, runs * _GOOD_THICKNESS)

    if not on_gpu:
        return within(_UPDATES_A_SLAB)
    share = even_share(nz, SLABS_OF_A_GPU_JOB)
    return min(max(within(_UPDATES_A_SLAB), share), within(_UPDATES_A_GPUS_SLAB))


def thickest_to_hide_writing(method: Method, feed: Feed) -> int:
    """On the cpu backend, whose direct sum gains nothing from a slab of more than one chunk.

    Thinner slabs do not pay if the views would be decoded for each.
    """
    nz, ny, nx = method.volume_shape
    pays = ny * nx >= _VOXELS_A_SLICE_WORTH_HIDING and feed.frames.decoded_block is None
    return CHUNK_SLICES if pays else nz


def even_share(slices: int, parts: int) -> int:
    """The thickness at which `cut` makes no more than so many parts."""
    share = -(-slices // parts)
    return share + -share % _GOOD_THICKNESS if share >= 2 * _GOOD_THICKNESS else share


def partition_volume(
    method: Method,
    feed: Feed,
    devices: Sequence[Device],
    budget: int,
    *,
    buffered: bool,
    todo: Sequence[range] | None = None,
    thickest: int | None = None,
) -> Partition:
    """`buffered` slabs are summed in memory of their own, one while the last is being written."""
    nz, ny, nx = method.volume_shape
    thickest = min(thickest or nz, method.thickest or nz)
    if len(devices) > 1:
        thickest = min(thickest, even_share(nz, _SLABS_A_DEVICE * len(devices)))

    @cache
    def longest_batch(tables: Tables) -> int:
        return max(sum(map(len, runs)) for runs in devices[0].batches(tables))

    def leg_needs(leg: Leg) -> int:
        tables, slab, views = leg.tables, leg.slab, longest_batch(leg.tables)
        reading = feed.working_bytes(views, slab.measured_rows)
        weights = 8 * views * (8 * tables.upright_shape[1] + 2 * len(slab.weighted_rows))
        weights += tables.hierarchy.planning_bytes(views) if tables.hierarchy else 0
        if tables.knot_spacing is not None:  # two batches' shares, and the making of one
            weights += 4 * (2 * views + 48) * math.prod(map(len, tables.knots(slab.slices)))
        each = reading + weights + devices[0].host_bytes(tables, slab)
        return each * len(devices) + _table_bytes(tables)

    def needs(slices: range) -> int:
        terms = method.terms(slices, with_spans=False)
        planes = buffered * (1 if len(slices) == nz else 2) * len(slices)
        if len(terms) > 1:  # a term waits to be blended
            planes += max(len(term.slices) for term in terms[1:]) + _PLANES_TO_BLEND
            planes += len(slices) * (feed.frames.on_gpu and not buffered)  # blending is on the host
        spans = 16 * len(slices) * ny * method.is_masked
        summing = max(leg_needs(leg) for term in terms for leg in term.legs)
        return (4 * planes * ny * nx + spans) * len(devices) + summing

    least = max(needs(range(z, z + 1)) for z in (0, nz // 2, nz - 1, *range(0, nz, -(-nz // 16))))
    if least > budget:
        raise ResourceError(
            f"This job needs at least {format_bytes(1.05 * least)} of memory, but the budget is "
            f"{format_bytes(budget)}. Raise memory= or --memory, as in 8G, or use a smaller grid."
        )
    slabs = [
        slab
        for slices in ([range(nz)] if todo is None else todo)
        for slab in cut(slices, lambda part: len(part) <= thickest and needs(part) <= budget)
    ]
    return Partition(
        slabs, max(map(needs, slabs), default=0), _staging(method, feed, devices, slabs)
    )


def _table_bytes(tables: Tables) -> int:
    """Of those that can be large."""
    matrix = tables.row_filter.matrix.nbytes if isinstance(tables.row_filter, MatrixFilter) else 0
    return matrix + (tables.lines.places.nbytes if tables.lines else 0)


def _staging(method: Method, feed: Feed, devices: Sequence[Device], slabs: list[range]) -> int:
    """Staging pays if the scan would otherwise be decoded about twice or more."""
    if feed.frames.decoded_block is None or not slabs:
        return 0
    block_views, block_rows = feed.frames.decoded_block
    views, rows, columns = feed.frames.shape
    decoded, passes = dict[tuple[int, int], int](), 0  # by a leg's first view, and a band of rows
    for leg in (leg for slices in slabs for leg in method.legs(slices)):
        tables, needed = leg.tables, feed.unbinned(leg.slab.measured_rows)
        bands = range(needed[0] // block_rows, needed[-1] // block_rows + 1)
        first_view = leg.number_of(0)
        decoded |= {(first_view, band): tables.views for band in bands}
        passes += len(bands) * tables.views * (1 if devices[0].fits(tables, leg.slab) else 2)
    passes *= -(-min(block_views, views) // len(devices[0].batches(tables)[0][0]))
    if passes < 1.9 * sum(decoded.values()):
        return 0
    kept_rows = min(rows, len({band for _, band in decoded}) * block_rows)
    return views * kept_rows * columns * feed.frames.dtype.itemsize
