"""What the dashboard's flowgraphs share: two estimators on the same frames, and their results."""

import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import pmt

from gnuradio import gr
from gnuradio.gpsbl import channel_estimator
from gnuradio.gpsbl.base import SyncBlock
from gpsbl import OfdmGrid
from gpsbl.apps._simulation import Port
from gpsbl.checks import Array

FRAME_RATE = 8
HISTORY_FRAMES = 150
CONSTELLATION_POINTS = 3000
DETECTORS = {"reference": "zf", "method": "nonlinear"}
_DETECTION = {"zf": "zero forcing", "nonlinear": "detection through its amplifier curve"}
_TAGS = {
    *("invalid", "warnings", "residual_db", "error_var", "present", "snr_db", "frame_start"),
    *("frequency_offset", "compression_db", "compression_std_db", "includes_compression"),
}

# A quantity, and whose it is: "true", "method" or "reference".
Trace = tuple[str, str]


class Signal(NamedTuple):
    """What the plots have to know of the frames.

    Attributes:
        shape: The channel's, as (M, K, taps or subcarriers).
        rate: The samples a second of a frame, if known.
        rms: That of the amplifiers' input, if known.
    """

    pilots: Array | OfdmGrid
    shape: tuple[int, ...]
    array: Any
    rate: float | None
    rms: float | None = None

    @property
    def grid(self) -> OfdmGrid | None:
        """The pilots, if they are OFDM."""
        return self.pilots if isinstance(self.pilots, OfdmGrid) else None


class recent_frames(SyncBlock):
    """Keeps the latest items of several ports side by side, so that a picture is of one frame.

    Args:
        ports: The items. A channel's tags are kept with it, as the quantity "tags".
        shape: As in `Signal`.
        frame_rate: Holds back a source that has no pace of its own; 0 takes what comes.

    Attributes:
        latest: The last valid frame's items.
        history: The scores and the symbols of the last such frames. Channels are too large to keep.
        count: How many frames have come, and `invalid` how many of them had no estimate.
        arrival: When the last one came, on the monotonic clock.
        paused: While it is set, the frames of a source with its own pace are passed over.
        ended: Whether the stream has.
    """

    def __init__(self, ports: dict[Trace, Port], shape: tuple[int, ...], frame_rate: float) -> None:
        super().__init__([list(block.out_sig())[port] for block, port in ports.values()])
        self.traces, self._shape = list(ports), shape
        self._spacing = 1 / frame_rate if frame_rate else 0.0
        self.latest: dict[Trace, Any] = {}
        self.history: deque[dict[Trace, Any]] = deque(maxlen=HISTORY_FRAMES)
        self.count = self.invalid = 0
        self.arrival, self.paused, self.ended = time.monotonic(), False, False

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        count = len(input_items[0])
        if self._spacing:
            time.sleep(self._spacing if self.count else 0)
            count = 0 if self.paused else 1
        for index in range(0 if self.paused and not self._spacing else count):
            self._keep([port[index].copy() for port in input_items], index)
        return count

    def _keep(self, items: list[Array], index: int) -> None:
        frame: dict[Trace, Any] = dict(zip(self.traces, items, strict=True))
        for port, (quantity, role) in enumerate(self.traces):
            if quantity == "channel":
                found = (
                    (str(t.key), t.value) for t in self.get_tags_in_window(port, index, index + 1)
                )
                frame["tags", role] = {k: pmt.to_python(value) for k, value in found if k in _TAGS}
                frame["channel", role] = channel = items[port].reshape(self._shape)
                frame["power", role] = np.mean(np.abs(channel) ** 2, axis=(0, 2))
            elif quantity == "symbols":
                symbols = items[port].reshape(self._shape[1], -1)
                frame["symbols", role] = symbols[:, :CONSTELLATION_POINTS].copy()
        if "invalid" in frame["tags", "method"]:
            self.invalid += 1
        else:
            self.history.append({t: frame[t] for t in frame if t[0] not in ("channel", "curve")})
            self.latest = frame
        self.count, self.arrival = self.count + 1, time.monotonic()

    def stop(self) -> bool:
        self.ended = self.stream_ended
        return True


class Bench(gr.top_block):
    """Frames into two branches, which `recent` keeps the results of.

    The branch "method" detects through the learned amplifier; "reference" uses zero forcing.

    Attributes:
        methods: Each branch's.
        estimators: Each branch's.
    """

    signal: Signal
    recent: recent_frames

    def __init__(self, method: str, reference: str) -> None:
        super().__init__("gpsbl dashboard")
        self.methods = {"reference": reference, "method": method}
        self.estimators: dict[str, channel_estimator] = {}

    def keep(self, ports: dict[Trace, Port], frame_rate: float = 0.0) -> None:
        """Lead these ports, and the estimators' channels and curves, into `recent`."""
        for role, estimator in self.estimators.items():
            ports = ports | {("channel", role): (estimator, 0), ("curve", role): (estimator, 1)}
        self.recent = recent_frames(ports, self.signal.shape, frame_rate)
        for index, port in enumerate(ports.values()):
            self.connect(port, (self.recent, index))

    def set_method(self, role: str, method: str) -> None:
        """Change a branch's method."""
        self.estimators[role].set_method(method)
        self.methods[role] = method

    def title(self, role: str) -> str:
        """Return a branch's method, and its detector if it has one."""
        detects = ("symbols", role) in self.recent.traces
        return self.methods[role] + f", {_DETECTION[DETECTORS[role]]}" * detects

    def state(self) -> list[str]:
        """Return lines on the source of the frames."""
        return []

    def notices(self) -> list[str]:
        """Return what is wrong at present."""
        return list(self.recent.latest.get(("tags", "method"), {}).get("warnings", ()))
