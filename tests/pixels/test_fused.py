"""The kernels give what the layers give, pixel by pixel, whatever the threads and the memory."""

import pickle

import numpy as np
import pytest
from flaws import CORRECTED, EVERY_CORRECTION, flawed_counts, repairs_of, striped
from scenes import circular, turn
from scipy.signal import savgol_coeffs

from cbct import FlatDetector
from cbct.backends import cpu_pixels
from cbct.jobs.conformance import CASES, noise, noisy_body
from cbct.pixels import rings
from cbct.pixels.fused import FusedViews, Fusion
from cbct.pixels.lazy import Step
from cbct.pixels.ring_survey import Allowance

# Line integrals reach 10, where float32 has steps of 1e-6, and the stripes' estimates add a few.
ROUNDING = 2e-5


def fused(scan, threads=1, memory=1 << 28, scratch=None):
    fusion = Fusion(scan.projections, Allowance(threads, threads, memory, scratch))
    return FusedViews(fusion, Step.BINNING)


def whole(views):
    return views.read(range(len(views)), range(views.shape[1]))


@pytest.mark.parametrize("name", CORRECTED)
def test_every_pixel_is_as_the_layers_make_it(name):
    case, flaw, dtype, corrections = CORRECTED[name]
    geometry = CASES[case][0]
    scan = flaw(noise(geometry), geometry, dtype).corrected(**corrections)
    assert np.abs(whole(fused(scan)) - whole(scan.projections)).max() < ROUNDING


@pytest.mark.parametrize("shape", [(2, 30), (3, 3), (9, 4), (40, 300)])
def test_any_shape_of_detector(shape):
    geometry = circular(FlatDetector(shape, 1), turn(5))
    scan = flawed_counts(noisy_body(geometry), geometry)
    scan.flats[:, 1] = scan.flats_after[:, 1] = 3000  # so that a narrow one is not mostly dead
    scan = scan.corrected(**EVERY_CORRECTION)
    assert np.abs(whole(fused(scan)) - whole(scan.projections)).max() < ROUNDING


def test_the_striped_scan_has_partial_stripes_and_gaps():
    geometry = CASES["flat"][0]
    layer = striped(noise(geometry), geometry).corrected(rings="all").projections
    calibration = Fusion(layer, Allowance(1, 1)).calibration(range(geometry.shape[1]))
    assert 12 in calibration.partial.columns
    assert calibration.gaps[1, [0, 35, 36, -1]].all()


@pytest.mark.parametrize("method", [True, "all"])
def test_no_bit_depends_on_threads_memory_or_the_order_of_rows(method, tmp_path):
    geometry = CASES["flat"][0]
    scan, options = striped(noise(geometry), geometry), {"air": "view", "rings": method}
    expected = whole(fused(scan.corrected(**options)))
    assert np.array_equal(whole(fused(scan.corrected(**options), threads=5)), expected)
    cramped = fused(scan.corrected(**options), 3, 100_000, tmp_path)
    for rows in (range(20, 23), range(40, 45), range(45)):
        assert np.array_equal(cramped.read(range(37), rows), expected[:, rows])


def test_rows_that_the_ring_survey_found_sound_are_the_same_without_a_second_search():
    geometry = CASES["flat"][0]
    scan = flawed_counts(noisy_body(geometry), geometry).corrected(**EVERY_CORRECTION)
    skipping, survey = whole(fused(scan)), scan.projections.survey
    tallies = [tally.copy() for tally in repairs_of(scan)]
    assert 0.1 < survey.sound.mean() < 0.9
    survey.sound = None
    assert np.array_equal(whole(fused(scan)), skipping)
    assert np.array_equal(repairs_of(scan), tallies)


def test_the_layers_do_not_depend_on_what_the_kernels_have_measured():
    geometry = CASES["flat"][0]
    used, fresh = (
        flawed_counts(noise(geometry), geometry).corrected(**EVERY_CORRECTION) for _ in range(2)
    )
    whole(fused(used))
    assert np.array_equal(whole(used.projections), whole(fresh.projections))


def test_a_scan_can_be_pickled_with_its_survey():
    geometry = CASES["flat"][0]
    scan = flawed_counts(noise(geometry), geometry).corrected(bad_pixels=True, air="view")
    expected, copy = whole(fused(scan)), pickle.loads(pickle.dumps(scan))
    assert np.isfinite(copy.projections.survey.view_terms["air"]).all()
    assert np.array_equal(whole(fused(copy)), expected)


@pytest.mark.parametrize("width", [7, 13, 19])
def test_the_cubics_taps_are_scipys(width):
    assert np.abs(rings._cubic(width) - savgol_coeffs(width, 3)).max() < 1e-13


@pytest.mark.parametrize("runs", [1, 2, 3, 7, 16, 33, 47, 48])
def test_the_kernels_medians_are_numpys(runs):
    values = np.random.default_rng(runs).normal(size=(runs, 2, 131)).astype(np.float32)
    oracle, taps = rings._IN_NUMPY, rings._cubic(19)
    assert np.array_equal(cpu_pixels.rough_stripes(values), oracle.rough_stripes(values))
    assert np.array_equal(cpu_pixels.median_misfit(values, taps), oracle.of_misfit(values, taps))
