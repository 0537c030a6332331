"""The channel estimator."""

import math
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pmt

from gnuradio import gr
from gnuradio.gpsbl._base import GeneralBlock, vector
from gnuradio.gpsbl._blas import OneBlasThread
from gnuradio.gpsbl._curve import CURVE_ITEM, encode_curve
from gnuradio.gpsbl._tags import symbol, to_pmt, write_tags
from gnuradio.gpsbl._workers import OrderedWorkers
from gpsbl import METHODS, Estimate, Estimator, InvalidFrameError
from gpsbl import _checks as check
from gpsbl._checks import Array
from gpsbl.estimators.methods import DEFAULT_METHOD, method_options
from gpsbl.model.scenario import channel_source

MAX_WORKERS = 64
_PDU_PORT = symbol("estimates")
_TAGS = ("noise_var", "error_var", "iterations", "converged", "residual_db", "fitted", "sparse")


class _Job(NamedTuple):
    estimator: Estimator
    y: Array
    wants_curve: bool
    tags: list[Any]


class _Result(NamedTuple):
    job: _Job
    estimate: Estimate
    curve: Array | None
    fault: str | None


class channel_estimator(GeneralBlock):
    """Estimates the channel in each frame y = g(H @ pilots) + noise.

    Output 0 is the channel, with the rest of `gpsbl.Estimate` as tags. The optional output 1 is
    the learned g; see `decode_curve`. The message port "estimates" repeats output 0 as PDUs. A
    frame of NaN, Inf or only zeros gives a zero channel with the tag `invalid`.

    Args:
        pilots: (K, N), of full row rank.
        antennas: M.
        method: One of `gpsbl.METHODS`.
        noise_var: The variance of one complex sample; None learns it.
        workers: Threads that estimate frames at once. Tracking takes frames one by one.
        **options: Those of `gpsbl.Estimator`; None is an option's default. Options of other
            methods are kept for `set_method`. `channel_cov` may also be "multipath", "rayleigh"
            or a file of channels, whose covariance is then used.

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
        workers: int = 1,
        **options: Any,
    ) -> None:
        workers = check.integer("workers", workers, 1, MAX_WORKERS)
        pilots = check.matrix("pilots", pilots, "(users, pilot length)")
        settings: dict[str, Any] = dict(
            options, pilots=pilots, antennas=antennas, method=method, noise_var=noise_var
        )
        estimator = _build_estimator(settings)
        super().__init__(
            [vector(*estimator.frame_shape)],
            [vector(*estimator.channel_shape), CURVE_ITEM],
            optional_outputs=1,
        )
        self.message_port_register_out(_PDU_PORT)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.frames = self.invalid_frames = 0
        self.channel_shape = estimator.channel_shape
        self._settings, self._estimator = settings, estimator
        self._pilot_power = float(np.vdot(pilots, pilots).real) / pilots.size
        if options.get("track") and workers > 1:
            self.warn(f"workers is {workers}, but tracking takes frames one by one; using 1")
            workers = 1
        self._workers = OrderedWorkers(self._estimate, workers)
        self._blas = OneBlasThread()

    def set_method(self, method: str) -> None:
        """Change the method. Tracking starts afresh."""
        self._change("method", method)

    def set_noise_var(self, noise_var: float | None) -> None:
        """Change the noise level; None learns it. Tracking starts afresh."""
        self._change("noise_var", noise_var)

    def set_cubic(self, cubic: float) -> None:
        """Change the a of g(z) = z − a·|z|²·z that the Bussgang methods assume."""
        self._change("cubic", cubic)

    def _change(self, name: str, value: Any) -> None:
        settings = self._settings | {name: value}
        if value != self._settings.get(name) and name not in _foreign_options(settings["method"]):
            self._estimator = _build_estimator(settings)
        self._settings = settings

    def start(self) -> bool:
        self._blas.hold()
        self._workers.start()
        return True

    def stop(self) -> bool:
        self._workers.stop()
        self._blas.release()
        if self.invalid_frames:
            self.log.warn(f"{self.invalid_frames} of {self.frames} frames were invalid")
        return True

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        # Asking for no input keeps the block alive at the stream's end, until its queue is empty.
        return [0 if self._workers else 1]

    def general_work(self, input_items: list[Array], output_items: list[Array]) -> int:
        taken = self._queue(input_items[0][: self._workers.room], len(output_items) > 1)
        results = self._workers.take(len(output_items[0]), wait=not taken)
        first = self.nitems_written(0)
        wants_pdu = not pmt.is_null(self.message_subscribers(_PDU_PORT))
        for index, result in enumerate(results):
            output_items[0][index] = result.estimate.channel.ravel()
            if len(output_items) > 1:
                output_items[1][index] = 0 if result.curve is None else result.curve
            self._report(result, first + index, wants_pdu)
        return len(results)

    def _queue(self, items: Array, wants_curve: bool) -> int:
        estimator, first = self._estimator, self.nitems_read(0)
        with np.errstate(invalid="ignore"):  # a signalling NaN is reported as any other is
            frames = items.astype(np.complex128).reshape(-1, *estimator.frame_shape)
        jobs = [_Job(estimator, y, wants_curve, []) for y in frames]
        for tag in self.get_tags_in_window(0, 0, len(jobs)):
            jobs[tag.offset - first].tags.append(tag)
        for job in jobs:
            self._workers.put(job)
        self.consume(0, len(items))
        return len(items)

    def _estimate(self, job: _Job) -> _Result:
        try:
            estimate, fault = job.estimator(job.y), None
        except InvalidFrameError as error:
            estimate, fault = _no_estimate(self.channel_shape), str(error)
        curve = None
        if job.wants_curve:
            channel = estimate.channel
            power = float(np.vdot(channel, channel).real) / len(channel) * self._pilot_power
            curve = encode_curve(estimate.distortion, math.sqrt(power) or 1.0)
        return _Result(job, estimate, curve, fault)

    def _report(self, result: _Result, offset: int, wants_pdu: bool) -> None:
        """Count one frame, and hand on its tags, its warnings and its PDU."""
        self.frames += 1
        tags = {name: getattr(result.estimate, name) for name in _TAGS}
        tags["method"] = result.job.estimator.method
        if result.fault:
            self.invalid_frames += 1
            tags["invalid"] = True
            self.warn(f"invalid frame: {result.fault}")
        else:
            for warning in result.estimate.warnings:
                self.warn(warning)
        write_tags(self, 0, offset, tags)
        passed_on = [tag for tag in result.job.tags if str(tag.key) not in tags]
        for tag in passed_on:
            self.add_item_tag(0, offset, tag.key, tag.value, tag.srcid)
        if wants_pdu:
            meta = pmt.make_dict()
            for tag in passed_on:
                meta = pmt.dict_add(meta, tag.key, tag.value)
            for key, value in (tags | {"index": offset, "shape": self.channel_shape}).items():
                meta = pmt.dict_add(meta, symbol(key), to_pmt(value))
            self.message_port_pub(_PDU_PORT, pmt.cons(meta, to_pmt(result.estimate.channel)))


def _foreign_options(method: str) -> set[str]:
    """Return the options that other methods take and this one does not."""
    own = method_options(method)
    return {name for other in METHODS for name in method_options(other) if name not in own}


def _build_estimator(settings: dict[str, Any]) -> Estimator:
    foreign = _foreign_options(settings["method"])
    arguments = {
        name: value for name, value in settings.items() if value is not None and name not in foreign
    }
    if isinstance(channels := arguments.get("channel_cov"), str | PathLike):
        array, taps = arguments.get("array", "ula"), arguments.get("taps", 1)
        source = channel_source(channels, arguments["antennas"], 1, array=array)
        arguments["channel_cov"] = source.covariance() / check.integer("taps", taps, 1)
    return Estimator(**arguments)


def _no_estimate(shape: tuple[int, ...]) -> Estimate:
    return Estimate(
        channel=np.zeros(shape, dtype=np.complex128),
        noise_var=math.nan,
        error_var=np.full(shape[1], math.nan),
        converged=False,
        residual_db=math.nan,
        fitted=False,
    )
