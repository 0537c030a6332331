import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from gpsbl import Estimator, Scenario, estimate, nmse, zadoff_chu
from gpsbl.model import quantize
from gpsbl.model.noise import complex_noise

M, K, N = 4, 2, 5


def test_least_squares_meets_its_closed_form():
    scenario = Scenario(alpha=0, channels="rayleigh")
    frames = list(scenario.frames(100))
    results = [estimate(f.y, scenario.pilots, "ls") for f in frames]
    expected = 1 / (19 * 10**1.2)
    error = nmse([r.channel for r in results], [f.channel for f in frames], rescale=False)
    assert error == pytest.approx(expected, rel=0.02)
    assert np.mean([r.error_var for r in results]) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("method", "a", "bits"), [("lmmse", 0, None), ("blmmse", 0.08, None), ("blmmse", 0, 1)]
)
@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("hybrid", [False, True])
def test_linear_filters_equal_those_from_monte_carlo_covariances(
    method, a, bits, orthogonal, hybrid
):
    rng = np.random.default_rng(0)
    pilots = zadoff_chu(K, N) if orthogonal else complex_noise(rng, (K, N), 1 / K)
    root = complex_noise(rng, (M, M))
    root *= np.sqrt(M) / np.linalg.norm(root)
    q = complex_noise(rng, (M, 3)) if hybrid else None
    h = root @ complex_noise(rng, (150_000, M, K))
    z = h @ pilots
    y = z - a * abs(z) ** 2 * z + complex_noise(rng, z.shape, 0.2)
    y = y if q is None else q.conj().T @ y
    y = quantize(y, 1) if bits else y
    flat = y.reshape(len(y), -1)
    weights = np.linalg.solve(flat.conj().T @ flat, flat.conj().T @ h.reshape(len(h), -1))
    reference = (flat @ weights).reshape(h.shape)

    statistics = {"channel_cov": root @ root.conj().T, "cubic": a}
    estimator = Estimator(pilots, M, method, 0.2, combiner=q, adc_bits=bits, **statistics)
    results = [estimator(frame) for frame in y[:200]]
    assert nmse([r.channel for r in results], reference[:200], rescale=bool(bits)) < 2e-3
    if not bits:
        error = np.mean(abs(reference - h) ** 2, axis=(0, 1))
        np.testing.assert_allclose(results[0].error_var, error, rtol=0.04)


def test_near_ml_finds_the_optimum_of_a_general_solver():
    scenario = Scenario(antennas=3, users=2, pilot_length=13, snr_db=0, adc_bits=1, alpha=0)
    y, pilots = next(scenario.frames(1)).y, scenario.pilots
    slope = np.sqrt(2 / scenario.noise_var)

    def solve(signs):
        return minimize(
            lambda x: -norm.logcdf(slope * signs * (x.view(complex) @ pilots).view(float)).sum(),
            np.zeros(4),
            constraints={"type": "ineq", "fun": lambda x: 2 - x @ x},
            tol=1e-12,
        ).x.view(complex)

    reference = np.array([solve(row.view(float)) for row in y])
    result = estimate(y, pilots, "nml", scenario.noise_var, adc_bits=1, tolerance=1e-7)
    assert nmse(result.channel, reference) < 1e-6


@pytest.mark.parametrize("snr_db", [-10, -3])
def test_noise_level_is_learned_from_signs(snr_db):
    scenario = Scenario(snr_db=snr_db, adc_bits=1, alpha=0, channels="rayleigh")
    levels = [
        estimate(f.y, scenario.pilots, "ls", adc_bits=1).noise_var for f in scenario.frames(9)
    ]
    assert np.mean(levels) == pytest.approx(scenario.noise_var, rel=0.15)
