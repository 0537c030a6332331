"""The pilot operator of OFDM, Y = subcarriers(g(waveform(Z))), and its linearisation.

Z = Σₖ Hₖ·pilotsₖ is the frame at the amplifiers' input. The message is that frame as a linear
receiver would have had it, by Bussgang's decomposition: R = Ẑ + (Y − g(Ẑ))/E[∂g/∂z].
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import CLEAN, CurveEquations, FrontEnd, Knowledge, Prior
from gpsbl.estimators.core.ofdm.phases import CommonPhaseErrors
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.setup import Observation, OfdmSetup
from gpsbl.estimators.impairments import curve_priors
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.ofdm import estimation, regressors
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace, Subcarriers
from gpsbl.estimators.kernels import samples, waves
from gpsbl.estimators.kernels.normal import normal_equations
from gpsbl.estimators.kernels.rows import by_row, energies, products
from gpsbl.estimators.priors.delay_posterior import Message
from gpsbl.estimators.priors.flat_frame import FlatFrame

# An antenna whose amplifier's mean derivative is below this gets the Gauss–Newton message.
_HARD = 0.65
# The slope counts as at least this share of the mean derivative.
LEAST_SLOPE = 0.35
# Chains whose compression leaves them more than this weight count as equal.
_ALIKE = 0.6
# Frames are held in single precision while the noise is above this share of their power.
_SINGLE_NOISE = 1e-4
# From this visible share on the waveform is like noise, and all terms of the curve keep as much.
_NOISE_LIKE = 0.12
# Offsets that only a posterior shows are refined so many times at the most.
_OFFSET_PASSES = 3
# A round leaves at most this share of what it changes; less while the curve is held.
_CONTRACTION, CONTRACTION_AT_REST = 0.3, 0.1
# The noise includes the weakest paths, so its level moves by this share as the users do.
_LEAST_TOLERANCE = 0.25


@dataclass(frozen=True, eq=False)
class LinearFrame(Message):
    """A `Message`, with the (M,) `power_gains` by which each chain's noise is divided in it.

    `mean_gain` is the amplifiers' at the signal about which it was linearised.
    """

    power_gains: Array
    mean_gain: complex | None = None


class DelayBelief(NamedTuple):
    """A `Belief`: `factor` times the signal of the subspace's posterior."""

    span: DelaySubspace
    factor: complex = 1.0

    @property
    def error(self) -> float:
        posterior = self.span.posterior
        return posterior.error / posterior.message.mean[0].size

    @property
    def mean_divergence(self) -> float:
        return self.complexity()[0] / self.span.posterior.message.mean[0].size

    def complexity(self) -> tuple[float, float]:
        gains = self.span.posterior.gains
        return float(gains.sum()), -float(np.log1p(-np.minimum(gains, 1 - 1e-15)).sum())

    def scaled(self, factor: complex) -> "DelayBelief":
        return DelayBelief(self.span, self.factor * complex(factor))


