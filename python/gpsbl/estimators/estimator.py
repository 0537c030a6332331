"""`Estimator`: checks the input, brings a frame to unit scale, runs a method and scales back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.batch import Batches, as_shares, as_times
from gpsbl.estimators.core.prediction.clock import Clock
from gpsbl.estimators.core.result import Estimate
from gpsbl.estimators.core.setup import OfdmSetup, Setup
from gpsbl.estimators.core.units import InvalidFrameError, channel_gain, in_callers_units, observe
from gpsbl.estimators.frame_axes import FrameAxes
from gpsbl.estimators.methods import (
    DEFAULT_METHOD,
    METHODS,
    OFDM_METHODS,
    method_factory,
    method_options,
)
from gpsbl.estimators.stack import Estimates
from gpsbl.model.amplifiers import Cubic
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.pilot_operator import PilotOperator
from gpsbl.model.scenario import Scenario

# Facts about the receiver. Any method accepts them, and takes those that it can use, so that one
# set of arguments serves a comparison of methods.
SHARED_OPTIONS = ("solver", "adc_step", "channel_cov", "cubic")
_SETUP_OPTIONS = ("taps", "array", "combiner", "adc_bits")


class Estimator:
    """Estimates H in y = g(H @ pilots) + noise. Set it up once and call it on frames.

    Without `track`, calls are independent and may come from several threads at once.

    Args:
        pilots: (K, N), of full row rank, or an `OfdmGrid`. With a grid, y is (M, F) or (M, S, F)
            after the FFT, the result is a `WidebandEstimate`, and the methods are `ls`, `lmmse`
            and `gridless`. It takes no `taps`, `combiner` or `adc_bits`.
        antennas: M.
        method: One of `gpsbl.METHODS`.
        noise_var: The variance of one complex sample, before any combiner. None learns it. With
            1 bit it refers to a channel of unit mean power.
        taps: Delay taps per user.
        array: "ula", (rows, cols), an `AntennaArray` or its short form, or an M×M transform in
            which the channel is sparse.
        combiner: Q of shape (M, M_RF); frames then have M_RF rows.
        adc_bits: 1 to 8, if the frames are coarsely quantized.
        track: Carry the amplifier, the noise level and the users' channels from frame to frame,
            which `predict` needs (`gridless` only).
        axes: The order of y's axes, if it is another: "antennas" and "samples", or on OFDM
            "antennas", "symbols" and "subcarriers", with "frames" for each axis of a batch that
            does not come first. MATLAB's is "subcarriers,symbols,antennas". The results keep
            their own order.
        **options: `solver`, `adc_step`, `channel_cov`, `cubic` and the method's hyperparameters.

    Raises:
        ValueError: An argument is wrong; the message names it.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int = 128,
        method: str = DEFAULT_METHOD,
        noise_var: float | None = None,
        *,
        taps: int = 1,
        array: Any = "ula",
        combiner: Any = None,
        adc_bits: int | None = None,
        track: bool = False,
        axes: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        self.method = check.choice("method", method, METHODS)
        noise_var = None if noise_var is None else check.positive("noise_var", noise_var)
        known = {"taps": taps, "array": array, "combiner": combiner, "adc_bits": adc_bits}
        recipe = partial(Estimator, pilots, antennas, method, noise_var, **known, **options)
        self._batches = Batches(recipe, bool(track))
        if track:
            options["track"] = True
        ofdm = isinstance(pilots, OfdmGrid)
        factory, own = method_factory(method, ofdm), _own_options(method, options, ofdm)
        self._setup = (OfdmSetup if ofdm else Setup)(pilots, antennas, **known)
        self._axes = FrameAxes(pilots, axes, self._setup.outputs)
        # An array of this shape is one frame as it stands.
        self._plain_shape = self._setup.frame_shape if axes is None else None
        self._method, self._noise_var = factory(self._setup, **own), noise_var
        self._channels, self._clock = getattr(self._method, "channels", None), Clock()

    @classmethod
    def for_scenario(
        cls,
        scenario: Scenario,
        method: str = DEFAULT_METHOD,
        *,
        known_noise: bool = False,
        **options: Any,
    ) -> "Estimator":
        """Return an estimator for a simulated receiver. `options` override what it would pass.

        The baselines that need statistics get the scenario's. No other method is told anything
        about the channel or the amplifier.
        """
        arguments: dict[str, Any] = {name: getattr(scenario, name) for name in _SETUP_OPTIONS}
        arguments["adc_step"] = scenario.adc_step
        arguments["noise_var"] = scenario.noise_var if known_noise else None
        grid = scenario.grid
        own = method_options(method, ofdm=grid is not None)
        if "delay_profile" in own and "frequency_cov" not in options:
            arguments["delay_profile"] = scenario.link.statistics[0]
        if "channel_cov" in own:
            arguments["channel_cov"] = scenario.channel_cov
        if "cubic" in own:
            arguments["cubic"] = Cubic.closest_to(scenario.lna).a
        return cls(grid or scenario.pilots, scenario.antennas, method, **(arguments | options))

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one frame, in the usual order of axes."""
        return self._setup.frame_shape

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of an estimate's channel."""
        return self._setup.channel_shape

    def __call__(self, y: Any, time: Any = None, *, clipped: Any = None) -> Estimate | Any:
        """Return one frame's `Estimate`, or the `Estimates` of a y that has more axes before those.

        A batch is estimated as by `batch`, and `time` and `clipped` then have its axes too.

        `time` is the frame's, in any one unit, and matters only with `track`. By default the
        frames count 0, 1, 2, …, and an invalid one counts too.

        `clipped` is the share of each chain's I and Q values that lay on the converter's rails. A
        filter or an FFT hides those, so the frame finder counts them on the raw samples.

        Raises:
            InvalidFrameError: y holds NaN, Inf or only zeros.
            ValueError: y has the wrong shape, or `time` is not after the last frame's.
        """
        if type(y) is not np.ndarray or y.shape != self._plain_shape:
            frames, shape = self._axes(y)
            if shape:
                results = self._batch(frames, shape, None, clipped, time)
                return Estimates(np.array(results, dtype=object).reshape(shape))
            y = frames[0]
        return self._one(y, time, clipped)

    def _one(self, y: Array, time: float | None, clipped: Any) -> Estimate:
        if self._channels is None:
            if time is not None:
                check.number("time", time)
            frame = observe(self._setup, y, self._noise_var, clipped)
            return in_callers_units(self._setup, self._method(frame), frame, self._noise_var)
        now = self._clock.next(time)
        try:
            frame = observe(self._setup, y, self._noise_var, clipped)
        except InvalidFrameError:
            if time is None:
                self._clock.passed(now, given=False)
            raise
        result = in_callers_units(self._setup, fit := self._method(frame), frame, self._noise_var)
        self._clock.passed(now, given=time is not None)
        return self._channels.add(result, now, fit.channel, channel_gain(self._setup, fit, frame))

    def predict(self, ahead: float = 1) -> Estimate:
        """Return the estimate for `ahead` after the last valid frame, in the unit of `time`.

        It has its own `error_var`, and its `warnings` name the users that cannot be predicted.
        It has no `report` and no `paths`. With 0 it is the best estimate of the last frame.

        Raises:
            ValueError: The estimator does not track, has had no frame, or `ahead` is negative.
        """
        if self._channels is None:
            raise ValueError("predict needs the earlier frames; make the Estimator with track=True")
        return self._channels.predict(check.number("ahead", ahead, 0))

    def batch(
        self, frames: Any, workers: int | None = None, clipped: Any = None, time: Any = None
    ) -> list[Estimate]:
        """Estimate frames of shape (count, *frame_shape), with the results of one call each.

        `Estimates` stacks the list into arrays.

        `workers` is the number of processes. None takes all cores for more than a few seconds of
        work. They stay for later calls. Tracking takes the frames in order, in this process.
        `clipped` is as for one frame: (count, M), or (M,) for all of them. `time` is (count,).

        Raises:
            InvalidFrameError: A frame holds NaN, Inf or only zeros; none has been estimated.
        """
        if isinstance(frames, list | tuple) and not frames:
            return []
        y, shape = self._axes(frames, "frames")
        if not shape:
            expected = ", ".join(map(str, self.frame_shape))
            raise ValueError(f"frames has shape {np.shape(frames)}; expected (frames, {expected})")
        return self._batch(y, shape, workers, clipped, time)

    def _batch(
        self, y: Array, shape: tuple[int, ...], workers: int | None, clipped: Any, time: Any
    ) -> list[Estimate]:
        if self._channels is not None and sum(size > 1 for size in shape) > 1:
            raise ValueError(
                f"the batch has shape {shape}, but tracking follows one run of frames; expected "
                "one axis of frames, and an Estimator for each run"
            )
        times = iter(as_times(time, shape))
        shares = as_shares(clipped, shape, self._setup.outputs)
        return self._batches(lambda one, own: self._one(one, next(times), own), y, workers, shares)


