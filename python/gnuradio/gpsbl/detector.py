"""The detector."""

import functools
from typing import Any

import numpy as np

from gnuradio import gr
from gnuradio.gpsbl._tags import to_python, write_tags
from gnuradio.gpsbl.base import CURVE_ITEM, SyncBlock, vector
from gpsbl import InvalidFrameError
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.amplifiers import SampledCurve
from gpsbl.receiver import Detector
from gpsbl.receiver.transmit import data_samples
from gpsbl.streaming.curve import decode_curve
from gpsbl.streaming.tags import REPORT_TAGS, report_from

_USED_TAGS = REPORT_TAGS | {"noise_var", "frequency_offset"}


class detector(SyncBlock):
    """Recovers (K, D) soft symbols of unit mean power from each frame's data.

    The inputs are the data, (M, D + taps − 1), and the estimator's channel and curve. Only the
    nonlinear method needs the curve. The channel's tags pass on. They give the noise level and the
    radio's faults, which are undone. An invalid frame gives zeros with the tag `invalid`.

    Args:
        pilots: (K, N).
        antennas: M.
        data_length: D.
        method: "nonlinear", "mmse" or "zf".
        order: The QAM order, used to follow a residual CFO; None does without.
        taps: Delay taps per user.
        combiner: Q of shape (M, M_RF); the data then has M_RF rows.
        roll_off: That of the pulses, as the estimator was given it; None if there are none.

    Attributes:
        frames: How many frames have been put out.
        invalid_frames: How many of them were invalid.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int = 128,
        data_length: int = 200,
        method: str = "nonlinear",
        *,
        order: int | None = None,
        taps: int = 1,
        combiner: Any = None,
        roll_off: float | None = None,
    ) -> None:
        self._build = functools.partial(
            Detector, pilots, antennas, order=order, taps=taps, combiner=combiner, roll_off=roll_off
        )
        self.set_method(method)
        users, rows = len(pilots), antennas if combiner is None else np.shape(combiner)[1]
        self._data_shape = rows, data_samples(check.integer("data_length", data_length, 1), taps)
        self._channel_shape = (antennas, users, taps) if taps > 1 else (antennas, users)
        inputs = [vector(*self._data_shape), vector(*self._channel_shape), CURVE_ITEM]
        super().__init__(inputs, [vector(users, data_length)], optional_inputs=1)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.frames = self.invalid_frames = 0
        # Compile before the stream starts.
        level = SampledCurve(np.zeros(1), np.ones(1, complex))
        self._detector(np.ones(self._data_shape), np.ones(self._channel_shape), level)

    def set_method(self, method: str) -> None:
        """Change the method."""
        self._detector = self._build(method)

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if self._detector.method == "nonlinear" and len(input_items) < 3:
            raise ValueError("the nonlinear detector has no curve; connect the estimator's")
        for index in range(len(output_items[0])):
            offset = self.nitems_written(0) + index
            tags = {str(tag.key): tag for tag in self.get_tags_in_window(1, index, index + 1)}
            for tag in tags.values():
                self.add_item_tag(0, offset, tag.key, tag.value, tag.srcid)
            try:
                symbols = self._detect([port[index] for port in input_items], tags)
                output_items[0][index : index + 1] = symbols.ravel()
            except InvalidFrameError as error:
                output_items[0][index] = 0
                self.invalid_frames += 1
                self.warn(f"invalid frame: {error}")
                if "invalid" not in tags:
                    write_tags(self, 0, offset, {"invalid": True})
            self.frames += 1
        return len(output_items[0])

    def _detect(self, items: list[Array], tags: dict[str, Any]) -> Array:
        if "noise_var" not in tags and self._detector.method == "mmse":
            self.warn("the channel has no noise_var tag, so MMSE is zero forcing")
        values = {key: to_python(tags[key].value) for key in _USED_TAGS & tags.keys()}
        curve = decode_curve(items[2]) if len(items) > 2 else None
        return self._detector(
            items[0].reshape(self._data_shape),
            items[1].reshape(self._channel_shape),
            curve,
            values.get("noise_var", 0.0),
            report := report_from(values),
            frequency_offset=values.get("frequency_offset", 0.0) if report else 0.0,
        )
