"""The front end: the likelihood of Y = ADC(g(A·H) + noise + E), and the hardware in it.

A is the pilot operator, g the receive amplifier and E what the chains add. Only A depends on the
waveform, and the front end sees it through `Operator` and `Linearization`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.setup import NOISE_FLOOR, BaseSetup, Observation
from gpsbl.estimators.impairments import amplifier, curve_priors
from gpsbl.estimators.impairments.converter import Dequantizer
from gpsbl.estimators.impairments.drives import Deviations
from gpsbl.estimators.impairments.evidence import AmplifierEvidence
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.subspace import Subspace
from gpsbl.estimators.kernels.rows import by_row

# An amplifier that takes this much off the signal's amplitude may have folded back.
HARD_COMPRESSION = 1.3
# Codes of so few bits show no more of the curve than a cubic.
_CUBIC_BITS = 2


class Belief(Protocol):
    """A prior's posterior, as far as the engine reads it."""

    @property
    def error(self) -> float:
        """The predicted squared error of a sample of the signal."""

    @property
    def mean_divergence(self) -> float:
        """The share of the channel's dimensions that it uses."""

    def complexity(self) -> tuple[float, float]:
        """Return how many dimensions of one antenna it uses, and the nats to describe them."""

    def scaled(self, factor: complex) -> Self:
        """Return the posterior of factor·channel."""


class Prior(Protocol):
    """A distribution of channels, which learns its own parameters from each message."""

    def __call__(self, message: Any, last: Any, paths: int | None) -> Belief:
        """Denoise, starting from `last`. `paths` allows only so many, and no diffuse power."""


class Stage(NamedTuple):
    """What a round may fit: at most so many `paths`, a cubic curve only, each antenna's drive."""

    paths: int | None = None
    cubic_only: bool = False
    drives: bool = False


FREE, _FIRST = Stage(), Stage(cubic_only=True)
# What `Operator.residual_tests` finds in noise.
CLEAN = np.empty(0, np.int64), 0.0


class Noise(NamedTuple):
    """The residual's power per free dimension, and the noise level in use."""

    measured: float
    level: float


@dataclass(frozen=True)
class Knowledge:
    """What is known before a frame. The defaults are a cold start.

    Attributes:
        drive: (M,), each antenna's factor on the amplifier's input power.
        scale: The unit of the signal, in the caller's units.
        power: The power of the waveform at which the curve's argument is 1; None for the frame's.
        curve: The last step of the amplifier, with the `evidence` of all earlier frames.
        prior: The curve's prior, if that has been chosen.
        noise_var: The noise level of earlier frames.
        inverse_gain: Their inverse Bussgang gain: the channel over its least-squares estimate.
        impairments: Those of the last frame.
        channel: What the channel model keeps of the users, if anything.
        resting: Whether all is so steady that a frame need only check it.
    """

    drive: Array
    scale: float
    power: float | None = None
    curve: amplifier.Step | None = None
    prior: Array | None = None
    noise_var: float | None = None
    inverse_gain: complex = 1.0
    impairments: Impairments | None = None
    channel: Any = None
    resting: bool = False

    @property
    def linear(self) -> bool:
        """Whether the amplifier is held linear."""
        return self.prior is curve_priors.NO_CURVE and self.curve is None

    def agrees_with(self, evidence: AmplifierEvidence) -> bool:
        """Return whether the evidence leaves the amplifier, or the lack of one, as it is."""
        return not evidence.found if self.linear else evidence.found or evidence.hidden


class CurveEquations(NamedTuple):
    """The arguments of `amplifier.update` that a linearisation knows.

    With `trust_prior`, the error of the channel's scale is that under the curve's chosen prior.
    """

    normal: Array
    noise_var: float
    gradient: complex | None = None
    cubic_only: bool = False
    trust_prior: bool = False


class Linearization(Protocol):
    """The model at one channel and one curve, with its derivatives. Frames are flat: (rows, N)."""

    @property
    def span(self) -> Subspace:
        """The signal subspace there."""

    def mean_gain(self) -> complex:
        """Return the amplifiers' Bussgang gain."""

    def residual(self, y: Array) -> Array:
        """Return what the model leaves of a frame."""

    def noise_var(self, front: "FrontEnd") -> float:
        """Return the residual's power per free dimension."""

    def message(self, front: "FrontEnd") -> tuple[Any, float]:
        """Return what the frame says of the channel, and the share added to its variance."""

    def impairments(self, front: "FrontEnd") -> Impairments:
        """Fit the impairments to what the model leaves."""

    def curve_equations(self, front: "FrontEnd") -> CurveEquations:
        """Return the normal equations of a Gauss–Newton step in the curve."""

    def scale_step(self, front: "FrontEnd") -> float:
        """Return the factor on the channel that a Newton step under the known curve asks for."""

    def drive_effect(self) -> Array:
        """Return 2·∂output/∂log(drive), at the antennas."""

    def past_the_peak(self, antennas: Array) -> bool:
        """Return whether one of the antennas reaches the curve's peak."""


