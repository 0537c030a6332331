"""The whole receiver as one block."""

from typing import Any

import numpy as np

from gnuradio import blocks
from gnuradio.gpsbl._streams import HierBlock, stream_ports
from gnuradio.gpsbl.base import CURVE_ITEM, vector
from gnuradio.gpsbl.calibration import apply_calibration
from gnuradio.gpsbl.channel_estimator import channel_estimator
from gnuradio.gpsbl.detector import detector as detector_block
from gnuradio.gpsbl.frame_sync import frame_sync
from gpsbl.checks import Array
from gpsbl.estimators.methods import DEFAULT_METHOD
from gpsbl.receiver.finder import MAX_LAG
from gpsbl.receiver.pulse import ROLL_OFF
from gpsbl.receiver.transmit import data_samples
from gpsbl.streaming.estimation import Result


class receiver(HierBlock):
    """Frame sync, calibration, channel estimator and detector, from one stream per antenna.

    The outputs are the estimator's channel and curve and, with `data_length`, the detector's
    symbols. The message port "estimates" is the estimator's, and "calibration" takes new gains.

    Args:
        pilots: (K, N), of full row rank.
        antennas: M.
        method: The estimator's, one of `gpsbl.METHODS`.
        calibration: As for `apply_calibration`; None or "" applies none.
        data_length: Data symbols after the pilots; 0 leaves the detector out.
        detector: "nonlinear", "mmse" or "zf".
        order: The QAM order, as for the `detector` block.
        vector_input: As for `frame_sync`, and so are the next four.
        start_tag: The key of a tag that marks frames; "" searches for pilots.
        max_offset: The largest frequency offset, in cycles a symbol.
        average: The frames over which the offset is averaged.
        report: Print the counts when the flowgraph ends.
        samples_per_symbol: As for `frame_sync`, and so are the next three.
        roll_off: That of the pulses. The amplifiers are then taken to act on their waveform.
        max_lag: Channels up to so many samples apart are put in step.
        period: The samples from one frame to the next; None learns it, and 0 is none.
        **options: Those of `channel_estimator`, such as `taps`, `array` and `track`. With
            `ahead`, the channel is predicted, and the detector still takes the frame's own.

    Attributes:
        sync: The `frame_sync` inside, with its `counts`.
        estimator: The `channel_estimator` inside.
        detector: The `detector` inside, or None.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int = 8,
        method: str = DEFAULT_METHOD,
        *,
        calibration: Any = None,
        data_length: int = 0,
        detector: str = "nonlinear",
        order: int | None = None,
        vector_input: bool = False,
        start_tag: str = "",
        max_offset: float | None = None,
        average: int = 32,
        report: bool = False,
        samples_per_symbol: int = 1,
        roll_off: float = ROLL_OFF,
        max_lag: int = MAX_LAG,
        period: float | None = None,
        **options: Any,
    ) -> None:
        pulses = options["roll_off"] = roll_off if samples_per_symbol != 1 else None
        both = data_length and options.get("ahead") is not None
        self.estimator = (estimator_and_predictor if both else channel_estimator)(
            pilots, antennas, method, **options
        )
        taps, combiner = options.get("taps") or 1, options.get("combiner")
        rows = antennas if combiner is None else np.shape(combiner)[1]
        self.sync = frame_sync(
            pilots,
            rows,
            vector_input=vector_input,
            start_tag=start_tag,
            report=report,
            taps=taps,
            data_length=data_length,
            max_offset=max_offset,
            average=average,
            samples_per_symbol=samples_per_symbol,
            roll_off=roll_off,
            max_lag=max_lag,
            period=period,
        )
        self.detector = None
        outputs = [vector(*self.estimator.channel_shape), CURVE_ITEM]
        users, pilot_length = np.shape(pilots)
        takers: list[tuple[Any, int]] = [(self.estimator, pilot_length)]
        if data_length:
            self.detector = detector_block(
                pilots,
                antennas,
                data_length,
                detector,
                order=order,
                taps=taps,
                combiner=combiner,
                roll_off=pulses,
            )
            outputs.append(vector(users, data_length))
            takers.append((self.detector, data_samples(data_length, taps)))
        self._corrections = [apply_calibration(calibration, rows, length) for _, length in takers]

        inputs = stream_ports(rows, vector_input)
        super().__init__(inputs, outputs)
        for port in range(len(inputs)):
            self.connect((self, port), (self.sync, port))
        for port, (taker, _) in enumerate(takers):
            self.connect((self.sync, port), self._corrections[port], taker)
        for port in range(2):
            self.connect((self.estimator, port), (self, port))
            if self.detector is not None:
                own = 2 if both and port == 0 else port
                self.connect((self.estimator, own), (self.detector, port + 1))
        if self.detector is not None:
            self.connect(self.detector, (self, 2))
        # The required ports inside need a reader, whichever outputs are left open.
        for port, block in ((0, self.estimator), (2, self.detector)):
            if block is not None:
                self.connect(block, blocks.null_sink(outputs[port].itemsize))
        self.message_port_register_hier_out("estimates")
        self.msg_connect(self.estimator, "estimates", self, "estimates")
        self.message_port_register_hier_in("calibration")
        for correction in self._corrections:
            self.msg_connect(self, "calibration", correction, "calibration")

    def set_method(self, method: str) -> None:
        """Change the estimator's method."""
        self.estimator.set_method(method)

    def set_ahead(self, ahead: float | None) -> None:
        """Change the horizon of the channel's prediction."""
        if ahead and self.detector and not isinstance(self.estimator, estimator_and_predictor):
            raise ValueError(f"ahead is {ahead!r}, but it began as None; begin with 0 to change it")
        self.estimator.set_ahead(ahead)

    def set_detector(self, detector: str) -> None:
        """Change the detector's method, if there is a detector."""
        if self.detector is not None:
            self.detector.set_method(detector)

    def set_calibration(self, calibration: Any) -> None:
        """Change the calibration; None or "" applies none."""
        for correction in self._corrections:
            correction.set_calibration(calibration)


class estimator_and_predictor(channel_estimator):
    """A `channel_estimator` with a third output for each frame's own channel."""

    def _ports(self, frame: np.dtype) -> tuple[list[np.dtype], list[np.dtype]]:
        inputs, outputs = super()._ports(frame)
        return inputs, [*outputs, outputs[0]]

    def _outputs(self, result: Result, tags: list[Any], *others: Array) -> tuple[list[Any], Result]:
        items, _ = super()._outputs(result, tags)
        return [*items, result.channel if result.present is None else result.present], result
