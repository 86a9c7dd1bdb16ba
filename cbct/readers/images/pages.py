"""Image files as one stored array. No file is kept open between reads."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cbct.errors import InputError
from cbct.files.metaimage import RECORD_KEY, read_keys
from cbct.readers.arranged import (
    CHANNEL,
    MAX_VIEWS,
    Arranged,
    Axes,
    Stored,
    check_length,
    check_size,
    reading,
)
from cbct.readers.axes import field_axes, with_spare_axes
from cbct.readers.channels import grey, is_grey
from cbct.readers.images import tiff
from cbct.readers.images.dicom.pixels import StoredDicom
from cbct.readers.images.dicom.scan import image_files
from cbct.readers.images.kinds import DICOM, KNOWN_KINDS, METAIMAGE, RAW, has_dicom_mark, kind_of
from cbct.readers.images.metaimage import StoredMetaImage
from cbct.readers.images.pictures import PICTURE_MARKS, decode_picture, picture_layout
from cbct.readers.images.raw_views import open_raw
from cbct.readers.images.segments import decode_rows, segment_rows
from cbct.readers.npy import StoredNpy
from cbct.readers.raw import RawLayout, name_of_series
from cbct.support.arrays import Array

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NPY_MARK = b"\x93NUMPY"
_MARKS = (*TIFF_MARKS, *PICTURE_MARKS, NPY_MARK)


def first_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError(f"{path} is empty. Copy it again.")
    return start


def container_of(path: Path, raw: RawLayout | None) -> str | None:
    """DICOM, METAIMAGE or RAW; None for the kinds that their first bytes tell apart."""
    kind = kind_of(path)
    if kind not in (None, RAW):
        return kind if kind in (DICOM, METAIMAGE) else None
    if raw is not None:  # bare pixels may begin like anything
        return RAW
    return None if first_bytes(path).startswith(_MARKS) else DICOM if has_dicom_mark(path) else kind


def is_image_file(path: Path) -> bool:
    """Whether it says so itself, which a raw file cannot."""
    return first_bytes(path).startswith(_MARKS) or container_of(path, None) not in (None, RAW)


@dataclass(frozen=True)
class Page:
    """One image in a file."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    @property
    def kind(self) -> str:
        return f"{self.shape[0]} x {self.shape[1]} {self.dtype.name}"

    @property
    def decoded_rows(self) -> int:
        """To get at any one of them."""
        return self.shape[0]

    def read(self, rows: slice) -> Array:
        return grey(self.path, decode_picture(self.path, self.dtype))[rows]


@dataclass(frozen=True)
class _RawPage(Page):
    offset: int

    def read(self, rows: slice) -> Array:
        return RawLayout(self.shape, self.dtype, self.offset).read_rows(self.path, 0, rows)


@dataclass(frozen=True)
class _NpyPage(Page):
    axes: Axes = ("row", "column")
    frame: int = 0

    def read(self, rows: slice) -> Array:
        frames = Arranged(StoredNpy(self.path), self.axes, np.array([self.frame]))
        return np.asarray(frames.read(range(1), range(rows.start, rows.stop))[0])


@dataclass(frozen=True)
class _FramePage(Page):
    stored: Stored  # as (frame, row, column)
    frame: int

    @property
    def decoded_rows(self) -> int:
        return self.stored.block[1]

    def read(self, rows: slice) -> Array:
        key = slice(self.frame, self.frame + 1), rows, slice(0, self.shape[1])
        return np.asarray(self.stored.read(key)[0])


@dataclass(frozen=True)
class _EncodedPage(Page):
    directory: int  # where its tags are, which saves walking the pages before it
    index: int
    plane: int | None  # None if the planes are the channels of one image
    segment_rows: int = 0  # of a strip or tile

    @property
    def decoded_rows(self) -> int:
        return self.segment_rows or self.shape[0]

    def read(self, rows: slice) -> Array:
        with tifffile.TiffFile(self.path) as file:
            file.filehandle.seek(self.directory)
            page = tifffile.TiffPage(file, self.index)
            if (lines := decode_rows(page, rows)) is not None:
                return lines
            planes, palette = tiff.decode(page), tiff.palette_of(page)
        is_planar = self.plane is None and len(planes) > 1
        image = np.moveaxis(planes[..., 0], 0, 2) if is_planar else planes[self.plane or 0]
        return tiff.through_palette(grey(self.path, image), palette)[rows]


@dataclass(frozen=True)
class _ChannelPages(Page):
    channels: tuple[Page, ...]

    def read(self, rows: slice) -> Array:
        return grey(self.path, np.dstack([page.read(rows) for page in self.channels]))


