"""The file that takes the estimates of `gpsbl estimate` as they come, so a kill leaves them."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from gpsbl.analysis.job import Job
from gpsbl.estimators import Estimator
from gpsbl.files.disk import check_output
from gpsbl.io.estimate_columns import columns_for
from gpsbl.io.estimates import EstimateWriter, export_estimates, open_estimates
from gpsbl.streaming.estimation import Result
from gpsbl.streaming.tags import with_every_fault
from gpsbl.wording import counted


def check_no_leftover(output: Path) -> None:
    """Refuse to start over the frames of a killed run, and say how to rescue them."""
    if not output.name or not (path := _path_for(output)).is_file():
        return
    left = f"{path} is from a run that was killed or still goes on"
    try:
        frames = open_estimates(path).shape[0]
    except ValueError as error:
        raise ValueError(f"{left}, and cannot be read ({error}); move it away") from None
    if not frames:
        raise ValueError(f"{left}, and holds no frames; delete it")
    rescued = output.with_stem(f"{output.stem}-rescued") if output.exists() else output
    tool = ["mv", "-i"] if output.suffix.lower() == ".npy" else ["gpsbl", "export"]
    raise ValueError(
        f"{left}, and holds {counted(frames, 'frame')}. To rescue them, run "
        f"`{shlex.join([*tool, str(path), str(rescued)])}`. To estimate again, choose another "
        "--output, or delete that file once it is rescued"
    )


def _path_for(output: Path) -> Path:
    return output.with_name(f"{output.name}.partial.npy")


class Output:
    """OUTPUT.partial.npy, which becomes the output at the end."""

    def __init__(self, output: Path, job: Job, estimator: Estimator) -> None:
        self._output, self._overwrite = output, job.overwrite
        self._path, self._rate, grid = _path_for(output), job.recording.sample_rate, job.grid
        radio = {
            "sample_rate": self._rate,
            "carrier": job.recording.carrier,
            "spacing": self._rate and grid and self._rate / grid.fft_size,
        }
        self._radio = {name: value for name, value in radio.items() if value}
        shape, gridless = estimator.channel_shape, estimator.method == "gridless"
        columns = columns_for(
            shape, grid, report=gridless, paths=bool(job.estimator.get("paths")) and gridless
        )
        self._writer = EstimateWriter(
            self._path,
            shape,
            job.overwrite,
            estimator.frame_shape[0],
            grid.subcarriers if grid else None,
            [*columns, *self._radio, *["time"] * bool(self._rate)],
        )

    def create(self) -> None:
        """Make the file, with no frames in it."""
        self._writer.create()

    def append(self, results: Sequence[Result]) -> None:
        """Put frames on disk, which must hold their curves."""
        tags = [with_every_fault(r.tags) | {"curve": r.curve} | self._radio for r in results]
        if self._rate:
            tags = [
                own | {"time": r.tags["frame_start"] / self._rate}
                for own, r in zip(tags, results, strict=True)
            ]
        self._writer.append(np.array([r.channel for r in results]), tags)

    def save(self) -> None:
        """Turn the file into the output."""
        try:
            if self._output.suffix.lower() == ".npy":
                self._path.replace(check_output(self._output, self._overwrite))
            else:
                export_estimates(self._path, self._output, overwrite=self._overwrite)
                self._path.unlink()
        except (ValueError, OSError) as error:
            raise ValueError(f"{error}. The estimates are kept in {self._path}") from None

    def salvage(self, tell: Callable[[str], None]) -> None:
        """Save the frames of a run that was cut short, if it has any."""
        # Ctrl+C can come in the middle of a write, so the count that holds is the file's.
        if frames := self._writer.frames and open_estimates(self._path).shape[0]:
            tell(f"Stopped after {counted(frames, 'frame')}.")
            self.save()
            tell(f"Wrote {self._output}")
        else:
            self.discard()

    def discard(self) -> None:
        """Remove the file."""
        self._path.unlink(missing_ok=True)
