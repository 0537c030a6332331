"""OFDM grids in `estimate`, `grid` and SigMF."""

import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from gpsbl import Scenario, nmse
from gpsbl.analysis.user_table import sounding_period
from gpsbl.cli import main
from gpsbl.io import open_recording
from gpsbl.io.sigmf import extension as sigmf_extension
from gpsbl.io.sigmf.writer import SigmfWriter
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.receiver.ofdm.grid_notation import parse_grid

ROOT = Path(__file__).parents[2]
GRID = wifi_ltf(2)
CHANNEL = np.exp(1j * np.outer(range(3), [0.5, 2]))[..., None] * GRID.delay_response([1.0, 3.5])


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_line(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run_line


def record(name, extension=None, radio=lambda samples: samples):
    """Write two frames, at 200 and 920, through a radio."""
    frame = GRID.modulate(np.einsum("mkf,ksf->msf", CHANNEL, GRID.pilots_by_symbol))
    samples = np.tile(np.pad(frame, [(0, 0), (200, 200)]), 2)
    samples += 0.01 * np.random.default_rng(0).standard_normal((3, 2880)).view(complex)
    writer = SigmfWriter(name, 3, extension or {}, 20e6)
    writer.append(radio(samples).T)
    writer.finish()


def test_the_example_recording_gives_its_channel_with_or_without_its_metadata(run):
    runpy.run_path(str(ROOT / "examples" / "record_srs.py"))["main"]("srs", overwrite=False)
    printed = run("estimate srs.sigmf-meta --output channels.npz")
    assert "10 found" in printed and "Warning" not in printed
    shutil.copy("srs.sigmf-data", "capture.dat")
    run("estimate capture.dat --antennas 16 --grid nr-srs:24:2:comb=2 --output capture.npz")

    saved, recording = np.load("channels.npz"), open_recording("srs")
    np.testing.assert_array_equal(saved["channel"], np.load("capture.npz")["channel"])
    np.testing.assert_allclose(saved["frequency_offset"] * recording.sample_rate, 4e3, rtol=0.1)
    scenario = Scenario(grid=recording.grid, antennas=16, doppler=recording.scenario["doppler"])
    truth = np.array([frame.channel for frame in scenario.frames(10)])
    # A frame's start and the carrier's phase leave the magnitudes as they are.
    assert nmse(abs(saved["channel"]), abs(truth), rescale=False) < 2e-3


def test_frames_at_given_places_give_the_true_channel_and_export(run):
    record("rx")
    report = run("estimate rx --grid wifi:2 --offset 200 --period 720 --output e.npy")
    assert re.search(r"Mean delay: +1.0\d, 3.[45]\d samples \(5\d, 17\d ns\)", report)
    assert re.search(r"Delay spread: +[\d.]+, [\d.]+ samples \(\d+, \d+ ns\)", report)
    run("export e.npy e.mat")
    saved = scipy.io.loadmat("e.mat")
    assert nmse(saved["channel"], [CHANNEL] * 2, rescale=False) < 1e-4
    np.testing.assert_array_equal(saved["subcarriers"], [GRID.subcarriers] * 2)
    np.testing.assert_allclose(saved["delay"], [[1, 3.5]] * 2, atol=0.05)

    # Samples are 50 ns, and the frames begin 200 of them into each period.
    arrivals = re.findall(r"^ +[01] +100 % +\S+ dB +10,(\d+) ns", report, re.MULTILINE)
    np.testing.assert_allclose(np.array(arrivals, float), [50, 175], atol=5)
    assert "each period of 0.036 ms" in report
    np.testing.assert_allclose(saved["arrival"], [[1, 3.5]] * 2, atol=0.05)
    np.testing.assert_allclose(saved["time"].ravel(), [10e-6, 46e-6])
    assert (saved["sample_rate"] == 20e6).all() and (saved["spacing"] == 312.5e3).all()
    assert not {"carrier", "path_count"} & set(saved)


def test_the_sounding_period_is_found_despite_jitter_drift_and_missing_frames():
    places = 77 + 115_200 * (1 + 2e-5) * np.array([0, 2, 3, 4, 7, 8]) + [0, 2, -1, 0, 1, -2]
    assert sounding_period(places.round(), 23.04e6) == pytest.approx(115_200)
    assert sounding_period(np.array([5, 1005, 3006]), None) == 1000
    assert sounding_period(np.array([0, 1000, 2300, 3900]), 1e6) is None
    assert sounding_period(np.array([5]), 1e6) is None


@pytest.mark.parametrize("where", ["", "--offset 200 --period 720"])
def test_an_overdriven_antenna_is_named(run, where):
    def overdriven(samples):
        samples[1] = np.clip(samples[1].view(float), -0.6, 0.6).view(complex)
        return samples

    record("rx", radio=overdriven)
    report = run(f"estimate rx --grid wifi:2 {where} --output e.npz")
    assert "antenna 1 clips at full scale" in report
    values = open_recording("rx").read(200, GRID.length).view(np.float32)
    on_rails = np.mean(abs(values) == np.float32(0.6), axis=1)
    np.testing.assert_allclose(np.load("e.npz")["clipped"][0], on_rails, atol=0.02)


def test_what_the_search_removed_is_told(run):
    def with_spurs(samples):
        samples[0] += 0.5
        samples[2] += 0.5 * np.exp(2j * np.pi * 0.11 * np.arange(samples.shape[1]))
        return samples

    record("rx", radio=with_spurs)
    report = run("estimate rx --grid wifi:2")
    level = 10 * np.log10(0.25 / np.mean(abs(GRID.modulate().sum(axis=0)) ** 2))
    dc = re.search(r"Removed DC: +antenna 0 \((\S+) dB\)", report)
    tone = re.search(r"Removed tone: +antenna 2 \((\S+) dB at \+2200 kHz\)", report)
    assert dc and tone, report
    np.testing.assert_allclose([float(dc[1]), float(tone[1])], level, atol=1)


def test_paths_are_printed_drawn_and_saved_with_their_delays(run):
    record("rx")
    report = run("estimate rx --grid wifi:2 --paths --output e.npz --picture e.svg")
    saved = np.load("e.npz")
    early = np.array([200, 920]) - saved["frame_start"]
    np.testing.assert_allclose(saved["path_delay"][..., 0], early[:, None] + [1, 3.5], atol=0.02)
    assert (saved["path_delay_std"][..., 0] < 0.02).all()
    azimuths = np.degrees(np.arcsin(np.array([0.5, 2]) / np.pi))
    np.testing.assert_allclose(saved["path_azimuth"][..., 0], [azimuths] * 2, atol=0.3)
    printed = re.search(r"^ +1 +(\S+) ± \S+ ns ", report, re.MULTILINE)[1]
    assert float(printed) == pytest.approx(50 * (early[1] + 3.5), abs=1)
    assert "Directions and delays" in Path("e.svg").read_text()


def test_annotating_puts_the_grid_into_the_recording(run):
    record("rx")
    assert "give --pilots or --grid" in run("estimate rx", 2)
    run("estimate rx --grid wifi:2 --method ls --annotate")
    assert open_recording("rx").grid == GRID
    assert "2 found" in run("estimate rx --method lmmse")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid wifi:2 --pilots zc:2,19", "both given"),
        ("--grid wifi:2 --method e-sbl", "does not take an OFDM grid"),
        ("--grid wifi:2 --taps 3", "takes none"),
        ("--grid wifi:2 --method ls --paths", "--paths is not an option of method 'ls' on OFDM"),
        ("--pilots zc:2,19 --method ls --round-limit 2", "--round-limit is not an option"),
        ("--grid sounding:2:96 --method ls", "no pilots found"),
        ("--grid lte", "expected sounding"),
        ("--grid wifi:two", "expected a whole number"),
        ("--grid wifi:1:2", "has no name"),
        ("--grid sounding:symbols=2:96", "has no name"),
        ("--grid wifi:1:users=2", "given twice"),
        ("--grid nr-srs:port=2", "ports"),
        ("--grid nr-srs:24:5", "users on a comb of 4"),
        ("--grid none.json", "does not exist"),
        ("--grid rx.sigmf-meta", "holds no grid"),
    ],
)
def test_bad_input_is_named(run, flags, message):
    record("rx")
    assert message in run(f"estimate rx {flags}", 2)