def is_our_volume(path: Path) -> bool:
    with suppress(InputError), reading(path):
        if kind_of(path) == METAIMAGE:
            return f"{RECORD_KEY}0" in read_keys(path)[0]
        if first_bytes(path).startswith(TIFF_MARKS):
            with tifffile.TiffFile(path) as file:
                return file.pages.first.software == "cbct"
    return False


def _open_container(paths: Sequence[Path], raw: RawLayout | None) -> Stored | None:
    """None unless they are all raw, all DICOM, or one MetaImage."""
    kind = container_of(paths[0], raw)
    if kind is None or any(container_of(path, raw) != kind for path in paths[1:]):
        return None
    if kind == METAIMAGE:
        return StoredMetaImage(paths[0]) if len(paths) == 1 else None
    return open_raw(paths, raw) if kind == RAW else StoredDicom(image_files(paths))


def list_pages(path: Path, *, npy_stacks: bool = False, raw: RawLayout | None = None) -> list[Page]:
    """By what the file holds, even if it has the suffix of another kind of picture."""
    start = first_bytes(path)
    with reading(path):
        if (stored := _open_container([path], raw)) is not None:
            count, rows, columns = stored.shape
            return [
                _FramePage(path, (rows, columns), stored.dtype, stored, n) for n in range(count)
            ]
        if start.startswith(TIFF_MARKS):
            return _tiff_pages(path)
        if start.startswith(PICTURE_MARKS):
            return [Page(path, *picture_layout(path, start))]
        if not start.startswith(NPY_MARK):
            raise InputError(f"{path} is not a {KNOWN_KINDS} file. Move it, or replace it.")
        array = StoredNpy(path)
        axes = _image_axes(array) or (field_axes(array, None) if npy_stacks else None)
        if axes is None:
            raise InputError(
                f"{path} has shape {array.shape}, not that of a grey image. Open it alone."
            )
        count, rows, columns = Arranged(array, axes).shape
        return [_NpyPage(path, (rows, columns), array.dtype, axes, n) for n in range(count)]


def _image_axes(array: Stored) -> Axes | None:
    """Those of an array that is one grey image."""
    axes = with_spare_axes(array.shape, ("row", "column"))
    if axes is None or axes.index("column") != axes.index("row") + 1:  # as for views of one row
        return None
    if CHANNEL not in axes:
        return axes
    whole = array.read(tuple(slice(0, size) for size in array.shape))
    return axes if is_grey(np.moveaxis(whole, axes.index(CHANNEL), 0)) else None


def _tiff_pages(path: Path) -> list[Page]:
    pages: list[Page] = []
    with tifffile.TiffFile(path) as file:
        entries = []
        for entry in file.pages:
            entries.append(page := entry.aspage())
            check_size(path, len(entries), page.imagelength, page.imagewidth)
        images = tiff.full_size(entries) if entries else []
        ends = (zip(page.dataoffsets, page.databytecounts, strict=True) for page in images)
        check_length(path, max((sum(end) for page in ends for end in page), default=0))
        if not images or tiff.points_further(file):
            raise InputError(f"{path} is truncated after {len(images)} images. Copy it again.")
        is_planar_grey = tiff.has_grey_planes(images[0])
        for page in images:
            pages += _planes(path, file, page, is_planar_grey=is_planar_grey)
            check_size(path, len(pages), *pages[-1].shape)
        channels = tiff.channel_pages(file)
    if isinstance(last := pages[-1], _RawPage):
        check_length(path, last.offset + math.prod(last.shape) * last.dtype.itemsize)
    return _joined(pages, channels)


def _planes(path: Path, file: tifffile.TiffFile, page: Any, *, is_planar_grey: bool) -> list[Page]:
    if page.dtype is None:
        raise InputError(f"{path} has pixels of an unknown type. Save it as 16-bit or float.")
    shape, dtype = (page.imagelength, page.imagewidth), page.dtype.newbyteorder(file.byteorder)
    planes, depth, _, _, channels = page.shaped
    count = 1 if is_planar_grey else planes * depth
    if (palette := tiff.palette_of(page)) is not None:
        dtype = palette.dtype
    elif page.is_final and channels == 1 and not is_planar_grey:
        count = max(count, tiff.stated_count(file, shape))
        check_size(path, min(count, MAX_VIEWS + 1), *shape)
        size = math.prod(shape) * dtype.itemsize
        return [_RawPage(path, shape, dtype, page.dataoffsets[0] + n * size) for n in range(count)]
    check_size(path, count, *shape)
    indices = range(count) if count > 1 else [None]
    place, rows = (page.offset, page.index), segment_rows(page)
    return [_EncodedPage(path, shape, dtype, *place, plane, rows) for plane in indices]


