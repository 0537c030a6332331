"""The amplifier's half of a round: a Gauss–Newton step in the curve's coefficients θ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpsbl._checks import Array
from gpsbl.estimators.gridless.kernels import samples
from gpsbl.estimators.gridless.kernels.samples import KNEE, TERMS
from gpsbl.estimators.gridless.priors import Evidence, basis, choose_prior

LINEAR = np.zeros(TERMS, np.complex128)


@dataclass(frozen=True)
class LearnedCurve:
    """g(z) = z·γ(drive·|z|²), for z in units of `scale`. `drive` is a number or (M, 1)."""

    theta: Array
    scale: float = 1.0
    drive: Array | float = 1.0

    def __call__(self, z: Array) -> Array:
        drive = np.broadcast_to(self.drive / self.scale**2, z.shape).flatten()
        return samples.amplify(z.flatten(), drive, self.theta)[0].reshape(z.shape)


class Update(NamedTuple):
    """The result of one step.

    Attributes:
        theta: The new curve.
        factor: What the channel must be multiplied by, for the curve to have unit gain at zero.
        factor_var: The posterior variance of that factor.
        evidence: What this frame alone says of θ.
        prior: The prior that was used, as `choose_prior` returns it.
        surprise: How far the frame moved θ from what was remembered, as a χ² value.
    """

    theta: Array
    factor: complex
    factor_var: float
    evidence: Evidence
    prior: Array
    surprise: float


# Where the real and imaginary rows of `samples.regressors` go among (Re θ, Im θ, scale, phase, y).
_REAL = np.r_[:TERMS, 2 * TERMS : 2 * TERMS + 3]
_IMAG = np.r_[TERMS : 2 * TERMS + 3]
SPLIT = np.zeros((2, 2 * TERMS + 3, TERMS + 6))
SPLIT[0, _REAL, np.r_[: TERMS + 3]] = SPLIT[1, _IMAG, np.r_[:TERMS, TERMS + 3 : TERMS + 6]] = 1


def normal_equations(rows: Array) -> Array:
    """Return the Gram matrix of ∂g/∂(Re θ, Im θ, scale, phase) and the residual."""
    gram = rows @ rows.T
    return SPLIT[0] @ gram @ SPLIT[0].T + SPLIT[1] @ gram @ SPLIT[1].T


def update(
    theta: Array,
    normal: Array,
    noise_var: float,
    freedom: tuple[int, int],
    remembered: Evidence | None = None,
    prior: Array | None = None,
    pull: complex | None = None,
) -> Update:
    """Take a Gauss–Newton step in θ, with the channel's common scale and phase left free.

    Leaving them free matters twice. They trade against the curve, which would otherwise creep;
    and a shrunken channel would otherwise be made up for by an ever steeper curve. Without a
    `prior`, the one with the most evidence is taken. Given `pull`, the channel prior's gradient
    along scale and phase, those two also take their own Newton step.
    """
    size = 2 * TERMS
    normal = normal * (2 / noise_var)
    (a, b), (_, d) = normal[size:-1, size:-1]
    free_var = np.array([[d, -b], [-b, a]]) / (
        max(a * d - b * b, 0) + 1e-12 * (a + d) ** 2 + 1e-300
    )
    follow = free_var @ normal[size:-1, :size]
    reduced = normal[:size] - follow.T @ normal[size:-1]
    now = np.concatenate([theta.real, theta.imag])
    information = reduced[:, :size]
    total = frame = Evidence(information, reduced[:, -1] + information @ now)
    if remembered is not None:
        total = Evidence(information + remembered.information, frame.score + remembered.score)
    if prior is None:
        prior = choose_prior(total, now, freedom)
    system = prior @ total.information @ prior.T + np.eye(len(prior))
    solved = prior.T @ np.linalg.solve(system, prior @ np.vstack([total.score, follow]).T)
    new = solved[:, 0]
    step = new - now
    scale, phase = -follow @ step
    if pull is not None:
        own = free_var @ (normal[size:-1, -1] + np.array([2 * pull.real, 2 * pull.imag]))
        scale, phase = scale + own[0], phase + own[1]
    factor_var = float(np.sum(follow.T * solved[:, 1:]))
    surprise = float(step @ reduced[:, -1])
    theta, factor = _regauge(theta, new[:TERMS] + 1j * new[TERMS:], complex(scale, phase))
    return Update(theta, factor, factor_var, frame, prior, surprise)


_U = np.linspace(0.02, 0.9, 45)
_POWERS = KNEE * _U / (1 - _U)
_REFIT = np.linalg.solve(
    basis(_POWERS).T @ basis(_POWERS) + 1e-9 * np.diag(np.arange(TERMS) ** 2), basis(_POWERS).T
)


def _regauge(old: Array, new: Array, change: complex) -> tuple[Array, complex]:
    """Return θ and the factor on z that give exactly the output that the linear step promised."""
    if abs(change) < 0.01:
        return new, 1 + change
    if abs(change) > 0.5:
        new, change = old + (new - old) * (0.5 / abs(change)), change * (0.5 / abs(change))
    factor = 1 + change
    z = (np.sqrt(_POWERS) / abs(factor)).astype(np.complex128)
    _, gain, slope = samples.amplify(z, np.ones(z.size), old)
    promised = samples.amplify(z, np.ones(z.size), new)[1]
    promised += change.real * slope + 1j * change.imag * gain
    return _REFIT @ (promised / factor - 1), factor
