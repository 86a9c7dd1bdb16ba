"""The frames of DICOM files, as the values that their tags say they stand for.

imagecodecs decodes compressed frames: pydicom's own choice for lossless JPEG is under the GPL.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from cbct.errors import InputError
from cbct.readers.arranged import check_length, check_size, reading
from cbct.readers.channels import grey
from cbct.readers.images.dicom.tags import DicomFile
from cbct.readers.images.inflating import DeflatedFrames
from cbct.readers.raw import name_of_series
from cbct.support.arrays import Array

# By how the keyword of the transfer syntax begins; the first that fits counts.
_CODECS = {"RLE": "dicomrle", "JPEGLS": "jpegls", "JPEG2000": "jpeg2k", "HTJ2K": "jpeg2k"}
_CODECS |= dict.fromkeys(["JPEGBaseline", "JPEGExtended", "JPEGLossless"], "jpeg8")
# How JPEG and JPEG-LS begin, and JPEG 2000 bare or boxed. An RLE frame is always one fragment.
_FRAME_MARKS = (b"\xff\xd8\xff", b"\xff\x4f\xff\x51", b"\0\0\0\x0cjP  ")
_ITEM_HEADER = 8  # bytes before each fragment, and in the mark after the last


class StoredDicom:
    """The frames of the files, in order, as (frame, row, column). No file is kept open."""

    is_inverted = False  # whether to give full scale minus the stored numbers

    def __init__(self, files: Sequence[DicomFile]) -> None:
        self.name, self.files = name_of_series([file.path for file in files]), files
        first = files[0]
        for file in files:
            _check_alike(file, first)
        self.shape: tuple[int, ...] = (sum(file.shape[0] for file in files), *first.shape[1:])
        check_size(self.name, *self.shape)
        self._readers = [_frame_reader(file) for file in files]
        self._frames = [(n, frame) for n, f in enumerate(files) for frame in range(f.shape[0])]
        self.dtype: np.dtype[Any] = np.result_type(*{_type_of_values(file) for file in files})
        is_encoded = first.stated_bytes is None or first.deflated_from is not None
        self.block: tuple[int, ...] = (1, self.shape[1] if is_encoded else 1, self.shape[2])
        if first.stated_bytes is None:  # only a frame can confirm the size in the tags
            self.read((slice(0, 1), slice(0, 1), slice(0, 1)))
        self.is_inverted = not self.is_logarithmic and self.sign < 0

    @property
    def is_logarithmic(self) -> bool:
        first = self.files[0]
        return first.texts["PixelIntensityRelationship"] == "LOG" and first.table is None

    @property
    def sign(self) -> float:
        """1 if the values rise with the beam, -1 if they fall, and 0 if the tags do not say."""
        first = self.files[0]
        if first.table is not None:
            return 1
        stated = first.number("PixelIntensityRelationshipSign", 0)
        return float(np.sign(stated * first.number("RescaleSlope", 1)))

    @property
    def is_min_white(self) -> bool:
        """Whether that mark, which is meant for viewers, is the only hint that the values fall."""
        is_marked = self.files[0].texts["PhotometricInterpretation"] == "MONOCHROME1"
        is_whole = self.files[0].layout.dtype.kind != "f"
        return is_marked and is_whole and not self.sign and not self.is_logarithmic

    def read(self, key: tuple[slice, ...]) -> Array:
        result = np.empty([span.stop - span.start for span in key], self.dtype)
        for image, (n, frame) in zip(result, self._frames[key[0]], strict=True):
            with reading(self.files[n].path):
                stored = self._readers[n](frame, key[1])[:, key[2]]
            image[:] = self._values(self.files[n], frame, stored)
        return result

    def _values(self, file: DicomFile, frame: int, stored: Array) -> Array:
        if stored.dtype.kind != "f":
            # The unused bits may hold anything, such as an overlay.
            unused = 8 * stored.itemsize - _bits(file)
            stored = stored << unused >> unused if unused else stored
            stored = _extremes(file)[1] - stored if self.is_inverted else stored
        if file.table is not None:
            first, table = file.table
            return np.asarray(table.take(stored.astype(np.int64) - first, mode="clip"))
        slope, intercept = (values[frame] for values in _rescaling(file))
        return stored if (slope, intercept) == (1, 0) else stored * slope + intercept


def _check_alike(file: DicomFile, first: DicomFile) -> None:
    def kind(one: DicomFile) -> str:
        coding = one.texts["PhotometricInterpretation"] or "MONOCHROME2"
        return f"{one.shape[1]} x {one.shape[2]} {one.layout.dtype.name}, {coding}"

    coding = file.texts["PhotometricInterpretation"]
    if coding not in (("MONOCHROME1", "MONOCHROME2", "") if file.channels == 1 else ("RGB",)):
        raise InputError(f"{file.path} is in colour ({coding!r:.40}). Give grey images.")
    if not 1 <= _bits(file) <= 8 * file.layout.dtype.itemsize:
        raise InputError(f"{file.path} is damaged: BitsStored is {_bits(file)}. Export it again.")
    if kind(file) != kind(first):
        raise InputError(
            f"{file.path} has an image of {kind(file)}, but the first, in {first.path.name}, is "
            f"{kind(first)}. All must be alike."
        )


def _bits(file: DicomFile) -> int:
    return int(file.number("BitsStored", 8 * file.layout.dtype.itemsize))


def _extremes(file: DicomFile) -> tuple[int, int]:
    low = -(1 << _bits(file) - 1) if file.layout.dtype.kind == "i" else 0
    return low, low + (1 << _bits(file)) - 1


def _rescaling(file: DicomFile) -> tuple[Array, Array]:
    return file.of_frames("RescaleSlope", 1), file.of_frames("RescaleIntercept", 0)


def _type_of_values(file: DicomFile) -> np.dtype[Any]:
    """Whole numbers stay whole if they can, so that they are still taken for counts."""
    stored, (slopes, intercepts) = file.layout.dtype.newbyteorder("="), _rescaling(file)
    if file.table is not None:
        return file.table[1].dtype
    if (slopes == 1).all() and not intercepts.any():
        return stored
    if stored.kind != "f" and not (slopes % 1).any() and not (intercepts % 1).any():
        ends = np.outer(_extremes(file), slopes) + intercepts
        for kind in (np.uint16, np.int32):
            if np.iinfo(kind).min <= ends.min() and ends.max() <= np.iinfo(kind).max:
                return np.dtype(kind)
    return np.dtype(np.float32)


def _frame_reader(file: DicomFile) -> Callable[[int, slice], Array]:
    """It gives some rows of a frame's stored numbers."""
    whole_frame: Callable[[int], Array]
    is_planar = bool(file.number("PlanarConfiguration", 0)) and file.stated_bytes is not None
    if file.stated_bytes is None:
        whole_frame = _CompressedFrames(file).read_frame
    elif file.deflated_from is not None:
        place = file.path, file.deflated_from, file.layout, file.shape[0]
        whole_frame = DeflatedFrames(*place, is_bare=True).read_frame
    elif file.channels > 1:
        whole_frame = partial(file.layout.read_rows, file.path, rows=slice(0, file.shape[1]))
    else:
        return partial(file.layout.read_rows, file.path)

    def read_rows(frame: int, rows: slice) -> Array:
        numbers = whole_frame(frame)
        if is_planar:
            numbers = numbers.reshape(file.channels, -1).T
        return grey(file.path, numbers.reshape(*file.shape[1:], file.channels)[rows])

    return read_rows


