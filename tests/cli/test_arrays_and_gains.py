"""Any array, paths and learned gains, in the commands."""

import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from gpsbl import AntennaArray, Scenario, zadoff_chu
from gpsbl.cli import main
from gpsbl.model.grids import sounding_grid
from gpsbl.receiver import Calibration

CIRCLE = AntennaArray.circle(5, 0.4)
GAINS = np.exp(2j * np.pi * np.random.default_rng(1).random(16))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """run(line, samples) saves the samples as rx.npy, and returns what the command prints."""
    monkeypatch.chdir(tmp_path)

    def invoke(line, samples=None, status=0):
        if samples is not None:
            np.save("rx.npy", samples)
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return " ".join(result.output.split())

    return invoke


def noisy(samples):
    real, imag = np.random.default_rng(0).standard_normal((2, *samples.shape))
    return samples + 0.02 * (real + 1j * imag)


def uplink(count=130):
    return np.array([frame.y for frame in Scenario(antennas=16).frames(count)])


@pytest.mark.parametrize("flags", ["", "--paths", "--workers 2"])
def test_estimate_prints_draws_and_saves_directions(run, flags):
    frames = noisy(np.array([CIRCLE.response([-120, 35]) @ zadoff_chu(2, 19)] * 4))
    frames[-1] = 0
    line = "estimate rx.npy --pilots zc:2,19 --array circle:5:0.4 --output e.npz --picture e.svg"
    text = run(f"{line} {flags}", frames)
    printed = [float(re.search(rf" {user} (\S+)° ± ", text)[1]) for user in (0, 1)]
    np.testing.assert_allclose(printed, [-120, 35], atol=0.5)
    assert "Azimuth is that of the strongest path in the last valid frame." in text
    assert "Paths, last valid frame" in Path("e.svg").read_text()
    saved = np.load("e.npz")
    assert ("path_azimuth" in saved) == (flags == "--paths")
    if flags == "--paths":
        np.testing.assert_allclose(saved["path_azimuth"][2, :, 0], printed, atol=0.01)


def test_wide_spacing_is_called_ambiguous(run):
    frame = noisy(AntennaArray.line(8, 1.0).response([20]) @ zadoff_chu(1, 19))
    text = run("estimate rx.npy --pilots zc:1,19 --array line:8:1", frame)
    assert re.search(r"unseen .* cone, grating \(or azimuth -41\.\d°\)", text)


def test_calibrate_learns_from_an_uplink(run):
    text = run("calibrate rx.npy --pilots zc:5,19 --output c.csv", GAINS[:, None] * uplink())
    assert "phase ramp" in text
    assert abs(np.fft.fft(Calibration.load("c.csv").gains / GAINS, 4096)).max() > 0.995 * 16


def test_calibrate_learns_from_an_ofdm_uplink(run):
    scenario = Scenario(grid=(grid := sounding_grid(4, 48)), antennas=16)
    frames = [np.pad(grid.modulate(y), ((0, 0), (60, 60))) for y, _ in scenario.frames(30)]
    samples = noisy(GAINS[:, None] * np.hstack(frames))
    assert "from 30 frames" in run("calibrate rx.npy --grid sounding:4:48 --output c.csv", samples)
    assert abs(np.fft.fft(Calibration.load("c.csv").gains / GAINS, 4096)).max() > 0.995 * 16


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid wifi:2 --taps 2", "--taps has no effect on OFDM"),
        ("--grid wifi:2 --pilots zc:2,19", "both given"),
        ("--grid wifi:2 --angle 10", "--angle has no effect with --uplink"),
        ("--uplink", "give --pilots or --grid"),
    ],
)
def test_calibrate_names_flags_that_do_not_suit_the_pilots(run, flags, message):
    samples = noisy(np.ones((8, 500)))
    assert message in run(f"calibrate rx.npy --output c.csv {flags}", samples, status=2)


def test_a_swap_is_named_and_saved(run):
    order = np.arange(16)
    order[[3, 9]] = 9, 3
    swap = "antenna 3 is on chain 9, antenna 9 is on chain 3"
    assert swap in run("calibrate rx.npy --pilots zc:5,19 --output c.csv", uplink()[:, order])
    text = run("estimate rx.npy --pilots zc:5,19 --track --output e.npz --picture e.svg")
    assert swap in text and "relative:" in text
    assert np.load("e.npz")["wiring"][-1].tolist() == order.tolist()
    assert "Learned gains" in Path("e.svg").read_text()


@pytest.mark.parametrize("kind", ["clean", "still"])
def test_calibrate_refuses_when_nothing_was_learned(run, kind):
    frames = uplink(60) if kind == "clean" else noisy(GAINS[:, None] * uplink(1).repeat(60, 0))
    text = run("calibrate rx.npy --pilots zc:5,19 --output c.csv", frames, status=2)
    assert "no gains were learned" in text and not Path("c.csv").exists()


def test_random_phases_on_a_circle_are_not_saved(run):
    scenario = Scenario(antennas=5, array=CIRCLE, users=3, paths=1, phase_error_deg=360)
    frames = np.array([frame.y for frame in scenario.frames(60)])
    run("calibrate rx.npy --pilots zc:3,19 --array circle:5:0.4 --output c.csv", frames, status=2)
    assert not Path("c.csv").exists()


def test_a_reference_calibrates_a_circle(run):
    wave = np.exp(0.3j * np.arange(2000))
    samples = noisy(np.outer(GAINS[:5] * CIRCLE.response(140), wave))
    run("calibrate rx.npy --array circle:5:0.4 --angle 140 --output c.csv", samples)
    np.testing.assert_allclose(Calibration.load("c.csv").gains, GAINS[:5] / GAINS[0], atol=0.01)


def test_a_sweep_file_finds_its_array_file(run):
    Path("study").mkdir()
    Path("study/mast.csv").write_text("x,y\n0,0\n0.5,0\n0,0.5\n0.5,0.6\n1,1\n1,0\n")
    Path("study/s.toml").write_text(
        'methods = ["ls"]\ntrials = 2\n[vary]\narray = ["circle:5:0.4", "mast.csv", "2x4"]\n'
    )
    text = run("sweep study/s.toml --workers 1 --output out")
    assert "circle:5:0.4" in text and "mast.csv" in text
