"""What every fast backend must pass: agreement with the oracle, on data without any smoothness.

A backend's test module subclasses `Conformance` and supplies a `backend` fixture. The named cases
are in `cbct/jobs/conformance.py`.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from flaws import CORRECTED, EVERY_CORRECTION, flawed_counts, repairs_of
from hierarchies import HIERARCHICAL, HIERARCHIES, force_levels
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from orbits import ORBITS
from scenes import circular, turn, worst_error

import cbct
from cbct import ArcDetector, FlatDetector, Geometry, Grid, UnevenDetector
from cbct.jobs.conformance import CASES, PANEL, noise
from cbct.methods.fdk import choose_sampling


@dataclass(frozen=True)
class Backend:
    options: dict = field(default_factory=dict)
    tolerance: float = 1e-4  # float32 against float64: largest error over largest value
    examples: int = 60
    tolerance_on_any_grid: float | None = None  # if the detector's rim needs another

    def data(self, geometry):
        return noise(geometry)

    def reconstruct(self, *arguments, **options):
        return cbct.reconstruct(*arguments, **self.options, **options)

    def check(self, projections, geometry, grid, **options):
        truth = cbct.reconstruct(projections, geometry, grid, backend="numpy", **options)
        volume = self.reconstruct(projections, geometry, grid, **options)
        assert volume.dtype == np.float32
        assert np.ptp(truth) > 0 or truth.size == 1
        assert worst_error(volume, truth) <= self.tolerance


_ARBITRARY = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
SLABBED = [name for name, (_, grid, _) in CASES.items() if grid.as_volume().shape[0] > 1]

# Detectors that are resampled alike in every view. Those that start at 1 degree have no mirror.
_BROAD = FlatDetector((45, 70), 0.9)
STEADY = {
    "rolled": circular(_BROAD, turn(44), roll_deg=0.5),
    "tilted": circular(_BROAD, turn(44, start=1), roll_deg=-9, tilt_deg=7, slant_deg=6),
    "flipped": circular(_BROAD, turn(44), roll_deg=2, flip_rows=True, flip_columns=True),
    "on its side": circular(_BROAD, turn(44, start=1), roll_deg=91),
}


@st.composite
def scans(draw):
    rows, columns = draw(st.integers(1, 48)), draw(st.integers(2, 48))
    pixel = draw(st.floats(0.1, 2)), draw(st.floats(0.1, 2))
    kind = draw(st.sampled_from(["flat", "rolled", "arc", "uneven", "parallel"]))
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    arc = draw(st.sampled_from([360, -360, 250]))
    is_square = draw(st.booleans())
    start = draw(st.sampled_from([0, 45, rng.uniform(0, 360)]))
    angles = turn(draw(st.integers(2, 10)) * 4 + (not is_square), arc, start)
    pose = {
        "offset": rng.uniform(-0.3, 0.3, 2) * (rows * pixel[0], columns * pixel[1]),
        "flip_rows": draw(st.booleans()),
        "flip_columns": draw(st.booleans()),
    }
    if kind == "rolled":
        pose |= {name: rng.uniform(-4, 4) for name in ("roll_deg", "tilt_deg", "slant_deg")}
    detector = (ArcDetector if kind == "arc" else FlatDetector)((rows, columns), pixel)
    if kind == "uneven":
        edges = detector.column_edges + rng.uniform(-0.3, 0.3, columns + 1) * pixel[1]
        detector = UnevenDetector(edges, rows, pixel[0])

    magnification = 1 if kind == "parallel" else draw(st.floats(1, 4))
    # From ten times finer than the pixels to ten times coarser, and so often outside the cone.
    voxel = np.array([pixel[0], pixel[1], pixel[1]]) / magnification
    voxel *= 10 ** np.array([draw(st.floats(-1, 1)) for _ in range(3)])
    shape = draw(st.integers(1, 70)), draw(st.integers(1, 20)), draw(st.integers(1, 36))
    center = np.array([pose["offset"][0] / magnification, 0, 0]) + rng.uniform(-0.3, 0.3, 3) * voxel
    if is_square:
        shape, voxel[2], center[1:] = (shape[0], shape[1], shape[1]), voxel[1], 0
    grid = Grid(shape, voxel, center)
    if kind == "parallel":
        return Geometry.parallel(detector, angles, **pose), grid
    size = max(np.hypot(*(voxel * shape)[1:]), columns * pixel[1], rows * pixel[0])
    distance = size * draw(st.floats(1, 20))
    return circular(detector, angles, distance, distance * magnification, **pose), grid


# Noise looks truncated, and few views are incomplete; neither matters here.
@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
class Conformance:
    @pytest.mark.parametrize("name", CASES)
    def test_agrees_with_the_oracle(self, backend, name):
        geometry, grid, options = CASES[name]
        backend.check(backend.data(geometry), geometry, grid, **options)

    def test_agrees_on_arbitrary_geometries_and_grids(self, backend):
        @settings(_ARBITRARY, max_examples=backend.examples)
        @given(scans())
        def check(scan):
            geometry, grid = scan
            projections = backend.data(geometry)
            truth = cbct.reconstruct(projections, geometry, grid, backend="numpy")
            # A few voxels may all be near zero by chance, so the scale includes the middle's.
            middle = cbct.reconstruct(
                projections, geometry, backend="numpy", grid=_middle(geometry)
            )
            scale = max(np.abs(truth).max(), np.abs(middle).max())
            error = np.abs(backend.reconstruct(projections, geometry, grid) - truth).max()
            assert error <= (backend.tolerance_on_any_grid or backend.tolerance) * scale

        check()

    @pytest.mark.parametrize("name", SLABBED)
    def test_slabs_equal_one_piece(self, backend, name, monkeypatch):
        geometry, grid, options = CASES[name]
        whole = backend.reconstruct(backend.data(geometry), geometry, grid, **options)
        cuts = np.minimum([0, 1, 8, max(9, grid.shape[0] - 6), 9999], grid.shape[0])
        slabs = [range(*ends) for ends in zip(cuts, cuts[1:], strict=False) if range(*ends)]  # noqa: RUF007
        monkeypatch.setattr("cbct.engine.partition.cut", lambda slices, fits: slabs)
        pieces = backend.reconstruct(backend.data(geometry), geometry, grid, **options)
        assert worst_error(pieces, whole) <= 1e-6

    @pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "i2", "i4", "f2", "f4", ">f4", "f8"])
    def test_reads_every_stored_type(self, backend, dtype):
        geometry, grid, _ = CASES["flat"]
        backend.check((backend.data(geometry) * 200).astype(dtype), geometry, grid)

    def test_reads_any_memory_layout_and_leaves_it_alone(self, backend):
        geometry, grid, _ = CASES["flat"]
        projections = backend.data(geometry)
        expected = backend.reconstruct(projections, geometry, grid)
        assert np.array_equal(projections, backend.data(geometry))
        projections.flags.writeable = False
        backwards = projections[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1]
        strided = np.repeat(projections, 2, axis=2)[..., ::2]
        for layout in (projections, np.asfortranarray(projections), backwards, strided):
            assert np.array_equal(backend.reconstruct(layout, geometry, grid), expected)

    @pytest.mark.parametrize("name", ["flat", "rolled"])
    @pytest.mark.parametrize("dtype", ["u2", "f4"])
    def test_calibrates_counts(self, backend, name, dtype):
        geometry, grid, _ = CASES[name]
        rng = np.random.default_rng(1)
        dark, flat = (rng.uniform(*ends, PANEL.shape) for ends in ((80, 120), (4e4, 6e4)))
        counts = (dark + (flat - dark) * np.exp(-5 * backend.data(geometry))).astype(dtype)
        counts[3, 20, 7], flat[22, 30] = 0, dark[22, 30]
        backend.check(cbct.Scan(counts, geometry, flats=flat, darks=dark), geometry, grid)

    @pytest.mark.parametrize("name", STEADY)
    def test_a_turned_detector_that_keeps_its_pose(self, backend, name):
        backend.check(backend.data(STEADY[name]), STEADY[name], CASES["eights"][1])

    @pytest.mark.parametrize("columns", [256, 263])
    def test_a_rolled_detector_about_as_wide_as_a_power_of_two(self, backend, columns, monkeypatch):
        def with_random_taps(*arguments):
            """A ramp's outer taps are too small to show whether a transform wraps round."""
            sampling = choose_sampling(*arguments)
            taps = np.random.default_rng(0).normal(size=len(sampling.row_filter.taps))
            return replace(sampling, row_filter=replace(sampling.row_filter, taps=taps))

        monkeypatch.setattr("cbct.methods.fdk.choose_sampling", with_random_taps)
        geometry = circular(FlatDetector((5, columns), 0.5), turn(16), roll_deg=0.5)
        backend.check(backend.data(geometry), geometry, Grid((3, 40, 40), (0.3, 1.6, 1.6)))

    @pytest.mark.parametrize("name", CORRECTED)
    def test_corrects_and_counts_repairs_as_the_layers_do(self, backend, name):
        case, flaw, dtype, corrections = CORRECTED[name]
        geometry, grid, options = CASES[case]
        fused, layered = (
            flaw(backend.data(geometry), geometry, dtype).corrected(**corrections) for _ in range(2)
        )
        truth = cbct.reconstruct(layered, fused.geometry, grid, backend="numpy", **options)
        volume = backend.reconstruct(fused, fused.geometry, grid, **options)
        # Outliers make any data as rough as the detector's rim.
        assert worst_error(volume, truth) <= (backend.tolerance_on_any_grid or backend.tolerance)
        middle = slice(
            geometry.shape[1] // 3, -(-geometry.shape[1] * 2 // 3)
        )  # rows that both read
        for found, expected in zip(repairs_of(fused), repairs_of(layered), strict=True):
            assert np.array_equal(found[:, middle], expected[:, middle])

    def test_corrected_slabs_equal_one_piece(self, backend, monkeypatch):
        geometry, grid, _ = CASES["rolled"]

        def volume():
            scan = flawed_counts(backend.data(geometry), geometry).corrected(**EVERY_CORRECTION)
            return backend.reconstruct(scan, scan.geometry, grid)

        whole, slabs = volume(), [range(20, 35), range(1), range(1, 17), range(17, 20)]
        monkeypatch.setattr("cbct.engine.partition.cut", lambda slices, fits: slabs)
        assert worst_error(volume(), whole) <= 1e-6

    @pytest.mark.parametrize("corrections", [{}, {"air": "view", "rings": True, "binning": 2}])
    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_names_the_first_view_whose_counts_are_not_finite(self, backend, corrections, value):
        geometry, grid, _ = CASES["flat"]
        scan = flawed_counts(backend.data(geometry), geometry, "f4")
        scan.frames[[35, 21, 22], 20, 1] = value
        scan = scan.corrected(**corrections)
        with pytest.raises(cbct.InputError, match="View 21 holds NaN or infinity"):
            backend.reconstruct(scan, scan.geometry, grid)

    @pytest.mark.parametrize("name", ["flat", "rolled", "fan", "fours", "eights"])
    @pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
    def test_names_the_first_view_that_is_not_finite(self, backend, name, value):
        geometry, grid, _ = CASES[name]
        projections = backend.data(geometry).astype(
            np.float16
        )  # not looked at before the backend has it
        projections[[35, 21, 22], geometry.shape[1] // 2, -1] = value
        with pytest.raises(cbct.InputError, match="View 21 holds NaN or infinity"):
            backend.reconstruct(projections, geometry, grid)

    @pytest.mark.parametrize("columns", [1024, 2049, 4096, 5000])
    def test_long_rows(self, backend, columns):
        geometry = circular(FlatDetector((3, columns), 40 / columns), turn(5, start=10))
        # Smooth across a few pixels, as float32 places a ray only to 1e-7 of the row.
        ripple = np.cos(np.arange(columns) / 9) * np.hanning(columns)
        projections = backend.data(geometry)[..., :1] * ripple
        backend.check(projections, geometry, Grid((2, 9, 40), (10 / columns, 0.4, 0.4)))

    def test_more_than_16384_views(self, backend):
        """33 angles, each seen 500 times with gains whose mean is 1."""
        detector, grid = FlatDetector((2, 6), 1), Grid((2, 3, 3), 0.4)
        once, often = (circular(detector, np.tile(turn(33), n)) for n in (1, 500))
        projections = np.linspace(0, 2, 500)[:, None, None, None] * backend.data(once)
        volume = backend.reconstruct(projections.reshape(often.shape), often, grid)
        truth = cbct.reconstruct(backend.data(once), once, grid, backend="numpy")
        assert worst_error(volume, truth) <= backend.tolerance

    def test_overwrites_whatever_out_held(self, backend):
        geometry, grid, options = CASES["masked"]
        out = np.full(grid.shape, np.nan, np.float32)
        assert (
            backend.reconstruct(backend.data(geometry), geometry, grid, out=out, **options) is out
        )
        assert np.array_equal(
            out, backend.reconstruct(backend.data(geometry), geometry, grid, **options)
        )


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
class HierarchyConformance:
    """A class of its own, since it depends on none of a GPU's ways to interpolate."""

    @pytest.mark.parametrize("name", HIERARCHIES)
    def test_a_hierarchy_agrees_with_the_oracle_in_any_slabs(self, backend, name, monkeypatch):
        geometry, grid, options, sides = HIERARCHIES[name]
        force_levels(monkeypatch, sides)
        data, options = (noise(geometry), geometry, grid), options | HIERARCHICAL
        assert cbct.Plan(geometry, grid, backend="numpy", **options)._method.tables.hierarchy
        whole = backend.reconstruct(*data, **options)
        truth = cbct.reconstruct(*data, backend="numpy", **options)
        assert worst_error(whole, truth) <= Backend.tolerance  # it uses no texture
        if len(grid.shape) == 3 and len(sides) > 1:
            slabs = [range(1), range(1, 6), range(6, grid.shape[0])]
            monkeypatch.setattr("cbct.engine.partition.cut", lambda slices, fits: slabs)
            assert np.array_equal(backend.reconstruct(*data, **options), whole)

    def test_a_hierarchy_names_the_first_view_that_is_not_finite(self, backend, monkeypatch):
        geometry, grid, _, sides = HIERARCHIES["unordered, rolled"]
        force_levels(monkeypatch, sides)
        projections = noise(geometry).astype(np.float16)
        projections[[35, 21, 22], geometry.shape[1] // 2, 20] = np.nan
        with pytest.raises(cbct.InputError, match="View 21 holds NaN or infinity"):
            backend.reconstruct(projections, geometry, grid, **HIERARCHICAL)

    @pytest.mark.long
    def test_a_hierarchy_agrees_on_arbitrary_geometries_and_grids(self, backend, monkeypatch):
        force_levels(monkeypatch, (16, 8))

        @settings(_ARBITRARY, max_examples=backend.examples // 10)
        @given(scans())
        def check(scan):
            geometry, grid = scan
            data = noise(geometry), geometry, grid
            truth = cbct.reconstruct(*data, backend="numpy", **HIERARCHICAL)
            middle = cbct.reconstruct(*data[:2], _middle(geometry), backend="numpy")
            error = np.abs(backend.reconstruct(*data, **HIERARCHICAL) - truth).max()
            assert error <= Backend.tolerance * max(np.abs(truth).max(), np.abs(middle).max())

        check()


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
class OrbitConformance:
    @pytest.mark.parametrize("name", ORBITS)
    def test_an_orbit_agrees_with_the_oracle_in_any_slabs(self, backend, name, monkeypatch):
        geometry, grid, options = ORBITS[name]
        data, slices = (backend.data(geometry), geometry, grid), grid.shape[0]
        backend.check(*data, **options)
        if slices > 1:
            whole = backend.reconstruct(*data, **options)
            slabs = [range(1), range(1, slices // 2 + 1), range(slices // 2 + 1, slices)]
            monkeypatch.setattr("cbct.engine.partition.cut", lambda slices, fits: slabs)
            assert worst_error(backend.reconstruct(*data, **options), whole) <= 1e-6

    @pytest.mark.parametrize("name", ["steep helix", "stack"])
    def test_an_orbit_is_corrected_and_its_repairs_are_counted_once(self, backend, name):
        geometry, grid, options = ORBITS[name]
        fused, layered = (
            flawed_counts(backend.data(geometry), geometry).corrected(bad_pixels=True, air="view")
            for _ in range(2)
        )
        truth = cbct.reconstruct(layered, geometry, grid, backend="numpy", **options)
        volume = backend.reconstruct(fused, geometry, grid, **options)
        assert worst_error(volume, truth) <= (backend.tolerance_on_any_grid or backend.tolerance)
        for found, expected in zip(repairs_of(fused), repairs_of(layered), strict=True):
            assert np.array_equal(found[:, 10:14], expected[:, 10:14])

    @pytest.mark.parametrize("name", ["low helix, flipped, masked", "stack"])
    def test_an_orbit_names_a_view_that_is_not_finite(self, backend, name):
        geometry, grid, _ = ORBITS[name]
        projections = backend.data(geometry).astype(np.float16)
        projections[47, geometry.shape[1] // 2, 20] = np.nan
        with pytest.raises(cbct.InputError, match="View 47 holds NaN or infinity"):
            backend.reconstruct(projections, geometry, grid)


def _middle(geometry):
    default = cbct.Plan(geometry, backend="numpy").grid
    shape = (1, 5, 5)[-len(default.shape) :]
    return Grid(shape, default.voxel[-1] * min(1, default.shape[-1] / 10), default.center)
