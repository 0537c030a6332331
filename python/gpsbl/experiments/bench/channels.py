"""The time of `gridless` on channels from clean to rich, its worst frames, and its batches."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsbl.estimators import Estimator
from gpsbl.experiments.bench.timing import figure, in_yardsticks, time_frames
from gpsbl.experiments.sweep import TRIAL_DEFAULTS
from gpsbl.experiments.tables import markdown
from gpsbl.io import load_channels
from gpsbl.model import Scenario

RIVALS = ("ls", "lmmse", "nl-e-sbl")
_SMALL = {"antennas": 8, "users": 2, "pilot_length": 61, "shifts": "spaced"}
# The paper's method is slow, so all the rivals get this share of the frames.
_RIVALS_SHARE = 10


class Case(NamedTuple):
    """A row of the table."""

    name: str
    scenario: Scenario
    track: bool = False


def cases(files: Sequence[Path] = ()) -> Iterator[Case]:
    """Yield the built-in rows, and two for each file of a line array's channels."""
    yield Case("Default", Scenario())
    yield Case("Default, tracking", Scenario(), track=True)
    kinds: dict[str, dict[str, Any]] = {
        "Clustered": {"channels": "clustered"},
        **{p.stem: {"channels": p, "antennas": load_channels(p).shape[1]} for p in files},
        "Rayleigh": {"channels": "rayleigh"},
        "8 antennas, tracking": _SMALL,
    }
    for name, settings in kinds.items():
        for snr in (12, 30):
            yield Case(f"{name}, {snr} dB", Scenario(snr_db=snr, **settings), settings is _SMALL)


def channel_table(yardstick: float, count: int, files: Sequence[Path] = ()) -> str:
    """Return the mean and the 99th percentile over `count` frames, beside other methods."""
    rows = []
    for name, scenario, track in list(cases(files)):
        frames = list(scenario.frames(count))
        ours = time_frames(_prepared(scenario, "gridless", track), frames)
        rivals = [
            time_frames(_prepared(scenario, method), frames[: max(count // _RIVALS_SHARE, 1)])
            for method in RIVALS
        ]
        times = (in_yardsticks(timing.seconds, yardstick) for timing in (ours, *rivals))
        errors = (f"{timing.nmse:.2e}" for timing in (ours, *rivals))
        pairs = [cell for pair in zip(times, errors, strict=True) for cell in pair]
        rows.append((name, figure(1e3 * ours.seconds), f"{ours.p99 / ours.seconds:.1f}×", *pairs))
    methods = (cell for method in ("gridless", *RIVALS) for cell in (f"`{method}`", "NMSE"))
    return markdown(("Frames", "ms", "99th percentile", *methods), rows)


def batch_table(count: int, repeats: int) -> str:
    """Return the rate of `Estimator.batch` by the clock, once its workers have started."""
    rows = []
    for name, scenario in (("Default", Scenario()), ("Clustered", Scenario(channels="clustered"))):
        frames = np.array([frame.y for frame in scenario.frames(count)])
        estimator, seconds = _prepared(scenario, "gridless"), np.empty((repeats, 2))
        estimator.batch(frames[:100], workers=2)
        for run, extra in np.ndindex(seconds.shape):
            start = time.perf_counter()
            estimator.batch(frames, workers=1 + extra)
            seconds[run, extra] = time.perf_counter() - start
        one, two = count / seconds.min(axis=0)
        rows.append((name, f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}"))
    return markdown(("Frames", "Frames/s, one core", "Two cores", "Ratio"), rows)


def _prepared(scenario: Scenario, method: str, track: bool = False) -> Estimator:
    estimator = Estimator.for_scenario(scenario, method, track=track)
    for frame in scenario.frames(TRIAL_DEFAULTS["warmup"] if track else 1, seed=1):
        estimator(frame.y)
    return estimator
