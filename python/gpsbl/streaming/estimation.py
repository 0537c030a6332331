"""The estimator's work on a batch of frames, which a thread or another process may do."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, repeat
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from gpsbl import METHODS, Estimate, Estimator, InvalidFrameError, OfdmGrid
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.methods import OFDM_METHODS, method_options
from gpsbl.model.channels import channel_source
from gpsbl.streaming.clock import FrameClock
from gpsbl.streaming.curve import encode_curve
from gpsbl.streaming.paths import path_tags
from gpsbl.streaming.subcarriers import waveform_rms
from gpsbl.streaming.tags import estimate_tags
from gpsbl.streaming.users import user_tags
from gpsbl.workers import MAX_WORKERS, Frames, WorkerPool


class Result(NamedTuple):
    """What is known of one frame.

    Attributes:
        channel: Flat, as complex64; the predicted one if the setting `ahead` asks.
        curve: The learned g as `encode_curve` gives it, if it was asked for.
        tags: `estimate_tags`, `method` and, on a frame that has no estimate, `invalid`.
        present: The frame's own channel, if `channel` is a prediction.
        estimate: The whole of the frame's own, if the frame is valid and the setting `keep` asks.
    """

    channel: Array
    curve: Array | None
    tags: dict[str, Any]
    estimate: Estimate | None = None
    present: Array | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """What a user should be told, in words."""
        return self.tags.get("warnings", ())

    def in_doubt(self, doubt: str) -> "Result":
        """Return it as not fitted, for a doubt of the frame search, which no fit can remove."""
        verdict = {"fitted": False, "converged": False}
        estimate = self.estimate and replace(self.estimate, fitted=False, converged=False)
        tags = self.tags | verdict | {"warnings": (doubt, *self.warnings)}
        return self._replace(tags=tags, estimate=estimate)


def foreign_options(settings: dict[str, Any]) -> set[str]:
    """Return the options that other methods take on these pilots, and the chosen one does not."""
    ofdm = isinstance(settings["pilots"], OfdmGrid)
    every = {name for m in (OFDM_METHODS if ofdm else METHODS) for name in method_options(m, ofdm)}
    return every - {*method_options(settings["method"], ofdm)}


class Estimation:
    """An `Estimator` from settings, which may hold None for a default and other methods' options.

    Four settings are not the estimator's: `users` adds `user_tags` to every frame, `paths` adds
    those and `path_tags`, `keep` hands on the whole estimate of "all" frames or of a batch's
    "last" valid and fitted ones, and `ahead` predicts by so many of the frames' usual spacings.

    Attributes:
        arguments: The settings that it uses, with any file already read, for a worker's copy.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        foreign = foreign_options(settings)
        used = {k: value for k, value in settings.items() if value is not None and k not in foreign}
        if isinstance(channels := used.get("channel_cov"), str | PathLike):
            source = channel_source(channels, used["antennas"], 1, array=used.get("array", "ula"))
            used["channel_cov"] = source.covariance() / check.integer(
                "taps", used.get("taps", 1), 1
            )
        self.arguments, self._tracks = used, bool(settings.get("track"))
        options = dict(used)
        self._paths, self._keep = options.pop("paths", False), options.pop("keep", None)
        self._users = options.pop("users", False) or self._paths
        options.pop("ahead", None)
        if self._paths not in (True, False):
            raise ValueError(f"paths is {self._paths!r}; expected True or False")
        self.estimator = Estimator(**options)
        if self._paths and np.ndim(used.get("array", "ula")) == 2:
            raise ValueError("paths is on, but array is a matrix; expected the antennas' positions")
        self._pilots, self._clock = used["pilots"], FrameClock()
        self.set_ahead(used.get("ahead"))

    def set_ahead(self, ahead: float | None) -> None:
        """Change the prediction's horizon. A method that cannot track gives its last estimate."""
        ahead = 0.0 if ahead is None else check.number("ahead", ahead, 0)
        if ahead and not self._tracks:
            raise ValueError(f"ahead is {ahead:g}, but predicting needs track=True")
        self._ahead = ahead

    def pool(self, workers: int, warn: Callable[[str], None], apart: bool = False) -> WorkerPool:
        """Return so many workers for this estimation, or one if it tracks. See `WorkerPool`."""
        if check.integer("workers", workers, 1, MAX_WORKERS) > 1 and self._tracks:
            warn(f"workers is {workers}, but tracking takes frames one by one; using 1")
            workers = 1
        return WorkerPool(workers, self, apart, helping=not self._tracks)

    def __call__(self, frames: Frames, wants_curve: bool = False) -> list[Result | Exception]:
        """Return each frame's result. An error takes the place of its frame, and ends the list."""
        with np.errstate(invalid="ignore"):  # a signalling NaN is reported as any other is
            y = frames.y.astype(np.complex128).reshape(-1, *self.estimator.frame_shape)
        starts = chain(frames.starts, repeat(None))
        results = frames._replace(y=y).each(self._estimate, starts, wants_curve)
        for index, (result, doubt) in enumerate(zip(results, frames.doubts, strict=False)):
            if doubt and isinstance(result, Result):
                results[index] = result.in_doubt(doubt)
        if self._keep == "last":
            kept = [i for i, r in enumerate(results) if isinstance(r, Result) and r.estimate]
            fitted = [i for i in kept if results[i].tags["fitted"]]
            for index in {*kept[:-1]} - {*fitted[-1:]}:
                results[index] = results[index]._replace(estimate=None)
        return results

    def _estimate(
        self, y: Array, clipped: Array | None, starts: Iterator[float | None], wants_curve: bool
    ) -> Result:
        own: dict[str, Any] = {}
        when = {"time": self._clock(next(starts))} if self._tracks else {}
        try:
            estimate = self.estimator(y, clipped=clipped, **when)
        except InvalidFrameError as error:
            estimate = _no_estimate(self.estimator.channel_shape)
            own = {"invalid": True, "warnings": (f"invalid frame: {error}",)}
        tags = {"method": self.estimator.method} | estimate_tags(estimate) | own
        if self._users and not own:
            tags = user_tags(estimate.users) | tags
        if self._paths and estimate.paths is not None:
            tags |= path_tags(estimate.paths)
        channel, curve = estimate.channel, None
        if wants_curve:
            curve = encode_curve(estimate.distortion, self._input_rms(channel) or 1.0)
        whole = estimate if self._keep and not own else None
        result = Result(channel.astype(np.complex64).ravel(), curve, tags, whole)
        ahead = self._ahead if self.arguments.get("track") and not own else 0
        return self._predicted(result, ahead) if ahead else result

    def _predicted(self, result: Result, ahead: float) -> Result:
        future = self.estimator.predict(ahead * self._clock.spacing)
        tags = result.tags | {"ahead": ahead, "error_var": future.error_var}
        if future.notes:
            tags["warnings"] = (*result.warnings, *future.notes)
        channel = future.channel.astype(np.complex64).ravel()
        return result._replace(channel=channel, tags=tags, present=result.channel)

    def _input_rms(self, channel: Array) -> float:
        if isinstance(self._pilots, OfdmGrid):
            return waveform_rms(self._pilots, channel)
        gain = float(np.vdot(channel, channel).real) / len(channel)
        return math.sqrt(gain * float(np.mean(np.abs(self._pilots) ** 2)))


def _no_estimate(shape: tuple[int, ...]) -> Estimate:
    return Estimate(
        channel=np.zeros(shape, dtype=np.complex128),
        noise_var=math.nan,
        error_var=np.full(shape[1], math.nan),
        converged=False,
        residual_db=math.nan,
        fitted=False,
    )
