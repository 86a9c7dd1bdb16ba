"""The row filter, as kernels/cpu/arguments.h reads it."""

from typing import Any

import numpy as np

from cbct.backends.cpu_calibration import plain
from cbct.tables import Convolution, Tables

_SHORTEST_IN_FIFTHS = 640  # shorter rows take too little time to be worth a change of rounding
_MOST_MISSING = 1 / 16  # taps, as a share of a row; they are summed one by one


def filter_arguments(tables: Tables) -> dict[str, Any]:
    row_filter = tables.row_filter
    size, spectrum, missing, matrix = 0, None, None, None
    if isinstance(row_filter, Convolution):
        size = transform_size(row_filter, resampled=tables.resampled)
        spectrum = (row_filter.spectrum(size) / size).view(np.float64)
        missing = row_filter.missing_taps(size) if size < len(row_filter.taps) else None
    else:
        matrix = row_filter.matrix
    return {
        "filtered_columns": row_filter.outputs,
        "fft_size": size,
        "spectrum": plain(spectrum),
        "missing_taps": plain(missing),
        "missing_count": 0 if missing is None else len(missing),
        "matrix": plain(matrix, np.float64),
    }


def transform_size(convolution: Convolution, *, resampled: bool) -> int:
    """A power of two, or three quarters or five eighths of one."""
    taps, row = len(convolution.taps), min(convolution.inputs, convolution.outputs)
    whole = max(8, 1 << (taps - 1).bit_length())
    # Resampling makes a detector 5/4 as wide as its usual power of two, and a few columns more.
    # Other rows seldom have that length, and keep the sizes that fix their results' last bits.
    fifths = whole * 5 // 8
    if resampled and fifths >= _SHORTEST_IN_FIFTHS and taps - fifths <= _MOST_MISSING * row:
        return fifths
    return whole * 3 // 4 if taps <= whole * 3 // 4 else whole
