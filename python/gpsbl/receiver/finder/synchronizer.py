"""The frame finder's state machine, the same for every waveform."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.finder.alignment import Aligner, lags_in_words
from gpsbl.receiver.finder.ambiguity import Resolver
from gpsbl.receiver.finder.buffer import SampleBuffer
from gpsbl.receiver.finder.diagnosis import Capture, Trials, likely_reason
from gpsbl.receiver.finder.frame import SyncCounts, SyncedFrame
from gpsbl.receiver.finder.parts import Candidate, Correlator, Extracted, Extractor, Geometry
from gpsbl.receiver.finder.period import Period
from gpsbl.receiver.finder.selection import Selector

_LOG = logging.getLogger("gpsbl")


class Synchronizer:
    """Cuts an endless stream per antenna into frames, however it is cut into pushes.

    `FrameFinder` and `OfdmFrameFinder` are this, each with its waveform's parts.

    Args:
        geometry: The frame's extent.
        buffer: The samples, which all parts read.
        correlator: Proposes places.
        extractor: Verifies and cuts the frames.
        aligner: Finds channels that are out of step.
        period: Learns when frames are due.
        trials: What `diagnose` tries. With None the starts are given: nothing is diagnosed, and
            frames may overlap.

    Attributes:
        warn: Is called with a sentence when `lags` change, when frames begin to be in doubt, or
            when they leave their period. It logs that, unless it is replaced.
    """

    def __init__(
        self,
        geometry: Geometry,
        buffer: SampleBuffer,
        correlator: Correlator,
        extractor: Extractor,
        aligner: Aligner,
        period: Period,
        trials: Trials | None,
    ) -> None:
        from gpsbl.estimators.impairments.rails import clipped_share

        self._geometry, self._buffer, self._aligner = geometry, buffer, aligner
        self._correlator, self._extractor, self._clipped = correlator, extractor, clipped_share
        clipped_share(np.zeros((1, 1), np.complex64))  # Compile before the stream starts.
        self._capture = Capture(geometry, buffer, trials) if trials else None
        self._overlap, self._spacing = (geometry.overlap, geometry.spacing) if trials else (0, 0)
        self._period, self._resolver = period, Resolver(geometry, period)
        self._lead = 2 * geometry.before + geometry.pilots
        self._history = aligner.max_lag + self._lead + geometry.pilots
        self._history += 2 * trials.length if trials else 0
        self._frames = self._cut_frames = self._gaps = 0
        self._passed = self._covered = self._covered_until = 0
        self.warn: Callable[[str], object] = _LOG.warning
        self._begin_stretch()

    @property
    def counts(self) -> SyncCounts:
        """The tallies so far. They are complete after `finish`."""
        passed = max(self._passed, self._buffer.first, self._covered_until)
        return SyncCounts(self._frames, self._cut_frames, self._gaps, passed - self._covered)

    @property
    def lags(self) -> tuple[int, ...]:
        """How many samples each channel is behind the earliest. Frames are cut accordingly."""
        return tuple(self._buffer.lags.tolist())

    @property
    def period(self) -> float | None:
        """The samples from one frame to the next, if that is given or has been learned."""
        return self._period.samples or None

    def diagnose(self) -> str | None:
        """Return the likely reason why no frame was found or the frames do not fit, or None.

        It tries swapped I and Q, other sample rates and a wide offset on an excerpt of the stream.
        That can take seconds, and another thread may go on pushing meanwhile.
        """
        if self._capture is None or (excerpt := self._capture.excerpt) is None:
            return None
        return likely_reason(excerpt, self._capture.trials)

    def push(self, samples: Any) -> list[SyncedFrame]:
        """Take the next (M, any number) samples, and return the frames that are now certain."""
        samples, antennas = np.asarray(samples), len(self._buffer.lags)
        if samples.ndim != 2 or len(samples) != antennas or samples.dtype.kind not in "iufc":
            raise ValueError(
                f"samples has shape {samples.shape} and type {samples.dtype}; "
                f"expected numbers of shape ({antennas}, samples)"
            )
        return self.pull(lambda first, count: samples[:, first : first + count], samples.shape[1])

    def pull(self, read: Callable[[int, int], Array], count: int) -> list[SyncedFrame]:
        """Do as `push` with the next `count` samples, but read only those that are needed.

        `read` takes the first of them that is wanted, counted from 0, and how many.
        """
        frames, done, buffer = [], 0, self._buffer
        while left := count - done:
            idle = self._scanned - self._lead - self._aligner.lookback - buffer.raw.end
            if idle > 0 and not (self._waiting or self._selector.candidates or buffer.readers):
                buffer.skip(step := min(idle, left))
            else:
                buffer.append(read(done, step := min(buffer.next_piece(), left)))
            frames += self._advance(ended=False)
            done += step
        return frames

    def gap(self) -> list[SyncedFrame]:
        """Announce that samples were lost here, and return the frames that were held back."""
        self._gaps += self._buffer.raw.end > self._buffer.first
        return self.finish()

    def finish(self) -> list[SyncedFrame]:
        """Announce the end of the stream, and return the frames that were held back."""
        if self._buffer.raw.end == self._buffer.first:
            return []
        self._buffer.flush()
        frames = self._advance(ended=True)
        self._begin_stretch()
        return frames

    def _begin_stretch(self) -> None:
        """Start an unbroken run of samples.

        The search extends into the zeros before and after it, so that a cut frame is seen where it
        is and dropped, and not taken for a whole one some samples off.
        """
        for part in self._buffer, self._correlator, self._aligner, self._period, self._resolver:
            part.restart()
        self._doubt = ""
        self._free_from = self._buffer.first - self._geometry.pilots
        self._search_from(self._free_from)

    def _search_from(self, start: int) -> None:
        self._scanned, self._selector = start, Selector(self._overlap, self._geometry.far)
        self._waiting: Candidate | None = None
        self._acquired = False

    def _advance(self, ended: bool) -> list[SyncedFrame]:
        """Settle frames and scan in turns, until either needs more samples."""
        frames: list[SyncedFrame] = []
        while True:
            accepted, lags = self._accept(ended)
            frames += self._put_out(accepted)
            if self._waiting is None:
                found, scanned = self._correlator.scan(self._scanned, ended)
                if scanned == self._scanned:
                    break
                self._selector.candidates += found
                self._scanned = scanned
            elif lags is None:
                break
            else:
                self._realign(self._waiting, lags)
        if self._resolver.is_holding:
            frames += self._counted(self._resolver.release(math.inf if ended else self._buffer.end))
        if self._capture:
            self._capture.watch([], ended)
        oldest = self._waiting or next(iter(self._selector.candidates), None)
        self._passed = min(
            oldest.start if oldest else self._scanned, self._scanned, self._buffer.end
        )
        self._buffer.forget(self._passed - self._history)
        return frames

    def _accept(self, ended: bool) -> tuple[list[Candidate], Array | None]:
        """Return the next whole frames, up to one that must wait or that shows these new lags."""
        geometry, buffer = self._geometry, self._buffer
        accepted: list[Candidate] = []
        while frame := self._waiting or self._next_winner(ended):
            self._waiting, end = frame, frame.start + geometry.length
            radius = self._aligner.radius(frame) if self._acquired else 0
            if end + geometry.after + radius > buffer.complete and not ended:
                break
            if not self._acquired:
                acquired = self._extractor.acquire(frame)
                self._waiting = acquired and self._resolver.choose(acquired, self._free_from)
                self._acquired = self._waiting is not None
                continue
            # Channels that are out of step blur the timing, so a frame may only seem cut.
            nearly_whole = buffer.holds(frame.start + geometry.slack, end)
            if nearly_whole and (lags := self._aligner.check(frame, radius)) is not None:
                return accepted, lags
            self._waiting, self._acquired = None, False
            if confirmed := self._extractor.confirm(frame):
                self._free_from = frame.start + self._spacing
                if confirmed.whole:
                    accepted.append(confirmed)
                    self._note(confirmed)
                else:
                    self._cut_frames += 1
                    self._aligner.restart()
        return accepted, None

    def _next_winner(self, ended: bool) -> Candidate | None:
        complete = ended and self._scanned >= self._buffer.end
        # Where only the places that are due are searched, no rival can follow.
        known_until = math.inf if complete or self._following else self._scanned
        return self._selector.next(known_until, self._free_from)

    def _note(self, frame: Candidate) -> None:
        """Learn from a whole frame where the next one is to be looked for."""
        self._resolver.note(frame)
        if not self._capture:
            return
        slack = self._geometry.slack
        if not frame.doubt or all(abs(one.start - frame.start) < slack for one in frame.rivals):
            self._period.note(frame.start, self.warn)
        if self._period.is_followed:
            self._search_from(self._free_from)
        else:
            self._scanned = max(self._scanned, self._free_from - self._overlap)

    @property
    def _following(self) -> bool:
        due = self._period.due(self._scanned - self._spacing)
        return self._period.is_followed and due is not None and not due[1]

    def _realign(self, frame: Candidate, lags: Array) -> None:
        """Add the lags that a frame showed, and search again from before it."""
        lags = lags + self._buffer.lags
        self._buffer.align(lags)
        self._period.restart()
        self.warn(lags_in_words(self.lags))
        self._search_from(frame.start + int(lags.min()) - self._geometry.pilots)

    def _put_out(self, accepted: list[Candidate]) -> list[SyncedFrame]:
        """Cut the frames out. One that is in doubt is cut in every reading, and held back."""
        if not accepted:
            return []
        resolver, extract = self._resolver, self._extractor.extract
        if not resolver.is_holding and not any(frame.doubt for frame in accepted):
            frames = [self._synced(parts) for parts in extract(accepted)]
            self._cut_frames += len(accepted) - len(frames)
            if self._capture:
                self._capture.watch(frames, False)
            return self._counted(frames)
        for frame in accepted:
            if not (own := [self._synced(parts) for parts in extract([frame])]):
                self._cut_frames += 1
                continue
            if self._capture:
                self._capture.watch(own, False)
            for rival in frame.rivals if frame.doubt else ():
                own.append(next(map(self._synced, extract([rival])), own[0]))
            resolver.hold([frame, *frame.rivals], own)
        return self._counted(resolver.release(self._buffer.end))

    def _synced(self, parts: Extracted) -> SyncedFrame:
        buffer, (first, y, data, offset, match) = self._buffer, parts
        start, lags = round(first), self.lags if buffer.lags.any() else ()
        clipped = self._clipped(buffer.raw.peek(start, self._geometry.length))
        timing, removed = float(first - start), buffer.removed(start)
        return SyncedFrame(start, y, data, offset, match, timing, lags, clipped, removed)

    def _counted(self, frames: list[SyncedFrame]) -> list[SyncedFrame]:
        for frame in frames:
            if frame.doubt not in ("", self._doubt):
                self.warn(frame.doubt)
            self._doubt, end = frame.doubt, frame.start + self._geometry.length
            self._covered += end - max(frame.start, self._covered_until)
            self._covered_until = end
        self._frames += len(frames)
        return frames


def find_all(samples: Any, make: Callable[[int], Synchronizer]) -> list[SyncedFrame]:
    """Return the frames of a whole recording, and log the diagnosis. `make` takes the antennas."""
    samples = np.asarray(samples)
    if samples.ndim != 2:
        raise ValueError(f"samples has shape {samples.shape}; expected (antennas, samples)")
    finder = make(len(samples))
    frames = finder.push(samples) + finder.finish()
    if reason := finder.diagnose():
        _LOG.warning(reason if frames else f"no frame was found: {reason}")
    return frames
