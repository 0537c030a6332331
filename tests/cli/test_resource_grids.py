"""`gpsbl estimate` on files that are already demodulated."""

import numpy as np
import pytest
import scipy.io
from click.testing import CliRunner

from gpsbl import estimate, nr_srs, wifi_ltf
from gpsbl.cli import main
from gpsbl.model.noise import complex_noise

SRS, NAME = nr_srs(6, 2, freq_shift=1), "nr-srs:6:2:freq_shift=1"
# Three slots of a carrier of 72 subcarriers. The SRS has the 48 from the 12th on.
SLOTS = complex_noise(np.random.default_rng(0), (3, 4, 14, 72), 1)
Y = SLOTS[:, :, 13, 12:60]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(file, values, flags, status=0):
        if file.endswith(".mat"):
            scipy.io.savemat(file, {"rxGrid": values, "snr": 3.0})
        else:
            np.save(file, values)
        line = f"estimate {file} --method ls --output out.npz {flags}"
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


@pytest.mark.parametrize(
    ("file", "values", "flags", "frames"),
    [
        ("y.npy", Y, "", 3),
        ("y.npy", Y[0], "", 1),
        ("y.npy", Y[0, :, None], "", 1),
        ("y.mat", Y[0].T, "", 1),
        ("y.mat", Y.T, "--axes subcarriers,antennas,frames", 3),
        ("y.mat", SLOTS[0].T, "--offset 13", 1),
        ("y.mat", SLOTS.T, "--offset 13 --picture out.png", 3),
        ("y.mat", np.concatenate(SLOTS, axis=1).T, "--offset 13 --period 14", 3),
        ("y.npy", SLOTS, "--offset 13 --frames 2", 2),
    ],
)
def test_the_channels_are_the_librarys(run, file, values, flags, frames):
    assert f"{frames} read" in run(file, values, f"--grid {NAME} {flags}")
    with np.load("out.npz") as saved:
        due = estimate(Y[:frames], SRS, "ls").channel
        np.testing.assert_allclose(saved["channel"], due, atol=1e-5)
        assert saved["frame_start"].tolist() == list(range(frames))


def test_several_pilot_symbols_are_taken_from_whole_transforms(run):
    grid, values = wifi_ltf(2), complex_noise(np.random.default_rng(1), (64, 6, 2), 1)
    run("y.mat", values, "--grid wifi:2 --offset 1")
    due = estimate(values[32 + grid.subcarriers, 1:5].T, grid, "ls").channel
    with np.load("out.npz") as saved:
        np.testing.assert_allclose(saved["channel"][0], due, atol=1e-5)


@pytest.mark.parametrize(
    ("values", "flags", "words"),
    [
        (SLOTS[0].T, "", "say with --offset"),
        (SLOTS[0, :, :, 12:60], "", "say with --offset"),
        (SLOTS[0].T, "--offset 14", "--offset is 14"),
        (Y[..., :40], "", "its 48 subcarriers or a whole carrier's"),
        (Y.real, "", "real values"),
        (Y, "--max-lag 3", "--max-lag belongs to the search"),
    ],
)
def test_what_is_unclear_or_wrong_is_named(run, values, flags, words):
    assert words in run("y.npy", values, f"--grid {NAME} {flags}", 2)