def _own_options(method: str, options: dict[str, Any], ofdm: bool) -> dict[str, Any]:
    """Return the options that `method` takes, and refuse those that nothing would heed."""
    own, methods = method_options(method, ofdm), OFDM_METHODS if ofdm else METHODS
    check.choice("solver", options.get("solver", "fast"), ("fast", "dense"))
    for name in options:
        if name in own or name in SHARED_OPTIONS:
            continue
        if takers := [other for other in methods if name in method_options(other, ofdm)]:
            raise ValueError(
                f"{name} is not an option of method {method!r}; it belongs to {', '.join(takers)}"
            )
        if name in method_options("lmmse", ofdm=True):
            raise ValueError(f"{name} is an option of 'lmmse' on an OFDM grid, not on these pilots")
        if any(name in method_options(other) for other in METHODS):
            raise ValueError(f"{name} is not an option on an OFDM grid")
        known = dict.fromkeys((*own, *SHARED_OPTIONS, *_SETUP_OPTIONS, "axes"))
        raise ValueError(f"option {name!r} is unknown; {check.nearest(name, known)}")
    return {name: value for name, value in options.items() if name in own}


def estimate(
    y: Any,
    pilots: Any,
    method: str = DEFAULT_METHOD,
    noise_var: float | None = None,
    **options: Any,
) -> Estimate | Any:
    """Estimate H and g from a frame y = g(H @ pilots) + noise, of shape (M, N).

    With an `OfdmGrid` for the pilots, y is (M, F) or (M, S, F). One frame gives an `Estimate`. More
    axes before those make a batch, which gives `Estimates`. `axes` names another order.
    The arguments are those of `Estimator` and of its call. That is faster for more than one call.
    """
    if options.get("track"):
        raise ValueError("track is True, but estimate() keeps nothing; use an Estimator")
    axes, clipped = options.pop("axes", None), options.pop("clipped", None)
    if not isinstance(pilots, OfdmGrid):
        PilotOperator(pilots)  # Pilots that are transposed must not be blamed on y.
    frames, shape = FrameAxes(pilots, axes)(y)
    antennas = frames.shape[1]
    if options.get("combiner") is not None:
        antennas = len(check.matrix("combiner", options["combiner"], "(antennas, RF chains)"))
    estimator = Estimator(pilots, options.pop("antennas", antennas), method, noise_var, **options)
    return estimator(frames.reshape(*shape, *frames.shape[1:]), clipped=clipped)
