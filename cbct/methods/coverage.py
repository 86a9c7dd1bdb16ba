"""Which angles of the turn were measured, and how much of it each view stands for."""

import numpy as np

from cbct.support.arrays import Floats

TURN = 2 * np.pi
HARMLESS_GAP = np.radians(7.5)  # between views

_SAME_ANGLE = np.radians(2e-4)  # float32 degrees are this coarse after a few turns
_WIDEST_BRIDGE = np.radians(15)
_LONGEST_TAPER = np.radians(30)


def taper(fraction: Floats) -> Floats:
    """Rises smoothly from 0 at 0 to 1 at 1."""
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


class Coverage:
    """Angles in radians, in any order, on a circle of length `period`.

    A hole is a gap whose lines must come from the opposite side. `half_fan` is None if they cannot.
    A narrow gap that the opposite side does not fill is bridged by the views beside it instead.
    """

    def __init__(self, angles: Floats, half_fan: float | None, period: float = TURN) -> None:
        self.period = period
        wrapped = (angles + _SAME_ANGLE) % period - _SAME_ANGLE
        order = np.argsort(wrapped)
        is_new = np.diff(wrapped[order], prepend=-np.inf) > _SAME_ANGLE
        self._stop = np.empty(len(angles), int)  # the distinct angle that each view is at
        self._stop[order] = np.cumsum(is_new) - 1
        self._repeats = np.bincount(self._stop)
        stops = wrapped[order][is_new]

        gaps = np.diff(stops, append=stops[0] + period)
        missing = _find_missing(gaps)
        bridged = missing & (gaps <= _WIDEST_BRIDGE)
        if half_fan is not None:
            bridged[missing] &= _overlaps(stops[missing], gaps[missing], half_fan) > 0
        self._hole_after = missing & ~bridged
        self.widest_bridge = float(gaps[bridged].max(initial=0))
        self.largest_step = float(gaps[~self._hole_after].max())
        # An arc reaches half a step beyond its first and last view.
        steps = np.where(self._hole_after, np.median(gaps[~self._hole_after]), gaps)
        after = np.where(self._hole_after, np.roll(steps, 1), gaps) / 2
        before = np.roll(np.where(self._hole_after, np.roll(steps, -1), gaps), 1) / 2
        self.intervals = ((before + after) / self._repeats)[self._stop]  # Horn (54)
        self.hole_starts = (stops + after)[self._hole_after]
        self.hole_lengths = (gaps - after - np.roll(before, -1))[self._hole_after]

    @property
    def is_full(self) -> bool:
        return not len(self.hole_starts)

    @property
    def arc(self) -> float:
        """All that was measured, in radians."""
        return float(self.period - self.hole_lengths.sum())

    @property
    def repeated_views(self) -> int:
        return len(self._stop) - len(self._repeats)

    def change(self, values: Floats) -> Floats:
        """How much a per-view quantity grows over each view's interval."""
        means = np.bincount(self._stop, values) / self._repeats
        rises = np.where(self._hole_after, 0, np.roll(means, -1) - means)
        return np.asarray(((rises + np.roll(rises, 1)) / 2 / self._repeats)[self._stop])

    def window(self, angles: Floats) -> Floats:
        """1 well inside what was measured, falling smoothly to 0 in each hole."""
        width = min(_LONGEST_TAPER, self.arc / 4 / max(1, len(self.hole_starts)))
        result = np.ones_like(angles)
        for start, length in zip(self.hole_starts, self.hole_lengths, strict=True):
            past_start = (angles - start) % self.period
            result *= taper(np.minimum(past_start - length, self.period - past_start) / width)
        return result

    def unmeasured(self, half_fan: float) -> float:
        """By how many radians holes overlap the views that measure their lines again."""
        return float(_overlaps(self.hole_starts, self.hole_lengths, half_fan).max(initial=0))


def _overlaps(starts: Floats, lengths: Floats, half_fan: float) -> Floats:
    middles, halves = starts + lengths / 2, lengths / 2
    from_opposite = np.abs((middles[:, None] - middles) % TURN - np.pi)
    return np.asarray((halves[:, None] + halves + 2 * half_fan - from_opposite).max(1, initial=-1))


def _find_missing(gaps: Floats) -> np.typing.NDArray[np.bool_]:
    """Gaps far wider than the usual step or those beside them, so a sparse turn has none."""
    holes = np.zeros(len(gaps), bool)
    if len(gaps) < 2:
        return holes
    for index in np.flatnonzero(gaps > np.radians(2)):
        gap, others = gaps[index], np.roll(gaps, -index)[1:]
        reach = min(gap, np.radians(5))
        beside = max(side[np.cumsum(side) - side < reach].max() for side in (others, others[::-1]))
        wide = gap > _WIDEST_BRIDGE and gap > 10 * np.median(others)
        holes[index] = wide or gap > 3.001 * beside
    return holes
