"""The transmit block of 5G NR's shared uplink channel."""

import bisect
import math
import time
from collections import deque
from typing import Any

import numpy as np
import pmt

from gnuradio.gpsbl._bursts import Bursts, Time
from gnuradio.gpsbl._streams import scatter, stream_ports
from gnuradio.gpsbl._tags import symbol, to_python
from gnuradio.gpsbl.base import SyncBlock, guarded
from gnuradio.gpsbl.transmitter import MAX_GAP
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.nr import Uplink

# After a pause, a timed slot that is more than this behind the computer's clock is passed over.
_LATE_SECONDS = 0.5


class pusch_transmitter(SyncBlock):
    """Sends the PDUs of its message port "pdus" as slots, on one stream for each layer.

    A PDU whose metadata has a `user` is cut into that user's transport blocks. One without is dealt
    to all users in their order, slot after slot. Zeros fill the last block, and those of users who
    have nothing to send. The stream pauses while there are no PDUs, and ends when their sender has.

    With both `length_tag` and `start_time`, the slots are timed bursts, and the silence between
    them is left out of the stream. Slots that adjoin make one burst. A slot that would adjoin a
    burst that has already ended is passed over, and so are those whose time went by in a pause.

    Args:
        uplink: The users and their carrier. If it names `slots`, the others are silent.
        gap: Otherwise each slot is a burst, with so much silence: half before it and half after.
        amplitude: At 1, all layers' data have a mean power of 1 together.
        length_tag: The key of a tag with the length of each slot and its silence; "" adds none.
        vector_output: One port of vectors, in place of one port per layer.
        start_time: When the stream begins on the sink's clock, in seconds or as (whole seconds,
            fraction); with `slots`, that is a radio frame's start. Each burst then gets a
            `tx_time` tag. It should be a second ahead when the flowgraph starts. None adds none.
    """

    def __init__(
        self,
        uplink: Uplink,
        *,
        gap: int = 0,
        amplitude: float = 1.0,
        length_tag: str = "",
        vector_output: bool = False,
        start_time: Time | None = None,
    ) -> None:
        if not isinstance(uplink, Uplink):
            raise ValueError(f"uplink is a {type(uplink).__name__}; expected an Uplink")
        self._uplink, self._gap = uplink, check.integer("gap", gap, 0, MAX_GAP)
        if gap and uplink.slots:
            raise ValueError(f"gap is {gap}, but the uplink's slots have fixed times; expected 0")
        self._sizes = [user.block_size // 8 for user in uplink.users]
        self._queues: list[deque[bytes]] = [deque() for _ in uplink.users]
        tones = sum(12 * user.resource_blocks * user.layers for user in uplink.users)
        self._scale = math.sqrt(uplink.fft_size / tones)
        self._bursts = Bursts(length_tag, start_time, uplink.sample_rate)
        self._unsent: Array = np.zeros((uplink.streams, 0))
        # The next slot's index, those left of its burst, and the position at which the last ended.
        self._slot = self._left = self._position = 0
        self._paused = False
        # The computer's time at which the position was 0.
        self._epoch: float | None = None
        self.set_amplitude(amplitude)
        super().__init__(outputs=stream_ports(uplink.streams, vector_output))
        self.message_port_register_in(symbol("pdus"))
        self.set_msg_handler(symbol("pdus"), self.queue)

    def set_amplitude(self, amplitude: float) -> None:
        """Change the factor on all samples, from the next slot on."""
        self._amplitude = check.number("amplitude", amplitude, 0)

    def set_start_time(self, start_time: Time) -> None:
        """Let the stream go on at this time, for a sink whose clock is known once it is open."""
        self._bursts.set_time(start_time, self._position)
        self._epoch = None

    @guarded
    def queue(self, pdu: Any) -> None:
        """Cut a PDU into transport blocks."""
        if not (pmt.is_pair(pdu) and pmt.is_u8vector(pmt.cdr(pdu)) and pmt.is_dict(pmt.car(pdu))):
            raise ValueError("a message at pdus is no PDU of bytes")
        users = range(len(self._queues))
        if (user := to_python(pmt.dict_ref(pmt.car(pdu), symbol("user"), pmt.PMT_NIL))) is not None:
            users = range(check.integer("a PDU's user", user, 0, len(users) - 1), user + 1)
        data, first = bytes(pmt.u8vector_elements(pmt.cdr(pdu))), 0
        while first < len(data):
            for user in users:
                self._queues[user].append(data[first : (first := first + self._sizes[user])])

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self._epoch is None:
            self._epoch = time.monotonic() - self._position / self._uplink.sample_rate
        if not self._unsent.size:
            if not any(self._queues):
                self._paused = True
                return 0
            if not self._left:
                self._begin_burst(len(output_items), time.monotonic() - self._epoch)
            self._unsent = self._next_slot()
        room = len(output_items[0])
        samples, self._unsent = self._unsent[:, :room], self._unsent[:, room:]
        scatter(samples, output_items)
        return samples.shape[1]

    def _span(self, slot: int) -> tuple[int, int]:
        """Return the positions at which the slot of this index begins and ends."""
        uplink = self._uplink
        frame, place = divmod(slot, len(uplink.numbers))
        start, end = (uplink.start(uplink.numbers[place] + step) for step in (0, 1))
        if uplink.slots:
            return frame * uplink.period + start, frame * uplink.period + end
        first = slot * (end - start + self._gap) + self._gap // 2
        return first, first + end - start

    def _end(self, slot: int) -> int:
        """Return the position at which a slot's part of the stream ends."""
        return self._span(slot)[1] + (0 if self._bursts.idle else self._gap - self._gap // 2)

    def _begin_burst(self, ports: int, seconds: float) -> None:
        self._left = 1
        if self._bursts.idle:
            earliest = self._position + bool(self._slot)
            if self._paused:
                earliest = max(earliest, int((seconds - _LATE_SECONDS) * self._uplink.sample_rate))
            self._slot = self._first_slot_from(earliest)
            self._position = self._span(self._slot)[0]
            for slot in range(self._slot + 1, self._slot + max(map(len, self._queues))):
                if self._span(slot)[0] > self._end(slot - 1):
                    break
                self._left += 1
        length, self._paused = self._end(self._slot + self._left - 1) - self._position, False
        self._bursts.tag(self, ports, self.nitems_written(0), self._position, length)

    def _first_slot_from(self, position: int) -> int:
        slots = range(self._slot, self._slot + position + 1)
        return slots[bisect.bisect_left(slots, position, key=lambda slot: self._span(slot)[0])]

    def _next_slot(self) -> Array:
        uplink = self._uplink
        number = uplink.numbers[self._slot % len(uplink.numbers)]
        payloads = (queue.popleft() if queue else b"" for queue in self._queues)
        blocks = [
            np.unpackbits(np.frombuffer(payload.ljust(size, b"\0"), np.uint8))
            for payload, size in zip(payloads, self._sizes, strict=True)
        ]
        samples = uplink.modulate(uplink.symbols(blocks, number), number)
        (first, last), end = self._span(self._slot), self._end(self._slot)
        samples = np.pad(samples, ((0, 0), (first - self._position, end - last)))
        self._slot, self._left, self._position = self._slot + 1, self._left - 1, end
        return samples * (self._amplitude * self._scale)
