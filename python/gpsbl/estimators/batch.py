"""Many frames in one call, on several cores where that pays."""

import math
import os
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.core.result import Estimate
from gpsbl.estimators.core.units import InvalidFrameError, check_level
from gpsbl.workers import MAX_WORKERS, Frames, WorkerPool

# A worker takes a second or two to start, so by default less work than this stays in the process.
_WORTH_WORKERS_SECONDS = 4.0
# So many first frames are timed to tell.
_TIMED_FRAMES = 4


class _WorkersEstimator:
    """The job of a worker: an estimator that is built there, from its recipe."""

    def __init__(self, arguments: Callable[[], Callable[..., Estimate]]) -> None:
        self.arguments = arguments
        self._estimator: Callable[..., Estimate] | None = None

    def __call__(self, frames: Frames) -> list[Estimate | Exception]:
        return frames.each(self._estimate)

    def _estimate(self, y: Array, clipped: Array | None) -> Estimate:
        self._estimator = self._estimator or self.arguments()
        return self._estimator(y, clipped=clipped)


class Batches:
    """Runs an estimator over frames. Its workers stay for the next call, and end with it."""

    def __init__(self, recipe: Callable[[], Callable[..., Estimate]], tracks: bool) -> None:
        self._job, self._tracks = _WorkersEstimator(recipe), tracks
        self._pool: WorkerPool | None = None

    def __call__(
        self,
        estimator: Callable[[Array, Array | None], Estimate],
        y: Array,
        workers: int | None,
        clipped: Array | None,
    ) -> list[Estimate]:
        count = _cores() if workers is None else check.integer("workers", workers, 1, MAX_WORKERS)
        if self._tracks and workers not in (None, 1):
            raise ValueError(f"workers is {workers}, but tracking takes the frames one by one")
        frames = _checked(y, clipped)

        def here(part: Frames) -> list[Estimate]:
            results = part.each(estimator)
            if results and isinstance(results[-1], Exception):
                raise results[-1]
            return results

        begun = time.perf_counter()
        results, rest = here(frames.part(0, _TIMED_FRAMES)), frames.part(_TIMED_FRAMES)
        seconds = (time.perf_counter() - begun) / _TIMED_FRAMES * len(rest.y)
        pays = workers or self._pool or seconds > _WORTH_WORKERS_SECONDS
        if self._tracks or count == 1 or not pays or not len(rest.y):
            return results + here(rest)
        # A pool that a failure or Ctrl+C has interrupted is not used again.
        pool, self._pool = self._pool, None
        if pool is None or pool.count != count:
            pool = WorkerPool(count, self._job)
        with closing(pool.map(self._job, [rest])) as finished:
            results += [result for batch in finished for result in batch]
        self._pool = pool
        return results


def _checked(y: Array, clipped: Array | None) -> Frames:
    for index, frame in enumerate(y):
        try:
            check_level(frame)
        except InvalidFrameError as error:
            raise InvalidFrameError(f"frame {index}: {error}") from None
    return Frames(y, clipped if len(y) else None)


def as_shares(clipped: Any, batch: tuple[int, ...], chains: int) -> Array | None:
    """Return each frame's clipped shares, as (count, chains)."""
    if clipped is None:
        return None
    expected = f"expected shares from 0 to 1, of shape {(*batch, chains)} or {(chains,)}"
    try:
        shares = np.asarray(clipped, float)
    except (TypeError, ValueError):
        raise ValueError(f"clipped is no array of real numbers; {expected}") from None
    if shares.shape not in ((*batch, chains), (chains,)):
        raise ValueError(f"clipped has shape {shares.shape}; {expected}")
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError(f"clipped reaches from {shares.min():g} to {shares.max():g}; {expected}")
    return np.broadcast_to(shares, (*batch, chains)).reshape(-1, chains)


def as_times(time: Any, batch: tuple[int, ...]) -> list[float | None]:
    """Return each frame's time, or None for each."""
    if time is None:
        return [None] * math.prod(batch)
    expected = f"expected {' × '.join(map(str, batch))} finite times that rise, one a frame"
    try:
        times = np.asarray(time, float)
    except (TypeError, ValueError):
        raise ValueError(f"time is no array of real numbers; {expected}") from None
    if times.shape != batch:
        raise ValueError(f"time has shape {times.shape}; {expected}")
    if not (np.isfinite(times).all() and (np.diff(times.ravel()) > 0).all()):
        raise ValueError(f"time holds NaN or Inf, or runs backwards; {expected}")
    return times.ravel().tolist()


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, MAX_WORKERS)
