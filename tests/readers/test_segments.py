"""Rows of a compressed TIFF come from only the strips or tiles that hold them."""

import numpy as np
import pytest
import tifffile

import cbct

FRAMES = np.random.default_rng(0).integers(1, 60000, (3, 70, 50)).astype(np.uint16)
OPTIONS = {"beam": "parallel", "pixel": 1, "angle_step_deg": 60, "units": "line_integral"}
LAYOUTS = {"strips": {"rowsperstrip": 16}, "tiles": {"tile": (16, 32)}}


def write(folder, frames=FRAMES, **layout):
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / f"p{number}.tif", frame, **{"compression": "zlib"} | layout)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "<f4"])
@pytest.mark.parametrize("compression", ["zlib", "lzw", "zstd"])
def test_any_rows_are_as_written(tmp_path, layout, dtype, compression):
    frames = FRAMES.astype(dtype)
    write(tmp_path, frames, compression=compression, predictor=True, **LAYOUTS[layout])
    with cbct.open_scan(tmp_path, **OPTIONS) as scan:
        assert scan.frames.decoded_block == (1, 16)
        for rows in (np.s_[:], np.s_[15:17], np.s_[16:32], np.s_[69:]):
            assert np.array_equal(scan.frames[:, rows], frames[:, rows])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damage_shows_only_in_the_rows_that_it_is_in(tmp_path, layout):
    write(tmp_path, **LAYOUTS[layout])
    with tifffile.TiffFile(tmp_path / "p1.tif") as file:
        start = file.pages.first.dataoffsets[-1]
    with (tmp_path / "p1.tif").open("r+b") as file:
        file.seek(start)
        file.write(bytes(20))
    with cbct.open_scan(tmp_path, **OPTIONS) as scan:
        assert np.array_equal(scan.frames[1, :64], FRAMES[1, :64])
        with pytest.raises(cbct.InputError, match=r"p1\.tif.*damaged"):
            scan.frames[1, 64]
