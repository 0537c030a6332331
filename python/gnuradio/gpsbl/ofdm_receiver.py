"""The whole OFDM receiver as one block."""

import functools
from typing import Any

import numpy as np

from gnuradio import blocks
from gnuradio.gpsbl._frame_search import SearchingBlock
from gnuradio.gpsbl._tags import to_python
from gnuradio.gpsbl.base import vector
from gnuradio.gpsbl.channel_estimator import channel_estimator
from gpsbl import InvalidFrameError
from gpsbl.checks import Array
from gpsbl.estimators.methods import DEFAULT_METHOD
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.receiver import Qam
from gpsbl.receiver.finder import MAX_LAG
from gpsbl.receiver.ofdm import OfdmDetector, OfdmFrameFinder
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.streaming.estimation import Result


class ofdm_receiver(SearchingBlock):
    """Finds OFDM frames on one stream per antenna, estimates the channel and detects the data.

    The outputs are the channel (M, K, F), the learned curve and, with `data_symbols`, the soft
    symbols (K, D, F). Channel and symbols have the tags of `frame_sync` and `channel_estimator`,
    and `delay` and `delay_spread`. The message port "estimates" repeats the channel as PDUs. A
    frame with NaN or Inf gives zeros with the tag `invalid`. A radio's tags mark gaps as they do
    for `frame_sync`.

    Args:
        grid: The pilots and the subcarriers.
        antennas: M.
        method: The estimator's: "gridless", "lmmse" or "ls".
        data_symbols: OFDM symbols after the pilots; 0 leaves the detector out.
        data_prefix: Their cyclic prefix; None is the grid's.
        detector: "nonlinear", "mmse" or "zf".
        order: The QAM order, used to follow each user's phase and clock; None does without.
        soft_bits: Add an output of (K, D, F, bits) floats, ln P(0)/P(1). It needs `order`.
        vector_input: One port of M-vectors, in place of one port per antenna.
        max_offset: As for `gpsbl.receiver.ofdm.OfdmFrameFinder`, and so are the next three.
        average: The frames over which the offset is averaged.
        max_lag: Channels up to so many samples apart are put in step.
        period: The samples from one frame to the next; None learns it, and 0 is none.
        report: Print the counts when the flowgraph ends.
        **options: Those of `channel_estimator`, such as `array`, `track`, `ahead` and `gains`.

    Attributes:
        estimator: The `channel_estimator` inside.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        antennas: int = 8,
        method: str = DEFAULT_METHOD,
        *,
        data_symbols: int = 0,
        data_prefix: int | None = None,
        detector: str = "nonlinear",
        order: int | None = None,
        soft_bits: bool = False,
        vector_input: bool = False,
        max_offset: float | None = None,
        average: int = 32,
        max_lag: int = MAX_LAG,
        period: float | None = None,
        report: bool = False,
        **options: Any,
    ) -> None:
        finder = OfdmFrameFinder(
            grid,
            antennas,
            data_symbols=data_symbols,
            data_prefix=data_prefix,
            max_offset=max_offset,
            average=average,
            max_lag=max_lag,
            period=period,
        )
        if soft_bits and not (data_symbols and order):
            raise ValueError("soft_bits needs data_symbols and order")
        self.estimator: channel_estimator
        if data_symbols:
            self.estimator = estimator_and_detector(
                grid,
                antennas,
                method,
                data_symbols=data_symbols,
                data_prefix=data_prefix,
                detector=detector,
                order=order,
                soft_bits=soft_bits,
                **options,
            )
        else:
            self.estimator = channel_estimator(grid, antennas, method, **options)
        frames = _frame_items(grid, antennas, finder.data_samples)
        outputs = list(self.estimator.out_sig())
        super().__init__(finder, frames, outputs, vector_input, "", report)
        for port, source in enumerate((0, 1, 0) if data_symbols else (0,)):
            self.connect((self._frames, source), (self.estimator, port))
        for port, item in enumerate(outputs):
            self.connect((self.estimator, port), (self, port))
            # The ports inside need a reader, whichever outputs are left open.
            self.connect((self.estimator, port), blocks.null_sink(item.itemsize))
        self.message_port_register_hier_out("estimates")
        self.msg_connect(self.estimator, "estimates", self, "estimates")

    def set_method(self, method: str) -> None:
        """Change the estimator's method. Tracking starts afresh."""
        self.estimator.set_method(method)

    def set_ahead(self, ahead: float | None) -> None:
        """Change the horizon of the channel's prediction. The detector takes the frame's own."""
        self.estimator.set_ahead(ahead)

    def set_detector(self, detector: str) -> None:
        """Change the detector's method, if there is a detector."""
        if isinstance(self.estimator, estimator_and_detector):
            self.estimator.set_detector(detector)


