"""What the corrections must measure on the scan itself, kept so that it is measured only once."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from cbct.pixels.lazy import Step
from cbct.support.arrays import Array, as_slice
from cbct.tables import PartialStripes


@dataclass(eq=False)
class RingTable:
    """The stripes in the rows from `first_row` on of the stored detector."""

    first_row: int
    known: Array  # (row,)
    offsets: Array  # (row, column)
    gaps: Array  # (row, column)
    partial: list[list[tuple[int, Array]]]  # for each row: columns, with an offset for each knot

    @classmethod
    def unknown(cls, shape: tuple[int, int]) -> Self:
        images = np.zeros(shape, np.float32), np.zeros(shape, bool)
        return cls(0, np.zeros(shape[0], bool), *images, [[] for _ in range(shape[0])])

    def of_rows(self, rows: range) -> Self:
        part = as_slice(rows)
        images = self.offsets[part], self.gaps[part]
        return type(self)(rows.start, self.known[part], *images, self.partial[part])

    def learn(self, other: "RingTable") -> None:
        """This covers the whole detector."""
        for line in np.flatnonzero(other.known):
            row = other.first_row + line
            self.offsets[row], self.gaps[row] = other.offsets[line], other.gaps[line]
            self.partial[row], self.known[row] = other.partial[line], True

    def partial_stripes(self) -> PartialStripes | None:
        if not (stripes := [stripe for row in self.partial for stripe in row]):
            return None
        columns, offsets = zip(*stripes, strict=True)
        starts = np.cumsum([0, *map(len, self.partial)], dtype=np.int32)
        return PartialStripes(starts, np.array(columns, np.int32), np.array(offsets, np.float32))


@dataclass(eq=False)
class Survey:
    """Plain values, so that they can be stored with a job and sent to its workers."""

    view_terms: Array  # with NaN for what is not known yet
    rings: RingTable | None = None
    threshold: float | None = None  # of bad pixels
    shaded: Array | None = None  # the columns beside which the air is measured
    # (view, row): where the pass for the rings met no bad pixel. It only saves time, so
    # `as_arrays` and `of_rows` leave it out.
    sound: Array | None = None

    def tables(self, last: Step) -> dict[Step, dict[str, Any]]:
        """Its fields of a `Calibration`, for the steps up to `last`."""
        bad_pixels = {"threshold": self.threshold, "sound": self.sound}
        result: dict[Step, dict[str, Any]] = {Step.BAD_PIXELS: bad_pixels}
        if (rings := self.rings) is not None and last >= Step.RINGS:
            result[Step.RINGS] = {
                "offsets": rings.offsets,
                "partial": rings.partial_stripes(),
                "gaps": rings.gaps if rings.gaps.any() else None,
            }
        return result

    def of_rows(self, rows: range) -> Self:
        """All that these rows of the stored detector need."""
        return replace(self, rings=self.rings and self.rings.of_rows(rows), sound=None)

    def learn(self, other: "Survey") -> None:
        """From another survey of the same scan with the same corrections."""
        self.view_terms[:] = other.view_terms
        self.threshold, self.shaded = other.threshold, other.shaded
        if self.rings is not None and other.rings is not None:
            self.rings.learn(other.rings)

    def as_arrays(self) -> dict[str, Any]:
        """Without what is None."""
        arrays = {"view_terms": self.view_terms, "threshold": self.threshold, "shaded": self.shaded}
        if (rings := self.rings) is not None:
            arrays |= {"known": rings.known, "offsets": rings.offsets, "gaps": rings.gaps}
            if (partial := rings.partial_stripes()) is not None:
                arrays |= {f"partial_{name}": values for name, values in vars(partial).items()}
        return {name: values for name, values in arrays.items() if values is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        threshold = float(arrays["threshold"]) if "threshold" in arrays else None
        survey = cls(arrays["view_terms"], threshold=threshold, shaded=arrays.get("shaded"))
        if "known" in arrays:
            starts = arrays.get("partial_starts", np.zeros(len(arrays["known"]) + 1, int))
            partial = [
                [(arrays["partial_columns"][n], arrays["partial_offsets"][n]) for n in range(*ends)]
                for ends in pairwise(starts)
            ]
            survey.rings = RingTable(0, arrays["known"], arrays["offsets"], arrays["gaps"], partial)
        return survey
