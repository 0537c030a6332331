"""The OFDM detector with a known channel, on waveforms that are summed tone by tone."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from gpsbl import Estimate, Estimator, InvalidFrameError
from gpsbl.estimators.core.result import Distortion
from gpsbl.model.grids import sounding_grid
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import Qam, SymbolErrors
from gpsbl.receiver.ofdm import OfdmDetector, build_frame

GRID, ANTENNAS, NOISE = sounding_grid(2, 96, 128, 16), 8, 1e-4


def link(symbols=4, order=64, offsets=(0, 0), drifts=(0, 0), curve=None):
    """Return the data's samples, an exact estimate and what was sent; offsets in subcarriers."""
    rng = np.random.default_rng(3)
    channel = complex_noise(rng, (ANTENNAS, 2, 4), 0.25) @ GRID.delay_response(np.arange(4, 8))
    sent, tones = Qam(order).draw(rng, (2, symbols, 96)), 2j * np.pi * GRID.subcarriers / 128
    within, middle = np.arange(512) / 4, 16 + 63.5
    samples = []
    for symbol in range(symbols):
        since = 144 * (symbol + 1) + 16 + within - middle
        wave = 0
        for user, (offset, drift) in enumerate(zip(offsets, drifts, strict=True)):
            carriers = np.exp(np.outer(tones, within + drift * since)) / np.sqrt(2 * 128)
            turn = np.exp(2j * np.pi * offset / 128 * since)
            wave = wave + (channel[:, user] * sent[user, symbol]) @ carriers * turn
        if curve:
            spectrum = np.fft.fft(curve(wave))
            spectrum[:, 64:-64] = 0
            wave = np.fft.ifft(spectrum)
        samples += [wave[:, -64::4], wave[:, ::4]]
    data = np.hstack(samples) + complex_noise(rng, (ANTENNAS, 144 * symbols), NOISE)
    known = {"noise_var": NOISE, "error_var": np.zeros(2), "distortion": Distortion(curve)}
    return data, Estimate(channel=channel, **known), sent


def evm(data, estimate, sent, method="nonlinear", order=64, follow=True, **options):
    detector = OfdmDetector(GRID, len(data), sent.shape[1], method, order=order if follow else None)
    errors = SymbolErrors(order)
    errors.add(detector(data, estimate, **options), sent)
    return errors.evm_db


def floor(estimate):
    """Return zero forcing's EVM in noise alone, in closed form."""
    h = estimate.channel.transpose(2, 0, 1) / np.sqrt(2)
    inverse = np.linalg.inv(h.conj().swapaxes(1, 2) @ h)
    return 10 * np.log10(NOISE * np.einsum("fkk->", inverse).real / (2 * 96))


@pytest.mark.parametrize("method", ["zf", "mmse", "nonlinear"])
def test_a_linear_link_reaches_the_noise(method):
    data, estimate, sent = link()
    assert evm(data, estimate, sent, method) == pytest.approx(floor(estimate), abs=0.5)


def test_the_frame_that_is_built_is_the_one_that_is_detected():
    sent = Qam(16).draw(np.random.default_rng(0), (2, 3, 96))
    frame = build_frame(GRID, sent, 5, data_prefix=8)
    assert frame.shape == (2, 144 + 3 * 136 + 5)
    wired = Estimate(channel=np.eye(2)[:, :, None].repeat(96, 2), noise_var=0, error_var=[0, 0])
    found = OfdmDetector(GRID, 2, 3, data_prefix=8)(frame[:, 144:-5], wired)
    np.testing.assert_allclose(found, sent, atol=1e-6)


def test_the_amplifier_is_undone():
    data, estimate, sent = link(
        curve=lambda z: z * np.exp(0.1j * abs(z) ** 2) / (1 + abs(z) ** 2 / 8)
    )
    assert evm(data, estimate, sent) < floor(estimate) + 3
    linear = evm(data, estimate, sent, "mmse", follow=False)
    unaware = evm(data, replace(estimate, distortion=Distortion()), sent, follow=False)
    assert floor(estimate) + 12 < linear < unaware - 4


@pytest.mark.parametrize("order", [4, 64, 256])
def test_each_users_own_offset_is_followed(order):
    data, estimate, sent = link(20, order, offsets=(0.04, -0.025))
    assert evm(data, estimate, sent, order=order) < -35
    assert evm(data, estimate, sent, order=order, follow=False) > -5


