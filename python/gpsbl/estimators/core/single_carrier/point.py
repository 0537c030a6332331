"""The model of a single carrier at one channel and one curve, with its derivatives."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import CurveEquations, FrontEnd
from gpsbl.estimators.core.loop import DivergedError
from gpsbl.estimators.core.messages import Message, Posterior, Prior, mean_distance, total
from gpsbl.estimators.core.outcome import FEW_ANTENNAS
from gpsbl.estimators.core.setup import Setup
from gpsbl.estimators.core.single_carrier.linear_step import AntennaSystems, Point, mean_field_step
from gpsbl.estimators.core.uneven import evened
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.single_carrier.estimation import ImpairmentEstimator
from gpsbl.estimators.kernels import samples
from gpsbl.estimators.kernels.normal import normal_equations
from gpsbl.estimators.kernels.products import real_form
from gpsbl.estimators.kernels.rows import by_row

# Distortion that has not been removed yet looks like paths, so the prior is told of more noise
# than there is: this share of the last correction.
MARGIN = 0.1
# The curve's rise d|g|²/d|z|² below which an antenna may be on the wrong branch.
_AT_PEAK = 0.1
# The frame has unit power, so a message of this power has run away.
RUNAWAY = 1e12


class Rough(Message):
    """A message whose variance is mostly margin, from antennas that need no prior to settle.

    A search for paths in it would find nothing that the next round's does not.
    """


def unless_rough(
    prior: Prior, message: Message, last: Posterior | None, paths: int | None
) -> Posterior:
    """Return the prior's posterior, or a `Rough` message as it is."""
    if isinstance(message, Rough) and last is not None and paths is None:
        return Posterior.of(message.mean, np.ones_like(last.divergence), message, last.paths)
    return prior(message, last, paths)


class PointOperator(Protocol):
    """What a point needs of its `DenseOperator`."""

    setup: Setup
    estimator: ImpairmentEstimator

    def is_rich(self, posterior: Posterior) -> bool: ...

    def noise_var(self, front: FrontEnd, residual: Array, used: float | None) -> float: ...


