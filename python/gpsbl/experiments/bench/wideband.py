"""Time and memory on OFDM: the wideband scenario at 10 dB, and larger ones."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from gpsbl.estimators import Estimator
from gpsbl.experiments.bench.scaling import _in_new_process, _peak_megabytes
from gpsbl.experiments.bench.timing import Timing, figure, in_yardsticks, time_frames
from gpsbl.experiments.tables import markdown
from gpsbl.model import Frame, Scenario
from gpsbl.model.grids import sounding_grid

# 30 km/h at 3.5 GHz, in cycles from one sounding to the next 5 ms later.
DRIVING = 0.49
_COLUMNS = "Method", "ms a frame", "99th percentile", "Yardsticks", "NMSE"
_METHODS: dict[str, dict[str, Any]] = {
    "`ls`": {"method": "ls"},
    "`lmmse`, filter prepared": {"method": "lmmse"},
    "`gridless`": {},
    "`gridless`, tracking": {"track": True},
    "`gridless`, tracking, `smooth=False`": {"track": True, "smooth": False},
    "`gridless`, tracking and predicting": {"track": True, "predict": True},
}
# Frames that each estimator sees before it is timed.
_WARM_UP = 10


class Size(NamedTuple):
    """A receiver, and how its users share the subcarriers."""

    antennas: int
    subcarriers: int
    users: int = 4
    sharing: str = "comb"

    def scenario(self, **settings: Any) -> Scenario:
        grid = sounding_grid(self.users, self.subcarriers, sharing=self.sharing)
        return Scenario(grid=grid, antennas=self.antennas, snr_db=10, **settings)


WIDEBAND, CARRIER = Size(64, 288), Size(64, 3276)
# Ten times the subcarriers and the antennas, and cyclic shifts beside combs.
SIZES = (
    WIDEBAND,
    Size(64, 2880),
    Size(640, 288),
    Size(64, 288, sharing="shift"),
    Size(64, 3264, 12),
    Size(64, 3264, 12, "shift"),
)


def speed_table(
    yardstick: float, count: int = 120, moving: Any = None, size: Size = WIDEBAND
) -> str:
    """Return each method's time over `count` frames of driving users.

    `moving` is a file of such users' paths, in place of the simulated clusters.
    """
    scenario = size.scenario(**{"doppler": DRIVING} if moving is None else {"channels": moving})
    frames, rows = list(scenario.frames(_WARM_UP + count + 1)), []
    for label, options in _METHODS.items():
        timing = _time_stream(scenario, frames, **options)
        times = (figure(1e3 * seconds) for seconds in (timing.seconds, timing.p99))
        rows.append((label, *times, in_yardsticks(timing.seconds, yardstick), f"{timing.nmse:.2e}"))
    return markdown(_COLUMNS, rows)


def _time_stream(
    scenario: Scenario, frames: Sequence[Frame], predict: bool = False, **options: Any
) -> Timing:
    """Time all but the first frames and the last. A prediction is scored on the next frame."""
    estimator = Estimator.for_scenario(scenario, **options)

    def step(y: Any) -> Any:
        result = estimator(y)
        return estimator.predict() if predict else result

    pairs = [Frame(now.y, (then if predict else now).channel) for now, then in pairwise(frames)]
    for frame in pairs[:_WARM_UP]:
        step(frame.y)
    return time_frames(step, pairs[_WARM_UP:])


def size_table(count: int = 4) -> str:
    """Return the time and peak memory of `gridless` at each size, from `count` large frames."""
    results = [
        _in_new_process(_time_size, size, count * (5 if size == WIDEBAND else 1)) for size in SIZES
    ]
    rows = [
        (
            f"{size.antennas} × {size.subcarriers}",
            f"{size.users} on {'combs' if size.sharing == 'comb' else 'cyclic shifts'}",
            *(figure(1e3 * seconds) for seconds in (timing.seconds, timing.p99)),
            f"{timing.seconds / results[0][0].seconds:.1f}×",
            f"{timing.nmse:.2e}",
            f"{peak:.0f}",
            *(cell for one in linear for cell in (figure(1e3 * one.seconds), f"{one.nmse:.2e}")),
        )
        for size, (timing, peak, linear) in zip(SIZES, results, strict=True)
    ]
    columns = "Antennas × subcarriers", "Users", *_COLUMNS[1:3], "Growth", "NMSE", "Peak MB"
    return markdown((*columns, "`ls`, ms", "NMSE", "`lmmse`, ms", "NMSE"), rows)


def _time_size(size: Size, count: int) -> tuple[Timing, float, list[Timing]]:
    scenario = size.scenario()
    first, frames = next(scenario.frames(1, seed=1)), list(scenario.frames(count))

    def timed(method: str) -> Timing:
        estimator = Estimator.for_scenario(scenario, method)
        estimator(first.y)
        return time_frames(estimator, frames)

    own, peak = timed("gridless"), _peak_megabytes()
    return own, peak, [timed("ls"), timed("lmmse")]
