"""Ordinary situations on a linear receiver, each beside least squares on the same frames."""

import numpy as np
import pytest

from gpsbl import Estimator, Scenario, nmse, sounding_grid
from gpsbl.receiver import find_frames, simulate_stream

LINEAR = {"antennas": 8, "snr_db": 28, "alpha": 0, "pilot_length": 61, "shifts": "spaced"}


@pytest.mark.parametrize("fault", [{"near_far_db": 30}, {"user_offset": 3e-4}], ids=str)
def test_users_that_differ(run, fault):
    scenario = Scenario(users=2, **LINEAR, **fault)
    ours, plain = (run(scenario, method, frames=30).unscaled for method in ("gridless", "ls"))
    assert ours <= 1.1 * plain


@pytest.mark.parametrize("antennas", [8, 64])
@pytest.mark.parametrize("subcarriers", [64, 76, 100])
def test_the_noise_of_a_narrow_band_is_no_misfit(subcarriers, antennas):
    scenario = Scenario(grid=sounding_grid(4, subcarriers), antennas=antennas, alpha=0, snr_db=-5)
    frames, truths = zip(*scenario.frames(10), strict=True)
    ours, linear = (Estimator.for_scenario(scenario, m).batch(frames) for m in ("gridless", "ls"))
    assert all(result.fitted for result in ours)
    errors = [nmse([result.channel for result in results], truths) for results in (ours, linear)]
    assert errors[0] < errors[1] / 2


def test_unequal_amplifiers_are_learned_in_cold_frames():
    scenario = Scenario(spread=0.2, snr_db=30)
    frames, truths = zip(*scenario.frames(80), strict=True)
    results = Estimator.for_scenario(scenario).batch(frames, workers=1)
    assert all(result.fitted for result in results)
    # The Cramér–Rao bound is 2.4e-6, and equal amplifiers would leave forty times that.
    assert nmse([result.channel for result in results], truths) < 5e-6


def test_a_lone_user_between_the_samples_is_no_amplifier():
    scenario = Scenario(users=1, delay=0.4, **LINEAR)
    sent = simulate_stream(scenario, np.random.default_rng(0), frames=15, gap=100)
    frames = find_frames(sent.samples, scenario.pilots, taps=5, max_offset=0)
    errors = dict.fromkeys(("gridless", "ls"), 0.0)
    for method in errors:
        estimator = Estimator(scenario.pilots, 8, method, taps=5)
        for frame, start, channel in zip(frames, sent.starts, sent.channels, strict=True):
            t = frame.start + np.arange(5) - start - 0.4
            raised_cosine = np.sinc(t) * np.cos(0.35 * np.pi * t) / (1 - (0.7 * t) ** 2)
            truth = channel[..., None] * raised_cosine
            errors[method] += np.mean(abs(estimator(frame.y).channel - truth) ** 2) / len(frames)
    assert errors["gridless"] <= 1.1 * errors["ls"] < 2e-3
