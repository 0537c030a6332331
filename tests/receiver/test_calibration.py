from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from gpsbl import AntennaArray, Scenario
from gpsbl.cli import main
from gpsbl.experiments.receiver import calibration_gain
from gpsbl.model.arrays import steering
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import Calibration, calibrate
from gpsbl.receiver.simulation import random_gains

SAMPLE = Path(__file__).parent / "samples" / "calibration_v1.csv"
TEXT = SAMPLE.read_text()
GAINS = 10 ** (np.array([0.5, -1.25, 0.75, 0]) / 20) * np.exp(
    1j * np.radians([0, 90, -135.5, 12.125])
)


def heard(response, samples=20_000, noise_var=0.1):
    """Return random gains, and what antennas with those gains hear of a noise source."""
    rng = np.random.default_rng(0)
    gains = random_gains(rng, len(response), spread_db=3)
    signal = np.outer(gains * response, complex_noise(rng, (samples,), 1))
    return gains, signal + complex_noise(rng, signal.shape, 1) * np.sqrt(noise_var)


def on_a_circle(azimuth, elevation=0):
    turn = np.radians(azimuth - 72 * np.arange(5))
    return np.exp(2j * np.pi * 0.4 * np.cos(np.radians(elevation)) * np.cos(turn))


def error(calibration, gains):
    ratio = calibration.gains / gains
    return np.mean(np.abs(ratio / ratio.mean() - 1) ** 2)


def test_the_error_is_as_predicted_even_with_unequal_noise():
    gains, samples = heard(np.ones(32), noise_var=np.linspace(0.01, 1, 32)[:, None])
    calibration = calibrate(samples)
    assert error(calibration, gains) == pytest.approx(calibration.error_var, rel=0.5)
    assert np.angle(calibration.gains[0]) == pytest.approx(0)
    assert np.prod(np.abs(calibration.gains)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        (np.ones(2), {}),
        (steering((1, 8), np.radians(60), np.pi / 2), {"angle": 30}),
        (np.exp(2j * np.pi * 0.3 * -0.5 * np.arange(8)), {"angle": -30, "spacing": 0.3}),
        (steering((2, 4), np.radians(70), np.radians(80)), {"angle": (20, 10), "array": (2, 4)}),
        (on_a_circle(140), {"angle": 140, "array": "circle:5:0.4"}),
        (on_a_circle(-100, 30), {"angle": (-100, 30), "array": AntennaArray.circle(5, 0.4)}),
    ],
)
def test_the_sources_direction_is_taken_out(response, options):
    gains, samples = heard(response, noise_var=0.01)
    samples[0, 5] = np.nan
    assert error(calibrate(samples, **options), gains) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": "circle:5:0.4", "spacing": 0.3}, "array has positions"),
        ({"array": "line:5:0.5", "spacing": 0.3}, "array has positions"),
        ({"array": "circle:6:0.4"}, "6 antennas"),
        ({"array": np.eye(5)}, "array is a matrix"),
    ],
)
def test_an_array_that_gives_no_plane_wave_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(np.ones((5, 100)), **options)


def test_calibration_brings_the_nmse_back_and_its_lack_is_noticed():
    nmse, not_sparse = calibration_gain(Scenario(), 40)
    assert max(nmse["splitter"], nmse["source at 20°"]) <= 1.5 * nmse["clean"]
    assert nmse["uncalibrated"] > 5 * nmse["clean"]
    assert not_sparse == {"clean": 0, "uncalibrated": 40, "splitter": 0, "source at 20°": 0}


def test_a_poor_reference_is_refused():
    _, samples = heard(np.ones(8))
    noise = complex_noise(np.random.default_rng(1), samples.shape, 1)
    antenna = np.arange(8)[:, None]
    for bad, message in (
        (noise, "at any antenna"),
        (noise[:2], "no common signal"),
        (0.003 * (noise + np.exp(1j * antenna)), "at any antenna"),
        (np.exp(1j * antenna) + 0 * noise, "at any antenna"),
        (np.where(antenna > 2, noise, samples), "at antenna 3, 4, 5, 6, 7 "),
        (samples + 0.5 * np.exp(2j * antenna) * noise[0], "more than one source"),
        (samples[:, :50], "at least 100"),
        (samples[:1], "antennas is 1"),
    ):
        with pytest.raises(ValueError, match=message):
            calibrate(bad)


