"""What every method is handed: the receiver's fixed description, and one frame at unit scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.paths import UserPaths
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.result import Curve
from gpsbl.estimators.core.user import Sounding
from gpsbl.estimators.priors.time_axis import TimeAxis
from gpsbl.model.arrays import Geometry
from gpsbl.model.combiner import Combiner
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.pilot_operator import PilotOperator

# Keeps a noiseless frame from dividing by zero. It is 90 dB below the signal.
NOISE_FLOOR = 1e-9
# These keep an OFDM frame within a few gigabytes.
MAX_ANTENNAS, MAX_FRAME_VALUES, MAX_CHANNEL_VALUES = 1024, 1 << 23, 1 << 25


class BaseSetup:
    """The checked array, combiner and ADC, whatever the waveform.

    Attributes:
        outputs: The rows of a frame: antennas, or RF chains behind a combiner.
        frame_shape: That of y, whose axes after the first are named by `axes`.
    """

    frame_shape: tuple[int, ...]
    channel_shape: tuple[int, ...]
    axes: str
    sounding: Sounding

    def __init__(self, antennas: int, array: Any, combiner: Any, adc_bits: int | None) -> None:
        self.geometry = Geometry(array, antennas)
        self.antennas = self.geometry.antennas
        self.adc_bits = None if adc_bits is None else check.integer("adc_bits", adc_bits, 1, 8)
        self.combiner = Combiner(combiner, self.antennas)
        self.outputs = self.combiner.outputs


class OfdmSetup(BaseSetup):
    """A receiver of OFDM pilots. Methods see its frames as (M, S, F).

    An estimate `for_detection` need only give the channel in each symbol, with an error below the
    noise. So no specular paths are sought, nor the chains' gains, which only they show, and small
    common phase errors stay in the terms in time.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        antennas: int,
        taps: int = 1,
        array: Any = "ula",
        combiner: Any = None,
        adc_bits: int | None = None,
        for_detection: bool = False,
    ) -> None:
        if taps != 1:
            raise ValueError(f"taps is {taps!r}, but an OFDM grid takes none: it finds the delays")
        if combiner is not None:
            raise ValueError(
                "combiner is given, but an OFDM grid takes none; pass the RF chains as antennas"
            )
        if adc_bits is not None:
            raise ValueError(
                f"adc_bits is {adc_bits!r}, but an OFDM grid takes no coarse ADC; leave it out, "
                "and the rounding counts as noise"
            )
        antennas = check.integer("antennas", antennas, 1, MAX_ANTENNAS)
        self.frame_shape = antennas, *grid.pilots.shape[1:]
        self.channel_shape = antennas, grid.users, len(grid.subcarriers)
        self.axes = "symbols, subcarriers" if grid.pilots.ndim == 3 else "subcarriers"
        for name, shape, most in (
            ("y", self.frame_shape, MAX_FRAME_VALUES),
            ("the channel", self.channel_shape, MAX_CHANNEL_VALUES),
        ):
            if math.prod(shape) > most:
                raise ValueError(
                    f"{name} would have shape {shape}; expected at most {most} values, so "
                    "estimate fewer users, symbols or subcarriers at a time"
                )
        super().__init__(antennas, array, None, None)
        self.pilots, self.array, self.for_detection = GridOperator(grid), array, for_detection
        self.sounding = Sounding.of(grid, array)


