"""Raw, MetaImage, JPEG and DICOM files hold pixels just as TIFF does."""

import shutil
from functools import partial

import numpy as np
import pytest
import tifffile
from PIL import Image
from pydicom import uid
from readers import layouts
from readers.containers import damaged_copies, write_dicom, write_jpeg, write_metaimage, write_raw
from readers.layouts import BY_HAND, COLUMNS, DARK, FLAT, PIXEL, ROWS, read_all

import cbct
from cbct.errors import recorded_warnings
from cbct.readers.images import inflating
from cbct.readers.opening import describe_scan
from cbct.readers.searching import find_scans

VIEWS = layouts.counts()[::4]
EXPECTED = layouts.line_integrals()[::4]
RAW = {"raw_shape": (ROWS, COLUMNS)}
BIG_ENDIAN = {**RAW, "raw_dtype": ">f4", "raw_offset": 7}


def dicom(syntax, **options):
    return ".dcm", partial(write_dicom, syntax=syntax, **options), {}


STORAGE = {
    "TIFF": (".tif", partial(tifffile.imwrite, photometric="minisblack"), {}),
    "raw": (".raw", write_raw, RAW),
    "raw with a header": (".prj", partial(write_raw, dtype=">f4", offset=7), BIG_ENDIAN),
    "mha": (".mha", write_metaimage, {}),
    "mhd": (".mhd", write_metaimage, {}),
    "deflated mha": (".mha", partial(write_metaimage, compress=True), {}),
    "deflated mhd": (".mhd", partial(write_metaimage, compress=True), {}),
    "DICOM": dicom(uid.ExplicitVRLittleEndian),
    "DICOM without a suffix": ("", write_dicom, {}),
    "implicit DICOM": dicom(uid.ImplicitVRLittleEndian),
    "big-endian DICOM": dicom(uid.ExplicitVRBigEndian),
    "deflated DICOM": dicom(uid.DeflatedExplicitVRLittleEndian),
    "RLE DICOM": dicom(uid.RLELossless),
    "JPEG DICOM": dicom(uid.JPEGLosslessSV1, fragments=2),
    "JPEG-LS DICOM": dicom(uid.JPEGLSLossless),
    "JPEG 2000 DICOM": dicom(uid.JPEG2000Lossless),
}


def write_views(folder, storage, *, is_stack):
    suffix, save, options = STORAGE[storage]
    for n, frames in enumerate([VIEWS] if is_stack else VIEWS):
        save(folder / f"view_{n}{suffix}", frames)
    return BY_HAND | options


def write_fields(folder, storage):
    suffix, save, options = STORAGE[storage]
    save(folder / f"flat_0{suffix}", np.array([FLAT - 1, FLAT - 1]))
    save(folder / f"flat_1{suffix}", FLAT + 2)
    save(folder / f"dark{suffix}", DARK)
    return options


def check_scan(path, options):
    with cbct.open_scan(path, **options) as scan:
        np.testing.assert_array_equal(scan.frames[:], VIEWS)
        np.testing.assert_array_equal(scan.frames[3:6, 4:9], VIEWS[3:6, 4:9])
        # Rounding to whole counts changes a line integral by about 3e-5.
        np.testing.assert_allclose(scan[:], EXPECTED, atol=2e-4)
        return scan.geometry, scan.files


@pytest.mark.parametrize("is_stack", [False, True])
@pytest.mark.parametrize("storage", STORAGE)
def test_the_same_pixels_are_the_same_scan_as_in_tiff(tmp_path, storage, is_stack):
    options = write_views(tmp_path, storage, is_stack=is_stack) | write_fields(tmp_path, storage)
    geometry, files = check_scan(tmp_path, options)
    assert set(files) == set(tmp_path.iterdir())
    np.testing.assert_allclose(geometry.vectors, layouts.GEOMETRY.vectors[::4], atol=1e-12)
    suffix = STORAGE[storage][0]
    check_scan(tmp_path / f"view_{'0' if is_stack else '*'}{suffix}", options)


