"""What the change from each view to the next says: their order, and which of them are spoilt."""

from dataclasses import dataclass

import numpy as np

from cbct.checks.sampling import Sinogram, turning_angles
from cbct.geometry.ordering import ViewOrder, numbers_in_list
from cbct.pixels.corrections import bin_pixels
from cbct.support.arrays import Array, Floats, spread

_SAMPLES = 32
_FEWEST_VIEWS = 12
_ORDERS: tuple[ViewOrder, ...] = ("text", "text-from-1", "angle")
_TIMES_THE_USUAL = 8
_SMALLEST_JUMP = 0.015  # of the peak; a view whose level is off by twice that makes it
_LONGEST_RUN = 0.1  # of the views


def true_order(sinogram: Sinogram, numbers: Array, all_angles: Floats) -> ViewOrder | None:
    """A way of sorting the views under which they follow one another far more smoothly.

    `numbers` are the sinogram's views in the whole scan, whose angles in radians are `all_angles`.
    """
    if len(numbers) < _FEWEST_VIEWS:
        return None
    profiles = _shapes(sinogram)
    given = _distances(profiles, sinogram.angles)
    if _is_interlaced(all_angles):  # sorted or not, each of its turns is smooth
        around = np.argsort(sinogram.angles % (2 * np.pi))
        given = _distances(profiles[around], sinogram.angles[around])
    rivals = {
        order: _distances(
            profiles, all_angles[numbers_in_list(order, np.degrees(all_angles))][numbers]
        )
        for order in _ORDERS
    }
    order = min(rivals, key=lambda name: np.sum(rivals[name] ** 2))
    rival, floor = rivals[order], 1e-3 * float(np.abs(profiles).max()) + 1e-30
    error = np.sqrt((given.var() + rival.var()) / len(given))
    is_smoother = given.mean() - rival.mean() > 4.5 * error + floor
    has_no_jumps = np.mean(given**2) > 3 * (np.mean(rival**2) + floor**2)
    return order if is_smoother or has_no_jumps else None


def _is_interlaced(angles: Floats) -> bool:
    """Whether several turns, each begun a little further on, together fill one turn evenly."""
    turned, gaps = np.unwrap(angles), np.diff(np.sort(angles % (2 * np.pi)))
    step = 2 * np.pi / len(angles)
    is_even = np.abs(gaps - step).max() < step / 4
    return bool(is_even and np.ptp(turned) > 3 * np.pi and np.ptp(np.diff(turned)) > step / 2)


def is_shuffled(sinogram: Sinogram) -> bool:
    """Whether views are far more like some other view than like the one at the next angle."""
    profiles = _shapes(sinogram)
    if len(profiles) < 36:
        return False
    some = profiles[spread(len(profiles), 64)]
    apart = np.sqrt(((some[:, None] - profiles) ** 2).mean(axis=2))
    nearest = np.median(np.partition(apart, 1)[:, 1])
    following = np.percentile(_distances(profiles, sinogram.angles), 70)
    return bool(following > max(5 * nearest, 0.5 * np.median(apart), 0.05 * profiles.std()) > 0)


def _shapes(sinogram: Sinogram) -> Array:
    profiles = _profiles(sinogram)
    return np.asarray(profiles - profiles.mean(axis=1, keepdims=True))


