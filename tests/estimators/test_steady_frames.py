"""The compiled passes over tracked frames, against the loop that is their plain twin."""

import pickle

import numpy as np
import pytest

from gpsbl import Estimator, Scenario, nmse
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.gridless import Gridless
from gpsbl.estimators.core.setup import Setup
from gpsbl.estimators.core.single_carrier.channel_model import FlatChannel
from gpsbl.estimators.core.single_carrier.compiled_rounds import CompiledRounds
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.impairments.amplifier import LINEAR, LearnedCurve
from gpsbl.estimators.kernels.pulses import Pulses
from gpsbl.estimators.priors.paths import make_prior
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilots import zadoff_chu

SMALL = {"antennas": 8, "users": 2, "pilot_length": 61, "shifts": "spaced", "snr_db": 20}


@pytest.mark.parametrize("roll_off", [None, 0.35])
@pytest.mark.parametrize("antennas", [5, 19], ids=["antenna by antenna", "paths"])
def test_the_figures_are_those_of_plain_products(antennas, roll_off):
    rng, theta = np.random.default_rng(0), np.r_[-0.03 + 0.01j, 0.02, -0.01j, np.zeros(9)]
    setup, drive = Setup(zadoff_chu(2, 11), antennas), rng.uniform(0.8, 1.2, antennas)
    pilots, pulses = setup.pilots, roll_off and Pulses(roll_off, 1)

    def added(z, change):
        return pulses.symbols(change(pulses.waveform(z))) if pulses else change(z)

    def amplified(z):
        return z + added(z, lambda wave: LearnedCurve(theta, 1, drive)(wave) - wave)

    y = amplified(pilots.forward(np.exp(1j * np.outer(range(antennas), [1, 2]))))
    y += complex_noise(rng, y.shape, 1e-3)
    rounds = CompiledRounds(DenseOperator(setup, pulses), prior := make_prior(setup))
    rounds.hold(Knowledge(drive, 1, curve=LINEAR._replace(theta=theta), noise_var=1e-2), prior)
    posterior, figures, _ = rounds(y, 1e-2, 0.1)

    def energy(x):
        return np.sum(abs(x) ** 2, axis=-1)

    channel, z = posterior.mean, pilots.forward(posterior.mean)
    left = y - amplified(z)
    rest, cubic = map(pilots.outside_span, (left, added(z, lambda wave: wave * abs(wave) ** 2)))
    expected = {
        "mean_gain": abs(np.vdot(z, y - left) / np.vdot(z, z)),
        "energy": energy(left).sum(),
        "outside": energy(rest).sum(),
        "loudest": energy(rest).max(),
        "match_real": np.vdot(cubic, rest).real,
        "match_imag": np.vdot(cubic, rest).imag,
        "cubic_energy": energy(cubic).sum(),
        "constants": energy(left.sum(axis=1)) / 11,
        "images": energy(np.sum(z * left, axis=1) / energy(z) ** 0.5),
        "beam": (energy(channel.conj().T @ left) / energy(channel.T)).max(),
        "weakest": (energy(pilots.least_squares(y).T) * pilots.energy).min(),
    }
    assert {name: getattr(figures, name) for name in expected} == pytest.approx(expected, 1e-3)
    assert figures.energy < 1.5e-3 * y.size


@pytest.mark.parametrize(
    "settings",
    [{}, SMALL, SMALL | {"snr_db": 70}, SMALL | {"antennas": 16, "array": "circle:16:1.2"}],
    ids=["paths", "antenna by antenna", "70 dB", "a prior in Python"],
)
def test_steady_frames_equal_the_loop(settings, monkeypatch):
    scenario, slow, estimate = Scenario(**settings), [], Gridless._estimate
    frames, truths = zip(*scenario.frames(60), strict=True)
    monkeypatch.setattr(Gridless, "_estimate", lambda *given: slow.append(1) or estimate(*given))
    fast = Estimator.for_scenario(scenario, track=True).batch(frames)
    assert len(slow) < 20
    monkeypatch.setattr(FlatChannel, "steady", lambda *_: None)
    plain = Estimator.for_scenario(scenario, track=True).batch(frames)

    def figures(results):
        error = nmse([r.channel for r in results], truths, False)
        rest = [(r.error_var[0], r.noise_var, r.report.compression_db) for r in results]
        return error, *np.mean(rest, axis=0), np.mean([r.report.signal_power for r in results])

    np.testing.assert_allclose(figures(fast), figures(plain), rtol=0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dc_db": -28}, "DC offset"),
        ({"image_db": -28}, "I/Q image"),
        ({"dead_antennas": 1}, "is dead"),
        ({"absent_users": 1}, "is absent"),
        ({"noisy_antennas": 1, "extra_noise_db": 8}, "noisier"),
    ],
    ids=str,
)
def test_a_long_rest_ends_within_three_frames_of_a_fault(change, words):
    tracker = Estimator.for_scenario(Scenario(**SMALL), track=True)
    tracker.batch([y for y, _ in Scenario(**SMALL).frames(70)])
    results = [tracker(y) for y, _ in Scenario(**SMALL, **change).frames(3, seed=1)]
    assert any(words in text for result in results for text in result.warnings)


def test_the_refit_between_frames_finds_what_their_own_tests_miss():
    # A tone this weak raises the mean noise by 4 %.
    tracker = Estimator.for_scenario(Scenario(**SMALL), track=True)
    tracker.batch([y for y, _ in Scenario(**SMALL).frames(35)])
    frames = np.array([y for y, _ in Scenario(**SMALL).frames(40, seed=1)])
    frames[:, 3] += (0.3 * Scenario(**SMALL).noise_var) ** 0.5 * np.exp(0.9j * np.arange(61))
    assert any(
        "antenna 3 hears a tone" in text for r in tracker.batch(frames) for text in r.warnings
    )


def test_users_that_stay_keep_their_paths_and_lose_nothing():
    scenario, rng = Scenario(), np.random.default_rng(0)
    channel, errors = scenario.draw_channel(rng), []
    frames = [scenario.receive(channel @ scenario.pilots, rng) for _ in range(40)]
    for track in True, False:
        results = Estimator.for_scenario(scenario, track=track).batch(frames, workers=1)[15:]
        errors.append(nmse([result.channel for result in results], [channel] * 25, False))
    assert errors[0] < 1.03 * errors[1]


def test_a_tracker_can_be_copied_at_any_frame():
    tracker = Estimator.for_scenario(Scenario(**SMALL), track=True)
    for y, _ in Scenario(**SMALL).frames(20):
        copied = pickle.loads(pickle.dumps(tracker))
        np.testing.assert_allclose(copied(y).channel, tracker(y).channel, atol=1e-5)


def test_a_long_rest_follows_a_drift_of_the_amplifier(run):
    before, after = Scenario(), Scenario(alpha=0.29)
    tracker = Estimator.for_scenario(before, track=True)
    tracker.batch([y for y, _ in before.frames(130)])
    frames, truths = zip(*after.frames(60, seed=1), strict=True)
    error = nmse([r.channel for r in tracker.batch(frames)[30:]], truths[30:], False)
    assert error < 1.5 * run(after, frames=30).unscaled