@pytest.mark.parametrize(
    ("views", "fields"),
    [
        *(("TIFF", other) for other in ("raw", "mhd", "DICOM", "DICOM without a suffix")),
        *((other, "TIFF") for other in ("raw", "mhd", "DICOM")),
        ("DICOM", "raw with a header"),
        ("raw", "deflated mha"),
    ],
)
@pytest.mark.parametrize("is_stack", [False, True])
def test_flats_and_darks_may_be_anything_that_views_may(tmp_path, views, fields, is_stack):
    options = write_views(tmp_path, views, is_stack=is_stack) | write_fields(tmp_path, fields)
    check_scan(tmp_path, options)
    (elsewhere := tmp_path / "other").mkdir()
    for path in [*tmp_path.glob("flat*"), *tmp_path.glob("dark*")]:
        shutil.move(path, elsewhere)
    check_scan(tmp_path, options | {"flats": elsewhere / "flat*", "darks": elsewhere})


@pytest.mark.parametrize("style", [{}, {"mode": "RGB"}, {"progressive": True}], ids=str)
def test_jpeg_views_are_their_decoded_pixels_with_a_warning(tmp_path, style):
    paths = [
        write_jpeg(tmp_path / f"{name}.JPG", (image >> 8).astype(np.uint8), **style)
        for name, image in [*enumerate(VIEWS), ("flat", FLAT)]
    ]
    decoded = np.array([Image.open(path).convert("L") for path in paths])
    with pytest.warns(cbct.CbctWarning, match="0.JPG is a JPEG.* gamma") as caught:
        found, _ = read_all(tmp_path, **BY_HAND)
    assert len(caught) == 1
    np.testing.assert_allclose(found, -np.log(decoded[:-1] / decoded[-1]), atol=1e-6)


def add_strays(folder):
    """What else lies in a scan's folder: previews, photographs, a calibration and a volume."""
    photograph = np.random.default_rng(0).integers(0, 255, (8, 8, 3), np.uint8)
    for n in range(12):
        write_jpeg(folder / f"preview_{n}.jpg", (VIEWS[0] >> 8).astype(np.uint8))
        write_jpeg(folder / f"IMG_{n}.jpg", photograph, "RGB")
        write_dicom(folder / f"slice{n}.dcm", VIEWS[0], SOPClassUID=uid.CTImageStorage)
    write_jpeg(folder / "flat.jpg", (FLAT >> 8).astype(np.uint8))
    write_raw(folder / "gain.bin", FLAT)
    write_metaimage(folder / "result.mhd", np.zeros((50, 4, 4), np.float32))


@pytest.mark.parametrize("is_stack", [False, True])
def test_files_of_other_kinds_do_not_displace_tiffs(tmp_path, is_stack):
    options = write_views(tmp_path, "TIFF", is_stack=is_stack) | write_fields(tmp_path, "TIFF")
    add_strays(tmp_path)
    check_scan(tmp_path, options)


def test_files_of_other_kinds_do_not_displace_an_hdf5_scan(tmp_path):
    path, _ = layouts.ours(tmp_path)
    add_strays(tmp_path)
    assert describe_scan(tmp_path).format == describe_scan(path).format
    assert find_scans(tmp_path) == [path]


def test_a_preview_of_the_flat_is_not_taken_for_it(tmp_path):
    write_views(tmp_path, "TIFF", is_stack=False)
    write_jpeg(tmp_path / "flat.jpg", (FLAT >> 8).astype(np.uint8))
    described = describe_scan(tmp_path, **BY_HAND)
    assert described.flats == 0
    assert "flat.jpg is not used" in " ".join(described.notes)


