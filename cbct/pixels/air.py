"""The level of air, taken from the images' left and right borders."""

from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from cbct.pixels.borders import ALSO_AIR, air_level, band_profiles, level_of_patches, shaded_columns
from cbct.pixels.lazy import Layer, LazyViews, Step
from cbct.support.arrays import Array, as_slice, medians_of_lines, spread

SAMPLED_VIEWS = 16  # for the level of a whole scan
_VIEWS_FOR_SHADOWS = 4


class AirLevel(Layer):
    step = Step.AIR

    def __init__(self, below: LazyViews, *, each_view: bool) -> None:
        super().__init__(below)
        self._each_view = each_view
        self._levels = np.full(len(below), np.nan, np.float32)

    @property
    def is_for_each_view(self) -> bool:
        return self._each_view

    def tables(self) -> dict[str, Any]:
        return {"subtracts_air": True}

    def read(self, views: range, rows: range) -> Array:
        block = self.below.read(views, rows)
        if not self._each_view:
            return np.subtract(block, self._level_of_scan, dtype=np.float32)
        for view, image in zip(views, block, strict=True):
            if np.isnan(self._levels[view]):
                whole = image if len(rows) == self.shape[1] else self.below.whole_view(view)
                self._levels[view] = air_level(whole, self._shaded, self.number_of(view))
        return np.subtract(block, self._levels[as_slice(views), None, None], dtype=np.float32)

    @cached_property
    def _shaded(self) -> Array:
        return shadows_of(self.below)

    @cached_property
    def _level_of_scan(self) -> np.float32:
        views = spread(len(self), SAMPLED_VIEWS)
        levels = [
            air_level(self.below.whole_view(view), self._shaded, self.number_of(view))
            for view in views
        ]
        return np.float32(np.median(levels))


def shadows_of(views: LazyViews) -> Array:
    """(band, side): how many columns are shaded, as a few views show."""
    sample = spread(len(views), _VIEWS_FOR_SHADOWS)
    return shaded_columns(np.stack([band_profiles(views.whole_view(view)) for view in sample]))


def levels_of_patches(patches: list[Array], numbers: list[int]) -> Array:
    """`level_of_patches` for many views at once. Each patch is (view, pixel), and is reordered."""
    if not all(np.isfinite(patch).all() for patch in patches):
        return np.array(
            [level_of_patches([p[n] for p in patches], view) for n, view in enumerate(numbers)]
        )
    medians = np.stack([medians_of_lines(patch) for patch in patches], axis=1)
    is_clear = medians <= medians.min(axis=1, keepdims=True) + ALSO_AIR
    levels = np.empty(len(numbers), np.float32)
    for choice in set(map(tuple, is_clear.tolist())):
        alike = (is_clear == choice).all(axis=1)
        clear = [patch if alike.all() else patch[alike] for patch in compress(patches, choice)]
        levels[alike] = medians_of_lines(np.concatenate(clear, axis=1))
    return levels
