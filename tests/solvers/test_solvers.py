"""The iterative methods against closed forms, and against SciPy's least squares."""

import pickle
import re
import tracemalloc

import numpy as np
import pytest
from projections import climbing, tumbling
from scenes import BLOBS, circular, reconstruct, turn, within, worst_error
from scipy.sparse.linalg import lsqr

import cbct
from cbct import ArcDetector, FlatDetector, Geometry, Grid, Phantom
from cbct.pixels.ring_survey import Gathered
from cbct.solvers.tv import Tv

METHODS = ["cgls", "sart", "tv"]
ONE_FIRST = ["cgls", *(pytest.param(name, marks=pytest.mark.long) for name in METHODS[1:])]
BODY = Phantom(BLOBS.ellipsoids[:3], smooth=True).scaled(0.02)  # no voxel is negative
FAN, IMAGE = circular(FlatDetector(48, 2), turn(40), 80, 160), Grid((40, 40), 1)
CONE, SLAB = circular(FlatDetector((14, 32), 3), turn(36), 80, 160), Grid((4, 26, 26), 1.5)
SINOGRAM = BODY.project(FAN)[:, 0]
# The smallest blob is 7 to 10 voxels wide here, so the voxels' own blur is some percent of it.
BLUR = 0.07


def with_rod(x, radius, density):
    """BODY, and a rod that is longer than any detector is tall."""
    return Phantom([*BODY.ellipsoids, (x, 0, 0, radius, radius, np.inf, 0, density)], smooth=True)


def error(phantom, geometry, grid, **options):
    volume = reconstruct(phantom.project(geometry), geometry, grid, **options)
    return worst_error(volume, phantom.sample(grid), within(grid, 16))


@pytest.mark.parametrize("method", METHODS)
def test_a_long_object_does_not_spoil_the_slices_asked_for(method):
    assert error(with_rod(0, 19, 0.02), CONE, SLAB, method=method) <= BLUR


@pytest.mark.parametrize("method", ONE_FIRST)
@pytest.mark.parametrize("x", [19, 30, 41], ids=["in the field", "beyond it", "far beyond"])
def test_a_holder_outside_the_grid_does_not_spoil_it(method, x):
    geometry = circular(FlatDetector(64, 1.5), turn(90), 120, 240)
    assert error(with_rod(x, 4, 0.04), geometry, Grid((36, 36), 0.75), method=method) <= BLUR


def test_a_holder_is_found_even_if_no_view_shows_it_at_the_edge(monkeypatch):
    monkeypatch.setattr("cbct.solvers.running.share_cut_off", lambda *_: 0)
    geometry, phantom = circular(FlatDetector(64, 1.5), turn(30), 120, 240), with_rod(40, 3, 0.05)
    assert error(phantom, geometry, Grid((36, 36), 0.75), method="tv") <= BLUR


def test_a_sample_wider_than_the_detector_is_warned_of_unless_that_is_expected():
    wide = with_rod(0, 36, 0.02)
    with pytest.warns(cbct.CbctWarning, match="wider than the detector.*--extrapolate"):
        warned = error(wide, FAN, IMAGE, method="tv")
    assert error(wide, FAN, IMAGE, method="tv", extrapolate=True) == warned <= BLUR


HELIX = climbing(circular(FlatDetector((5, 32), 3), turn(120, 4 * 360), 80, 160), 26)
ORBITS = {
    "uneven helix": Geometry(HELIX.detector, HELIX.vectors[np.arange(120) % 7 > 0]),
    "tumbling": tumbling(circular(FlatDetector((28, 28), 3), turn(40))),
    "half fan": circular(FlatDetector((14, 20), 3), turn(60), 80, 160, offset=(0, 19)),
    "arc": circular(ArcDetector((16, 64), 1.5), turn(36), 80, 160),
    "parallel": Geometry.parallel(FlatDetector((6, 32), 1.5), turn(30, 180)),
}


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("method", ONE_FIRST)
def test_any_orbit_is_solved(name, method):
    # With 40 views in all directions, a slice is crossed by few rays that lie near its plane.
    assert error(BODY, ORBITS[name], SLAB, method=method) <= BLUR * (1 + (name == "tumbling"))