def test_a_batch_finds_each_kind_of_scan_and_no_photographs(tmp_path):
    for storage in ("DICOM", "mhd", "raw"):
        (tmp_path / storage).mkdir()
        write_views(tmp_path / storage, storage, is_stack=False)
    (tmp_path / "photographs").mkdir()
    for n in range(4):
        Image.new("RGB", (8, 8), "red").save(tmp_path / f"photographs/{n}.jpg")
    assert [path.name for path in find_scans(tmp_path)] == ["DICOM", "mhd"]
    stacks = [write_raw(tmp_path / f"{name}.raw", VIEWS) for name in "ab"]
    outcomes = cbct.batch(
        tmp_path / "*.raw",
        tmp_path / "out",
        **BY_HAND,
        **RAW,
        flat_level=6e4,
        check=False,
        backend="cpu",
        shape=(1, 4, 4),
    )
    assert [(outcome.scan, outcome.error) for outcome in outcomes] == [(s, None) for s in stacks]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"scan.raw is raw.* --raw-shape"),
        ({"raw_shape": (ROWS, COLUMNS + 1)}, r"scan.raw has 22,880 bytes.* 26 x 45 uint16"),
        ({**RAW, "raw_offset": 10**12}, r"not a whole number of frames"),
        ({"raw_shape": (10**6, 10**6)}, r"the limits are"),
        ({"raw_shape": (0, 4)}, r"--raw-shape must be positive"),
        ({**RAW, "raw_offset": -2}, r"--raw-offset must not be negative"),
        *(({**RAW, "raw_dtype": name}, r"--raw-dtype must be") for name in ("u16", "c8", "a,(")),
        ({"raw_offset": 4}, r"--raw-shape"),
    ],
)
def test_a_wrong_raw_layout_is_refused(tmp_path, options, message):
    write_raw(tmp_path / "scan.raw", VIEWS)
    tifffile.imwrite(tmp_path / "flat.tif", FLAT)
    for path in (tmp_path / "scan.raw", tmp_path):
        with pytest.raises(cbct.InputError, match=message):
            cbct.open_scan(path, **BY_HAND, **options)


def test_the_raw_type_may_be_numpys_own(tmp_path):
    path = write_raw(tmp_path / "scan.raw", VIEWS, ">u2")
    with cbct.open_scan(path, **BY_HAND, **RAW, raw_dtype=np.dtype(">u2")) as scan:
        np.testing.assert_array_equal(scan.frames[:], VIEWS)
        assert scan.settings["raw_dtype"] == ">u2"


@pytest.mark.parametrize(
    ("dtype", "shape"), [(">u2", (60, 90)), ("<f4", (60, 90)), ("<u2", (90, 60))], ids=str
)
def test_a_raw_layout_that_fits_the_size_but_scrambles_the_pixels_is_named(tmp_path, dtype, shape):
    geometry = cbct.Geometry.circular(cbct.FlatDetector(shape, 1), [0, 90, 180], 100, 200)
    counts = np.random.default_rng(0).poisson(5e4 * np.exp(-layouts.PHANTOM.project(geometry)))
    path = write_raw(tmp_path / "scan.raw", counts, dtype)
    remedy = f"--raw-shape {shape[0]} {shape[1]} --raw-dtype '{dtype}'"
    with pytest.warns(cbct.CbctWarning, match=f"scrambled.* {remedy}"):
        cbct.open_scan(path, **BY_HAND, raw_shape=(60, 90))
    cbct.open_scan(path, **BY_HAND, raw_shape=shape, raw_dtype=dtype, units="counts")


@pytest.mark.parametrize("shape", [(20, 60), (20, 30), (40, 120), (80, 60), (80, 120)])
def test_a_raw_stack_of_half_or_twice_the_stated_size_is_named(tmp_path, shape):
    geometry = cbct.Geometry.circular(cbct.FlatDetector((40, 60), 1.5), range(0, 360, 3), 100, 200)
    path = write_raw(tmp_path / "scan.raw", 5e4 * np.exp(-layouts.PHANTOM.project(geometry)))
    cbct.open_scan(path, **BY_HAND, raw_shape=(40, 60))
    with pytest.warns(cbct.CbctWarning, match=r"as if .* Check --raw-shape"):
        cbct.open_scan(path, **BY_HAND, raw_shape=shape)


