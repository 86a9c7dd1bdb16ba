"""A job that is stopped in any way carries on to the same bytes, and never harms another file."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import cbct
from cbct import CbctWarning, InputError, ResourceError
from cbct.jobs import work_file


@pytest.fixture
def output(tmp_path):
    return tmp_path / "volume.h5"


def run(example, output, **options):
    return cbct.reconstruct_file(example.path, output, **example.options | options)


def interrupt_at(share):
    def progress(done, total):
        if done > share * total:
            raise KeyboardInterrupt

    return progress


def interrupted(example, output, **options):
    with pytest.raises(KeyboardInterrupt):
        run(example, output, progress=interrupt_at(0.5), **options)
    assert not output.exists()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_file_job_equals_the_call_in_memory_and_cleans_up(example, output, tmp_path):
    summary = run(example, output)
    assert summary.slabs >= 6
    assert summary.memory <= 4 << 20
    assert example.matches(output)
    assert names(tmp_path) == ["scan.h5", "volume.h5"]


def test_a_dry_run_writes_nothing(example, output, tmp_path):
    assert run(example, output, dry_run=True).disk >= example.volume.nbytes
    assert names(tmp_path) == ["scan.h5"]


def test_after_ctrl_c_only_the_rest_is_computed_even_with_another_budget(example, output):
    interrupted(example, output)
    calls = []
    summary = run(
        example, output, memory="9M", threads=1, progress=lambda *call: calls.append(call)
    )
    assert 30 <= summary.resumed_slices <= 48
    assert calls[0] == (summary.resumed_slices * 70, 96 * 70)
    assert example.matches(output)


def journal_length(output):
    try:
        return (output.parent / "volume.h5.partial" / "journal").read_text().count(";")
    except OSError:
        return -1


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.long)])
def test_kills_at_random_moments_resume_to_the_same_bytes(example, output, seed):
    command = [
        sys.executable,
        "-m",
        "cbct",
        "reconstruct",
        example.path,
        "-o",
        output,
        *example.flags,
    ]
    slow = os.environ | {"CBCT_SIMD": "portable"}
    subprocess.run([*command[:6], output.with_name("whole.h5"), *command[7:]], env=slow, check=True)
    rng, stops = np.random.default_rng(seed), 0
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        wanted = journal_length(output) + rng.integers(1, 3)
        with subprocess.Popen(command, env=slow, stderr=subprocess.PIPE) as process:
            while process.poll() is None and journal_length(output) < wanted:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.03))
            process.send_signal(stop)
            assert b"Traceback" not in process.stderr.read()
        if output.exists():
            break
        stops += 1
    else:
        said = subprocess.run(command, env=slow, check=True, capture_output=True).stderr
        assert b"Resuming" in said
    assert stops
    with h5py.File(output) as resumed, h5py.File(output.with_name("whole.h5")) as whole:
        assert resumed["volume"][:].tobytes() == whole["volume"][:].tobytes()


@pytest.mark.parametrize("failing_sync", [1, 2, 7, 8])
def test_a_full_disk_resumes_to_the_same_bytes(example, output, monkeypatch, failing_sync):
    """Odd calls are the volume's and even ones the journal's; neither write is complete."""
    calls = iter(range(1, 1000))

    def sync(file):
        file.flush()
        if next(calls) == failing_sync:
            if file.name.endswith("journal"):
                file.truncate(file.tell() - 2)
            elif file.tell():
                file.seek(-400, os.SEEK_CUR)
                file.write(b"\xff" * 400)
            raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(work_file, "sync", sync)
        with pytest.raises(ResourceError, match=r"Cannot write .*volume\.h5: No space left"):
            run(example, output)
    assert not output.exists()
    assert (run(example, output).resumed_slices > 0) == (failing_sync > 2)
    assert example.matches(output)


def test_a_failed_export_does_not_cost_the_reconstruction(example, tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr("cbct.writers.VolumeFormat.export", full)
        with pytest.raises(ResourceError):
            run(example, tmp_path / "volume.h5", compress=True)
    assert run(example, tmp_path / "volume.h5", compress=True).slabs == 0
    assert example.matches(tmp_path / "volume.h5")


def test_changed_settings_are_never_mixed_with_old_slabs(example, output):
    interrupted(example, output, filter="hann")
    with pytest.warns(CbctWarning, match="other input or settings; starting again"):
        assert run(example, output).resumed_slices == 0
    assert example.matches(output)


def test_changed_input_is_noticed_even_with_its_size_and_date(example, output):
    def set_flat(level):
        before = example.path.stat()
        with h5py.File(example.path, "r+") as file:
            file["exchange/data_white"][...] = level
        os.utime(example.path, ns=(before.st_atime_ns, before.st_mtime_ns))

    set_flat(50100)
    interrupted(example, output)
    set_flat(50000)
    with pytest.warns(CbctWarning, match="starting again"):
        run(example, output)
    assert example.matches(output)


def test_input_that_changes_during_the_run_gives_no_volume(example, output, tmp_path):
    with pytest.raises(InputError, match="changed while it was being read"):
        run(example, output, progress=lambda done, total: os.utime(example.path, (done, done)))
    assert names(tmp_path) == ["scan.h5"]


def test_a_change_of_permissions_does_not_cost_the_run(example, output):
    def chmod(done, total):
        example.path.chmod(0o400 + done % 2 * 0o200)

    # On Windows, ctime is the time of creation.
    with nullcontext() if os.name == "nt" else pytest.warns(CbctWarning, match="was touched"):
        run(example, output, progress=chmod)
    assert example.matches(output)


@pytest.mark.skipif(os.name == "nt", reason="needs the time of the last change")
def test_an_edit_during_the_run_that_keeps_the_date_is_pointed_out(example, output):
    before = example.path.stat()
    with h5py.File(example.path) as file:
        second_view = file["exchange/data"].id.get_chunk_info_by_coord((1, 0, 0))

    def edit(done, total):
        if done == total:
            with example.path.open("rb+") as file:
                file.seek(second_view.byte_offset)
                file.write(b"other")
            os.utime(example.path, ns=(before.st_atime_ns, before.st_mtime_ns))

    with pytest.warns(CbctWarning, match="was touched"):
        run(example, output, progress=edit)


def test_space_that_the_work_file_already_holds_is_not_asked_for_again(example, output):
    interrupted(example, output)
    work = output.with_name("volume.h5.partial") / "volume"
    work.write_bytes(work.read_bytes())  # as on a file system without holes
    assert run(example, output, dry_run=True, memory="1G").disk == 0


@pytest.mark.skipif(os.name == "nt", reason="needs flock")
def test_a_file_system_without_locks_gives_a_warning(example, output, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    with pytest.warns(CbctWarning, match="no file locks"):
        run(example, output)
    assert example.matches(output)


def test_every_file_of_a_folder_is_on_disk_before_it_gets_its_name(example, tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda handle: synced.add(os.fstat(handle).st_ino))
    run(example, tmp_path / "slices")
    assert {path.stat().st_ino for path in (tmp_path / "slices").iterdir()} <= synced


def test_two_runs_cannot_write_one_output(example, output):
    refusals = []

    def second_run(done, total):
        if not refusals:
            with pytest.raises(InputError, match="Another run is writing") as refusal:
                run(example, output)
            refusals.append(refusal)

    run(example, output, progress=second_run)
    assert refusals
    assert example.matches(output)


def test_an_output_is_replaced_only_on_request_and_only_when_complete(example, output):
    output.write_text("precious")
    with pytest.raises(InputError, match=r"exists.*--overwrite"):
        run(example, output)
    with pytest.raises(KeyboardInterrupt):
        run(example, output, overwrite=True, progress=interrupt_at(0.5))
    assert output.read_text() == "precious"
    run(example, output, overwrite=True)
    assert example.matches(output)


@pytest.mark.parametrize("link", [None, "symlink_to", "hardlink_to"])
def test_an_input_is_never_replaced(example, output, link):
    before = example.path.read_bytes()
    if link:
        getattr(output, link)(example.path)
    with pytest.raises(InputError, match="never replaced"):
        run(example, output if link else example.path, overwrite=True)
    assert example.path.read_bytes() == before


def test_a_folder_of_other_files_is_never_replaced(example, tmp_path):
    (tmp_path / "slices").mkdir()
    (tmp_path / "slices" / "notes.txt").write_text("precious")
    (tmp_path / "volume.h5.partial").mkdir()
    (tmp_path / "volume.h5.partial" / "notes.txt").write_text("precious")
    for output in ("slices", "volume.h5"):
        with pytest.raises(InputError, match="other"):
            run(example, tmp_path / output, overwrite=True)
    assert len(list(tmp_path.glob("*/notes.txt"))) == 2


def test_a_scan_with_nan_leaves_nothing(example, output, tmp_path):
    with cbct.open_scan(example.path) as scan:
        spoilt = scan.projections[:]
        spoilt[50, 80, 30] = np.nan
        cbct.save_scan(cbct.Scan(spoilt, scan.geometry), tmp_path / "nan.h5")
    with pytest.raises(InputError, match=r"nan\.h5: View 50 holds NaN"):
        cbct.reconstruct_file(tmp_path / "nan.h5", output, **example.options)
    assert names(tmp_path) == ["nan.h5", "scan.h5"]


def test_too_little_disk_or_memory_is_said_at_the_start(example, output, tmp_path, monkeypatch):
    with pytest.raises(ResourceError, match=r"needs at least [\d.]+ MiB of memory"):
        run(example, output, memory="200K")
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=1 << 20))
    with pytest.raises(ResourceError, match=r"needs 9\.4 MiB of disk in .* has 1 MiB free"):
        run(example, output)
    assert names(tmp_path) == ["scan.h5"]


@pytest.mark.parametrize("name", ["first.h5", "first.nii.gz", "first"])
def test_stored_settings_make_the_same_volume_again(example, tmp_path, name):
    options = {"filter": "hann", "cutoff": 0.8, "axis": 31.9, "binning": 2, "source_origin": 790}
    run(example, tmp_path / "expected.h5", **options)
    run(example, tmp_path / name, **options)
    cbct.reconstruct_file(
        example.path, tmp_path / "again.h5", settings=tmp_path / name, backend="cpu"
    )
    with h5py.File(tmp_path / "expected.h5") as first, h5py.File(tmp_path / "again.h5") as again:
        assert np.array_equal(first["volume"], again["volume"])
    assert not example.matches(tmp_path / "again.h5")


def test_a_misspelt_option_gets_the_nearest_name(example, output):
    with pytest.raises(InputError, match="Did you mean cutoff"):
        run(example, output, cutof=0.5)