def test_a_user_that_is_too_far_off_is_named():
    data, estimate, _ = link(offsets=(0, 0.3))
    detector = OfdmDetector(GRID, ANTENNAS, 4, order=64)
    assert "user 1's symbols show no 64-QAM" in detector.warnings(detector(data, estimate))[-1]
    assert detector.warnings(detector(*link()[:2])) == ()


def test_each_users_own_clock_is_followed():
    data, estimate, sent = link(60, drifts=(40e-6, -20e-6))
    assert evm(data, estimate, sent) < floor(estimate) + 0.5
    assert evm(data, estimate, sent, follow=False) > -20


def test_the_reports_faults_are_undone(make_report):
    data, estimate, sent = link()
    time, rng = 144 + np.arange(data.shape[1]), np.random.default_rng(1)
    data[0] += 0.3 * data[0].conj() + 0.5
    data[1] += 0.5 * np.exp(2j * np.pi * 0.1234 * time)
    data[2] = complex_noise(rng, time.shape, 1)
    data[3] += complex_noise(rng, time.shape, 1)
    data[4] = np.clip(data[4].real, -0.6, 0.6) + 1j * np.clip(data[4].imag, -0.6, 0.6)
    report = make_report(
        ANTENNAS,
        2,
        image={0: 0.3},
        dc={0: 0.5},
        tone={1: 0.5},
        tone_frequency={1: 0.1234},
        health={2: "dead"},
        antenna_noise_var=np.where(np.arange(ANTENNAS) == 3, 1, NOISE),
        clipped={4: 0.2},
    )
    assert evm(data, estimate, sent) > -15
    assert evm(data, replace(estimate, report=report), sent) < floor(estimate) + 5


@pytest.fixture
def told(make_report):
    """told(estimate, **faults) is the estimate with a report of those faults."""

    def add(estimate, **faults):
        noise = np.full(ANTENNAS, NOISE)
        return replace(estimate, report=make_report(ANTENNAS, 2, antenna_noise_var=noise, **faults))

    return add


def rotation(data, subcarriers):
    """Return a CFO's phase on the data's samples; it is 0 in the middle of the pilots."""
    return np.exp(2j * np.pi * subcarriers / 128 * (72.5 + np.arange(data.shape[1])))


@pytest.mark.parametrize("method", ["mmse", "nonlinear"])
def test_tones_between_the_subcarriers_are_followed_through_the_data(told, method):
    data, estimate, sent = link(12)
    frequency = np.array([-60.3, -40.5, -20.25, -3.1, 0.5, 17, 33.7, 48.4]) / 128
    tone = 0.3 * np.exp(1j * np.arange(ANTENNAS))
    data += tone[:, None] * np.exp(2j * np.pi * np.outer(frequency, 144 + np.arange(12 * 144)))
    # With frequencies as rough as this, the phase is half a cycle off by the frame's end.
    error = 3e-4 * (-1) ** np.arange(ANTENNAS)
    rough = told(
        estimate, tone=tone * np.exp(-2j * np.pi * error * 71.5), tone_frequency=frequency + error
    )
    assert evm(data, rough, sent, method) < floor(estimate) + 0.5 < evm(data, estimate, sent) - 20


def test_one_tone_in_all_of_few_chains_is_removed(make_report):
    data, estimate, sent = link(12)
    tone, time = 0.2 * np.exp(1j * np.arange(3)), 144 + np.arange(12 * 144)
    data = data[:3] + np.outer(tone, np.exp(2j * np.pi * 0.16 * time))
    faults = {"tone": tone, "tone_frequency": np.full(3, 0.16005)}
    report = make_report(3, 2, antenna_noise_var=np.full(3, NOISE), **faults)
    three = replace(estimate, channel=estimate.channel[:3])
    assert evm(data, replace(three, report=report), sent) < evm(data, three, sent) - 10


@pytest.mark.parametrize(("cfo", "dc"), [(0, 0), (0.1, 0), (3.3, 0.1 + 0.05j)])
def test_clipped_samples_are_restored_after_the_finder_has_moved_the_rails(told, cfo, dc):
    data, estimate, sent = link()
    raw = np.clip((data * rotation(data, cfo) + dc).view(float), -1, 1)
    share = np.mean(np.abs(raw) == 1, axis=1)
    data = (raw.view(complex) - dc) / rotation(data, cfo)
    restored = evm(data, told(estimate, clipped=share), sent, frequency_offset=cfo / 128)
    assert restored < floor(estimate) + 3 < evm(data, estimate, sent) - 12


