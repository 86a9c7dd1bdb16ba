"""Slabs within a memory budget: what is read, decoded and written."""

import re
import threading
import tracemalloc
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from conformance import CASES, noise
from scenes import BLOBS, circular, reconstruct, turn

from cbct import CbctWarning, FlatDetector, Grid, InputError, Plan, ResourceError
from cbct.backends.cpu import CpuDevice
from cbct.backends.protocol import DeviceMemoryError
from cbct.engine.loop import Loop
from cbct.engine.partition import thickest_to_hide_writing, thickest_to_resume
from cbct.pixels.lazy import LazyViews

GEOMETRY = circular(FlatDetector((128, 64), (0.4, 1.4)), turn(70), 800, 1600)
GRID = Grid((120, 128, 128), (0.2, 0.3, 0.3))
PROJECTIONS = BLOBS.project(GEOMETRY)
VOLUME = reconstruct(PROJECTIONS, GEOMETRY, GRID)


class Counting(LazyViews):
    def __init__(self, decoded_block=None):
        super().__init__(PROJECTIONS.shape, np.float32)
        self.decoded_block, self.reads, self.rows = decoded_block, Counter(), 0

    def read(self, views, rows):
        self.reads.update(views)
        self.rows += len(views) * len(rows)
        return PROJECTIONS[views.start : views.stop, rows.start : rows.stop].copy()


class Recording:
    shape, dtype = GRID.shape, np.dtype("f4")

    def __init__(self):
        self.slabs = []

    def __setitem__(self, key, values):
        assert np.array_equal(values, VOLUME[key])
        self.slabs.append(key)


def test_out_takes_arrays_memmaps_and_datasets(tmp_path):
    with h5py.File(tmp_path / "out.h5", "w") as file:
        for out in (
            np.empty(GRID.shape, np.float64, order="F"),
            np.memmap(tmp_path / "out.raw", np.float32, "w+", shape=GRID.shape),
            file.create_dataset("volume", GRID.shape, "f4"),
        ):
            assert reconstruct(PROJECTIONS, GEOMETRY, GRID, out=out, memory="3M") is out
            assert np.array_equal(out[...], VOLUME)


def test_each_slab_reads_only_its_rows():
    source, out = Counting(), Recording()
    reconstruct(source, GEOMETRY, GRID, out=out, memory="3M")
    assert len(out.slabs) >= 6
    assert sum(len(range(120)[slab]) for slab in out.slabs) == 120
    assert source.rows < 1.7 * 70 * 128


def test_the_budget_holds_for_what_python_allocates():
    tracemalloc.start()
    try:
        reconstruct(Counting(), GEOMETRY, GRID, out=Recording(), memory="3M")
        assert tracemalloc.get_traced_memory()[1] < 3 << 20 < VOLUME.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("cores", [1, 64])
def test_whole_views_are_decoded_once_for_all_slabs(tmp_path, monkeypatch, cores):
    monkeypatch.setattr("cbct.pixels.feed.usable_cores", lambda: cores)
    source, out = Counting(decoded_block=(1, 128)), Recording()
    reconstruct(source, GEOMETRY, GRID, out=out, memory="4M", scratch=tmp_path)
    assert len(out.slabs) >= 4
    assert source.reads == Counter(range(70))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("chunks", "reads"), [((1, 128, 64), 70), ((70, 8, 64), 16)])
def test_a_compressed_dataset_is_decoded_once(tmp_path, monkeypatch, chunks, reads):
    keys, read = [], h5py.Dataset.__getitem__
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        dataset = file.create_dataset("data", data=PROJECTIONS, chunks=chunks, compression="lzf")
        monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda d, k: keys.append(k) or read(d, k))
        reconstruct(dataset, GEOMETRY, GRID, out=Recording(), memory="3M")
    assert len(keys) == reads


def test_too_small_a_budget_gives_an_amount_that_works():
    with pytest.raises(ResourceError, match="needs at least") as refusal:
        reconstruct(PROJECTIONS, GEOMETRY, GRID, out=Recording(), memory="100K")
    needed, out = re.search(r"at least (.+?B)", str(refusal.value))[1], Recording()
    reconstruct(PROJECTIONS, GEOMETRY, GRID, out=out, memory=needed)
    assert len(out.slabs) > 20


def test_progress_rises_to_its_total():
    calls = []
    reconstruct(
        PROJECTIONS,
        GEOMETRY,
        GRID,
        out=Recording(),
        memory="3M",
        progress=lambda *a: calls.append(a),
    )
    done, totals = zip(*calls, strict=True)
    assert list(done) == sorted(done)
    assert set(totals) == {done[-1]}
    assert len(done) > 12


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")
@pytest.mark.parametrize("name", ["flat", "rolled", "axial filter", "masked", "leaning axis"])
def test_the_oracles_slabs_equal_one_piece(name, monkeypatch):
    geometry, grid, options = CASES[name]
    whole = reconstruct(noise(geometry), geometry, grid, backend="numpy", **options)
    monkeypatch.setattr(
        "cbct.engine.partition.cut", lambda *_: [range(9, 35), range(1), range(1, 9)]
    )
    slabs = reconstruct(noise(geometry), geometry, grid, backend="numpy", **options)
    assert np.abs(slabs - whole).max() <= 1e-6 * np.abs(whole).max()


