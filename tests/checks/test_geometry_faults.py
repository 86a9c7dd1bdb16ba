"""Each fault of geometry is named with the value that mends it, and sound scans with none."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from checks import seeded_scans as scans
from scenes import circular, turn, worst_error

import cbct
from cbct import FlatDetector, Geometry, Phantom, Scan

PANEL = FlatDetector((32, 112), 0.8)
PARTS = Phantom(
    [
        (1, -1, 0, 16, 13, 30, 20, 0.03),
        (-8, 5, 2, 3, 4, 6, 0, 0.05),
        (9, 4, -3, 4, 2, 5, 50, 0.04),
        (1, -8, 1, 2, 2, 7, 0, 0.06),
    ]
)
GEOMETRY = circular(PANEL, turn(120), 100, 200)


def noisy(exact, photons=2e4):
    return -np.log(np.random.default_rng(0).poisson(photons * np.exp(-exact)) / photons)


SOUND = noisy(PARTS.project(GEOMETRY))


def remedies(*arguments, **options):
    findings = cbct.check(*arguments, **options)
    assert all(finding.flags in finding.message for finding in findings)
    return {finding.kind: finding.options for finding in findings}


@pytest.mark.parametrize("kind", scans.KINDS)
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 25), marks=pytest.mark.long)])
def test_a_sound_scan_raises_no_alarm(kind, seeds):
    for seed in seeds:
        assert cbct.check(*scans.sound(kind, seed), extrapolate=kind == "truncated") == [], seed


@pytest.mark.parametrize("angles", [turn(90), turn(100, 200), turn(16)], ids=len)
@pytest.mark.parametrize("seed", range(2))
def test_pure_noise_names_no_fault_and_says_what_it_cannot_tell(angles, seed):
    geometry = circular(PANEL, angles, 100, 200)
    findings = cbct.check(np.random.default_rng(seed).normal(0, 0.01, geometry.shape), geometry)
    assert findings == []
    assert all(word in " ".join(findings.cannot_tell) for word in ("direction", "steps", "axis"))


def test_a_sound_scan_leaves_open_only_what_no_scan_can_tell():
    (mirror,) = cbct.check(SOUND, GEOMETRY).cannot_tell
    assert "mirror image" in mirror


@pytest.mark.parametrize("arc", [360, 215])
def test_a_turn_the_other_way(arc):
    projections = noisy(PARTS.project(circular(PANEL, -turn(120, arc), 100, 200)))
    given = circular(PANEL, turn(120, arc), 100, 200)
    assert remedies(projections, given) == {"direction": {"reverse_angles": True}}


@pytest.mark.parametrize(
    ("true", "given"), [(360 * 120 / 119, 360), (360, 220), (220, 360), (360, 120)]
)
def test_a_wrong_arc(true, given):
    projections = noisy(PARTS.project(circular(PANEL, turn(120, true), 100, 200)))
    found = remedies(projections, circular(PANEL, turn(120, given), 100, 200))
    # A fifth of a step over the whole scan.
    assert found == {"angles": {"angle_scale": pytest.approx(true / given, rel=0.2 / 120)}}


@pytest.mark.parametrize("given", [200, 360])
def test_half_a_turn_of_a_parallel_beam_given_as_more(given):
    panel = FlatDetector((8, 112), 0.4)
    projections = noisy(PARTS.project(Geometry.parallel(panel, turn(180, 180))))
    found = remedies(projections, Geometry.parallel(panel, turn(180, given)))
    assert found == {"angles": {"angle_scale": pytest.approx(180 / given, rel=1 / 179)}}


@pytest.mark.parametrize(("shift", "roll"), [(1.2, 0), (-38, 0), (0, 1.5), (3, -2)])
def test_the_axis_and_the_roll(shift, roll):
    true = circular(PANEL, turn(120), 100, 200, offset=(0, 0.8 * shift), roll_deg=roll)
    wanted = {"axis": {"axis": pytest.approx(55.5 - shift, abs=0.1)}} if shift else {}
    wanted |= {"roll": {"roll_deg": pytest.approx(roll, abs=0.1)}} if roll else {}
    assert remedies(noisy(PARTS.project(true)), GEOMETRY) == wanted


def test_a_centred_cylinder_tells_its_axis_but_not_its_turn():
    cylinder = Phantom([(0, 0, 0, 14, 14, np.inf, 0, 0.04)])
    projections = noisy(cylinder.project(circular(PANEL, turn(120), 100, 200, offset=(0, 3.2))))
    (finding,) = findings = cbct.check(projections, GEOMETRY)
    assert finding.options == {"axis": pytest.approx(51.5, abs=0.2)}
    assert "direction" in " ".join(findings.cannot_tell)


@pytest.mark.parametrize("beam", ["collimator", "weak column"])
def test_what_stands_still_does_not_hide_the_axis(beam):
    true = circular(PANEL, turn(120), 100, 200, offset=(0, 3.2))
    still = np.zeros(112)
    still[np.r_[:8, 104:112] if beam == "collimator" else 30] = 3
    found = remedies(noisy(PARTS.project(true) + still), GEOMETRY)
    assert found["axis"] == {"axis": pytest.approx(51.5, abs=0.1)}


@pytest.mark.parametrize(
    "phantom", [PARTS, Phantom([(5, 2, 0, 9, 6, np.inf, 20, 0.05)])], ids=["parts", "rod"]
)
def test_images_on_their_side(phantom):
    projections = noisy(phantom.project(GEOMETRY)).transpose(0, 2, 1)
    given = circular(FlatDetector((112, 32), 0.8), turn(120), 100, 200)
    assert remedies(projections, given) == {"orientation": {"horizontal_axis": True}}


@pytest.mark.parametrize(("first", "order"), [(0, "text"), (1, "text-from-1")])
def test_views_sorted_as_text(first, order):
    stored = sorted(range(120), key=lambda view: str(view + first))
    assert remedies(SOUND[stored], GEOMETRY) == {"order": {"view_order": order}}


@pytest.mark.filterwarnings("ignore::cbct.CbctWarning")  # of what --auto applies
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    "listed",
    [np.arange(120).reshape(30, 4).T.ravel() * 3.0, np.arange(120) * 137.5078 % 360],
    ids=["interlaced", "golden"],
)
def test_views_sorted_by_angle_are_mended_whichever_way_they_turn(tmp_path, listed, sense):
    geometry = circular(PANEL, sense * listed, 100, 200)
    projections = noisy(PARTS.project(geometry))
    np.save(tmp_path / "scan.npy", projections[np.argsort(listed)])
    np.savetxt(tmp_path / "angles.txt", listed)
    given = {"source_origin": 100, "source_detector": 200, "pixel": 0.8, "units": "line_integral"}
    given |= {"angles": tmp_path / "angles.txt", "backend": "cpu"}
    cbct.reconstruct_file(tmp_path / "scan.npy", tmp_path / "out.tif", auto=True, **given)
    truth = cbct.reconstruct(projections, geometry, backend="cpu")
    assert worst_error(tifffile.imread(tmp_path / "out.tif"), truth) < 1e-4  # float32


def test_interlaced_turns_in_their_own_order_raise_no_alarm():
    geometry = circular(PANEL, np.arange(120).reshape(30, 4).T.ravel() * 3.0, 100, 200)
    assert remedies(noisy(PARTS.project(geometry)), geometry) == {}


def test_golden_angle_views_sorted_by_angle():
    angles = np.arange(120) * 137.5078 % 360
    projections = noisy(PARTS.project(circular(PANEL, np.sort(angles), 100, 200)))
    given = circular(PANEL, angles, 100, 200)
    assert remedies(projections, given) == {"order": {"view_order": "angle"}}


def test_views_in_no_known_order():
    assert remedies(np.random.default_rng(1).permutation(SOUND), GEOMETRY) == {"order": {}}


@pytest.mark.parametrize(
    ("views", "value", "skipped"),
    [([40], 9, "40"), ([0, 70, 71, 72], 0, "0,70-72"), ([118, 119], 6, "118-119")],
)
def test_spoilt_views(views, value, skipped):
    projections = SOUND.copy()
    projections[views] = value
    assert remedies(projections, GEOMETRY) == {"views": {"skip_views": skipped}}
    assert remedies(projections, GEOMETRY, skip_views=skipped) == {}


def test_remedies_count_in_the_whole_scan_and_keep_what_was_skipped():
    projections = noisy(PARTS.project(circular(PANEL, turn(120), 100, 200, offset=(0, 1.6))))
    projections[[5, 50]] = 0
    found = remedies(projections, GEOMETRY, skip_views=5, crop_columns=(6, 110), crop_rows=(0, 23))
    assert found == {
        "views": {"skip_views": "5,50"},
        "axis": {"axis": pytest.approx(53.5, abs=0.1)},
    }


def test_a_sample_that_slips_is_a_fault_with_no_remedy():
    slipped = Phantom(PARTS.ellipsoids + np.array([3, 0, 0, 0, 0, 0, 0, 0]))
    projections = noisy(
        np.concatenate([PARTS.project(GEOMETRY)[:60], slipped.project(GEOMETRY)[60:]])
    )
    assert remedies(projections, GEOMETRY) == {"geometry": {}}


def test_a_pixel_size_from_before_binning_is_not_blamed_on_the_angles():
    (finding,) = cbct.check(SOUND, circular(FlatDetector((32, 112), 0.2), turn(120), 100, 200))
    assert (finding.kind, finding.options) == ("geometry", {})
    assert "4 times as wide" in finding.message


def test_an_orbit_that_is_no_circle_has_only_its_values_checked():
    climb = np.linspace(0, 30, 120)[:, None] * np.array([0, 0, 1] * 2 + [0] * 6)
    findings = cbct.check(-SOUND, replace(GEOMETRY, vectors=GEOMETRY.vectors + climb))
    assert [finding.kind for finding in findings] == ["values"]
    assert any("helix" in text for text in findings.cannot_tell)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 3, 5), (9, 1, 9), (13, 40, 8), (8, 25, 30), (40, 2, 24)], ids=str
)
def test_tiny_scans_are_checked_without_an_error(shape):
    geometry = circular(FlatDetector(shape[1:], 1), turn(shape[0]))
    for projections in (np.zeros(shape), np.random.default_rng(0).normal(0, 1, shape)):
        assert {finding.kind for finding in cbct.check(projections, geometry)} <= {"values"}


def test_a_corrected_scan_is_checked_as_it_now_is():
    counts = Scan(
        2e4 * np.exp(-SOUND), replace(GEOMETRY, vectors=GEOMETRY.vectors[::-1]), flats=2e4
    )
    assert set(remedies(counts.corrected(binning=2, air="view"))) == {"direction"}


def rods(*rows):
    """Upright ones, as (x, y, radius in x, radius in y, density)."""
    return Phantom([(x, y, 0, a, b, np.inf, 20, density) for x, y, a, b, density in rows])


TEETH = 14.5 * np.exp(2j * np.pi * np.arange(12) / 12)
AWKWARD = {
    "pipe": rods((1, 0.5, 17, 17, 0.2), (1, 0.5, 16, 16, -0.2)),
    "gear": rods((0, 0, 13, 13, 0.05), *((t.real, t.imag, 1.5, 1.5, 0.05) for t in TEETH)),
    "small part": rods((12, 5, 1.5, 1, 0.3)),
    "thin plate": rods((0, 0, 17, 0.25, 0.2)),
    "wire at the axis": rods((0.5, 0, 0.3, 0.3, 2)),
}
ROW = FlatDetector(128, 0.66)
SCANNERS = {
    "full turn": circular(ROW, turn(180), 100, 200),
    "short scan": circular(ROW, turn(160, -215), 100, 200),
    "limited arc": circular(ROW, turn(100, 120), 100, 200),
    "half fan": circular(FlatDetector(128, 0.36), turn(180), 100, 200, offset=(0, -17.3)),
    "narrow overlap": circular(FlatDetector(128, 0.35), turn(360), 100, 200, offset=(0, 18.9)),
    "parallel": Geometry.parallel(FlatDetector(128, 0.32), turn(160, 180)),
}


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize("sample", AWKWARD)
def test_a_sample_that_also_fits_a_wrong_guess_raises_no_alarm(sample, scanner):
    exact = AWKWARD[sample].project(SCANNERS[scanner])
    for projections in (exact, noisy(exact, 5000)):
        assert cbct.check(projections, SCANNERS[scanner]) == []
