"""The transmit block."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gnuradio import gr
from gnuradio.gpsbl._bursts import Bursts, Time
from gnuradio.gpsbl._streams import scatter, stream_ports
from gnuradio.gpsbl.base import WORK_DONE, GeneralBlock, vector
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.receiver import build_frame
from gpsbl.receiver.pulse import ROLL_OFF
from gpsbl.receiver.transmit import MAX_DATA_LENGTH

MAX_GAP = 1 << 20


class transmitter(GeneralBlock):
    """Sends frames of pilots, data and silence as one stream per user, ready for a radio sink.

    With `data_length`, the input is (K, D) symbols of unit mean power, and each item makes a frame.

    With both `length_tag` and `start_time`, the frames are timed bursts. The gaps are then left out
    of the stream and of the lengths: the radio idles for that long, and for at least one sample.

    Args:
        pilots: (K, N).
        data_length: D; 0 sends pilots alone and has no input.
        gap: Symbols of silence after each frame.
        amplitude: A factor on all samples, which a radio sink wants within ±1.
        frames: How many frames to send before the stream ends; 0 sets no limit.
        length_tag: The key of a tag on each frame's first sample, whose value is the number of
            items up to the next frame; "" adds none.
        vector_output: One port of K-vectors, in place of one port per user.
        samples_per_symbol: From 2 on, each symbol is a root-raised-cosine pulse, whose tails make a
            frame 16 symbols longer.
        roll_off: The pulse's excess bandwidth.
        start_time: The first frame's time on the sink's clock, in seconds or as (whole seconds,
            fraction). Each frame then gets a `tx_time` tag, by which a sink sends all users'
            bursts together. None adds none.
        sample_rate: The sink's, in hertz, for those tags.
    """

    def __init__(
        self,
        pilots: Any,
        data_length: int = 0,
        *,
        gap: int = 0,
        amplitude: float = 1.0,
        frames: int = 0,
        length_tag: str = "",
        vector_output: bool = False,
        samples_per_symbol: int = 1,
        roll_off: float = ROLL_OFF,
        start_time: Time | None = None,
        sample_rate: float | None = None,
    ) -> None:
        pilots = check.matrix("pilots", pilots, "(users, pilot length)")
        self._users = users = len(pilots)
        self._data_length = check.integer("data_length", data_length, 0, MAX_DATA_LENGTH)
        self._build = self._builder(pilots, samples_per_symbol, roll_off)
        self._bursts = Bursts(length_tag, start_time, sample_rate)
        burst = self._build(np.zeros((users, data_length)) if data_length else None).shape[1]
        silence = check.integer("gap", gap, 0, MAX_GAP) * samples_per_symbol
        self._period = burst + max(silence, int(self._bursts.idle))
        self._length = burst if self._bursts.idle else self._period
        self._frames, self._begun = check.integer("frames", frames, 0), 0
        self._unsent: Array = np.zeros((users, 0))
        self.set_amplitude(amplitude)
        inputs = [vector(users, data_length)] if data_length else []
        super().__init__(inputs, stream_ports(users, vector_output))
        self.set_tag_propagation_policy(gr.TPP_DONT)
        if self._bursts.idle and not gap:
            self.warn("gap is 0, but timed bursts need idle time; they are sent one sample apart")

    def _builder(
        self, pilots: Array, samples_per_symbol: int, roll_off: float
    ) -> Callable[..., Array]:
        """Return what makes a frame without its gap, from (K, D) symbols or none."""
        return functools.partial(
            build_frame, pilots, samples_per_symbol=samples_per_symbol, roll_off=roll_off
        )

    def set_amplitude(self, amplitude: float) -> None:
        """Change the factor on all samples, from the next frame on."""
        self._amplitude = check.number("amplitude", amplitude, 0)

    def set_start_time(self, start_time: Time) -> None:
        """Send the next frame at this time, for a sink whose clock is known once it is open."""
        self._bursts.set_time(start_time, self._begun * self._period)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Asking for no input keeps the block alive at the stream's end, until its frame is out.
        return [0 if self._unsent.size else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        room = len(output_items[0])
        if not self._unsent.size:
            if self._frames and self._begun == self._frames:
                return WORK_DONE
            self._begin_frames(input_items, room, len(output_items))
        samples, self._unsent = self._unsent[:, :room], self._unsent[:, room:]
        scatter(samples, output_items)
        return samples.shape[1]

    def _begin_frames(self, input_items: list[Array], room: int, ports: int) -> None:
        count = max(room // self._length, 1)
        if self._frames:
            count = min(count, self._frames - self._begun)
        if input_items:
            items = input_items[0][:count].reshape(-1, self._users, self._data_length)
            frames = [self._build(symbols) for symbols in items]
            self.consume(0, len(frames))
        else:
            frames = [self._build()] * count
        samples = np.zeros((self._users, len(frames), self._length), np.complex64)
        for index, frame in enumerate(frames):
            samples[:, index, : frame.shape[1]] = self._amplitude * frame
            offset = self.nitems_written(0) + index * self._length
            self._bursts.tag(self, ports, offset, self._begun * self._period, self._length)
            self._begun += 1
        self._unsent = samples.reshape(self._users, -1)
