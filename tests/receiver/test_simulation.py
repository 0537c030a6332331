import numpy as np
import pytest

from gpsbl import Scenario
from gpsbl.receiver import Qam, SimulatedRadio, build_frame, simulate_stream
from gpsbl.receiver.pulse import PULSE_REACH, matched_filter
from gpsbl.receiver.resampling import Filter

CLEAN = {"antennas": 4, "users": 2, "snr_db": 200, "alpha": 0}
FREQUENCIES = np.array([[0.31], [-0.12]])


def tones(time):
    return np.exp(2j * np.pi * FREQUENCIES * time) / np.sqrt(2)


def radio(seed=0, options=None, **faults):
    return SimulatedRadio(Scenario(**CLEAN | faults), np.random.default_rng(seed), **options or {})


@pytest.mark.parametrize("oversampling", [1, 2])
def test_delay_drift_and_lags_move_any_waveform_as_in_closed_form(oversampling):
    lags = [0, 3, 500, 0.25]
    link = radio(options={"clock_ppm": 200, "lags": lags, "oversampling": oversampling}, delay=1.4)
    y = link(tones(np.arange(5000)))
    time = np.arange(y.shape[1]) / (1 + 200e-6) - 1.4
    expected = np.array([h @ tones(time - lag) for h, lag in zip(link.channel, lags, strict=True)])
    assert y.shape[1] > 4950
    np.testing.assert_allclose(y[:, 600:], expected[:, 600:], atol=4e-3)


def test_products_of_an_amplifier_on_the_waveform_do_not_fold_back():
    def folded(oversampling):  # 2·0.31 + 0.12 lies outside the band, and folds to −0.26.
        y = radio(options={"oversampling": oversampling}, alpha=1)(tones(np.arange(1200)))
        return np.abs(y[:, 100:1100] @ np.exp(2j * np.pi * 0.26 * np.arange(1000))).max() / 1000

    assert folded(2) < 1e-3 * folded(1)


def test_no_fault_breaks_where_a_piece_ends():
    faults = {"tone_db": -5, "late_antennas": 1, "lateness": 2.5, "delay": 0.3, "taps": 2}
    faults |= {"user_offset": 0.01, "tx_p1db_db": 3, "dc_db": -9, "image_db": -20, "alpha": 0.3}
    options = {"clock_ppm": 50, "oversampling": 2, "overflow_period": 700, "frequency_offset": 0.02}
    sent = tones(np.arange(3000))
    results = []
    for cuts in ([50], [50, 51, 51, 60, 700, 1999]):
        link = radio(options=options, **faults)
        results.append(np.hstack([link(piece) for piece in np.split(sent, cuts, axis=1)]))
    np.testing.assert_allclose(*results, atol=2e-3)


def test_the_transmit_faults_reach_the_stream():
    def sent_as(**faults):
        link = radio(**faults)
        y = np.hstack([link(np.full((2, 190), 0.5**0.5)) for _ in range(200)])
        return np.linalg.pinv(link.channel) @ y[:, 100:] * 2**0.5

    np.testing.assert_allclose(np.abs(sent_as(near_far_db=20)).mean(axis=1), [1, 0.1], 1e-6)
    assert np.abs(sent_as(absent_users=1)[1]).max() < 1e-6
    np.testing.assert_allclose(np.abs(sent_as(tx_p1db_db=0)), 10 ** (-1 / 20), 2e-3)
    assert {*np.abs(sent_as(gain_step_db=20)).round(4).ravel()} == {1, 10}
    x = sent_as(phase_noise_deg=5)
    assert np.degrees(np.angle(x[:, 19:] / x[:, :-19]).std()) == pytest.approx(5, rel=0.1)
    x, offsets = sent_as(user_offset=0.01), Scenario(**CLEAN, user_offset=0.01).transmit_faults
    np.testing.assert_allclose(
        np.angle(x[:, 1:] / x[:, :-1]).T / 2 / np.pi - offsets.offsets, 0, atol=1e-6
    )


def test_moving_users_have_a_new_channel_in_each_period():
    link = radio(options={"move_period": 100})
    y = np.hstack([link(np.ones((2, count))) for count in (100, 30, 220)])
    assert np.flatnonzero(np.abs(np.diff(y[0])) > 1e-6).tolist() == [99, 199, 299]


def test_each_frame_of_a_stream_has_its_own_channel_behind_a_transmit_amplifier():
    scenario = Scenario(**CLEAN, tx_p1db_db=60)
    stream = simulate_stream(scenario, np.random.default_rng(0), frames=5)
    np.testing.assert_allclose(
        stream.samples, np.hstack(stream.channels @ scenario.pilots), atol=0.01
    )


@pytest.mark.parametrize(
    ("sps", "roll_off", "limit_db"), [(2, 0.35, -45), (5, 0.2, -38), (8, 1, -50)]
)
def test_the_matched_filter_gives_the_shaped_symbols_back(sps, roll_off, limit_db):
    symbols = Qam(4).draw(np.random.default_rng(0), (1, 2000))
    wave = build_frame(symbols, samples_per_symbol=sps, roll_off=roll_off)
    back = matched_filter(sps, roll_off)(wave, PULSE_REACH * sps, sps, 2000)
    assert 10 * np.log10(np.mean(np.abs(back - symbols) ** 2)) < limit_db
    assert np.sum(np.abs(wave) ** 2) == pytest.approx(2000 * sps, rel=0.01)
    outside = np.abs(np.fft.fftfreq(wave.size)) > (1.05 + roll_off) / 2 / sps
    assert np.sum(np.abs(np.fft.fft(wave[0], norm="ortho")[outside]) ** 2) < 1e-3 * 2000 * sps


@pytest.mark.parametrize("step", [0.25, 1.0, 3.75])
def test_a_filter_is_its_response_at_each_instant(step):
    rng, firsts = np.random.default_rng(0), np.r_[[-7.5] * 9, 2.25, 40.0]
    samples = rng.standard_normal((11, 150)) + 1j * rng.standard_normal((11, 150))
    lags = firsts[:, None, None] + step * np.arange(67)[:, None] - np.arange(150)
    response = np.exp(-(lags**2) / 2)
    filtered = Filter(lambda t: np.exp(-(t**2) / 2), 6)(samples, firsts, step, 67)
    np.testing.assert_allclose(filtered, np.einsum("mnt,mt->mn", response, samples), atol=1e-5)
