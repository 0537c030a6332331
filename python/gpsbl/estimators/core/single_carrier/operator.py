"""The pilot operator of a single carrier, Y = Bᴴ·g(H·(P + D)).

B is the combiner, and D the deviation of the pilots that were sent.
"""

from dataclasses import replace

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import FrontEnd, Knowledge, Prior
from gpsbl.estimators.core.messages import Message, Posterior, mean_distance, mean_power, total
from gpsbl.estimators.core.outcome import LEAST_UNUSED
from gpsbl.estimators.core.setup import Observation, Setup
from gpsbl.estimators.core.single_carrier.diagnosis import ResidualTests
from gpsbl.estimators.core.single_carrier.point import DensePoint, widened
from gpsbl.estimators.core.single_carrier.shaped_point import ShapedPoint, Shaping
from gpsbl.estimators.core.single_carrier.unfold import unfold
from gpsbl.estimators.core.uneven import pooled
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.single_carrier.estimation import ImpairmentEstimator
from gpsbl.estimators.kernels.pulses import Pulses
from gpsbl.estimators.kernels.rows import by_row

# Before the first round, the margin for distortion is this share of the signal.
_FIRST_MARGIN = 0.01
# It grows with the array beyond this size, as the gain of a beam does.
_MARGIN_ANTENNAS = 128
# Below this divergence a channel is a few paths, which average over the antennas. Behind a gentle
# curve, a round then leaves about the second share of what it changes.
FEW_PATHS, CONTRACTION = 0.08, 1 / 80
# Above this one it is solved antenna by antenna, while the systems fit in memory.
RICH, _MAX_PRODUCTS = 0.4, 1 << 22
# The rounds go on while a new fit of the impairments moves the residual by this share of the noise.
_IMPAIRMENTS_SETTLED = 0.02


