"""Rows and columns that hold nothing, and pixels that hold no number."""

import numpy as np

from cbct.backends.protocol import NotFiniteError
from cbct.checks import wording
from cbct.options.finding import Finding
from cbct.pixels.lazy import LazyViews
from cbct.pixels.selection import Selection
from cbct.support.arrays import Array, runs_of, spans, spread

_SAMPLED_VIEWS = 5


def not_finite(view: int) -> Finding:
    return Finding("values", str(NotFiniteError(view)), {"bad_pixels": True})


def blank_lines(stored: LazyViews, selection: Selection, *, are_counts: bool) -> list[Finding]:
    """Lines of zeros in every view. In line integrals, those that cannot simply be air."""
    is_zero, sign_changes, profiles = np.ones(stored.shape[1:], bool), 0.0, []
    for view in spread(len(stored), _SAMPLED_VIEWS):
        image = stored.whole_view(view)
        is_zero &= image == 0
        sign_changes += (
            float(np.mean(image[:, 1:] * np.sign(image[:, :-1]) < 0)) if image[0, 1:].size else 0
        )
        profiles.append(np.nan_to_num(image, posinf=0, neginf=0).mean(axis=0, dtype=np.float64))
    rows, columns = (np.asarray(is_zero.all(axis=axis)) for axis in (1, 0))
    if rows.all():
        return [Finding("values", "Every pixel is 0. Check that these are the right images.")]
    if not are_counts:
        is_air_noisy = sign_changes > 0.005 * _SAMPLED_VIEWS
        rows &= is_air_noisy
        columns &= _is_within_object(columns, np.array(profiles))
    found = [_blank("row", rows, selection.rows), _blank("column", columns, selection.columns)]
    return [finding for finding in found if finding]


def _is_within_object(is_blank: Array, profiles: Array) -> Array:
    """Narrow runs that have the object on both sides in most views."""
    result, columns = np.zeros_like(is_blank), len(is_blank)
    for run in runs_of(np.flatnonzero(is_blank)):
        if run.start > 0 and run.stop < columns and len(run) < columns / 10:
            beside = np.minimum(profiles[:, run.start - 1], profiles[:, run.stop])
            result[run.start : run.stop] = np.median(beside) > 0.2 * profiles.max()
    return result


def _blank(line: str, is_blank: Array, numbers: range) -> Finding | None:
    if not is_blank.any():
        return None
    blank, filled = np.array(numbers)[is_blank], np.array(numbers)[~is_blank]
    named = f"{line} {blank[0]} is" if len(blank) == 1 else f"{line}s {spans(blank)} are"
    fault = f"{named.capitalize()} 0 in every view."
    inner = runs_of(blank[(blank > filled[0]) & (blank < filled[-1])])
    options: dict[str, object] = {}
    if is_blank[0] or is_blank[-1]:
        options[f"crop_{line}s"] = int(filled[0]), int(filled[-1])
    if inner and max(map(len, inner)) == 1:
        options["bad_pixels"] = True
    remedy = wording.remedy(options)
    if inner and "bad_pixels" not in options:
        remedy += " What lies in such a gap was not measured, so distrust the volume there."
    return Finding("values", fault + remedy, options)