def _check_no_more_frames(file: DicomFile, stream: Any, starts: Sequence[int], codec: str) -> None:
    """Without NumberOfFrames, the first of many would pass for the whole file."""
    frames = 0
    for start in starts:
        stream.seek(start + _ITEM_HEADER)
        frames += codec == "dicomrle" or stream.read(8).startswith(_FRAME_MARKS)
    if frames > file.shape[0]:
        raise _miscounted(file, frames)


def _miscounted(file: DicomFile, frames: int) -> InputError:
    return InputError(
        f"{file.path} is damaged: it holds {frames} frames, but its tags say {file.shape[0]}. "
        "Export it again."
    )


class _CompressedFrames:
    """Each is one fragment of the pixel data, or several."""

    def __init__(self, file: DicomFile) -> None:
        from pydicom.encaps import parse_basic_offsets, parse_fragments

        keyword = getattr(file.syntax, "keyword", "")
        codec = next((_CODECS[start] for start in _CODECS if keyword.startswith(start)), None)
        if codec is None:
            raise InputError(
                f"{file.path} is compressed as {getattr(file.syntax, 'name', None)!r:.80}, which "
                "cbct does not read. Export it without compression."
            )
        self._file, self._codec = file, codec
        with reading(file.path), file.path.open("rb") as stream:
            stream.seek(file.layout.offset + 4)
            check_length(file.path, stream.tell() + 4 + int.from_bytes(stream.read(4), "little"))
            stream.seek(file.layout.offset)
            parse_basic_offsets(stream)
            count, starts = parse_fragments(stream)
            if count < file.shape[0]:
                raise InputError(
                    f"{file.path} is truncated after {count} of its {file.shape[0]} frames. Copy "
                    "it again."
                )
            if count > file.shape[0]:
                _check_no_more_frames(file, stream, starts, codec)
            stream.seek(starts[-1] + 4)
            end = starts[-1] + _ITEM_HEADER + int.from_bytes(stream.read(4), "little")
        check_length(file.path, end)
        self._starts = [*starts, end]
        self._firsts = self._first_fragments()
        if codec == "dicomrle":  # at best, two bytes stand for 128
            check_length(file.path, file.shape[0] * file.layout.frame_bytes // 64)

    def read_frame(self, frame: int) -> Array:
        import imagecodecs

        file, packed = self._file, self._packed(frame)
        # With room for just one frame, a damaged one cannot claim more memory.
        room = np.empty(file.layout.frame_bytes, np.uint8).data
        if self._codec == "dicomrle":
            image = np.frombuffer(imagecodecs.dicomrle_decode(packed, "u1", out=room), np.uint8)
            planes = image.reshape(-1, file.channels * file.layout.dtype.itemsize)
            planes = planes.reshape(planes.shape[::-1]).T.reshape(-1, file.layout.dtype.itemsize)
            image = planes.copy().view(file.layout.dtype.newbyteorder(">"))
            image = image.reshape(-1, file.shape[2], file.channels)
        else:
            image = getattr(imagecodecs, f"{self._codec}_decode")(packed, out=room)
        if np.atleast_3d(image).shape != (*file.shape[1:], file.channels):
            raise InputError(
                f"{file.path} is damaged: frame {frame} has shape {image.shape}, but its tags say "
                f"{file.shape[1]} x {file.shape[2]}. Export it again."
            )
        return np.asarray(image.astype(file.layout.dtype))

    def _first_fragments(self) -> Sequence[int]:
        """Of each frame, and the end. pydicom's get_frame would search anew for every frame."""
        from pydicom.encaps import generate_fragmented_frames

        file, frames = self._file, self._file.shape[0]
        if len(self._starts) == frames + 1:
            return range(frames + 1)
        with reading(file.path), file.path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stream.seek(file.layout.offset)
            found = generate_fragmented_frames(stream, number_of_frames=frames)
            firsts = [0, *accumulate(map(len, found))]
        if len(firsts) != frames + 1:
            raise _miscounted(file, len(firsts) - 1)
        return firsts

    def _packed(self, frame: int) -> bytes:
        starts, parts = self._starts[self._firsts[frame] : self._firsts[frame + 1] + 1], []
        with self._file.path.open("rb") as stream:
            for start, end in pairwise(starts):
                stream.seek(start + _ITEM_HEADER)
                parts.append(stream.read(end - stream.tell()))
        return b"".join(parts)
