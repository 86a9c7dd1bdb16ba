"""Recognises a scanner's file, and calls its maker's reader."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

from cbct.errors import InputError
from cbct.options.scan import ScanOptions
from cbct.readers.arranged import reading
from cbct.readers.header import Header
from cbct.readers.images.series import listing
from cbct.readers.vendors import bruker, common, elekta, nikon, rx_solutions, varian, waygate
from cbct.readers.vendors.diondo import read_diondo
from cbct.readers.vendors.ini import Ini
from cbct.readers.vendors.north_star import read_north_star
from cbct.readers.vendors.tescan import is_tescan, read_tescan
from cbct.readers.vendors.zeiss import read_zeiss

SCANNER_FILES = (
    "Bruker .log, Diondo .xml, Elekta _Frames.xml, Nikon .xtekct, North Star .nsipro, RX Solutions "
    "unireconstruction.xml, Tescan settings XRE.txt, Varian Scan.xml, Waygate .pca, Zeiss .txrm"
)

_Read: TypeAlias = Callable[[Header, ScanOptions], None]

# A folder with one of these is opened by it, whatever the options.
_FIRST_SUFFIXES = (".xtekct", ".xtekhelixct", ".pca", ".log")
_TESCAN_NAME = re.compile(r".*settings xre.*\.txt")
_XML_START_BYTES = 1 << 16


@dataclass(frozen=True)
class _IniMaker:
    recognises: Callable[[Ini], bool]
    scan_name: Callable[[Ini], str]  # the same in all the files of one scan
    read: Callable[[Header, Ini, ScanOptions], None]


_INI_MAKERS = (
    _IniMaker(nikon.is_nikon, nikon.nikon_prefix, nikon.read_nikon),
    _IniMaker(waygate.is_waygate, waygate.waygate_scan_name, waygate.read_waygate),
    _IniMaker(bruker.is_bruker, bruker.bruker_scan_name, bruker.read_bruker),
    _IniMaker(is_tescan, lambda ini: "Tescan", read_tescan),
)
_BY_SUFFIX: dict[str, _Read] = {
    ".nsipro": read_north_star,
    **dict.fromkeys((".txrm", ".xrm", ".txm"), read_zeiss),
}
_BY_XML_NAME: dict[str, _Read] = {
    "unireconstruction.xml": rx_solutions.read_rx_solutions,
    "_frames.xml": elekta.read_elekta,
}
_BY_XML_TAG: dict[str, _Read] = {
    "unireconstruction": rx_solutions.read_rx_solutions,
    "scandocupara": read_diondo,
    "projectionset": elekta.read_elekta,
    "ucentre": elekta.read_elekta,
    "imagersizex": varian.read_varian,
}
# Images that say enough of themselves to be read without the file that belongs beside them.
_BY_IMAGE_SUFFIX = {".his": elekta.read_his_images, ".xim": varian.read_xim_images}


def read_vendor(header: Header, options: ScanOptions) -> bool:
    """Whether the header's path is a scanner's file, and so has been read."""
    if header.path.name.lower() == rx_solutions.TABLE:
        header.path = common.beside(header.path, "unireconstruction.xml") or header.path
        header.files.append(header.path)
    if (read := _reader_of(header.path)) is None:
        return read_vendor_images(header, [header.path], options)
    _check_no_axis_order(header, options)
    read(header, options)
    return True


def read_vendor_images(header: Header, paths: list[Path], options: ScanOptions) -> bool:
    """Likewise, whether there are such images among the paths."""
    for suffix, read in _BY_IMAGE_SUFFIX.items():
        if images := [path for path in paths if path.suffix.lower() == suffix]:
            _check_no_axis_order(header, options)
            read(header, images, options)
            return True
    return False


def _check_no_axis_order(header: Header, options: ScanOptions) -> None:
    if options.axis_order is not None:
        raise InputError(f"{header.path} fixes the order of its axes; leave out --axis-order.")


def _reader_of(path: Path) -> _Read | None:
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX or suffix in _BY_IMAGE_SUFFIX:
        return _BY_SUFFIX.get(suffix)
    if suffix == ".xml":
        return _xml_reader_of(path)
    found = _ini_maker_of(path)
    return found and partial(_read_ini, *found)


def _read_ini(maker: _IniMaker, ini: Ini, header: Header, options: ScanOptions) -> None:
    maker.read(header, ini, options)


def _xml_reader_of(path: Path) -> _Read | None:
    """Without parsing it, so that a damaged file is still known for what it is."""
    name = path.name.lower()
    if name == "scan.xml" and common.within(path.parent, "Acquisitions").is_dir():
        return varian.read_varian
    with reading(path), path.open("rb") as file:
        start = file.read(_XML_START_BYTES).replace(b"\0", b"").decode("latin-1").lower()
    tags = re.findall(r"<(?:\w{1,20}:)?(\w+)", start)
    if name == "scan.xml" and "acquisitions" in tags:
        return varian.read_varian
    if len(tags) < 2 and common.within(path.parent, "Projection").is_dir():
        return read_diondo
    return _BY_XML_NAME.get(name) or next(filter(None, map(_BY_XML_TAG.get, tags)), None)


def _is_named_as_ini(path: Path) -> bool:
    return path.suffix.lower() in _FIRST_SUFFIXES or bool(_TESCAN_NAME.fullmatch(path.name.lower()))


def _ini_maker_of(path: Path) -> tuple[_IniMaker, Ini] | None:
    try:
        ini = Ini(path)
    except InputError:
        if _is_named_as_ini(path):
            raise
        return None
    return next(((maker, ini) for maker in _INI_MAKERS if maker.recognises(ini)), None)


def vendor_files(folder: Path) -> list[Path]:
    """One for each scan. Reconstruction leaves copies with longer names for the same images."""
    files = [path for path in listing(folder) if not path.is_dir()]
    found: dict[object, Path] = {}
    for path in sorted(files, key=_precedence):
        if scan := _scan_of(path):
            found.setdefault(scan, path)
    chosen = [path for path in files if path in found.values()]
    return [path for path in chosen if path.suffix.lower() in _FIRST_SUFFIXES] or chosen


def _precedence(path: Path) -> tuple[bool, int]:
    return not path.name.lower().startswith("acquisition settings"), len(path.name)


def _scan_of(path: Path) -> object:
    """What the files of one scan have in common, or None for a file that describes none."""
    suffix = path.suffix.lower()
    if suffix == ".txrm":  # the scanner's measurements of drift lie beside the scan
        return None if re.search(r"_(drift|warmup\w*)$", path.stem.lower()) else path
    if suffix == ".nsipro":
        return path
    if _TESCAN_NAME.fullmatch(path.name.lower()):
        return _TESCAN_NAME
    try:
        if suffix == ".xml":
            reader = _xml_reader_of(path)
            return path if reader is read_diondo else reader
        known = _ini_maker_of(path) if _is_named_as_ini(path) else None
        name = known and known[0].scan_name(known[1])
    except InputError:
        name = None
    # A damaged scanner's file must fail by name, but any program may have left a log.
    return name or (path if _is_named_as_ini(path) and suffix != ".log" else None)


def is_described_by_hand(file: Path, options: ScanOptions) -> bool:
    """Whether a folder's images are to be read as plain ones, in spite of this file beside them.

    Such options were written for the images alone, and their flips would undo the file's.
    """
    has_distances = options.beam == "parallel" or (
        options.source_origin and options.source_detector
    )
    is_complete = options.geometry is not None or (has_distances and options.pixel)
    return bool(is_complete) and file.suffix.lower() not in _FIRST_SUFFIXES
