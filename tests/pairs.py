"""Jobs that hold the features in pairs. Each must be right, or be refused before any work."""

import random
import re
from itertools import combinations, product

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import zarr
from scenes import turn, within, worst_error

import cbct
from cbct import Geometry

PANEL, AIR = cbct.FlatDetector((32, 56), 1.5), 50000
GRID = cbct.Grid((20, 36, 36), 0.75)
# Long, so that a helix has something to align, and thin enough for a leaning beam to see it whole.
SAMPLE = cbct.Phantom(
    [(1, -1, 0, 11, 9, 11, 20, 0.05), (-4, 3, 2, 5, 6, 5, 0, 0.04), (4, 2, -3, 5, 4, 5, 0, 0.03)],
    smooth=True,
)
ORBITS = {
    "circle": Geometry.circular(PANEL, turn(60), 200, 400),
    "short scan": Geometry.circular(PANEL, turn(50, 220), 200, 400, roll_deg=1),
    "stack": Geometry.stacked([Geometry.circular(PANEL, turn(48), 200, 400)] * 2, 11),
    "helix": Geometry.helical(PANEL, turn(130, 780), 200, 400, feed=22),
    "laminography": Geometry.laminographic(PANEL, turn(60), 200, 400, laminography_deg=12),
}
CHOICES = {
    "orbit": list(ORBITS),
    "backprojection": ["direct", "hierarchical"],
    "method": ["fdk", "cgls", "tv"],
    "corrections": ["none", "air and hardening", "skipped and cropped"],
    "auto": [False, True],
    "source": ["hdf5", "tiff", "raw"],
    "format": ["h5", "tif", "nii", "nrrd", "mha", "zarr"],
    "budget": ["ample", "least"],
    "resumed": [False, True],
    "dask": [False, True],
}
# What is refused, by the words that say why.
REFUSED = {
    "backprojection is for filtered": lambda job: job["backprojection"] == "hierarchical",
    "cluster": lambda job: job["dask"],
}


def refusals(job):
    return [why for why, holds in REFUSED.items() if job["method"] != "fdk" and holds(job)]


def jobs_with_every_pair(backends, only_with_backend=False):
    """Of seeded random jobs, take the one with the most new pairs for its cost, until none is left.

    A job that is refused shows only the pair that it is refused for.
    """
    rng, choices = random.Random(0), CHOICES | {"backend": backends}

    def pairs(job):
        every = combinations(job.items(), 2)
        return {pair for pair in every if "backend" in dict(pair) or not only_with_backend}

    def cost(job):
        return (1 if job["method"] == "fdk" else 3) ** (2 if job["backend"] == "numpy" else 1)

    drawn = [{name: rng.choice(values) for name, values in choices.items()} for _ in range(1500)]
    sound = [(job, pairs(job)) for job in drawn if not refusals(job)]
    wanted, jobs = set().union(*(own for _, own in sound)), []
    while wanted:
        job, own = max(sound, key=lambda entry: len(entry[1] & wanted) / cost(entry[0]))
        jobs.append(job)
        wanted -= own
    for method, why in product(CHOICES["method"][1:], REFUSED):
        jobs.append(next(j for j in drawn if j["method"] == method and refusals(j) == [why]))
    return jobs


def write_scan(job, folder):
    """Returns its path, and the options that read and correct it."""
    geometry, options = ORBITS[job["orbit"]], {}
    counts = AIR * np.exp(-SAMPLE.project(geometry))
    if job["corrections"] == "air and hardening":
        hardened = np.sqrt(1 + 2 * SAMPLE.project(geometry)) - 1  # p = q + q^2 / 2
        drift = 1 + 0.02 * np.sin(np.arange(geometry.views) / 9)[:, None, None]
        counts = AIR * drift * np.exp(-hardened)
        options = {"air": "view", "beam_hardening": (1, 0.5)}
    elif job["corrections"] == "skipped and cropped":
        counts[17], counts[:, :, :2] = 100, 7
        options = {"skip_views": "17", "crop_columns": (2, 53)}
    counts = counts.round().astype(np.uint16)
    if job["source"] == "hdf5":
        cbct.save_scan(cbct.Scan(counts, geometry, flats=AIR), folder / "scan.h5", compress=True)
        return folder / "scan.h5", options
    np.savetxt(folder / "vectors.txt", geometry.vectors)
    options |= {"geometry": folder / "vectors.txt", "flat_level": AIR}
    if job["source"] == "raw":
        counts.tofile(folder / "scan.raw")
        return folder / "scan.raw", options | {"raw_shape": PANEL.shape, "raw_dtype": "<u2"}
    (folder / "views").mkdir()
    for number, view in enumerate(counts):
        tifffile.imwrite(folder / "views" / f"view_{number}.tif", view, compression="zlib")
    return folder / "views", options


READERS = {
    "h5": lambda path: h5py.File(path)["volume"][:],
    "tif": tifffile.imread,
    "nii": lambda path: nibabel.load(path).get_fdata().T,
    "nrrd": lambda path: nrrd.read(str(path))[0].T,
    "mha": lambda path: SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path)),
    "zarr": lambda path: zarr.open(path, mode="r")["0"][:],
}


def least_memory(*arguments, **options):
    memory = 1 << 16
    while True:
        try:
            cbct.reconstruct_file(*arguments, memory=memory, dry_run=True, **options)
        except cbct.ResourceError:
            memory *= 2
        else:
            return memory


def name_of(job):
    return " ".join(map(str, job.values()))


def assert_right_or_refused(job, folder, scheduler, stop_halfway):
    """`stop_halfway(scan, output, options)` starts the job, and does not let it finish."""
    scan, options = write_scan(job, folder)
    output = folder / f"volume.{job['format']}"
    options |= {name: job[name] for name in ("backprojection", "method", "auto", "backend")}
    options |= {"shape": GRID.shape, "voxel": GRID.voxel, "center": GRID.center}
    options |= {"scheduler": scheduler} if job["dask"] else {}
    if job["method"] != "fdk":
        options["iterations"] = 8
    if why := refusals(job):
        before = set(folder.iterdir())
        with pytest.raises(cbct.InputError, match=re.escape(why[0])):
            cbct.reconstruct_file(scan, output, progress=pytest.fail, **options)
        assert set(folder.iterdir()) == before
        return
    if job["budget"] == "least":
        options["memory"] = least_memory(scan, output, **options | {"auto": False, "check": False})
    if job["resumed"]:
        stop_halfway(scan, output, options)
        assert not output.exists()
    cbct.reconstruct_file(scan, output, **options)
    # A mirrored, shifted or wrongly scaled volume is off by a third or more. Laminography at 12
    # degrees misses a few percent of the object, and eight iterations leave as much.
    error = worst_error(READERS[job["format"]](output), SAMPLE.sample(GRID), within(GRID, 13))
    is_exact = job["method"] == "fdk" and job["orbit"] != "laminography"
    assert error < (0.04 if is_exact else 0.1)
