"""Decoded pixels kept on disk, so that a compressed scan is decoded once for all slabs."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from cbct.errors import ResourceError
from cbct.support.arrays import Array, as_slice, pieces, runs_of


class ScratchArray:
    """(view, row, column), in a nameless file. It is read, not mapped, to keep RSS flat."""

    def __init__(
        self, shape: tuple[int, int, int], dtype: np.dtype[Any], folder: Path | None
    ) -> None:
        self._shape, self._dtype = shape, dtype
        self._folder = folder or Path(tempfile.gettempdir())
        self._lock = threading.Lock()  # for the file's position

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile(dir=self._folder)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # a full disk has been reported by the write that met it
            self._file.close()

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        views, rows = key
        shape = views.stop - views.start, rows.stop - rows.start, self._shape[2]
        result = np.empty(shape, self._dtype)
        with self._lock:
            for view, target in enumerate(result, views.start):
                self._seek(view, rows.start)
                self._file.readinto(target.data)
        return result

    def __setitem__(self, key: tuple[slice, slice], values: Array) -> None:
        views, rows = key
        try:
            with self._lock:
                for view, pixels in enumerate(values, views.start):
                    self._seek(view, rows.start)
                    self._file.write(pixels.data)
                self._file.flush()
        except OSError as error:
            raise ResourceError(
                f"Cannot keep a temporary file in {self._folder}: {error.strerror}. Free some "
                "space there, or name another folder with scratch= or --scratch."
            ) from error

    def _seek(self, view: int, row: int) -> None:
        self._file.seek((view * self._shape[1] + row) * self._shape[2] * self._dtype.itemsize)


class StagedViews:
    """A block is decoded when first asked for, and then kept in `kept`."""

    def __init__(
        self,
        decode: Callable[[range, range], Array],
        shape: tuple[int, int, int],
        block: tuple[int, int],
        kept: ScratchArray,
    ) -> None:
        self._decode, self._shape, self._block, self._kept = decode, shape, block, kept
        self._present = np.zeros([-(-shape[axis] // block[axis]) for axis in (0, 1)], bool)
        self._decoding = [threading.Lock() for _ in range(61)]

    def read(self, views: range, rows: range) -> Array:
        # The strips of one image are decoded together, as it has to be opened for each read.
        at_once = len(rows) + 1 if self._block[0] == 1 else 1
        for layer in self._blocks_of(views, 0):
            with self._decoding[layer % len(self._decoding)]:
                for bands in self._missing(range(layer, layer + 1), rows, at_once):
                    self._store(range(layer, layer + 1), bands)
        return self._kept[as_slice(views), as_slice(rows)]

    def decode_ahead(self, rows: range, most_blocks: int) -> None:
        """These rows of every view, in reads so large that the source can use all cores."""
        layers_at_once = max(1, most_blocks // len(self._blocks_of(rows, 1)))
        for layers in pieces(range(len(self._present)), layers_at_once):
            for bands in self._missing(layers, rows, most_blocks):
                self._store(layers, bands)

    def _blocks_of(self, indices: range, axis: int) -> range:
        return range(indices.start // self._block[axis], -(-indices.stop // self._block[axis]))

    def _missing(self, layers: range, rows: range, at_once: int) -> list[range]:
        bands = self._blocks_of(rows, 1)
        is_present = self._present[as_slice(layers), as_slice(bands)].all(axis=0)
        missing = bands.start + np.flatnonzero(~is_present)
        return [part for run in runs_of(missing) for part in pieces(run, at_once)]

    def _store(self, layers: range, bands: range) -> None:
        """Both count blocks: along the views, and along the rows."""
        views, rows = (
            range(blocks.start * step, min(blocks.stop * step, size))
            for blocks, step, size in zip((layers, bands), self._block, self._shape, strict=False)
        )
        self._kept[as_slice(views), as_slice(rows)] = self._decode(views, rows)
        self._present[as_slice(layers), as_slice(bands)] = True
