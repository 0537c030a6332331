"""One pass over a recording: extract the frames, estimate them, sum them up and save them."""

import os
from collections.abc import Callable
from contextlib import closing

from tqdm import tqdm

from gpsbl.analysis.frames import FrameReader
from gpsbl.analysis.job import Job, samples_of
from gpsbl.analysis.output import Output
from gpsbl.analysis.printout import why_nothing
from gpsbl.analysis.summary import Summary
from gpsbl.io.sigmf.annotations import Annotations
from gpsbl.model.pulse import ROLL_OFF
from gpsbl.streaming.estimation import Estimation

# From so many values on, a recording takes long enough to repay the start of another process.
_LONG_RECORDING = 1 << 24


class Analysis:
    """A job that is checked and ready to run.

    Args:
        job: What to do.
        tell: Takes each line that a user should see at once.

    Attributes:
        output: The estimates on disk, if the job has an output. `save` gives them its name.
        annotations: The frames for the recording's metadata, if the job asks. `save` writes them.
    """

    def __init__(self, job: Job, tell: Callable[[str], None]) -> None:
        self._job, self._tell = job, tell
        self.output = self.annotations = None
        if job.annotate:
            self.annotations = Annotations(
                job.recording, samples_of(job.pilots), job.grid, job.samples_per_symbol
            )
        own = {"pilots": job.pilots, "keep": "last", "users": True}
        if job.samples_per_symbol > 1:
            own["roll_off"] = job.search.get("roll_off", ROLL_OFF)
        self._estimation = Estimation(job.estimator | own)
        if job.output:
            self.output = Output(job.output, job, self._estimation.estimator)
        self._frames = FrameReader(job, self._warn)
        long = job.recording.samples * job.recording.antennas >= _LONG_RECORDING
        apart = long and (os.cpu_count() or 1) > 1
        self._workers = self._estimation.pool(job.workers, self._warn, apart)

    def _warn(self, text: str) -> None:
        self._tell(f"Warning: {text}")

    def run(self) -> Summary:
        """Estimate every frame. If that is interrupted, the finished frames are saved.

        Raises:
            ValueError: No frame is valid; the message gives the likely reason.
        """
        summary = Summary(self._estimation.estimator.channel_shape, self._job.estimator)
        if self.output:
            self.output.create()
        try:
            self._estimate(summary)
        except BaseException:
            if self.output:
                self.output.salvage(self._tell)
            raise
        frames = self._frames
        summary.cut, summary.last_y, summary.diagnosis = frames.cut, frames.last, frames.diagnosis
        summary.removed = frames.removed
        if summary.frames == summary.invalid:
            if self.output:
                self.output.discard()
            raise ValueError(why_nothing(self._job, summary))
        return summary

    def _estimate(self, summary: Summary) -> None:
        frames = self._frames
        with (
            closing(self._workers),
            closing(self._workers.map(self._estimation, frames, bool(self.output))) as finished,
            tqdm(unit=" frames", leave=False, disable=None, delay=0.5) as bar,
        ):
            for results in finished:
                if results := [r._replace(tags=frames.tags.popleft() | r.tags) for r in results]:
                    if self.output:
                        self.output.append(results)
                    if self.annotations:
                        self.annotations.add(result.tags for result in results)
                    summary.add(results)
                share = frames.position / self._job.recording.samples
                bar.set_description_str(f"{share:4.0%} read", refresh=False)
                bar.update(len(results))
