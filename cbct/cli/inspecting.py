"""cbct info and cbct align."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from cbct.cli import terminal
from cbct.cli.flags import AsJson, Overwrite, ScanPath, SettingsFile, takes
from cbct.errors import InputError
from cbct.options.corrections import Corrections
from cbct.options.scan import ScanOptions

SCAN_SECTION: dict[type, str] = {ScanOptions: "What the scan leaves out or states wrongly"}

_SHEET_TRIALS = 9


@takes(SCAN_SECTION)
def info(
    scan: ScanPath, options: dict[str, Any], as_json: AsJson = False, settings: SettingsFile = None
) -> None:
    """Say what is understood of a scan, and what is missing."""
    from cbct.jobs.facts import scan_facts
    from cbct.jobs.preparation import load_settings

    facts = scan_facts(scan, load_settings(settings, options))
    if as_json:
        terminal.show(json.dumps(facts, indent=2))
        return
    rows = []
    for name, value in facts.items():
        if name in ("missing", "warnings", "notes"):
            rows += [(name.removesuffix("s"), message) for message in value]
        elif value is not None:
            rows.append((name, _worded(name, value)))
    terminal.show(terminal.table(rows))


def _worded(name: str, value: Any) -> str:
    if name in ("source_origin", "source_detector", "pixel", "voxel"):
        return f"{terminal.sizes(value if isinstance(value, tuple) else [value])} mm"
    if isinstance(value, float):
        return f"{value:.6g}"
    return terminal.by(value) if isinstance(value, tuple) else str(value)


@takes({Corrections: "Corrections", **SCAN_SECTION})
def align(
    scan: ScanPath,
    options: dict[str, Any],
    as_json: AsJson = False,
    sheet: Annotated[
        Path | None,
        typer.Option(metavar="FILE.png", help="Draw the middle slice at nine axis positions."),
    ] = None,
    around: Annotated[
        float | None,
        typer.Option(metavar="COLUMN", help="The sheet's middle; by default the axis found."),
    ] = None,
    step: Annotated[float, typer.Option(metavar="COLUMNS", help="Between the sheet's slices.")] = 1,
    moved: Annotated[
        str | None,
        typer.Option(
            metavar="detector|stage", help="What stands off centre; by default the detector."
        ),
    ] = None,
    settings: SettingsFile = None,
    overwrite: Overwrite = False,
) -> None:
    """Find the rotation axis and the detector's roll."""
    from dataclasses import replace

    from cbct.alignment import placing
    from cbct.alignment.fitting import THE_SHEET
    from cbct.geometry.pose import axis_column
    from cbct.geometry.stacks import part_geometries
    from cbct.jobs import facts, pictures, preparation

    loaded = facts.enough_to_align(
        scan, preparation.load_settings(settings, options | {"moved": moved})
    )
    with preparation.open_measured(scan, loaded) as measured:
        failure, found = None, None
        try:
            found = placing.align_whole(measured, loaded.corrections, loaded.axis.moved)
        except InputError as error:
            failure = InputError(f"{scan}: {error}")
        if sheet is not None:
            placed = replace(measured, geometry=found.geometry) if found else measured
            middle = axis_column(placed.geometry) if around is None else around
            columns = [middle + step * (n - _SHEET_TRIALS // 2) for n in range(_SHEET_TRIALS)]
            title = Path(scan).name
            pictures.axis_sheet(placed, columns, sheet, loaded, title=title, overwrite=overwrite)
            terminal.say(f"Wrote {sheet}")
            if failure is not None:
                failure = InputError(str(failure).replace(THE_SHEET, str(sheet)))
    if found is None:
        assert failure is not None
        raise failure
    parts = [axis_column(part) for part in part_geometries(found.geometry)]
    if as_json:
        names = "axis_column", "roll_deg", "axis_error", "roll_error_deg"
        values = {name: getattr(found, name) for name in names}
        terminal.show(json.dumps(values | ({"part_axes": parts} if parts[1:] else {}), indent=2))
        return
    roll = "not determined"
    if found.roll_error_deg is not None:
        roll = f"{found.roll_deg:z.3f} +- {found.roll_error_deg:.3f}"
    axis = f"{found.axis_column:.2f} +- {max(found.axis_error, 0.01):.2f}"
    rows = [("axis_column", axis), ("roll_deg", roll)]
    if parts[1:]:
        rows.append(("part_axes", " ".join(f"{column:.2f}" for column in parts)))
    terminal.show(terminal.table(rows))