def _profiles(sinogram: Sinogram) -> Array:
    width = max(1, len(sinogram.fans) // _SAMPLES)
    return np.asarray(bin_pixels(sinogram.values[:, None], 1, width)[:, 0], np.float64)


def _distances(profiles: Array, angles: Floats) -> Floats:
    in_turn = profiles[np.argsort(turning_angles(angles), kind="stable")]
    return np.asarray(np.sqrt((np.diff(in_turn, axis=0) ** 2).mean(axis=1)))


@dataclass(frozen=True)
class Breaks:
    """As places in the sinogram."""

    spoilt: list[int]
    jumps: list[tuple[int, int]]  # between these two views, for good
    level_steps: list[tuple[int, int]]  # the same, but only the level changes


def find_breaks(sinogram: Sinogram, *, is_level_corrected: bool) -> Breaks:
    """A turn moves matter only so far from view to view. More than that is a break."""
    if len(sinogram.views) < _FEWEST_VIEWS:
        return Breaks([], [], [])
    angles = turning_angles(sinogram.angles)
    order = np.argsort(angles, kind="stable")
    walk = _Walk(_profiles(sinogram)[order], angles[order], is_level_corrected)
    spoilt, jumps, steps = walk.breaks()
    places = [[(int(order[a]), int(order[b])) for a, b in pairs] for pairs in (jumps, steps)]
    return Breaks(sorted(order[spoilt].tolist()), *places)


class _Walk:
    def __init__(self, profiles: Array, angles: Floats, is_level_corrected: bool) -> None:
        floors = np.minimum(profiles[:, 0], profiles[:, -1])[:, None]
        self._profiles = profiles - (floors if is_level_corrected else np.median(floors))
        self._angles = angles
        self._sums = np.cumsum(self._profiles, axis=1) / profiles.shape[1]
        self._mass = float(np.median(np.abs(self._profiles).mean(axis=1)))
        self._steps = np.abs(np.diff(self._sums, axis=0)).mean(axis=1)
        peak = float(np.median(np.abs(self._profiles).max(axis=1)))
        self._least = max(_TIMES_THE_USUAL * np.median(self._steps), _SMALLEST_JUMP * peak, 1e-30)

    def _moved(self, first: int, second: int) -> float:
        """The matter that would have to move between two views, times how far, in widths."""
        return float(np.abs(self._sums[first] - self._sums[second]).mean())

    def _allowed(self, first: int, second: int) -> float:
        # Matter at the rim moves half a width for each radian; on average it is well inside.
        return max(self._least, 0.4 * self._mass * abs(self._angles[second] - self._angles[first]))

    def breaks(self) -> tuple[list[int], list[tuple[int, int]], list[tuple[int, int]]]:
        count = len(self._sums)
        longest = max(2, int(_LONGEST_RUN * count))
        spoilt: list[int] = []
        lasting, resumed = [], 0
        for last in np.flatnonzero(self._steps > self._least).tolist():
            if last < resumed or self._steps[last] <= self._allowed(last, last + 1):
                continue
            if self._is_narrow(last):
                continue
            if (again := self._resumption(last, longest)) is not None:
                if self._is_sudden(last, again - 1):
                    spoilt += range(last + 1, again)
                    resumed = again
            elif not self._is_sudden(last, last):
                continue
            elif last < longest and self._is_odd(last, last + 1):
                spoilt = list(range(last + 1))
            elif count - last <= longest + 1 and self._is_odd(last + 1, last):
                spoilt += range(last + 1, count)
                break
            elif self._stands_alone(last):
                lasting.append((last, last + 1))
        steps = [pair for pair in lasting if self._differ_in_level(*pair)]
        return spoilt, [pair for pair in lasting if pair not in steps], steps

    def _resumption(self, last: int, longest: int) -> int | None:
        """The first later view that carries on from `last`."""
        for view in range(last + 2, min(len(self._sums), last + longest + 2)):
            moved = self._moved(last, view)
            if moved < min(self._allowed(last, view), self._steps[view - 1] / 2):
                return view
        return None

    def _is_narrow(self, step: int) -> bool:
        """As when a thin plate is seen edge on, or a small part leaves the detector."""
        changes = np.sort(np.abs(self._profiles[step + 1] - self._profiles[step]))
        changes -= np.median(changes)
        narrow = changes[-max(1, len(changes) // 6) :].sum()
        whole = np.abs(self._profiles[step + 1] - self._profiles[step]).sum()
        return bool(narrow > 0.5 * whole)

    def _is_sudden(self, entry: int, exit: int) -> bool:
        """Unlike a pillar of the rig that passes through the beam, over many views."""
        sides = (entry, self._steps[max(0, entry - 5) : entry]), (exit, self._steps[exit + 1 :][:5])
        return all(self._steps[step] > 4 * np.median(near) for step, near in sides if len(near) > 2)

    def _stands_alone(self, step: int) -> bool:
        near = self._steps[max(0, step - 8) : step + 9]
        return bool(np.sum(near > self._steps[step] / 3) <= 2)

    def _is_odd(self, view: int, other: int) -> bool:
        """Whether it is the less usual of the two."""
        usual = np.median(self._sums, axis=0)
        return bool(
            np.abs(self._sums[view] - usual).sum() > np.abs(self._sums[other] - usual).sum()
        )

    def _differ_in_level(self, first: int, second: int) -> bool:
        difference = self._profiles[second] - self._profiles[first]
        return bool(difference.std() < 0.5 * abs(difference.mean()))
