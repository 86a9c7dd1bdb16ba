"""From sums to stripes, in two pure steps: each row by itself, then with its neighbours."""

from typing import NamedTuple

import numpy as np

from cbct.pixels.stripes.faulty import faulty_pixels
from cbct.pixels.stripes.partial import Partial, partial_stripes
from cbct.pixels.stripes.profiles import Profiles, shared_by_neighbours, still_profiles
from cbct.pixels.stripes.steady import steady_stripes
from cbct.pixels.stripes.table import fill
from cbct.pixels.sums import Sums
from cbct.support.arrays import Array, Floats, as_slice

FEWEST_COLUMNS = 20


class Examined(NamedTuple):
    """What some rows say, each by itself."""

    filled: Array
    partial: list[list[Partial]]
    profiles: Profiles


def examine(sums: Sums, mirrored: Floats) -> Examined:
    """`mirrored` is (row, column): the column on the other side of the axis, or -1."""
    filled, means = faulty_pixels(sums, mirrored), sums.means.copy()
    fill(means, filled)
    partial = partial_stripes(means, mirrored)
    for row, stripes in enumerate(partial):
        for column, offsets in stripes:
            means[:, row, column] -= offsets
    return Examined(filled, partial, still_profiles(means))


def steady_offsets(profiles: Profiles, rows: range, mirrored: Floats) -> Array:
    """For these rows of `profiles`, which must hold their neighbours too. `mirrored` is theirs.

    What neighbours share holds most of the object but little of the errors of single pixels, and
    the rest is the other way about. So each is far easier to split than their sum.
    """
    bends, doubt = (part[as_slice(rows)] for part in profiles)
    shared = shared_by_neighbours(profiles.bends, rows)
    parts = (steady_stripes(Profiles(part, doubt), mirrored) for part in (shared, bends - shared))
    return np.asarray(sum(parts), np.float32)
