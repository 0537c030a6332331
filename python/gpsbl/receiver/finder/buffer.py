"""The recent samples of an unbroken stretch of the stream, read with the channels put in step."""

from collections import deque

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.finder.frame import Spurs
from gpsbl.receiver.finder.spurs import SpurCanceller

# A long push is worked through in pieces of this many values, which bounds the memory it needs.
_PIECE = 1 << 19


class SampleBuffer:
    """Samples are addressed by their index in the whole stream. Zeros lie outside the stretch.

    Attributes:
        lags: How many samples each channel is behind the earliest, whose indices count.
        first: The index of the stretch's first sample.
        end: That of the next sample to come.
        readers: Those that share the samples, and for which they are kept.
    """

    def __init__(self, lags: Array) -> None:
        self._store = np.zeros((len(lags), 0), np.complex64)
        self.first = self.end = self._origin = self._kept_from = 0
        self.readers: list[Reader] = []
        self.align(lags)

    @property
    def raw(self) -> "SampleBuffer":
        """The buffer that holds the samples as they came."""
        return self

    @property
    def complete(self) -> int:
        """The index up to which every channel has come."""
        return self.end - self._latest

    def holds(self, first: int, end: int) -> bool:
        """Tell whether these samples lie within the stretch, and have come on every channel."""
        return first >= self.first and end <= self.complete

    def align(self, lags: Array) -> None:
        """Read the channels with these lags from now on, less the least of them."""
        self.lags = lags - lags.min()
        self._latest = int(self.lags.max())

    def restart(self) -> None:
        """Begin a new stretch."""
        self.first = self._origin = self._kept_from = self.end

    def forget(self, before: int) -> None:
        """Give up the samples before an index."""
        before = min([before, *(reader.needed_from for reader in self.readers)])
        self._kept_from = min(max(self._kept_from, before), self.end)

    def append(self, samples: Array) -> None:
        """Take the next (M, any number) samples."""
        count = samples.shape[1]
        if self.end + count - self._origin > self._store.shape[1]:
            kept = self._unaligned(self._kept_from, self.end)
            # With as much room again, each sample is moved about once.
            if (size := 2 * (kept.shape[1] + count)) > self._store.shape[1]:
                self._store = np.empty((len(kept), size), np.complex64)
            self._store[:, : kept.shape[1]], self._origin = kept, self._kept_from
        self._unaligned(self.end, self.end + count)[:] = samples
        self.end += count

    def skip(self, count: int) -> None:
        """Count samples that nobody will read, and give up all before them."""
        self.end = self._origin = self._kept_from = self.end + count

    def next_piece(self) -> int:
        """Return how many samples to append at most, before the search goes on."""
        return max(_PIECE // len(self.lags), 256)

    def flush(self) -> None:
        """Make all that was appended readable, since the stretch ends."""

    def reader(self) -> "Reader":
        """Return a new one of the `readers`."""
        self.readers.append(reader := Reader(self))
        return reader

    def removed(self, start: int) -> Spurs | None:
        """Return what was taken off the raw samples at this index, if anything."""
        return self._removed(start + self.lags)

    def _removed(self, starts: Array) -> Spurs | None:
        return None

    def peek(self, first: int, count: int) -> Array:
        """Return what `read` does, but if possible as a view, which lasts until `append`."""
        if self._latest or first < self._kept_from or first + count > self.end:
            return self.read(first, count)
        return self._unaligned(first, first + count)

    def read(self, first: int, count: int, rows: Array | None = None) -> Array:
        """Return a copy of `count` samples from the index `first` on, of all or some channels."""
        lags = self.lags if rows is None else self.lags[rows]
        out = np.zeros((len(lags), count), np.complex64)
        for lag in set(lags.tolist()):
            alike = lags == lag if self._latest else slice(None)
            low, high = max(first + lag, self._kept_from), min(first + lag + count, self.end)
            if low < high:
                part = self._unaligned(low, high)[alike if rows is None else rows[alike]]
                out[alike, low - first - lag : high - first - lag] = part
        return out

    def _unaligned(self, first: int, end: int) -> Array:
        return self._store[:, first - self._origin : end - self._origin]


class SpurFreeBuffer(SampleBuffer):
    """A buffer of the samples without DC and tones. They become readable a block at a time."""

    def __init__(self, lags: Array, canceller: SpurCanceller, block: int) -> None:
        self._raw, self._canceller, self._block = SampleBuffer(lags), canceller, block
        self._spurs: deque[tuple[int, Spurs]] = deque()
        super().__init__(lags)

    @property
    def raw(self) -> SampleBuffer:
        return self._raw

    def align(self, lags: Array) -> None:
        super().align(lags)
        self._raw.align(lags)

    def restart(self) -> None:
        super().restart()
        self._raw.restart()
        self._canceller.restart()
        self._spurs.clear()

    def forget(self, before: int) -> None:
        super().forget(before)
        self._raw.forget(self._kept_from)
        while self._spurs and self._spurs[0][0] + self._block <= self._kept_from:
            self._spurs.popleft()

    def append(self, samples: Array) -> None:
        self._raw.append(samples)
        while self._raw.end - self.end >= self._block:
            self._clean(self.end + self._block)

    def skip(self, count: int) -> None:
        self._raw.skip(count)
        super().skip(self._raw.end - self.end)

    def next_piece(self) -> int:
        # Block by block, the same samples are skipped however the stream is cut into pushes.
        return self.end + self._block - self._raw.end

    def flush(self) -> None:
        if self._raw.end > self.end:
            self._clean(self._raw.end)

    def _removed(self, starts: Array) -> Spurs | None:
        dc, tone = np.zeros((2, len(self.lags)), complex)
        frequency = np.zeros(len(self.lags))
        for first, spurs in self._spurs:
            since = starts - first
            if (own := (since >= 0) & (since < self._block)).any():
                dc[own], frequency[own] = spurs.dc[own], spurs.tone_frequency[own]
                tone[own] = spurs.tone[own] * np.exp(2j * np.pi * frequency[own] * since[own])
        return Spurs(dc, tone, frequency) if dc.any() or tone.any() else None

    def _clean(self, end: int) -> None:
        cleaned, spurs = self._canceller(self._raw._unaligned(self.end, end))
        if spurs.dc.any() or spurs.tone.any():
            self._spurs.append((self.end, spurs))
        super().append(cleaned)


class Reader(SampleBuffer):
    """Reads another buffer's samples with lags of its own. It is not appended to.

    Attributes:
        needed_from: The index before which it has given the samples up.
    """

    def __init__(self, source: SampleBuffer) -> None:
        self._source, self.needed_from, self.readers = source, 0, []
        self._raw: Reader = self if source.raw is source else Reader(source.raw)
        self.align(np.zeros_like(source.lags))
        self.update()

    @property
    def raw(self) -> SampleBuffer:
        return self._raw

    def update(self) -> None:
        """Take note of the samples that the source now holds."""
        for own in self, self._raw:
            own.first, own.end = own._source.first, own._source.end
            own._kept_from = own._source._kept_from

    def align(self, lags: Array) -> None:
        for own in self, self._raw:
            SampleBuffer.align(own, lags)

    def restart(self) -> None:
        self.update()

    def forget(self, before: int) -> None:
        self.needed_from = before

    def _removed(self, starts: Array) -> Spurs | None:
        return self._source._removed(starts)

    def _unaligned(self, first: int, end: int) -> Array:
        return self._source._unaligned(first, end)


def spread_rows(rows: Array, most: int) -> Array:
    """Return up to `most` of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[(np.arange(most) * (len(rows) - 1) / (most - 1)).round().astype(int)]