class DensePoint:
    """A `Linearization` for amplifiers that act on the frame's own samples.

    Attributes:
        at: The amplifiers' input, output and derivatives.
        z: (M, N), the frame without amplifiers, and `output` that with them.
        tested: The last residual that was tested, and the result.
    """

    tested: tuple[Array, tuple[Array, float]] | None = None

    def __init__(self, operator: PointOperator, front: FrontEnd, posterior: Posterior) -> None:
        self._operator, self._setup, self._posterior = operator, operator.setup, posterior
        self.span, found = operator.estimator.span, front.impairments
        channel = posterior.mean if found.weights is None else posterior.mean * ~found.dead[:, None]
        self.at, self.z, self.output = self._evaluate(front, channel)

    def _evaluate(self, front: FrontEnd, channel: Array) -> tuple[Point, Array, Array]:
        pilots, deviation = self._setup.pilots, front.impairments.deviation
        sent = self._operator.estimator.forms.forward
        if deviation is not None:
            sent = real_form(pilots.matrix + deviation)
        drives = front.drive.repeat(pilots.length)
        z, output, *rest = samples.predict(channel, sent, drives, front.step.theta)
        shape = len(channel), pilots.length
        return Point(z, drives, output, *rest), z.reshape(shape), output.reshape(shape)

    def mean_gain(self) -> complex:
        z = self.z
        return complex(np.vdot(z, self.output)) / (float(np.vdot(z, z).real) + 1e-300)

    def residual(self, y: Array) -> Array:
        pilots, span = self._setup.pilots, self._operator.estimator.forms.span
        output = self._setup.combiner.forward(self.output)
        residual, self._outside = samples.leftover(y, output, span, pilots.coefficients)
        return residual

    def noise_var(self, front: FrontEnd) -> float:
        residual, dof = front.residual, self._setup.pilots.residual_dof
        if dof and not (front.linear or front.impairments.any):
            return self._outside / (len(residual) * dof)
        return self._operator.noise_var(front, residual, self._posterior.mean_divergence)

    def message(self, front: FrontEnd) -> tuple[Message, float]:
        setup, posterior, level = self._setup, self._posterior, front.noise.level
        if self._is_rich(front):
            offset, variance = self._antenna_step(front)
        else:
            pulled = self._pull_back(setup.combiner.adjoint(front.residual))
            offset, variance = mean_field_step(setup, *pulled, level, posterior)
        message, weights = Message(posterior.mean + offset, variance), front.impairments.weights
        if weights is not None:
            message = evened(message, weights, posterior)
        seen = setup.combiner.forward
        margin = MARGIN * mean_distance(seen(message.mean), seen(posterior.message.mean))
        message, excess = widened(message, margin), total(margin) / total(variance)
        plain = front.gentle and weights is None and setup.antennas >= FEW_ANTENNAS
        rough = excess > 1 and plain and self._is_rich(front)
        return Rough(*message) if rough else message, excess

    def impairments(self, front: FrontEnd, screen: bool = True) -> Impairments:
        old, estimator = front.impairments, self._operator.estimator
        missed = estimator.missed(old, self._posterior.mean)
        distortion = self.distortion(front)
        screen = screen and not old.interference
        new = estimator(front.frame, front.samples, distortion, missed, screen)
        # With the distortion taken out, the new evidence is only for what the curve has left.
        return replace(new, amplifier=old.amplifier)

    def curve_equations(self, front: FrontEnd) -> CurveEquations:
        setup, posterior, found = self._setup, self._posterior, front.impairments
        gradient = None
        if not self._is_rich(front) and front.adc is None:
            gradient = complex(
                np.vdot(posterior.mean, posterior.extrinsic(setup.combiner).gradient)
            )
        # With little outside the column space, a free curve and a deviation chase each other.
        crowded = found.deviation is not None and setup.outputs <= 2 * setup.pilots.coefficients
        return CurveEquations(self._normal(front), front.noise.level, gradient, crowded)

    def scale_step(self, front: FrontEnd) -> float:
        outward, weights = self._on_symbols(self.at.z * self.at.slope), front.impairments.weights
        outward = outward if weights is None else by_row(outward, np.sqrt(weights))
        residual = self._setup.combiner.adjoint(front.whitened_residual())
        force = float(np.vdot(outward, residual).real)
        return 1 + force / (float(np.vdot(outward, outward).real) + 1e-300)

    def drive_effect(self) -> Array:
        return self._on_symbols(self.at.z * (self.at.slope - self.at.gain))

    def past_the_peak(self, antennas: Array) -> bool:
        rise = (self.at.slope * self.at.gain.conj()).real.reshape(self._setup.antennas, -1)
        return bool((rise[antennas] < _AT_PEAK).any())

    def _is_rich(self, front: FrontEnd) -> bool:
        return self._operator.is_rich(self._posterior) and not front.linear

    def _on_symbols(self, change: Array) -> Array:
        """Return the (M, N) by which a change in the amplifiers' output moves `output`."""
        return change.reshape(self.z.shape)

    def distortion(self, front: FrontEnd) -> Array:
        """Return what the amplifiers add to the frame."""
        return self._setup.combiner.forward(self.output - self.z)

    def _pull_back(self, residual: Array) -> tuple[Array, float]:
        at = self.at
        pulled, power_gain = samples.pull_back(at.z, at.gain, at.slope, residual.ravel())
        return self._on_symbols(pulled), power_gain

    def _antenna_step(self, front: FrontEnd) -> tuple[Array, Array]:
        prior = self._posterior.extrinsic(self._setup.combiner)
        systems = AntennaSystems(self._setup.pilots.matrix, self.at, front.noise.level, prior)
        return systems.step(front.residual)

    def _normal(self, front: FrontEnd) -> Array:
        """Return the curve's normal equations, less what a rich channel can take over."""
        setup, at, weights = self._setup, self.at, front.impairments.weights
        z, drive, residual = at.z, at.drive, setup.combiner.adjoint(front.whitened_residual())
        if weights is not None:
            root = np.sqrt(weights).repeat(setup.pilots.length)
            z, drive = z * root, drive / (root**2 + 1e-300)
        normal = normal_equations(z, drive, at.gain, at.slope, residual.ravel())
        if self._is_rich(front):
            prior = self._posterior.extrinsic(setup.combiner)
            systems = AntennaSystems(setup.pilots.matrix, at, front.noise.level, prior, weights)
            normal -= systems.absorbed(front.residual)
        return normal


def widened(message: Message, margin: Array) -> Message:
    """Return a message with more variance, unless it has run away."""
    mean, variance = message.mean, message.variance + margin
    if not float(np.vdot(mean, mean).real) + total(variance) < RUNAWAY * mean.size:
        raise DivergedError
    return Message(mean, variance)