class OfdmOperator:
    """An `Operator` that works by FFT."""

    patience = 3.0

    def __init__(self, setup: OfdmSetup) -> None:
        self.setup, self.subcarriers = setup, Subcarriers(setup.pilots.grid)
        self.noise_tolerance = max(
            5 / math.sqrt(math.prod(setup.frame_shape) / 2), _LEAST_TOLERANCE
        )
        self._phase_errors = CommonPhaseErrors(setup.pilots, only_large=setup.for_detection)

    def pilots_in(self, frame: Observation) -> GridOperator:
        """Return the pilots with the phase that each of their symbols has in this frame."""
        phases = self._phase_errors(frame.y)
        return self.setup.pilots if phases is None else self.setup.pilots.with_phases(phases)

    def impairments(self, frame: Observation, known: Knowledge, prior: Prior) -> Impairments:
        pilots, last, gain = self.pilots_in(frame), known.impairments, 1 / known.inverse_gain
        single = (known.noise_var or 1) > _SINGLE_NOISE
        y = frame.y.reshape(len(frame.y), -1).astype(np.complex64 if single else np.complex128)
        gains, weights = np.full(len(y), abs(gain) ** 2), _weights(last, len(y))

        def subspace(rows: Array) -> DelaySubspace:
            mean = rows.reshape(frame.y.shape) * complex(known.inverse_gain)
            belief = prior(LinearFrame(pilots, mean, weights, gains), None, None)
            assert isinstance(belief, DelayBelief)
            return belief.span

        span = subspace(y)
        for _ in range(_OFFSET_PASSES):
            if (phases := self._phase_errors.of_posterior(span.posterior)) is None:
                break
            pilots = self.setup.pilots.with_phases(phases)
            span = subspace(y)
        if last is not None:
            last = estimation.carried(last, span, y, gain)
            if last.added is not None:
                last = replace(last, span=(span := subspace(y - last.added.astype(y.dtype))))
            if known.resting:
                return last
        output = span.signal.reshape(y.shape) * complex(gain)
        return estimation.estimate(span, y, output, gains, None)

    def first_posterior(
        self, front: FrontEnd, prior: Prior, paths: int | None, phases: bool
    ) -> DelayBelief:
        front.set_noise(front.impairments.noise.level)
        assert isinstance(front.impairments.span, DelaySubspace)
        return DelayBelief(front.impairments.span)

    def linearize(self, front: FrontEnd, posterior: DelayBelief, requantize: bool) -> "OfdmPoint":
        return OfdmPoint(front, posterior)

    def progress(
        self, front: FrontEnd, posterior: DelayBelief, last: DelayBelief
    ) -> tuple[float, float]:
        now, before = posterior.span.posterior, last.span.posterior
        if front.known.resting:
            new, old = now.message, before.message
        else:
            new, old = front.message(posterior)[0], now.message
        change = float(energies(new.mean - old.mean) @ new.weights) / np.count_nonzero(new.weights)
        # The profiles' noise level includes the distortion that was not yet removed.
        excess = before.noise_var / now.noise_var - 1
        # New weights call for a round, but not those of a chain that swings about its threshold.
        if min(np.abs(new.weights - x.message.weights).max() for x in (now, before)) > 1 / 2:
            excess = math.inf
        exact = front.known.resting and front.linear
        contraction = CONTRACTION_AT_REST if front.known.resting else _CONTRACTION
        return 0.0 if exact else contraction * change / now.error, excess

    def review(self, front: FrontEnd, posterior: DelayBelief) -> bool:
        return False  # The subspace is new in every round, and so are the impairments.

    def residual_tests(self, front: FrontEnd) -> tuple[Array, float]:
        return CLEAN  # `Impairments.stray` has what the antennas share.

    def dispersion(self, front: FrontEnd, found: Impairments) -> float:
        return 1.0  # The profile takes in whatever lies next to the users' delays.

    def unfold(self, front: FrontEnd, posterior: DelayBelief, antennas: Array) -> None:
        return None


