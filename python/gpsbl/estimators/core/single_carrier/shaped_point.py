"""The model of a single carrier whose amplifiers come before the matched filter.

With U from symbols to the waveform of their pulses, and F the matched filter,

    Y = Z + F(g(U(Z)) − U(Z)),   Z = H·P

F takes a part of the distortion away, but none of the compression.
"""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import FrontEnd
from gpsbl.estimators.core.messages import Posterior
from gpsbl.estimators.core.single_carrier.linear_step import AntennaSystems, Point
from gpsbl.estimators.core.single_carrier.point import DensePoint, PointOperator
from gpsbl.estimators.impairments.curve_priors import basis
from gpsbl.estimators.kernels.pulses import EXPLAINED, PHASES, Pulses
from gpsbl.estimators.kernels.rows import by_row, energies
from gpsbl.estimators.kernels.samples import TERMS
from gpsbl.model.pilot_operator import PilotOperator

# So many symbols beyond the pilots, their waveform is too weak to be distorted.
TAIL = 1


class Shaping(NamedTuple):
    """The pulses, the pilots' (S, T) waveform, and each pilot's `Pulses.overlap`."""

    pulses: Pulses
    pilots: Array
    overlap: Array

    @classmethod
    def of(cls, pulses: Pulses, pilots: PilotOperator) -> "Shaping":
        return cls(pulses, pulses.waveform(pilots.matrix), pulses.overlap(pilots.length))


class ShapedPoint(DensePoint):
    """A `Linearization` whose `at` is on the waveform.

    The channel's steps have the exact gradient, and the waveform's own curvature, since nearly all
    that a channel changes passes the filter. The curve's steps are exact.
    """

    def __init__(
        self, operator: PointOperator, front: FrontEnd, posterior: Posterior, shaping: Shaping
    ) -> None:
        self._shaping, self._pulses, self._level = shaping, shaping.pulses, front.noise.level
        super().__init__(operator, front, posterior)

    def _evaluate(self, front: FrontEnd, channel: Array) -> tuple[Point, Array, Array]:
        sent, shaped = self._setup.pilots.matrix, self._shaping.pilots
        if front.impairments.deviation is not None:
            shaped = self._pulses.waveform(sent := sent + front.impairments.deviation)
        z, wave = channel.dot(sent), channel.dot(shaped)
        at = Point.at(wave.ravel(), front.drive.repeat(wave.shape[1]), front.step.theta)
        return at, z, z + self._on_symbols(at.output - at.z)

    def residual(self, y: Array) -> Array:
        """Leave out of the first and last samples what unknown data beside the pilots may add.

        Their pulses reach in, and mix with the pilots in the amplifier. That adds at most the
        power of the distortion, times the pulses' overlap.
        """
        combiner, at = self._setup.combiner, self.at
        left = y - combiner.forward(self.output)
        distortion = energies((at.z * (at.slope - at.gain)).reshape(len(self.z), -1))
        distortion *= len(distortion) / (4 * at.z.size)
        distortion = distortion if combiner.beams is None else distortion.mean(keepdims=True)
        excess = np.maximum(left.real**2 + left.imag**2 - EXPLAINED * self._level, 0)
        mixed = np.minimum(np.outer(distortion, self._shaping.overlap), excess)
        return super().residual(y - left * (1 - (1 + mixed / self._level) ** -0.5))

    def _on_symbols(self, change: Array) -> Array:
        return self._pulses.symbols(change.reshape(self._setup.antennas, -1))

    def _distortion(self, front: FrontEnd) -> Array:
        return front.y - front.residual - self._setup.combiner.forward(self.z)

    def _pull_back(self, residual: Array) -> tuple[Array, float]:
        return super()._pull_back(self._pulses.waveform(residual))

    def _antenna_step(self, front: FrontEnd) -> tuple[Array, Array]:
        prior, level = self._posterior.extrinsic(self._setup.combiner), PHASES * front.noise.level
        systems = AntennaSystems(self._shaping.pilots, self.at, level, prior)
        return systems.step(self._pulses.waveform(front.residual))

    def _normal(self, front: FrontEnd) -> Array:
        setup, rich, weights = self._setup, self._is_rich(front), front.impairments.weights
        z, drive, _, gain, slope = (part.reshape(setup.antennas, 1, -1) for part in self.at)
        terms = basis((drive * (z.real**2 + z.imag**2)).ravel()).T.reshape(TERMS, len(z), -1)
        changes = [z * terms.transpose(1, 0, 2), z * slope, 1j * z * gain]
        if rich:
            along = self._shaping.pilots * (slope + gain) / 2
            mirrored = self._shaping.pilots.conj() * ((slope - gain) * z / (2 * z.conj() + 1e-300))
            changes += [along + mirrored, 1j * (along - mirrored)]
        seen = self._pulses.symbols(np.concatenate(changes, axis=1))
        curve, scale, channel = seen[:, :TERMS], seen[:, TERMS : TERMS + 2], seen[:, TERMS + 2 :]
        residual = setup.combiner.adjoint(front.residual)[:, None]
        columns = np.concatenate([curve, 1j * curve, scale, residual, channel], axis=1)
        columns = (columns if weights is None else by_row(columns, np.sqrt(weights))).view(float)
        grams, size = columns @ columns.transpose(0, 2, 1), 2 * TERMS + 3
        normal = grams[:, :size, :size].sum(axis=0)
        if not rich:
            return normal
        (precision, gradient), level = self._posterior.extrinsic(setup.combiner), front.noise.level
        coupling, own = grams[:, size:, :size], grams[:, size:, size:]
        coupling[:, :, -1] += level * np.hstack([gradient.real, gradient.imag])
        taken = np.linalg.solve(own + np.diag(level * np.tile(precision, 2)), coupling)
        return normal - coupling.reshape(-1, size).T.dot(taken.reshape(-1, size))
