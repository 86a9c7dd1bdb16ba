"""Part of a scan: a crop of the detector, and the views that are not skipped."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct.errors import InputError
from cbct.geometry import Geometry
from cbct.geometry.resizing import cropped
from cbct.options import flag
from cbct.options.corrections import Corrections
from cbct.pixels.lazy import LazyViews
from cbct.support.arrays import Array, as_slice, runs_of


@dataclass(frozen=True, eq=False)
class Selection:
    """What is kept, in the numbers of the whole scan."""

    views: Array
    rows: range
    columns: range
    whole_shape: tuple[int, int, int]

    @classmethod
    def of(cls, options: Corrections, shape: tuple[int, int, int]) -> Self:
        skipped = options.skipped_views
        if skipped and max(skipped) >= shape[0]:
            raise InputError(
                f"--skip-views names view {max(skipped)}, but the views count from 0 to "
                f"{shape[0] - 1}."
            )
        views = np.setdiff1d(np.arange(shape[0]), skipped)
        if not len(views):
            raise InputError("--skip-views leaves no view; skip fewer.")
        rows = _kept("crop_rows", options.crop_rows, shape[1])
        return cls(views, rows, _kept("crop_columns", options.crop_columns, shape[2]), shape)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.views), len(self.rows), len(self.columns)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.whole_shape

    def geometry(self, whole: Geometry) -> Geometry:
        if self.is_whole:
            return whole
        return cropped(replace(whole, vectors=whole.vectors[self.views]), self.rows, self.columns)


def _kept(name: str, ends: tuple[int, int] | None, size: int) -> range:
    first, last = ends or (0, size - 1)
    if not 0 <= first <= last < size:
        raise InputError(
            f"{flag(name)} takes the first and the last to keep, from 0 to {size - 1}, not "
            f"{first} {last}."
        )
    return range(first, last + 1)


class SelectedViews(LazyViews):
    """The selected pixels of `whole`, in their stored type. Flats and darks keep every frame."""

    def __init__(
        self, whole: LazyViews, selection: Selection, *, every_frame: bool = False
    ) -> None:
        self.whole, self._selection = whole, selection
        self._views = np.arange(len(whole)) if every_frame else selection.views
        super().__init__((len(self._views), *selection.shape[1:]), whole.dtype)
        if block := whole.decoded_block:
            self.decoded_block = min(block[0], len(self)), min(block[1], self.shape[1])

    @property
    def first_column(self) -> int:
        return self._selection.columns.start

    def number_of(self, view: int) -> int:
        return int(self._views[view])

    def read(self, views: range, rows: range) -> Array:
        rows, columns = self._selection.rows[as_slice(rows)], as_slice(self._selection.columns)
        runs = runs_of(self._views[as_slice(views)])
        return np.concatenate([self.whole.read(run, rows)[..., columns] for run in runs])

    def repairs(self) -> list[str]:
        return self.whole.repairs()


def some_views(whole: LazyViews, views: Array) -> SelectedViews:
    _, rows, columns = whole.shape
    return _Renumbered(whole, Selection(views, range(rows), range(columns), whole.shape))


class _Renumbered(SelectedViews):
    def number_of(self, view: int) -> int:
        return self.whole.number_of(super().number_of(view))