def evenly_compressed(power_gains: Array) -> bool:
    """Return whether no amplifier of these (M,) needs a message or a weight of its own."""
    ordered = np.sort(power_gains)
    return bool(ordered[0] >= max(_HARD**2, _ALIKE * ordered[len(ordered) // 2]))


def _weights(found: Impairments | None, antennas: int) -> Array:
    return np.ones(antennas) if found is None or found.weights is None else found.weights


class OfdmPoint:
    """A `Linearization` on the oversampled waveform, which is evaluated at its first use."""

    def __init__(self, front: FrontEnd, belief: DelayBelief) -> None:
        self.span, self._factor, self._theta = belief.span, belief.factor, front.step.theta
        self._drive, self._unit = front.drive / front.power, 1 / front.power
        posterior = self.span.posterior
        double = min(front.noise.measured, posterior.noise_var) < _SINGLE_NOISE
        self._dtype = np.dtype(np.complex128) if double else posterior.message.mean.dtype
        self._sent: LinearFrame | None = None
        assert isinstance(posterior.message, LinearFrame)
        self._known_gain = posterior.message.mean_gain if front.known.resting else None

    @cached_property
    def _z(self) -> Array:
        z = self.span.signal.astype(self._dtype, copy=False)
        return z if self._factor == 1 else z * self._factor

    @cached_property
    def _wave(self) -> Array:
        if self._dtype != self.span.posterior.signal.dtype:
            return self.span.waveform.of(self._z)
        return self.span.wave if self._factor == 1 else self.span.wave * self._factor

    @cached_property
    def _is_cubic(self) -> bool:
        """Whether the curve is, and the span's own waveform precise enough."""
        return self._dtype == self.span.signal.dtype and not self._theta[1:].any()

    @cached_property
    def _amplified(self) -> tuple[Array, Array]:
        """The amplifiers' output, and each one's mean derivative, slope and gain."""
        z = self._z
        if not self._theta.any():
            return z, np.ones((3, len(z)), complex)
        if self._is_cubic:
            # The distortion is the span's, and by Parseval's theorem so are the waveform's moments.
            terms, powers = self._theta[0] * self._drive, energies(z) + 1e-300
            distortion = by_row(self.span.cubic, terms * (self._factor * abs(self._factor) ** 2))
            gain = products(z, distortion) / powers
            mean = terms * powers * (self.span.waveform.energy / self.span.wave[0].size)
            return z + distortion, 1 + np.array([2 * mean, 3 * gain, gain])
        output, means = waves.amplify(self._wave.reshape(len(z), -1), self._drive, self._theta)
        return self.span.waveform.subcarriers(output.reshape(self._wave.shape)), means

    def mean_gain(self) -> complex:
        if self._known_gain is not None:
            return self._known_gain
        powers = energies(self._z) + 1e-30
        return complex(self._amplified[1][2] @ powers / powers.sum())

    def residual(self, y: Array) -> Array:
        return y.astype(self._dtype, copy=False) - self._amplified[0].reshape(y.shape)

    def noise_var(self, front: FrontEnd) -> float:
        return front.impairments.noise.level

    def impairments(self, front: FrontEnd) -> Impairments:
        y, message = front.samples.astype(self._dtype), self.span.posterior.message
        assert isinstance(message, LinearFrame)
        output = self._amplified[0].reshape(y.shape)
        return estimation.estimate(self.span, y, output, message.power_gains, front.impairments)

    def message(self, front: FrontEnd) -> tuple[LinearFrame, float]:
        self._sent = self._sent or self._linear_frame(front)
        return self._sent, 0.0

    def _linear_frame(self, front: FrontEnd) -> LinearFrame:
        last = self.span.posterior.message
        weights = _weights(front.impairments, len(front.y))
        if not self._theta.any():
            mean = front.y.astype(self._dtype).reshape(last.mean.shape)
            same = np.array_equal(mean, last.mean) and np.array_equal(weights, last.weights)
            if same and isinstance(last, LinearFrame) and (last.power_gains == 1).all():
                return last  # It keeps what has been worked out of it, such as its motion.
            return LinearFrame(last.operator, mean, weights, np.ones(len(mean)))
        z, (gains, slopes, passed) = self._z, self._amplified[1]
        residual, power_gains = front.residual.reshape(z.shape), np.abs(gains) ** 2
        hard = np.abs(gains) < _HARD
        gains = np.where(hard, 1, gains)
        offset = by_row(residual, 1 / gains)
        for row in np.flatnonzero(hard):
            offset[row], power_gains[row] = self._pull_back(row, residual[row])
        # A change of an antenna's whole level meets the curve's slope, not its mean derivative.
        moved = products(z, offset) - self._factor * products(z, last.mean)
        powers = energies(z) + 1e-30
        along, mean_gain = 1 + moved.real / powers, complex(passed @ powers / powers.sum())
        more = (1 / np.maximum((slopes / gains).real, LEAST_SLOPE) - 1) * ~hard
        mean = by_row(z, 1 + along * more)
        mean += offset
        relative = power_gains / np.sort(power_gains)[len(z) // 2]
        weights = weights * np.where(relative < _ALIKE, relative, 1)
        return LinearFrame(last.operator, mean, weights, power_gains, mean_gain)

    def _pull_back(self, row: int, residual: Array) -> tuple[Array, float]:
        """Return Jᵀ·residual/E|J|² and E|J|² for one antenna, with J = ∂g/∂z."""
        waveform = self.span.waveform
        wave, left = (x.astype(complex).ravel() for x in (self._wave[row], waveform.of(residual)))
        _, gain, slope = samples.amplify(wave, np.full(wave.size, self._drive[row]), self._theta)
        pulled, power_gain = samples.pull_back(wave, gain, slope, left)
        return waveform.subcarriers(pulled.reshape(len(residual), -1)) / power_gain, power_gain

    def curve_equations(self, front: FrontEnd) -> CurveEquations:
        """Use only the part of the frame that neither a path nor a transmitter can explain."""
        span, found = self.span, front.impairments
        share, deviant = found.amplifier.share, found.deviant > 0
        assert found.rest is not None
        rest = span.sources.whitened(found.rest)
        cubic = front.stage.cubic_only and not self._theta[1:].any()
        if share > _NOISE_LIKE and not cubic:
            # The waveform's own normal equations serve, with the information scaled by the share.
            left = span.waveform.of(span.sources.receivers_part(rest, deviant))
            weights = span.posterior.message.weights
            rows = self._wave.reshape(len(weights), -1)
            left = span.sources.whitened(left).astype(rows.dtype, copy=False).reshape(rows.shape)
            z, drives, left = waves.by_level(rows, left, self._drive, weights)
            _, gain, slope = samples.amplify(z, drives, self._theta)
            normal = normal_equations(z, drives, gain, slope, left / share)
            normal *= self._unit * share / span.waveform.energy
        else:
            normal = self._exact_equations(rest, front.residual, deviant, cubic)
        noise_var = front.noise.level * span.sources.dependence * self._unit
        return CurveEquations(normal, noise_var, trust_prior=True)

    def _exact_equations(self, rest: Array, residual: Array, deviant: bool, cubic: bool) -> Array:
        """Return `normal_equations` for the receiver's part of each regressor.

        The direction of the signal counts too, which ties the channel's scale to the curve. For a
        `cubic`, the other terms of the curve are left at zero.
        """
        span, mixing = self.span, regressors.as_sums(self._theta, cubic)
        inputs = self._z, self._factor, self._drive
        outside, sums = regressors.outside_paths(span, *inputs, mixing.shape[1])
        means = mixing @ sums
        along = means.sum(axis=1) / (sums[0].sum() * span.waveform.energy) ** 0.5
        mixing = mixing[:, 1:]  # The signal itself is all paths.
        if span.flat is not None:
            # Each antenna's level is free, so it follows the curve and keeps the mean output.
            own, used = np.tensordot(mixing, outside[:-1], 1), means.any(axis=1)
            means = means[:-1].real / (sums[0] + 1e-30)
            own[:-1] -= own[-2] * (means / np.maximum(means[-1], LEAST_SLOPE))[..., None, None]
            outside, mixing = np.concatenate([own[used], outside[-1:]]), np.eye(len(own))[:, used]
        outside[-1] = rest
        inner = mixing.conj() @ span.sources.inner_products(outside, deviant) * self._unit
        gram = inner[:, :-1] @ mixing.T + np.outer(along.conj(), along * self._unit)
        gradient = inner[:, -1]
        if span.flat is not None:
            mixed, left = self._intermodulation(*span.flat, residual)
            gram += (mixed := mixed * used).conj().T @ mixed
            gradient = gradient + mixed.conj().T @ left
        return regressors.real_equations(gram, gradient)

    def _intermodulation(
        self, flat: FlatFrame, envelope: Array, residual: Array
    ) -> tuple[Array, Array]:
        """Return what each regressor adds off the paths, (M, regressors), and what is left."""
        root = np.sqrt(self.span.posterior.message.weights)
        paths, tap = flat.paths * self._factor, flat.tap * self._factor
        inputs, drives = np.outer(paths, envelope**0.5).ravel(), self._drive.repeat(len(envelope))
        _, gain, slope = samples.amplify(inputs, drives, self._theta)
        factors = np.column_stack(
            [curve_priors.basis(drives * np.abs(inputs) ** 2), slope, 1j * gain]
        )
        means = envelope @ factors.reshape(len(paths), len(envelope), -1) / envelope.sum()
        # A change of an antenna's level reaches the output by the curve's slope.
        scale = root * np.maximum(np.abs(means[:, -2]), LEAST_SLOPE)
        left = tap * scale + root * (residual @ flat.shape.conj().ravel())
        columns = np.column_stack([means * (root * paths)[:, None], left])
        columns = flat.off_paths(columns, scale) * self._unit**0.5
        return columns[:, :-1], columns[:, -1]

    def scale_step(self, front: FrontEnd) -> float:
        return 1.0  # The message has taken that step already, antenna by antenna.

    def drive_effect(self) -> Array:
        """Return it at a constant mean output; by a finite difference, but for a cubic.

        No other antenna says how strong one's channel is, so more drive also means more channel.
        """
        output = self._amplified[0]
        if self._is_cubic:
            by_drive = 2 * (output - self._z)
        else:
            rows, step = self._wave.reshape(len(output), -1), 0.05
            moved = waves.amplify(rows, self._drive * math.exp(step), self._theta)[0]
            moved = self.span.waveform.subcarriers(moved.reshape(self._wave.shape))
            by_drive = (moved - output) * (2 / step)
        by_level = output + by_drive
        slope = np.maximum(
            products(self._z, by_level).real, LEAST_SLOPE * energies(self._z) + 1e-30
        )
        effect = by_drive - by_row(by_level, products(self._z, by_drive).real / slope)
        effect[:, self.span.posterior.message.operator.unused] = 0
        return effect.reshape(len(effect), -1)

    def past_the_peak(self, antennas: Array) -> bool:
        _, slopes, gains = self._amplified[1][:, antennas]
        return bool(((slopes * gains.conj()).real < 0).any())
