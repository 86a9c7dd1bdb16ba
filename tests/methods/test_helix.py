"""Helical scans against closed forms, and against another simulator's scan of a known mesh."""

import warnings

import numpy as np
import pytest
import tifffile
from scenes import BEAM_HEIGHT, ROD, WIDE_CONE, error_on_rod, reconstruct, turn, within, worst_error

from cbct import CbctWarning, FlatDetector, Geometry, Grid, InputError, Phantom, Plan
from cbct.geometry.geometry import raised
from cbct.jobs.conformance import turned

LIMIT = 0.01  # the accuracy that the manual promises
MIDDLE = Grid((15, 24, 24), (2, 4, 4))
STEEP, LOW = 1.2, 0.33


def helix(pitch, turns=2.5, detector=WIDE_CONE, angles=None, **pose):
    angles = turn(round(180 * turns), 360 * turns) if angles is None else angles
    return Geometry.helical(detector, angles, 200, 400, feed=pitch * BEAM_HEIGHT, **pose)


def jittered(views, arc):
    return turn(views, arc) + np.random.default_rng(1).uniform(-0.3, 0.3, views) * arc / views


def reordered(geometry, order):
    return Geometry(geometry.detector, geometry.vectors[order])


def wobbling(geometry):
    vectors = geometry.vectors.copy()
    vectors[:, 3:6] += np.random.default_rng(2).normal(0, 1, (geometry.views, 3))
    return Geometry(geometry.detector, vectors)


SCANS = {
    "right-handed": helix(1),
    "left-handed": helix(-1),
    "right-handed, downwards": helix(1, angles=-turn(450, 900)),
    "left-handed, downwards": reordered(helix(-1), slice(None, None, -1)),
    "angles that start again": helix(1, angles=turn(450, 900) % 360),
    "shuffled": reordered(helix(1), np.random.default_rng(0).permutation(450)),
    "steep": helix(1.4),
    # The Tam window needs rows enough.
    "low": helix(LOW, 4, FlatDetector((96, 96), (1.1, 2.2))),
    "wobbling detector": wobbling(helix(0.9)),
    "flipped": helix(1, flip_rows=True, flip_columns=True),
    "shifted": helix(1, offset=(6, 9)),
    "rolled": helix(0.9, roll_deg=3),
    "rolled the other way, tilted": helix(-0.9, roll_deg=-3, tilt_deg=2, slant_deg=-2),
    "uneven steps": helix(1, angles=jittered(450, 900)),
    "uneven heights": raised(helix(1), 1.5 * np.sin(np.radians(1.3 * turn(450, 900)))),
    "about a leaning axis": turned(helix(1), "x", 5),
}


@pytest.mark.parametrize("way", ["exact", "all-data"])
@pytest.mark.parametrize("name", SCANS)
def test_a_smooth_object_comes_out_either_way(name, way):
    assert error_on_rod(SCANS[name], MIDDLE, helix=way) < LIMIT


@pytest.mark.parametrize("pitch", [STEEP, -0.5])
def test_the_default_grid_is_right_to_both_its_ends(pitch):
    geometry = helix(pitch, 2)
    default = Plan(geometry, backend="cpu").grid
    assert default.shape[0] * default.voxel[0] > 0.9 * abs(pitch) * BEAM_HEIGHT
    grid = Grid((default.shape[0], 24, 24), (default.voxel[0], 4, 4), default.center)
    assert error_on_rod(geometry, grid) < LIMIT


def test_a_half_fan_doubles_the_field():
    geometry = helix(0.3, 5, FlatDetector((48, 60), 2.2), offset=(0, 44))
    assert "shifted" in Plan(geometry, backend="cpu").recognised
    assert error_on_rod(geometry, MIDDLE) < LIMIT


def test_a_steep_helix_has_no_cone_artefacts_between_discs():
    discs = Phantom([(3, -2, z, 40, 38, 6, 0, 1) for z in range(-42, 43, 14)], smooth=True)
    geometry = helix(STEEP)
    assert error_on_rod(geometry, MIDDLE, discs) < 0.03
    assert error_on_rod(geometry, MIDDLE, discs, helix="all-data") > 0.05


def test_a_low_helix_uses_its_extra_dose():
    def noise(geometry, **options):
        projections = np.random.default_rng(0).normal(size=geometry.shape)
        return reconstruct(projections, geometry, MIDDLE, **options)[within(MIDDLE, 45)].std()

    assert noise(helix(LOW, 6)) < 0.7 * noise(helix(1.1))
    assert noise(helix(LOW, 6)) < 0.7 * noise(helix(LOW, 6), helix="exact")


def test_the_plan_says_what_it_recognised():
    steep, low = (Plan(helix(pitch), backend="cpu").recognised for pitch in (STEEP, -0.5))
    assert steep.startswith(
        "right-handed helix of 2.5 turns at pitch 1.20 (63.36 mm a turn), exact"
    )
    assert low.startswith("left-handed")
    assert "from all the data" in low


def test_a_grid_that_stops_short_of_the_ends_is_exact_throughout():
    geometry = helix(STEEP)
    grids = [Grid((slices, 24, 24), (2, 4, 4)) for slices in range(40, 90, 2)]
    with warnings.catch_warnings(action="ignore", category=CbctWarning):  # of the longest grids
        ways = [Plan(geometry, grid, backend="cpu").recognised.split(", ")[1] for grid in grids]
    longest = grids[ways.index("exact but for its ends") - 1]
    assert ways[0] == "exact"
    assert error_on_rod(geometry, longest) < LIMIT


