"""What every method promises through `Estimator`."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpsbl import METHODS, Estimator, InvalidFrameError, Scenario, estimate, nmse
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilots import delayed

BLIND = ["ls", "e-sbl", "m-e-sbl", "nl-e-sbl", "nl-m-e-sbl", "gridless"]
SCENARIO = Scenario(antennas=32, users=3, pilot_length=13)
FRAME = next(SCENARIO.frames(1))


@pytest.mark.parametrize("method", BLIND)
@pytest.mark.parametrize("noise_known", [False, True])
@pytest.mark.parametrize(("gain", "pilot_gain"), [(1e-6, 1), (1e4, 1), (1, 50)])
def test_units_change_nothing_else(method, noise_known, gain, pilot_gain):
    noise_var = SCENARIO.noise_var if noise_known else None
    base = estimate(FRAME.y, SCENARIO.pilots, method, noise_var)
    scaled_noise = noise_var and noise_var * gain**2
    other = estimate(gain * FRAME.y, pilot_gain * SCENARIO.pilots, method, scaled_noise)
    ratio, z = gain / pilot_gain, base.channel @ SCENARIO.pilots
    np.testing.assert_allclose(other.channel / ratio, base.channel, atol=1e-6)
    np.testing.assert_allclose(other.error_var / ratio**2, base.error_var, rtol=1e-5)
    np.testing.assert_allclose(other.distortion(gain * z) / gain, base.distortion(z), atol=1e-6)
    assert other.noise_var / gain**2 == pytest.approx(base.noise_var, rel=1e-5)
    assert other.iterations == base.iterations


@pytest.mark.parametrize("method", BLIND)
def test_residual_is_that_of_the_returned_model(method):
    result = estimate(FRAME.y, SCENARIO.pilots, method)
    rest = FRAME.y - result.distortion(result.channel @ SCENARIO.pilots)
    expected = 20 * np.log10(np.linalg.norm(rest) / np.linalg.norm(FRAME.y))
    assert result.residual_db == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("method", BLIND)
def test_taps_with_uneven_pilots_that_are_not_orthogonal(method):
    rng = np.random.default_rng(0)
    pilots = complex_noise(rng, (2, 24), 0.5) * np.array([[1.2], [0.7]])
    channel = Scenario(antennas=32, users=2, taps=3).draw_channel(rng)
    y = channel.reshape(32, 6) @ delayed(pilots, 3) + complex_noise(rng, (32, 24), 1e-3)
    result = estimate(y, pilots, method, taps=3)
    assert result.error_var.shape == (2,)
    assert result.error_var[1] > result.error_var[0]
    assert nmse(result.channel[None], channel[None]) < 1e-3
    assert result.noise_var == pytest.approx(1e-3, rel=0.2)


@pytest.mark.parametrize("method", METHODS)
def test_one_bit_estimates_have_unit_power(run, method):
    outcome = run(Scenario(antennas=32, users=3, adc_bits=1, snr_db=5), method, frames=3)
    assert np.mean(abs(outcome.results[0].channel) ** 2) == pytest.approx(1)
    assert outcome.nmse < 0.25


@pytest.mark.parametrize("method", ["e-sbl", "nl-e-sbl", "gridless"])
def test_the_right_array_helps(run, method):
    planar = Scenario(antennas=64, array=(8, 8), snr_db=-3, paths=1)
    assert run(planar, method).nmse < 0.9 * run(planar, method, array=np.eye(64)).nmse


def test_a_dft_matrix_as_the_users_transform_equals_the_ula():
    dft = np.fft.ifft(np.eye(32), axis=0)
    own, named = (estimate(FRAME.y, SCENARIO.pilots, "nl-e-sbl", array=a) for a in (dft, "ula"))
    np.testing.assert_allclose(own.channel, named.channel, atol=1e-6)


@pytest.mark.parametrize("method", ["nl-e-sbl", "gridless"])
def test_threads_can_share_an_estimator(method):
    estimator, frames = Estimator(SCENARIO.pilots, 32, method), [f.y for f in SCENARIO.frames(16)]
    with ThreadPoolExecutor(4) as pool:
        together = [result.channel for result in pool.map(estimator, frames)]
    np.testing.assert_allclose(together, [estimator(y).channel for y in frames], atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", BLIND)
@pytest.mark.parametrize(
    "kind", ["noiseless", "noise", "constant", "spike", "dead antenna", "real"]
)
def test_odd_frames_give_finite_estimates(method, kind):
    y = {
        "noiseless": FRAME.channel @ SCENARIO.pilots,
        "noise": complex_noise(np.random.default_rng(0), (32, 13)),
        "constant": np.ones((32, 13)),
        "spike": np.eye(32, 13) * (np.arange(13) == 3),
        "dead antenna": FRAME.y * (np.arange(32) != 5)[:, None],
        "real": FRAME.y.real.astype(np.float32),
    }[kind]
    result = estimate(y, SCENARIO.pilots, method)
    assert np.isfinite([*result.channel.ravel(), *result.error_var, result.noise_var]).all()
    if kind == "noiseless":
        assert nmse(result.channel, FRAME.channel) < 1e-4


@pytest.mark.parametrize("value", [np.nan, np.inf, 0])
def test_invalid_frames_are_refused(value):
    with pytest.raises(InvalidFrameError, match="y holds"):
        estimate(np.full((32, 13), value), SCENARIO.pilots)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": FRAME.y.T}, r'y has shape \(13, 32\); .* give axes="samples,antennas"'),
        ({"y": FRAME.y[0]}, "y has shape"),
        ({"y": "frame"}, "y is a str"),
        ({"pilots": SCENARIO.pilots.T}, "13 users and only 3 samples"),
        ({"pilots": SCENARIO.pilots[[0, 1, 1]]}, "pilots has rank 2"),
        ({"pilots": SCENARIO.pilots * np.nan}, "pilots holds NaN"),
        ({"taps": 5}, "3 users of 5 taps"),
        ({"method": "gridles"}, "did you mean 'gridless'"),
        ({"noise_var": -1}, "noise_var is -1"),
        ({"solver": "slow"}, "solver is 'slow'"),
        ({"method": "nl-e-sbl", "pseudo_input": 9}, "did you mean 'pseudo_inputs'"),
        ({"method": "nl-e-sbl", "beta": 0}, "beta is 0"),
        ({"pseudo_inputs": 9}, "belongs to nl-e-sbl, nl-m-e-sbl"),
        ({"method": "lmmse"}, "channel_cov is None"),
        ({"method": "lmmse", "channel_cov": -np.eye(32)}, "positive semidefinite"),
        ({"method": "blmmse", "channel_cov": np.eye(32)}, "cubic is None"),
        ({"method": "nml"}, "expects adc_bits=1"),
        ({"array": (4, 4)}, "16 antennas; expected 32"),
        ({"array": np.ones((32, 32))}, "singular"),
        ({"combiner": np.ones((40, 32))}, "combiner has rank 1"),
        ({"adc_bits": 0}, "from 1 to 8"),
        ({"track": True}, "use an Estimator"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimate(**({"y": FRAME.y, "pilots": SCENARIO.pilots} | arguments))


def test_importing_the_library_loads_nothing_heavy():
    heavy = "{'gnuradio', 'numba', 'scipy', 'matplotlib', 'dask', 'sigmf'}"
    code = f"import sys, gpsbl; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
