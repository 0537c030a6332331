"""Batches, other orders of axes, stacked results, and how results print."""

import re

import numpy as np
import pytest

from gpsbl import Estimate, Estimates, Estimator, Scenario, estimate, sounding_grid

CARRIER = Scenario(antennas=8, users=2)
ONE, TWO = (Scenario(antennas=8, users=2, grid=sounding_grid(2, 48, symbols=s)) for s in (1, 2))


def frames(scenario, count=6):
    return np.array([frame.y for frame in scenario.frames(count)])


@pytest.mark.parametrize("scenario", [CARRIER, ONE, TWO])
def test_leading_axes_are_a_batch(scenario):
    y, estimator = frames(scenario), Estimator.for_scenario(scenario, "ls")
    single = [estimator(frame) for frame in y]
    y = y.reshape(2, 3, *y.shape[1:])
    for results in (estimator(y), estimate(y, scenario.grid or scenario.pilots, "ls")):
        assert (results.shape, len(results), results[1].shape) == ((2, 3), 2, (3,))
        assert results.channel.shape == (2, 3, *estimator.channel_shape)
        np.testing.assert_array_equal(results.channel[1, 0], single[3].channel)
        np.testing.assert_array_equal(results[:, 2][0].error_var, results.error_var[0, 2])
        np.testing.assert_array_equal(
            results.channel_at([0, 9])[0, 1], single[1].channel_at([0, 9])
        )
        assert results.users[1].snr_db[1, 2] == single[5].users[1].snr_db
    assert Estimates(single).noise_var.tolist() == [one.noise_var for one in single]


@pytest.mark.parametrize(
    ("scenario", "axes", "arrange"),
    [
        (CARRIER, "samples,antennas,frames", np.transpose),
        (CARRIER, ["antennas", "frames", "samples"], lambda y: y.swapaxes(0, 1)),
        (CARRIER, "samples,antennas", lambda y: y.swapaxes(1, 2)),
        (TWO, "Subcarriers, Symbols, Antennas, Frames", np.transpose),
        (ONE, "subcarriers,symbols,antennas,frames", lambda y: y.T[:, None]),
        (ONE, "subcarriers,antennas,frames", np.transpose),
    ],
)
def test_named_axes_give_the_same_channels(scenario, axes, arrange):
    y, pilots = frames(scenario), scenario.grid or scenario.pilots
    due, named = estimate(y, pilots, "ls").channel, Estimator(pilots, 8, "ls", axes=axes)
    np.testing.assert_array_equal(estimate(arrange(y), pilots, "ls", axes=axes).channel, due)
    np.testing.assert_array_equal(named(arrange(y)).channel, due)
    np.testing.assert_array_equal(Estimates(named.batch(arrange(y))).channel, due)


def test_matlab_may_drop_a_lone_antenna_and_a_lone_symbol_is_no_batch():
    y = frames(TWO, 1)[0, :1]
    found = estimate(y[0].T, TWO.grid, "ls", axes="subcarriers,symbols,antennas")
    np.testing.assert_array_equal(found.channel, estimate(y, TWO.grid, "ls").channel)
    assert isinstance(estimate(frames(ONE, 1)[0][:, None], ONE.grid, "ls"), Estimate)


@pytest.mark.parametrize("scenario", [CARRIER, TWO])
@pytest.mark.parametrize("frame", [0, slice(None)])
def test_the_remedy_for_a_wrong_order_works(scenario, frame):
    y, pilots = frames(scenario)[frame], scenario.grid or scenario.pilots
    with pytest.raises(ValueError, match="give axes=") as refusal:
        estimate(y.T, pilots, "ls")
    found = estimate(y.T, pilots, "ls", axes=re.search('axes="(.*)"', str(refusal.value))[1])
    np.testing.assert_array_equal(found.channel, estimate(y, pilots, "ls").channel)


@pytest.mark.parametrize(
    ("shape", "axes", "message"),
    [
        ((48, 14, 8), "subcarriers,symbols,antennas", "take the pilots' symbols"),
        ((48, 2, 8), "subcarrier,symbols,antennas", "did you mean 'subcarriers'"),
        ((48, 2, 8), "subcarriers,antennas,antennas", "each once"),
    ],
)
def test_bad_axes_are_named(shape, axes, message):
    with pytest.raises(ValueError, match=message):
        estimate(np.ones(shape), TWO.grid, "ls", axes=axes)


def test_a_tracker_takes_one_run_with_its_times_and_prints_its_prediction():
    y, estimator = frames(CARRIER), Estimator.for_scenario(CARRIER, track=True)
    with pytest.raises(ValueError, match="one run of frames"):
        estimator(y.reshape(2, 3, 8, -1))
    assert repr(estimator(y, 0.5 * np.arange(6))).startswith("Estimates of 6 frames")
    with pytest.raises(ValueError, match=r"the last frame's was 2\.5"):
        estimator(y[0], 2.0)
    text = repr(estimator.predict(0.5))
    assert text.startswith("Prediction 0.5 ahead: 8 antennas × 2 users\n")
    assert "residual" not in text


def test_a_result_prints_its_figures_and_warnings_in_a_few_lines():
    y = frames(CARRIER, 2)
    y[1, 3] = 0
    results = estimate(y, CARRIER.pilots)
    text = repr(one := results[1])
    assert len(text.splitlines()) < 10
    for part in (f"residual {one.residual_db:.1f} dB", f"{one.users[1].snr_db:.1f} dB"):
        assert part in text
    assert "Warning: antenna 3 is dead" in text
    assert "Warning: in 1 of 2 frames, antenna 3 is dead" in repr(results)
    assert repr(estimate(y[:0], CARRIER.pilots, "ls")) == "Estimates of no frames"
