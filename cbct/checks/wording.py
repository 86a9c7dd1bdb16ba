"""Each fault of geometry in a lab user's words, with the options that mend it.

A remedy builds on the options in force, so that it can be added to them or replace its namesake.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbct.checks.verdict import CERTAIN
from cbct.geometry.ordering import ViewOrder
from cbct.options import as_flags
from cbct.options.finding import Confidence, Finding
from cbct.options.settings import Settings
from cbct.support.arrays import Floats, runs_of, spans

_SEVERAL_TURNS_DEG, _NEARLY_A_TURN_DEG = 500, 340

CANNOT_TELL = {
    "mirror": "No scan can tell a volume from its mirror image, or confirm its size in mm. Check "
    "those against the sample.",
    "direction": "The direction of turn: both fit equally well, as they do for a round sample or a "
    "narrow beam. The volume is as sharp either way, but may be mirrored.",
    "parallel": "The direction of turn, which in a parallel beam only mirrors the volume.",
    "angles": "Whether the steps between the angles are right to within 1%.",
    "axis": "The position of the axis to within two pixels, as too little detail is seen from both "
    "sides. Judge by eye with cbct align --sheet.",
    "roll": "The detector's roll, which takes detail at several heights.",
    "step": "The step between the parts of the stack. That takes detail in each overlap, and parts "
    "that are sound otherwise.",
    "refined": "Whether --refine-step can measure every step. The job warns of any that it cannot.",
    "climb": "The direction in which the helix turns and climbs. If edges are doubled, try "
    "--reverse-angles, or --feed with the other sign.",
    "feed": "The size of the feed, which takes detail that changes along the axis.",
    "helix": "The steps between the angles, the detector's roll and spoilt views: a helix measures "
    "too few rays twice.",
    "laminography": "Anything about the geometry, as laminography measures no ray twice. Judge the "
    "axis by eye with cbct align --sheet.",
}


def confidence_of(evidence: float) -> Confidence:
    return "certain" if evidence > CERTAIN else "likely"


def remedy(options: Mapping[str, Any]) -> str:
    return f" Mend it with {as_flags(options)}." if options else ""


def _finding(kind: str, fault: str, options: dict[str, Any], confidence: Confidence) -> Finding:
    return Finding(kind, fault + remedy(options), options, confidence)


def orientation(settings: Settings, confidence: Confidence) -> Finding:
    options: dict[str, Any] = {"horizontal_axis": not settings.scan.horizontal_axis}
    crops = settings.corrections.crop_rows, settings.corrections.crop_columns
    if any(crops):
        options |= {"crop_rows": crops[1] or "none", "crop_columns": crops[0] or "none"}
    fault = "The images are on their side: the sample turns about a line that runs along the rows."
    return _finding("orientation", fault, options, confidence)


def direction(settings: Settings, evidence: float) -> Finding:
    fault = (
        "The sample turned the other way, or the images are mirrored left to right. Either doubles "
        "the edges away from the axis."
    )
    options = {"reverse_angles": not settings.scan.reverse_angles}
    return _finding("direction", fault, options, confidence_of(evidence))


def angles(
    settings: Settings, scale: float, step_deg: float, views: int, evidence: float
) -> Finding:
    """`step_deg` is the mean step as given."""
    given = settings.scan
    name = next(
        (n for n in ("angle_range_deg", "angle_step_deg") if getattr(given, n) is not None),
        "angle_scale",
    )
    options = {name: float(f"{(getattr(given, name) or 1) * scale:.9g}")}
    span = step_deg * scale * (views - 1)
    closing = " The last view repeats the first." if abs(span - 360) < 0.01 else ""
    fault = (
        f"The views are {step_deg * scale:.5g} degrees apart, not {step_deg:.5g}, so from the "
        f"first to the last the sample turned by {span:.1f} degrees.{closing}"
    )
    confidence = confidence_of(evidence)
    if step_deg * (views - 1) > _SEVERAL_TURNS_DEG:
        fault += " (If the scan is a helix, give --feed instead.)"
        if span < _NEARLY_A_TURN_DEG:  # few rays are measured twice, and a helix's may agree
            confidence = "likely"
    return _finding("angles", fault, options, confidence)


def known_order(order: ViewOrder) -> Finding:
    how = "by their angles" if order == "angle" else "as text, with view 10 before view 2"
    fault = f"The views are not in the order of the list of angles: they were sorted {how}."
    return _finding("order", fault, {"view_order": order}, "certain")


def unknown_order() -> Finding:
    fault = (
        "The views do not follow one another as their angles do. Check the order of the files, and "
        "list each view's angle in that order with --angles."
    )
    return _finding("order", fault, {}, "likely")


def spoilt_views(spoilt: Sequence[int], skipped_already: Sequence[int]) -> Finding:
    one = len(spoilt) == 1
    fault = (
        f"View{'' if one else 's'} {spans(sorted(spoilt), 8)} (counting from 0) "
        f"{'is' if one else 'are'} unlike the views on either side, as when the source drops out "
        "or a flat field is among the views. That gives streaks."
    )
    runs = runs_of(np.union1d(spoilt, skipped_already).astype(int))
    skipped = ",".join(f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
    return _finding("views", fault, {"skip_views": skipped}, "certain")


def jumps(between: Sequence[tuple[int, int]]) -> Finding:
    places = f"at {len(between)} places, first " if len(between) > 1 else ""
    fault = (
        f"The images jump {places}between views {between[0][0]} and {between[0][1]}. Views may be "
        "missing or out of order there, or the sample moved. If the angles are at fault, list the "
        "right ones with --angles."
    )
    return _finding("order" if len(between) > 1 else "geometry", fault, {}, "likely")


def level_step(between: tuple[int, int]) -> Finding:
    fault = f"The beam's strength changes between views {between[0]} and {between[1]}."
    return _finding("values", fault, {"air": "view"}, "likely")


def axis(column: float, assumed: float, confidence: Confidence, doubt: str) -> Finding:
    fault = (
        f"The rotation axis is at column {column:.2f}, not {assumed:.2f}, which blurs or doubles "
        "every edge."
    )
    found = _finding("axis", fault, {"axis": round(column, 2)}, confidence)
    return Finding(found.kind, f"{found.message} {doubt}".strip(), found.options, confidence)


def part_axes(columns: float | tuple[float, ...], confidence: Confidence) -> Finding:
    where = "columns, part by part," if isinstance(columns, tuple) else "column"
    listed = ", ".join(f"{column:.2f}" for column in np.atleast_1d(columns))
    fault = f"The rotation axis is at {where} {listed}. As given, edges are blurred or doubled."
    return _finding("axis", fault, {"axis": columns}, confidence)


def steps(found: tuple[float, ...], given: Floats, confidence: Confidence = "certain") -> Finding:
    there, assumed = (", ".join(f"{step:.5g}" for step in each) for each in (found, given))
    fault = (
        f"The parts of the stack are {there} mm apart, not {assumed}, which doubles edges where "
        "they overlap."
    )
    return _finding("step", fault, {"part_step": found}, confidence)


def feed(found: float, given: float, is_sure: bool) -> Finding:
    fault = (
        f"The helix's feed is {found:.4g} mm a turn, not {given:.4g}, which smears the volume "
        "along the axis."
    )
    options = {"feed": float(f"{found:.5g}")}
    return _finding("step", fault, options, "certain" if is_sure else "likely")


def helix_sense(
    settings: Settings, is_reversed: bool, feed: float, confidence: Confidence
) -> Finding:
    options: dict[str, Any] = {"feed": float(f"{feed:.7g}")}
    if is_reversed:
        options["reverse_angles"] = not settings.scan.reverse_angles
    fault = (
        f"The helix {'turns' if is_reversed else 'climbs'} the other way, or the images are "
        f"{'mirrored' if is_reversed else 'upside down'}. Either smears the volume."
    )
    return _finding("direction", fault, options, confidence)


def roll(found_deg: float, assumed_deg: float, confidence: Confidence) -> Finding:
    fault = (
        f"The detector is rolled by {found_deg:.3f} degrees, not {assumed_deg + 0.0:.3f}, which "
        "blurs the top and the bottom of the volume."
    )
    return _finding("roll", fault, {"roll_deg": round(found_deg, 3)}, confidence)


def unmeasured_roll(lean: float) -> Finding:
    fault = (
        f"The rotation axis seems to lean by about {abs(np.degrees(lean)):.1f} degrees in the "
        "images, but the data do not fix that well. Try --roll-deg with either sign."
    )
    return _finding("roll", fault, {}, "likely")


def other_fan(factor: float) -> Finding:
    fits = f"a fan about {factor:g} times as wide" if factor else "a parallel beam"
    fault = (
        f"The views fit {fits} far better than the fan that was given. Check --pixel, which is the "
        "pitch on the detector after any binning, and --source-detector."
    )
    return _finding("geometry", fault, {}, "likely")


def unexplained() -> Finding:
    fault = (
        "Rays that were measured from both sides disagree, and no other axis, step or direction "
        "mends that. The sample may have moved or changed, or the angles or distances may be wrong."
    )
    return _finding("geometry", fault, {}, "likely")
