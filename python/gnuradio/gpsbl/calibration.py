"""The blocks that measure and apply a calibration."""

import math
import os
from typing import Any

from gnuradio.gpsbl._base import WORK_DONE, SyncBlock, frame_item
from gnuradio.gpsbl._streams import gather, stream_ports
from gpsbl import _checks as check
from gpsbl._checks import Array
from gpsbl.io.files import PathLike, check_output
from gpsbl.receiver import Calibration, Calibrator
from gpsbl.receiver.calibration import MIN_SAMPLES


def as_calibration(calibration: Any, antennas: int) -> Calibration:
    """Return the calibration that a file, an array of gains or a `Calibration` stands for."""
    name = "calibration"
    if isinstance(calibration, str | os.PathLike):
        name, calibration = f"calibration file {calibration}", Calibration.load(calibration)
    elif not isinstance(calibration, Calibration):
        calibration = Calibration(calibration)
    if len(calibration.gains) != antennas:
        raise ValueError(f"{name} is for {len(calibration.gains)} antennas; expected {antennas}")
    return calibration


class apply_calibration(SyncBlock):
    """Divides each antenna's gain and phase out of (M, frame_length) items.

    Args:
        calibration: A calibration file, M complex gains, or a `gpsbl.receiver.Calibration`.
        antennas: M.
        frame_length: Samples an item; 1 for a stream of M-vectors.
    """

    def __init__(self, calibration: Any, antennas: int = 8, frame_length: int = 19) -> None:
        item = frame_item(antennas, frame_length)
        self._shape = antennas, frame_length
        self.set_calibration(calibration)
        super().__init__([item], [item])

    def set_calibration(self, calibration: Any) -> None:
        """Change the calibration."""
        self._calibration = as_calibration(calibration, self._shape[0])

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        frames = self._calibration.apply(input_items[0].reshape(-1, *self._shape))
        output_items[0][:] = frames.reshape(output_items[0].shape)
        return len(frames)


class calibration_sink(SyncBlock):
    """Measures each antenna's gain and phase from one source, writes the file, and ends.

    Args:
        path: The file to write.
        antennas: M.
        samples: How many to measure. A stream that ends sooner is measured as it is.
        skip: Samples to pass over first, while the radio settles.
        overwrite: Whether an existing file may be replaced.
        vector_input: One port of M-vectors, in place of one port per antenna.
        **source: `angle`, `array` and `spacing`, as for `gpsbl.receiver.Calibrator`.

    Attributes:
        calibration: The result, once it is written.
    """

    def __init__(
        self,
        path: PathLike,
        antennas: int = 8,
        *,
        samples: int = 100_000,
        skip: int = 0,
        overwrite: bool = False,
        vector_input: bool = False,
        **source: Any,
    ) -> None:
        self._calibrator = Calibrator(antennas, **source)
        self._path, self._overwrite = check_output(path, overwrite), overwrite
        self._skip = check.integer("skip", skip, 0)
        self._end = self._skip + check.integer("samples", samples, MIN_SAMPLES)
        self._seen = 0
        self.calibration: Calibration | None = None
        super().__init__(stream_ports(antennas, vector_input))

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        count = min(len(input_items[0]), self._end - self._seen)
        if count:
            self._calibrator.add(gather(input_items, count)[:, max(self._skip - self._seen, 0) :])
            self._seen += count
        return count if self._seen < self._end else WORK_DONE

    def stop(self) -> bool:
        if self.calibration is None and self.error is None:
            calibration = self._calibrator.result()
            calibration.save(self._path, overwrite=self._overwrite)
            self.calibration = calibration
            error_db = 10 * math.log10((calibration.error_var or 0) + 1e-30)
            line = f"{self._calibrator.samples} samples, predicted error {error_db:.0f} dB"
            print(f"calibration_sink: wrote {self._path} from {line}\n", end="", flush=True)
        return True
