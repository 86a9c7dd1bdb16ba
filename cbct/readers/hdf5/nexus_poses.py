"""What a NeXus entry says of how its detector and sample stand and move.

Columns are taken to count along NeXus's x and rows along its y, unless the file flips them. That
is the only choice for the columns under which the angles turn the way that NeXus says.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from posixpath import basename

import numpy as np

from cbct.errors import about
from cbct.files.numbers import parse_number
from cbct.geometry.pose import detector_turns_deg
from cbct.options.scan import ScanOptions
from cbct.readers.hdf5.nexus_chains import (
    OUR_AXES,
    Step,
    X,
    Y,
    Z,
    chain,
    listed_chains,
    names,
    own_chain,
    pose,
)
from cbct.readers.hdf5.tree import Tree, UnusableValueError, attribute, unit_of
from cbct.support.arrays import Floats

_UPRIGHT = np.cos(np.radians(44))
_NEGLIGIBLE = 1e-9  # mm or degrees: what rounding leaves of a half turn
_OFFSET_REMEDY = "Use --axis auto, or give --offset."


def read_detector_pose(tree: Tree, entry: str, detector: str, options: ScanOptions) -> None:
    header, setup = tree.header, tree.header.setup
    setup.flip_columns, setup.flip_rows = (
        tree.text(f"{detector}/{axis}_flipped").lower() in ("true", "1") for axis in "xy"
    )
    own, chains = own_chain(tree, detector), listed_chains(tree, detector)
    if own and (spare := [step for steps in chains for step in steps if not step.is_idle]):
        header.warnings.append(
            f"In {header.path}, the detector does not depend on {names(spare)}, which is therefore "
            "not applied. Check it against --flip-rows, --flip-columns, --roll-deg and --offset."
        )
    chains = [
        [_in_nexus_axes(tree, entry, s) for s in steps] for steps in ([own] if own else chains)
    ]
    steps = [step for steps in chains for step in steps if not step.is_idle]
    place = np.zeros((1, 3))
    remedy = "Use --flip-rows, --flip-columns, --horizontal-axis or --roll-deg if it matters."
    with _applying(tree, f"turns its detector ({names([s for s in steps if s.turns])})", remedy):
        turn = np.eye(3)[None]
        for one in chains:
            turn = pose(tree, [replace(s, offset=0 * s.offset) for s in one if s.turns])[0] @ turn
        _turn_detector(tree, turn, options)
    if shifts := [s for s in steps if s.offset.any() or not (s.turns or s.is_along(Z))]:
        with _applying(tree, f"shifts its detector ({names(shifts)})", _OFFSET_REMEDY, options):
            place = sum((pose(tree, one)[1] for one in chains), place)
    with _applying(tree, "shifts its detector off the beam's middle", _OFFSET_REMEDY, options):
        _shift_detector(tree, detector, place[:, [2, 0]], options)
    if tree.has(path := f"{detector}/x_rotation_axis_pixel_position"):
        header.notes.append(f"{path} is not applied: writers count it differently. See --axis.")


@contextmanager
def _applying(
    tree: Tree, what: str, remedy: str, options: ScanOptions | None = None
) -> Iterator[None]:
    """Warns if it cannot be done. With `options` it is a shift, for which --offset stands in."""
    try:
        yield
    except UnusableValueError as error:
        message = f"{tree.header.path} {what}, which is not applied: {error}. {remedy}"
        if options is None:
            tree.header.warnings.append(message)
        elif options.offset is None:
            tree.header.warnings.append(about("axis", message))


def _in_nexus_axes(tree: Tree, entry: str, step: Step) -> Step:
    """Before version 2, the nxtomo library had x along the beam, y sideways and z upwards."""
    node = tree.get(entry)
    version = parse_number(attribute(node, "version")) or 2
    is_old = version < 2 and not attribute(node, "NeXus_Coordinate_System")
    if is_old and basename(step.path) in ("rx", "ry", "rz"):
        return replace(step, vector=np.roll(step.vector, -1))
    return step


def _turn_detector(tree: Tree, turns: Floats, options: ScanOptions) -> None:
    setup, turn = tree.header.setup, turns[0]
    if np.ptp(turns, axis=0).max() > 1e-5:
        raise UnusableValueError("the turn changes during the scan")
    if min(abs(turn[0, 0]), abs(turn[2, 2])) < _UPRIGHT:
        if options.horizontal_axis:
            return
        raise UnusableValueError("it lies nearly on its side")
    across, up = turn[:, 0] * np.sign(turn[0, 0]), turn[:, 2] * np.sign(turn[2, 2])
    roll, tilt, slant = (_cleaned(angle) for angle in detector_turns_deg(across, up))
    flips = {"columns": turn[0, 0] < 0, "rows": turn[2, 2] < 0}
    if options.horizontal_axis:
        flips = dict(zip(flips, reversed(flips.values()), strict=True))
    for name in (name for name in flips if flips[name]):
        # The flag and the file mean one flip, not two.
        if not getattr(options, f"flip_{name}"):
            setattr(setup, f"flip_{name}", True)
        tree.header.notes.append(f"The file's transformations flip the {name}.")
    if roll or tilt or slant:
        _check_upright_images(options)
        if options.beam == "parallel" and (tilt or slant):
            raise UnusableValueError("a parallel beam must meet it squarely")
        setup.roll_deg, setup.tilt_deg, setup.slant_deg = roll, tilt, slant
        angles = f"{roll:.4g}, {tilt:.4g} and {slant:.4g} degrees"
        _note(tree, f"The detector's roll, tilt and slant are {angles}")


def _shift_detector(tree: Tree, detector: str, moved: Floats, options: ScanOptions) -> None:
    """`moved` is (view, 2), along the rows and the columns. A stated beam centre wins."""
    header, offset = tree.header, moved.copy()
    for n, name in enumerate(["beam_center_y", "beam_center_x"]):
        if (stated := _offset_by_center(tree, f"{detector}/{name}", n, options)) is None:
            continue
        if moved[:, n].any() and np.abs(moved[:, n] - stated).max() > _pitch(tree, options)[n]:
            message = (
                f"In {header.path}, {name} and the detector's transformations disagree, and the "
                f"former is used. {_OFFSET_REMEDY}"
            )
            header.warnings += [about("axis", message)] * (options.offset is None)
        offset[:, n] = stated
    if np.abs(offset).max() < _NEGLIGIBLE:
        return
    _check_upright_images(options)
    _check_in_sight(tree, np.abs(offset).max(axis=0), options)
    row, column = offset.mean(axis=0).tolist()
    header.setup.offset = offset if len(offset) > 1 else (row, column)
    _note(tree, f"The detector's offset is {row:.4g} mm in rows and {column:.4g} mm in columns")


def _offset_by_center(tree: Tree, path: str, axis: int, options: ScanOptions) -> float | None:
    """It is measured from the images' edge. 0 means unknown, and writers differ by a pixel."""
    header, setup = tree.header, tree.header.setup
    if not tree.has(path) or header.detector_shape is None:
        return None
    pitch = _pitch(tree, options)[axis]
    if not np.isfinite(place := float(np.mean(tree.numbers(path)))) or not place or not pitch:
        return None
    if unit_of(tree.get(path)).lower() not in ("", "pixel", "pixels", "px"):
        place = float(np.mean(tree.lengths(path))) / pitch
    pixels = header.detector_shape[axis] / 2 - place
    flips = setup.flip_rows ^ options.flip_rows, setup.flip_columns ^ options.flip_columns
    return pixels * pitch * (-1 if flips[axis] else 1) if abs(pixels) > 1 else 0.0


