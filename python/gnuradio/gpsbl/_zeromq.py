"""The receiving end of a ZeroMQ socket that carries complex floats.

Two senders define the format. srsRAN's radio (`rf_zmq_imp_tx.c`, `radio_zmq_tx_channel.cpp`) binds
a REP socket for each channel, and answers a request of one byte with any number of bare samples.
GNU Radio's sinks send the same, but with *Pass Tags* they put a header first (`tag_headers.cc`).
"""

import struct
from typing import Any

import numpy as np
import pmt
import zmq
from zmq.utils.monitor import recv_monitor_message

from gnuradio.gpsbl._sample_queue import Piece

# The magic number and the version, the index of the first sample, and the number of tags.
_HEADER, _MAGIC = struct.Struct("<3sQQ"), b"\xf0\x5f\x01"
_INDEX = struct.Struct("<Q")


class Connection:
    """A SUB or REQ socket, which connects whenever its sender is there.

    Attributes:
        sockets: Those to poll before `receive`.
        state: Why it may bring no samples, in words.
    """

    def __init__(self, address: str, kind: str, channels: int) -> None:
        self.address, self._channels, self._requests = address, channels, kind == "req"
        socket: Any = zmq.Context.instance().socket(zmq.REQ if self._requests else zmq.SUB)
        self._socket = socket
        socket.linger = 0
        if self._requests:
            # A request dies with the sender that had it.
            socket.req_relaxed = 1
        else:
            # A limit here would make the sender drop samples, without a word to anyone.
            socket.rcvhwm = 0
            socket.subscribe(b"")
        events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        self._monitor = socket.get_monitor_socket(events)
        self.sockets = socket, self._monitor
        self._connected = self._asked = False
        self._counted = self._stop = 0
        self.state = "no sender is listening there"
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(
                f"the address is {address!r} ({error.strerror}); expected one such as "
                "tcp://127.0.0.1:5555"
            ) from None

    def close(self) -> None:
        """Close the socket."""
        self._socket.disable_monitor()
        for socket in self.sockets:
            socket.close(0)

    def request(self) -> None:
        """Ask for samples, if the sender waits for that and has not been asked."""
        if self._requests and self._connected and not self._asked:
            try:
                self._socket.send(b"\xff", zmq.NOBLOCK)
            except zmq.Again:  # The sender has just left.
                return
            self._asked = True

    def receive(self) -> tuple[Piece, bool] | None:
        """Return the next message's samples, if any, and whether the sender has begun anew."""
        while self._monitor.poll(0):
            self._note(recv_monitor_message(self._monitor)["event"])
        if not self._socket.poll(0):
            return None
        # A key, if the sender has one, is a part of its own.
        piece, self._asked = self._parse(self._socket.recv_multipart()[-1]), False
        if not len(piece.samples):
            return None
        anew, self._stop = piece.start < self._stop, piece.stop
        self._counted += len(piece.samples)
        return piece, anew

    def _note(self, event: int) -> None:
        was, self._connected = self._connected, event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self._connected:
            self.state, self._asked, self._counted = "the sender is connected but silent", False, 0
        elif was:
            self.state = "the sender has closed"
        else:
            peer, other = ("REP", "sub") if self._requests else ("PUB", "req")
            self.state = f"the sender refuses, as it has no {peer} socket; try the socket {other}"

    def _parse(self, message: bytes) -> Piece:
        start, tags, at = self._counted, [], 0
        if message.startswith(_MAGIC) and len(message) >= _HEADER.size:
            _, index, count = _HEADER.unpack_from(message)
            if count < len(message):  # Else samples happen to begin with those bytes.
                start, at = index, _HEADER.size
                for _ in range(count):
                    tag, at = self._tag(message, at)
                    tags.append(tag)
        if (size := len(message) - at) % (8 * self._channels):
            raise ValueError(
                f"a message from {self.address} has {size} bytes of samples; expected a multiple "
                f"of {8 * self._channels}, for complex floats of {self._channels} antennas in turn"
            )
        samples = np.frombuffer(message, "<c8", offset=at).reshape(-1, self._channels)
        return Piece(start, samples, tuple(tags))

    def _tag(self, message: bytes, at: int) -> tuple[tuple[int, Any, Any], int]:
        """Return the tag at a place in a message, and the place after it."""
        try:
            (index,), at, parts = _INDEX.unpack_from(message, at), at + _INDEX.size, []
            for _ in ("key", "value", "source"):
                parts.append(pmt.deserialize_str(message[at:]))
                at += len(pmt.serialize_str(parts[-1]))
        except (struct.error, ValueError, RuntimeError) as error:
            raise ValueError(f"a message from {self.address} has damaged tags: {error}") from None
        return (index, parts[0], parts[1]), at


def wait(connections: list[Connection], seconds: float) -> list[int]:
    """Return the indices of those at which something has happened, after at most that long."""
    ready = zmq.select([s for one in connections for s in one.sockets], [], [], seconds)[0]
    return [i for i, one in enumerate(connections) if any(s in ready for s in one.sockets)]
