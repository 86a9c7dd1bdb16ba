"""What corrections and decoding cost: python benchmarks/real_scans.py

  feeding   16-bit counts from HDF5 into a grid so narrow that all the time goes on the views
  decoding  the same counts, from compressed files of each kind
  lab       a folder of TIFFs with every usual correction, file to file, beside the same job on
            clean line integrals in memory

Times include opening the scan and all that is measured on it. They are medians of interleaved
rounds, and a ratio is the median of each round's. The files have just been written, so they come
from the system's page cache.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import machine
import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

import cbct
from cbct.cli.terminal import table

USUAL = {"bad_pixels": True, "air": "view", "beam_hardening": (1, 0.05)}
DARK, DEAD_PIXELS = 100, 200

Jobs = dict[str, Callable[[], object]]


@dataclass(frozen=True)
class Scanner:
    """A ball that circles the axis, seen with photon noise, uneven gains and a fading source."""

    size: int
    angles: NDArray[np.float64]
    dead_pixels: int = 0
    roll_deg: float = 0.0

    @property
    def geometry(self) -> cbct.Geometry:
        detector = cbct.FlatDetector((self.size, self.size), 400 / self.size)
        return cbct.Geometry.circular(detector, self.angles, 500, 1000, roll_deg=self.roll_deg)

    @property
    def options(self) -> dict[str, Any]:
        """For files that hold no geometry."""
        lengths = {"pixel": 400 / self.size, "source_origin": 500, "source_detector": 1000}
        return lengths | {"angle_step_deg": float(self.angles[1] - self.angles[0])}

    @property
    def flat(self) -> NDArray[np.uint16]:
        rng = np.random.default_rng(0)
        flat = rng.normal(2e4, 500, (self.size, self.size)).astype(np.uint16)
        flat.flat[rng.choice(flat.size, self.dead_pixels, replace=False)] = DARK
        return flat

    def line_integrals(self) -> Iterator[NDArray[np.float32]]:
        across = np.linspace(-1, 1, self.size, dtype=np.float32)
        for swing in np.float32(0.1) * np.sin(np.radians(self.angles), dtype=np.float32):
            yield 3 * np.sqrt(np.maximum(0.6 - (across - swing) ** 2 - across[:, None] ** 2, 0))

    def counts(self) -> Iterator[NDArray[np.uint16]]:
        rng = np.random.default_rng(1)
        beam = ((self.flat - DARK) * rng.normal(1, 0.005, self.flat.shape)).astype(np.float32)
        noise = rng.standard_normal(2 * beam.size, np.float32)
        for fading, view in zip(
            np.linspace(0, 0.02, len(self.angles)), self.line_integrals(), strict=True
        ):
            mean = beam * np.exp(-view - np.float32(fading))
            deviations = noise[rng.integers(beam.size) :][: beam.size].reshape(beam.shape)
            yield (DARK + mean + np.sqrt(mean) * deviations).astype(np.uint16)

    def stack(self, views: Iterator[NDArray[Any]], dtype: type) -> NDArray[Any]:
        return np.fromiter(views, (dtype, (self.size, self.size)), len(self.angles))

    def write_images(self, folder: Path, suffix: str, save: Callable[[Path, Any], object]) -> Path:
        folder.mkdir()
        tifffile.imwrite(folder / "flat.tif", self.flat)
        tifffile.imwrite(folder / "dark.tif", np.full_like(self.flat, DARK))
        for number, view in enumerate(self.counts()):
            save(folder / f"view_{number:04}{suffix}", view)
        return folder

    def write_hdf5(self, path: Path, **packing: Any) -> Path:
        with h5py.File(path, "w") as file:
            counts = self.stack(self.counts(), np.uint16)
            file.create_dataset("exchange/data", data=counts, **packing)
            file["exchange/data_white"] = self.flat[None]
            file["exchange/data_dark"] = np.full_like(self.flat[None], DARK)
        return path


def turn(views: int) -> NDArray[np.float64]:
    return np.arange(views) * 360 / views


def narrow(path: Path, scanner: Scanner, backend: str, **corrections: Any) -> object:
    grid = cbct.Grid((scanner.size, 16, 16), 200 / scanner.size)
    with cbct.open_scan(path, **scanner.options) as scan:
        scan = replace(scan, geometry=scanner.geometry).corrected(**corrections)
        return cbct.reconstruct(scan, grid=grid, backend=backend)


def feeding(folder: Path, options: argparse.Namespace) -> Jobs:
    clean = Scanner(options.size, turn(options.views))
    flawed = replace(clean, dead_pixels=DEAD_PIXELS)
    sound, spotted = clean.write_hdf5(folder / "clean.h5"), flawed.write_hdf5(folder / "dead.h5")
    run = partial(narrow, backend=options.backend)
    return {
        "clean counts": partial(run, sound, clean),
        f"{DEAD_PIXELS} dead pixels": partial(run, spotted, flawed),
        "those, bad pixels, air and beam hardening": partial(run, spotted, flawed, **USUAL),
        "those, rings and a roll of 0.5 degrees": partial(
            run, spotted, replace(flawed, roll_deg=0.5), **USUAL, rings=True
        ),
    }


def decoding(folder: Path, options: argparse.Namespace) -> Jobs:
    scanner, size = Scanner(options.size, turn(options.views // 4)), options.size
    frame, gzip = (1, size, size), {"compression": 1, "shuffle": True}
    packings = {
        "HDF5, plain": {},
        "HDF5, gzip": {"chunks": frame, **gzip},
        "HDF5, gzip on blocks of views": {"chunks": (16, size // 8, size // 4), **gzip},
        "HDF5, gzip on sinograms": {"chunks": (len(scanner.angles), 1, size), **gzip},
        "HDF5, bitshuffle and LZ4": {"chunks": frame, **hdf5plugin.Bitshuffle()},
        "HDF5, Blosc": {"chunks": frame, **hdf5plugin.Blosc("zstd")},
    }
    images: dict[str, tuple[str, Callable[[Path, Any], object]]] = {
        "TIFF, plain": (".tif", tifffile.imwrite),
        "TIFF, Deflate": (".tif", partial(tifffile.imwrite, compression="zlib", predictor=True)),
        "TIFF, LZW": (
            ".tif",
            lambda to, view: Image.fromarray(view).save(to, compression="tiff_lzw"),
        ),
        "PNG": (".png", lambda to, view: Image.fromarray(view).save(to, compress_level=1)),
    }
    paths = {name: scanner.write_hdf5(folder / f"{name}.h5", **p) for name, p in packings.items()}
    paths |= {name: scanner.write_images(folder / name, *way) for name, way in images.items()}
    return {name: partial(narrow, path, scanner, options.backend) for name, path in paths.items()}


def lab(folder: Path, options: argparse.Namespace) -> Jobs:
    size = options.lab_size
    scanner = Scanner(size, np.linspace(0, 360, 1200 * size // 768 // 8 * 8 + 1), DEAD_PIXELS)
    grid, clean = (
        cbct.Grid((size,) * 3, 200 / size),
        scanner.stack(scanner.line_integrals(), np.float32),
    )
    return {
        "clean line integrals in memory": partial(
            cbct.reconstruct, clean, scanner.geometry, grid, backend=options.backend
        ),
        "TIFFs of counts, corrected, file to file": partial(
            cbct.reconstruct_file,
            scanner.write_images(folder / "scan", ".tif", tifffile.imwrite),
            folder / "volume.h5",
            shape=grid.shape,
            voxel=grid.voxel[0],
            backend=options.backend,
            overwrite=True,
            rings=True,
            **USUAL,
            **scanner.options,
        ),
    }


def measure(jobs: Jobs, rounds: int) -> list[dict[str, Any]]:
    """Each job beside the first."""
    runs: dict[str, list[tuple[float, float, float]]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            resident = machine.reset_peak_memory()
            started, used = time.perf_counter(), time.process_time()
            job()
            seconds, core_seconds = time.perf_counter() - started, time.process_time() - used
            peak = np.nan if resident is None else machine.peak_memory() - resident
            runs[name].append((seconds, core_seconds, peak / 2**20))
    keys = "seconds", "core_seconds", "peak_mib"
    results = [
        {
            "job": name,
            **dict(zip(keys, map(statistics.median, zip(*own, strict=True)), strict=True)),
        }
        for name, own in runs.items()
    ]
    # Within each round, so that the machine's drift from round to round cancels.
    seconds = np.array(list(runs.values()))[..., 0]
    ratios = np.median(seconds / seconds[0], axis=1).tolist()
    return [result | {"ratio": ratio} for result, ratio in zip(results, ratios, strict=True)]


def tabulate(case: str, results: list[dict[str, Any]]) -> str:
    rows = [(case, "seconds", "times as long", "rate", "core seconds", "MiB")]
    for result in results:
        figures = result["seconds"], result["ratio"], 1 / result["ratio"], result["core_seconds"]
        rows.append((result["job"], *(f"{x:.2f}" for x in figures), f"{result['peak_mib']:.0f}"))
    return table(rows)


def main() -> None:
    cases = {"feeding": feeding, "decoding": decoding, "lab": lab}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--backend", default="cpu")
    parser.add_argument("--size", type=int, default=512, help="of the detector, but for lab")
    parser.add_argument("--views", type=int, default=720, help="decoding takes a quarter of them")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--lab-size", type=int, default=768, help="of the detector and the volume")
    parser.add_argument("--lab-rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="for the files; lab needs 4 GiB")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-results"))
    options = parser.parse_args()

    warnings.simplefilter("ignore", cbct.CbctWarning)  # of the repairs
    report: dict[str, Any] = {"version": cbct.__version__, "hardware": machine.description()}
    print(f"cbct {report['version']} on {report['hardware']}")
    for case in options.cases:
        print(f"Running {case}", file=sys.stderr)
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            rounds = options.lab_rounds if case == "lab" else options.rounds
            report[case] = measure(cases[case](Path(folder), options), rounds)
        print(f"\n{tabulate(case, report[case])}", flush=True)
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "real_scans.json").write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
