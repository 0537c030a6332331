"""The OFDM transmit block."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gnuradio.gpsbl._bursts import Time
from gnuradio.gpsbl.transmitter import transmitter
from gpsbl.checks import Array
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.receiver.ofdm import build_frame
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.transmit import MAX_DATA_LENGTH


class ofdm_transmitter(transmitter):
    """Sends frames of a grid's pilots, OFDM data symbols and silence as one stream per user.

    With `data_symbols`, the input is (K, D, F) symbols of unit mean power, and each item makes a
    frame. At an amplitude of 1 the users' symbols have a mean power of 1 together. Timed bursts
    leave their gaps out of the stream, as those of `transmitter` do.

    Args:
        grid: The pilots and the subcarriers.
        data_symbols: D; 0 sends pilots alone and has no input.
        data_prefix: The data symbols' cyclic prefix; None is the grid's.
        gap: Samples of silence after each frame.
        amplitude: As for `transmitter`, and so are the rest.
        frames: How many frames to send before the stream ends; 0 sets no limit.
        length_tag: The key of a tag with each frame's length; "" adds none.
        vector_output: One port of K-vectors, in place of one port per user.
        start_time: The first frame's `tx_time`, in seconds; None adds no such tags.
        sample_rate: The sink's, in hertz, for those tags.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        data_symbols: int = 0,
        *,
        data_prefix: int | None = None,
        gap: int = 0,
        amplitude: float = 1.0,
        frames: int = 0,
        length_tag: str = "",
        vector_output: bool = False,
        start_time: Time | None = None,
        sample_rate: float | None = None,
    ) -> None:
        layout = OfdmLayout(grid, data_symbols, data_prefix)
        if (values := math.prod(layout.data_shape[1:])) > MAX_DATA_LENGTH:
            raise ValueError(
                f"data_symbols is {data_symbols}, which gives a user {values} QAM symbols a "
                f"frame; expected at most {MAX_DATA_LENGTH}"
            )
        self._grid, self._data_shape, self._data_prefix = grid, layout.data_shape, data_prefix
        super().__init__(
            grid.modulate(),
            values,
            gap=gap,
            amplitude=amplitude,
            frames=frames,
            length_tag=length_tag,
            vector_output=vector_output,
            start_time=start_time,
            sample_rate=sample_rate,
        )

    def _builder(self, *pulse: Any) -> Callable[..., Array]:
        grid = self._grid
        rms = np.linalg.norm(grid.pilots) / math.sqrt(grid.symbols * grid.fft_size)

        def build(symbols: Array | None = None) -> Array:
            data = None if symbols is None else symbols.reshape(self._data_shape)
            return build_frame(grid, data, data_prefix=self._data_prefix) / rms

        return build
