"""Expands the files, folders and patterns of a batch into scans."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cbct.errors import InputError
from cbct.readers.hdf5.layouts import HDF5_SUFFIXES
from cbct.readers.hdf5.parts import without_parts
from cbct.readers.images.choosing import is_stack_file, scan_series
from cbct.readers.images.kinds import images_among
from cbct.readers.images.series import listing, matches
from cbct.readers.raw import RawLayout
from cbct.readers.roles import role
from cbct.readers.vendors.makers import vendor_files

_MAX_DEPTH = 3


def find_scans(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]], raw: RawLayout | None = None
) -> list[Path]:
    """Each scan once, in the order given. What matches nothing is kept, to fail by name.

    A folder of images, or with a scanner's file, is one scan. Any other folder is searched for
    HDF5 files and for such folders.
    """
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    found: dict[Path, Path] = {}
    for path in map(Path, names):
        try:
            scans = _expand(path, raw)
        except (InputError, OSError):
            scans = []
        for scan in scans or [path]:
            found.setdefault(scan.resolve(), scan)
    return list(found.values())


def _expand(path: Path, raw: RawLayout | None) -> list[Path]:
    if path.exists():
        return without_parts(_in_folder(path, _MAX_DEPTH, raw)) if path.is_dir() else [path]
    hits = matches(path)
    images = images_among(hits, raw)
    if len(images) == len(hits) > 1 and not is_stack_file(images[0], raw):
        return [path]  # the views of one scan
    scans = [
        s for hit in hits for s in (_in_folder(hit, _MAX_DEPTH, raw) if hit.is_dir() else [hit])
    ]
    return without_parts(scans)


def _in_folder(folder: Path, depth: int, raw: RawLayout | None) -> list[Path]:
    if folder.suffix in (".zarr", ".partial"):
        return []
    if files := vendor_files(folder):
        return files if len(files) > 1 else [folder]
    entries = listing(folder)
    files = [path for path in entries if path.suffix.lower() in HDF5_SUFFIXES and path.is_file()]
    series = scan_series(folder, raw)
    whole = [path for s in series if is_stack_file(s.paths[0], raw) for path in s.paths]
    if len(whole) > 1 or (whole and files):
        files += whole
    elif whole or (series and len(series[0]) > len(files)):  # else a picture of each HDF5 scan
        return [*files, folder]
    for path in entries:
        if depth > 1 and path.is_dir() and role({path.name.lower()}) is None:
            with suppress(InputError):
                files += _in_folder(path, depth - 1, raw)
    return files
