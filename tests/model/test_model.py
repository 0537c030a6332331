import itertools

import numpy as np
import pytest

from gpsbl import Scenario, nmse, zadoff_chu
from gpsbl.model import Cubic, Rapp, Saleh, Tabulated, angular_spectrum, dft_beams, quantize
from gpsbl.model.adc import best_step
from gpsbl.model.arrays import Geometry, steering
from gpsbl.model.channels import ChannelPool, Multipath
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilots import delayed, sidon_shifts


@pytest.mark.parametrize(
    ("users", "length", "root"), [(5, 19, 1), (16, 16, 3), (3, 20, 7), (1, 1, 1)]
)
@pytest.mark.parametrize("shifts", ["consecutive", "sidon", "spaced"])
def test_pilots_are_orthogonal_with_constant_modulus(users, length, root, shifts):
    pilots = zadoff_chu(users, length, root, shifts)
    np.testing.assert_allclose(abs(pilots), users**-0.5)
    np.testing.assert_allclose(pilots @ pilots.conj().T, np.eye(users) * length / users, atol=1e-12)


def products(shifts, length):
    return sum((a + b - c) % length in shifts for a, b, c in itertools.product(shifts, repeat=3))


@pytest.mark.parametrize(("users", "length"), [(5, 19), (4, 13), (5, 12), (6, 14)])
def test_sidon_shifts_match_an_exhaustive_search(users, length):
    others = itertools.combinations(range(1, length), users - 1)
    fewest = min(products((0, *rest), length) for rest in others)
    assert products(sidon_shifts(users, length), length) == fewest


def test_delayed_rows_act_as_a_convolution():
    rng = np.random.default_rng(0)
    pilots, taps = complex_noise(rng, (2, 9)), complex_noise(rng, (2, 3))
    expected = sum(np.convolve(p, h)[:9] for p, h in zip(pilots, taps, strict=True))
    np.testing.assert_allclose(taps.ravel() @ delayed(pilots, 3), expected)


@pytest.mark.parametrize("shape", [(1, 8), (2, 4)])
def test_multipath_covariance_matches_monte_carlo(shape):
    source = Multipath(shape, 3)
    h = source.draw(np.random.default_rng(0), 40_000)
    np.testing.assert_allclose(source.covariance(), h @ h.conj().T / 40_000, atol=0.025)


def test_a_planar_wave_on_the_grid_fills_one_beam():
    zenith = np.arccos(0.5)
    wave = steering((4, 8), np.array([np.arccos(0.25 / np.sin(zenith))]), np.array([zenith]))
    beams = Geometry((4, 8), 32).adjoint(wave).reshape(4, 8)
    assert abs(beams[1, 1]) ** 2 == pytest.approx(32)


def test_angular_spectrum_peaks_at_the_path():
    wave = steering((1, 16), np.array([np.arccos(0.25)]), np.array([np.pi / 2]))
    assert angular_spectrum(wave, 64)[40, 0] == pytest.approx(1)


def test_pool_draws_different_users_at_unit_power_and_skips_empty_rows():
    rows = 1e-6 * complex_noise(np.random.default_rng(0), (4, 8))
    rows[2] = 0
    h = ChannelPool(rows).draw(np.random.default_rng(1), 3)
    np.testing.assert_allclose(np.mean(abs(h) ** 2, axis=0), 1)
    assert np.linalg.matrix_rank(h) == 3


def rapp_table(p1db_db):
    level = np.arange(-40.0, 12, 0.5)
    output = level + 30 + 20 * np.log10(Rapp(-3).gain(10 ** (level / 10)))
    return Tabulated(level[::-1], output[::-1], p1db_db=p1db_db)


@pytest.mark.parametrize("build", [Rapp, Saleh, rapp_table])
def test_amplifiers_have_unit_gain_and_their_1_db_point(build):
    gain_db = 20 * np.log10(abs(build(4.0).gain(np.array([1e-9, 10**0.4]))))
    np.testing.assert_allclose(gain_db, [0, -1], atol=0.01)


def test_table_follows_the_curve_that_it_was_measured_from():
    z = np.linspace(0, 8, 50)
    np.testing.assert_allclose(rapp_table(2.0)(z), Rapp(2.0)(z), atol=5e-3)


def test_closest_cubic_minimises_the_squared_error():
    z = complex_noise(np.random.default_rng(0), (400_000,))
    cubed = abs(z) ** 2 * z
    expected = np.vdot(cubed, z - Rapp()(z)).real / np.vdot(cubed, cubed).real
    assert Cubic.closest_to(Rapp()).a == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("bits", range(2, 9))
def test_default_adc_step_is_the_best_one(bits):
    y = complex_noise(np.random.default_rng(0), (400_000,))
    errors = [
        np.mean(abs(quantize(y, bits, f * best_step(bits)) - y) ** 2) for f in (0.85, 1, 1.15)
    ]
    assert np.argmin(errors) == 1
    assert np.unique(quantize(3 * y, bits).real).size == 2**bits


def test_one_bit_gives_signs_and_keeps_a_broken_sample_visible():
    signs = quantize(np.array([0.01 - 7j, -3 + 0j, np.inf]), 1)
    np.testing.assert_array_equal(signs[:2], [1 - 1j, -1 + 1j])
    assert np.isnan(signs[2])


def test_dft_beams_are_orthonormal_and_catch_the_sector():
    covariance = Scenario().channel_cov
    q = dft_beams(covariance, 96)
    np.testing.assert_allclose(q.conj().T @ q, np.eye(96), atol=1e-12)
    assert np.trace(q.conj().T @ covariance @ q).real > 0.99 * 128


def test_scenario_has_the_stated_powers_and_repeatable_frames():
    scenario = Scenario(alpha=0, snr_db=3, input_snr_db=6, channels="rayleigh")
    frames = list(scenario.frames(30, seed=4))
    noise = [f.y - f.channel @ scenario.pilots for f in frames]
    assert np.mean(np.abs(noise) ** 2) == pytest.approx((10**-0.3 + 10**-0.6) / 5, rel=0.02)
    assert np.mean([abs(f.channel @ scenario.pilots) ** 2 for f in frames]) == pytest.approx(
        1, 0.02
    )
    np.testing.assert_array_equal(next(scenario.frames(1, seed=4, start=7)).y, frames[7].y)


def test_nmse_rescales_each_frame_on_request():
    truth = complex_noise(np.random.default_rng(0), (2, 4, 3))
    estimates = truth * np.array([2, 0.5])[:, None, None]
    assert nmse(estimates, truth) == pytest.approx(0)
    assert nmse(2 * truth, truth, rescale=False) == pytest.approx(1)
    assert nmse(0 * truth, truth) == pytest.approx(1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"users": 20}, "K ≤ N"),
        ({"pilot_length": 20, "root": 4}, "coprime"),
        ({"shifts": (0, 1, 1, 2, 3)}, "5 different shifts"),
        ({"shifts": "sidom"}, "did you mean 'sidon'"),
        ({"array": (8, 8)}, "64 antennas; expected 128"),
        ({"amplifier": "rap"}, "did you mean 'rapp'"),
        ({"alpha": -1}, "alpha is -1"),
        ({"adc_bits": 9}, "from 1 to 8"),
        ({"rf_chains": 200}, "rf_chains is 200"),
        ({"snr_db": float("nan")}, "snr_db is nan"),
        ({"channels": np.ones((9, 64))}, "9 users of 64 antennas"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**settings)
