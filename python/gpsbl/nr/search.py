"""The search for slots: the OFDM frame finder on each slot number's DMRS, over one buffer."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.nr.dmrs import SLOT_SYMBOLS
from gpsbl.nr.uplink import Uplink
from gpsbl.receiver.finder import SyncCounts, SyncedFrame
from gpsbl.receiver.finder.buffer import Reader, SampleBuffer
from gpsbl.receiver.finder.parts import Candidate, Correlator, Extracted, Extractor
from gpsbl.receiver.ofdm import OfdmFrameFinder
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.ofdm.rows import phasors


@dataclass(frozen=True, kw_only=True)
class SyncedSlot(SyncedFrame):
    """A frame whose y is the whole slot, (M, 14, F), as `PuschReceiver` takes it."""

    number: int


class SlotFinder:
    """Finds an uplink's slots in a stream, in their order. It is used as `OfdmFrameFinder` is.

    The stream is searched for the first of its slot numbers, which tells where the others are due.
    On few resource blocks, one symbol's DMRS can pass for that of another slot number. But slots do
    not overlap, so of those that would, only the one that matches best is kept.

    Args:
        uplink: The users and their carrier.
        antennas: The number of streams, M.
        **options: `max_offset`, `average` and `max_lag`, as for `OfdmFrameFinder`.

    Attributes:
        warn: Is called with a sentence, as that of `OfdmFrameFinder` is.
    """

    def __init__(self, uplink: Uplink, antennas: int, **options: Any) -> None:
        first, *others = uplink.numbers
        self._finders = [leader := _OneNumber(uplink, first, antennas, None, **options)]
        self._finders += [_OneNumber(uplink, n, antennas, leader, **options) for n in others]
        self.warn: Callable[[str], object] = self._finders[0].warn
        self._held, self._remarks, self._warned = list[SyncedSlot](), list[str](), set[str]()
        self._length = min(finder.length for finder in self._finders)
        # Slots that start closer than this overlap by more than half a symbol.
        self._apart = self._length - uplink.fft_size // 2
        self._uplink, self._found, self._gaps = uplink, Counter[int](), 0
        self._last: SyncedSlot | None = None
        for finder in self._finders:
            finder.warn = self._remarks.append

    @property
    def counts(self) -> SyncCounts:
        """The tallies so far."""
        each, slots = [finder.counts for finder in self._finders], self._found.total()
        skipped = each[0].skipped_samples - (slots - each[0].frames) * self._length
        return SyncCounts(slots, sum(one.cut_frames for one in each), self._gaps, max(skipped, 0))

    @property
    def lags(self) -> tuple[int, ...]:
        """How many samples each channel is behind the earliest."""
        return self._busiest.lags

    def diagnose(self) -> str | None:
        """Return the likely reason why no slot was found or the slots do not fit, or None."""
        return self._busiest.diagnose()

    def push(self, samples: Any) -> list[SyncedSlot]:
        """Take the next (M, any number) samples, and return the slots that are now certain."""
        leader, *others = self._finders
        self._hold([leader.push(samples), *(finder.catch_up() for finder in others)])
        searched, found = min(finder.searched for finder in self._finders), self._finders[0].found
        found[:] = [one for one in found if one.start > searched - 2 * self._uplink.period]
        settled = min(searched, *(finder.held_from for finder in self._finders))
        return self._release(settled - self._length if others else math.inf)

    def gap(self) -> list[SyncedSlot]:
        """Announce that samples were lost here, and return the slots that were held back."""
        self._gaps += self._finders[0].has_samples
        return self.finish()

    def finish(self) -> list[SyncedSlot]:
        """Announce the end of the stream, and return the slots that were held back."""
        if self._finders[0].has_samples:
            self._hold([finder.catch_up(ended=True) for finder in self._finders])
            for finder in self._finders:
                finder.begin_stretch()
        slots, self._last = self._release(math.inf), None
        return slots

    @property
    def _busiest(self) -> OfdmFrameFinder:
        return max(self._finders, key=lambda finder: self._found[finder.number])

    def _hold(self, found: list[list[SyncedFrame]]) -> None:
        for finder, frames in zip(self._finders, found, strict=True):
            self._held += [SyncedSlot(**vars(frame), number=finder.number) for frame in frames]
        # A slot's doubt is told only if the slot is kept.
        self._tell(set(self._remarks) - {slot.doubt for slot in self._held})
        self._remarks.clear()

    def _release(self, until: float) -> list[SyncedSlot]:
        """Return the slots that start up to that sample, and that no better one overlaps."""
        kept: list[SyncedSlot] = []
        for slot in sorted(self._held, key=lambda slot: -slot.match):
            if all(abs(slot.start - other.start) >= self._apart for other in kept):
                kept.append(slot)
        slots = sorted((slot for slot in kept if slot.start <= until), key=lambda slot: slot.start)
        self._held = [slot for slot in kept if slot.start > until]
        self._found.update(slot.number for slot in slots)
        self._tell({slot.doubt for slot in slots if slot.doubt})
        for slot in slots if self._uplink.slots else ():
            if self._last and (due := self._due_after(self._last)) < slot.start - self._length / 2:
                self.warn(f"slots are missing: no DMRS was found from sample {due} to {slot.start}")
            self._last = slot
        return slots

    def _due_after(self, slot: SyncedSlot) -> int:
        """Return where the next of the uplink's slots should start."""
        uplink = self._uplink
        waits = (uplink.start(number) - uplink.start(slot.number) for number in uplink.numbers)
        return slot.start + min(wait % uplink.period or uplink.period for wait in waits)

    def _tell(self, texts: set[str]) -> None:
        """Warn once of what all the finders notice."""
        for text in sorted(texts - self._warned):
            self.warn(text)
        self._warned = texts or self._warned