class Cramped(CpuDevice):
    """Claims room for 50 slices, and fails with over 20."""

    def fits(self, tables, slab):
        return len(slab.slices) <= 50

    @contextmanager
    def accumulate(self, tables, slab, calibration, out):
        with super().accumulate(tables, slab, calibration, out) as accumulator:
            if len(slab.slices) > 20:
                raise DeviceMemoryError
            yield accumulator


def test_a_device_that_runs_out_of_memory_gets_thinner_slabs(monkeypatch):
    monkeypatch.setattr("cbct.reconstruction.open_devices", lambda choice: [Cramped()])
    assert np.array_equal(Plan(GEOMETRY, GRID).reconstruct(PROJECTIONS), VOLUME)


def test_one_failing_device_stops_the_others(monkeypatch):
    class Broken(CpuDevice):
        def accumulate(self, *arguments):
            raise InputError("broken")

    monkeypatch.setattr("cbct.reconstruction.open_devices", lambda choice: [CpuDevice(1), Broken()])
    with pytest.raises(InputError, match="broken"):
        Plan(GEOMETRY, GRID).reconstruct(PROJECTIONS)


class Full(CpuDevice):
    """Takes a slab, sums its first slice, and then runs out of memory when `may_fail` is set."""

    def __init__(self):
        super().__init__(1)
        self.started, self.may_fail = threading.Event(), threading.Event()

    def fits(self, tables, slab):
        return False

    def accumulate(self, *arguments):
        if self.started.is_set():
            assert self.may_fail.wait(60)
            raise DeviceMemoryError("GPU 1 is full.")
        self.started.set()
        return super().accumulate(*arguments)


def test_a_slab_given_back_after_the_others_have_finished_is_still_summed(monkeypatch):
    full, work, calls, out = Full(), Loop._work, [], Recording()

    def in_turn(loop, device, queue, sink):
        assert device is full or full.started.wait(60)
        work(loop, device, queue, sink)
        full.may_fail.set()

    monkeypatch.setattr(Loop, "_work", in_turn)
    monkeypatch.setattr("cbct.reconstruction.open_devices", lambda choice: [CpuDevice(1), full])
    with pytest.warns(CbctWarning, match="Going on without one of the GPUs. GPU 1 is full"):
        Plan(GEOMETRY, GRID).reconstruct(PROJECTIONS, out=out, progress=lambda *a: calls.append(a))
    assert sorted(z for slab in out.slabs for z in range(120)[slab]) == list(range(120))
    assert max(calls) == (120 * 70, 120 * 70)


class Downloading(CpuDevice):
    """Each of its downloads can only end once the next slab is being summed."""

    def __init__(self):
        super().__init__(1)
        self.begun, self.held, self.most_held = threading.Semaphore(0), 0, 0

    def fits_beside(self, tables, slab, more_slices):
        return True

    @contextmanager
    def accumulate(self, tables, slab, calibration, out):
        sums, out[:] = np.empty_like(out), np.nan
        if self.held:
            self.begun.release()
        self.held += 1
        self.most_held = max(self.most_held, self.held)

        def run():
            assert self.begun.acquire(timeout=60)
            out[:] = sums

        def close():
            self.held -= 1

        with super().accumulate(tables, slab, calibration, sums) as inner:
            yield SimpleNamespace(
                add=inner.add,
                detach=lambda: inner.finish() or SimpleNamespace(run=run, close=close),
                finish=lambda: inner.finish() or np.copyto(out, sums) or close(),
            )


def test_a_slab_is_downloaded_while_the_next_is_summed_and_written_after_that(monkeypatch):
    device, out = Downloading(), Recording()
    monkeypatch.setattr("cbct.reconstruction.open_devices", lambda choice: [device])
    Plan(GEOMETRY, GRID).reconstruct(PROJECTIONS, out=out, memory="6M")
    assert len(out.slabs) >= 3
    assert (device.held, device.most_held) == (0, 2)


@pytest.mark.parametrize(
    ("size", "views", "on_cpu", "on_gpu"),
    [(1024, 1500, 1264, 1264), (2048, 3000, 144, 512), (4096, 6000, 64, 384)],
)
def test_a_gpu_takes_thicker_slabs_between_the_points_of_resuming(size, views, on_cpu, on_gpu):
    method = SimpleNamespace(volume_shape=(size,) * 3, views_a_voxel=views)
    assert [thickest_to_resume(method, on_gpu=gpu) for gpu in (False, True)] == [on_cpu, on_gpu]


@pytest.mark.parametrize(
    ("shape", "decoded_block", "thickest"),
    [((768, 768, 768), None, 256), ((768, 768, 768), (1, 768), 768), ((768, 16, 16), None, 768)],
)
def test_a_slab_is_written_beside_the_next_unless_reading_twice_costs_more(
    shape, decoded_block, thickest
):
    feed = SimpleNamespace(frames=SimpleNamespace(decoded_block=decoded_block))
    assert thickest_to_hide_writing(SimpleNamespace(volume_shape=shape), feed) == thickest