def test_a_free_orbit_gets_a_grid_that_holds_the_object():
    plan = cbct.Plan(ORBITS["tumbling"], method="cgls", backend="cpu")
    assert plan.recognised == "free orbit"
    assert plan.grid.voxel == (1.5, 1.5, 1.5)
    assert all(along[0] < -19 and 19 < along[-1] < 26 for along in plan.grid.coordinates())


def test_cgls_takes_the_steps_of_lsqr():
    geometry, grid = circular(FlatDetector(16, 6), turn(7), 80, 160), Grid((18, 18), 3)
    measured, projector = BODY.project(geometry), cbct.Projector(geometry, grid, backend="numpy")
    truth = lsqr(projector.as_linear_operator(), measured.ravel().astype(float), iter_lim=4)[0]
    found = reconstruct(measured, geometry, grid, method="cgls", iterations=4)
    assert worst_error(found.ravel(), truth) <= 1e-4  # float32


@pytest.mark.parametrize("method", METHODS)
def test_the_data_and_the_lengths_only_scale_the_result(method):
    options = {"method": method, "strength": 1, "iterations": 4}
    expected = reconstruct(SINOGRAM, FAN, IMAGE, **options)
    for factor in (1e-3, 7):
        found = reconstruct(factor * SINOGRAM, FAN, IMAGE, **options)
        assert worst_error(found / factor, expected) <= 1e-4  # float32
    small = Geometry.from_vectors(FAN.vectors / 1000, FAN.detector.shape)
    found = reconstruct(SINOGRAM, small, Grid(IMAGE.shape, 0.001), **options)
    assert worst_error(found / 1000, expected) <= 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_strength_smooths(method):
    noisy = SINOGRAM + np.random.default_rng(0).normal(0, 0.005, SINOGRAM.shape)
    images = [reconstruct(noisy, FAN, IMAGE, method=method, strength=s) for s in (0, 1, 10)]
    rough, usual, smooth = (np.abs(np.diff(image, 2)).mean() for image in images)
    assert rough > 1.1 * usual > 1.1**2 * smooth


def test_tv_keeps_edges_from_few_views():
    discs = Phantom([(0, 0, 0, 17, 15, np.inf, 0, 0.02), (5, 3, 0, 5, 6, np.inf, 0, -0.01)])
    geometry, grid = circular(FlatDetector(96, 1), turn(13), 80, 160), Grid((80, 80), 0.5)
    image, truth = (
        reconstruct(discs.project(geometry), geometry, grid, method="tv"),
        discs.sample(grid),
    )
    shifts = [np.roll(truth, (i, j), (0, 1)) for i in (-3, 0, 3) for j in (-3, 0, 3)]
    # A tenth of the smaller step, three voxels from any edge.
    assert worst_error(image, truth, np.ptp(shifts, axis=0) == 0) <= 0.05


