"""The channel estimator."""

from collections import deque
from typing import Any

import numpy as np
import pmt

from gnuradio import gr
from gnuradio.gpsbl._tags import symbol, to_pmt, to_python, write_tags
from gnuradio.gpsbl.base import CURVE_ITEM, GeneralBlock, frames_at_once, vector
from gpsbl import OfdmGrid
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.methods import DEFAULT_METHOD
from gpsbl.files.disk import PathLike, check_output
from gpsbl.receiver import Calibration
from gpsbl.receiver.calibration import as_calibration
from gpsbl.streaming.estimation import Estimation, Result, foreign_options
from gpsbl.streaming.gains import LEFT_OPEN, LearnedGains
from gpsbl.streaming.subcarriers import used_bins
from gpsbl.streaming.tags import REPORT_TAGS, has_report
from gpsbl.workers import Frames

_PDU_PORT, _CLIPPED, _DOUBT = symbol("estimates"), symbol("clipped"), symbol("doubt")
_START = symbol("frame_start")


class channel_estimator(GeneralBlock):
    """Estimates the channel in each frame y = g(H @ pilots) + noise.

    Output 0 is the channel, with the rest of `gpsbl.Estimate` as tags, its report on the radio and
    its warnings among them. The optional output 1 is the learned g; see `decode_curve`. The message
    port "estimates" repeats output 0 as PDUs. A frame of NaN, Inf or only zeros gives a zero
    channel with the tag `invalid`. The input's tag `clipped`, which the frame search measures on
    the raw samples, goes to the estimator. Its tag `frame_start` tells a tracker of missed frames.

    Args:
        pilots: (K, N), of full row rank, or an `OfdmGrid`. On OFDM, frames come after the FFT,
            the channel is (M, K, F), and the tags add each user's `delay` and `delay_spread`.
        antennas: M.
        method: One of `gpsbl.METHODS`.
        noise_var: The variance of one complex sample; None learns it.
        ahead: With `track`, output 0 is the channel predicted for so many frames later, with its
            own `error_var` and the tag `ahead`. None and 0 give the frame's own.
        workers: Above 1, that many processes share the frames, whose order is kept. Tracking
            takes frames one by one, so it uses 1.
        paths: Add each user's paths to the tags, which takes `gridless` some milliseconds more.
        save_gains: A calibration file to write the learned gains to when the flowgraph stops.
        overwrite: Whether that may replace an existing file.
        bins: What an item holds on OFDM. "used" is (M, S, F), as `grid.demodulate` gives it.
            "fft" and "shifted" are (M, S, fft_size), as GNU Radio's FFT block gives them without
            and with its shift; they are divided by √fft_size, since that block is not unitary.
        **options: Those of `gpsbl.Estimator`; None is an option's default. Options of other
            methods are kept for `set_method`. `channel_cov` may also be "multipath", "rayleigh"
            or a file of channels, whose covariance is then used, and `gains` a calibration file.

    Attributes:
        frames: How many frames have been put out.
        invalid_frames: How many of them were invalid.
        channel_shape: The shape of an item of output 0.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int = 128,
        method: str = DEFAULT_METHOD,
        noise_var: float | None = None,
        *,
        ahead: float | None = None,
        workers: int = 1,
        paths: bool = False,
        save_gains: PathLike | None = None,
        overwrite: bool = False,
        bins: str = "used",
        **options: Any,
    ) -> None:
        if not isinstance(pilots, OfdmGrid):
            pilots = check.matrix("pilots", pilots, "(users, pilot length)")
        self._used_bins = used_bins(pilots, bins)
        settings: dict[str, Any] = dict(
            options, pilots=pilots, antennas=antennas, method=method, noise_var=noise_var
        )
        settings["paths"], settings["ahead"] = paths, ahead
        if settings.get("gains") is not None:
            settings["gains"] = as_calibration(settings["gains"], antennas).gains
        self._gains, self._overwrite = LearnedGains(settings), overwrite
        self._gains_file = check_output(save_gains, overwrite) if save_gains else None
        self._settings, self._estimation = settings, Estimation(settings)
        self.channel_shape = self._estimation.estimator.channel_shape
        *rows, columns = self._estimation.estimator.frame_shape
        frame = vector(*rows, pilots.fft_size if self._used_bins else columns)
        inputs, outputs = self._ports(frame)
        super().__init__(inputs, outputs, optional_outputs=int(len(outputs) == 2))
        self._tagged_ports = 0, *range(2, len(outputs))
        self.message_port_register_out(_PDU_PORT)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        # With tags passed on by hand, this only makes the block upstream buffer whole batches.
        self.set_relative_rate(1, frames_at_once(frame.itemsize))
        self.frames = self.invalid_frames = 0
        # The tags and the further inputs of each frame that the workers have.
        self._pending: deque[tuple[list[Any], list[Array]]] = deque()
        self._workers = self._estimation.pool(workers, self.warn)

    def set_method(self, method: str) -> None:
        """Change the method. Tracking starts afresh."""
        self._change("method", method)

    def set_noise_var(self, noise_var: float | None) -> None:
        """Change the noise level; None learns it. Tracking starts afresh."""
        self._change("noise_var", noise_var)

    def set_cubic(self, cubic: float) -> None:
        """Change the a of g(z) = z − a·|z|²·z that the Bussgang methods assume."""
        self._change("cubic", cubic)

    def set_ahead(self, ahead: float | None) -> None:
        """Change the prediction's horizon, in frames. Tracking goes on."""
        self._estimation.set_ahead(ahead)
        self._settings = self._settings | {"ahead": ahead}

    def calibration(self) -> Calibration:
        """Return the latest learned gains, to read or to `save`. A swap of cables is logged.

        Raises:
            ValueError: Nothing was learned; the message says why.
        """
        calibration = Calibration(*self._gains.trusted())
        for warning in self._gains.warnings:
            self.warn(warning)
        return calibration

    def _save_gains(self, path: PathLike) -> None:
        try:
            calibration = self.calibration()
        except ValueError as error:
            self.log.error(f"{path} was not written: {error}")
            return
        calibration.save(path, overwrite=self._overwrite)
        self._overwrite = True  # The file is now this block's own, and `lock()` stops it too.
        self.log.info(f"wrote the learned gains to {path}; {LEFT_OPEN}")

    def _change(self, name: str, value: Any) -> None:
        settings = self._settings | {name: value}
        if value != self._settings.get(name) and name not in foreign_options(settings):
            self._estimation = Estimation(settings)
        self._settings = settings

    def start(self) -> bool:
        self._pending.clear()
        self._workers.start(self._estimation)
        return True

    def stop(self) -> bool:
        self._workers.stop()
        self._workers.close()
        if self.invalid_frames:
            self.log.warn(f"{self.invalid_frames} of {self.frames} frames were invalid")
        if self._gains_file:
            self._save_gains(self._gains_file)
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Asking for no input keeps the block alive at the stream's end, until its queue is empty.
        return [0 if self._workers.busy else 1] * ninputs

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        offered = min(map(len, input_items))
        taken = self._queue([port[:offered] for port in input_items], len(output_items) > 1)
        self.consume_each(taken)
        results = self._workers.take(len(output_items[0]), wait=taken < offered or not taken)
        first = self.nitems_written(0)
        wants_pdu = not pmt.is_null(self.message_subscribers(_PDU_PORT))
        for index, result in enumerate(results):
            input_tags, others = self._pending.popleft()
            items, result = self._outputs(result, input_tags, *others)
            for port, item in zip(output_items, items, strict=False):
                port[index] = item
            self._report(result, input_tags, first + index, wants_pdu)
        return len(results)

    def _ports(self, frame: np.dtype) -> tuple[list[np.dtype], list[np.dtype]]:
        """Return the inputs and the outputs. Those after the curve get the channel's tags."""
        return [frame], [vector(*self.channel_shape), CURVE_ITEM]

    def _outputs(self, result: Result, tags: list[Any], *others: Array) -> tuple[list[Any], Result]:
        """Return a frame's output items and its result, given its tags and its further inputs."""
        return [result.channel, result.curve], result

    def _queue(self, ports: list[Array], wants_curve: bool) -> int:
        """Hand the workers as many frames as they have room for, and return that number."""
        y = self._used_bins(ports[0]) if self._used_bins else ports[0]
        tags: list[list[Any]] = [[] for _ in y]
        clipped: list[Array | None] = [None] * len(y)
        doubts = [""] * len(y)
        starts: list[float | None] = [None] * len(y)
        first, chains = self.nitems_read(0), self._estimation.estimator.frame_shape[0]
        for tag in self.get_tags_in_window(0, 0, len(y)):
            tags[tag.offset - first].append(tag)
            if pmt.eq(tag.key, _CLIPPED):
                clipped[tag.offset - first] = self._shares(to_python(tag.value), chains)
            elif pmt.eq(tag.key, _DOUBT):
                doubts[tag.offset - first] = str(tag.value)
            elif pmt.eq(tag.key, _START) and isinstance(start := to_python(tag.value), int):
                starts[tag.offset - first] = start
        taken = self._workers.put(self._estimation, Frames(y, clipped, doubts, starts), wants_curve)
        self._pending.extend(
            (tags[i], [port[i].copy() for port in ports[1:]]) for i in range(taken)
        )
        return taken

    def _shares(self, value: Any, chains: int) -> Array | None:
        fits = isinstance(value, np.ndarray) and value.dtype.kind == "f" and len(value) == chains
        if fits and not ((value < 0) | (value > 1)).any():
            return value
        self.warn(f"the tag `clipped` is ignored; expected {chains} shares from 0 to 1")
        return None

    def _report(self, result: Result, passed_on: list[Any], offset: int, wants_pdu: bool) -> None:
        """Count one frame, and hand on its tags, its warnings and its PDU."""
        self.frames += 1
        self.invalid_frames += "invalid" in result.tags
        self._gains.add(result.tags)
        for warning in result.warnings:
            self.warn(warning)
        if passed_on:
            # An input's tag must not pass for a fault that the report left out.
            own = result.tags.keys() | (REPORT_TAGS if has_report(result.tags) else ())
            passed_on = [tag for tag in passed_on if str(tag.key) not in own]
        for port in self._tagged_ports:
            write_tags(self, port, offset, result.tags)
            for tag in passed_on:
                self.add_item_tag(port, offset, tag.key, tag.value, tag.srcid)
        if wants_pdu:
            meta = pmt.make_dict()
            for tag in passed_on:
                meta = pmt.dict_add(meta, tag.key, tag.value)
            for key, value in (
                result.tags | {"index": offset, "shape": self.channel_shape}
            ).items():
                meta = pmt.dict_add(meta, symbol(key), to_pmt(value))
            self.message_port_pub(_PDU_PORT, pmt.cons(meta, to_pmt(result.channel)))
