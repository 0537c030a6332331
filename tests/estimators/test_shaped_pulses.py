"""An amplifier before the matched filter, against a stream simulated at the radio's own rate."""

from functools import cache

import numpy as np
import pytest

from gpsbl import Estimator, Scenario
from gpsbl.estimators.core.gridless import Gridless
from gpsbl.estimators.core.single_carrier.channel_model import FlatChannel
from gpsbl.estimators.kernels.pulses import PHASES, Pulses
from gpsbl.model.amplifiers import SampledCurve
from gpsbl.model.grids import sounding_grid
from gpsbl.model.noise import complex_noise
from gpsbl.model.pulse import PULSE_REACH, root_raised_cosine
from gpsbl.receiver import Detector, find_frames, simulate_stream

PILOTS = {"users": 2, "pilot_length": 61, "shifts": "spaced", "snr_db": 25}


@cache
def link(antennas=8, count=10, **settings):
    scenario, shaping = Scenario(antennas=antennas, **PILOTS | settings), {"samples_per_symbol": 4}
    rng = np.random.default_rng(1)
    stream = simulate_stream(scenario, rng, frames=count, data_length=60, gap=90, **shaping)
    frames = find_frames(stream.samples, scenario.pilots, data_length=60, max_offset=0, **shaping)
    return scenario, frames, stream


def error(estimates, truths):
    return np.mean(np.abs(np.array(estimates) - truths) ** 2)


@pytest.mark.parametrize("tail", [1, PULSE_REACH])
def test_the_filters_are_plain_products(tail):
    pulses, rng = Pulses(0.25, tail), np.random.default_rng(0)
    lags = np.arange(-tail, 21 + tail) - np.arange(21)[:, None]
    runs = [root_raised_cosine(lags + phase / PHASES, 0.25) for phase in (-1, 0, 1)]
    matrix = np.hstack([run * (np.abs(lags) <= PULSE_REACH) for run in runs])
    symbols, wave = complex_noise(rng, (2, 3, 21)), complex_noise(rng, (2, matrix.shape[1]))
    np.testing.assert_allclose(pulses.waveform(symbols), symbols @ matrix)
    np.testing.assert_allclose(pulses.symbols(wave), wave @ matrix.T / PHASES)


@pytest.mark.parametrize("antennas", [8, 32], ids=["antenna by antenna", "paths"])
def test_the_channel_is_near_that_of_a_linear_receiver(antennas):
    scenario, frames, stream = link(antennas)
    ours, plain = (Estimator.for_scenario(scenario, roll_off=one) for one in (0.35, None))
    results = [ours(frame.y) for frame in frames]
    errors = np.array(list(map(error, (result.channel for result in results), stream.channels)))
    assert error([plain(frame.y).channel for frame in frames], stream.channels) > 30 * errors.mean()
    # The amplifier's gain for weak signals is extrapolated from one frame, which costs the rest.
    assert np.median(errors) < 4 * scenario.noise_var * scenario.users / scenario.pilot_length
    assert 0.5 < np.median([result.error_var.mean() for result in results] / errors) < 2
    assert not any(result.warnings for result in results if result.report.compression_db < 2)


def test_the_detector_comes_within_3_db_of_a_linear_receiver():
    errors = []
    for (scenario, frames, stream), roll_off in (link(), 0.35), (link(alpha=0), None):
        estimator = Estimator.for_scenario(scenario, track=True, roll_off=roll_off)
        detector = Detector(scenario.pilots, 8, roll_off=roll_off)
        pairs = ((frame, estimator(frame.y)) for frame in frames)
        symbols = [detector(f.data, r.channel, r.distortion, r.noise_var) for f, r in pairs]
        errors.append(error(symbols, stream.symbols))
    assert errors[0] < 2 * errors[1]


def test_the_compiled_detector_equals_the_plain_steps():
    scenario, frames, stream = link()
    amplitudes = np.linspace(0.01, 8, 400)
    table = SampledCurve(amplitudes**2, scenario.lna(amplitudes + 0j) / amplitudes)
    detector, given = (
        Detector(scenario.pilots, 8, roll_off=0.35),
        (frames[0].data, stream.channels[0]),
    )
    compiled, plain = (detector(*given, g, scenario.noise_var) for g in (table, scenario.lna))
    assert error(compiled, plain) < 1e-3 * error(plain, stream.symbols[0])


def test_a_tracker_rests_and_is_as_good_as_the_loop(monkeypatch):
    (scenario, frames, stream), slow, estimate = link(count=60), [], Gridless._estimate

    def tracked():
        tracker = Estimator.for_scenario(scenario, track=True, roll_off=0.35)
        return error([tracker(frame.y).channel for frame in frames], stream.channels)

    monkeypatch.setattr(Gridless, "_estimate", lambda *given: slow.append(1) or estimate(*given))
    fast = tracked()
    assert len(slow) < 30
    monkeypatch.setattr(FlatChannel, "steady", lambda *_: None)
    assert fast < 1.05 * tracked()


def test_a_linear_receiver_loses_nothing():
    scenario, frames, stream = link(alpha=0)
    ours, plain = (
        Estimator.for_scenario(scenario, roll_off=0.35),
        Estimator(scenario.pilots, 8, "ls"),
    )
    errors = [error([one(f.y).channel for f in frames], stream.channels) for one in (ours, plain)]
    assert errors[0] < 1.02 * errors[1]


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"dead_antennas": 1}, "is dead"), ({"image_db": -25}, "I/Q image")],
    ids=str,
)
def test_faults_are_still_named(settings, words):
    scenario, frames, _ = link(count=2, **settings)
    result = Estimator.for_scenario(scenario, roll_off=0.35)(frames[0].y)
    assert [words in text for text in result.warnings] == [True]


@pytest.mark.parametrize(
    ("pilots", "roll_off"), [(Scenario().pilots, 0.1), (sounding_grid(2, 24), 0.35)]
)
def test_a_wrong_roll_off_is_named(pilots, roll_off):
    with pytest.raises(ValueError, match=f"roll_off is {roll_off}"):
        Estimator(pilots, 8, roll_off=roll_off)
