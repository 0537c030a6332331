"""`gridless` on an OFDM grid, from frames to results, beside least squares on the same frames."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import gpsbl
from gpsbl import Estimator, InvalidFrameError, Scenario
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid

GRID = sounding_grid()
BASE = Scenario(grid=GRID, antennas=16, snr_db=25)
CHIRP = np.exp(1j * np.arange(120) ** 2)
GRIDS = {
    "shifts": sounding_grid(3, 120, sharing="shift"),
    "turns": sounding_grid(2, 120, sharing="turn", symbols=2),
    "srs": nr_srs(ports=2),
    "two roots on one comb": nr_srs(users=[{"sequence_id": 1}, {"sequence_id": 7}]),
    "cover code": OfdmGrid(
        256, np.arange(-60, 60), np.array([[[1], [1]], [[1], [-1]]]) * CHIRP, 18
    ),
    "gap and half bins": OfdmGrid(256, np.r_[-100:-40, 40:100] + 0.5, CHIRP[None], 18),
    "so wide that it is halved": sounding_grid(1, 3276, prefix=600),
}


def run(scenario, method="gridless", frames=2, **options):
    """Return the unscaled NMSE and the results."""
    estimator, drawn = (
        Estimator.for_scenario(scenario, method, **options),
        [*scenario.frames(frames)],
    )
    results = [estimator(frame.y) for frame in drawn]
    found, truths = [r.channel for r in results], [frame.channel for frame in drawn]
    return gpsbl.nmse(found, truths, rescale=False), results


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_blind_beats_lmmse_that_knows_the_statistics_and_tells_its_error(snr_db):
    scenario = replace(BASE, antennas=32, snr_db=snr_db)
    error, results = run(scenario)
    assert error < 0.7 * run(replace(scenario, alpha=0), "lmmse")[0]
    assert np.mean([r.error_var for r in results]) == pytest.approx(error, rel=0.3)
    for result in results:
        assert result.converged
        assert not result.warnings
        assert result.noise_var == pytest.approx(scenario.noise_var, rel=0.06)


@pytest.mark.parametrize("amplifier", ["cubic", "rapp", "saleh"])
def test_the_curve_is_the_amplifier_on_the_scale_of_modulate(amplifier):
    scenario = replace(BASE, amplifier=amplifier, snr_db=30)
    result = gpsbl.estimate(1e-6 * next(scenario.frames(1)).y, GRID)
    rms, z = 1e-6 * np.sqrt(288 / 512), np.linspace(0.3, 1.7, 8) * 1j
    ratios = result.distortion(z * rms) / rms / scenario.lna(z)
    # The gain for weak signals is an extrapolation, and the report says how sure it is.
    assert np.abs(ratios - 1).max() < 3 * result.report.compression_std_db / 8.686 + 0.003 < 0.02
    np.testing.assert_allclose(ratios, ratios.mean(), atol=0.005)


@pytest.mark.parametrize("alpha", [0, 1 / 3])
@pytest.mark.parametrize("name", GRIDS)
def test_every_kind_of_grid_beats_ls(name, alpha):
    scenario = Scenario(grid=GRIDS[name], antennas=4, snr_db=25, alpha=alpha)
    error, results = run(scenario)
    assert all(result.converged for result in results)
    hidden = alpha and any(result.report.includes_compression for result in results)
    assert error < (1 if hidden else 0.5) * run(scenario, "ls")[0]


@pytest.mark.parametrize(
    "array", [(4, 8), AntennaArray.rectangle(2, 8, dual=True), "circle:32:2.5"]
)
def test_directions_are_used_and_given_up_by_evidence(array):
    scenario = replace(BASE, antennas=32, array=array, snr_db=0, alpha=0)
    error, results = run(scenario)
    blind, uncalibrated = run(replace(scenario, phase_error_deg=360, late_antennas=8))
    assert error < 0.85 * blind < 0.2 * run(scenario, "ls")[0]
    assert results[0].sparse
    assert not run(replace(scenario, channels="rayleigh"), frames=1)[1][0].sparse
    assert uncalibrated[0].fitted


@pytest.mark.parametrize("antennas", [1, 2, 8])
@pytest.mark.parametrize("fault", [{"tx_p1db_db": 0}, {"phase_noise_deg": 10}, {"gain_step_db": 1}])
def test_a_transmitter_is_not_taken_for_an_amplifier(antennas, fault):
    settings = {"antennas": antennas, "snr_db": 30, "alpha": 0, "subcarrier_spacing": 312.5e3}
    scenario = Scenario(grid=wifi_ltf(2), **settings, **fault)
    error, results = run(scenario, frames=4)
    assert [result.report.compression_db for result in results] == [0] * 4
    assert error < run(scenario, "ls", frames=4)[0]
    if antennas == 8 and "tx_p1db_db" in fault:
        assert results[0].report.transmitters == ("compressing",) * 2


def test_dc_and_images_are_measured_and_cost_little():
    scenario = replace(BASE, dc_db=-15, image_db=-20)
    error, (result, _) = run(scenario)
    assert error < 1.1 * run(BASE)[0]
    assert result.report.signal_power == pytest.approx(0.87**2 * 288 / 512, rel=0.1)
    np.testing.assert_allclose(result.report.image, scenario.chain_faults.image, atol=0.025)
    np.testing.assert_allclose(result.report.dc, scenario.chain_faults.dc * 0.75, atol=0.01)


def test_dead_and_noisy_antennas_and_absent_users_are_named():
    scenario = replace(BASE, dead_antennas=2, noisy_antennas=1, absent_users=1)
    frame, faults = next(scenario.frames(1)), scenario.chain_faults
    result, health = gpsbl.estimate(frame.y, GRID), np.array(["ok"] * 16, object)
    health[faults.dead], health[faults.noisy] = "dead", "noisy"
    assert result.report.health == tuple(health)
    assert result.report.transmitters == ("ok", "ok", "ok", "absent")
    assert not result.channel[faults.dead].any()
    assert np.mean(np.abs(result.channel - frame.channel)[health == "ok"] ** 2) < 1e-3
    frame.y[faults.dead] = 0
    assert gpsbl.estimate(frame.y, GRID).report.health == tuple(health)


@pytest.mark.parametrize("sharing", ["comb", "shift"])
def test_a_phase_that_turns_between_symbols_is_followed(sharing):
    grid, rng = sounding_grid(2, 120, sharing=sharing, symbols=3), np.random.default_rng(0)
    channel = Scenario(grid=grid, antennas=4).draw_channel(rng)
    phases = np.outer([1.9, -0.4], [-1, 0, 1])
    y = np.einsum("mkf,ksf->msf", channel, grid.pilots * np.exp(1j * phases)[..., None])
    result = gpsbl.estimate(y + complex_noise(rng, y.shape, 0.01), grid)
    np.testing.assert_allclose(result.symbol_phase, phases, atol=0.02)
    assert gpsbl.nmse([result.channel], [channel], rescale=False) < 1e-3


def test_delays_and_angles_are_those_of_the_paths():
    grid, rng = sounding_grid(2), np.random.default_rng(1)
    waves = np.exp(1j * np.pi * np.outer(np.arange(16), [0.5, -0.25]))
    lone = waves[:, :1] * grid.delay_response(-3.3)
    channel = np.stack([lone, waves @ grid.delay_response([4, 24])], axis=1)
    y = np.sum(channel * grid.pilots, axis=1) + complex_noise(rng, (16, 288), 0.1)
    result = pickle.loads(pickle.dumps(gpsbl.estimate(y, grid)))
    np.testing.assert_allclose(result.delay, [-3.3, 14], atol=0.2)
    np.testing.assert_allclose(result.delay_spread, [0, 10], atol=0.4)
    power, angles, delays = result.angle_delay
    beam, delay = np.unravel_index(power[0].argmax(), power[0].shape)
    assert (power[0].max(), angles[beam]) == pytest.approx((1, 0.5), abs=0.06)
    assert delays[delay] == pytest.approx(-3.3, abs=0.3)


def test_what_does_not_fit_is_said_and_answered_by_ls():
    rng = np.random.default_rng(2)
    everywhere = complex_noise(rng, (8, 288))
    strangers = np.outer(complex_noise(rng, (8,)), complex_noise(rng, (288,)))
    for y in (everywhere, strangers + 0.01 * everywhere):
        result = gpsbl.estimate(y, GRID)
        assert not result.fitted
        np.testing.assert_allclose(result.channel, gpsbl.estimate(y, GRID, "ls").channel)
    assert not gpsbl.estimate(next(BASE.frames(1)).y, GRID, noise_var=1e-4).fitted


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"grid": nr_srs(users=[{"b_srs": 1}, {"comb_offset": 1}])}, "part of its channel unseen"),
        ({"grid": nr_srs(users=[{"cyclic_shift": i} for i in range(12)])}, "too long for its comb"),
        ({"grid": sounding_grid(2, 16)}, "too few pilots"),
        ({"grid": GRID, "delay": 45}, "later than the prefix"),
        ({"grid": GRID, "alpha": 1.2}, "driven"),
    ],
)
def test_the_limits_are_warned_of(settings, words):
    (result,) = run(Scenario(antennas=8, snr_db=25, **settings), frames=1)[1]
    assert any(words in text for text in result.warnings)


def test_tracking_keeps_up_with_motion_and_starts_again_for_other_users():
    moving = replace(BASE, snr_db=10, doppler=0.5)
    assert run(moving, frames=16, track=True)[0] < 1.05 * run(moving, frames=16)[0]
    tracker, frames = Estimator(GRID, 16, track=True), list(moving.frames(7))
    undisturbed = Estimator(GRID, 16, track=True).batch([frame.y for frame in frames[:6]])[-1]
    assert [tracker(frame.y).iterations for frame in frames[:5]][-1] == 1
    assert not tracker(complex_noise(np.random.default_rng(0), (16, 288))).fitted
    after = tracker(frames[5].y).channel
    np.testing.assert_allclose(after, undisturbed.channel, atol=1e-5)
    assert np.abs(after - gpsbl.estimate(frames[5].y, GRID).channel).max() > 1e-2
    frames[6].y[3] = complex_noise(np.random.default_rng(1), (288,), 0.1)
    assert tracker(frames[6].y).report.health[3] == "dead"
    other = next(moving.frames(1, seed=1)).y
    cold = gpsbl.estimate(other, GRID)
    np.testing.assert_allclose(tracker(other).channel, cold.channel, atol=1e-5)  # Single precision.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "nl-e-sbl"}, "does not take an OFDM grid; choose from: ls, lmmse, gridless"),
        ({"taps": 2}, "takes none"),
        ({"combiner": np.eye(8)}, "combiner is given"),
        ({"adc_bits": 3}, "no coarse ADC"),
        ({"method": "ls", "track": True}, "it belongs to gridless"),
        ({"delay_profile": [1]}, "it belongs to lmmse"),
        ({"nu": 2.0}, "not an option on an OFDM grid"),
        ({"method": "lmmse", "delay_profile": [1, -1]}, "no power below 0"),
        ({"method": "lmmse", "frequency_cov": np.eye(3)}, r"expected \(288, 288\)"),
        ({"method": "lmmse", "channel_cov": -np.eye(8)}, "no covariance"),
        ({"antennas": 1025}, "from 1 to 1024"),
        ({"antennas": 1024, "pilots": sounding_grid(1, 4096, symbols=4)}, "at most 8388608 values"),
    ],
)
def test_what_a_grid_does_not_take_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Estimator(**{"pilots": GRID, "antennas": 8} | arguments)


def test_bad_frames_are_named():
    for value in (0, np.nan):
        with pytest.raises(InvalidFrameError):
            gpsbl.estimate(np.full((8, 288), value), GRID)
    with pytest.raises(ValueError, match=r"expected \(antennas, 288 subcarriers\)"):
        gpsbl.estimate(np.ones((8, 512)), GRID)


def test_channels_of_3gpp(shared_data):
    channels = shared_data / "wideband" / "uma_nlos_ula64.npz"
    assert run(replace(BASE, antennas=64, snr_db=10, channels=channels), frames=8)[0] < 8.5e-3


@pytest.mark.parametrize("name", ["8rx_b", "8rx_d", "2rx_a", "2rx_b"])
def test_real_captures_come_closer_to_their_reference_than_ls(shared_data, name):
    stored = np.load(shared_data / "ofdm" / f"renew_{name}_ref.npz")
    antennas, users, _ = stored["channel"].shape
    grid = wifi_ltf(users)
    samples = np.fromfile(shared_data / "ofdm" / f"renew_{name}.sigmf-data", "<c8")
    y = grid.demodulate(samples.reshape(-1, antennas).T[:, stored["start"] :])
    reference = stored["channel"][..., grid.subcarriers]
    plain, ours = (gpsbl.estimate(y, grid, method) for method in ("ls", "gridless"))
    assert ours.fitted
    assert ours.report.compression_db == 0
    for user in range(users):
        known = np.isfinite(reference[:, user])
        fits = (
            np.linalg.lstsq(one.channel[:, user][known, None], reference[:, user][known], None)[1]
            for one in (ours, plain)
        )
        assert next(fits) < 10**-0.1 * next(fits)


@pytest.mark.parametrize("change", ["single precision", "a gap"])
def test_pilots_that_are_not_quite_symmetric_lose_nothing(change):
    grid = sounding_grid(2, 96, sharing="shift")
    pilots = grid.pilots.astype(np.complex64)
    if change == "a gap":
        pilots[:, 20:22] = 0
    errors = []
    for one in grid, gpsbl.OfdmGrid(grid.fft_size, grid.subcarriers, pilots, grid.prefix):
        frames = list(gpsbl.Scenario(grid=one, antennas=8, alpha=0, snr_db=55).frames(3))
        found = [gpsbl.estimate(frame.y, one).channel for frame in frames]
        errors.append(gpsbl.nmse(found, [frame.channel for frame in frames]))
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    assert errors[0] < 1e-6
