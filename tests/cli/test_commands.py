"""The commands, as a user meets them."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from cli.running import NAME, volume
from PIL import Image
from readers import layouts

import cbct
from cbct.jobs.settings_file import read_settings
from cbct.options.settings import Settings

SMALL = "--views 90 --rows 48 --columns 96 --pixel 0.9"


@pytest.fixture
def scan(command):
    assert command(f"simulate -o SCAN {SMALL} --photons 50000").code == 0


def test_simulate_then_reconstruct_gives_the_phantoms_density(command, scan):
    result = command("reconstruct SCAN -o v.h5 --filter hann")
    assert (result.code, result.err) == (0, "")
    assert result.out.startswith("Wrote v.h5: 48 x 96 x 96 voxels of 0.45 mm")
    values, attributes = volume("v.h5")
    assert values[23:25, 46:50, 46:50].mean() == pytest.approx(0.02, rel=0.01)
    assert attributes["units"] == "1/mm"
    assert attributes["element_size_um"].tolist() == [450] * 3
    assert 'filter = "hann"' in attributes["options"]


def test_the_command_adds_nothing_to_python(command, scan):
    command("reconstruct SCAN -o v.h5 --shape 5 20 30 --voxel 2 1 1 --center -3 0 1.5 --mask")
    with cbct.open_scan(NAME) as opened:
        grid = cbct.Grid((5, 20, 30), (2, 1, 1), (-3, 0, 1.5))
        expected = cbct.reconstruct(opened.projections, opened.geometry, grid, mask=True)
    assert np.array_equal(volume("v.h5")[0], expected)


@pytest.mark.parametrize(
    ("flags", "shape", "voxel"),
    [("--voxel 0.9", (24, 48, 48), 0.9), ("--shape 3 32 32", (3, 32, 32), 1.35)],
)
def test_a_shape_or_a_voxel_alone_spans_the_field(command, scan, flags, shape, voxel):
    command(f"reconstruct SCAN -o v.h5 {flags}")
    values, attributes = volume("v.h5")
    assert values.shape == shape
    assert attributes["voxel"] == pytest.approx([voxel] * 3)


def test_flags_override_a_settings_file(command, scan, tmp_path):
    (tmp_path / "my.toml").write_text('shape = [2, 8, 8]\nmask = true\nfilter = "hann"\n')
    assert command("reconstruct SCAN -o v.h5 --settings my.toml --no-mask").code == 0
    assert re.search(r'(?s)"hann".*mask = false', volume("v.h5")[1]["options"])


def test_a_flag_replaces_the_files_other_way_of_saying_it(command, scan, tmp_path):
    (tmp_path / "my.toml").write_text("angle_range_deg = 180\n")
    assert "full turn" in command("info SCAN --settings my.toml --angle-step-deg 4").out


def test_a_volume_hands_on_what_was_chosen_but_not_what_followed_from_it(command, scan):
    np.savetxt("rad.txt", np.radians(np.arange(90) * 4))
    np.savetxt("deg.txt", np.arange(90) * 4)
    first = "--voxel 0.9 --angles rad.txt --angle-unit rad --dtype uint16 --value-range 0 1"
    command(f"reconstruct SCAN -o a.h5 {first}")
    assert "shape = [24, 48, 48]  # automatic\nvoxel" in volume("a.h5")[1]["options"]
    again = "--pixel 1.8 --angles deg.txt --dtype float32 --no-check"  # that pixel is wrong
    assert not command(f"reconstruct SCAN -o b.h5 --settings a.h5 {again}").err
    command("reconstruct SCAN -o c.h5 --pixel 1.8 --voxel 0.9")
    np.testing.assert_allclose(volume("b.h5")[0], volume("c.h5")[0], atol=1e-6)


@pytest.mark.parametrize("flag", ["", "--overwrite"])
def test_a_resumed_run_replaces_a_picture_only_if_told_to(command, scan, tmp_path, flag):
    def interrupt(done, total):
        if done > 0.8 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cbct.reconstruct_file(NAME, "v.h5", memory="2M", progress=interrupt)
    (tmp_path / "photo.png").write_text("precious")
    assert "Resuming" in command(f"reconstruct SCAN -o v.h5 --preview photo.png {flag}").err
    if flag:
        assert (tmp_path / "photo.png").read_bytes().startswith(b"\x89PNG")
    else:
        assert (tmp_path / "photo.png").read_text() == "precious"


def test_info(command, scan):
    facts = json.loads(command("info SCAN --json").out)
    expected = {
        "views": 90,
        "rows": 48,
        "columns": 96,
        "source_origin": 200,
        "source_detector": 400,
    }
    assert {name: facts[name] for name in expected} == pytest.approx(expected)
    assert (facts["voxel"], facts["recognised"], facts["missing"]) == (0.45, "full turn", [])
    assert "short scan of 180.0 degrees" in command("info SCAN --angle-range-deg 180").out


def test_align_and_axis_auto_put_a_wrong_geometry_right(command):
    command(f"simulate -o SCAN {SMALL} --rows 64 --offset 0 2.7 --roll-deg 1 --phantom shepp-logan")
    wrong = "--offset 0 0 --roll-deg 0"
    result = command(f"align SCAN --json {wrong} --sheet sheet.png")
    assert json.loads(result.out)["axis_column"] == pytest.approx(44.5, abs=0.1)
    assert Image.open("sheet.png").width > 300
    for name, flags in {"true": "", "auto": f"{wrong} --axis auto", "wrong": wrong}.items():
        command(
            f"reconstruct SCAN -o {name}.h5 {flags} --shape 20 80 80 --voxel 0.45 --center 0 0 0"
        )
    true, auto, wrong = (volume(f"{name}.h5")[0] for name in ("true", "auto", "wrong"))
    assert np.abs(auto - true).max() < np.abs(wrong - true).max() / 20


def test_the_sheet_is_drawn_even_if_the_axis_is_not_determined(command, tmp_path):
    command(f"simulate -o SCAN {SMALL} --angle-range-deg 120")
    result = command("align SCAN --sheet sheet.png")
    assert result.code == 1
    assert "do not determine the axis" in result.err
    assert (tmp_path / "sheet.png").exists()


def test_a_preview_alone_writes_only_the_picture(command, scan, tmp_path):
    assert command("reconstruct SCAN --preview look.png").code == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["look.png", NAME]
    assert np.asarray(Image.open("look.png").convert("L")).std() > 30


def test_a_preview_is_binned_to_fit_the_budget(command, scan):
    assert command("reconstruct SCAN --preview look.png --memory 2M").code == 0
    views, rows, columns = map(int, re.findall(r"\d+", Image.open("look.png").info["Title"])[-3:])
    assert (views, rows, columns) == (90, 24, 48)  # unbinned, they alone would take 1.6 MiB


def test_a_dry_run_prints_the_plan(command, scan):
    out = command("reconstruct SCAN -o v.h5 --dry-run --memory 2M").out
    assert re.search(
        r"(?s)full turn.*backend +cpu.*slabs +\d+.*memory +[\d.]+ MiB.*disk +1.7 MiB", out
    )


def test_convert_keeps_overrides_and_corrections(command, scan):
    assert command("convert SCAN -o c.h5 --source-origin 250 --binning 2 --compress").code == 0
    facts = json.loads(command("info c.h5 --json").out)
    assert (facts["columns"], facts["source_origin"]) == (48, pytest.approx(250))


def test_the_demo(command, tmp_path):
    result = command("demo -o demo")
    assert float(re.search(r"error +([\d.]+)%", result.out)[1]) < 0.5
    assert sorted(path.name for path in (tmp_path / "demo").iterdir()) == [
        "scan.h5",
        "volume.h5",
        "volume.png",
    ]
    assert "--overwrite" in command("demo -o demo").err


def test_the_doctor_passes_without_a_gpu_and_fails_on_a_wrong_backend(command, monkeypatch):
    result = command("doctor")
    assert result.code == 0
    assert re.search(r"(?s)cuda: .*cpu: .*cone beam .* ok.*GUPS.*numpy: .* ok", result.out)
    monkeypatch.setattr("cbct.backends.cpu.RESAMPLING_CUBICS", np.zeros((6, 4)))
    result = command("doctor")
    assert result.code == 1
    assert re.search("rolled detector .* FAILED", result.out)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct missing.h5 -o v.h5", "missing.h5"),
        ("reconstruct SCAN", "-o volume.h5"),
        ("reconstruct SCAN -o SCAN --overwrite", re.escape(NAME) + ".*never replaced"),
        ("reconstruct SCAN -o nowhere/v.h5", "nowhere does not exist"),
        ("reconstruct SCAN -o v.jpg", r"\.jpg"),
        ("reconstruct SCAN -o v.h5 --voxel big", "--voxel must be .*'big'"),
        ("reconstruct SCAN -o v.h5 --voxel -1", "positive"),
        ("reconstruct SCAN -o v.h5 --shape 0 5 5", "at least 1"),
        ("reconstruct SCAN -o v.h5 --shape 9 999 999 --voxel 1", "reaches the source"),
        ("reconstruct SCAN -o v.h5 --shape 99999 99999 99999", "TiB of disk"),
        ("reconstruct SCAN -o v.h5 --filter gauss", "choose from ram-lak"),
        ("reconstruct SCAN -o v.h5 --memory 1K", "needs at least"),
        ("reconstruct SCAN --preview p.png --memory 1K", "more memory than the budget of 1 KiB"),
        ("reconstruct SCAN -o v.h5 --axis 500", "from 0 to 95"),
        ("reconstruct SCAN -o v.h5 --binning 0", "binning"),
        ("reconstruct SCAN -o v.h5 --source-origin 900", "source_detector"),
        ("reconstruct SCAN -o v.h5 --settings none.toml", "none.toml"),
        ("simulate -o s.h5 --views 0", "at least 1"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(command, scan, tmp_path, line, message):
    result = command(line)
    assert (result.code, result.out) == (1, "")
    assert re.fullmatch(f"error: .*{message}.*\n", result.err)
    assert [path.name for path in tmp_path.iterdir()] == [NAME]


def test_a_half_copied_file_is_called_truncated(command, scan, tmp_path):
    (tmp_path / "half.h5").write_bytes((tmp_path / NAME).read_bytes()[:400000])
    assert re.search(r"half\.h5.*truncated", command("info half.h5").err)


def test_a_voxel_in_micrometres_is_pointed_out(command, scan):
    assert "Is it in mm?" in command("reconstruct SCAN -o v.h5 --voxel 150 --dry-run").err


def test_a_warning_is_one_line_and_shown_once(command):
    command(f"simulate -o SCAN {SMALL} --angle-range-deg 170")
    result = command("reconstruct SCAN -o v.h5 --preview look.png --memory 2M")
    assert re.fullmatch(r"warning: The views cover 170\.0 degrees.*\n", result.err)


def test_advice_to_use_a_flag_is_left_out_once_it_is_given(command, tmp_path):
    log = layouts.bruker(tmp_path)[0]
    log.write_bytes(log.read_bytes() + b"\n[Reconstruction]\nPostalignment=4\n")
    blank = np.full(layouts.GEOMETRY.shape, layouts.WHITE, np.uint16)  # which cannot tell its sign
    layouts.write_images(tmp_path, "bone~01{:08}.tif", blank)
    line = f"reconstruct {log.relative_to(tmp_path)} -o v.h5 --dry-run"
    assert "post-alignment" in command(line).err
    assert "post-alignment" not in command(f"{line} --axis 20").err


def test_control_characters_in_a_name_do_not_reach_the_terminal(command):
    assert "\x1b" not in command("info \x1b[31mred.h5").err


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_gets_the_plan_and_a_progress_bar(scan):
    screen, terminal = os.openpty()
    line = [sys.executable, "-m", "cbct", "reconstruct", NAME, "-o", "v.h5", "--backend", "cpu"]
    environment = {"PATH": os.environ["PATH"], "TERM": "xterm", "PYTHONUTF8": "1"}
    subprocess.run(line, stderr=terminal, check=True, env=environment)
    shown = os.read(screen, 1 << 16).decode(errors="replace")
    os.close(terminal), os.close(screen)
    assert re.search(r"(?s)backend +cpu.*Reconstructing.*%.*left", shown)


def test_help_leads_with_the_few_flags_that_most_jobs_need(command):
    first = command("reconstruct --help").out.split("What most jobs need:")[1].split("\n\n")[0]
    flags = re.findall(r"^  (?:-o, )?(--[\w-]+)", first, re.MULTILINE)
    assert flags[:2] == ["--output", "--auto"]
    assert len(flags) < 10


@pytest.mark.parametrize("arguments", [["--help"], ["reconstruct", "--help"]])
def test_help_loads_nothing_heavy(arguments):
    line = [sys.executable, "-X", "importtime", "-m", "cbct", *arguments]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "Reconstruct a scan" in result.stdout
    assert not re.search(r"\| +(numpy|h5py|scipy|rich|cupy)$", result.stderr, re.MULTILINE)


def test_rings_is_a_switch_that_may_take_a_choice(command, scan, tmp_path):
    def stored(line):
        assert command(f"reconstruct -o v.h5 --overwrite {line}").code == 0
        return read_settings("v.h5", list(Settings.groups().values())).get("rings", False)

    (tmp_path / "my.toml").write_text('rings = "all"')
    assert stored("--rings SCAN") is True
    assert stored("--rings all SCAN") == stored("SCAN --rings=all") == "all"
    assert stored("SCAN --settings my.toml") == "all"
    assert stored("SCAN --settings my.toml --no-rings") is False
    (tmp_path / "all").mkdir()
    assert stored("SCAN --rings all") == "all"
    assert command("batch SCAN -o all --rings all").code == 0


def test_a_helix_without_its_feed_is_not_certainly_a_short_scan(command):
    helix = "--rows 32 --columns 64 --views 270 --angle-range-deg 1080 --feed 6"
    assert command(f"simulate -o helix.h5 {helix}").code == 0
    found = " ".join(command("check helix.h5 --feed 0").out.split())
    assert re.match(r"angles \(likely\) .* a helix, give --feed", found)


def test_a_sheet_that_was_drawn_is_named_in_the_advice(command):
    line = "simulate -o plate.h5 --rows 32 --columns 32 --views 30 --laminography-deg 30"
    assert command(line).code == 0
    assert "sharpest slice on why.png" in command("align plate.h5 --sheet why.png").err


def test_none_takes_back_what_a_settings_file_gives(command, scan, tmp_path):
    (tmp_path / "my.toml").write_text("crop_rows = [2, 9]")
    assert command("reconstruct SCAN -o v.h5 --settings my.toml --crop-rows none").code == 0
    assert "crop_rows" not in read_settings("v.h5", list(Settings.groups().values()))