class _OneNumber(OfdmFrameFinder):
    """The finder of the slots that have one number, and so one DMRS sequence.

    With a `leader`, it reads that one's samples, and only where its slots say that others are due.

    Attributes:
        found: A leader's latest slots, without their values.
    """

    def __init__(
        self,
        uplink: Uplink,
        number: int,
        antennas: int,
        leader: "_OneNumber | None",
        **options: Any,
    ) -> None:
        self._shared: Reader | None = leader._buffer.reader() if leader else None
        options |= {"period": 0} if leader else {}
        after = SLOT_SYMBOLS - 1 - max(user.dmrs_symbols[-1] for user in uplink.users)
        super().__init__(uplink.grid(number), antennas, data_symbols=after, **options)
        self.number, self.length = number, uplink.start(number + 1) - uplink.start(number)
        self.found: list[Candidate] = []
        note = (lambda _: None) if leader else self.found.append
        self._extractor = _WholeSlots(
            self._extractor, self._buffer, uplink, number, self.length, note
        )
        if leader:
            later = uplink.start(number) - uplink.start(leader.number)
            self._correlator = _WhereDue(
                self._correlator, self._buffer, leader, later, uplink.period
            )

    @property
    def searched(self) -> int:
        """No later slot starts before this sample."""
        return self._passed

    @property
    def held_from(self) -> float:
        """The sample from which earlier slots, being in doubt, have yet to come out."""
        return self._resolver.held_from

    @property
    def has_samples(self) -> bool:
        """Whether any have come since the last gap."""
        return self._buffer.raw.end > self._buffer.first

    def catch_up(self, ended: bool = False) -> list[SyncedFrame]:
        """Return the frames in the samples that the leader has been given."""
        if self._shared:
            self._shared.update()
        elif ended:
            self._buffer.flush()
        return self._advance(ended)

    def begin_stretch(self) -> None:
        """Start anew, after all have caught up with the end of the last one."""
        self.found.clear()
        self._begin_stretch()

    def _new_buffer(self, antennas: int, layout: OfdmLayout, block: int) -> SampleBuffer:
        return self._shared or super()._new_buffer(antennas, layout, block)


@dataclass(frozen=True)
class _WhereDue:
    """A `Correlator` that proposes one place in each `period`, so much `later` than the leader's.

    It falls back on the `search` only in a stretch that ends without any slot of the leader.
    """

    search: Correlator
    buffer: SampleBuffer
    leader: _OneNumber
    later: int
    period: int

    def restart(self) -> None:
        self.search.restart()

    def scan(self, start: int, ended: bool) -> tuple[list[Candidate], int]:
        leader, period = self.leader, self.period
        if ended and not leader.found:
            return self.search.scan(start, ended)
        reach = period + 2 * leader.length
        if start >= self.buffer.end if ended else start + reach > leader.searched:
            return [], start
        if not (near := [one for one in leader.found if abs(one.start - start) < reach]):
            return [], start + period
        best = max(near, key=lambda one: one.score)
        place = start + (best.start + self.later - start) % period
        due = [Candidate(place, 0.0, best.offset, due=True)]
        return due if place < self.buffer.end or not ended else [], place + leader.length


@dataclass(frozen=True)
class _WholeSlots:
    """An `Extractor` that demodulates the data between the DMRS too."""

    dmrs: Extractor
    buffer: SampleBuffer
    uplink: Uplink
    number: int
    length: int
    note: Callable[[Candidate], None]

    def acquire(self, candidate: Candidate) -> Candidate | None:
        return self.dmrs.acquire(candidate)

    def confirm(self, frame: Candidate) -> Candidate | None:
        return self.dmrs.confirm(frame)

    def extract(self, frames: list[Candidate]) -> list[Extracted]:
        found = self.dmrs.extract(frames)
        for one in found:
            self.note(Candidate(round(one.start), one.match, one.offset))
        return [one._replace(y=self._demodulated(one)) for one in found]

    def _demodulated(self, frame: Extracted) -> Array:
        samples = self.buffer.peek(round(frame.start), self.length)
        with np.errstate(invalid="ignore", over="ignore"):
            samples = samples * phasors(frame.offset, self.length)
            return self.uplink.demodulate(samples, self.number).astype(np.complex64)
