"""The source that takes an array's samples from ZeroMQ sockets."""

import threading
import time
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gnuradio.gpsbl._radio_tags import RadioTags
from gnuradio.gpsbl._sample_queue import Piece, SampleQueue
from gnuradio.gpsbl._streams import scatter, stream_ports
from gnuradio.gpsbl._tags import time_tag, write_tags
from gnuradio.gpsbl.base import SyncBlock, guarded
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.limits import MAX_ANTENNAS

# The samples of all antennas together that may wait for the flowgraph: 64 MB.
QUEUE_VALUES = 1 << 23
SILENCE_SECONDS = 2.0
# The longest wait at a time, so that the flowgraph can be stopped.
_WAIT_SECONDS = 0.05
_TOO_SLOW = "the flowgraph does not keep up; lower the sample rate or the frame rate"
_DROPPED = "the sender dropped them, as its indices show"


class zeromq_source(SyncBlock):
    """Receives complex floats over ZeroMQ, keeps the antennas in step, and reports lost samples.

    The first sample and the first after a loss have an `rx_time` tag, as from a USRP, so that the
    blocks behind see the gap. Losses in this computer are always seen. Those at the sender are seen
    if it passes tags, as GNU Radio's sinks can. The tags are then handed on, and keep several
    sockets in step. The log says why, when no samples come.

    Args:
        address: Where the sender has bound, such as "tcp://127.0.0.1:5555". Several, in a list or
            with commas between, share the antennas equally and in their order.
        antennas: M. A socket with several carries one sample of each in turn.
        sample_rate: In hertz, for the tags.
        socket: "sub" for a sender's PUB socket, or "req" for a REP socket, as srsRAN's radio has
            for each channel. That sender waits for the flowgraph, so nothing is lost.
        vector_output: One port of M-vectors, in place of one port per antenna.

    Attributes:
        samples: How many of each antenna have been put out.
        lost_samples: How many were lost between those.
    """

    def __init__(
        self,
        address: str | Sequence[str],
        antennas: int,
        sample_rate: float,
        *,
        socket: str = "sub",
        vector_output: bool = False,
    ) -> None:
        try:
            from gnuradio.gpsbl import _zeromq
        except ImportError as error:
            raise OSError(f"ZeroMQ needs the package pyzmq, or python3-zmq ({error})") from None
        addresses = address.split(",") if isinstance(address, str) else address
        self._addresses = [one.strip() for one in addresses]
        antennas, count = check.integer("antennas", antennas, 1, MAX_ANTENNAS), len(addresses)
        if not count or antennas % count or len(set(self._addresses)) < count:
            raise ValueError(
                f"address is {address!r}; expected different ones that share the {antennas} "
                "antennas equally"
            )
        self._zeromq, self._channels = _zeromq, antennas // count
        self._socket = check.choice("socket", socket, ("sub", "req"))
        self._radio = RadioTags(check.positive("sample_rate", sample_rate))
        self._queue = SampleQueue(count, QUEUE_VALUES // antennas)
        self._connections: list[Any] = []
        self._stopping, self._thread = threading.Event(), threading.Thread()
        # The sender's index of the next sample, and an index with its time.
        self._next: int | None = None
        self._clock = 0, Fraction(0)
        self._cause = _DROPPED
        self.samples = self.lost_samples = 0
        super().__init__(outputs=stream_ports(antennas, vector_output))

    def start(self) -> bool:
        for address in self._addresses[len(self._connections) :]:
            self._connections.append(self._zeromq.Connection(address, self._socket, self._channels))
        self._stopping.clear()
        self._thread = threading.Thread(target=self._receive, daemon=True)
        self._thread.start()
        return True

    def stop(self) -> bool:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        # `lock()` stops every block. A REQ socket outlives that, so that no answer is lost, but a
        # SUB socket that nobody reads would fill the memory.
        if self.stream_ended or self._socket == "sub":
            while self._connections:
                self._connections.pop().close()
            self._queue.clear(range(len(self._addresses)))
        if self.lost_samples:
            total = self.samples + self.lost_samples
            self.log.warn(f"{self.lost_samples} of {total} samples were lost")
        return True

    @guarded
    def _receive(self) -> None:
        """Empty the sockets into the queue, however long the blocks behind take."""
        queue, connections = self._queue, self._connections
        heard, told = [time.monotonic()] * len(connections), [""] * len(connections)
        while not self._stopping.is_set():
            for index, connection in enumerate(connections):
                if not queue.is_full(index):
                    connection.request()
                silent = time.monotonic() - heard[index] > SILENCE_SECONDS
                if silent and queue.is_empty(index) and told[index] != connection.state:
                    told[index] = connection.state
                    self.warn(f"no samples come from {connection.address}: {connection.state}")
            for index in self._zeromq.wait(connections, _WAIT_SECONDS):
                if (message := connections[index].receive()) is None:
                    continue
                if queue.is_full(index):
                    self._overflow()
                queue.put(index, *message)
                heard[index], told[index] = time.monotonic(), ""

    def _overflow(self) -> None:
        """Drop all that waits, which leaves whole frames between the gaps."""
        self._cause, sockets = _TOO_SLOW, range(len(self._addresses))
        if late := [self._addresses[index] for index in sockets if self._queue.is_empty(index)]:
            self._cause = f"{late[0]} is too far behind the other sockets"
            self.warn(f"samples are being lost: {self._cause}")
        self._queue.clear(sockets)

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        room, count = len(output_items[0]), 0
        while count < room and (
            pieces := self._queue.take(room - count, _WAIT_SECONDS * (not count))
        ):
            samples = np.hstack([piece.samples for piece in pieces]).T
            scatter(samples, [port[count:] for port in output_items])
            if tags := self._tags(pieces[0]):
                for port in range(len(output_items)):
                    for index, values in tags.items():
                        write_tags(self, port, self.nitems_written(0) + count + index, values)
            count += samples.shape[1]
        self.samples += count
        return count

    def _tags(self, piece: Piece) -> dict[int, dict[str, Any]]:
        """Return a piece's tags by their place in it, and report a gap before it."""
        tags: dict[int, dict[str, Any]] = {}
        if piece.start != self._next:
            if self._next is not None:
                self._report_gap(piece.start - self._next)
            index, then = self._clock
            seconds = then + (piece.start - index) / Fraction(self._radio.rate or 1)
            tags[0] = {"rx_time": time_tag(seconds)}
        self._next = piece.stop
        for index, key, value in piece.tags:
            tags.setdefault(index - piece.start, {})[str(key)] = value
        for place, values in sorted(tags.items()):
            if (change := self._radio.read(piece.start + place, values)) and change.time:
                self._clock = piece.start + place, change.time[0] + Fraction(change.time[1])
        return tags

    def _report_gap(self, lost: int) -> None:
        if lost < 0:
            self._clock = 0, Fraction(0)
            self.warn("the stream has started again")
        else:
            self.lost_samples += lost
            self.warn(f"samples were lost: {self._cause}")
        self._cause = _DROPPED
