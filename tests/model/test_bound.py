import numpy as np
import pytest

from gpsbl import Scenario
from gpsbl.model import cramer_rao


def bound(scenario, frames=20):
    """The bound on the mean squared error of one entry."""
    errors = [cramer_rao(scenario, np.random.default_rng([0, i]))[0] for i in range(frames)]
    return np.mean(errors) / (scenario.antennas * scenario.users)


@pytest.mark.parametrize(("array", "per_path"), [("ula", 1.5), ((8, 8), 2.0)])
def test_a_linear_receiver_pays_half_a_noise_variance_per_real_unknown(array, per_path):
    scenario = Scenario(antennas=64, array=array, alpha=0)
    assert bound(scenario, 3) == pytest.approx(per_path * 3 / (64 * 19 * 10**1.2), rel=1e-6)


def test_rayleigh_bound_is_the_error_of_least_squares():
    scenario = Scenario(antennas=4, channels="rayleigh", alpha=0)
    assert bound(scenario, 2) == pytest.approx(1 / (19 * 10**1.2), rel=1e-6)


def test_cubic_amplifier_matches_the_first_order_formula():
    a = Scenario().lna.a
    expected = 4.5 / (128 * 19 * 10**1.2 * (1 - 4 * a + 10 * a**2))
    assert bound(Scenario()) == pytest.approx(expected, rel=0.1)


def test_signs_cost_half_pi_at_low_snr_and_eight_bits_cost_nothing():
    low = {"antennas": 32, "alpha": 0, "snr_db": -30}
    ideal = bound(Scenario(**low), 2)
    without_scale = ideal * 44 / 45  # 5 users, 3 paths, 3 real unknowns each
    assert bound(Scenario(**low, adc_bits=1), 2) == pytest.approx(without_scale * np.pi / 2, 0.01)
    assert bound(Scenario(**low, adc_bits=8), 2) == pytest.approx(ideal, rel=0.01)


def test_bound_belongs_to_the_frame_of_the_same_seed():
    scenario = Scenario(antennas=16, users=2, taps=2)
    energy = cramer_rao(scenario, np.random.default_rng(5))[1]
    assert energy == pytest.approx(
        np.sum(abs(scenario.draw(np.random.default_rng(5)).channel) ** 2)
    )


def test_channels_from_a_file_have_no_bound():
    with pytest.raises(ValueError, match="from a file"):
        bound(Scenario(antennas=4, users=1, channels=np.ones((2, 4))))
