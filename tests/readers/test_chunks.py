"""Chunks that we decode ourselves hold what HDF5 says they hold."""

import threading
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest

import cbct
from cbct.readers.hdf5 import chunks as decoding

SHAPE = (3, 301, 290)
OPTIONS = {"beam": "parallel", "pixel": 1, "angle_step_deg": 60, "units": "line_integral"}


def write(path, dtype="<u2", chunks=(1, 200, 190), **packing):
    values = np.random.default_rng(0).uniform(1, 250, SHAPE).astype(dtype)
    with h5py.File(path, "w") as file:
        file.create_dataset(
            "exchange/data", data=values, chunks=chunks, **{"compression": 1} | packing
        )
    return values


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<i4", "<f4", ">f8"])
@pytest.mark.parametrize("chunks", [(1, 200, 190), (1, 301, 290)])
@pytest.mark.parametrize("shuffle", [False, True])
def test_any_region_is_read_without_hdf5s_filters(tmp_path, monkeypatch, dtype, chunks, shuffle):
    values = write(tmp_path / "a.h5", dtype, chunks, shuffle=shuffle)
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan:
        monkeypatch.delattr(h5py.Dataset, "__getitem__")
        for key in (np.s_[:], np.s_[1:, 199:201], np.s_[2:, 300:]):
            assert np.array_equal(scan.frames[key], values[key])


PACKINGS = {
    "checksum": {"shuffle": True, "fletcher32": True},
    "szip": {"compression": "szip"},
    "lzf": {"compression": "lzf", "shuffle": True},
    "bzip2": hdf5plugin.BZip2(1),
    "blosc": hdf5plugin.Blosc("zstd", 1, hdf5plugin.Blosc.BITSHUFFLE),
    "lz4": hdf5plugin.LZ4(nbytes=10_000),
    "bitshuffle": hdf5plugin.Bitshuffle(),
    "zstd": hdf5plugin.Zstd(1),
}


@pytest.mark.parametrize("dtype", ["<u2", ">f4"])
@pytest.mark.parametrize("chunks", [(1, 301, 290), (2, 64, 128), (3, 10, 290)])
@pytest.mark.parametrize("name", PACKINGS)
def test_each_usual_filter_is_undone_outside_hdf5(tmp_path, monkeypatch, name, chunks, dtype):
    values = write(tmp_path / "a.h5", dtype, chunks, **PACKINGS[name])
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan:
        assert np.array_equal(scan.frames[1, 190:], values[1, 190:])
        monkeypatch.delattr(h5py.Dataset, "__getitem__")
        assert np.array_equal(scan.frames[:], values)


def test_chunks_of_several_views_are_decoded_at_the_same_time(tmp_path, monkeypatch):
    values = write(tmp_path / "a.h5", chunks=(3, 76, 290))
    both, decode = threading.Barrier(2, timeout=60), decoding.Chunks._decoded
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan:
        monkeypatch.setattr(decoding, "usable_cores", lambda: 2)
        monkeypatch.setattr(decoding.Chunks, "_decoded", lambda *a: (both.wait(), decode(*a))[1])
        assert np.array_equal(scan.frames[:], values)


def test_a_bitshuffled_block_that_keeps_its_size_is_not_taken_as_stored(tmp_path):
    """Random bytes, with ever more zeros, pass through the size at which LZ4 breaks even."""
    values = np.random.default_rng(0).integers(256, size=(60, 8, 2048), dtype=np.uint8)
    for view, image in enumerate(values):
        image[0, : 8 * view] &= 0xFE
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset(
            "exchange/data", data=values, chunks=(1, 8, 2048), **hdf5plugin.Bitshuffle()
        )
        chunks = [dataset.id.read_direct_chunk((view, 0, 0))[1] for view in range(60)]
    assert any(chunk[8:12] == chunk[12:16] for chunk in chunks)
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS | {"angle_step_deg": 3}) as scan:
        assert np.array_equal(scan.frames[:], values)


def test_a_chunk_may_have_skipped_a_filter(tmp_path):
    values = write(tmp_path / "a.h5", chunks=(1, *SHAPE[1:]), shuffle=True)
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        dataset = file["exchange/data"].id
        dataset.write_direct_chunk((0, 0, 0), zlib.compress(values[0].tobytes()), filter_mask=1)
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan:
        assert np.array_equal(scan.frames[:], values)


@pytest.mark.parametrize("packing", [hdf5plugin.Blosc2(), {"scaleoffset": 0}])
def test_other_filters_are_left_to_hdf5(tmp_path, monkeypatch, packing):
    values = write(tmp_path / "a.h5", **packing)
    monkeypatch.delattr(decoding.Chunks, "read")
    with cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan:
        assert np.array_equal(scan.frames[:], values)


@pytest.mark.parametrize("packing", [{}, {"compression": None, "fletcher32": True}])
def test_a_damaged_chunk_names_the_file(tmp_path, packing):
    write(tmp_path / "a.h5", **packing)
    with h5py.File(tmp_path / "a.h5") as file:
        offset = file["exchange/data"].id.get_chunk_info_by_coord((1, 0, 0)).byte_offset
    with (tmp_path / "a.h5").open("r+b") as file:
        file.seek(offset + 1000)
        file.write(bytes(50))
    with (
        pytest.raises(cbct.InputError, match=r"a\.h5.*damaged"),
        cbct.open_scan(tmp_path / "a.h5", **OPTIONS) as scan,
    ):
        scan.frames[:]
