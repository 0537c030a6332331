"""The base classes of all blocks: an error guard, frame-sized ports and a log that never floods."""

import functools
import inspect
import math
import mmap
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gnuradio import gr
from gnuradio.gpsbl.failure import end_flowgraph
from gpsbl import checks as check
from gpsbl.streaming.curve import CURVE_POINTS
from gpsbl.wording import fault_and_antennas

WORK_DONE = -1
# A call of work() costs as much as simulating a frame, so buffers are sized for several frames.
BUFFER_FRAMES = 16
BUFFER_BYTES = 1 << 20
# Each is told every warning of every block, so that a window can show it.
warning_listeners: list[Callable[["Block", str], None]] = []


def vector(*shape: int, dtype: Any = np.complex64) -> np.dtype:
    """Return the type of a port whose item is one flattened array of this shape."""
    return np.dtype((dtype, (math.prod(shape),)))


CURVE_ITEM = vector(2, CURVE_POINTS)


def frame_item(antennas: int, frame_length: int) -> np.dtype:
    """Return the type of a port that carries (M, N) frames, after checking both sizes."""
    return vector(
        check.integer("antennas", antennas, 1), check.integer("frame_length", frame_length, 1)
    )


def guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make an exception in a message handler end the flowgraph, as one in work() does."""

    @functools.wraps(method)
    def wrapper(self: "Block", *args: Any) -> Any:
        try:
            return method(self, *args)
        except Exception as error:
            self.fail(error)
            return True

    return wrapper


def keep_alive(block: Any) -> None:
    """Give the flowgraph that is connecting `block` a reference to it.

    GNU Radio keeps none, and crashes when a connected Python block is collected.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals is gr.hier_block2.connect.__globals__ and "self" in frame.f_locals:
            vars(frame.f_locals["self"]).setdefault("_gpsbl_blocks", {})[id(block)] = block
            return


class Block(gr.gateway.gateway_block):
    """What `SyncBlock` and `GeneralBlock` share. The block's name is that of its class.

    An exception in work(), general_work(), forecast(), start() or stop() ends the flowgraph.

    Args:
        inputs: The item type of each input port.
        outputs: The same for the outputs.
        optional_inputs: How many of the last inputs may stay unconnected.
        optional_outputs: The same for the outputs.

    Attributes:
        error: The exception that ended the block, or None.
    """

    error: Exception | None = None

    def __init_subclass__(cls) -> None:
        for name in ("start", "stop"):
            if name in vars(cls):
                setattr(cls, name, guarded(vars(cls)[name]))

    def __init__(
        self,
        inputs: Sequence[Any] = (),
        outputs: Sequence[Any] = (),
        *,
        optional_inputs: int = 0,
        optional_outputs: int = 0,
    ) -> None:
        super().__init__(
            type(self).__name__,
            gr.py_io_signature(len(inputs) - optional_inputs, len(inputs), inputs),
            gr.py_io_signature(len(outputs) - optional_outputs, len(outputs), outputs),
        )
        self.log = gr.logger(self.alias())
        self._warnings: Counter[str] = Counter()
        self._named_antennas: dict[str, set[str]] = {}
        for port, item in enumerate(outputs):
            self.set_min_output_buffer(port, buffer_items(np.dtype(item).itemsize))

    def warn(self, text: str) -> None:
        """Log a warning the 1st, 10th, 100th, … time, and whenever it names a further antenna."""
        for listener in warning_listeners:
            listener(self, text)
        fault, antennas = fault_and_antennas(text)
        self._warnings[fault] += 1
        count, named = self._warnings[fault], self._named_antennas.setdefault(fault, set())
        if count == 1 or not (antennas <= named or "all antennas" in named):
            self.log.warn(text)
        elif str(count).rstrip("0") == "1":
            self.log.warn(f"{text} ({count} times so far)")
        named |= antennas

    @property
    def stream_ended(self) -> bool:
        """In stop(), whether the stream is over. `lock()` and the user's stop call it as well."""
        return bool(self.gateway.detail().done())

    def fail(self, error: Exception) -> None:
        """Report an error and end the flowgraph. Bad input is reported without a traceback."""
        if self.error is not None:
            return
        self.error = error
        if isinstance(error, ValueError | OSError):
            cause = str(error)
        else:
            cause = "".join(traceback.format_exception(error)).rstrip()
        self.log.error(f"ending the flowgraph: {cause}")
        end_flowgraph(self, error)

    def handle_general_work(self, *args: Any) -> int:
        if self.error is None:
            try:
                return int(super().handle_general_work(*args))
            except Exception as error:
                self.fail(error)
        return WORK_DONE

    def handle_forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        if self.error is None:
            try:
                return super().handle_forecast(noutput_items, ninputs)
            except Exception as error:
                self.fail(error)
        return [0] * ninputs

    def to_basic_block(self) -> Any:
        keep_alive(self)
        return super().to_basic_block()


class SyncBlock(Block, gr.sync_block):
    """A block with a work() that puts out one item for each that comes in."""


class GeneralBlock(Block, gr.basic_block):
    """A block with its own general_work() and forecast()."""


def buffer_items(item_size: int) -> int:
    """Return a buffer length that fills whole pages, which GNU Radio warns of having to find."""
    whole_pages = mmap.PAGESIZE // math.gcd(mmap.PAGESIZE, item_size)
    return max(whole_pages, frames_at_once(item_size))


def frames_at_once(item_size: int) -> int:
    """Return how many items of this many bytes are worth buffering."""
    return min(BUFFER_FRAMES, max(1, BUFFER_BYTES // item_size))
