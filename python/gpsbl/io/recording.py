"""A recording of an array's samples, whatever the files behind it."""

import bisect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.limits import MAX_ANTENNAS, MAX_FRAME_VALUES, check_size
from gpsbl.io.stamps import Stamp
from gpsbl.model.ofdm import OfdmGrid

# About 8 MB a read: few calls into Python, and little memory.
CHUNK_VALUES = 1 << 20

Point = tuple[float, float, float]


class SigmfPlace(NamedTuple):
    """A metadata file on disk, the samples of the whole that it covers, and its first's number."""

    meta: Path
    start: int
    samples: int
    first_index: int


@dataclass(frozen=True, kw_only=True)
class Recording:
    """Samples that stay on disk until they are read. `open_recording` makes one.

    Attributes:
        name: What to call it in messages.
        antennas: The number of channels.
        samples: The length of each.
        sample_rate: In hertz, if the files say.
        gaps: The samples before which time jumps, in rising order. No frame spans one.
        frame_length: If it holds frames back to back, with nothing between them, their length.
        pilots: (K, N), if the files hold them.
        grid: The OFDM grid, if they hold one in place of pilots.
        receiver: The arguments of `Estimator` that the files hold, such as `taps` and `array`.
        search: Those of `find_frames` that they hold: `samples_per_symbol`, `roll_off`, `max_lag`.
        scenario: The settings that were noted with the recording.
        files: The files that it is read from.
        notes: What a user should be told about the files.
    """

    name: str
    antennas: int
    samples: int
    _read: Callable[[int, int], Array] = field(repr=False)
    sample_rate: float | None = None
    gaps: tuple[int, ...] = ()
    frame_length: int | None = None
    pilots: Array | None = field(default=None, repr=False)
    grid: OfdmGrid | None = field(default=None, repr=False)
    receiver: Mapping[str, Any] = field(default_factory=dict, repr=False)
    search: Mapping[str, Any] = field(default_factory=dict, repr=False)
    scenario: Mapping[str, Any] = field(default_factory=dict, repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()
    # For joining: the first sample, the one after the last, and the start within a split recording.
    _first: Stamp = field(default=Stamp(), repr=False)
    _end: Stamp = field(default=Stamp(), repr=False)
    _offset: int = field(default=0, repr=False)
    _sigmf: tuple[SigmfPlace, ...] = field(default=(), repr=False)
    # From SigMF's `spatial`: the first channel's place in the array, and each one's position.
    _element: int | None = field(default=None, repr=False)
    _points: tuple[Point | None, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        check_size(self.name, self.antennas, MAX_ANTENNAS, "channels")
        if self.samples < 1:
            raise ValueError(f"{self.name} holds no samples")

    @property
    def carrier(self) -> float | None:
        """The centre frequency at the first sample, in hertz, if the files say."""
        return self._first.frequency

    @property
    def array(self) -> Any:
        """The array as `Estimator` takes it: the one that the files state, or else "ula"."""
        return self.receiver.get("array", "ula")

    def read(self, start: int = 0, count: int | None = None) -> Array:
        """Return (antennas, count) complex64 samples; without `count`, all from `start` on."""
        start = check.integer("start", start, 0, self.samples - 1)
        left = self.samples - start
        count = left if count is None else check.integer("count", count, 1, left)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(self._read(start, start + count), dtype=np.complex64)

    def chunks(self, start: int = 0) -> Iterator[tuple[int, Array]]:
        """Yield the samples from `start` on, in pieces of bounded size that span no gap.

        Each comes with the index of its first sample.
        """
        for index, count in self.pieces(start):
            yield index, self.read(index, count)

    def pieces(self, start: int = 0) -> Iterator[tuple[int, int]]:
        """Yield the first sample and the length of each of those `chunks`, without reading it."""
        step = CHUNK_VALUES // self.antennas
        for first, stop in pairwise((0, *self.gaps, self.samples)):
            for index in range(max(first, start), stop, step):
                yield index, min(step, stop - index)

    def frame_starts(self, length: int, offset: int = 0, period: int | None = None) -> range:
        """Return where whole frames start, if one is at `offset` and they repeat every `period`."""
        length = check.integer("frame length", length, 1)
        check_size("a frame", self.antennas * length, MAX_FRAME_VALUES, "samples")
        offset = check.integer("offset", offset, 0)
        period = length if period is None else check.integer("period", period, length)
        if offset + length > self.samples:
            raise ValueError(
                f"{self.name} has {self.samples:,} samples: too few for a frame of {length} "
                f"at offset {offset:,}"
            )
        return range(offset, self.samples - length + 1, period)

    def spans_gap(self, start: int, length: int) -> bool:
        """Tell whether time jumps inside a frame."""
        index = bisect.bisect_right(self.gaps, start)
        return index < len(self.gaps) and self.gaps[index] < start + length