class DenseOperator:
    """An `Operator` for a matrix of pilots. With `pulses`, the amplifiers act on their waveform."""

    # Antennas pass through worse fits on their way to the right branch of a folded curve.
    patience = np.inf

    def __init__(self, setup: Setup, pulses: Pulses | None = None) -> None:
        self.setup, self.noise_tolerance = setup, setup.noise_tolerance
        self.estimator, self._tests = ImpairmentEstimator(setup, pulses), ResidualTests(setup)
        self.shaping = Shaping.of(pulses, setup.pilots) if pulses else None
        pilots = setup.pilots
        small = pilots.coefficients**2 * (pilots.length + setup.antennas) <= _MAX_PRODUCTS
        self.solves_antennas = small and setup.combiner.beams is None

    def impairments(self, frame: Observation, known: Knowledge, prior: Prior) -> Impairments:
        if not (known.resting and known.impairments):
            return self.estimator(frame, frame.y)
        channel = self.setup.pilots.least_squares(frame.y)
        signal = float(np.vdot(channel, channel).real) / channel.size
        return replace(known.impairments, channel=channel, signal=signal)

    def first_posterior(
        self, front: FrontEnd, prior: Prior, paths: int | None, phases: bool
    ) -> Posterior:
        setup, y, found, frame = self.setup, front.y, front.impairments, front.frame
        if front.adc or frame.given_noise_var or found.any or front.linear:
            front.set_noise(self.noise_var(front, y, None))
        level, gain = front.noise.level, setup.pilots.noise_gain
        if phases:
            # Far past the fold the outputs are large and inverted, and cancel all the others in a
            # linear estimate. At equal size, twice the RMS, the many weaker samples prevail.
            y = 2 * np.exp(1j * np.angle(y))
            level = setup.noise_guess(y)
        message = Message(setup.least_squares(y), level * gain)
        if found.weights is not None:
            message = pooled(message, found.weights)
        margin = self.first_margin(frame) * (not front.linear) * gain
        posterior = prior(widened(message, margin), None, paths)
        assert isinstance(posterior, Posterior)
        return posterior.scaled(front.known.inverse_gain) if front.known.curve else posterior

    def first_margin(self, frame: Observation) -> float:
        """Return the noise that is added for the distortion in a least-squares channel."""
        pilots, size = self.setup.pilots, max(self.setup.antennas / _MARGIN_ANTENNAS, 1)
        return _FIRST_MARGIN * size * frame.power * pilots.length / pilots.coefficients

    def is_rich(self, posterior: Posterior) -> bool:
        """Return whether a channel behind an amplifier is to be solved antenna by antenna."""
        return posterior.mean_divergence > RICH and self.solves_antennas

    def linearize(self, front: FrontEnd, posterior: Posterior, requantize: bool) -> DensePoint:
        given = self, front, posterior
        point = ShapedPoint(*given, self.shaping) if self.shaping else DensePoint(*given)
        if requantize and front.adc is not None:
            pilots, at, added = self.setup.pilots, point.at, front.impairments.added
            power_gain = np.mean(np.abs(at.gain) ** 2 + np.abs(at.slope) ** 2) / 2
            variance = power_gain * (posterior.variance @ pilots.energy) / pilots.length
            output = point.output
            output = output if added is None else output + self.setup.combiner.adjoint(added)
            front.adopt(front.impairments, front.adc.update(output, variance))
        return point

    def noise_var(self, front: FrontEnd, residual: Array, used: float | None) -> float:
        """Measure a residual. Square pilots show noise only where the prior has not `used` them."""
        setup, found = self.setup, front.impairments
        if front.adc is not None or (front.linear and setup.pilots.residual_dof):
            return found.noise.level
        if found.weights is not None:
            residual = by_row(residual, np.sqrt(found.weights))
        if setup.pilots.residual_dof:
            return setup.noise_guess(residual) / found.free
        if given := front.frame.given_noise_var:
            return given
        if used is None:
            return setup.noise_guess(residual) / found.free
        return float(np.mean(np.abs(residual) ** 2)) / (max(1 - used, LEAST_UNUSED) * found.free)

    def progress(
        self, front: FrontEnd, posterior: Posterior, last: Posterior
    ) -> tuple[float, float]:
        change = total(mean_distance(posterior.mean, last.mean, front.step.factor))
        return change / total(posterior.variance) * contraction(posterior, front.gentle), 0

    def review(self, front: FrontEnd, posterior: Posterior) -> bool:
        old = front.impairments
        missed = self.estimator.missed(old, posterior.mean)
        news = missed is not None and (missed & ~old.dead).any()
        # The screen does not look for an interferer, but the residual's structure shows it.
        unseen = old.rest is None and not front.adc and self.residual_tests(front)[1] > 0
        if not (news or unseen) and (front.linear or not (old.any or old.provisional)):
            return False
        front.linearize(posterior)
        before, point = front.whitened_residual(), front.point
        assert isinstance(point, DensePoint)
        front.adopt(new := point.impairments(front, screen=not unseen))
        if not (old.any or new.any):
            return False
        front.linearize(posterior)
        front.set_noise(front.point.noise_var(front))
        moved = mean_power(front.whitened_residual() - before).mean()
        return bool(moved > _IMPAIRMENTS_SETTLED * front.noise.level or new.any != old.any)

    def residual_tests(self, front: FrontEnd) -> tuple[Array, float]:
        point, residual = front.point, front.residual
        assert isinstance(point, DensePoint)
        if point.tested is None or point.tested[0] is not residual:
            point.tested = residual, self._tests(residual, front.impairments.weights)
        return point.tested[1]

    def dispersion(self, front: FrontEnd, found: Impairments) -> float:
        return self.estimator.dispersion(front.residual, found)

    def unfold(self, front: FrontEnd, posterior: Posterior, antennas: Array) -> Posterior | None:
        return None if self.shaping else unfold(self.setup.pilots, front, posterior, antennas)


def contraction(posterior: Posterior, gentle: bool) -> float:
    """Return the share of a round's change that further rounds would add."""
    return CONTRACTION if gentle and posterior.mean_divergence < FEW_PATHS else 1.0