def read_sample_pose(tree: Tree, sample: str, options: ScanOptions) -> None:
    header = tree.header
    steps = [s for one in (own_chain(tree, sample), *listed_chains(tree, sample)) for s in one]
    moves = {f"{sample}/{axis}_translation": float(axis == "y") for axis in "xyz"}
    moves |= {s.path: np.sign(s.vector[1]) * s.is_along(Y) for s in steps if not s.turns}
    _follow_moves(tree, moves, options)
    if not (turning := [step for step in steps if step.turns and step.varies]):
        return
    stage = max(turning, key=lambda step: np.ptp(step.values))
    if options.horizontal_axis and stage.is_along(X):
        stage = replace(stage, vector=Y)
    # What the stage stands on moves the axis; what stands on the stage does not.
    below = [step for step in chain(tree, stage.path)[1:] if not step.is_idle]
    leans = [replace(step, offset=0 * step.offset) for step in below if step.turns]
    direction = Y[OUR_AXES]
    if stage.vector[1] < 0 and stage.is_along(Y):
        header.setup.sense = -1
    remedy = "Use --horizontal-axis, --roll-deg or --tilt-deg."
    with _applying(tree, f"leans its rotation axis ({names([stage, *leans])})", remedy):
        direction = _lean_axis(tree, stage, leans, options)
    if header.setup.sense < 0:
        header.notes.append(f"{stage.path} turns about -y, so its angles are negated.")
    # One that moves has been reported already.
    below = [step for step in below if step.turns or not step.varies]
    shifts = [s for s in [stage, *below] if s.offset.any() or (not s.turns and s.vector[0])]
    if shifts or (leans and len(below) > len(leans)):
        with _applying(
            tree, f"shifts its rotation axis ({names(shifts)})", _OFFSET_REMEDY, options
        ):
            base = replace(stage, values=np.zeros(1))
            _shift_axis(tree, pose(tree, [base, *below])[1][0], direction, options)


