"""Starts each suite of `on_device` in its own process, as the simulator alters CuPy."""

import re
from pathlib import Path

import pytest

SUITES = Path(__file__).parent / "on_device"

OVERRUN = """
from cbct.backends.cuda import open_devices, signature
signature._Pointer.convert = lambda self, value, known: value
with open_devices(None, exact_interpolation=True)[0].workspace() as workspace:
    out, source, taps = workspace.empty((31,)), workspace.empty((32,)), workspace.empty((1,))
    workspace.launch(
        "filter_axially", (1, 1, 1), (32, 1), out=out, source=source, taps=taps,
        columns=32, source_rows=1, first_row=0, tap_count=1,
    )
"""


def pytest_on(*suites, selection="", scratch):
    # To a backend's test, noise looks truncated and few views look incomplete.
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", "-W", "ignore::cbct.CbctWarning"]
    options += ["--capture=sys", "-k", selection, f"--basetemp={scratch / 'inner'}"]
    return "-m", "pytest", *options, *(SUITES / f"{suite}.py" for suite in suites)


def assert_all_passed(result):
    report = result.stdout[-20000:] + result.stderr[-20000:]
    assert result.returncode == 0, report
    assert re.search(r"^\d+ passed(, \d+ deselected)? in ", result.stdout, re.M), report


@pytest.mark.long
def test_the_conformance_suite_passes_on_the_simulated_device(simulate, tmp_path):
    assert_all_passed(simulate(*pytest_on("conformance_simulated", scratch=tmp_path)))


def test_the_conformance_suite_passes_on_a_real_gpu(python, tmp_path):
    probe = python(
        "-c", "import cbct.backends.cuda as c; c.open_devices(None, exact_interpolation=0)"
    )
    if probe.returncode:
        reason = probe.stderr.splitlines()[-1]
        assert "BackendError" in reason
        pytest.skip(reason)
    assert_all_passed(python(*pytest_on("conformance_real", scratch=tmp_path)))


@pytest.mark.parametrize(
    "suite",
    [
        "accuracy",
        "gpu_arrays",
        "mutations",
        "refusals",
        pytest.param("card_report", marks=pytest.mark.long),
        pytest.param("large_arrays", marks=pytest.mark.long),
        pytest.param("memory_use", marks=pytest.mark.long),
        pytest.param("paired_features", marks=pytest.mark.long),
        pytest.param("projecting", marks=pytest.mark.long),
        pytest.param("rounding_weights", marks=pytest.mark.long),
        pytest.param("shared_fetches", marks=pytest.mark.long),
        pytest.param("slabs_in_turn", marks=pytest.mark.long),
        pytest.param("solving", marks=pytest.mark.long),
        pytest.param("tuning_blocks", marks=pytest.mark.long),
    ],
)
def test_on_two_simulated_gpus(simulate, tmp_path, suite):
    arguments = pytest_on(suite, selection="not walnut", scratch=tmp_path)
    assert_all_passed(simulate("--gpus", 2, *arguments))


@pytest.mark.parametrize("selection", ["steep", pytest.param("not steep", marks=pytest.mark.long)])
def test_hierarchies_on_the_simulated_device(simulate, tmp_path, selection):
    assert_all_passed(simulate(*pytest_on("hierarchical", selection=selection, scratch=tmp_path)))


@pytest.mark.parametrize("selection", ["steep", pytest.param("not steep", marks=pytest.mark.long)])
def test_other_orbits_on_the_simulated_device(simulate, tmp_path, selection):
    assert_all_passed(simulate(*pytest_on("other_orbits", selection=selection, scratch=tmp_path)))


def test_a_walnut_goes_through_the_simulated_device(simulate, tmp_path, public_data):
    assert_all_passed(simulate(*pytest_on("accuracy", selection="walnut", scratch=tmp_path)))


def test_the_doctor_checks_each_kernel_on_a_gpu(simulate):
    program = "import cbct.jobs.diagnosis as d; d._TIMED_SIZES['cuda'] = [32]; "
    program += "import cbct.cli; cbct.cli.main(['doctor'])"
    result = simulate("-c", program)
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"(?s)cuda: .*backproject.* ok.*cone beam .* ok.*GUPS.*cpu: ", result.stdout)


@pytest.mark.long
def test_the_kernels_are_clean_under_sanitizers(simulate, tmp_path):
    assert_all_passed(simulate("--sanitize", *pytest_on("sanitizers", scratch=tmp_path)))


@pytest.mark.long
def test_the_sanitizers_catch_a_write_one_element_too_far(simulate):
    result = simulate("--sanitize", "-c", OVERRUN)
    assert result.returncode != 0
    assert "heap-buffer-overflow" in result.stderr


def test_without_cupy_the_package_imports_and_names_the_extra(python):
    result = python(
        "-c",
        "import sys; sys.modules['cupy'] = None; import cbct.backends.cuda as cuda; "
        "cuda.open_devices(None, exact_interpolation=False)",
    )
    assert re.search(r"BackendError: .*needs CuPy.*cupy-cuda13x", result.stderr)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        ("ImportError('no libcudart')", "cannot be imported .no libcudart.*Uninstall"),
        ("PermissionError('read-only')", "could not start .read-only.*CUPY_CACHE_DIR"),
    ],
)
def test_a_cupy_that_fails_on_import_is_explained(python, tmp_path, error, message):
    (tmp_path / "cupy.py").write_text(f"raise {error}")
    result = python("-c", "import cbct.backends.cuda as cuda; cuda.adopt(None)")
    assert re.search(f"BackendError: .*{message}", result.stderr)
