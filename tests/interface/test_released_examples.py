"""The examples of each release, copied as they were, still compile and run.

A release's folder leaves out those that it did not change. A copy that is still today's example is
skipped, since the tests of the blocks run that one.
"""

import filecmp
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from shutil import which

import numpy as np
import pytest

from gpsbl.io import open_recording

pytest.importorskip("gnuradio.gr", reason="GNU Radio is not installed for this Python")

RELEASES, LATER = ("0.1.0", "0.2.0"), ("0.2.0", "0.3.0")
BLOCKS, TODAYS = Path(__file__).parents[2] / "grc", Path(__file__).parents[2] / "examples"
WINDOW = """
import importlib, sys
from PyQt5.QtWidgets import QApplication
from gnuradio import gpsbl

application = QApplication([])
window = getattr(importlib.import_module(sys.argv[1]), sys.argv[1])()

def watch():
    application.processEvents()
    if window.nmse.frames >= 3:
        window.stop()

gpsbl.run(window, watch)
print(f"NMSE {window.nmse.nmse()} over")
"""


def python(folder, *command, **variables):
    done = subprocess.run(
        [sys.executable, *command],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def examples(release):
    return Path(__file__).parent / f"examples-{release}"


def skip_if_unchanged(release, *names):
    if filecmp.cmpfiles(examples(release), TODAYS, names, shallow=False)[0] == list(names):
        pytest.skip("the same as today's example")


def scores(output):
    return [float(value) for value in re.findall(r"NMSE (\S+) .*over", output)]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    """compiled(release) is the folder of its programs. The compiler starts slowly, so only once."""

    @cache
    def folder_of(release):
        folder = tmp_path_factory.mktemp("compiled")
        command = which("grcc"), "-o", folder, *examples(release).glob("*.grc")
        python(folder, *command, GRC_BLOCKS_PATH=str(BLOCKS), HOME=str(folder))
        return folder

    return folder_of


@pytest.fixture
def run(compiled, tmp_path):
    return lambda release, name, *flags: python(tmp_path, compiled(release) / f"{name}.py", *flags)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *((release, name) for release in RELEASES for name in ("uhd_calibrate", "uhd_receiver")),
        *(("0.3.0", name) for name in ("uhd_calibrate", "uhd_receiver")),
        *((release, name) for release in LATER for name in ("uhd_ofdm", "zeromq_receiver")),
    ],
)
def test_the_flowgraphs_for_radios_compile(compiled, release, name):
    skip_if_unchanged(release, f"{name}.grc")
    # Running one would search the network for radios.
    program = (compiled(release) / f"{name}.py").read_text(encoding="utf-8")
    compile(program, name, "exec")
    assert re.search(r"gpsbl\.(receiver|ofdm_receiver|calibration_sink)\(", program)


@pytest.mark.parametrize(("name", "limit"), [("headless", 0.05), ("hybrid", 0.1), ("one_bit", 0.5)])
def test_the_simulations_score_each_method(run, name, limit):
    found = scores(run("0.1.0", name, "--frames", "2"))
    assert len(found) >= 3 and max(found) < limit


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_the_window_runs(compiled, tmp_path, release):
    skip_if_unchanged(release, "live.grc")
    settings = {"QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(tmp_path)}
    (nmse,) = scores(python(compiled(release), "-c", WINDOW, "live", **settings))
    assert nmse < 0.01


@pytest.mark.parametrize("release", RELEASES)
def test_the_twins_calibrate_and_receive(run, release):
    skip_if_unchanged(release, "twin_calibrate.grc", "twin_receiver.grc")
    assert "wrote calibration.csv" in run(release, "twin_calibrate")
    output = run(release, "twin_receiver", "--calibration", "calibration.csv", "--frames", "10")
    assert float(re.search(r"EVM (\S+) dB", output)[1]) < -25


@pytest.mark.parametrize("release", LATER)
def test_the_ofdm_link_receives(run, release):
    skip_if_unchanged(release, "twin_ofdm.grc")
    output = run(release, "twin_ofdm", "--frames", "10", "--phase-seed", "1")
    assert float(re.search(r"EVM (\S+) dB", output)[1]) < -22


def test_the_bearings_are_found(run):
    skip_if_unchanged("0.2.0", "direction_finding.grc")
    rows = re.findall(r"(\S+) \+- \S+ degrees \(true (\S+)\)", run("0.2.0", "direction_finding"))
    found, true = np.array(rows, float).T
    assert len(found) == 15 and np.median(abs((found - true + 180) % 360 - 180)) < 2


@pytest.mark.parametrize("release", RELEASES)
def test_the_script_scores_its_frames(tmp_path, release):
    skip_if_unchanged(release, "simulate.py")
    (nmse,) = scores(python(tmp_path, examples(release) / "simulate.py"))
    assert nmse < 2e-3


@pytest.mark.parametrize("release", RELEASES)
def test_the_recording_is_made_and_replayed(run, tmp_path, release):
    skip_if_unchanged(release, "record_uplink.py", "replay_recording.grc")
    python(tmp_path, examples(release) / "record_uplink.py")
    run(release, "replay_recording")
    channels = np.load(tmp_path / "estimates.npy")["channel"]
    assert channels.shape == (20, 64, 3)
    assert np.mean(np.abs(channels) ** 2) == pytest.approx(1, rel=0.3)


def test_a_reference_and_a_link_are_recorded(tmp_path):
    python(tmp_path, examples("0.2.0") / "twin_record.py", tmp_path)
    assert open_recording(tmp_path / "reference").read().shape == (32, 20_000)
    assert open_recording(tmp_path / "link").pilots.shape == (2, 19)


@pytest.mark.parametrize("name", ["precoding", "twin_receiver"])
def test_the_other_flowgraphs_compile(compiled, name):
    skip_if_unchanged("0.3.0", f"{name}.grc")
    assert "gpsbl." in (compiled("0.3.0") / f"{name}.py").read_text(encoding="utf-8")


def test_a_file_is_sent_over_nr(tmp_path):
    skip_if_unchanged("0.3.0", "pusch_file.py")
    (tmp_path / "file").write_bytes(bytes(range(256)))
    output = python(tmp_path, examples("0.3.0") / "pusch_file.py", "file")
    assert "gridless: 4 of 4 blocks passed; the file is identical" in output


def test_soundings_are_recorded(tmp_path):
    skip_if_unchanged("0.3.0", "record_srs.py")
    python(tmp_path, examples("0.3.0") / "record_srs.py")
    assert open_recording(tmp_path / "srs.sigmf-meta").grid.users == 2