def test_raw_views_may_be_numbered_by_their_suffix(tmp_path):
    paths = [write_raw(tmp_path / f"scan.{n:03}", view) for n, view in enumerate(VIEWS)]
    check_scan(tmp_path, BY_HAND | write_fields(tmp_path, "raw"))
    paths[-1].write_bytes(b"cut")
    with pytest.raises(cbct.InputError, match=r"scan.009 has 3 bytes"):
        cbct.open_scan(tmp_path, **BY_HAND, **RAW)


def test_the_public_raw_scan_is_read_whole(public_data):
    geometry = public_data / "ctsimu/circle/vectors.txt"
    with cbct.open_scan(public_data / "raw", raw_shape=(150, 150), geometry=geometry) as scan:
        assert scan.frames[:].sum(dtype=np.int64) == 26021027570
        assert (len(scan.flats), len(scan.darks), np.median(scan.darks[:])) == (3, 1, 120)


HEADER = """ObjectType = Image
NDims = 3
ElementByteOrderMSB = True
ElementSize = 2 2.4 1
DimSize = 44 26 10
ElementType = MET_USHORT
"""


@pytest.mark.parametrize(
    "ending",
    [
        "ElementDataFile = all.raw",
        'BinaryData = "True"\nElementDataFile = "all.raw"',
        "ElementDataFile = C:\\Scans\\new one\\all.raw\n\n",
        "HeaderSize = 7\nElementDataFile = with header.raw\n",
        "HeaderSize = -1\nElementDataFile = with header.raw\n",
        "ElementDataFile = part%02d.raw 0 9 1\n",
        "ElementDataFile = LIST 2D\n" + "".join(f"part{n:02}.raw\n" for n in range(10)),
    ],
)
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_metaimage_header_finds_its_pixels_and_gives_the_pitch(
    tmp_path, ending, encoding, line_end
):
    write_raw(tmp_path / "all.raw", VIEWS, ">u2")
    write_raw(tmp_path / "with header.raw", VIEWS, ">u2", 7)
    for n, view in enumerate(VIEWS):
        write_raw(tmp_path / f"part{n:02}.raw", view, ">u2")
    (tmp_path / "scan.mhd").write_text(HEADER + ending, encoding, newline=line_end)
    with cbct.open_scan(tmp_path, **BY_HAND | {"pixel": None}) as scan:
        np.testing.assert_array_equal(scan.frames[:], VIEWS)
        assert scan.geometry.detector.pixel == PIXEL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("44 26 10", "44 26 11", r"all.raw is truncated: it has 22,880 bytes .* 25,168"),
        ("44 26 10", "44 26 9", r"all.raw has 22,880 bytes, which is not 9 frames"),
        ("44 26 10", "44 26", r"DimSize is '44 26'"),
        ("44 26 10", "99999 99999 99", r"the limits are"),
        ("44 26 10", "20000 20000 99\nCompressedData = True", r"all.raw is truncated"),
        ("MET_USHORT", "MET_STRING", r"ElementType is 'MET_STRING'"),
        ("True", "perhaps", r"ElementByteOrderMSB is 'perhaps'"),
        ("2 2.4 1", "2 x 1", r"ElementSize is '2 x 1'"),
        ("NDims = 3", "DimSize = 1 2 3", r"gives DimSize two values"),
        ("all.raw", "gone.raw", r"'gone.raw', which is missing"),
    ],
)
def test_a_metaimage_header_that_does_not_fit_is_refused(tmp_path, old, new, message):
    write_raw(tmp_path / "all.raw", VIEWS)
    (tmp_path / "scan.mhd").write_text((HEADER + "ElementDataFile = all.raw").replace(old, new))
    with pytest.raises(cbct.InputError, match=message):
        cbct.open_scan(tmp_path / "scan.mhd", **BY_HAND)


