"""What Pillow decodes: PNG, BMP and JPEG."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from cbct.errors import InputError
from cbct.readers.arranged import check_length, check_size
from cbct.support.arrays import Array

JPEG_MARK = b"\xff\xd8\xff"
PICTURE_MARKS = (b"\x89PNG", b"BM", JPEG_MARK)


def picture_layout(path: Path, start: bytes) -> tuple[tuple[int, int], np.dtype[Any]]:
    """The shape and type of a PNG, BMP or JPEG file that begins with `start`."""
    if start.startswith(JPEG_MARK):
        return _jpeg_shape(path), np.dtype(np.uint8)
    is_png = start.startswith(PICTURE_MARKS[0])
    if is_png:  # before Pillow, which has limits and warnings of its own
        check_size(path, 1, *struct.unpack(">II", start[16:24])[::-1])
    with Image.open(path, formats=["PNG", "BMP"]) as picture:
        is_deep = picture.mode.startswith("I") or (is_png and start[24] == 16)
        return picture.size[::-1], np.dtype(np.uint16 if is_deep else np.uint8)


def _jpeg_shape(path: Path) -> tuple[int, int]:
    with JpegImageFile(path) as picture:  # not through Image.open, with its own limits
        columns, rows = picture.size
        if picture.mode not in ("L", "RGB"):
            raise InputError(f"{path} is in colour. Give the detector's grey images.")
    check_size(path, 1, rows, columns)
    check_length(path, rows * columns // 512)  # a block of 8 x 8 pixels takes at least a bit
    return rows, columns


def decode_picture(path: Path, dtype: np.dtype[Any]) -> Array:
    """As (row, column) or (row, column, channel)."""
    with Image.open(path) as picture:
        if picture.mode == "P":
            return np.asarray(picture.convert("RGBA"))
        if dtype == np.uint8 or picture.mode.startswith("I"):
            return np.asarray(picture)
        packing = str(picture.tile[0][3])
    # Pillow keeps 8 bits of a channel's 16. Told of another packing, it yields the other 8.
    if packing.startswith("LA"):
        return _unpacked(path, "RGBA").view(">u2")
    high, low = _unpacked(path, packing), _unpacked(path, packing.replace("16B", "16L"))
    return np.asarray(high.astype(np.uint16) << 8 | low)


def _unpacked(path: Path, packing: str) -> Array:
    with Image.open(path) as picture:
        tiles: Any = picture.tile
        is_named = hasattr(tiles[0], "_replace")  # since Pillow 11
        tiles[0] = tiles[0]._replace(args=packing) if is_named else (*tiles[0][:3], packing)
        return np.asarray(picture)
