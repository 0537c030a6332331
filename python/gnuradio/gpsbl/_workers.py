"""A queue of frames that threads work on, whose results come back in order."""

import contextlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

# Frames in the queue, beyond those that keep the threads busy.
BACKLOG = 16
# How long results are gathered, so that the cost of a work() call is shared among them.
GATHER_SECONDS = 0.02


class OrderedWorkers:
    """Runs `job(item)` for each item on a pool of threads."""

    def __init__(self, job: Callable[[Any], Any], threads: int) -> None:
        self._job = job
        self._threads = threads
        self._reserve = 2 * threads
        self._queue: deque[Future[Any]] = deque()

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def room(self) -> int:
        """How many more items may be put in."""
        return self._reserve + BACKLOG - len(self._queue)

    def start(self) -> None:
        """Start the threads, with an empty queue."""
        self._pool = ThreadPoolExecutor(self._threads, "gpsbl")
        self._queue.clear()

    def stop(self) -> None:
        """End the threads after the items that they have begun."""
        self._pool.shutdown(cancel_futures=True)

    def put(self, item: Any) -> None:
        """Add an item."""
        self._queue.append(self._pool.submit(self._job, item))

    def take(self, most: int, wait: bool) -> list[Any]:
        """Return up to `most` of the oldest results; with `wait`, at least one.

        A job's exception is raised once all results before it have been handed out.
        """
        if (spare := min(most, len(self._queue) - self._reserve)) > 1:
            _wait(self._queue[spare - 1], GATHER_SECONDS)
        if wait:
            _wait(self._queue[0], None)
        results: list[Any] = []
        while self._queue and len(results) < most and (oldest := self._queue[0]).done():
            if results and oldest.exception():
                break
            results.append(self._queue.popleft().result())
        return results


def _wait(future: Future[Any], seconds: float | None) -> None:
    with contextlib.suppress(TimeoutError):
        future.exception(seconds)
