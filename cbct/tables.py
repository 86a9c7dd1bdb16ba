"""What a method hands to a backend: tables and matrices, with no word of scans or files.

A view passes through these stages, which `backends/numpy.py` spells out:

    stored pixels -> measured line integrals -> upright detector -> weighted -> filtered -> slab

Rows and voxels are always numbered on the whole detector and grid, so that a backend can do the
same arithmetic for a voxel whichever slab it is in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbct.patches import Entry, Hierarchy
from cbct.support.arrays import Array, Floats, as_slice, pieces

MIN_TRANSMISSION = 1e-6
PIXEL_TYPES = (np.uint16, np.float16, np.float32, np.float64)  # that backends read

# Keys' six-point cubic: the weight of pixel floor(x) - 2 + k is the polynomial in row k, highest
# power first, of the fraction of x. The four-point cubic visibly widens edges.
RESAMPLING_CUBICS = (
    np.array(
        [
            [1, -2, 1, 0],
            [-7, 15, -8, 0],
            [16, -28, 0, 12],
            [-16, 20, 8, 0],
            [7, -6, -1, 0],
            [-1, 1, 0, 0],
        ]
    )
    / 12
)


@dataclass(frozen=True, eq=False)
class Convolution:
    """filtered[j] = sum over i of taps[j - i + inputs - 1] * row[i]."""

    taps: Floats
    inputs: int

    @property
    def outputs(self) -> int:
        return len(self.taps) - self.inputs + 1

    def spectrum(self, size: int) -> NDArray[np.complex128]:
        """The multiplier for a transform of `size`; the result starts at 0.

        One that is shorter than the taps must be mended with `missing_taps`.
        """
        kept = self.taps[-size:]
        return np.fft.fft(np.roll(np.pad(kept, (0, size - len(kept))), self.outputs - len(kept)))

    def missing_taps(self, size: int) -> Floats:
        """What such a transform lacks of the first taps, if it is too short and so wraps round."""
        return np.asarray(self.taps[:-size] - self.taps[size:])


@dataclass(frozen=True, eq=False)
class MatrixFilter:
    """filtered = matrix @ row: a filter that varies along the row."""

    matrix: Floats

    @property
    def inputs(self) -> int:
        return int(self.matrix.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.matrix.shape[0])


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """Where a ray lands on a curved or uneven detector, tabulated at a / w = 0, 1, 2, ...

    Both tables are interpolated linearly and keep their end values, which lie off the detector.
    """

    columns: Floats
    cosines: Floats  # depth over distance on an arc; 1 on a flat detector


@dataclass(frozen=True, eq=False)
class TiltedLines:
    """The row filter takes a derivative of the weighted views, along lines that cross the rows.

    With m the mean of columns i and i + 1, and d their difference, the derivative at i is

        (m in the next view - m in the view before) / 2 + turn * (
            along[i] * d + down[i] * (row - row_origin) * (m a row on - m a row back) / 2
            + level[i] * m)

    and 0 in the last column. The first and last view of a batch repeat, as do the detector's rows.
    Line n takes its column i from row starts[n] + slopes[n] * i. After the filter, each pixel takes
    its value from line `places[row, column]`. Both interpolate with Keys' four-point cubic, and
    clamp the position and each tap.
    """

    along: Floats
    down: Floats
    level: Floats
    row_origin: float
    starts: Floats
    slopes: Floats
    places: NDArray[np.float32]
    softness: float | None  # if batches carry windows: the rows over which their edges rise


@dataclass(frozen=True, eq=False)
class Bundles:
    """Views that see a square grid about the axis alike, so that a backend may share work.

    Turn a voxel k % 4 times from (x, y) to (nx - 1 - y, x), and for k >= 4 then exchange x and y.
    Member k sees the result at the depth and row at which member 0 sees the voxel. The column is
    the same too, but for k >= 4 mirrored about `axis_column`.
    """

    members: NDArray[np.int64]  # (bundle, 4 or 8): each view once, and -1 for none
    axis_column: float

    @property
    def fold(self) -> int:
        return int(self.members.shape[1])


@dataclass(frozen=True, eq=False)
class Mirror:
    """Slice z and slice `slice_sum - z` are mirror images in the source's plane.

    In every view, their voxels have the same column and weight, and rows that add up to `row_sum`.
    """

    slice_sum: int
    row_sum: int
    rows_rise: bool  # with z


@dataclass(frozen=True, eq=False)
class Tables:
    """All that is the same for every view and slab."""

    views: int
    grid_shape: tuple[int, int, int]
    measured_shape: tuple[int, int]
    upright_shape: tuple[int, int]  # the measured shape, unless `resampled`
    resampled: bool  # batches carry homographies
    axial_taps: Floats | None  # odd, symmetric; across rows, repeating the first and last row
    row_filter: Convolution | MatrixFilter
    column_map: ColumnMap | None
    rows_diverge: bool  # false in a stack of fans
    z_aligned: bool  # a and w do not depend on z, so a voxel column sees one detector column
    background: float  # the value that voxels start from
    bundles: Bundles | None = None
    hierarchy: Hierarchy | None = None  # takes the place of the direct sum
    # (pair, 2): the second view sees voxel (nx - 1 - x, ny - 1 - y) as the first sees (x, y). Each
    # view is there once. Those that have no opposite come last, beside -1.
    opposites: NDArray[np.int64] | None = None
    mirror: Mirror | None = None
    lines: TiltedLines | None = None  # not with axial taps, a column map or any symmetry
    # If batches carry shares: the voxels from one of their knots to the next, along (z, y, x).
    knot_spacing: tuple[int, int, int] | None = None
    adds_row_sums: bool = False  # batches carry sum_gains; only with axial taps

    def runs(self, size: int) -> list[range]:
        """All views in batches. With lines, the first and last of each serve only as neighbours."""
        if self.lines is None:
            return pieces(range(self.views), size)
        inner = pieces(range(1, self.views - 1), max(1, size - 2))
        return [range(run.start - 1, run.stop + 1) for run in inner]

    def knots(self, slices: range) -> tuple[range, range, range]:
        """The z, y and x of the knots that surround these slices."""
        assert self.knot_spacing is not None
        voxels = slices, range(self.grid_shape[1]), range(self.grid_shape[2])
        z, y, x = (
            range(own[0] // step * step, own[-1] + step + 1, step)
            for own, step in zip(voxels, self.knot_spacing, strict=True)
        )
        return z, y, x


@dataclass(frozen=True, eq=False)
class Slab:
    """Some slices of the grid, and the rows that each stage must supply for them.

    No range is empty. `filtered_rows` starts at an even row and ends at one or at the detector's
    end, so a filter that takes rows in pairs rounds the same way in every slab.
    """

    slices: range
    filtered_rows: range
    weighted_rows: range  # other than the filtered rows only with axial taps or lines
    measured_rows: range  # other than the weighted rows only when resampled
    spans: NDArray[np.int32] | None  # (slice, y, 2): only x in [start, stop) is added to
    calibration: "Calibration | None" = None  # the feed adds it; it bears on a device's memory
    lines: range | None = None  # the tilted lines, which start and end as `filtered_rows` do


# What `Calibration` needs to know of each view.
VIEW_TERMS = np.dtype(
    [("blank", "f4"), ("time", "f4"), ("air", "f4"), ("knot", "i4"), ("share", "f4")]
)


@dataclass(frozen=True, eq=False)
class PartialStripes:
    """The few pixels whose offsets change during the scan, listed row by row."""

    starts: NDArray[np.int32]  # (row + 1,): where each row's pixels start in the list
    columns: NDArray[np.int32]  # (pixel,)
    offsets: NDArray[np.float32]  # (pixel, knot)


@dataclass(frozen=True, eq=False)
class Calibration:
    """How stored pixels become the measured line integrals, in the order of these fields.

    A step without its table is left out. Images cover the whole stored detector. The layers in
    `cbct/pixels` spell the steps out, so the oracle gets only `dark`, `gain` and repaired counts.

    stored_rows: those that a batch holds: the measured rows before binning, and their neighbours.
    view_terms: (view,) of VIEW_TERMS. A view's entry is valid once a batch holds that view.
    dark, gain: p = -log(max((pixel - dark) * gain, MIN_TRANSMISSION)). A dead pixel has an infinite
        dark. A pixel that is not above its dark takes the transmission between its nearest good
        neighbours in the row, or `blank` if there are none, as a count that its type can hold.
    donors: (row, 2), the live rows between which a wholly dead row lies; for a live row, itself.
    growth: p += log(1 + growth * time).
    threshold: a pixel that stands out by more is replaced by the median of its neighbours.
    sound: (view, row), true where that is known to replace nothing, so the search may be skipped.
    subtracts_air: p -= air.
    offsets: p -= offsets.
    partial: its pixels also lose their offset at `knot`, or `share` of the way to the next.
    gaps: these pixels are interpolated along the row.
    polynomial: p = polyval(polynomial, p).
    binning: the (rows, columns) that are averaged.
    starved, replaced: (view, row). `record` notes here how many pixels were repaired.
    numbers: where each view of the `Tables` is in the four tables above that count views.
    """

    stored_shape: tuple[int, int]
    stored_rows: range
    view_terms: NDArray[np.void] | None = None
    dark: NDArray[np.float32] | None = None
    gain: NDArray[np.float32] | None = None
    donors: NDArray[np.int32] | None = None
    growth: NDArray[np.float32] | None = None
    threshold: float | None = None
    sound: NDArray[np.bool_] | None = None
    subtracts_air: bool = False
    offsets: NDArray[np.float32] | None = None
    partial: PartialStripes | None = None
    gaps: NDArray[np.bool_] | None = None
    polynomial: NDArray[np.float32] | None = None
    binning: tuple[int, int] = (1, 1)
    starved: NDArray[np.int32] | None = None
    replaced: NDArray[np.int32] | None = None
    numbers: Array | None = None

    def unbinned(self, measured_rows: range) -> range:
        return range(measured_rows.start * self.binning[0], measured_rows.stop * self.binning[0])

    def terms_of(self, views: Sequence[int]) -> NDArray[np.void]:
        if self.view_terms is None:
            return np.zeros(len(views), VIEW_TERMS)
        return self.view_terms.take(self._numbers_of(views))

    def sound_rows(self, views: Sequence[int], measured_rows: range) -> NDArray[np.bool_] | None:
        return None if self.sound is None else self.sound[self._place_of(views, measured_rows)]

    def record(
        self, views: Sequence[int], measured_rows: range, repairs: NDArray[np.int32]
    ) -> None:
        """`repairs` is (view, unbinned row, 2): the pixels that were starved, and replaced."""
        place = self._place_of(views, measured_rows)
        for kind, tally in enumerate((self.starved, self.replaced)):
            if tally is not None:
                tally[place] = repairs[..., kind]

    def _place_of(self, views: Sequence[int], measured_rows: range) -> tuple[Array, slice]:
        return self._numbers_of(views), as_slice(self.unbinned(measured_rows))

    def _numbers_of(self, views: Sequence[int]) -> Array:
        return np.asarray(views) if self.numbers is None else self.numbers.take(views)


@dataclass(frozen=True, eq=False)
class Batch:
    """Some views, cut to one slab's rows.

    pixels: (view, measured row, column), or the calibration's stored rows and columns;
        C-contiguous, native, one of PIXEL_TYPES, not to be written to. For input on a GPU, a slice
        of that array as it is.
    homographies: (view, 3, 3), taking an upright (column, row, 1) to the measured (column, row, 1)
        up to scale. The position is clamped to the detector, and so is each of the 6 x 6 taps.
    column_weights, column_terms: (view, upright column); row_terms: (view, weighted row).
        A pixel's weight is column_weight / sqrt(column_term + row_term).
    matrices: (view, 3, 4), taking voxel indices (x, y, z, 1) to (a, b, w), with w > 0.
        column = a / w and r = 1 / w; or, by the column map, column(a / w) and r = cosine / w.
        row = row_origin + b * r, or row_origin + b if rows do not diverge.
        The voxel gains r^2 times the filtered view there: bilinear, and zero off its edges.
    shares: (view, y knot, x knot, z knot). What a voxel gains is multiplied by its share, which is
        trilinear between the knots.
    turns: (view,), for the derivative along tilted lines.
    windows: (view, 2, filtered column), a low and a high row. A filtered pixel is multiplied by
        rise(row - low) * rise(high - row), where rise goes from 0 to 1 as 3 t^2 - 2 t^3 within the
        lines' softness, and is 1/2 at 0.
    sum_gains: (view, filtered row). A filtered row gains this times the sum of the next weighted
        row less that of the one before. The detector's first and last row repeat.
    """

    views: Sequence[int]
    pixels: Any
    homographies: Floats | None
    column_weights: Floats
    column_terms: Floats
    row_terms: Floats
    matrices: Floats
    row_origins: Floats
    entry: Entry | None = None  # with a hierarchy
    shares: NDArray[np.float32] | None = None
    turns: Floats | None = None
    windows: NDArray[np.float32] | None = None
    sum_gains: Floats | None = None
