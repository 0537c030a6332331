"""What the dashboard is asked to receive."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gpsbl import OfdmGrid
from gpsbl.checks import Array
from gpsbl.io import Recording
from gpsbl.workers import Frames


class Stream(NamedTuple):
    """Samples that come over ZeroMQ, as `zeromq_source` takes its settings."""

    addresses: tuple[str, ...]
    socket: str
    antennas: int


@dataclass(frozen=True, kw_only=True)
class Reception:
    """A recording or a stream, and how to receive it.

    Attributes:
        sample_rate: In hertz, if known.
        frames: A recording's frames, if their places are known. None searches for the pilots.
        search: The frame finder's settings.
        calibration: A file of gains, for the frames that the search finds.
        estimator: The estimator's settings, but for the pilots and the method.
        data_symbols: How many follow the pilots, as QAM symbols or as OFDM symbols.
        data_prefix: Their cyclic prefix; None is the grid's.
        order: Their QAM order, if known.
        reword: Puts a block's warning in the user's terms.
    """

    source: Recording | Stream
    pilots: Array | OfdmGrid
    sample_rate: float | None = None
    frames: Iterable[Frames] | None = None
    search: dict[str, Any] = field(default_factory=dict)
    calibration: str | None = None
    estimator: dict[str, Any]
    data_symbols: int = 0
    data_prefix: int | None = None
    order: int | None = None
    reword: Callable[[str], str] = str
