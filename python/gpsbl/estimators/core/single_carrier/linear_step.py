"""From the residual to the front end's message: a Gauss–Newton step in the channel."""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Extrinsic, Posterior
from gpsbl.estimators.core.setup import Setup
from gpsbl.estimators.kernels import columns, samples, systems


class Point(NamedTuple):
    """The model at one channel and amplifier. All are flat, one value per antenna and sample."""

    z: Array
    drive: Array
    output: Array
    gain: Array
    slope: Array

    @classmethod
    def at(cls, z: Array, drive: Array, theta: Array) -> "Point":
        return cls(z, drive, *samples.amplify(z, drive, theta))


def mean_field_step(
    setup: Setup, pulled: Array, power_gain: float, noise_var: float, posterior: Posterior
) -> tuple[Array, Array]:
    """Return the message's offset from the posterior's mean and its variance, after `pull_back`.

    All antennas share the mean curvature. That is nearly exact for a channel of a few paths,
    which averages over the antennas. With orthogonal pilots the prior's message cancels.
    """
    pilots = setup.pilots
    gradient = pilots.adjoint(pulled)
    if pilots.orthogonal:
        inverse = 1 / (power_gain * pilots.energy)
        return gradient * inverse, noise_var * inverse
    prior = posterior.extrinsic(setup.combiner)
    covariance = np.linalg.inv(power_gain / noise_var * pilots.gram + np.diag(prior.precision))
    step = (gradient / noise_var + prior.gradient) @ covariance
    return columns.without_prior(step, covariance.diagonal().real.copy(), *prior)


class AntennaSystems:
    """Each antenna's own Gauss–Newton system, in the real and imaginary parts of its S entries.

    A rich channel needs them: each antenna is then nearly on its own, a compressed one converges
    slowly under the mean curvature, and its entries can absorb most of a change in the curve.
    """

    def __init__(
        self,
        pilots: Array,
        point: Point,
        noise_var: float,
        prior: Extrinsic,
        weights: Array | None = None,
    ) -> None:
        self._point, self._noise_var, self._prior = point, noise_var, prior
        self._weights = np.ones(len(prior.gradient)) if weights is None else weights
        push = (noise_var * prior.gradient).view(np.float64)
        self._given = pilots, noise_var * prior.precision, push

    def _samples(self, residual: Array) -> systems.Samples:
        z, drive, _, gain, slope = self._point
        return z, drive, gain, slope, residual.ravel(), self._weights

    def absorbed(self, residual: Array) -> Array:
        """Return the part of the amplifier's normal equations that the channel can take over."""
        return systems.absorbed(self._samples(residual), *self._given)

    def newton(self, residual: Array) -> tuple[Array, Array]:
        """Return each antenna's step towards its posterior's mode, and the mean variance there."""
        step, variance = systems.newton(self._samples(residual), *self._given)
        return step.view(np.complex128), variance * self._noise_var

    def step(self, residual: Array) -> tuple[Array, Array]:
        """Return what `mean_field_step` does."""
        return columns.without_prior(*self.newton(residual), *self._prior)
