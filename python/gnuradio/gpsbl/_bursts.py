"""The tags by which a radio sink cuts a transmitter's stream into bursts, and times them.

gr-uhd ends a burst where its length tag ends, and a USRP drops a burst as late unless the one
before is over by its `tx_time`. So timed bursts leave the silence between them out of the stream,
and the radio idles instead.
"""

from fractions import Fraction
from typing import Any

from gnuradio.gpsbl._tags import time_tag, write_tags
from gpsbl import checks as check

# Seconds, or whole seconds and their fraction.
Time = float | tuple[int, float]


class Bursts:
    """Tags each burst with its length and its time.

    A position counts the samples on the air, idle ones too. Times are exact fractions, since one
    float of seconds since 1970 resolves only 238 ns.

    Attributes:
        idle: Whether the radio idles between bursts, so that the stream must hold no silence.
    """

    def __init__(self, length_tag: str, start_time: Time | None, sample_rate: float | None) -> None:
        self._length_tag, self._start = length_tag, None
        self.idle = bool(length_tag) and start_time is not None
        if start_time is not None:
            self._rate = Fraction(check.positive("sample_rate", sample_rate))
            self._start = _exact(start_time)

    def set_time(self, time: Time, position: int) -> None:
        """Let a position fall on a time of the sink's clock."""
        if self._start is None:
            raise ValueError("the transmitter sets no times; give it a start_time")
        self._start = _exact(time) - position / self._rate

    def tag(self, block: Any, ports: int, offset: int, position: int, length: int) -> None:
        """Tag the output item `offset` as the first of a burst that is sent at `position`."""
        tags: dict[str, Any] = {self._length_tag: length} if self._length_tag else {}
        if self._start is not None:
            tags["tx_time"] = time_tag(self._start + position / self._rate)
        for port in range(ports):
            write_tags(block, port, offset, tags)


def _exact(time: Time) -> Fraction:
    if not isinstance(time, tuple | list):
        return Fraction(check.number("start_time", time, 0))
    if len(time) != 2:
        raise ValueError(f"start_time is {time!r}; expected seconds, or (whole seconds, fraction)")
    whole = check.integer("start_time's whole seconds", time[0], 0)
    return whole + Fraction(check.number("start_time's fraction", time[1], 0, 1))