def test_a_pitch_that_is_too_steep_is_named_with_one_that_does():
    with pytest.warns(CbctWarning, match="pitch of 2.20 .* too steep") as warned:
        Plan(helix(2.2), MIDDLE, backend="cpu")
    largest = float(str(warned[0].message).split("would do is ")[1].split()[0])
    assert 1.4 < largest < 2
    assert error_on_rod(helix(largest - 0.01), MIDDLE) < 2 * LIMIT
    with pytest.raises(InputError, match=r"too steep.*would do is 1\.\d\d.*exact method"):
        Plan(helix(1.9), MIDDLE, backend="cpu", helix="exact")


@pytest.mark.parametrize(("lean", "mask"), [(0, False), (0.3, False), (0.3, True)])
def test_a_grid_beyond_the_measured_heights_is_warned_of(lean, mask):
    geometry = turned(helix(1), "x", lean)
    with pytest.warns(CbctWarning, match="only between heights of"):
        Plan(geometry, Grid((90, 24, 24), (2, 4, 4)), backend="cpu", mask=mask)


def test_a_helix_too_short_for_any_slice_says_so_and_keeps_its_best_ones():
    geometry = Geometry.helical(FlatDetector((24, 64), 2), turn(125, 250), 200, 400, feed=31.2)
    column = Phantom([(0, 0, 0, 20, 20, np.inf, 0, 0.02)])
    with pytest.warns(CbctWarning, match="too short"):
        volume = reconstruct(column.project(geometry), geometry, None, mask=True)
    assert volume[len(volume) // 2, 32, 32] == pytest.approx(0.02, rel=LIMIT)


@pytest.mark.parametrize("views", range(440, 450))
def test_a_helix_about_x_is_planned_however_its_axis_rounds(views):
    upright = helix(1, angles=turn(views, 900))
    shapes = [Plan(g, backend="cpu").grid.shape for g in (upright, turned(upright, "y", 90))]
    assert shapes[1] == shapes[0][::-1]


def test_an_object_wider_than_the_detector_is_extrapolated():
    geometry, inner = helix(1, detector=FlatDetector((48, 56), 2.2)), within(MIDDLE, 22)
    projections, truth = ROD.project(geometry), ROD.sample(MIDDLE)
    with pytest.warns(CbctWarning, match="extrapolate"):
        cut_off = worst_error(reconstruct(projections, geometry, MIDDLE), truth, inner)
    mended = worst_error(reconstruct(projections, geometry, MIDDLE, extrapolate=True), truth, inner)
    assert mended < cut_off / 2


def test_a_slab_reads_only_the_views_that_reach_it():
    def views_read(turns):
        method = Plan(helix(1, turns), MIDDLE, backend="cpu")._method
        return sum(leg.tables.views for leg in method.legs(range(7, 8)))

    assert max(views_read(3), views_read(30)) < 1.5 * 180


def solid_of(stl, grid):
    """A voxel is inside if an odd number of triangles lie above it."""
    triangles = np.frombuffer(stl.read_bytes()[84:], "3f4, (3, 3)f4, u2")["f1"].astype(float)
    middle = (triangles.min((0, 1)) + triangles.max((0, 1))) / 2
    z, y, x = np.meshgrid(*grid.coordinates(), indexing="ij")
    solid = np.zeros(grid.shape, bool)
    for first, second, third in triangles - middle + (9.428083, 0, 8.888888):
        edges = np.column_stack([second - first, third - first])
        if abs(np.linalg.det(edges[:2])) > 1e-9:
            s, t = np.tensordot(np.linalg.inv(edges[:2]), [x - first[0], y - first[1]], 1)
            is_below = z < first[2] + s * edges[2, 0] + t * edges[2, 1]
            solid ^= (s > 0) & (t > 0) & (s + t < 1) & is_below
    return solid


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")  # it has only 42 views
def test_another_simulators_helix_comes_out_in_place_and_of_the_right_hand(public_data):
    folder = public_data / "ctsimu"
    counts = np.array([tifffile.imread(file) for file in sorted(folder.glob("helix/*.tif"))])
    slopes = (np.arange(150) - 74.5) * 1.3 / 400
    air = 60000 / (1 + slopes**2 + slopes[:, None] ** 2) ** 1.5
    geometry = Geometry.from_vectors(np.loadtxt(folder / "helix/vectors.txt"), (150, 150))
    grid = Grid((54, 54, 54), 1.5, (0, 0.03, 0.1))
    volume = reconstruct(-np.log(np.maximum(counts, 1) / air), geometry, grid)
    solid = solid_of(folder / "tetra.stl", grid)
    found = volume > np.median(volume[solid]) / 2

    def dice(truth):
        return 2 * (found & truth).sum() / (found.sum() + truth.sum())

    assert dice(solid) > 0.85
    moved = [np.roll(solid, step, axis) for axis in range(3) for step in (-1, 1)]
    assert dice(solid) > max(map(dice, [*moved, np.flip(solid, 0), np.flip(solid, 2)]))
