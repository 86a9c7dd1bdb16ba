"""The views of a stack's parts, one part after the other."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from cbct.pixels.counts import LineIntegrals
from cbct.pixels.frames import Frames
from cbct.pixels.lazy import LazyViews
from cbct.pixels.selection import SelectedViews
from cbct.support.arrays import Array


class JoinedViews(LazyViews):
    def __init__(self, parts: Sequence[LazyViews]) -> None:
        self.parts = parts
        self._starts = [0, *accumulate(map(len, parts))]
        dtype = np.result_type(*(part.dtype for part in parts))
        super().__init__((self._starts[-1], *parts[0].shape[1:]), dtype)
        blocks = [block for part in parts if (block := _decoded_block(part))]
        self.decoded_block = max(blocks, default=None)

    def read(self, views: range, rows: range) -> Array:
        blocks = [
            part.read(range(max(views.start, start) - start, min(views.stop, stop) - start), rows)
            for part, (start, stop) in zip(self.parts, pairwise(self._starts), strict=True)
            if start < views.stop and views.start < stop
        ]
        whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        return np.asarray(whole, self.dtype)

    def working_bytes(self, views: int, rows: int) -> int:
        own = super().working_bytes(views, rows)
        return own + max(part.working_bytes(views, rows) for part in self.parts)

    def repairs(self) -> list[str]:
        return list(dict.fromkeys(message for part in self.parts for message in part.repairs()))


def _decoded_block(views: LazyViews) -> tuple[int, int] | None:
    while not isinstance(views, Frames) and hasattr(views, "below"):
        views = views.below
    return views.decoded_block


def separately_calibrated_parts(views: object) -> list[LineIntegrals]:
    """Of a stack that is stored as line integrals because its parts have flats of their own."""
    while isinstance(views, Frames | SelectedViews):
        views = views.array if isinstance(views, Frames) else views.whole
    parts = views.parts if isinstance(views, JoinedViews) else []
    return [part for part in parts if isinstance(part, LineIntegrals)]
