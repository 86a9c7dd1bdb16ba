"""What a backend provides. `cbct.engine` is its only caller."""

from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cbct.errors import InputError, ResourceError
from cbct.tables import Batch, Calibration, Slab, Tables

# How far a backend may be from the oracle: the largest error over the largest value.
FLOAT32_TOLERANCE = 1e-4
TEXTURE_TOLERANCE = 2e-3  # a weight of 8 bits is off by up to 1 / 512


class NotFiniteError(InputError):
    """Raised by `add` or, at the latest, by `finish`, with the first such view."""

    def __init__(self, view: int) -> None:
        super().__init__(view)
        self.view = view

    def __str__(self) -> str:
        return (
            f"View {self.view} holds NaN or infinity. Repair those pixels, for example with "
            "scan.corrected(bad_pixels=True) or --bad-pixels, or skip the view with --skip-views."
        )


class DeviceMemoryError(ResourceError):
    """The device ran out of its own memory; the loop tries again with thinner slabs."""


class Accumulator(Protocol):
    """One slab being summed."""

    def add(self, batch: Batch) -> None:
        """Weight, filter and backproject. The work may still be running on return."""

    def turn_to(self, tables: Tables, slab: Slab, calibration: Calibration | None) -> None:
        """Keep the sums, and go on with other views and rows for the same slices.

        Only for the direct sum. The grid, the spans and the kind of backprojection stay the same.
        """

    def finish(self) -> None:
        """Wait for the work and leave the sum in the array given to `accumulate`."""


class Device(Protocol):
    """Something that sums slabs, one at a time: the CPU's cores together, or one GPU."""

    @property
    def backend(self) -> str: ...

    @property
    def description(self) -> str: ...

    def batches(self, tables: Tables) -> list[list[range]]:
        """Each batch as runs of views.

        They depend on neither slab nor free memory, so that sums repeat.
        """

    def host_bytes(self, tables: Tables, slab: Slab) -> int:
        """The host memory that an accumulator takes, beside the slab and the batches."""

    def fits(self, tables: Tables, slab: Slab) -> bool:
        """Whether the device's own free memory and limits allow this slab."""

    def accumulate(
        self,
        tables: Tables,
        slab: Slab,
        calibration: Calibration | None,
        out: NDArray[np.float32] | Any,
    ) -> AbstractContextManager[Accumulator]:
        """Start a slab, in any thread. `out` is C-contiguous float32 with arbitrary contents."""


class Download(Protocol):
    """Finished sums that are still in a device's own memory."""

    def run(self) -> None:
        """Copy them to the array given to `accumulate`, in any thread and beside the next slab."""

    def close(self) -> None:
        """Give the device's memory back. Not to be called during `run`."""


@runtime_checkable
class Detachable(Protocol):
    """The accumulator of a `DeviceWithMemory`."""

    def detach(self) -> Download | None:
        """Instead of `finish`: wait for the work, and return what is left to do, if anything."""


@runtime_checkable
class DeviceWithMemory(Protocol):
    """A device that sums in memory of its own, where one slab can wait while the next is summed."""

    def fits_beside(self, tables: Tables, slab: Slab, more_slices: int) -> bool:
        """Like `fits`, if it held that many more finished slices than now, or fewer if below 0."""