class Operator(Protocol):
    """A waveform's pilot operator, as the front end uses it.

    Attributes:
        noise_tolerance: Five standard deviations of a measured noise level, relative to it.
        patience: For so many rounds the residual may fail to fall before they are given up.
    """

    noise_tolerance: float
    patience: float

    @property
    def setup(self) -> BaseSetup:
        """The receiver."""

    def impairments(self, frame: Observation, known: Knowledge, prior: Prior) -> Impairments:
        """Fit the impairments before any round, or carry the known ones over if they rest."""

    def first_posterior(
        self, front: "FrontEnd", prior: Prior, paths: int | None, phases: bool
    ) -> Belief:
        """Denoise least squares, of the samples' `phases` alone if asked, at the known gain."""

    def linearize(self, front: "FrontEnd", posterior: Any, requantize: bool) -> Linearization:
        """Evaluate the model. With `requantize`, give the front end's ADC its prediction."""

    def progress(self, front: "FrontEnd", posterior: Any, last: Any) -> tuple[float, float]:
        """Return the shares of the error and of the noise that more rounds would still remove."""

    def review(self, front: "FrontEnd", posterior: Any) -> bool:
        """Fit the impairments again if the posterior may show more. Return whether it did."""

    def residual_tests(self, front: "FrontEnd") -> tuple[Array, float]:
        """Return the outputs with far more residual than most, and the share that has structure."""

    def dispersion(self, front: "FrontEnd", found: Impairments) -> float:
        """Return how many times the noise of `found` is left next to the pilots, at least 1."""

    def unfold(self, front: "FrontEnd", posterior: Any, antennas: Array) -> Belief | None:
        """Return a posterior with some antennas on a better branch of the curve, if any."""


