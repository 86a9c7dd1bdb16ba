"""The faults of geometry, each sought with those before it put right."""

from dataclasses import dataclass, field, replace

import numpy as np

from cbct.alignment import Alignment
from cbct.alignment.fitting import stage_or_detector
from cbct.alignment.placing import column_in_whole
from cbct.checks import wording
from cbct.checks.pairs import Match
from cbct.checks.pose import axis_of_round_object, lean_of_axis, quiet_alignment, smallest_roll
from cbct.checks.sampling import LineReader, Sinogram, Thumbnails
from cbct.checks.sequence import find_breaks, is_shuffled, true_order
from cbct.checks.subject import Effort, Subject
from cbct.checks.verdict import LIKELY, Verdict, judge
from cbct.geometry import FlatDetector, Geometry
from cbct.geometry.orbit import fit_orbit
from cbct.geometry.ordering import numbers_in_list
from cbct.geometry.pose import axis_column, roll_deg, with_axis_at
from cbct.options.finding import Confidence, Finding
from cbct.options.settings import Settings

_VIEWS_FOR_ROLL = 96
_FEWEST_ROWS_ON_SIDE = 24
_LEVEL_ENOUGH = np.radians(0.3)  # further from the source's plane, opposite rays are not the same
_SMALLEST_SHIFT = 0.3  # of the axis, in columns


@dataclass
class GeometryReport:
    subject: Subject  # as mended, in what matters to a look at the values
    findings: list[Finding] = field(default_factory=list)
    untold: set[str] = field(default_factory=set)  # keys of `wording.CANNOT_TELL`
    views_read: int = 0
    spoilt: list[int] = field(default_factory=list)  # by their numbers in the whole geometry
    not_finite_view: int | None = None
    sinogram: Sinogram | None = None
    verdict: Verdict | None = None
    is_on_its_side: bool = False


def find_geometry_faults(
    subject: Subject, whole: Geometry, settings: Settings, effort: Effort
) -> GeometryReport:
    thumbnails = Thumbnails.read(subject.views)
    upright = _Inquiry(subject, whole, settings, effort, thumbnails)
    upright.pair_rays()
    chosen, vertical_change = upright, thumbnails.vertical_change
    can_turn = (
        isinstance(whole.detector, FlatDetector) and subject.views.shape[1] >= _FEWEST_ROWS_ON_SIDE
    )
    if can_turn and vertical_change > (1 if upright.is_clear else 0.2):
        turned = subject.transposed(swap_pitches=settings.scan.pixel is None)
        sideways = _Inquiry(turned, whole, settings, effort, thumbnails.transposed())
        sideways.pair_rays()
        if confidence := _is_on_its_side(upright, sideways, vertical_change):
            chosen, sideways.report.is_on_its_side = sideways, True
            sideways.report.findings.insert(0, wording.orientation(settings, confidence))
    chosen.name_faults()
    return chosen.report


def _is_on_its_side(
    upright: "_Inquiry", sideways: "_Inquiry", vertical_change: float
) -> Confidence | None:
    # A sample whose top mirrors its bottom pairs well either way, but gives itself away by moving.
    moves_vertically = vertical_change > 8
    if not sideways.is_clear:
        return None
    if moves_vertically and not sideways.verdict.is_unexplained:
        return "certain"
    ours, theirs = sideways.best, upright.best
    pairs_better = np.log(theirs.cost / ours.cost) * np.sqrt(ours.independent) / 2 > LIKELY
    if not (pairs_better and theirs.cost > 0.3):
        return None
    return "certain" if vertical_change > 1.5 or not upright.is_clear else "likely"


