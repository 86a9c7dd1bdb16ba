"""Each maker's scan is the phantom, and what is unpublished is decided by the views."""

import re
import shutil

import numpy as np
import psutil
import pytest
from readers import layouts
from readers.layouts import GEOMETRY, read_all
from readers.vendors import makers
from readers.vendors.binary_files import xim_bytes
from readers.vendors.makers import PHANTOM
from scenes import worst_error

import cbct
from cbct.readers.opening import describe_scan
from cbct.readers.searching import find_scans
from cbct.readers.vendors.xim import read_xim

ALL = [*makers.CIRCLES, makers.elekta]
# Rounding to whole counts changes a line integral by up to 2e-4.
ROUNDING = 3e-4


def mismatch(path, options, phantom=PHANTOM):
    found, geometry = read_all(path, **options)
    return np.abs(found - phantom.project(geometry)).max()


@pytest.mark.parametrize("write", makers.CIRCLES)
def test_a_makers_geometry_gives_back_its_images(written, write):
    assert mismatch(*written(write)) < ROUNDING


@pytest.mark.parametrize("write", makers.CIRCLES)
def test_a_makers_scan_gives_the_phantom_with_its_handedness(written, write):
    grid = cbct.Grid((9, 20, 20), (2, 1.5, 1.5))
    path, options = written(write)
    volume = cbct.reconstruct(*read_all(path, **options), grid, backend="numpy")
    plain = cbct.reconstruct(PHANTOM.project(GEOMETRY), GEOMETRY, grid, backend="numpy")
    truth = PHANTOM.sample(grid)
    # Other rays sample the phantom, so the bound is the discretisation error of this coarse scan.
    assert worst_error(volume, truth) < 1.5 * worst_error(plain, truth)
    assert min(worst_error(np.flip(volume, axis), truth) for axis in range(3)) > 0.3


def test_elektas_images_are_inverted_and_lose_their_bad_rim(written):
    path, options = written(makers.elekta)
    found, geometry = read_all(path, **options)
    truth = makers.elekta_phantom().project(geometry)
    assert np.abs(found - truth)[:, 4:-4, 4:-4].max() < ROUNDING
    np.testing.assert_array_equal(found[:, 0], found[:, 4])


@pytest.mark.parametrize("write", ALL + makers.STACKS)
def test_a_description_agrees_with_the_scan_and_nothing_stays_open(written, write):
    path, options = written(write)
    described = describe_scan(path, **options)
    with cbct.open_scan(path, **options) as scan:
        whole = scan[:]
        np.testing.assert_array_equal(scan[33:47, 5:14], whole[33:47, 5:14])
    assert (described.geometry, described.missing) == (scan.geometry, [])
    assert (described.views, described.rows, described.columns) == whole.shape
    still_open = {file.path for file in psutil.Process().open_files()}
    assert still_open.isdisjoint(str(file.resolve()) for file in scan.files)


@pytest.mark.parametrize("write", [makers.zeiss, makers.varian, makers.waygate_multi])
def test_a_converted_scan_is_the_same_scan(written, write, tmp_path):
    with cbct.open_scan(written(write)[0]) as scan:
        cbct.save_scan(scan, tmp_path / "converted.h5")
        values, geometry = read_all(tmp_path / "converted.h5")
        np.testing.assert_allclose(geometry.vectors, scan.geometry.vectors, rtol=0, atol=1e-9)
        np.testing.assert_array_equal(values, scan[:])


def test_a_batch_finds_each_makers_scan_once(written, tmp_path):
    folders = [tmp_path / write.__name__ for write in ALL + makers.STACKS]
    for folder, write in zip(folders, ALL + makers.STACKS, strict=True):
        path, _ = written(write)
        shutil.copytree(path if path.is_dir() else path.parent, folder)
    assert find_scans(tmp_path) == sorted(folders)


@pytest.mark.parametrize("write", [makers.tescan, makers.north_star, makers.diondo])
def test_the_views_overrule_the_usual_direction(tmp_path, write):
    path, options = write(tmp_path, turn=1)
    assert "the other way" in " ".join(describe_scan(path, **options).notes)
    assert mismatch(path, options) < ROUNDING
    assert mismatch(path, options | {"reverse_angles": True}) < ROUNDING


def test_a_direction_that_the_views_cannot_tell_is_warned_of(tmp_path):
    ball = cbct.Phantom([(0, 0, 0, 12, 12, 12, 0, 0.05)], smooth=True)
    path, options = makers.north_star(tmp_path, phantom=ball)
    with pytest.warns(cbct.CbctWarning, match="cannot tell it.*--reverse-angles"):
        read_all(path, **options, offset=(-2, 3))


@pytest.mark.parametrize("unit", [makers.PITCH, -makers.PITCH, 1, -makers.VOXEL])
def test_the_views_decide_the_unit_and_sign_of_diondos_offset(tmp_path, unit):
    assert mismatch(*makers.diondo(tmp_path, shifts=[2.5], unit=unit)) < ROUNDING


