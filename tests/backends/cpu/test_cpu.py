"""The compiled backend, on every instruction set that this processor has."""

import signal
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
from conformance import (
    CASES,
    STEADY,
    Backend,
    Conformance,
    HierarchyConformance,
    OrbitConformance,
    noise,
)
from hierarchies import HIERARCHICAL, HIERARCHIES, force_levels
from scenes import circular, turn

import cbct
from cbct.backends import cpu
from cbct.backends.cpu_filter import transform_size
from cbct.methods import plan_method
from cbct.support.arrays import pieces
from cbct.tables import Convolution


@pytest.fixture(params=cpu.native().instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("CBCT_SIMD", request.param)
    return request.param


class TestCpu(Conformance, HierarchyConformance, OrbitConformance):
    @pytest.fixture
    def backend(self, instruction_set):
        return Backend({"backend": "cpu"}, examples=150)

    @pytest.mark.parametrize(
        "name", ["flat", "tilted", "leaning axis", "uneven", "fan", "fours", "eights"]
    )
    def test_the_thread_count_changes_no_bit(self, backend, name):
        geometry, grid, options = CASES[name]
        volumes = [
            backend.reconstruct(noise(geometry), geometry, grid, threads=threads, **options)
            for threads in (1, 2, 7)
        ]
        assert np.array_equal(volumes[0], volumes[1])
        assert np.array_equal(volumes[0], volumes[2])

    @pytest.mark.parametrize(
        "name",
        [
            "flat",
            "fours",
            "eights",
            "eights, thin",
            "eights, 300 degrees, rolled",
            "fours, thin arc",
        ],
    )
    def test_the_slabs_change_no_bit(self, backend, name, monkeypatch):
        geometry, grid, options = CASES[name]
        whole = backend.reconstruct(noise(geometry), geometry, grid, **options)
        monkeypatch.setattr("cbct.engine.partition.cut", lambda slices, fits: pieces(slices, 3))
        slabbed = backend.reconstruct(noise(geometry), geometry, grid, **options)
        assert np.array_equal(slabbed, whole)

    @pytest.mark.parametrize("name", ["short, two levels", "steep, flipped, masked"])
    def test_threads_and_chunks_change_no_bit_of_a_hierarchy(self, backend, name, monkeypatch):
        geometry, grid, options, sides = HIERARCHIES[name]
        force_levels(monkeypatch, sides)
        data, options = (noise(geometry), geometry, grid), options | HIERARCHICAL
        whole = backend.reconstruct(*data, threads=1, **options)
        monkeypatch.setattr("cbct.backends.cpu_hierarchy._CHUNK_ROWS", 9)
        assert np.array_equal(backend.reconstruct(*data, threads=7, **options), whole)

    @pytest.mark.parametrize("name", STEADY)
    def test_resampling_across_views_changes_no_bit(self, backend, name, monkeypatch):
        geometry, grid = STEADY[name], CASES["eights"][1]
        projections = noise(geometry)
        assert cpu._fold(plan_method(geometry, grid).tables) > 1
        across_views = backend.reconstruct(projections, geometry, grid)
        add, were_equal = cpu._Accumulator.add, []

        def add_view_by_view(accumulator, batch):
            were_equal.append((batch.homographies == batch.homographies[0]).all())
            # Twice a homography is exactly the same map, but the kernels take it for another.
            homographies = batch.homographies.copy()
            homographies[0] *= 2
            add(accumulator, replace(batch, homographies=homographies))

        monkeypatch.setattr(cpu._Accumulator, "add", add_view_by_view)
        assert np.array_equal(backend.reconstruct(projections, geometry, grid), across_views)
        assert were_equal
        assert all(were_equal)

    def test_a_view_that_is_not_finite_is_named_when_resampled_across_views(self, backend):
        geometry, grid, _ = CASES["eights, 300 degrees, rolled"]
        projections = noise(geometry).astype(np.float16)
        projections[5, 22, 30] = np.inf
        with pytest.raises(cbct.InputError, match=r"[Vv]iew 5\b"):
            backend.reconstruct(projections, geometry, grid)

    @pytest.mark.parametrize("views", [15, 16])
    def test_voxels_that_lie_many_pixels_apart_in_a_long_row(self, backend, views):
        geometry = circular(cbct.FlatDetector(4096, 1), turn(views), 2048, 4096)
        backend.check(noise(geometry), geometry, cbct.Grid((300, 300), 6.8))

    @pytest.mark.parametrize("name", ["flat", "fours", "eights"])
    def test_long_batches_and_columns_longer_than_a_chunk(self, backend, name, monkeypatch):
        monkeypatch.setattr(cpu, "_SMALL_JOB_VOXELS", 0)
        geometry = CASES[name][0]
        backend.check(noise(geometry), geometry, cbct.Grid((601, 19, 19), (0.05, 1, 1)), mask=True)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
def test_views_are_bundled_where_the_symmetry_holds_and_nowhere_else(name):
    geometry, grid, _ = CASES[name]
    tables = plan_method(geometry, grid).tables
    batches = cpu.CpuDevice().batches(tables)
    assert cpu._fold(tables) == {"fours": 4, "eights": 8}.get(name.split(",")[0], 1)
    assert sorted(view for runs in batches for run in runs for view in run) == list(
        range(tables.views)
    )


@pytest.mark.parametrize(
    ("columns", "upright", "resampled"),
    [(160, 384, 384), (312, 768, 640), (329, 768, 640), (332, 768, 768), (645, 1536, 1280)],
)
def test_only_long_resampled_rows_are_transformed_in_fifths(columns, upright, resampled):
    convolution = Convolution(np.zeros(2 * columns - 1), columns)
    assert transform_size(convolution, resampled=False) == upright
    assert transform_size(convolution, resampled=True) == resampled


def test_an_instruction_set_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("CBCT_SIMD", "mmx")
    with pytest.raises(cbct.BackendError, match=r"'mmx'.*portable"):
        cbct.Plan(CASES["flat"][0], backend="cpu")


@pytest.mark.skipif(sys.platform != "linux", reason="needs sched_setaffinity")
def test_uses_the_cores_of_the_affinity_mask():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from cbct.backends.cpu import CpuDevice
print(CpuDevice().threads)
"""
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"1"


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
def test_python_runs_and_signals_arrive_in_the_middle_of_a_batch(monkeypatch):
    """The only batch is interrupted by another Python thread, which needs the GIL to run."""
    monkeypatch.setenv("CBCT_SIMD", "portable")
    geometry = cbct.Geometry.parallel(cbct.FlatDetector((32, 32), 16), np.arange(31) * 180 / 31)
    grid = cbct.Grid((512, 512, 512), 0.7)
    out = np.zeros(grid.shape, np.float32)
    stopped = threading.Event()

    def interrupt_once_started():
        while not out[0, 0].any() and not stopped.wait(0.001):
            pass
        signal.raise_signal(signal.SIGINT)

    watcher = threading.Thread(target=interrupt_once_started)
    watcher.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            cbct.reconstruct(noise(geometry), geometry, grid, out=out, backend="cpu", threads=2)
    finally:
        stopped.set()
        watcher.join()
    assert out[0, 0].any()
    assert not out[-1, -1].any()


class TestWithoutTheCompiledPart:
    @pytest.fixture(autouse=True)
    def not_built(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "cbct.backends._native", None)
        monkeypatch.setattr("cbct.backends.find_spec", lambda name: None)

    def test_auto_says_so_and_uses_numpy(self):
        with pytest.warns(cbct.CbctWarning, match=r"NumPy.*not built.*C\+\+17 compiler"):
            assert cbct.Plan(CASES["flat"][0]).backend == "numpy"

    def test_naming_it_never_falls_back(self):
        with pytest.raises(cbct.BackendError, match=r"not built.*C\+\+17 compiler"):
            cbct.Plan(CASES["flat"][0], backend="cpu")