def test_the_round_limit_reaches_the_method(run):
    scenario = Scenario(antennas=16, snr_db=30)
    np.save("rx.npy", next(scenario.frames(1)).y)
    assert "round_limit cut" in run("estimate rx.npy --pilots zc:5,19 --round-limit 1")


@pytest.mark.parametrize(
    ("text", "grid"),
    [
        ("sounding", sounding_grid()),
        (" Sounding : 2:96:fft-size=256:sharing=turn", sounding_grid(2, 96, 256, sharing="turn")),
        ("nr_srs:52:2:comb_offset=3", nr_srs(52, [{"comb_offset": 3}, {"comb_offset": 0}])),
        ("wifi:users=3", wifi_ltf(3)),
    ],
)
def test_a_short_form_and_its_file_are_the_same_grid(run, text, grid):
    run(f"grid '{text}' --output g.json")
    assert parse_grid(text) == parse_grid("g.json") == grid
    assert "exists already" in run("grid wifi --output g.json", 2)


def test_metadata_with_a_newer_or_a_second_grid_is_refused(run):
    fields = sigmf_extension.encode(GRID, None, {}, None)
    record("a", fields)
    record("b", sigmf_extension.encode(wifi_ltf(1), None, {}, None))
    record("new", fields | {"gpsbl:grid": GRID.to_dict() | {"version": 2}})
    record("both", fields | sigmf_extension.encode(np.ones((1, 4)), None, {}, None))
    assert "different pilots" in run("estimate a b", 2)
    assert "format version 2" in run("estimate new", 2)
    assert "one of the two" in run("estimate both", 2)


