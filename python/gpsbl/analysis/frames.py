"""A job's frames, found by the search or cut at given places."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gpsbl.analysis.impairments import RemovedSpurs
from gpsbl.analysis.job import Job, in_flags, samples_of
from gpsbl.checks import Array
from gpsbl.io.framing import demodulated, frames_at
from gpsbl.io.pilot_symbols import PilotSymbols
from gpsbl.receiver.calibration import as_calibration
from gpsbl.receiver.replay import cut_recording, search_recording
from gpsbl.workers import Frames


class FrameReader:
    """The job's frames, calibrated, as (count, antennas, length) for each piece that is read.

    On OFDM they are after the FFT, and their length is S·F.

    Attributes:
        tags: Those of each frame that was handed out, oldest first, until they are taken.
        position: How many samples have been read.
        cut: How many frames were left out because a gap or an end took a part of them.
        last: The latest frame.
        removed: What the search took off the frames.
        diagnosis: At the end, the likely reason why the search found nothing, or wrong frames.
    """

    def __init__(self, job: Job, warn: Callable[[str], None]) -> None:
        recording = job.recording
        self._diagnose: Callable[[], str | None] = lambda: None
        if isinstance(recording, PilotSymbols):
            self._batches = recording.batches()
        elif job.starts is not None:
            # An FFT or a calibration would hide the converter's rails from the estimator.
            cut = cut_recording if job.grid or job.calibration is not None else frames_at
            self._batches = cut(recording, samples_of(job.pilots), job.starts)
            if grid := job.grid:
                self._batches = (demodulated(batch, grid) for batch in self._batches)
        else:
            try:
                self._batches, self._diagnose = search_recording(
                    recording,
                    job.pilots,
                    job.estimator.get("taps", 1),
                    job.search,
                    lambda text: warn(in_flags(text)),
                )
            except ValueError as error:
                raise ValueError(in_flags(str(error))) from None
        self._calibration = None
        if job.calibration is not None:
            self._calibration = as_calibration(job.calibration, recording.antennas)
        self._limit = job.limit or recording.samples
        self.tags: deque[dict[str, Any]] = deque()
        self.position = self.cut = 0
        self.last: Array | None = None
        self.diagnosis: str | None = None
        self.removed, self._antennas = RemovedSpurs(), recording.antennas

    def __iter__(self) -> Iterator[Frames]:
        left = self._limit
        while left and (batch := next(self._batches, None)) is not None:
            frames = batch.frames[:left]
            if self._calibration is not None:
                frames = self._calibration.apply(frames)
            self.tags.extend(map(batch.tags, range(len(frames))))
            gains = 1 if self._calibration is None else self._calibration.gains
            for spurs in batch.removed[:left]:
                dc, tone, frequency = spurs or np.zeros((3, self._antennas))
                self.removed.add(dc / gains, tone / gains, frequency)
            self.position = batch.position
            self.cut += batch.cut
            if len(frames):
                self.last = frames[-1]
            left -= len(frames)
            doubts = [doubt and in_flags(doubt) for doubt in batch.facts.get("doubt", ())]
            yield Frames(
                frames, batch.facts.get("clipped"), doubts, batch.facts.get("frame_start", ())
            )
        if reason := self._diagnose():
            self.diagnosis = in_flags(reason)