class FrontEnd:
    """One frame's samples, and the hardware as learned from them so far.

    The loop calls `first_refit` once, then `message` and `refit` in turn.

    Attributes:
        samples: The frame, flat; behind an ADC, its Gaussian stand-in.
        y: The same without what the impairments add.
        linear: Whether the amplifier is held linear.
        drive: Each antenna's factor on the amplifier's input power, in units of `power`.
        step: The amplifier's last step.
        point: The model at the last posterior.
        stage: What the last `refit` was to fit.
        noise: The level of what that leaves.
        inverse_gain: The product of the factors that undid the amplifier's compression.
        innovation: How far this frame has moved the amplifier, as a χ² value.
        lag: The size of the factor by which the channel has been rescaled since `point`.
    """

    point: Linearization
    stage = FREE
    _residual: Array | None
    _last_fit: tuple[Array, Array, float, tuple[int, int], curve_priors.Evidence | None] | None = (
        None
    )

    def __init__(
        self,
        operator: Operator,
        frame: Observation,
        impairments: Impairments,
        known: Knowledge,
        adc: Dequantizer | None = None,
    ) -> None:
        self.operator, self.setup, self.frame, self.known = operator, operator.setup, frame, known
        self.linear, self.drive, self.adc = known.linear, known.drive, adc
        self.power, self.samples = known.power or impairments.span.power, frame.y
        self.adopt(impairments, frame.y.reshape(len(frame.y), -1))
        self.step = known.curve or amplifier.LINEAR
        self.innovation, self.inverse_gain, self.lag = 0.0, abs(known.inverse_gain), 1.0
        self._linearized_at: Belief | None = None
        self.noise = Noise(frame.noise_var, frame.noise_var)

    @property
    def gentle(self) -> bool:
        """Whether the curve is far from folding, and no coarse ADC follows it."""
        return self.inverse_gain < HARD_COMPRESSION and self.adc is None

    @property
    def residual(self) -> Array:
        """What `point` leaves of `y`."""
        if self._residual is None:
            self._residual = self.point.residual(self.y)
        return self._residual

    def whitened_residual(self) -> Array:
        """Return the residual with the same noise level in every chain that is not left out."""
        weights = self.impairments.weights
        return self.residual if weights is None else by_row(self.residual, np.sqrt(weights))

    def adopt(self, impairments: Impairments, samples: Array | None = None) -> None:
        """Take new impairments, or a new stand-in for quantized samples."""
        self.impairments, self.samples = impairments, self.samples if samples is None else samples
        self.y = self.samples if impairments.added is None else self.samples - impairments.added
        self._residual = None

    def linearize(self, posterior: Belief, requantize: bool = False) -> None:
        """Move `point` to a posterior, under the present curve."""
        self.point, self._residual = self.operator.linearize(self, posterior, requantize), None
        self._linearized_at, self.lag = posterior if self.adc is None else None, 1.0

    def set_noise(self, measured: float) -> None:
        """Use the level that is given or known, unless the frame plainly says otherwise."""
        if self.adc is not None:
            self.noise = Noise(self.adc.y_var, self.adc.y_var)
            return
        level = measured = max(measured, NOISE_FLOOR)
        given, earlier = self.frame.given_noise_var, self.known.noise_var
        tolerance = 1 + self.operator.noise_tolerance
        if given is not None:
            level = given if measured < tolerance * given else measured
        elif earlier is not None and 1 / tolerance < measured / earlier < tolerance:
            level = earlier
        self.noise = Noise(measured, level)

    def message(self, posterior: Belief) -> tuple[Any, float]:
        """Return `Linearization.message` at the posterior's mean."""
        if posterior is not self._linearized_at:
            self.linearize(posterior)
            self.set_noise(self.point.noise_var(self))
        return self.point.message(self)

    def first_refit(self, posterior: Belief) -> Belief:
        """Undo the mean compression: by a first cubic, or by the curve that is known."""
        if self.known.noise_var is None:
            return self.refit(posterior, _FIRST)
        return self._fit_scale(posterior)

    def refit(self, posterior: Belief, stage: Stage) -> Belief:
        """Learn the hardware from the posterior, and return that on the new curve's scale."""
        known = self.known
        if self.adc is not None and self.setup.adc_bits == 1 and stage is not _FIRST:
            posterior = self.adc.normalized(posterior)
        if known.resting:
            posterior = self._fit_scale(posterior)
            self.set_noise(self.point.noise_var(self))
            return posterior
        self.stage = stage
        self.linearize(posterior, requantize=True)
        if self.point.span is not self.impairments.span:
            self.adopt(self.point.impairments(self))
        self.set_noise(self.point.noise_var(self))
        if self.linear:
            return posterior
        return self.fit_curve(self.point.curve_equations(self), posterior, stage)

    def fit_curve(self, equations: CurveEquations, posterior: Belief, stage: Stage) -> Belief:
        """End a `refit` by the step in the curve that the equations at `point` ask for."""
        (normal, noise_var, gradient, cubic_only, trust_prior), known = equations, self.known
        bits = self.setup.adc_bits or math.inf
        cubic_only |= stage.cubic_only or bits <= _CUBIC_BITS
        freedom = curve_priors.CUBIC if cubic_only else curve_priors.ANY
        freedoms = curve_priors.NONE if bits == 1 else freedom, freedom  # Signs show no AM/AM.
        past = known.curve and known.curve.evidence
        step = amplifier.update(
            self.step.theta, normal, noise_var, freedoms, past, known.prior, gradient
        )
        self._last_fit = self.step.theta, normal, noise_var, freedoms, past
        if trust_prior:
            step = step._replace(factor_error=step.factor_var)
        if stage.drives:
            # With few paths, an error of the channel cannot look like one of a single antenna.
            self.drive = self.drive_likelihood(inside=stage.paths is not None).drive()
        return self._take(step, posterior)

    def scale_doubt(self) -> float:
        """Return the squared error of the channel's scale if the curve's prior is the wrong one.

        The gain for weak signals is extrapolated, and a frame often cannot tell a limiter from a
        cubic there. So the last step is taken again, under a prior that holds both, and counts by
        that prior's posterior probability.
        """
        if self._last_fit is None:
            return 0.0
        step, past = self.step, self._last_fit[-1]
        wider = amplifier.update(*self._last_fit, curve_priors.widened(step.prior))
        whole = curve_priors.Evidence(*map(np.add, step.evidence, past)) if past else step.evidence
        odds = whole.log_marginal(step.prior) - whole.log_marginal(wider.prior)
        error = wider.factor_var + abs(wider.factor - step.factor) ** 2
        return error / (1 + math.exp(min(odds, 50)))

    def drive_likelihood(self, inside: bool = False) -> Deviations:
        """Regress the residual on each antenna's drive.

        In the signal subspace an error of the channel looks the same, so that part counts only on
        request.
        """
        effect, weights = self.point.drive_effect(), self.impairments.weights
        return Deviations.of(
            effect if inside else self.point.span.outside(effect),
            self.setup.combiner.adjoint(self.residual),
            self.drive,
            (1 if weights is None else weights) / self.noise.level,
        )

    def _fit_scale(self, posterior: Belief) -> Belief:
        """Take a Newton step in the channel's scale, since compression depends on its power."""
        self.linearize(posterior, requantize=True)
        factor = self.point.scale_step(self)
        return self._take(self.step._replace(factor=factor, innovation=0.0), posterior)

    def _take(self, step: amplifier.Step, posterior: Belief) -> Belief:
        same = step.factor == 1 and step.theta is self.step.theta
        self.step, self.lag = step, abs(step.factor)
        self.innovation += step.innovation
        self.inverse_gain *= self.lag
        return posterior if same else posterior.scaled(step.factor)
