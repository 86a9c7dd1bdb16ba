"""Array types, and the checks that turn a user's numbers into them."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbct.errors import InputError

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]


class Sliceable(Protocol):
    """An array, or something read like one: an h5py dataset, a memmap, a reader's frames.

    cbct indexes it with slices of step 1 on the leading axes.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


def finite(name: str, values: ArrayLike) -> Floats:
    """A read-only float64 copy of `values`."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers.")
    array.flags.writeable = False
    return array


def per_axis(name: str, values: ArrayLike, axes: int) -> tuple[float, ...]:
    """One number for each axis; a scalar stands for all."""
    array = finite(name, values).ravel()
    if array.size not in (1, axes):
        raise InputError(f"{name} must be one number or {axes}, not {array.size}.")
    return tuple(np.broadcast_to(array, axes).tolist())


def lengths(name: str, values: ArrayLike, axes: int) -> tuple[float, ...]:
    """One positive length for each axis."""
    result = per_axis(name, values, axes)
    if min(result) <= 0:
        raise InputError(f"{name} must be a positive length in mm, not {min(result):g}.")
    return result


def counts(name: str, values: ArrayLike) -> tuple[int, ...]:
    """Positive whole numbers, as in a shape."""
    array = finite(name, values).ravel()
    if (array < 1).any() or (array % 1).any():
        raise InputError(f"{name} must be whole numbers of at least 1, not {values!r:.60}.")
    return tuple(int(n) for n in array)


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop)


def pieces(indices: range, size: int) -> list[range]:
    """Consecutive runs of at most `size`."""
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def runs_of(indices: Array) -> list[range]:
    """The indices, in their order, as runs of step 1."""
    parts = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [range(part[0], part[-1] + 1) for part in parts if len(part)]


def spread(count: int, at_most: int) -> list[int]:
    """Indices evenly spread over range(count)."""
    return sorted({count * n // at_most for n in range(at_most)})


def medians_of_lines(lines: Array) -> Array:
    """Along the last of two axes, of values without NaN, which are reordered."""
    # NumPy's median asks for several ranks at once, and so loses its vectorised selection.
    middle = lines.shape[1] // 2
    lines.partition(middle)
    below = lines[:, middle] if lines.shape[1] % 2 else lines[:, :middle].max(axis=1)
    return np.asarray((below + lines[:, middle]) / 2)


def is_on_gpu(array: object) -> bool:
    """Whether DLPack places the array in CUDA device or managed memory."""
    locate = getattr(array, "__dlpack_device__", None)
    return locate is not None and int(locate()[0]) in (2, 13)


def spans(numbers: ArrayLike, at_most: int = 4) -> str:
    """Whole numbers in rising order, as "3, 7 to 9"."""
    runs = runs_of(np.asarray(numbers, np.int64))
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:at_most]]
    return ", ".join(words) + " and more" * (len(runs) > at_most)


def common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
