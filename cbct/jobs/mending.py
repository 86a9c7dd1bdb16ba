"""`auto`: the options that a scan's own data call for, found by checking it until it is sound."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cbct.checks import wording
from cbct.checks.examination import Report, examine
from cbct.errors import InputError, about, recorded_warnings, warn
from cbct.geometry.pose import axis_column, roll_deg
from cbct.geometry.stacks import axis_option, part_geometries
from cbct.jobs import preparation
from cbct.options import as_flags
from cbct.options.finding import Finding
from cbct.options.settings import Settings, changed
from cbct.readers.opening import lacking_options

_MOST_ROUNDS = 5

# What a bare folder of images is taken to be, until the check says otherwise.
_ASSUMED: dict[str, dict[str, Any]] = {
    "angles": {"angle_range_deg": 360.0},
    "units": {"units": "counts"},
}


def mend(path: str | Path, settings: Settings) -> Settings:
    """With all that is certain applied, and `auto` turned off. Each change is told in a warning."""
    given = {k: v for group in asdict(settings).values() for k, v in group.items()}
    own = {k: v for name in Settings.groups() for k, v in changed(getattr(settings, name)).items()}
    lacking = lacking_options(path, **changed(settings.scan))
    assumed = {k: v for name in lacking for k, v in _ASSUMED.get(name, {}).items()}
    options = given | assumed | {"auto": False}
    if given["axis"] == "auto":  # it may fail until the rest is mended
        options["axis"] = None

    applied: list[Finding] = []
    for _ in range(_MOST_ROUNDS):
        report = _examined(path, Settings.of(options))
        remedies = [f for f in report.findings if _is_new_and_certain(f, options)]
        # Wrong values or a wrong frame may have misled the rest, so they are mended first.
        remedies = [f for f in remedies if _comes_first(f)] or remedies
        if not remedies:
            break
        for finding in remedies:
            options |= finding.options
        applied += remedies
    else:
        report = _examined(path, Settings.of(options))

    for finding in applied:
        if any(options[name] == value for name, value in finding.options.items()):  # still so
            warn(about("auto", _told(finding, own)))
    if "angle_range_deg" in assumed and not any(f.kind == "angles" for f in applied):
        is_told = report.geometry is not None and "angles" not in report.geometry.untold
        is_told &= not any(f.kind in ("angles", "order", "geometry") for f in report.findings)
        verdict = "and the views confirm it" if is_told else "but the views cannot confirm it"
        warn(
            about("auto", f"--auto took the views as one turn (--angle-range-deg 360), {verdict}.")
        )
    if "units" in assumed and options["units"] == "counts":
        warn(about("auto", "--auto took the pixel values as counts (--units counts)."))
    if given["axis"] == "auto":
        options |= _aligned(path, Settings.of(options | {"axis": "auto"}))
    return Settings.of(options)


def _examined(path: str | Path, settings: Settings) -> Report:
    with recorded_warnings(), preparation.open_measured(path, settings) as scan:  # the job warns
        return examine(scan, settings)


def _is_new_and_certain(finding: Finding, options: Mapping[str, Any]) -> bool:
    is_new = any(options.get(name) != value for name, value in finding.options.items())
    return is_new and finding.confidence == "certain"


def _comes_first(finding: Finding) -> bool:
    return bool(finding.options.keys() & {"units", "horizontal_axis"})


def _told(finding: Finding, own: Mapping[str, Any]) -> str:
    replaced = {name: own[name] for name in finding.options if name in own and own[name] != "auto"}
    instead = f" in place of your {as_flags(replaced)}" if replaced else ""
    fault = finding.message.replace(wording.remedy(finding.options), "")
    return f"--auto applied {finding.flags}{instead}. {fault}"


def _aligned(path: str | Path, settings: Settings) -> dict[str, Any]:
    """What `axis="auto"` comes to, as numbers."""
    with recorded_warnings():
        scan = preparation.open_measured(path, settings)
    with scan:
        try:
            found = preparation.aligned_geometry(scan, settings)
        except InputError as error:
            warn(f"{error} The axis is left where the check put it.")
            return {}
        options: dict[str, Any] = {
            "axis": axis_option([*map(axis_column, part_geometries(found))], 3)
        }
        if abs(roll_deg(found) - roll_deg(scan.geometry)) > 1e-4:
            options["roll_deg"] = round(roll_deg(found), 4)
    replaced = settings.scan.roll_deg is not None and "roll_deg" in options
    instead = f", in place of --roll-deg {settings.scan.roll_deg}" if replaced else ""
    warn(about("auto", f"--axis auto came to {as_flags(options)}{instead}."))
    return options