def _joined(pages: list[Page], channels: int) -> list[Page]:
    """Each run of `channels` pages as one, if the first run is a grey image."""
    first = pages[0]
    if channels == 1 or len(pages) % channels or any(page.kind != first.kind for page in pages):
        return pages
    if not is_grey(np.stack([page.read(slice(0, first.shape[0])) for page in pages[:channels]])):
        return pages
    runs = (tuple(pages[n : n + channels]) for n in range(0, len(pages), channels))
    return [_ChannelPages(first.path, first.shape, first.dtype, run) for run in runs]


class StoredImages:
    """The pages of the files, in order. The headers of a long series are read as needed."""

    is_inverted = False  # whether to give full scale minus the stored numbers

    def __init__(
        self, paths: Sequence[Path], *, mixed_pages: bool = False, raw: RawLayout | None = None
    ) -> None:
        self.name = name_of_series(paths)
        self._paths = paths = [path.absolute() for path in paths]
        self._pages: list[Page | None] = [*list_pages(paths[0], npy_stacks=mixed_pages, raw=raw)]
        assert self._pages[0] is not None
        self._first = first = self._pages[0]
        is_raw = isinstance(first, _RawPage | _NpyPage)
        if len(self._pages) > 1 or mixed_pages:
            for path in paths[1:]:
                self._pages += list_pages(path, npy_stacks=mixed_pages, raw=raw)
        else:
            usual = paths[0].stat().st_size
            for path in paths[1:]:
                with reading(path):
                    size = path.stat().st_size
                is_suspect = not size or (is_raw and size != usual)
                self._pages.append(self._only_page(path) if is_suspect else None)
        for page in filter(None, self._pages):
            self._check(page)
        self.shape: tuple[int, ...] = (len(self._pages), *first.shape)
        self.dtype = first.dtype.newbyteorder("=")
        self.block: tuple[int, ...] = (1, 1 if is_raw else first.decoded_rows, first.shape[1])

    @property
    def is_min_white(self) -> bool:
        path = self._first.path
        if self.dtype.kind != "u" or not first_bytes(path).startswith(TIFF_MARKS):
            return False
        with reading(path), tifffile.TiffFile(path) as file:
            return tiff.is_min_white(file.pages.first)

    def _only_page(self, path: Path) -> Page:
        page, *more = list_pages(path)
        if more:
            raise InputError(
                f"{path} holds {len(more) + 1} images, and {self._first.path.name} holds one. "
                "Move it out of the series."
            )
        return self._check(page)

    def _check(self, page: Page) -> Page:
        if page.kind != self._first.kind:
            raise InputError(
                f"{page.path} has an image of {page.kind}, but the first, in "
                f"{self._first.path.name}, is {self._first.kind}. All must be alike."
            )
        return page

    def read(self, key: tuple[slice, ...]) -> Array:
        result = np.empty([span.stop - span.start for span in key], self.dtype)
        for n, image in enumerate(result, key[0].start):
            page = self._pages[n] = self._pages[n] or self._only_page(self._paths[n])
            with reading(page.path):
                image[:] = page.read(key[1])[:, key[2]]
        return np.invert(result) if self.is_inverted else result


class StoredImage:
    """A stack of one image, as an array of two axes."""

    def __init__(self, stack: Stored) -> None:
        self._stack, self.name, self.dtype = stack, stack.name, stack.dtype
        self.shape, self.block = stack.shape[1:], stack.block[1:]

    @property
    def stack(self) -> Stored:
        return self._stack

    def read(self, key: tuple[slice, ...]) -> Array:
        return np.asarray(self._stack.read((slice(0, 1), *key))[0])


def open_images(
    paths: Sequence[Path], *, mixed_pages: bool = False, raw: RawLayout | None = None
) -> Stored:
    """With `mixed_pages`, each of the files may hold any number of images."""
    if first_bytes(paths[0]).startswith(NPY_MARK) and len(paths) == 1:
        return StoredNpy(paths[0])
    stack = _open_container(paths, raw) or StoredImages(paths, mixed_pages=mixed_pages, raw=raw)
    return image_or_stack(stack)


def image_or_stack(stack: Stored) -> Stored:
    return StoredImage(stack) if stack.shape[0] == 1 else stack


def with_their_pixels(paths: Sequence[Path]) -> list[Path]:
    """The files, and those in which MetaImage headers among them keep their pixels."""
    headers = [path for path in paths if kind_of(path) == METAIMAGE]
    return [*paths, *(file for path in headers for file in StoredMetaImage(path).files[1:])]


def is_one_image(stored: Stored) -> bool:
    is_array = isinstance(stored, StoredNpy)
    return len(stored.shape) < 3 or (is_array and _image_axes(stored) is not None)
