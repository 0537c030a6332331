import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import erfc

from gpsbl import InvalidFrameError, Scenario, estimate
from gpsbl.experiments.receiver import detection
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import Detector, Qam, SymbolErrors, build_frame, detect, simulate_stream
from gpsbl.receiver.qam import ORDERS


def one_frame(scenario, data_length=40, **layout):
    """Return the received pilots and data, the channel and the symbols. Another frame follows."""
    rng, length = np.random.default_rng(0), scenario.pilot_length
    stream = simulate_stream(scenario, rng, frames=2, data_length=data_length, **layout)
    samples = stream.samples[:, stream.starts[0] :]
    data = samples[:, length : length + data_length + scenario.taps - 1]
    return samples[:, :length], data, stream.channels[0], stream.symbols[0]


@pytest.mark.parametrize("order", ORDERS)
def test_qam_has_unit_power_and_neighbours_differ_in_one_bit(order):
    qam = Qam(order)
    assert np.mean(np.abs(qam.points) ** 2) == pytest.approx(1)
    assert np.array_equal(qam.labels(qam.points), np.arange(order))
    for step in np.sqrt(6 / (order - 1)) * np.array([1, 1j]):
        flipped = [int(bits).bit_count() for bits in qam.labels(qam.points + step) ^ range(order)]
        assert max(flipped) == 1 and sum(flipped) == order - np.sqrt(order)


@pytest.mark.parametrize(("order", "snr_db"), [(4, 7), (256, 27)])
def test_evm_and_ber_in_white_noise_are_the_textbooks(order, snr_db):
    rng, snr, errors = np.random.default_rng(0), 10 ** (snr_db / 10), SymbolErrors(order)
    for _ in range(2):
        sent = Qam(order).draw(rng, 100_000)
        errors.add(sent + complex_noise(rng, sent.shape, 1 / snr), sent)
    ber = 2 / np.log2(order) * (1 - order**-0.5) * erfc(np.sqrt(1.5 * snr / (order - 1)))
    assert errors.ber == pytest.approx(ber, rel=0.05)
    assert errors.evm_db == pytest.approx(-snr_db, abs=0.05)


def test_data_goes_out_at_the_pilots_power():
    pilots, symbols = 3 * np.eye(2, 8), Qam(4).draw(np.random.default_rng(0), (2, 5))
    power = np.sum(np.abs(build_frame(pilots, symbols, gap=2)) ** 2, axis=0)
    assert power[8:] == pytest.approx([power[:8].mean()] * 5 + [0, 0])


def test_the_linear_detectors_are_the_closed_forms():
    scenario = Scenario(antennas=8, snr_db=0)
    _, data, channel, _ = one_frame(scenario)
    a, noise_var = channel / np.sqrt(5), scenario.noise_var
    mmse = a.conj().T @ np.linalg.inv(a @ a.conj().T + noise_var * np.eye(8))
    for method, weights in ("zf", np.linalg.pinv(a)), ("mmse", mmse / np.diag(mmse @ a)[:, None]):
        found = Detector(scenario.pilots, 8, method)(data, channel, scenario.lna, noise_var)
        np.testing.assert_allclose(found, weights @ data, atol=1e-4)


def test_the_nonlinear_detector_finds_the_least_squares_symbols():
    scenario = Scenario(antennas=16, users=3, amplifier="saleh", p1db_db=-2, snr_db=30)
    _, data, channel, sent = one_frame(scenario, 10)
    found = Detector(scenario.pilots, 16)(data, channel, scenario.lna)
    for y, start, symbols in zip(data.T, sent.T, found.T, strict=True):
        best = least_squares(
            lambda x, y=y: (y - scenario.lna(channel @ x.view(complex) / np.sqrt(3))).view(float),
            start.copy().view(float),
        )
        np.testing.assert_allclose(symbols, best.x.view(complex), atol=1e-3)


