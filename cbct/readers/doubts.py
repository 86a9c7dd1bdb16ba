"""Lets the views decide the signs that a scanner's maker does not publish."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from cbct.checks.part_order import Sketch, likeness
from cbct.checks.readings import Witness, pooled
from cbct.checks.verdict import CERTAIN, LIKELY
from cbct.errors import InputError, about, recorded_warnings
from cbct.geometry import Geometry
from cbct.geometry.geometry import raised
from cbct.geometry.pose import axis_column
from cbct.options.scan import ScanOptions
from cbct.readers.header import Header, Setup
from cbct.readers.placement import build_geometry
from cbct.scan import Scan

_MOST_WITNESSES = 3
_SAME_AXIS = 0.3  # columns between readings that are not worth telling apart
_HARMFUL_AXIS = 2.0

# In likeness, of one order of the parts over the other. The wrong one led by 0.04 at most in
# simulated rods, ovals and loose grains, down to 1000 photons a pixel.
_SLIGHT_LEAD, _CLEAR_LEAD = 0.1, 0.25


@dataclass
class Circle:
    """A scan, or one part of a stack, with the options applied."""

    header: Header
    setup: Setup
    geometry: Geometry

    @cached_property
    def witness(self) -> Witness:
        header = self.header
        assert header.frames is not None
        flats = header.flats or header.flats_after or (1.0 if header.units == "counts" else None)
        scan = Scan(
            header.frames, self.geometry, units=header.units, flats=flats, darks=header.darks
        )
        return Witness(scan, (header.frames.decoded_block or (1, 1))[1])


def settle_doubts(scan: Header, circles: list[Circle], options: ScanOptions) -> None:
    """Changes the circles' geometries and heights, and tells `scan` what was found."""
    if options.geometry is not None:
        return
    is_circular = not (options.feed or options.laminography_deg)  # else no rays come in pairs
    inquiry = _Inquiry(scan, circles, options, _MOST_WITNESSES * is_circular)
    has_images = not scan.faults and all(circle.header.frames is not None for circle in circles)
    try:
        with recorded_warnings():  # whoever reads the views is told of their repairs
            inquiry.ask_views(has_images)
    except InputError:  # and of their damage, but may leave those views out and go on
        inquiry = _Inquiry(scan, circles, options, witnesses=0)
        inquiry.ask_views(has_images)
    inquiry.apply()


def _axis_shift(circle: Circle, choice: int) -> float:
    """Of parts that the user named, some may state none."""
    shifts = circle.header.doubts.axis_shifts or (0.0,)
    return shifts[choice if choice < len(shifts) else 0]