def test_tv_recovers_when_momentum_leads_it_astray(monkeypatch):
    monkeypatch.setattr(Tv, "schedule", lambda views: (views // 2, 25))
    assert error(BODY, FAN, IMAGE, method="tv") <= BLUR


@pytest.mark.parametrize("method", METHODS)
def test_threads_and_slabs_change_no_bit(method, monkeypatch):
    options, projections = {"method": method, "strength": 1, "iterations": 2}, BODY.project(CONE)
    whole = reconstruct(projections, CONE, SLAB, **options)
    monkeypatch.setattr("cbct.solvers.problem._HOST_SLAB_VOXELS", 3 * 32 * 32)
    monkeypatch.setattr("cbct.solvers.problem._CACHED_VOXELS", 2 * 32 * 32)
    one, three = (reconstruct(projections, CONE, SLAB, threads=n, **options) for n in (1, 3))
    assert np.array_equal(one, three)
    assert worst_error(one, whole) <= 1e-5  # dot products are summed in another order


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_the_oracle_gives_the_same(method):
    geometry, grid = circular(FlatDetector((3, 12), 8), turn(6), 80, 160), Grid((2, 9, 9), 4)
    options = {"method": method, "strength": 1, "iterations": 2, "water": 0.02}
    found, truth = (
        reconstruct(BODY.project(geometry), geometry, grid, backend=backend, **options)
        for backend in ("cpu", "numpy")
    )
    assert worst_error(found, truth) <= 1e-4  # float32


def test_a_plan_reports_progress_fills_out_and_pickles():
    plan = pickle.loads(
        pickle.dumps(cbct.Plan(FAN, IMAGE, method="sart", iterations=3, backend="cpu"))
    )
    calls, out = [], np.empty(IMAGE.shape)
    assert plan.reconstruct(SINOGRAM, out=out, progress=lambda *call: calls.append(call)) is out
    assert calls == [(0, 3), (1, 3), (2, 3), (3, 3)]
    in_hounsfield = reconstruct(SINOGRAM, FAN, IMAGE, method="sart", iterations=3, water=0.02)
    assert worst_error(in_hounsfield, 1000 * (out / 0.02 - 1)) <= 1e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
def test_no_signal_gives_an_empty_image(method):
    assert not reconstruct(0 * SINOGRAM, FAN, IMAGE, method=method).any()


@pytest.mark.parametrize("method", METHODS)
def test_the_memory_that_a_refusal_asks_for_is_enough(method):
    geometry = circular(FlatDetector((64, 128), 0.75), turn(12), 80, 160)
    projections, out = BODY.project(geometry), np.empty((64, 128, 128), np.float32)
    plan = cbct.Plan(geometry, method=method, strength=1, iterations=1, backend="cpu")
    with pytest.raises(cbct.ResourceError, match=r"budget is 9 MiB.*--binning 2") as refusal:
        plan.reconstruct(projections, out=out, memory="9M")
    needed = re.search(r"takes ([\d.]+) MiB", str(refusal.value))[1]
    tracemalloc.start()
    plan.reconstruct(projections, out=out, memory=f"{needed}M")
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    assert 0.6 * float(needed) <= peak <= float(needed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 3}, "fdk has no iterations.*cgls, sart or tv"),
        ({"method": "tv", "iterations": 0}, "at least 1"),
        ({"method": "tv", "strength": -1}, "0 or more"),
        ({"method": "tv", "strength": np.nan}, "finite number"),
        ({"method": "tv", "filter": "hann"}, "filter is for filtered backprojection"),
        ({"method": "sart", "mask": True}, "mask is for filtered backprojection"),
        ({"method": "cgls", "water": 0}, "water is an attenuation"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises(cbct.InputError, match=message):
        reconstruct(SINOGRAM, FAN, IMAGE, **options)


def test_bad_pixels_and_a_stray_grid_are_told():
    spoilt = SINOGRAM.copy()
    spoilt[7, 3] = np.nan
    with pytest.raises(cbct.InputError, match="View 7 holds NaN"):
        reconstruct(spoilt, FAN, IMAGE, method="tv")
    with pytest.warns(cbct.CbctWarning) as caught:
        reconstruct(-SINOGRAM, FAN, IMAGE, method="tv", iterations=1)
    assert "negative" in str(caught[0].message)
    with pytest.raises(cbct.InputError, match="No ray passes through the grid"):
        cbct.Plan(CONE, Grid((4, 4, 4), 1, (99, 0, 0)), method="tv")
    with pytest.warns(cbct.CbctWarning, match="No ray passes"):
        cbct.Plan(FAN, Grid((4, 4), 1, (0, 50)), method="tv", backend="cpu")


def test_a_ring_survey_keeps_its_means_in_the_scratch_folder(tmp_path, monkeypatch):
    folders, for_bands = [], Gathered.for_bands

    def spy(gathered, *arguments):
        folders.append(gathered._allowance.scratch)
        for_bands(gathered, *arguments)

    monkeypatch.setattr(Gathered, "for_bands", spy)
    scan = cbct.Scan(BODY.project(CONE), CONE).corrected(rings=True)
    reconstruct(scan, CONE, SLAB, method="cgls", iterations=1, scratch=tmp_path)
    assert folders == [tmp_path]
