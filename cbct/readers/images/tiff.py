"""What the pages of a TIFF file hold: images, thumbnails, or the channels of a grey image."""

import logging
import math
import re
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from cbct.readers.channels import MAX_CHANNELS, is_grey
from cbct.support.arrays import Array

# What tifffile logs about a damaged file is raised here as one error.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

# How tifffile describes an array of four axes or more. The group is the axis before the rows.
_FOUR_AXES = re.compile(r'\{"shape": \[(?:\d+, )+(\d+), \d+, \d+\]')


def full_size(pages: list[Any]) -> list[Any]:
    """Without masks and thumbnails, which may come first and need not be marked."""
    first = pages[0]
    if first.is_reduced and first.subifds and all(page.is_reduced for page in pages):
        pages = [first, *(page.aspage() for page in first.pages)]
    images = [page for page in pages if not page.is_reduced and not page.is_mask] or [first]
    largest = max(images, key=lambda page: page.imagelength * page.imagewidth)
    if first.shape == largest.shape and first is not images[0]:
        images.insert(0, first)

    def is_small(page: Any) -> bool:
        return bool(
            2 * page.imagewidth <= largest.imagewidth + 1
            and 2 * page.imagelength <= largest.imagelength + 1
        )

    large = [page for page in images if page is largest or not is_small(page)]
    # A small image amid the views is more likely a damaged view, which must be reported.
    is_amid = len(large) > 1 and len(images) < 2 * len(large) and any(map(is_small, images[1:-1]))
    return images if is_amid else large


def points_further(file: tifffile.TiffFile) -> bool:
    """Whether the last page that could be read points to a further one."""
    file.filehandle.seek(file.pages.next_page_offset or 0)
    return file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize)


def stated_count(file: tifffile.TiffFile, shape: tuple[int, int]) -> int:
    """ImageJ gives a stack of over 4 GiB one directory, and the count in its description."""
    if file.pages.is_multipage or not (file.is_imagej or file.is_shaped):
        return 1
    if file.is_imagej:
        return int((file.imagej_metadata or {}).get("images", 1))
    return int(file.series[0].size // math.prod(shape))


def channel_pages(file: tifffile.TiffFile) -> int:
    """How many pages in a row may be one image's channels. ImageJ stores 16-bit RGB like that."""
    count = 1
    if file.is_imagej:
        count = (file.imagej_metadata or {}).get("channels", 1)
    elif file.pages.first.samplesperpixel == 1:
        found = _FOUR_AXES.match(file.pages.first.description)
        count = int(found[1]) if found else 1
    return count if count in (3, 4) else 1


def has_grey_planes(page: Any) -> bool:
    """Whether its planes are one image's channels. tifffile stores 3 or 4 frames the same way."""
    planes, depth = page.shaped[:2]
    if depth > 1 or not 1 < planes <= MAX_CHANNELS:
        return False
    has_alpha = {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA} & set(page.extrasamples)
    return bool(planes == 2 and has_alpha) or is_grey(decode(page)[..., 0])


def palette_of(page: Any) -> Array | None:
    """As (channel, index), or None if its greys are the indices themselves."""
    if page.photometric != PHOTOMETRIC.PALETTE or (palette := page.colormap) is None:
        return None
    indices = np.flatnonzero((palette == palette[0]).all(axis=0))
    greys = palette[0, indices]
    if (greys == indices).all() or (greys >> 8 == indices).all() or len(indices) <= 2:
        return None
    # Entries have 16 bits by the standard, but mostly stand for 8, and some programs write just 8.
    if palette.max() < 256:
        return np.asarray(palette, page.dtype)
    is_shallow = page.dtype == np.uint8 and ((greys % 256 == 0) | (greys % 257 == 0)).all()
    return np.asarray(palette >> 8, np.uint8) if is_shallow else np.asarray(palette)


def through_palette(indices: Array, palette: Array | None) -> Array:
    """The grey levels. False colours only show the indices, which are then the values."""
    if palette is None or not is_grey(palette[:, np.bincount(indices.ravel()).nonzero()[0]]):
        return indices
    return np.asarray(palette[0, indices])


def is_min_white(page: Any) -> bool:
    """The tag must be there: tifffile takes its absence for the same."""
    return bool(page.tags.valueof("PhotometricInterpretation") == PHOTOMETRIC.MINISWHITE)


def decode(page: Any) -> Array:
    """The stored numbers, as (plane, row, column, channel)."""
    return np.asarray(page.asarray(maxworkers=1)).reshape(-1, *page.shaped[2:])