class _Inquiry:
    def __init__(
        self,
        subject: Subject,
        whole: Geometry,
        settings: Settings,
        effort: Effort,
        thumbnails: Thumbnails,
    ) -> None:
        self._subject, self._whole, self._settings = subject, whole, settings
        self.report = GeometryReport(subject)
        self._reader: LineReader = subject.reader(effort)
        self._rows = thumbnails.telling_rows(self._reader.level_row)
        self._numbers = subject.selection.views  # of the views, once they are in order
        self._jumps: list[tuple[int, int]] = []

    def pair_rays(self) -> None:
        is_decoded_whole = 2 * self._subject.rows_decoded >= self._subject.views.shape[1]
        self._lines = self._reader.read(self._rows if is_decoded_whole else self._rows[:1])
        self.report.views_read = len(self._lines[0].views)
        self.report.not_finite_view = min(self._reader.not_finite, default=None)
        self._angles = self._subject.acquisition.orbit.angles
        self._spoilt = np.zeros(0, int)
        self._find_order()
        self._find_spoilt_views()
        self.report.sinogram = self._lines[0]
        line = self._mended(self._lines[0])
        self.report.verdict = self.verdict = judge(line, self._numbers[line.views])

    @property
    def best(self) -> Match:
        return self.verdict.best or Match(self.verdict.guess, 1.0, np.inf, 0, 0)

    @property
    def is_clear(self) -> bool:
        """Whether opposite rays agree far better than chance, under some guess."""
        return self.best.significance > 2 * LIKELY

    def _mended(self, line: Sinogram) -> Sinogram:
        ordered = replace(line, angles=self._angles[line.views])
        in_turn = np.argsort(self._numbers[line.views])
        return ordered.of_views(in_turn[~np.isin(line.views[in_turn], self._spoilt)])

    def _find_order(self) -> None:
        line, subject = self._lines[0], self._subject
        if self._settings.scan.view_order is not None:
            return
        all_angles = subject.acquisition.orbit.angles
        if len(self._numbers) < self._whole.views:
            all_angles = fit_orbit(self._whole).angles
        listed = -all_angles if self._settings.scan.reverse_angles else all_angles
        if (order := true_order(line, self._numbers[line.views], listed)) is None:
            return
        self.report.findings.append(wording.known_order(order))
        places = numbers_in_list(order, np.degrees(listed))
        self._numbers = places[self._numbers]
        self._angles = all_angles[self._numbers]

    def _find_spoilt_views(self) -> None:
        line = self._mended(self._lines[0])
        breaks = find_breaks(line, is_level_corrected=self._settings.corrections.air == "view")
        numbers = self._numbers[line.views]
        self._jumps = [(numbers[a], numbers[b]) for a, b in breaks.jumps]
        if len(breaks.spoilt) > len(line.views) // 4 or len(self._jumps) > 2:
            self._jumps += [(numbers[max(0, n - 1)], numbers[n]) for n in breaks.spoilt]
            return
        self._spoilt = line.views[breaks.spoilt]
        if breaks.spoilt:
            skipped = np.setdiff1d(np.arange(self._whole.views), self._numbers).tolist()
            self.report.spoilt = numbers[breaks.spoilt].tolist()
            self.report.findings.append(wording.spoilt_views(self.report.spoilt, skipped))
        if breaks.level_steps:
            first, second = numbers[list(breaks.level_steps[0])]
            self.report.findings.append(wording.level_step((first, second)))

    def name_faults(self) -> None:
        report, verdict, line = self.report, self.verdict, self._mended(self._lines[0])
        report.untold = set(verdict.untold) | {"roll"}
        is_level = self._reader.cone_angle(line.row) < _LEVEL_ENOUGH
        is_unexplained = verdict.is_unexplained and is_level
        if self.best.cost > 0.3 and is_shuffled(line):
            report.findings.append(wording.unknown_order())
        elif self._jumps:
            report.findings.append(wording.jumps(self._jumps))
        elif is_unexplained:
            report.findings.append(wording.unexplained())
        else:
            self._name_turn(is_level)
            if self._can_place_axis:
                self._name_pose(line)
            return
        report.untold |= {"direction", "angles", "axis"}

    def _name_turn(self, is_level: bool) -> None:
        evidence, guess, findings = self.verdict.evidence, self.verdict.guess, self.report.findings
        if "direction" in evidence:
            findings.append(wording.direction(self._settings, evidence["direction"]))
        if "angles" in evidence:
            order = np.argsort(self._numbers)
            turned, numbers = np.unwrap(self._angles[order]), self._numbers[order]
            step = abs(np.degrees(turned[-1] - turned[0])) / (numbers[-1] - numbers[0])
            sureness = LIKELY if "fan" in evidence else evidence["angles"]
            findings.append(
                wording.angles(self._settings, guess.scale, step, self._whole.views, sureness)
            )
        if "fan" in evidence and is_level:
            findings.append(wording.other_fan(abs(guess.fan)))

    @property
    def _can_place_axis(self) -> bool:
        """A column that the user gave would have to be named anew for transposed images."""
        return not (self.report.is_on_its_side and self._settings.axis.axis is not None)

    def _name_pose(self, line: Sinogram) -> None:
        verdict, geometry = self.verdict, self._subject.geometry
        fan = verdict.guess.axis or 0.0
        confidence = wording.confidence_of(verdict.evidence.get("axis", 0))
        if "axis" in verdict.untold and (middle := axis_of_round_object(line)) is not None:
            self.report.untold.discard("axis")
            if abs(line.shift_in_columns(middle)) > 2.5 * _SMALLEST_SHIFT:
                fan, confidence = middle, "certain"
        lean = self._lean()
        is_leaning = lean is not None and abs(lean) > 0.7 * smallest_roll(geometry)
        if lean is not None:
            self.report.untold.discard("roll")
        if self._settings.axis.axis == "auto" or not (fan or is_leaning):
            return

        column = axis_column(geometry) + line.shift_in_columns(fan)
        column += (lean or 0) * ((geometry.shape[1] - 1) / 2 - line.row) * is_leaning
        moved = self._settings.axis.moved
        placed = with_axis_at(
            geometry, np.clip(column, 0, geometry.shape[2] - 1), moved or "detector"
        )
        subject = self._ordered_subject(placed)
        found = subject and quiet_alignment(subject.views, subject.geometry, moved)
        tolerance = 1.5 + geometry.shape[2] / 200
        if found and found.axis_error < 0.5 and abs(found.axis_column - column) < tolerance:
            shift = abs(found.axis_column - axis_column(geometry))
            is_rolled = self._is_rolled(found)
            # A roll can hide from the one line that the axis is off at the middle row.
            if shift > max(_SMALLEST_SHIFT, 5 * found.axis_error) and (fan or is_rolled):
                self._name_axis(found.geometry, "certain")
            if is_rolled:
                self.report.findings.append(
                    wording.roll(found.roll_deg, roll_deg(geometry), "certain")
                )
            if found.roll_error_deg is not None:
                self.report.untold.discard("roll")
                return
        elif fan:
            self._name_axis(placed, confidence)
        if lean is not None and abs(lean) > max(4 * smallest_roll(geometry), np.radians(1)):
            self.report.findings.append(wording.unmeasured_roll(lean))

    def _lean(self) -> float | None:
        if self._rows[2] - self._rows[1] < 4 or not isinstance(self._whole.detector, FlatDetector):
            return None
        low, high = self._lines[1:] or self._reader.read(self._rows[1:], _VIEWS_FOR_ROLL)
        return lean_of_axis(self._mended(low), self._mended(high), self.verdict.guess)

    def _ordered_subject(self, geometry: Geometry) -> Subject | None:
        """With this geometry, and the order, the views and the turn put right."""
        subject = self._subject.with_geometry(geometry)
        places = np.argsort(self._numbers)
        if (np.diff(places) < 0).any():
            if len(places) < self._whole.views:
                return None
            subject = subject.with_views_at(places)
        if len(self._spoilt):
            subject = subject.without(np.argsort(places)[self._spoilt])
        return subject.turned_as(self.verdict.guess)

    def _name_axis(self, found: Geometry, confidence: Confidence) -> None:
        given, selection = self._subject.geometry, self._subject.selection
        doubt = "" if self._settings.axis.moved else stage_or_detector(given, found)
        there, assumed = (column_in_whole(geometry, selection) for geometry in (found, given))
        self.report.findings.append(wording.axis(there, assumed, confidence, doubt))
        column = float(np.clip(axis_column(found), 0, given.shape[2] - 1))
        self.report.subject = self._subject.with_geometry(with_axis_at(given, column))

    def _is_rolled(self, found: Alignment) -> bool:
        if found.roll_error_deg is None:
            return False
        given = self._subject.geometry
        least = max(np.degrees(smallest_roll(given)), 5 * found.roll_error_deg)
        return bool(abs(found.roll_deg - roll_deg(given)) > least)