@pytest.mark.parametrize("rail", [np.inf, 1.8])
@pytest.mark.parametrize("curve", [None, lambda z: z / (1 + abs(z) ** 2 / 16)])
def test_an_interferer_is_rejected_even_where_it_clips(told, curve, rail):
    data, estimate, sent = link(curve=curve)
    clean, u = evm(data, estimate, sent), np.exp(1.1j * np.arange(ANTENNAS))[:, None]
    data = data + u * complex_noise(np.random.default_rng(2), data.shape[1:])
    raw = np.clip(data.view(float), -rail, rail)
    faults = {"interference": u, "clipped": np.mean(np.abs(raw) == rail, axis=1)}
    data = raw.view(complex)
    # The interferer takes one of 8 antennas' worth, and the clipped values hold no information.
    assert evm(data, told(estimate, **faults), sent) < clean + 4 < evm(data, estimate, sent) - 20


def test_a_gain_that_clipping_has_biased_is_corrected(told):
    data, estimate, sent = link()
    raw = np.clip(data.view(float), -1.4, 1.4)
    biased = replace(estimate, channel=0.93 * estimate.channel)
    biased = told(biased, clipped=np.mean(np.abs(raw) == 1.4, axis=1))
    assert evm(raw.view(complex), biased, sent) < floor(estimate) + 2
    assert evm(raw.view(complex), biased, sent, follow=False) > -25


def test_dc_and_image_rotate_with_the_removed_cfo(told):
    data, estimate, sent = link()
    dc, image = 0.2 * np.exp(1j * np.arange(ANTENNAS)), 0.1 * np.exp(2j * np.arange(ANTENNAS))
    raw = data * rotation(data, 0.02)
    data = (raw + image[:, None] * raw.conj() + dc[:, None]) / rotation(data, 0.02)
    found = evm(data, told(estimate, dc=dc, image=image), sent, frequency_offset=0.02 / 128)
    assert found < floor(estimate) + 0.5 < evm(data, estimate, sent) - 15


@pytest.mark.parametrize("samples", [5, 20, -12])
def test_a_late_chain_counts_fully_only_within_the_prefix(told, samples):
    data, estimate, sent = link()
    data[:3] = np.roll(data[:3], samples, axis=1)
    estimate.channel[:3] *= GRID.delay_response(samples)
    late = {"health": dict.fromkeys(range(3), "late")}
    weighted, left_out = (
        evm(data, told(estimate, **late, lateness=dict.fromkeys(range(3), value)), sent)
        for value in (samples, np.nan)
    )
    if samples == 5:
        assert weighted < floor(estimate) + 0.5 < left_out - 1
    else:
        assert weighted < left_out + 0.1 < evm(data, estimate, sent) - 15


def test_the_ici_of_a_reported_cfo_is_cancelled(told):
    data, estimate, sent = link(offsets=(0.15, -0.1))
    known = told(estimate, user_offset=np.array([0.152, -0.101]) / 128)
    assert evm(data, known, sent) < floor(estimate) + 4
    assert evm(data, estimate, sent) > -10


def test_ici_that_cannot_be_cancelled_is_not_made_worse(told):
    data, estimate, sent = link(offsets=(0.45, 0.1))
    assert evm(data, told(estimate, user_offset=np.array([0.45, 0.1]) / 128), sent) < -3


@pytest.mark.parametrize(("method", "gain_db"), [("nonlinear", 15), ("mmse", 1)])
def test_each_antenna_has_its_own_drive(method, gain_db):
    def curve(z, drive=1.0):
        return z / (1 + drive * abs(z) ** 2 / 8)

    own = partial(curve, drive=np.geomspace(0.25, 2, ANTENNAS)[:, None])
    data, estimate, sent = link(curve=own)
    common, each = (
        evm(data, replace(estimate, distortion=Distortion(*curves)), sent, method)
        for curves in ([curve], [curve, own])
    )
    assert each < common - gain_db


def test_what_was_not_examined_changes_nothing(unexamined):
    data, estimate, _ = link()
    detector = OfdmDetector(GRID, ANTENNAS, 4, order=64)
    found = detector(data, replace(estimate, report=unexamined(ANTENNAS, 2)))
    np.testing.assert_allclose(found, detector(data, estimate), atol=1e-9)


def test_the_scale_changes_nothing():
    def curve(z):
        return z / (1 + abs(z) ** 2 / 8)

    data, estimate, sent = link(curve=curve)
    small = {"channel": 1e-30 * estimate.channel, "noise_var": 1e-60 * NOISE}
    scaled = replace(estimate, **small, distortion=Distortion(curve, None, 1e-30))
    assert evm(1e-30 * data, scaled, sent) == pytest.approx(evm(data, estimate, sent), abs=0.01)