def bruker_with_post_alignment(folder, stated, images):
    layouts.write_images(folder, "bone~01{:08}.tif", images)
    log = layouts.write_log(folder, **{"Optical Axis (line)": layouts.ROWS // 2})
    log.write_text(f"{log.read_text()}\n[Reconstruction]\nPostalignment={stated}\n")
    return log


@pytest.mark.parametrize(("stated", "true"), [(2.5, 2.5), (-2.5, 2.5), (2.5, 0)])
def test_the_views_decide_how_brukers_post_alignment_applies(tmp_path, stated, true):
    images = makers.part_images(0, true, phantom=PHANTOM)
    assert mismatch(bruker_with_post_alignment(tmp_path, stated, images), {}) < ROUNDING


def test_a_damaged_view_does_not_let_a_sign_be_guessed_silently(tmp_path):
    log = bruker_with_post_alignment(tmp_path, -2.5, makers.part_images(0, 2.5))
    last = max(tmp_path.glob("*.tif"))
    last.write_bytes(last.read_bytes()[:-500])
    described = describe_scan(log)
    assert described.missing or "views cannot tell" in " ".join(described.notes)


def test_zeiss_centre_shift_adds_to_the_shift_of_each_view(tmp_path):
    streams = makers.zeiss_streams(2) | {"ReconSettings/CenterShift": np.float32(-2)}
    assert mismatch(*makers.zeiss(tmp_path, streams)) < ROUNDING


def test_a_zeiss_scan_that_was_stopped_early_has_the_views_that_were_taken(tmp_path):
    streams = makers.zeiss_streams(angles=np.arange(130) * 3.0)
    streams = {key: value for key, value in streams.items() if not key.endswith("Image130")}
    path, _ = makers.zeiss(tmp_path, streams | {"ImageInfo/ImagesTaken": np.int32(120)})
    with pytest.warns(cbct.CbctWarning, match="stopped after 120 of its 130"):
        assert mismatch(path, {}) < ROUNDING


def test_a_zeiss_file_may_outgrow_the_table_in_its_header(tmp_path):
    streams = {"Padding": np.zeros(17 << 20, np.uint8)} | makers.zeiss_streams()
    assert mismatch(*makers.zeiss(tmp_path, streams)) < ROUNDING


def test_varians_flats_follow_the_gantry(tmp_path):
    assert mismatch(*makers.varian(tmp_path, flat_angles=(0, 180))) < ROUNDING


def test_a_varian_flat_that_is_named_is_scaled_by_its_dose(written):
    path, _ = written(makers.varian)
    flat = next(path.rglob("FilterBowtie.xim"))
    assert mismatch(path / "Acquisitions/77", {"flats": flat}) < ROUNDING


@pytest.mark.parametrize("is_packed", [True, False])
@pytest.mark.parametrize("shape", [(1, 5), (2, 1), (2, 2), (7, 13)])
def test_xim_pixels_of_every_width_are_read_exactly(tmp_path, shape, is_packed):
    rng = np.random.default_rng(0)
    image = rng.integers(0, 100, shape) * rng.choice([1, 1, 50, 10**5], shape)
    (tmp_path / "a.xim").write_bytes(xim_bytes(image, is_packed=is_packed))
    np.testing.assert_array_equal(read_xim(tmp_path / "a.xim").pixels(), image)


def test_elektas_inactive_frames_are_left_out(tmp_path, written):
    path, options = makers.elekta(tmp_path, inactive=[3])
    values, geometry = read_all(written(makers.elekta)[0], **options)
    fewer, their_geometry = read_all(path, **options)
    np.testing.assert_array_equal(fewer, np.delete(values, 3, axis=0))
    np.testing.assert_allclose(their_geometry.vectors, np.delete(geometry.vectors, 3, axis=0))


def test_elektas_distances_and_level_are_not_assumed_silently(written):
    with pytest.warns(cbct.CbctWarning) as caught:
        read_all(written(makers.elekta)[0])
    assert re.search("full scale.*1000 and 1536", " ".join(str(w.message) for w in caught))


@pytest.mark.parametrize(
    ("write", "changes"),
    [
        (makers.tescan, {"Voxel size": 2.2}),
        (makers.rx_solutions, {"voxel": 2.2}),
        (makers.north_star, {"resolution": 20}),
    ],
)
def test_a_file_that_contradicts_itself_is_warned_of(tmp_path, write, changes):
    path, options = write(tmp_path, **changes)
    with pytest.warns(cbct.CbctWarning, match="contradicts itself"):
        read_all(path, **options)


@pytest.mark.parametrize(
    ("write", "changes", "message"),
    [
        (makers.tescan, {"sections": 2}, "stack of 2 sections"),
        (makers.diondo, {"HelixMode": "true"}, "helical"),
        (makers.diondo, {"Laminography": "true"}, "laminography"),
    ],
)
def test_other_modes_are_refused_by_name(tmp_path, write, changes, message):
    with pytest.raises(cbct.InputError, match=message):
        cbct.open_scan(write(tmp_path, **changes)[0])


def test_images_that_are_described_by_hand_ignore_the_scanners_file(written):
    path, _ = written(makers.tescan)
    described = describe_scan(path, **layouts.BY_HAND)
    assert described.format != "Tescan"
    assert described.pixel == layouts.PIXEL


def test_the_images_of_one_diondo_circle_need_no_height_in_their_names(copied):
    path, options = copied(makers.diondo)
    for image in path.glob("Projection/*"):
        image.rename(image.with_name("view" + image.name[-8:]))
    assert mismatch(path, options) < ROUNDING


def test_diondos_air_at_full_scale_is_not_taken_for_saturation(written):
    path, _ = written(makers.diondo)
    with cbct.open_scan(path) as scan:
        assert cbct.check(scan) == []
    assert mismatch(path, {"flat_level": 65535}) < ROUNDING


def test_a_helical_scan_opens_once_its_feed_is_given(copied):
    path, _ = copied(makers.diondo)
    file = path / "scan_param.xml"
    file.write_text(file.read_text().replace("<HelixMode>false", "<HelixMode>true"))
    assert "--feed" in describe_scan(path).missing[0]
    described = describe_scan(path, feed=8)
    assert described.missing == []
    np.testing.assert_allclose(np.abs(np.diff(described.geometry.vectors[:, 2])), 8 / layouts.VIEWS)
