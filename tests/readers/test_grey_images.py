"""A grey image is one view, one flat or one dark, however its file stores it."""

import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from readers import layouts
from readers.layouts import BY_HAND, read_all, write_images

import cbct
from cbct.readers.searching import find_scans

RNG = np.random.default_rng(3)
VIEWS = RNG.integers(30, 200, (6, 10, 12)).astype(np.uint8)
FLAT = RNG.integers(210, 250, (10, 12)).astype(np.uint8)
DARK = RNG.integers(0, 20, (10, 12)).astype(np.uint8)
EXPECTED = -np.log((VIEWS - DARK) / (FLAT - DARK))


def channels(image, count, axis=-1):
    """Equal ones, of which the last of two or four is alpha."""
    alpha = [np.full_like(image, np.iinfo(image.dtype).max)] * (count % 2 == 0)
    return np.stack([image] * (count - len(alpha)) + alpha, axis)


def tiff(arrange=lambda image: image, **options):
    return ".tif", lambda path, image: tifffile.imwrite(path, arrange(image), **options)


def planar(count, **options):
    kind = "rgb" if count > 2 else "minisblack"
    options |= {"photometric": kind, "planarconfig": "separate"}
    return tiff(lambda image: channels(image, count, 0), **options)


def pillow(suffix, mode, **options):
    def save(path, image):
        picture = Image.fromarray(image).convert(mode)
        if mode == "P":
            picture = picture.remap_palette(np.random.default_rng(0).permutation(256).tolist())
        picture.save(path, **options)

    return suffix, save


def npy(arrange):
    return ".npy", lambda path, image: np.save(path, arrange(image))


def with_thumbnail(*, is_first, **marks):
    def save(path, image):
        pages = [(image, {}), (image[::4, ::4], marks)]
        with tifffile.TiffWriter(path) as file:
            for page, options in pages[::-1] if is_first else pages:
                file.write(page, metadata=None, **options)

    return ".tif", save


