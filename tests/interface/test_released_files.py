"""The files that each release wrote open whole. NumPy, SciPy and JSON say what is in them.

Release 0.3.0's folder has only the kinds of file that were new or changed in it.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from gpsbl import AntennaArray, estimate, nr
from gpsbl.experiments import load_sweep, run_sweep
from gpsbl.io import export_estimates, load_estimates, open_recording
from gpsbl.model.grids import nr_srs
from gpsbl.receiver import Calibration, find_frames, ofdm

FILES, LATER = (Path(__file__).parent / f"files-{release}" for release in ("0.2.0", "0.3.0"))
EACH_RELEASE = pytest.mark.parametrize("files", [FILES, LATER], ids=lambda path: path.name)


def stored_json(name):
    return json.loads((FILES / name).read_bytes())


def assert_is_grid(grid, stored):
    for key in ("fft_size", "prefix", "subcarriers", "starts"):
        np.testing.assert_array_equal(getattr(grid, key), stored[key])
    np.testing.assert_array_equal(grid.pilots.real, stored["pilots_real"])
    np.testing.assert_array_equal(grid.pilots.imag, stored["pilots_imag"])


@pytest.mark.parametrize("name", ["single_carrier", "ofdm"])
def test_a_recording_has_its_samples_and_settings(name):
    recording = open_recording(FILES / f"{name}.sigmf-meta")
    fields = stored_json(f"{name}.sigmf-meta")["global"]
    samples = np.fromfile(FILES / f"{name}.sigmf-data", np.complex64)
    np.testing.assert_array_equal(
        recording.read(), samples.reshape(-1, fields["core:num_channels"]).T
    )
    assert (recording.sample_rate, recording.notes) == (1e6, ())
    assert recording.scenario == fields["gpsbl:scenario"]
    if name == "ofdm":
        assert_is_grid(recording.grid, fields["gpsbl:grid"])
    else:
        np.testing.assert_array_equal(recording.pilots.real, fields["gpsbl:pilots"]["real"])
        np.testing.assert_array_equal(recording.pilots.imag, fields["gpsbl:pilots"]["imag"])
        assert recording.receiver == {"array": AntennaArray.circle(5, 0.4), "taps": 1}
        assert recording.search == {"samples_per_symbol": 2, "roll_off": 0.35}


@pytest.mark.parametrize("name", ["single_carrier", "ofdm"])
def test_a_recording_gives_the_channels_that_were_saved_from_it(name):
    recording, saved = open_recording(FILES / f"{name}.sigmf-meta"), np.load(FILES / f"{name}.npy")
    pilots = recording.grid or recording.pilots
    find = ofdm.find_frames if recording.grid else find_frames
    frames = find(recording.read(), pilots, **recording.search)
    assert len(frames) == len(saved) == 2
    for frame, record in zip(frames, saved, strict=True):
        channel = estimate(frame.y, pilots, "ls").channel
        if recording.grid:
            channel = channel * pilots.delay_response(frame.start - record["frame_start"])
        else:
            assert frame.start == record["frame_start"]
        # Least squares keeps the DC offset, the compression and the noise.
        assert np.linalg.norm(channel - record["channel"]) < 0.2 * np.linalg.norm(channel)


@EACH_RELEASE
@pytest.mark.parametrize("exported", ["single_carrier.npz", "ofdm.mat"])
def test_estimates_have_every_column_and_export_as_they_did(files, exported, tmp_path):
    source = (files / exported).with_suffix(".npy")
    records, stored = load_estimates(source), np.load(source)
    for column in stored.dtype.names:
        np.testing.assert_array_equal(records[column], stored[column], column)

    assert export_estimates(source, tmp_path / exported) == 2
    load = loadmat if exported.endswith(".mat") else lambda path: dict(np.load(path))
    then, now = load(files / exported), load(tmp_path / exported)
    for column in stored.dtype.names:
        assert now[column].dtype == then[column].dtype, column
        np.testing.assert_array_equal(now[column], then[column], column)


def test_a_grid():
    stored = stored_json("grid.json")
    assert_is_grid(ofdm.load_grid(FILES / "grid.json"), stored)
    made = nr_srs(4, [{}, {"comb_offset": 1}], symbols=2)
    np.testing.assert_allclose(made.pilots.real, stored["pilots_real"], atol=1e-12)


def test_an_array():
    array = AntennaArray.from_dict(stored_json("array.json"))
    assert array == AntennaArray.rectangle(1, 2, 0.6, dual=True)


def test_a_calibration():
    gains = Calibration.load(FILES / "calibration.csv").gains
    np.testing.assert_allclose(gains / gains[0], [1, 1.2j, -0.9, 0.8 - 0.3j], atol=1e-3)
    assert 20 * np.log10(abs(gains[0])) == pytest.approx(0.174624)


def test_a_users_file():
    uplink = nr.load_uplink(LATER / "users.toml")
    second = nr.Pusch(4, 20, first_block=2, rnti=2, dmrs_ports=(2, 3))
    assert list(uplink.users) == [nr.Pusch(6, 10), second]
    assert (uplink.resource_blocks, uplink.spacing, uplink.frequency) == (6, 30e3, 3.6e9)


@EACH_RELEASE
def test_a_sweeps_journal_gives_its_table_again(files, tmp_path):
    def rows(folder):
        return list(csv.DictReader((folder / "sweep.csv").read_text(encoding="utf-8").splitlines()))

    shutil.copy(files / "sweep.journal", tmp_path)
    run_sweep(load_sweep(files / "sweep.toml"), tmp_path / "sweep")
    assert rows(tmp_path) == rows(files)
    assert (tmp_path / "sweep.journal").read_bytes() == (files / "sweep.journal").read_bytes()