class Setup(BaseSetup):
    """A receiver of single-carrier pilots, which are a matrix."""

    axes = "pilot length"

    def __init__(
        self,
        pilots: Any,
        antennas: int,
        taps: int = 1,
        array: Any = "ula",
        combiner: Any = None,
        adc_bits: int | None = None,
    ) -> None:
        self.pilots = PilotOperator(pilots, taps)
        super().__init__(antennas, array, combiner, adc_bits)
        self.frame_shape = self.outputs, self.pilots.length
        users, taps = self.pilots.users, self.pilots.taps
        self.sounding = Sounding.of(self.pilots.matrix[::taps] * self.pilots.scale, array)
        self.channel_shape = (self.antennas, users, *([taps] if taps > 1 else []))

    @cached_property
    def noise_tolerance(self) -> float:
        """Five standard deviations of `noise_guess`, relative to its mean."""
        return 5 / math.sqrt(self.outputs * max(self.pilots.residual_dof, 0.3))

    @cached_property
    def beam_coverage(self) -> Array:
        """The share of each transform column's power that passes the combiner, shape (M, 1)."""
        if (beams := self.combiner.beams) is None:
            return np.ones((self.antennas, 1))
        return np.sum(np.abs(self.geometry.adjoint(beams)) ** 2, axis=1, keepdims=True)

    def least_squares(self, y: Array) -> Array:
        """Return the (M, S) channel of least norm that fits whitened y best."""
        return self.combiner.adjoint(self.pilots.least_squares(y))

    def beam_powers(self, channel: Array) -> Array:
        """Return the power in the beams that a combiner passes, as if it passed them whole."""
        coverage = self.beam_coverage
        seen = coverage[:, 0] >= 0.5 * coverage.max()
        return np.abs(self.geometry.adjoint(channel)[seen]) ** 2 / coverage[seen]

    def noise_guess(self, y: Array) -> float:
        """Return the noise and distortion power that a linear fit leaves in whitened y."""
        if self.pilots.residual_dof:
            return self.pilots.power_outside(y)
        # Square pilots leave no residual, so look between the paths: the lower quartile of an
        # exponential variable is ln(4/3) times its mean.
        power = self.beam_powers(self.least_squares(y)) / self.pilots.noise_gain
        guess, total = float(np.quantile(power, 0.25)) / math.log(4 / 3), float(power.mean())
        # With no paths to look between, noise and a rich channel are alike. Assume a channel.
        if self.geometry.array is not None and self.geometry.lattice is None:
            return min(guess, 0.02 * total)  # Here every path leaks into all beams.
        return guess if guess < 0.75 * total else 0.02 * total


@dataclass(frozen=True)
class Observation:
    """One frame, divided by `scale` so that the signal at the antennas has about unit power.

    Attributes:
        y: (outputs, N), whitened if there is a combiner; or (M, S, F) on OFDM.
        raw: The frame as it came, in the caller's units.
        scale: The signal's RMS in the caller's units.
        noise_var: The given noise level, or else what a linear fit leaves. Behind an ADC of
            several bits it is always the latter, which includes the rounding. OFDM has no such fit
            before the delays are known, so there the noise counts as signal unless it is given.
        given_noise_var: The given noise level, if any.
        clipped: (outputs,), the share of each chain's raw values on the rails, if the caller knows.
        power: That of the signal, which is 1 until `in_units` changes the scale.
    """

    y: Array
    raw: Array
    scale: float
    noise_var: float
    given_noise_var: float | None
    clipped: Array | None = None
    power: float = 1.0

    def in_units(self, scale: float) -> "Observation":
        """Return the frame divided by another scale."""
        ratio, given = self.scale / scale, self.given_noise_var
        noise = self.noise_var * ratio**2, given and given * ratio**2
        return Observation(self.y * ratio, self.raw, scale, *noise, self.clipped, ratio**2)


@dataclass(frozen=True)
class Fit:
    """A method's answer, at the scale of its `Observation` and for the scaled pilots.

    `channel` is (M, S) and `error_var` (S,), or (M, K, F) and (K,) on OFDM. `residual` is the mean
    power of y − g(z), if the method has it at hand. `paths` describes the paths, given the factor
    to the caller's units. `frame` is the observation, if the method has changed its scale.
    `unbiased` is as in `Sounding`. The other fields are those of `Estimate` and `WidebandEstimate`.
    """

    channel: Array
    noise_var: float
    error_var: Array
    curve: Curve | None = None
    antenna_curve: Curve | None = None
    iterations: int = 0
    converged: bool = True
    fitted: bool = True
    sparse: bool = True
    residual: float | None = None
    report: Report | None = None
    notes: tuple[str, ...] = ()
    paths: Callable[[float], UserPaths] | None = None
    time_axis: TimeAxis | None = None
    frame: Observation | None = None
    unbiased: bool = False


class Method(Protocol):
    """A method is built from a setup and its own keyword options, then called once a frame."""

    def __call__(self, frame: Observation) -> Fit:
        """Estimate one frame."""
