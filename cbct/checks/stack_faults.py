"""A stack is checked part by part, and then at its seams."""

from dataclasses import replace

import numpy as np

from cbct.alignment.placing import column_in_whole
from cbct.checks import wording
from cbct.checks.geometry_faults import GeometryReport, find_geometry_faults
from cbct.checks.seams import measure_seams, refined_steps
from cbct.checks.subject import Effort, Subject
from cbct.geometry import Geometry
from cbct.geometry.orbit import fit_orbit, with_views
from cbct.geometry.stacks import axis_option, part_heights, stored_parts, with_steps
from cbct.methods.acquisition import Acquisition
from cbct.options.finding import Finding
from cbct.options.settings import Settings
from cbct.support.arrays import Array

_FEWEST_VIEWS = 8
_TRIAL_STEPS = (0.75, 0.5, 0.25)  # of the beam's height; each search reaches the next one's


def find_stack_faults(
    subject: Subject, whole: Geometry, settings: Settings, effort: Effort
) -> GeometryReport | None:
    """None if its parts are too small."""
    parts = stored_parts(whole)
    subjects = [subject.part(views) for views in parts]
    if min(len(part.views) for part in subjects) < _FEWEST_VIEWS:
        return None
    share = replace(effort, pixels=effort.pixels / 2 / len(parts))
    reports = [
        find_geometry_faults(part, with_views(whole, views), settings, share)
        for part, views in zip(subjects, parts, strict=True)
    ]
    # The part that tells most gives the evidence.
    report = replace(min(reports, key=lambda own: len(own.untold)))
    report.views_read = sum(own.views_read for own in reports)
    report.not_finite_view = _first_not_finite(subject, parts, reports)
    report.findings = _shared_faults(reports) + _axis(subjects, reports)
    if spoilt := [
        int(views[n]) for views, own in zip(parts, reports, strict=True) for n in own.spoilt
    ]:
        report.findings.append(wording.spoilt_views(spoilt, settings.corrections.skipped_views))

    is_sound = all(finding.kind in ("views", "values") for finding in report.findings)
    if settings.axis.refine_step:
        report.untold = report.untold | {"refined"}
    else:
        step = _step(subject, settings, effort.pixels / 2) if is_sound else None
        report.findings += step or []
        report.untold = report.untold | ({"step"} if step is None else set())
    return report


def _first_not_finite(
    subject: Subject, parts: list[Array], reports: list[GeometryReport]
) -> int | None:
    for views, report in zip(parts, reports, strict=True):
        if report.not_finite_view is not None:
            places = np.flatnonzero(np.isin(subject.selection.views, views))
            return int(places[report.not_finite_view])
    return None


def _shared_faults(reports: list[GeometryReport]) -> list[Finding]:
    """The surest of each kind. One that cannot be mended for all parts says where it is."""
    found: dict[str, Finding] = {}
    for number, report in enumerate(reports, 1):
        for finding in report.findings:
            known = found.get(finding.kind)
            if finding.kind in ("axis", "views") or (known and known.confidence == "certain"):
                continue
            where = "" if finding.options else f"In part {number}, counting its own views: "
            found[finding.kind] = replace(finding, message=where + finding.message)
    return list(found.values())


def _axis(subjects: list[Subject], reports: list[GeometryReport]) -> list[Finding]:
    """A part that cannot tell its axis follows those that can."""
    found = [next((f for f in report.findings if f.kind == "axis"), None) for report in reports]
    if not any(found) or any(report.is_on_its_side for report in reports):
        return []
    given = np.array([column_in_whole(part.geometry, part.selection) for part in subjects])
    columns = np.array([f.options["axis"] if f else c for f, c in zip(found, given, strict=True)])
    is_untold = np.array(
        [not f and "axis" in r.untold for f, r in zip(found, reports, strict=True)]
    )
    columns[is_untold] += np.median((columns - given)[~is_untold])
    is_certain = any(finding.confidence == "certain" for finding in found if finding)
    return [wording.part_axes(axis_option([*columns], 2), "certain" if is_certain else "likely")]


def _step(subject: Subject, settings: Settings, pixels: float) -> list[Finding] | None:
    """None if the overlaps cannot tell."""
    geometry = subject.geometry
    seams = measure_seams(subject.views, geometry, settings, pixels)
    parts = stored_parts(geometry)
    given = np.diff(part_heights(geometry, parts))
    if any(seam and seam.is_wrong for seam in seams):
        return [wording.steps(refined_steps(geometry, seams), given)]
    if any(seams):
        return [] if all(seams) else None
    if found := _steps_near([*-given], subject, settings, pixels):
        return [wording.steps(found, given)]
    if settings.scan.part_step is not None:  # a scanner's own step is never that far off
        step = _far_step(subject, settings, pixels / len(parts))
        if step is not None and (found := _steps_near(step, subject, settings, pixels)):
            # So wide a search may lock on to a sample that repeats along its axis.
            return [wording.steps(found, given, "likely")]
    return None


def _steps_near(
    steps: float | list[float], subject: Subject, settings: Settings, pixels: float
) -> tuple[float, ...] | None:
    geometry = with_steps(subject.geometry, stored_parts(subject.geometry), steps)
    if fit_orbit(geometry).kind != "stack":
        return None
    seams = measure_seams(subject.views, geometry, settings, pixels)
    return refined_steps(geometry, seams) if any(seams) else None


def _far_step(subject: Subject, settings: Settings, pixels: float) -> float | None:
    """Any step of either sign at which the two middle parts match."""
    parts = stored_parts(subject.geometry)
    middle = np.concatenate(parts[(len(parts) - 1) // 2 :][:2])
    pair = subject.without(np.setdiff1d(np.arange(len(subject.views)), middle))
    beam_height = Acquisition(with_views(subject.geometry, parts[0])).beam_height
    trials = (sign * share * beam_height for share in _TRIAL_STEPS for sign in (1, -1))
    found = (_steps_near(step, pair, settings, pixels) for step in trials)
    return next((steps[0] for steps in found if steps), None)
