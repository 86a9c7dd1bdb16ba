"""Files, folders and patterns become the scans of a batch."""

import shutil

import h5py
import numpy as np
import pytest
import tifffile
from readers import layouts

import cbct
from cbct.readers.searching import find_scans


def made(write, folder):
    folder.mkdir(exist_ok=True)
    return write(folder)[0]


def test_a_folder_of_hdf5_files_is_many_scans_without_their_parts_or_our_volumes(tmp_path):
    scans = [layouts.nxtomo_virtual(tmp_path)[0], layouts.loose_nexus(tmp_path)[0]]
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file["volume"] = np.zeros((2, 2, 2))
    (tmp_path / "run10.h5").write_bytes(b"damaged")
    shutil.copy(layouts.ours(tmp_path)[0], tmp_path / "run9.h5")
    layouts.write_images(tmp_path, "preview{}.png", layouts.counts()[:3])
    expected = [*(tmp_path / name for name in ("run9.h5", "run10.h5", "scan.h5")), *scans]
    assert find_scans([tmp_path]) == expected
    assert find_scans([tmp_path / "*.[hn]*"]) == expected
    assert find_scans([tmp_path / "a.h5"]) == [tmp_path / "a.h5"]
    with pytest.raises(cbct.InputError, match="a volume, not a scan"):
        cbct.open_scan(tmp_path / "result.h5")


def test_a_folder_of_images_or_with_a_scanners_file_is_one_scan(tmp_path):
    for write in (layouts.bruker, layouts.nikon, layouts.tiff_folder):
        made(write, tmp_path / write.__name__)
    shutil.copy(tmp_path / "bruker/bone.log", tmp_path / "bruker/bone_rec.log")
    (tmp_path / "tiff_folder/copy.log").write_text("3 files copied")
    (tmp_path / "slices").mkdir()
    for n in range(5):
        tifffile.imwrite(tmp_path / f"slices/slice_{n}.tif", layouts.FLAT, software="cbct")
    expected = [tmp_path / name for name in ("bruker", "nikon", "tiff_folder")]
    assert (
        find_scans([tmp_path]) == find_scans([tmp_path / "*"]) == find_scans(expected) == expected
    )


def test_a_pattern_of_images_is_one_scan_and_a_pattern_of_stacks_is_many(tmp_path):
    pattern, _ = layouts.png_pattern(tmp_path)
    assert find_scans([pattern]) == [pattern]
    layouts.write_images(tmp_path, "stack{}.tif", [layouts.counts()] * 2)
    assert find_scans([tmp_path / "*.tif"]) == [tmp_path / "stack0.tif", tmp_path / "stack1.tif"]


def test_a_literal_name_wins_over_a_pattern(tmp_path):
    path = made(layouts.ours, tmp_path / "Mg[2]")
    for name in ("s[1].h5", "s1.h5"):
        shutil.copy(path, path.with_name(name))
    assert find_scans([path.with_name("s[1].h5")]) == [path.with_name("s[1].h5")]
    assert find_scans([path.with_name("sc*.h5")]) == [path]


def test_what_matches_nothing_is_kept_and_nothing_is_listed_twice(tmp_path):
    path = made(layouts.ours, tmp_path / "a")
    (tmp_path / "empty").mkdir()
    nothing = [tmp_path / "gone.h5", tmp_path / "x*", tmp_path / "empty"]
    assert find_scans([str(path), *nothing, tmp_path / "a"]) == [path, *nothing]


@pytest.mark.parametrize("write", [layouts.nxtomo_virtual, layouts.multipage_tiff])
def test_a_folder_opens_as_its_one_scan_after_volumes_were_written_into_it(tmp_path, write):
    path, options = write(tmp_path)
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file["volume"] = np.zeros((2, 2, 2))
    tifffile.imwrite(tmp_path / "result.tif", layouts.counts(), software="cbct")
    with cbct.open_scan(tmp_path, **options) as scan:
        assert scan.files[0] == path
