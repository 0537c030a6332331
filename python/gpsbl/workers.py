"""The worker pool: hands out frames in batches, and their results back in order."""

import math
import queue
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpsbl import checks as check
from gpsbl.blas import OneBlasThread
from gpsbl.checks import Array
from gpsbl.worker_process import Job, WorkerProcess

MAX_WORKERS = 64
# A batch shares the cost of a message and of a work() call, and is over soon enough to stop.
BATCH_SECONDS = 0.02
MAX_BATCH = 16
# `map` queues about one read of a recording, which keeps the workers busy during the next.
AHEAD_BYTES = 8 << 20

Worker = Callable[..., list[Any]]


class Frames(NamedTuple):
    """Frames y along the first axis, and each one's `clipped` as `Estimator` takes it, if known.

    `doubts` has each one's `SyncedFrame.doubt`, if they come from a search, and `starts` its first
    sample in the stream, if that is known.
    """

    y: Array
    clipped: Sequence[Array | None] | Array | None = None
    doubts: Sequence[str | None] = ()
    starts: Sequence[float | None] = ()

    def part(self, first: int, stop: int | None = None) -> "Frames":
        """Return a view of some of them."""
        clipped = None if self.clipped is None else self.clipped[first:stop]
        return Frames(self.y[first:stop], clipped, self.doubts[first:stop], self.starts[first:stop])

    def each(self, function: Callable[..., Any], *options: Any) -> list[Any]:
        """Return each `function(y, clipped, *options)`. An error takes its place, and ends them."""
        results = []
        try:
            for index, y in enumerate(self.y):
                clipped = None if self.clipped is None else self.clipped[index]
                results.append(function(y, clipped, *options))
        except Exception as error:
            results.append(error)
        return results


_NO_FRAMES = Frames(np.empty(0))


class _Batch(NamedTuple):
    """A queued batch's results to come, and the call that would give them in this thread."""

    future: Future[list[Any]]
    run: Callable[[], list[Any]]


class WorkerPool:
    """Runs `job(frames, *options)`. One worker is a thread; several are processes.

    A loop calls `map`; a block, which is given its frames, calls `start`, `put`, `take` and `stop`.
    BLAS has one thread during a run. The processes stay until `close`, or the pool's end.

    Args:
        count: How many workers.
        job: What they get ready for, so that the first frames do not wait for them.
        apart: For one long run whose caller has work of its own, such as a search. Even one worker
            is then a process, and gets ready while the caller goes on.
        helping: A caller that would wait for such processes takes queued batches itself. That is
            for a job that carries nothing from one frame to the next.
    """

    def __init__(self, count: int, job: Job, apart: bool = False, helping: bool = False) -> None:
        self.count = check.integer("workers", count, 1, MAX_WORKERS)
        self._apart, self._helping = apart, apart and helping
        self._blas = OneBlasThread()
        self._processes: list[WorkerProcess] = []
        self._batches: deque[_Batch] = deque()
        self._finished: deque[Any] = deque()
        self._batch_size = 1
        self._prepare(job)

    def _prepare(self, job: Job) -> None:
        if self._processes or (self.count == 1 and not self._apart):
            return
        self._processes = [WorkerProcess() for _ in range(self.count)]
        if not self._apart:
            with ThreadPoolExecutor(self.count) as threads:
                list(threads.map(lambda worker: worker(job, _NO_FRAMES), self._processes))

    def _join(self, job: Job, worker: Worker) -> None:
        """Let a worker take batches once it is ready. If it dies, its first batch says so."""
        try:
            worker(job, _NO_FRAMES)
        finally:
            self._idle.put(worker)

    @property
    def busy(self) -> bool:
        """Whether results are still to be taken."""
        return bool(self._batches or self._finished)

    def start(self, job: Job) -> None:
        """Begin a run, with nothing left over from the last."""
        self._blas.hold()
        self._threads = ThreadPoolExecutor(self.count, "gpsbl")
        self._batches.clear()
        self._finished.clear()
        self._prepare(job)
        self._idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        workers: list[Worker] = [*self._processes] or [lambda job, *given: job(*given)]
        for worker in workers:
            if self._apart:
                self._threads.submit(self._join, job, worker)
            else:
                self._idle.put(worker)

    def stop(self) -> None:
        """End the run after the batches that have begun, or at once if the workers are apart."""
        if self._apart:
            self.close()
        self._threads.shutdown(cancel_futures=True)
        self._blas.release()

    def close(self) -> None:
        """End the processes. The next run starts new ones."""
        while self._processes:
            self._processes.pop().close()

    def map(
        self, job: Job, pieces: Iterable[Frames], *options: Any
    ) -> Generator[list[Any], None, None]:
        """Run through pieces of any number of frames, and yield the results in order as they come.

        It yields at least once a piece, maybe no result, and waits only when the queue is full or
        the pieces are at an end. An error in reading them is raised after the frames before it.
        """
        pieces, failure = iter(pieces), None
        self.start(job)
        try:
            while True:
                try:
                    frames = next(pieces)
                except StopIteration:
                    break
                except Exception as error:
                    failure = error
                    break
                while True:
                    frames = frames.part(self.put(job, frames, *options, ahead=AHEAD_BYTES))
                    if not len(frames.y):
                        break
                    yield self.take(MAX_BATCH, wait=True)
                while results := self.take(MAX_BATCH, wait=False):
                    yield results
                yield []
            while self.busy:
                yield self.take(MAX_BATCH, wait=True)
        finally:
            self.stop()
        if failure is not None:
            raise failure

    def put(self, job: Job, frames: Frames, *options: Any, ahead: int = 0) -> int:
        """Queue a copy of the first frames, as many as there is room for, and return their number.

        There is room for two batches a worker, or for `ahead` bytes if that is more.
        """
        count, taken = len(frames.y), 0
        size = min(self._batch_size, math.ceil(count / self.count))
        room = max(2 * self.count, ahead // (MAX_BATCH * frames.y[:1].nbytes or 1))
        while taken < count and len(self._batches) <= room:
            batch = frames.part(taken, taken + size)
            batch = batch._replace(y=batch.y.copy())
            future = self._threads.submit(self._run, job, batch, *options)
            self._batches.append(_Batch(future, partial(job, batch, *options)))
            taken += len(batch.y)
        return taken

    def _run(self, job: Job, frames: Frames, *options: Any) -> list[Any]:
        worker, begun = self._idle.get(), time.perf_counter()
        try:
            return worker(job, frames, *options)
        finally:
            self._idle.put(worker)
            in_time = len(frames.y) * BATCH_SECONDS / (time.perf_counter() - begun)
            self._batch_size = min(math.ceil(in_time), MAX_BATCH)

    def take(self, most: int, wait: bool) -> list[Any]:
        """Return up to `most` of the oldest results; with `wait`, at least one.

        A frame's error is raised once all results before it have been handed out.
        """
        if not self._finished and self._batches and (wait or self._batches[0].future.done()):
            while self._helping and not self._batches[0].future.done() and self._help():
                pass
            self._finished.extend(self._batches.popleft().future.result())
        results: list[Any] = []
        while self._finished and len(results) < most:
            if not isinstance(oldest := self._finished[0], Exception):
                results.append(oldest)
            elif results:
                break
            else:
                raise oldest
            self._finished.popleft()
        return results

    def _help(self) -> bool:
        """Run the oldest batch that no worker has begun, and tell whether there was one."""
        for index, batch in enumerate(self._batches):
            if batch.future.cancel():
                done: Future[list[Any]] = Future()
                done.set_result(batch.run())
                self._batches[index] = batch._replace(future=done)
                return True
        return False