def test_a_spacing_of_1_is_not_taken_for_the_pitch(tmp_path):
    path = write_metaimage(tmp_path / "scan.mha", VIEWS)
    with pytest.raises(cbct.InputError, match=r"--pixel MM; its ElementSpacing is 1"):
        cbct.open_scan(path, **BY_HAND | {"pixel": None})


@pytest.mark.parametrize("shift", [(0, 0), (3, -8), None])
def test_with_an_rtk_geometry_the_images_lie_at_their_origin(tmp_path, shift):
    _, options = layouts.npy_with_rtk(tmp_path)
    corner = -(np.array([ROWS, COLUMNS]) - 1) / 2 * PIXEL
    origin = (0, 0) if shift is None else corner + shift
    path = write_metaimage(tmp_path / "scan.mha", layouts.line_integrals(), PIXEL, origin)
    expected = cbct.Geometry.circular(
        layouts.GEOMETRY.detector, layouts.ANGLES, layouts.NEAR, layouts.FAR, shift or (0, 0)
    )
    found = read_all(path, geometry=options["geometry"])[1]
    np.testing.assert_allclose(found.vectors, expected.vectors, atol=1e-9)
    with recorded_warnings() as messages:
        assert read_all(path, **BY_HAND)[1] == layouts.GEOMETRY
    assert ["1.25 rows and -4 columns" in text for text in messages] == [True] * (shift == (3, -8))


def test_any_frame_of_a_long_deflated_stream_can_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr(inflating, "_PIECE", 500)
    monkeypatch.setattr(inflating, "_MOST_BOOKMARKS", 7)
    frames = VIEWS * (np.arange(10) % 3 > 0)[:, None, None].astype(np.uint16)
    path = write_metaimage(tmp_path / "scan.mha", frames, compress=True)
    with cbct.open_scan(path, **BY_HAND) as scan:
        np.testing.assert_array_equal(scan.frames[::-1], frames[::-1])
    data = bytearray(path.read_bytes())
    data[-3000] ^= 1
    path.write_bytes(data)
    with pytest.raises(cbct.InputError, match=r"scan.mha.* damaged"):
        cbct.open_scan(path, **BY_HAND).frames[0]


def test_compressed_frames_that_the_tags_do_not_count_are_not_dropped(tmp_path):
    suffix, save, options = STORAGE["JPEG DICOM"]
    path = save(tmp_path / f"views{suffix}", VIEWS[:3])
    number_of_frames, unknown = b"\x28\x00\x08\x00IS", b"\x28\x00\x07\x00IS"
    path.write_bytes(path.read_bytes().replace(number_of_frames, unknown))
    with pytest.raises(cbct.InputError, match="holds 3 frames, but its tags say 1"):
        cbct.open_scan(path, **BY_HAND | options)


@pytest.mark.parametrize("storage", [*list(STORAGE)[1:], "JPEG"])
@pytest.mark.parametrize("count", [24, pytest.param(240, marks=pytest.mark.long)])
def test_a_cut_or_garbled_file_gives_its_frames_or_an_error_that_names_it(tmp_path, storage, count):
    frames, options = VIEWS[:3], {**BY_HAND, "units": "counts"}
    if storage == "JPEG":
        paths = [write_jpeg(tmp_path / f"view_{n}.jpg", np.uint8(frames[n] >> 8)) for n in range(3)]
        frames, victim, path = np.array([Image.open(path) for path in paths]), paths[0], tmp_path
    else:
        suffix, save, more = STORAGE[storage]
        victim = path = save(tmp_path / f"view_0{suffix}", frames)
        options |= more
    refused = 0
    for is_cut, data in damaged_copies(victim.read_bytes(), 20, 700, count):
        victim.write_bytes(data)
        try:
            with recorded_warnings() as said, cbct.open_scan(path, **options) as scan:
                found = scan.frames[:]
        except cbct.InputError as error:
            assert "view_0" in str(error)  # noqa: PT017
            refused += 1
        else:
            assert found.shape == frames.shape or said or "raw" in storage
            assert not is_cut or np.array_equal(found, frames[: len(found)])
    assert refused >= count // 8