class _Inquiry:
    def __init__(
        self, scan: Header, circles: list[Circle], options: ScanOptions, witnesses: int
    ) -> None:
        self._scan, self._circles, self._options = scan, circles, options
        # Neighbours from the middle, since the ends of a stack are often nearly empty.
        self._witnesses = circles[max(0, (len(circles) - witnesses) // 2) :][:witnesses]
        self._is_reversed, self._choice, self._upward = False, 0, 1
        self._notes: list[str] = []
        self._warnings: list[str] = []

    def ask_views(self, has_images: bool) -> None:
        doubts, options = self._circles[0].header.doubts, self._options
        heights = [circle.header.height for circle in self._circles]
        is_stack, has_offsets = np.ptp(heights) > 0, self._apart(0, 1) > _SAME_AXIS
        has_own_angles = options.reverse_angles or options.gives_angles
        if has_images and not has_own_angles and (doubts.direction or is_stack or has_offsets):
            self._ask_direction()
        if has_offsets:
            self._ask_axis(has_images)
        if is_stack and options.part_step is None:
            self._ask_order(has_images)

    def apply(self) -> None:
        self._scan.notes += self._notes
        self._scan.warnings += self._warnings
        for circle in self._circles:
            circle.header.height *= self._upward
            if self._is_reversed or self._choice:
                circle.geometry = self._geometry(circle, self._choice, self._is_reversed)

    def _geometry(self, circle: Circle, choice: int, is_reversed: bool = False) -> Geometry:
        setup = circle.setup
        if choice:
            move = _axis_shift(circle, choice) - _axis_shift(circle, 0)
            setup = replace(setup, offset=np.add(setup.offset, (0, move)))
        if is_reversed and setup.angles_deg is not None:
            start = self._options.angle_start_deg or 0.0
            setup = replace(setup, angles_deg=2 * start - setup.angles_deg)
        return build_geometry(setup, self._options, circle.geometry.shape)

    def _apart(self, first: int, second: int) -> float:
        """The most columns between the axes of two readings."""
        if self._options.offset is not None:
            return 0.0
        return max(self._apart_in(circle, first, second) for circle in self._circles)

    @staticmethod
    def _apart_in(circle: Circle, first: int, second: int) -> float:
        pitch = circle.geometry.detector.pixel[1]
        return abs(_axis_shift(circle, first) - _axis_shift(circle, second)) / pitch

    def _ask_direction(self) -> None:
        if self._circles[0].geometry.beam == "parallel":
            return
        evidence = pooled(circle.witness.for_other_direction() for circle in self._witnesses)
        self._is_reversed = evidence > CERTAIN
        if self._is_reversed:
            self._notes.append(
                f"The views show that the sample turned the other way than {self._scan.format} "
                "files are usually read, so the angles are reversed."
            )
        elif evidence < -LIKELY:
            self._notes.append("The views confirm the direction of turn.")
        else:
            is_unknown = self._circles[0].header.doubts.direction == "unknown"
            (self._warnings if is_unknown else self._notes).append(
                f"The direction of turn of {self._scan.path} is unconfirmed, and its views cannot "
                "tell it. If edges are doubled, add --reverse-angles."
            )

    def _ask_axis(self, has_images: bool) -> None:
        ranked = sorted(self._circles, key=lambda circle: -self._apart_in(circle, 0, 1))
        doubts = ranked[0].header.doubts
        stated = f"{self._scan.path} moves the axis by {doubts.axis_source}"
        if not has_images:
            self._notes.append(f"{stated}, whose sign is unconfirmed; the views will decide it.")
            return
        choices = range(len(doubts.axis_shifts))

        def evidence(better: int, worse: int) -> float:
            return pooled(
                circle.witness.for_axis(
                    self._geometry(circle, better),
                    self._geometry(circle, worse),
                    is_reversed=self._is_reversed,
                )
                for circle in ranked[: len(self._witnesses)]
            )

        for rival in choices[1:]:
            is_unlikely = doubts.is_first_usual or not doubts.axis_shifts[rival]
            if evidence(rival, self._choice) > LIKELY * is_unlikely:
                self._choice = rival
        distances = {rival: self._apart(rival, self._choice) for rival in choices}
        left_open = [
            distance
            for rival, distance in distances.items()
            if distance > _SAME_AXIS and evidence(self._choice, rival) < LIKELY
        ]
        column = axis_column(self._geometry(ranked[0], self._choice))
        if not left_open:
            self._notes.append(f"{stated}. The views show that this means column {column:.2f}.")
            return
        message = (
            f"{stated}, whose sign is unconfirmed, and the views cannot tell it. Column "
            f"{column:.2f} is used, which may be {max(left_open):.2g} off. If edges are doubled, "
            "use --axis auto, or compare slices with cbct align --sheet."
        )
        is_harmful = max(left_open) >= _HARMFUL_AXIS
        (self._warnings if is_harmful else self._notes).append(about("axis", message))

    def _ask_order(self, has_images: bool) -> None:
        self._upward = -1 if self._options.flip_rows else 1
        stated = f"Which way is up among the parts of {self._scan.path} is unconfirmed"
        if not has_images:
            self._notes.append(f"{stated}; their overlap will decide it.")
            return
        scores = {sign: self._likeness(sign) for sign in (1, -1)}
        best = max(scores, key=scores.__getitem__)
        lead = scores[best] - max(scores[-best], 0)
        if lead > _SLIGHT_LEAD:
            self._upward = best
        rise = self._upward * (self._circles[-1].header.height - self._circles[0].header.height)
        place = "lowest" if rise > 0 else "highest"
        if lead > _CLEAR_LEAD:
            self._notes.append(f"The overlap of the parts shows that the first is the {place}.")
        else:
            self._warnings.append(
                f"{stated}, and their overlap cannot tell. The first is taken as the {place}; "
                "check that in the volume. To decide it, give --part-step with either sign."
            )

    def _likeness(self, sign: int) -> float:
        """Of neighbours where they overlap, from 1 if they are the same to 0 if unrelated."""
        sketches = [
            Sketch(
                circle.witness.thumbnails,
                raised(
                    self._geometry(circle, self._choice, self._is_reversed),
                    sign * circle.header.height,
                ),
            )
            for circle in self._witnesses
        ]
        shared, power = sum((likeness(*pair) for pair in pairwise(sketches)), np.zeros(2))
        return float(shared / power) if power else 0.0
