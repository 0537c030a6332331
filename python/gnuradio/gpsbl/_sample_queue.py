"""Samples that arrive in messages on several sockets, on their way to one aligned stream."""

import threading
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from gpsbl.checks import Array


class Piece(NamedTuple):
    """Consecutive samples.

    Attributes:
        start: The sender's index of the first.
        samples: (count, channels).
        tags: Each is the sender's index of a sample, a key and a value.
    """

    start: int
    samples: Array
    tags: tuple[tuple[int, Any, Any], ...] = ()

    @property
    def stop(self) -> int:
        """The index after the last sample."""
        return self.start + len(self.samples)

    def cut(self, start: int, stop: int) -> "Piece":
        """Return the part between two indices."""
        tags = tuple(tag for tag in self.tags if start <= tag[0] < stop)
        return Piece(start, self.samples[start - self.start : stop - self.start], tags)


class SampleQueue:
    """Hands on the samples that every socket has brought, by their index. Two threads share it.

    Args:
        sockets: How many there are.
        capacity: The samples of one socket that make it full.
    """

    def __init__(self, sockets: int, capacity: int) -> None:
        self._pieces: list[deque[Piece]] = [deque() for _ in range(sockets)]
        self._held, self._capacity = [0] * sockets, capacity
        self._to_follow: set[int] = set()
        self._changed = threading.Condition()

    def is_full(self, socket: int) -> bool:
        """Tell whether a socket's samples have reached the capacity."""
        return self._held[socket] >= self._capacity

    def is_empty(self, socket: int) -> bool:
        """Tell whether none of a socket's samples are waiting."""
        return not self._pieces[socket]

    def put(self, socket: int, piece: Piece, anew: bool = False) -> None:
        """Add samples that are later than the socket's others, unless its sender has begun anew."""
        with self._changed:
            if anew:
                # The first socket to show a restart drops all that is old. The others follow it.
                every = set(range(len(self._pieces)))
                self.clear({socket} if socket in self._to_follow else every)
                self._to_follow = (self._to_follow if socket in self._to_follow else every) - {
                    socket
                }
            self._pieces[socket].append(piece)
            self._held[socket] += len(piece.samples)
            self._changed.notify()

    def clear(self, sockets: Iterable[int]) -> None:
        """Drop the samples of these sockets."""
        with self._changed:
            for socket in sockets:
                self._pieces[socket].clear()
                self._held[socket] = 0

    def take(self, most: int, timeout: float) -> list[Piece]:
        """Return a piece of each socket, all of the same indices, or none after `timeout`."""
        with self._changed:
            if not self._changed.wait_for(self._align, timeout):
                return []
            heads = [pieces[0] for pieces in self._pieces]
            start = heads[0].start
            stop = min(start + most, *(head.stop for head in heads))
            self._drop_before(stop)
        return [head.cut(start, stop) for head in heads]

    def _align(self) -> bool:
        """Drop the samples that another socket lacks, and tell whether any are left."""
        while all(self._pieces):
            starts = {pieces[0].start for pieces in self._pieces}
            if len(starts) == 1:
                return True
            self._drop_before(max(starts))
        return False

    def _drop_before(self, index: int) -> None:
        for socket, pieces in enumerate(self._pieces):
            while pieces and pieces[0].start < index:
                head = pieces.popleft()
                self._held[socket] -= min(head.stop, index) - head.start
                if head.stop > index:
                    pieces.appendleft(head.cut(index, head.stop))