def test_a_reported_offset_needs_no_decisions_and_an_absent_user_is_zero(make_report):
    data, estimate, sent = link(offsets=(0.05, 0))
    report = make_report(ANTENNAS, 2, user_offset={0: 0.05 / 128})
    assert evm(data, replace(estimate, report=report), sent, follow=False) < -33
    report = make_report(ANTENNAS, 2, transmitters={1: "absent"})
    found = OfdmDetector(GRID, ANTENNAS, 4, order=64)(data, replace(estimate, report=report))
    assert found[0].all()
    assert not found[1].any()


def test_bad_input_is_refused():
    data, estimate, _ = link()
    with pytest.raises(ValueError, match="2 users for 1 antennas"):
        OfdmDetector(GRID, 1, 4)
    with pytest.raises(ValueError, match="data has shape"):
        OfdmDetector(GRID, ANTENNAS, 3)(data, estimate)
    data[0, 0] = np.nan
    with pytest.raises(InvalidFrameError, match="NaN"):
        OfdmDetector(GRID, ANTENNAS, 4)(data, estimate)


def flat_pilots_frame(curve, noise=5e-4):
    """Return (pilots, data, estimate, sent) of one user, whose pilots have a constant envelope."""
    grid, rng = sounding_grid(1, 96, 128, 16), np.random.default_rng(0)
    taps = complex_noise(rng, (4, 3), 0.02) + np.outer(np.exp(1j * np.arange(4)), [1, 0, 0])
    sent = Qam(64).draw(rng, (1, 8, 96))
    values = (
        np.hstack([grid.pilots_by_symbol, sent]) * (taps @ grid.delay_response([4, 5, 6]))[:, None]
    )
    tones = np.exp(2j * np.pi * np.outer(grid.subcarriers, np.arange(512)) / 512)
    y = curve(values @ tones / np.sqrt(96)) @ tones.conj().T * np.sqrt(96) / 512
    y += complex_noise(rng, y.shape, noise)
    data = grid.modulate(y[:, 1:], 16 + 144 * np.arange(8))
    return OfdmDetector(grid, 4, 8, order=64), y[:, 0], data, Estimator(grid, 4)(y[:, 0]), sent


def test_the_data_show_the_amplifier_that_flat_pilots_hide():
    rapp = lambda z: z / (1 + (abs(z) / 2) ** 4) ** 0.25  # noqa: E731
    detector, pilots, data, estimate, sent = flat_pilots_frame(rapp)
    alone, aided = (
        np.mean(np.abs(detector(data, estimate, pilots=given) - sent) ** 2)
        for given in (None, pilots)
    )
    noise = 5e-4 / 4
    assert aided < 2.5 * noise < alone / 3
    with pytest.raises(ValueError, match="pilots has shape"):
        detector(data, estimate, pilots=pilots[:3])


def test_a_frame_that_fits_takes_no_more_rounds():
    detector, pilots, data, estimate, _ = flat_pilots_frame(lambda z: z)
    np.testing.assert_array_equal(detector(data, estimate, pilots=pilots), detector(data, estimate))


@pytest.mark.parametrize("told", [1, 0.5])
def test_soft_bits_are_wrong_as_often_as_they_say(told):
    data, estimate, sent = link(symbols=24)
    data = data + complex_noise(np.random.default_rng(0), data.shape, 0.06)
    estimate = replace(estimate, noise_var=0.06 * told)
    _, llrs = OfdmDetector(GRID, ANTENNAS, 24, order=64).with_llrs(data, estimate)
    bits = Qam(64).labels(sent)[..., None] >> np.arange(6)[::-1] & 1
    wrong = np.sum((llrs < 0) != bits)
    assert wrong > 300
    assert np.sum(1 / (1 + np.exp(np.abs(llrs)))) == pytest.approx(wrong, rel=0.2)


def test_a_bare_channel_takes_the_place_of_an_estimate():
    data, estimate, sent = link()
    assert evm(data, estimate.channel, sent) == pytest.approx(floor(estimate), abs=0.5)
    detector = OfdmDetector(GRID, ANTENNAS, 4, order=64)
    llrs = detector.with_llrs(data, estimate)[1]
    np.testing.assert_array_equal(
        detector.with_llrs(data, estimate.channel, noise_var=NOISE)[1], llrs
    )
    # Without a noise level, the symbols' own errors set the soft bits' scale.
    assert np.median(detector.with_llrs(data, estimate.channel)[1] / llrs) == pytest.approx(
        1, rel=0.2
    )
    with pytest.raises(ValueError, match="has its own"):
        detector(data, estimate, noise_var=NOISE)