@pytest.mark.parametrize("settings", [{"taps": 3}, {"rf_chains": 24}, {"taps": 2, "rf_chains": 24}])
@pytest.mark.parametrize("method", ["nonlinear", "zf"])
def test_taps_and_combiners_are_undone(settings, method):
    scenario = Scenario(antennas=32, snr_db=200, alpha=0 if method == "zf" else 0.2, **settings)
    _, data, channel, sent = one_frame(scenario, gap=5)
    options = {"taps": scenario.taps, "combiner": scenario.combiner}
    found = Detector(scenario.pilots, 32, method, **options)(data, channel, scenario.lna)
    np.testing.assert_allclose(found, sent, atol=1e-3)


def test_decisions_take_out_a_residual_offset():
    scenario = Scenario(snr_db=20)
    _, data, channel, sent = one_frame(scenario, 500, order=256, frequency_offset=3e-4)
    channel = channel * np.exp(2j * np.pi * 3e-4 * 9)
    followed, left = (
        Detector(scenario.pilots, order=order)(data, channel, scenario.lna) for order in (256, None)
    )
    assert np.abs(followed - sent).max() < 0.06 and np.abs(left - sent).max() > 0.5


def test_256_qam_gains_10_db_over_zero_forcing_on_least_squares():
    chains = [("ls", "zf"), ("gridless", "nonlinear")]
    plain, learned = detection(Scenario(snr_db=20), 40, chains)
    assert learned.evm_db <= plain.evm_db - 10
    assert learned.ber < plain.ber / 100


def test_the_scale_changes_nothing():
    scenario = Scenario(snr_db=20)
    y, data, _, _ = one_frame(scenario)
    plain, scaled = (
        detect(s * data, estimate(s * y, p * scenario.pilots), p * scenario.pilots)
        for s, p in ((1, 1), (2.0**-20, 64))
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-4)


def test_a_silent_user_does_not_spoil_the_others():
    scenario = Scenario(antennas=16)
    _, _, channel, sent = one_frame(scenario)
    channel[:, 0] = 0
    found = Detector(scenario.pilots, 16, "zf")(channel @ sent / np.sqrt(5), channel)
    np.testing.assert_allclose(found, sent * (np.arange(5) > 0)[:, None], atol=1e-6)


def test_bad_input_is_named():
    pilots, data, channel = Scenario().pilots, np.ones((8, 3)), np.eye(8, 5)
    detector = Detector(pilots, 8)
    for call, message in (
        (lambda: Detector(pilots, 8, "mse"), "did you mean 'mmse'"),
        (lambda: Detector(pilots, 4), "5 users for 4 receivers"),
        (lambda: Detector(pilots, 8, order=32), "order is 32"),
        (lambda: detector(data.T, channel), "data has shape"),
        (lambda: detector(data, channel.T), "channel has shape"),
        (lambda: SymbolErrors(4).add([1], Qam(16).points[:1]), "no points of 4-QAM"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    for arguments in (data * np.nan, channel), (data, channel * 0):
        with pytest.raises(InvalidFrameError):
            detector(*arguments)


@pytest.mark.parametrize("taps", [1, 2])
def test_a_bare_channel_takes_the_place_of_an_estimate(taps):
    scenario = Scenario(antennas=16, users=3, alpha=0, snr_db=30, taps=taps)
    _, data, channel, sent = one_frame(scenario, gap=5)
    assert np.mean(np.abs(detect(data, channel, scenario.pilots) - sent) ** 2) < 1e-3
    mmse = Detector(scenario.pilots, 16, taps=taps)(data, channel, noise_var=0.5)
    np.testing.assert_allclose(detect(data, channel, scenario.pilots, noise_var=0.5), mmse)
    with pytest.raises(ValueError, match=r"channel has shape \(16,\)"):
        detect(data, np.ones(16), scenario.pilots)


def test_a_detector_takes_a_whole_estimate():
    scenario = Scenario(antennas=16, users=3, snr_db=30)
    y, data, *_ = one_frame(scenario, gap=5)
    result, detector = estimate(y, scenario.pilots), Detector(scenario.pilots, 16)
    parts = result.channel, result.distortion, result.noise_var, result.report
    np.testing.assert_array_equal(detector(data, result), detector(data, *parts))
    with pytest.raises(ValueError, match="has its own"):
        detector(data, result, noise_var=0.1)