def test_real_captures_are_found_unaided(run, shared_data):
    folder = shared_data / "ofdm"
    run(f"estimate {folder}/wifi_a --grid wifi --method ls --output w.npz --picture w.png")
    notes = json.loads((folder / "wifi_a.sigmf-meta").read_text())["annotations"]
    misses = np.load("w.npz")["frame_start"][:, None] - [n["core:sample_start"] for n in notes]
    assert np.sum(abs(misses).min(axis=0) < 16) >= 64
    run(f"estimate {folder}/renew_8rx_b --grid wifi:2 --output r.npz")
    assert np.load("r.npz")["residual_db"].item() < -20


def record_cell(grid, frames=3):
    """Write a grid's frames every 2000 samples, at 11.52 MS/s and 3.6 GHz."""
    sent = np.tile(np.pad(grid.modulate(), ((0, 0), (600, 1400 - grid.length))), frames)
    samples = np.exp(1j * np.outer(range(2), 1 + np.arange(grid.users))) @ sent
    samples += complex_noise(np.random.default_rng(0), samples.shape, 0.01)
    samples.T.astype(np.complex64).tofile("cell.sigmf-data")
    fields = {"datatype": "cf32_le", "sample_rate": 11.52e6, "num_channels": 2, "version": "1.0.0"}
    content = {
        "global": {f"core:{name}": value for name, value in fields.items()},
        "captures": [{"core:sample_start": 0, "core:frequency": 3.6e9}],
    }
    Path("cell.sigmf-meta").write_text(json.dumps(content))


def test_an_srs_takes_its_fft_size_and_carrier_from_the_recording(run):
    record_cell(nr_srs(24, symbols=2, fft_size=384, spacing=30e3, carrier=3.6e9))
    report = run("estimate cell --grid nr-srs:24:symbols=2 --method ls --period 2000")
    assert "FFT 384" in report and "3 found" in report
    assert float(re.search(r"Residual: +(\S+)", report)[1]) < -13
    refusal = run("estimate cell --grid nr-srs:24:fft_size=1024", 2)
    assert "11.52 MS/s, its fft_size of 1024 puts the subcarriers 11.25 kHz apart" in refusal


def test_frames_in_doubt_are_saved_as_not_fitted(run):
    record_cell(nr_srs(24, 2, fft_size=384))
    report = run("estimate cell --grid nr-srs:24 --irregular --output wide.npz")
    assert "in 3 of 3 frames, the frequency offset may be wrong" in report
    run("estimate cell --grid nr-srs:24 --max-frequency-offset 1e-4 --output narrow.npz")
    assert np.load("narrow.npz")["fitted"].all() and not np.load("wide.npz")["fitted"].any()
