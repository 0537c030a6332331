"""Steady OFDM frames against the loop that is their plain twin, and the relearning between them."""

import numpy as np
import pytest

from gpsbl import AntennaArray, Estimator, OfdmGrid, Scenario, nmse
from gpsbl.estimators.core.gridless import Gridless
from gpsbl.estimators.core.ofdm.relearning import Relearning
from gpsbl.estimators.priors import angle_delay
from gpsbl.model import MovingUsers
from gpsbl.model.grids import sounding_grid

GRID = sounding_grid(2, 96)
# A gap off the centre makes the filters complex, and leaves values to others.
GAPPED = OfdmGrid(128, GRID.subcarriers, GRID.pilots * (np.abs(np.arange(96) - 20) > 3), 9)


def stream(count, doppler=0.3, **settings):
    users = MovingUsers(
        Scenario(**{"grid": GRID, "antennas": 24, "snr_db": 10, "alpha": 0.2} | settings), doppler
    )
    return users.scenario, [users.frame(time) for time in range(count)]


@pytest.fixture
def by_loop(monkeypatch):
    """Gets an entry for each frame that is not steady."""
    calls, estimate = [], Gridless._estimate
    monkeypatch.setattr(Gridless, "_estimate", lambda *given: calls.append(1) or estimate(*given))
    return calls


GAINS = np.exp(0.1j * np.arange(24) ** 2) * (1 + 0.1 * np.sin(np.arange(24)))


@pytest.mark.parametrize(
    ("settings", "options", "most_joint"),
    [
        ({"snr_db": 20}, {}, 48),
        ({"alpha": 0, "grid": GAPPED}, {}, 48),
        ({"grid": sounding_grid(2, 96, sharing="shift")}, {}, 8),
        ({"grid": sounding_grid(2, 48, sharing="turn")}, {}, 48),
        ({"array": AntennaArray.parse("rectangle:2x6:dual")}, {}, 48),
        ({"dc_db": -10, "image_db": -20, "tone_db": -10, "alpha": 0.1}, {}, 48),
        ({"alpha": 0}, {"gains": GAINS}, 48),
    ],
    ids=[
        "combs",
        "gap",
        "shifts by cluster",
        "in turn",
        "two polarisations",
        "DC, image, tone",
        "gains",
    ],
)
def test_a_steady_frame_equals_the_loop(settings, options, most_joint, by_loop, monkeypatch):
    monkeypatch.setattr(angle_delay, "_MOST_JOINT", most_joint)
    scenario, frames = stream(3, 0.02, **settings)
    options = {"track": True, "self_calibrate": False} | options
    fast, plain = (Estimator.for_scenario(scenario, **options) for _ in range(2))
    *first, last = (
        y * options.get("gains", np.ones(24)).reshape(-1, *[1] * (y.ndim - 1)) for y, _ in frames
    )
    fast.batch(first)
    plain.batch(first)
    # The loop takes the last frame, and tests its innovation with the same patience.
    tracker, plain._method._steady = plain._method._tracker, None
    tracker.rested(tracker._known.channel._replace(relearning=True))
    got = fast(last)
    assert len(by_loop) == 4
    expected = plain(last)
    assert nmse(got.channel, expected.channel, rescale=False) < 1e-9
    assert (got.iterations, got.warnings) == (expected.iterations, expected.warnings)
    for figure in "error_var", "noise_var", "residual_db":
        assert getattr(got, figure) == pytest.approx(getattr(expected, figure), rel=1e-3)
    for figure in "compression_db", "compression_std_db", "dc", "tone", "signal_power":
        own, other = (getattr(one.report, figure) for one in (got, expected))
        assert own == pytest.approx(other, rel=1e-3, nan_ok=True)
    assert got.paths[0][0].delay == pytest.approx(expected.paths[0][0].delay, abs=1e-2)


def test_relearning_in_steps_is_as_good_as_at_once(by_loop, monkeypatch):
    scenario, frames = stream(60, grid=sounding_grid(4, 144), antennas=32, alpha=1 / 3)
    fits, best_run = [], Gridless._best_run

    def counted(*given):
        fits.append(not (found := best_run(*given))[0].rested)
        return found

    def error():
        results = Estimator.for_scenario(scenario, track=True).batch([y for y, _ in frames])
        return nmse([one.channel for one in results], [truth for _, truth in frames], False)

    monkeypatch.setattr(Gridless, "_best_run", counted)
    in_steps = error()
    assert sum(fits) == 1
    assert len(by_loop) < 14
    monkeypatch.setattr(Relearning, "step", lambda *_: None)
    assert in_steps < 0.95 * error()
    monkeypatch.setattr("gpsbl.estimators.core.ofdm.channel_model.can_follow", lambda _: False)
    assert in_steps < 1.03 * error()


def test_a_drifting_timing_leaves_a_track_about_as_good_as_cold():
    grid, rng = sounding_grid(4, 288), np.random.default_rng(0)
    scenario = Scenario(grid=grid, antennas=48, snr_db=10, alpha=0)
    users, ramp = MovingUsers(scenario, 0.3), -2j * np.pi * grid.subcarriers / grid.fft_size
    truths = [users.channel(time) * np.exp(0.25 * time * ramp) for time in range(30)]
    frames = [scenario.link.frame(truth, rng).y for truth in truths]
    tracked = Estimator(grid, 48, track=True).batch(frames)[10:]
    cold = Estimator(grid, 48).batch(frames[10::5], workers=1)
    tracked, cold = (
        nmse([one.channel for one in results], truths[10::step])
        for results, step in ((tracked, 1), (cold, 5))
    )
    assert tracked < 1.3 * cold


@pytest.mark.parametrize(
    ("change", "words", "within"),
    [
        ({"dead_antennas": 1}, "is dead", 1),
        ({"absent_users": 1}, "is absent", 1),
        ({"noisy_antennas": 1, "extra_noise_db": 10}, "noisier", 1),
        ({"image_db": -22}, "I/Q image", 70),  # Too weak for the innovation to show.
    ],
    ids=str,
)
def test_a_fault_ends_the_steady_frames(change, words, within):
    scenario, frames = stream(24)
    tracker = Estimator.for_scenario(scenario, track=True)
    assert not tracker.batch([y for y, _ in frames])[-1].warnings
    users = MovingUsers(Scenario(grid=GRID, antennas=24, snr_db=10, alpha=0.2, **change), 0.3)
    results = (tracker(users.frame(24 + time).y) for time in range(within))
    assert any(words in " ".join(result.warnings) for result in results)