def under_thumbnail(path, image):
    with tifffile.TiffWriter(path) as file:
        file.write(image[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        file.write(image, metadata=None)


STORAGE = {
    "planar RGB": planar(3),
    "planar RGBA": planar(4),
    "planar deflated": planar(3, compression="zlib"),
    "planar alpha": planar(2, extrasamples=["unassalpha"]),
    "RGBA": tiff(lambda image: channels(image, 4), compression="zlib"),
    "alpha": pillow(".tif", "LA"),
    "LZW RGB": pillow(".tif", "RGB", compression="tiff_lzw"),
    "LZW alpha": pillow(".tif", "LA", compression="tiff_lzw"),
    "TIFF palette": pillow(".tif", "P"),
    "LZW palette": pillow(".tif", "P", compression="tiff_lzw"),
    "PNG palette": pillow(".png", "P", transparency=bytes([255, 128] * 128)),
    "BMP palette": pillow(".bmp", "P"),
    "false colour": tiff(colormap=RNG.integers(0, 65535, (3, 256)).astype(np.uint16)),
    "shaped": tiff(lambda image: image[None, :, :, None]),
    "ImageJ": tiff(lambda image: image[None, None, None], imagej=True),
    "ImageJ channels": tiff(lambda image: channels(image, 3, 0), imagej=True),
    "thumbnail first": with_thumbnail(is_first=True, subfiletype=1),
    "unmarked thumbnail": with_thumbnail(is_first=False),
    "under its thumbnail": (".tif", under_thumbnail),
    "npy 1,H,W": npy(lambda image: image[None]),
    "npy H,W,1": npy(lambda image: image[..., None]),
    "npy H,W,3": npy(lambda image: np.asfortranarray(channels(image, 3))),
    "npy 4,H,W": npy(lambda image: channels(image, 4, 0)),
    "npy 1,H,W,2": npy(lambda image: channels(image, 2)[None]),
}


def check_scan(path, **options):
    with cbct.open_scan(path, **BY_HAND, **options) as scan:
        np.testing.assert_array_equal(scan.frames[1:3, 4:7], VIEWS[1:3, 4:7])
        np.testing.assert_allclose(scan[:], EXPECTED, rtol=1e-5)  # of float32


@pytest.mark.parametrize("storage", STORAGE)
def test_a_grey_image_is_one_view_flat_or_dark(tmp_path, storage):
    suffix, save = STORAGE[storage]
    for name, image in [*enumerate(VIEWS), ("flat", FLAT), ("dark_0", DARK), ("dark_1", DARK)]:
        save(tmp_path / f"{name}{suffix}", image)
    check_scan(tmp_path)
    assert find_scans([tmp_path]) == [tmp_path]


@pytest.mark.parametrize(("count", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_a_png_with_channels_keeps_all_16_bits(tmp_path, count, colour_type):
    views = VIEWS.astype(np.uint16) * 301
    for n, view in enumerate(views):
        lines = b"".join(b"\0" + row.astype(">u2").tobytes() for row in channels(view, count))
        head = b"IHDR" + struct.pack(">IIBBBBB", 12, 10, 16, colour_type, 0, 0, 0)
        content = b"\x89PNG\r\n\x1a\n"
        for chunk in (head, b"IDAT" + zlib.compress(lines), b"IEND"):
            content += struct.pack(">I", len(chunk) - 4) + chunk
            content += struct.pack(">I", zlib.crc32(chunk))
        (tmp_path / f"{n}.png").write_bytes(content)
    with cbct.open_scan(tmp_path, **BY_HAND) as scan:
        np.testing.assert_array_equal(scan.frames[:], views)


def write_tiff(path, array):
    tifffile.imwrite(path, array, photometric="rgb" if array.shape[-1] == 3 else "minisblack")


STACKS = {
    "N,H,W,1": lambda stack: stack[..., None],
    "1,N,H,W": lambda stack: stack[None],
    "N,1,H,W": lambda stack: stack[:, None],
    "N,H,W,3": lambda stack: channels(stack, 3),
    "N,3,H,W": lambda stack: channels(stack, 3, 1),
}


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".h5"])
@pytest.mark.parametrize("layout", STACKS)
def test_a_stack_may_have_spare_axes(tmp_path, layout, suffix):
    stacks = {"data": VIEWS, "data_white": np.stack([FLAT] * 5), "data_dark": DARK[None]}
    for name, stack in stacks.items():
        if suffix == ".h5":
            with h5py.File(tmp_path / "data.h5", "a") as file:
                file[f"exchange/{name}"] = STACKS[layout](stack)
        else:
            save = np.save if suffix == ".npy" else write_tiff
            save(tmp_path / f"{name}{suffix}", STACKS[layout](stack))
    check_scan(tmp_path / f"data{suffix}")


@pytest.mark.parametrize("count", [2, 3])
def test_an_array_whose_channels_differ_is_refused(tmp_path, count):
    np.save(tmp_path / "a.npy", np.stack([VIEWS + n for n in range(count)], axis=-1))
    with pytest.raises(cbct.InputError, match="its channels differ"):
        read_all(tmp_path / "a.npy", **BY_HAND, flat_level=255)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("count", [3, 4])
def test_planes_that_differ_are_frames(tmp_path, count, compression):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": compression}
    tifffile.imwrite(tmp_path / "scan.tif", VIEWS[:count], **options)
    with cbct.open_scan(tmp_path / "scan.tif", **BY_HAND) as scan:
        np.testing.assert_array_equal(scan.frames[:], VIEWS[:count])


def test_a_palette_may_hold_levels_of_16_bits(tmp_path):
    levels = 1000 + np.arange(256, dtype=np.uint16) * 7
    tifffile.imwrite(tmp_path / "scan.tif", VIEWS, colormap=np.stack([levels] * 3))
    with cbct.open_scan(tmp_path / "scan.tif", **BY_HAND) as scan:
        np.testing.assert_array_equal(scan.frames[:], levels[VIEWS])


def test_a_small_page_amid_a_stack_is_not_dropped_as_a_thumbnail(tmp_path):
    for page in (*VIEWS[:3], VIEWS[3, :4, :4], *VIEWS[4:]):
        tifffile.imwrite(tmp_path / "scan.tif", page, append=True, metadata=None)
    with pytest.raises(cbct.InputError, match="an image of 4 x 4"):
        cbct.open_scan(tmp_path / "scan.tif", **BY_HAND)


@pytest.mark.parametrize("is_inverted", [False, True])
def test_min_is_white_holds_the_counts_or_their_inverse_as_the_flats_show(tmp_path, is_inverted):
    images = [*enumerate(layouts.counts()), ("flat", layouts.FLAT), ("dark", layouts.DARK)]
    for name, image in images:
        stored = 65535 - image if is_inverted else image
        tifffile.imwrite(tmp_path / f"{name}.tif", stored, photometric="miniswhite")
    found, _ = read_all(tmp_path, **BY_HAND)
    np.testing.assert_allclose(found, layouts.line_integrals(), atol=2e-4)  # of whole counts


@pytest.fixture
def scan(tmp_path):
    (tmp_path / "scan").mkdir()
    write_images(tmp_path / "scan", "{}.tif", VIEWS)
    return tmp_path / "scan"


def test_flats_and_darks_are_found_by_name_among_a_files_arrays(scan):
    path = scan.with_name("fields.h5")
    with h5py.File(path, "w") as file:
        file["run/white"], file["run/dark"], file["x"] = [FLAT, FLAT], DARK[..., None], FLAT
    check_scan(scan, flats=path, darks=path)
    check_scan(scan, flats=path / "x", darks=path)


@pytest.mark.parametrize("arrange", [np.asarray, lambda f: [f, f], lambda f: np.dstack([f, f])])
def test_a_matlab_flat_lies_as_the_images_do(tmp_path, arrange):
    write_images(tmp_path, "{}.tif", VIEWS[..., :10])  # square, so that shapes do not tell
    scipy.io.savemat(tmp_path / "flat.mat", {"f": arrange(FLAT[:, :10])})
    found, _ = read_all(tmp_path, **BY_HAND, flats=tmp_path / "flat.mat")
    np.testing.assert_allclose(found, -np.log(VIEWS / FLAT)[..., :10], rtol=1e-5)


def test_flats_and_darks_beside_images_may_be_hdf5_files(scan):
    for name, image in (("flats.h5", FLAT), ("dark.hdf5", DARK)):
        with h5py.File(scan / name, "w") as file:
            file["image"] = image
    check_scan(scan)


def test_flats_may_be_several_stacks_in_a_subfolder(scan):
    folder = scan.with_name("empty") / "projections"
    folder.mkdir(parents=True)
    for n in (2, 5):
        np.save(folder / f"part{n}.npy", [FLAT - 1] * n + [FLAT + 1] * n)
    tifffile.imwrite(scan / "dark.tif", DARK)
    check_scan(scan, flats=folder.parent)


def test_flats_may_be_a_scanners_own_scan(tmp_path):
    path, name = layouts.write_xtekct(tmp_path, Projections=2)
    write_images(tmp_path, name + "_{:04}.tif", [layouts.FLAT] * 2, first=1)
    (tmp_path / "scan").mkdir()
    np.save(tmp_path / "scan/views.npy", layouts.counts())
    found, _ = read_all(tmp_path / "scan", **BY_HAND, flats=path)
    np.testing.assert_allclose(found, -np.log(layouts.counts() / layouts.FLAT), atol=1e-6)
