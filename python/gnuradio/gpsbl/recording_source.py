"""The source that plays a recording from disk."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pmt

from gnuradio.gpsbl._tags import symbol, write_tags
from gnuradio.gpsbl.base import WORK_DONE, SyncBlock, vector
from gpsbl import OfdmGrid
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.disk import PathLike
from gpsbl.io import Recording, open_recording
from gpsbl.io.framing import Batch, frames_at
from gpsbl.receiver.replay import search_recording, search_settings

_WAKE = "wake"


class recording_source(SyncBlock):
    """Plays a recording from disk as items of shape (M, frame_length), in constant memory.

    Frames are cut at fixed places or, with `pilots`, wherever those are found. Each has the tag
    `frame_start`, and found ones the other tags of `frame_sync`. A `frame_length` of 1 gives
    the plain stream instead, with an `rx_time` tag wherever time jumps. The search logs channels
    that are out of step and, at its end, the likely reason why it found no frames or wrong ones.

    Args:
        path: As for `gpsbl.io.open_recording`, or an open `Recording`.
        frame_length: N. The default is that of `pilots`, or what the recording states, or 1.
        offset: The sample at which the first frame starts.
        period: Samples from the start of one frame to that of the next; None is `frame_length`.
            With `pilots` it is the search's: None learns it, and 0 is none.
        pilots: (K, N) pilots to search for, in place of `offset`. With an `OfdmGrid`,
            the items are (M, S, F) after the FFT, as the Channel Estimator takes them.
        taps: Delay taps per user, for the search.
        max_offset: The largest frequency offset to search and correct, in cycles a symbol, or a
            sample on OFDM.
        frames: Stop after this many items; 0 plays them all.
        repeat: Start over at the end of the recording.
        antennas: M, as for `open_recording`; None takes it from the files.
        datatype: That of raw files, as for `open_recording`.
        verify: Whether to check SigMF checksums, as for `open_recording`.
        axes: The order of an array file's axes, as for `open_recording`.
        samples_per_symbol: For the search, as for `frame_sync`, and so are the next two. None is
            what the recording states, or that block's default.
        roll_off: That of the pulses.
        max_lag: Channels up to so many samples apart are put in step.

    Attributes:
        recording: What is played. Give its `array` to the estimator. Its `receiver` holds that
            and the estimator's other settings, if the metadata has them.
        frames: How many items have been put out.
        cut_frames: How many frames were left out because a gap or an end took a part of them.
        position: How many samples of the recording have been read.
    """

    def __init__(
        self,
        path: PathLike | Sequence[PathLike] | Recording,
        frame_length: int | None = None,
        *,
        offset: int = 0,
        period: int | None = None,
        pilots: Any = None,
        taps: int = 1,
        max_offset: float | None = None,
        frames: int = 0,
        repeat: bool = False,
        antennas: int | None = None,
        datatype: str | None = None,
        verify: bool | None = None,
        axes: str | None = None,
        samples_per_symbol: int | None = None,
        roll_off: float | None = None,
        max_lag: int | None = None,
    ) -> None:
        search = {
            "samples_per_symbol": samples_per_symbol,
            "roll_off": roll_off,
            "max_lag": max_lag,
        }
        for name, value in search.items():
            if pilots is None and value is not None:
                raise ValueError(f"{name} belongs to the search; expected pilots to search for")
        if pilots is not None:
            if not isinstance(pilots, OfdmGrid):
                pilots = check.matrix("pilots", pilots, "(users, pilot length)")
            elif taps != 1:
                raise ValueError(f"taps is {taps!r}, but an OFDM grid takes none")
            span = pilots.length if isinstance(pilots, OfdmGrid) else pilots.shape[1]
            if offset or frame_length not in (None, span):
                raise ValueError(
                    "pilots is given, so frames are searched for and have its length; "
                    "expected no offset or other frame_length"
                )
            frame_length, search["period"], period = span, period, None
        if isinstance(path, Recording):
            recording = path
        else:
            options: dict[str, Any] = {"antennas": antennas, "datatype": datatype, "verify": verify}
            recording = open_recording(path, frame_length=frame_length, axes=axes, **options)
        length = (recording.frame_length or 1) if frame_length is None else frame_length
        self._starts = recording.frame_starts(length, offset, period)
        self._pilots, self._taps, on_grid = pilots, taps, isinstance(pilots, OfdmGrid)
        self._search = search_settings(recording, on_grid, max_offset=max_offset, **search)
        self._diagnose: Callable[[], str | None] = lambda: None
        if on_grid:
            length = pilots.pilots[0].size
        self._length, self._repeat = length, repeat
        self._limit = check.integer("frames", frames, 0)
        self.recording = recording
        self._batches = self._play()
        super().__init__(outputs=[vector(recording.antennas, length)])
        self.message_port_register_in(symbol(_WAKE))
        self.set_msg_handler(symbol(_WAKE), self._woken)
        self._batch, self._taken = Batch(np.empty((0, 0)), {}, 0), 0
        self._frames_before_pass = self._jumps = 0
        self.frames = self.cut_frames = self.position = 0
        for note in recording.notes:
            self.warn(note)
        if pilots is None and length > 1 and "samples_per_symbol" in self._search:
            self.warn("the recording holds shaped pulses, which only a search turns into symbols")

    def _play(self) -> Iterator[Batch]:
        """Return one pass over the recording."""
        recording, starts = self.recording, self._starts
        if self._pilots is not None:
            batches, self._diagnose = search_recording(
                recording, self._pilots, self._taps, self._search, self.warn
            )
            return batches
        if starts.step > 1:
            return frames_at(recording, self._length, starts)
        chunks = recording.chunks(starts.start)
        return (Batch(chunk.T, {}, start + chunk.shape[1]) for start, chunk in chunks)

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self._limit and self.frames == self._limit:
            self._end_pass()
            return WORK_DONE
        if self._taken == len(self._batch.frames) and not self._next_batch():
            return WORK_DONE
        room = min(len(output_items[0]), self._limit - self.frames if self._limit else np.inf)
        items = self._batch.frames[self._taken :][: int(room)]
        output_items[0][: len(items)] = items.reshape(len(items), output_items[0].shape[1])
        for index in range(len(items) if self._batch.facts else 0):
            tags = self._batch.tags(self._taken + index)
            write_tags(self, 0, self.nitems_written(0) + index, tags)
        self._taken += len(items)
        self.frames += len(items)
        if not len(items):
            # After a call without output the scheduler sleeps for 250 ms, or until a message comes.
            # Searching on within this call would keep the flowgraph from stopping.
            self._post(symbol(_WAKE), pmt.PMT_NIL)
        return len(items)

    def _woken(self, message: Any) -> None:
        """The message has done its job by arriving."""

    def _next_batch(self) -> bool:
        """Read on. A batch may be empty, so that a long search can be stopped."""
        batch = next(self._batches, None)
        jumped = self.recording.spans_gap(self.position - 1, 2)
        if batch is None:
            self._end_pass()
            if self.frames == self._frames_before_pass or not self._repeat:
                return False
            self._batches, self._frames_before_pass = self._play(), self.frames
            batch, jumped = next(self._batches), True
        if jumped and not batch.facts:
            self._tag_jump()
        if batch.cut:
            self.warn("a frame was left out: a gap or an end of the recording cuts it")
        self._batch, self._taken, self.position = batch, 0, batch.position
        self.cut_frames += batch.cut
        return True

    def _end_pass(self) -> None:
        """Say what seems wrong with the first pass. Later ones are the same."""
        if self._frames_before_pass:
            return
        reason = self._diagnose()
        if not self.frames:
            why = f": {reason}" if reason and not self.cut_frames else ""
            self.warn(f"no frame was found in {self.recording.name}{why}")
        elif reason:
            self.warn(f"the frames are probably wrong: {reason}")

    def _tag_jump(self) -> None:
        """Mark lost samples as UHD does. The files need not say how many: call it a second."""
        self._jumps += 1
        seconds, fraction = divmod(self.frames / (self.recording.sample_rate or 1.0), 1.0)
        time = pmt.make_tuple(
            pmt.from_uint64(int(seconds) + self._jumps), pmt.from_double(fraction)
        )
        self.add_item_tag(0, self.nitems_written(0), symbol("rx_time"), time)
