"""HDF5's usual filters, undone by libraries that let several threads work at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_DEFLATE, _SHUFFLE, _FLETCHER32, _SZIP = 1, 2, 3, 4
_BZIP2, _LZF, _BLOSC, _LZ4, _BITSHUFFLE, _ZSTD = 307, 32000, 32001, 32004, 32008, 32015

_BITSHUFFLE_WITH_LZ4 = 2
_HEADER = 12  # bytes: the chunk's size in 8, and a block's in 4


class Filter(NamedTuple):
    number: int
    values: tuple[int, ...]  # its parameters, as HDF5 stores them

    @property
    def can_be_undone(self) -> bool:
        if self.number == _BITSHUFFLE and self.values[4:5] != (_BITSHUFFLE_WITH_LZ4,):
            return False
        return self.number in _DECODERS

    def undo(self, packed: Any, size: int) -> Any:
        """Bytes to bytes, and no more than `size` of them. It raises if the data are damaged."""
        return _DECODERS[self.number](packed, size, self.values)


def _codecs() -> Any:
    import imagecodecs

    return imagecodecs


def _unshuffle(packed: Any, _: int, values: tuple[int, ...]) -> Any:
    # Shifts of whole planes vectorise, where a copy to every nth byte does not.
    *lower, highest = np.frombuffer(packed, np.uint8).reshape(values[0], -1)
    words = highest.astype(f"<u{values[0]}")
    for plane in reversed(lower):
        words <<= 8
        words |= plane
    return words.view(np.uint8)


def _verify(packed: Any, *_: object) -> Any:
    body, checksum = memoryview(packed)[:-4], int.from_bytes(packed[-4:], "little")
    if _codecs().h5checksum_fletcher32(body) != checksum:
        raise ValueError("the checksum is wrong")
    return body


def _unszip(packed: Any, size: int, values: tuple[int, ...]) -> Any:
    return _codecs().szip_decode(packed, *values, header=True, out=size)


def _unbitshuffle(packed: Any, size: int, values: tuple[int, ...]) -> Any:
    """Its blocks are framed as the LZ4 filter's are, but for two differences."""
    itemsize, block = values[2], int.from_bytes(packed[8:_HEADER], "big")
    # The items beyond a multiple of 8 follow as they are.
    shuffled, start = size - size % (8 * itemsize), _HEADER
    for first in range(0, shuffled, block):
        length = int.from_bytes(packed[start : start + 4], "big")
        if length == min(block, shuffled - first):  # which the LZ4 filter takes as not compressed
            raise ValueError("a block kept its size")
        start += 4 + length
    whole = memoryview(packed)
    framed = whole if shuffled == size else shuffled.to_bytes(8, "big") + whole[8:start]
    bits = _codecs().lz4h5_decode(framed, out=shuffled)
    items = _codecs().bitshuffle_decode(bits, itemsize=itemsize, blocksize=block // itemsize)
    return items if shuffled == size else bytes(items) + whole[start:]


def _plain(name: str, **options: Any) -> Callable[[Any, int, tuple[int, ...]], Any]:
    return lambda packed, size, _: getattr(_codecs(), name)(packed, out=size, **options)


_DECODERS: dict[int, Callable[[Any, int, tuple[int, ...]], Any]] = {
    _DEFLATE: _plain("deflate_decode"),
    _SHUFFLE: _unshuffle,
    _FLETCHER32: _verify,
    _SZIP: _unszip,
    _BZIP2: _plain("bz2_decode"),
    _LZF: _plain("lzf_decode"),
    _BLOSC: _plain("blosc_decode", numthreads=1),
    _LZ4: _plain("lz4h5_decode"),
    _BITSHUFFLE: _unbitshuffle,
    _ZSTD: _plain("zstd_decode"),
}
