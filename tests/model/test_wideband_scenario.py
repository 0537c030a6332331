"""The wideband scenario, against sums written out from its definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from gpsbl import Scenario
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.model.clusters import Clustered
from gpsbl.model.grids import sounding_grid
from gpsbl.model.ofdm import OfdmGrid

GRID = sounding_grid(2, 48)
QUIET = Scenario(grid=GRID, antennas=3, snr_db=200, alpha=0, subcarrier_spacing=120e3)


def linear(frame, grid=GRID):
    return np.einsum("mkf,kf->mf", frame.channel, grid.pilots)


@pytest.mark.parametrize("bins", [np.arange(-6, 6), np.r_[-7:-2, 1:8] + 0.5])
def test_the_amplifier_acts_on_the_waveform(bins):
    grid = OfdmGrid(16, bins, 3 * np.exp(1j * np.arange(12) ** 2)[None], 4)
    frame = next(replace(QUIET, grid=grid, users=1, alpha=1 / 3).frames(1))
    tones = np.exp(2j * np.pi * np.outer(bins, np.arange(999) / 999))
    z = linear(frame, grid) @ tones
    output = z - np.abs(z) ** 2 / (9 * 12) * z / (3 * 10**0.7)
    np.testing.assert_allclose(frame.y, output @ tones.conj().T / 999, atol=1e-7)


def test_the_snr_is_that_of_a_subcarrier_and_users_have_unit_power():
    scenario = replace(QUIET, antennas=64, snr_db=10)
    for faulty in (scenario, replace(scenario, dc_db=-200)):
        frame = next(faulty.frames(1))
        assert np.mean(np.abs(frame.y - linear(frame)) ** 2) == pytest.approx(0.1, rel=0.06)
        np.testing.assert_allclose(np.mean(np.abs(frame.channel) ** 2, axis=(0, 2)), 1)


def test_delays_and_gains_are_a_part_of_the_channel():
    faults = {"delay": 0.4, "late_antennas": 1, "dead_antennas": 1, "phase_error_deg": 30}
    scenario = replace(QUIET, near_far_db=10, user_delay=2, **faults)
    frame = next(scenario.frames(1))
    np.testing.assert_allclose(frame.y, linear(frame), atol=1e-8)
    assert not frame.channel[scenario.chain_faults.dead].any()


def test_a_file_gives_its_paths_frame_by_frame(tmp_path):
    gains = np.random.default_rng(0).normal(size=(2, 3, 4, 3)) + 0j
    np.savez(tmp_path / "paths.npz", gains=gains, delays=[[0, 2e-7, 9e-7]] * 2)
    scenario = replace(QUIET, channels=tmp_path / "paths.npz")
    response = np.exp(-2j * np.pi * 120e3 * np.outer([0, 2e-7, 9e-7], GRID.subcarriers))
    for paths, long_paths in ((2, False), (3, True)):
        expected = gains[:, :, :3, :paths] @ response[:paths]
        expected /= np.sqrt(np.mean(np.abs(expected) ** 2, axis=(2, 3), keepdims=True))
        frames = replace(scenario, long_paths=long_paths).frames(3)
        found = np.array([frame.channel for frame in frames]).transpose(2, 0, 1, 3)
        assert np.allclose(found, expected) or np.allclose(found[::-1], expected)


def test_moving_users_decorrelate_as_clarke_says():
    model = Clustered.on("ula", 2, doppler=0.1)
    now, later = (model.paths(np.random.default_rng(0), 1500, step).gains for step in (0, 2))
    assert np.vdot(now, later) / np.vdot(now, now) == pytest.approx(j0(0.4 * np.pi), abs=0.03)
    moving = replace(QUIET, doppler=0.001)
    first, second = moving.frames(2)
    np.testing.assert_allclose(first.channel, second.channel, atol=0.05)
    np.testing.assert_array_equal(next(moving.frames(1, start=1)).y, second.y)


def test_polarisations_fade_apart():
    covariance = Clustered.on(AntennaArray.line(2, 0.2, dual=True), 4).covariance()
    assert np.abs(covariance[:2, 2:]).max() < 0.08
    assert abs(covariance[0, 1]) > 0.5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": GRID, "taps": 2}, "taps is 2, but a scenario with a grid"),
        ({"grid": GRID, "adc_bits": 4}, "adc_bits is 4"),
        ({"grid": GRID, "users": 3}, "the grid has 2"),
        ({"doppler": 0.1}, "needs a grid"),
        ({"grid": "srs"}, "expected an OfdmGrid"),
        ({"grid": GRID, "channels": np.ones((4, 128))}, "paths as `gains` and `delays`"),
        ({"grid": GRID, "channels": (np.ones((4, 8, 2)), np.ones((4, 2)))}, "4 users of 8 ant"),
        ({"grid": GRID, "channels": (np.ones((4, 8, 2)), np.ones(2))}, "gains has shape"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**settings)


def test_a_file_without_paths_says_what_it_lacks(tmp_path):
    np.savez(tmp_path / "flat.npz", gains=np.ones((4, 3, 2)))
    with pytest.raises(ValueError, match="no numeric array 'delays'"):
        replace(QUIET, channels=tmp_path / "flat.npz")
