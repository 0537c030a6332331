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
from gpsbl.estimators.core.single_carrier.linear_step import Point
from gpsbl.estimators.core.single_carrier.point import DensePoint, PointOperator
from gpsbl.estimators.impairments.curve_priors import basis
from gpsbl.estimators.kernels.columns import without_prior
from gpsbl.estimators.kernels.pulses import EXPLAINED, Pulses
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
    """A `Linearization` whose `at` is on the waveform."""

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

    def distortion(self, front: FrontEnd) -> Array:
        return front.y - front.residual - self._setup.combiner.forward(self.z)

    def _pull_back(self, residual: Array) -> tuple[Array, float]:
        return super()._pull_back(self._pulses.waveform(residual))

    def _antenna_step(self, front: FrontEnd) -> tuple[Array, Array]:
        grams, prior = self._grams(front, [], None), self._posterior.extrinsic(self._setup.combiner)
        covariance = np.linalg.inv(grams[:, 1:, 1:])
        real, imag = np.hsplit((covariance @ grams[:, 1:, :1])[..., 0], 2)
        variance = covariance.diagonal(0, 1, 2).reshape(-1, len(prior.precision)).mean(axis=0)
        return without_prior(real + 1j * imag, variance * front.noise.level, *prior)

    def _normal(self, front: FrontEnd) -> Array:
        z, drive, _, gain, slope = (part.reshape(len(self.z), 1, -1) for part in self.at)
        terms = basis((drive * (z.real**2 + z.imag**2)).ravel()).T.reshape(TERMS, len(z), -1)
        curve = self._pulses.symbols(z * terms.transpose(1, 0, 2))
        scale = self._pulses.symbols(np.hstack([z * slope, 1j * z * gain]))
        grams = self._grams(front, [curve, 1j * curve, scale], front.impairments.weights)
        size = 2 * TERMS + 3
        normal, coupling = grams[:, :size, :size].sum(axis=0), grams[:, size:, :size]
        if not coupling.size:
            return normal
        taken = np.linalg.solve(grams[:, size:, size:], coupling)
        return normal - coupling.reshape(-1, size).T.dot(taken.reshape(-1, size))

    def _grams(self, front: FrontEnd, first: list[Array], weights: Array | None) -> Array:
        """Return each antenna's real Gram matrix of some (M, columns, N), and then the residual.

        The Jacobian of a rich channel follows, real parts first, with the prior's message added.
        """
        combiner, shaped, rich = self._setup.combiner, self._shaping.pilots, self._is_rich(front)
        columns = [*first, combiner.adjoint(front.residual)[:, None]]
        if rich:
            z, _, _, gain, slope = (part.reshape(len(self.z), 1, -1) for part in self.at)
            along = self._pulses.symbols(shaped * ((slope + gain) / 2))
            mirrored = shaped.conj() * ((slope - gain) * z / (2 * z.conj() + 1e-300))
            mirrored = self._pulses.symbols(mirrored)
            columns += [along + mirrored, 1j * (along - mirrored)]
        rows = np.hstack(columns)
        rows = (rows if weights is None else by_row(rows, np.sqrt(weights))).view(float)
        grams, own = rows @ rows.transpose(0, 2, 1), -2 * len(shaped)
        if rich:
            (precision, gradient), level = self._posterior.extrinsic(combiner), front.noise.level
            grams[:, own:, own:] += np.diag(level * np.tile(precision, 2))
            grams[:, own:, own - 1] += level * np.hstack([gradient.real, gradient.imag])
        return grams
