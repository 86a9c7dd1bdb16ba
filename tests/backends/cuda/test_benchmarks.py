import json
import re
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"


@pytest.mark.long
def test_the_static_report_shows_coalesced_kernels_and_overlapping_copies(python):
    result = python(BENCHMARKS / "cuda_static.py", "--stages-only")
    assert result.returncode == 0, result.stderr
    assert re.search(r"`filter_fft<4096>` .* 100% \| 1\.00 \|", result.stdout)
    assert re.search(
        r"`backproject<TextureSampler, true, false, 16>` .* 100% \|  \|", result.stdout
    )
    assert re.search(r"upload 3 .*backproject 1, .*backproject 4", result.stdout)
    assert re.search(r"download 1 .*backproject 8", result.stdout)


@pytest.mark.long
def test_the_counts_of_whole_jobs_meet_their_targets(python, tmp_path):
    result = python(BENCHMARKS / "cuda_static.py", "--json", "counts.json")
    assert result.returncode == 0, result.stderr
    counts = json.loads((tmp_path / "counts.json").read_text())
    assert (counts["fetches_per_update"], counts["spilled_bytes"]) == (0.5, 0)
    assert 2.5 < counts["instructions_per_update"] <= 5.3  # a fetch for two takes five at least
    assert 0.2 < counts["download_not_overlapped"] <= 0.3  # the last of four slabs has no other
    assert 1 < counts["rows_read_over_needed"] <= 1.5
    assert counts["rows_read_over_needed_by_dask_workers"]["4"] <= 1.5


def test_the_sweep_tries_every_setting_and_compares_their_volumes(simulate, tmp_path):
    settings = ["--blocks", "32x4", "8x8", "--runs", 4, "--launch-views", 3, 48]
    case = ["--size", 20, "--views", 50, "--repeats", 1, "--json", "sweep.json"]
    result = simulate(BENCHMARKS / "cuda_sweep.py", *settings, *case)
    assert result.returncode == 0, result.stderr
    results = json.loads((tmp_path / "sweep.json").read_text())["results"]
    assert [entry["default"] for entry in results] == [True, False, False, False, False]
    assert result.stdout.count(" x ") == len(results)
