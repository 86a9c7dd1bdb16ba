"""Stacks that the user puts together with --parts."""

import numpy as np
import pytest
import tifffile
from readers.vendors import makers
from scenes import BLOBS, circular, turn

import cbct
from cbct import InputError

CIRCLE = circular(cbct.FlatDetector((24, 64), 1.5), turn(60))


def parts_with_own_flats(folder, air):
    counts = np.minimum(air * np.exp(-BLOBS.scaled(0.1).project(CIRCLE)), 65535).astype(np.uint16)
    flats = counts.max() * np.ones((2, *CIRCLE.detector.shape), np.uint16)
    for name in ("a.h5", "b.h5"):
        cbct.save_scan(cbct.Scan(counts, CIRCLE, flats=flats, flats_after=flats), folder / name)
    return cbct.open_scan(folder, parts=("a.h5", "b.h5"), part_step=6)


@pytest.mark.parametrize("options", [{}, {"skip_views": "3"}, {"binning": 2}])
@pytest.mark.parametrize("air", [50000, 90000])
def test_saturation_is_seen_in_parts_that_have_their_own_flats(tmp_path, air, options):
    with parts_with_own_flats(tmp_path, air) as scan:
        kinds = [finding.kind for finding in cbct.check(scan, **options)]
    assert ("saturation" in kinds) == (air > 65535)


def test_such_parts_say_why_they_take_no_flat_drift(tmp_path):
    with (
        parts_with_own_flats(tmp_path, 50000) as scan,
        pytest.raises(InputError, match=r"flats of their own.*--air view"),
    ):
        scan.corrected(flat_drift=True)


def test_angles_in_the_names_do_not_shuffle_counted_parts(tmp_path):
    frames = np.random.default_rng(0).random((720, 4, 5), np.float32)
    for number, frame in enumerate(frames):
        tifffile.imwrite(tmp_path / f"v_{number:04}_{number % 360}.0deg.tif", frame)
    given = {"source_origin": 60, "source_detector": 120, "pixel": 1, "units": "line_integral"}
    with cbct.open_scan(tmp_path, parts=2, part_step=1, angle_range_deg=360, **given) as scan:
        assert np.array_equal(scan[:], frames)


@pytest.mark.parametrize("motion", [{"feed": 5}, {"laminography_deg": 20}])
def test_a_stack_that_a_file_states_takes_no_other_motion(tmp_path, motion):
    path, _ = makers.diondo_stack(tmp_path)
    with pytest.raises(InputError, match=r"is for a scan in one.*--entry"):
        cbct.open_scan(path, **motion)