def _lean_axis(tree: Tree, stage: Step, leans: list[Step], options: ScanOptions) -> Floats:
    """Returns its direction, upwards."""
    setup = tree.header.setup
    directions = pose(tree, leans)[0] @ (stage.vector if stage.vector.any() else Y)[OUR_AXES]
    if np.ptp(directions, axis=0).max() > 1e-5:
        raise UnusableValueError("the lean changes during the scan")
    x, y, z = direction = directions[0] * (-1 if directions[0, 2] < 0 else 1)
    if abs(x) > _UPRIGHT or z < 0.01:
        raise UnusableValueError("it lies nearly on its side")
    setup.sense = -1 if directions[0, 2] < 0 else 1
    roll, tilt = _cleaned(np.degrees(np.arcsin(x))), _cleaned(np.degrees(np.arctan2(y, z)))
    if roll or tilt:
        _check_upright_images(options)
        setup.axis_roll_deg, setup.axis_tilt_deg = roll, tilt
        _note(tree, f"The axis leans {roll:.4g} degrees sideways and {tilt:.4g} along the beam")
    return np.asarray(direction)


def _shift_axis(tree: Tree, point: Floats, direction: Floats, options: ScanOptions) -> None:
    """To where it crosses the level of the source. The distances are those to the axis already."""
    setup = tree.header.setup
    if not (shift := _cleaned(point[0] - point[2] * direction[0] / direction[2])):
        return
    _check_upright_images(options)
    near = setup.source_origin if options.source_origin is None else options.source_origin
    far = setup.source_detector if options.source_detector is None else options.source_detector
    shadow = shift
    if options.beam != "parallel" and near is not None and far is not None:
        shadow *= float(np.mean(far) / np.mean(near))
    middle = np.reshape(setup.offset, (-1, 2))[:, 1].mean()
    _check_in_sight(tree, np.array([0, abs(shadow - middle)]), options)
    setup.axis_shift = shift
    _note(tree, f"The axis is shifted by {shift:.4g} mm along the columns")


def _pitch(tree: Tree, options: ScanOptions) -> Floats:
    """Along the rows and the columns; 0 if unknown."""
    return np.broadcast_to(options.pixel or tree.header.setup.pixel or 0.0, 2)


def _check_in_sight(tree: Tree, shifts: Floats, options: ScanOptions) -> None:
    """A motor may count from anywhere, such as the end of its rail."""
    size = _pitch(tree, options) * (tree.header.detector_shape or (0, 0))
    if size.all() and (shifts > size * (1, 0.5)).any():
        raise UnusableValueError("the axis would be out of sight, so it must count from elsewhere")


def _check_upright_images(options: ScanOptions) -> None:
    if options.horizontal_axis:
        raise UnusableValueError("the images lie on their side")


def _cleaned(value: float) -> float:
    return float(value) if abs(value) > _NEGLIGIBLE else 0.0


def _note(tree: Tree, applied: str) -> None:
    tree.header.notes.append(
        f"{applied}, as the file says. Writers' signs are unconfirmed; cbct check tests the axis "
        "and the roll."
    )


def _follow_moves(tree: Tree, translations: dict[str, float], options: ScanOptions) -> None:
    """Each translation comes with 1 if it lifts the sample, -1 if it lowers it, and else 0."""
    header, setup = tree.header, tree.header.setup
    pixel, angles = options.pixel or setup.pixel, setup.angles_deg
    if pixel is None or angles is None or not np.ptp(angles) > 0:
        return
    pitch = float(np.min(pixel))
    if setup.source_origin is not None and setup.source_detector is not None:
        pitch *= float(np.mean(setup.source_origin) / np.mean(setup.source_detector))
    for path, upward in translations.items():
        with tree.giving(path):
            places = header.of_views(tree.lengths(path))
            if places.shape != angles.shape or (travel := float(np.ptp(places))) <= pitch:
                continue
            moves = f"In {header.path} the sample moves {travel:.4g} mm during the scan ({path})"
            if travel > 5 * pitch and upward and not options.horizontal_axis:
                if setup.heights is None:  # one move is often stored twice
                    setup.heights = upward * ((places.min() + places.max()) / 2 - places)
                    header.notes.append(f"{moves}, along the axis. That is applied.")
            elif travel > 5 * pitch and abs(np.corrcoef(places, angles)[0, 1]) > 0.99:
                if options.feed is None and options.geometry is None:
                    header.faults.append(
                        f"{moves}, steadily with the angle. If that is a helical scan, give its "
                        "--feed; otherwise give each view's position with --geometry."
                    )
            else:
                header.warnings.append(f"{moves}. That is not applied, and may blur the volume.")
