"""Stacks, helices and laminography beside a circle: python benchmarks/orbits.py

The first table gives the cost of an update in a whole reconstruction, planning included. Only the
views that a voxel needs count as its updates. The second gives the time and the memory of the
command for a sample of one length and of ten times that, with --memory 64M.
Needs Linux and 4 GiB of temporary disk.
"""

import argparse
import math
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import large
import machine
import numpy as np

import cbct
from cbct.cli.terminal import table

DISTANCES = 500, 1000
_ROUNDS = 7


class Scanner:
    """Half a cone of 5.7 degrees. No two views are a quarter turn apart, so none share work."""

    def __init__(self, width: int) -> None:
        self.width, self.voxel, self.beam_height = width, 200 / width, 100
        self.detector = cbct.FlatDetector((width // 2, width), 400 / width)
        self.views = 3 * width // 2 - 1

    def angles(self, turns: float = 1) -> np.ndarray:
        return np.arange(round(turns * self.views)) * 360 / self.views

    def circle(self) -> cbct.Geometry:
        return cbct.Geometry.circular(self.detector, self.angles(), *DISTANCES)

    def stack(self, length: float) -> cbct.Geometry:
        step = 0.7 * self.beam_height
        return cbct.Geometry.stacked([self.circle()] * max(2, math.ceil(length / step)), step)

    def helix(self, pitch: float, length: float) -> cbct.Geometry:
        feed = pitch * self.beam_height
        angles = self.angles((length + self.beam_height) / feed)
        return cbct.Geometry.helical(self.detector, angles, *DISTANCES, feed=feed)

    def laminography(self) -> cbct.Geometry:
        return cbct.Geometry.laminographic(
            self.detector, self.angles(), *DISTANCES, laminography_deg=30
        )

    def grid(self, length: float) -> cbct.Grid:
        return cbct.Grid((round(length / self.voxel), self.width, self.width), self.voxel)


def nanoseconds_an_update(geometry: cbct.Geometry, grid: cbct.Grid) -> float:
    image = large.BALL.project(geometry, range(1))  # speed does not depend on the values
    projections = np.repeat(image, geometry.views, axis=0)
    started = time.perf_counter()
    plan = cbct.Plan(geometry, grid, backend="cpu")
    plan.reconstruct(projections)
    seconds = time.perf_counter() - started
    return 1e9 * seconds / (math.prod(grid.shape) * plan._method.views_a_voxel)


def update_costs(scanner: Scanner) -> list[tuple[str, ...]]:
    cases = {
        "circle": (scanner.circle(), scanner.grid(80)),
        "stack": (scanner.stack(200), scanner.grid(200)),
        "helix, pitch 1.2": (scanner.helix(1.2, 200), scanner.grid(200)),
        "helix, pitch 0.5": (scanner.helix(0.5, 100), scanner.grid(100)),
        "laminography": (scanner.laminography(), scanner.grid(25)),
    }
    rounds = [[nanoseconds_an_update(*case) for case in cases.values()] for _ in range(_ROUNDS)]
    costs = [statistics.median(runs) for runs in zip(*rounds, strict=True)]
    return [("orbit", "ns an update", "over the circle")] + [
        (name, f"{cost:.3f}", f"{cost / costs[0]:.2f}")
        for name, cost in zip(cases, costs, strict=True)
    ]


def lengths(scanner: Scanner, folder: Path) -> list[tuple[str, ...]]:
    rows = [("orbit", "slices", "views", "seconds", "peak MiB")]
    orbits = {"stack": scanner.stack, "helix": lambda length: scanner.helix(1.2, length)}
    for name, orbit in orbits.items():
        for length in (210, 2100):
            geometry, grid = orbit(length), scanner.grid(length)
            large.write_ball(folder / "scan.h5", geometry)
            job = folder / "scan.h5", folder / "volume.h5", grid, "64M", "--no-check"
            seconds, peak = large.run_command(*job)
            counts = map(str, (grid.shape[0], geometry.views))
            rows.append((name, *counts, f"{seconds:.1f}", f"{peak:.0f}"))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=384, help="of the detector in the first table")
    width = parser.parse_args().width
    warnings.simplefilter("ignore", cbct.CbctWarning)  # the views are not those of a real sample
    print(machine.description())
    print(table(update_costs(Scanner(width))), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        print(table(lengths(Scanner(256), Path(folder))))


if __name__ == "__main__":
    main()
