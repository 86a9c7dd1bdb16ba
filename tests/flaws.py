"""Scans with every flaw that the corrections mend, for comparing the kernels with the layers."""

import numpy as np

from cbct import Scan
from cbct.pixels.feed import Feed

EVERY_CORRECTION = {
    "bad_pixels": True,
    "flat_drift": True,
    "air": "view",
    "rings": True,
    "beam_hardening": (1, 0.1, -0.01),
    "binning": (2, 3),
}


def _somewhere(rng, shape, share):
    return rng.random(shape) < share


def flawed_line_integrals(clean, geometry, dtype="f4"):
    """With stripes, a flickering source, outliers, and pixels that are not finite."""
    rng = np.random.default_rng(4)
    values = clean + rng.normal(0, 0.01, clean.shape[1:]) + rng.uniform(0, 0.2, (len(clean), 1, 1))
    values[_somewhere(rng, values.shape, 0.004)] += 9
    for value in (np.nan, np.inf, -np.inf):
        values[::2][_somewhere(rng, values[::2].shape, 0.002)] = value
    values[1, 0, 0] = values[1, -1, -1] = np.nan
    return Scan(values.astype(dtype), geometry)


def flawed_counts(clean, geometry, dtype="u2"):
    """So few counts in places that rounding a repair differently would show."""
    rng, (views, rows, columns) = np.random.default_rng(5), clean.shape
    dark, beam = rng.uniform(8, 12, (rows, columns)), rng.uniform(2500, 3000, (rows, columns))
    after = beam * np.linspace(0.8, 1.1, columns)
    drifting = beam + np.linspace(0, 1, views)[:, None, None] * (after - beam)
    flicker = rng.uniform(0.8, 1, (views, 1, 1)) * rng.normal(1, 0.01, (rows, columns))
    counts = np.ceil(dark + drifting * flicker * np.exp(-5 * clean))
    counts[_somewhere(rng, counts.shape, 0.004)] = 40000
    counts[_somewhere(rng, counts.shape, 0.01)] = 3
    counts[0, :, :3] = counts[1, :, -2:] = counts[2, rows // 2] = counts[-1] = 0

    dead = _somewhere(rng, (rows, columns), 0.01)
    dead[:, columns // 3 : columns // 3 + 2] = dead[0, 0] = True
    if rows > 8:
        dead[[0, rows // 2 + 1, rows // 2 + 2, -1]] = True
    beam[dead] = after[dead] = 0
    fields = {"flats": dark + beam, "flats_after": dark + after, "darks": dark}
    return Scan(counts.astype(dtype), geometry, **fields)


def flawed_counts_without_flats(clean, geometry, dtype="u2"):
    scan = flawed_counts(clean, geometry, dtype)
    return Scan(scan.frames, geometry, units="counts", darks=scan.darks)


def corrected_once(clean, geometry, dtype="u2"):
    return flawed_counts(clean, geometry, dtype).corrected(beam_hardening=(1, 0.1))


def striped(clean, geometry, dtype="f4"):
    """With steady, partial, dead and fluctuating stripes, on a body smooth enough to show them."""
    rng, (views, rows, columns) = np.random.default_rng(6), clean.shape
    values = np.hanning(columns) + 0.004 * clean + rng.normal(0, 0.01, (rows, columns))
    values[views // 2 :, ::2, 12] += 0.3
    values[..., [0, 35, 36]] = 0.5
    values[:, 1::2, -1] += rng.normal(0, 0.2, (views, 1))
    return Scan(values.astype(dtype), geometry)


def repairs_of(scan):
    """Arrays of (view, row): how many pixels were starved, and how many replaced."""
    tallies = [layer.tables() for layer in Feed(scan.projections).layers]
    return [t[name] for t in tallies for name in ("starved", "replaced") if name in t]


# name: (a conformance case, the flaws, the stored type, the corrections)
CORRECTED = {
    **{f"repairs, {t}": ("flat", flawed_counts, t, {}) for t in ("u2", "f2", "f4", "f8")},
    "drift and hardening": (
        "eights",
        flawed_counts,
        "u2",
        {"flat_drift": True, "beam_hardening": (1, 0.1)},
    ),
    "no flats": ("fours", flawed_counts_without_flats, "u2", {"air": "scan", "binning": 2}),
    "all": ("flat", flawed_counts, "u2", EVERY_CORRECTION),
    "all, axial filter": ("axial filter", flawed_counts, "f4", EVERY_CORRECTION),
    "all, rolled": ("eights, 300 degrees, rolled", flawed_counts, "u2", EVERY_CORRECTION),
    "all, one row": ("fan", flawed_counts, "u2", EVERY_CORRECTION),
    "all, extrapolated": ("extrapolated", flawed_counts, "u2", EVERY_CORRECTION),
    "line integrals": (
        "eights",
        flawed_line_integrals,
        "f4",
        {"bad_pixels": True, "air": "view", "rings": True},
    ),
    "every kind of stripe": ("flat", striped, "f4", {"rings": "all"}),
    "every kind of stripe, binned": ("fours", striped, "f2", {"rings": "all", "binning": 2}),
    "corrected twice": ("flat", corrected_once, "u2", {"bad_pixels": True, "air": "scan"}),
}