class ofdm_frame_sync(SearchingBlock):
    """The search of `ofdm_receiver` by itself, from M-vectors to each frame's pilots and data."""

    def __init__(self, grid: OfdmGrid, antennas: int, **options: Any) -> None:
        finder = OfdmFrameFinder(grid, antennas, **options)
        frames = _frame_items(grid, antennas, finder.data_samples)
        super().__init__(finder, frames, frames, True, "", False)
        for port in range(len(frames)):
            self.connect((self._frames, port), (self, port))


def _frame_items(grid: OfdmGrid, antennas: int, data_samples: int) -> list[np.dtype]:
    return [vector(antennas, length) for length in (grid.pilots[0].size, data_samples) if length]


class estimator_and_detector(channel_estimator):
    """A `channel_estimator` with an input for each frame's data and an output for its symbols.

    Detection takes the whole estimate, with each antenna's own curve, which no port carries. It
    also takes the pilots again, on a third input, so that `gridless` can add the data to them.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        antennas: int,
        method: str,
        *,
        data_symbols: int,
        data_prefix: int | None,
        detector: str,
        order: int | None,
        soft_bits: bool = False,
        **options: Any,
    ) -> None:
        self._make_detector = functools.partial(
            OfdmDetector, grid, antennas, data_symbols, order=order, data_prefix=data_prefix
        )
        self.set_detector(detector)
        layout = OfdmLayout(grid, data_symbols, data_prefix)
        self._data = vector(antennas, layout.data_samples)
        self._detected = [vector(*layout.data_shape)]
        if soft_bits and order:
            self._detected.append(vector(*layout.data_shape, Qam(order).bits, dtype=np.float32))
        super().__init__(grid, antennas, method, keep="all", **options)

    def set_detector(self, detector: str) -> None:
        self._detector = self._make_detector(detector)

    def _ports(self, frame: np.dtype) -> tuple[list[np.dtype], list[np.dtype]]:
        inputs, outputs = super()._ports(frame)
        return [*inputs, self._data, frame], [*outputs, *self._detected]

    def _outputs(self, result: Result, tags: list[Any], *others: Array) -> tuple[list[Any], Result]:
        items, _ = super()._outputs(result, tags)
        nothing = [*items, *[0] * len(self._detected)]
        if result.estimate is None:
            return nothing, result
        detector, data = self._detector, others[0].reshape(self.channel_shape[0], -1)
        offset = next(to_python(tag.value) for tag in tags if str(tag.key) == "frequency_offset")
        more: dict[str, Any] = {}
        estimator, given = self._estimation.estimator, {"frequency_offset": offset}
        if estimator.method == "gridless":
            given["pilots"] = others[1].reshape(estimator.frame_shape)
        try:
            if len(self._detected) > 1:
                symbols, *llrs = detector.with_llrs(data, result.estimate, **given)
            else:
                symbols, llrs = detector(data, result.estimate, **given), []
        except InvalidFrameError as error:
            items, more = nothing, {"invalid": True, "warnings": (f"invalid frame: {error}",)}
        else:
            items += map(np.ravel, [symbols, *llrs])
            if warnings := detector.warnings(symbols):
                more = {"warnings": (*result.warnings, *warnings)}
        return items, result._replace(tags=result.tags | more)