def test_dc_stronger_than_the_reference_changes_nothing():
    gains, samples = heard(np.ones(8), noise_var=0.01)
    assert error(calibrate(samples + 5 * np.exp(2j * np.arange(8))[:, None]), gains) < 1e-5


@pytest.mark.parametrize("noise_var", [0, 1])
def test_dead_antennas_are_named_and_the_others_calibrated(noise_var, caplog):
    gains, samples = heard(np.ones(8), noise_var=0.01)
    samples[[0, 5]] = 0.3 + complex_noise(np.random.default_rng(1), (2, 20_000), noise_var)
    calibration, live = calibrate(samples), [1, 2, 3, 4, 6, 7]
    assert calibration.dead == (0, 5) and "antenna 0, 5 " in caplog.text
    assert error(Calibration(calibration.gains[live]), gains[live]) < 1e-5
    assert calibration.gains[[0, 5]].tolist() == [1, 1]


def test_the_stored_sample_opens_and_is_what_gets_written(tmp_path):
    np.testing.assert_allclose(Calibration.load(SAMPLE).gains, GAINS)
    Calibration(GAINS).save(path := tmp_path / "calibration.csv")
    assert path.read_text() == TEXT
    with pytest.raises(ValueError, match="exists already"):
        Calibration(GAINS).save(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        ("Rack 2,,\n\n" + TEXT + "\nMeasured in May\n").encode(),
        "Phase (°);Antenna;Note;Gain [dB]\n".encode("cp1252")
        + b"90;2;;-1,25\n0;1;new;0,5\n12,125;4;;0\n-135,5;3;;,75",
    ],
)
def test_a_spreadsheets_version_gives_the_same_gains(tmp_path, content):
    (path := tmp_path / "saved.csv").write_bytes(content)
    np.testing.assert_allclose(Calibration.load(path).gains, GAINS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version 1", "version 2", "format version 2.*upgrade"),
        ("phase_deg", "phase_turns", "no row with the headings"),
        ("2,0.75", "1,0.75", "antenna 1 where 2 is due"),
        ("3,0.0", "4,0.0", "antenna 4 where 3 is due"),
        ("3,0.0", "#DIV/0!,0.0", "line 6: antenna is '#DIV/0!'"),
        ("3,0.0", "###,0.0", "line 6: antenna is '###'"),
        ("90.00000", "nan", "line 4: phase_deg is 'nan'"),
        (",12.12500", "", "line 6: phase_deg is ''"),
        ("-1.25", "-1,25", "line 4, has more cells"),
        ("0.500000", "1e9", "line 3: gain_db"),
        (TEXT[TEXT.index("0,0.5") :], "", "no rows"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, old, new, message):
    (path := tmp_path / "bad.csv").write_text(TEXT.replace(old, new))
    with pytest.raises(ValueError, match=message):
        Calibration.load(path)


def test_the_command_calibrates_from_a_recording(tmp_path):
    gains, samples = heard(steering((1, 12), np.radians(105), np.pi / 2))
    samples[:, :1000] = samples[:, -1000:] = 100
    files = [str(tmp_path / f"ant{index}.cf32") for index in range(12)]
    for file, row in zip(files, samples, strict=True):
        row.astype(np.complex64).tofile(file)
    output = str(tmp_path / "calibration.csv")

    def run(*flags):
        return CliRunner().invoke(main, ["calibrate", *files, "--output", output, *flags])

    done = run("--angle", "-15", "--offset", "1000", "--samples", "18000")
    assert done.exit_code == 0 and "12 antennas from 18,000 samples" in done.output
    assert error(Calibration.load(output), gains) < 1e-4
    for flags, message in (
        ((), "exists already"),
        (("--force", "--array", "5x5"), "expected 12"),
        (("--force", "--angle", "120"), "angle is 120"),
        (("--force", "--output", files[0]), "also an input"),
    ):
        refused = run(*flags)
        assert refused.exit_code == 2 and message in refused.output
