"""The amplifier as a GP over input power, and its update from one frame's residual.

γ is 1 at zero power, plus a linear term (the cubic amplifier), plus a squared-exponential GP in
u = p/(p + 2), which stays bounded as saturating amplifiers do. The GP is held by its values at 11
Chebyshev points and interpolated by a polynomial. AM/AM and AM/PM, the real and the imaginary
part, each take the variances and the length scale that have the most evidence.
"""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from gpsbl._checks import Array
from gpsbl.estimators.gridless.kernels import samples
from gpsbl.estimators.gridless.kernels.samples import KNEE, TERMS

LINEAR = np.zeros(TERMS, np.complex128)

_CUBIC_DEVIATIONS = (0.0, 0.2, 0.02)
_GP_DEVIATIONS = (0.03, 0.15, 0.7)
_GP_LENGTHS = (0.6, 0.3, 0.15)
# Each part that a prior switches on must earn this much log evidence first.
_PRICE_OF_A_PART = 1.5

# How many of the candidate priors, from the stiffest on, a fit may choose from.
NONE = 1
CUBIC = len(_CUBIC_DEVIATIONS)
SMOOTH = CUBIC * (1 + len(_GP_DEVIATIONS))
ANY = CUBIC * (1 + len(_GP_DEVIATIONS) * len(_GP_LENGTHS))


@dataclass(frozen=True)
class LearnedCurve:
    """g(z) = z·γ(drive·|z|²), for z in units of `scale`. `drive` is a number or (M, 1)."""

    theta: Array
    scale: float = 1.0
    drive: Array | float = 1.0

    def __call__(self, z: Array) -> Array:
        drive = np.broadcast_to(self.drive / self.scale**2, z.shape).flatten()
        return samples.amplify(z.flatten(), drive, self.theta)[0].reshape(z.shape)


class Evidence(NamedTuple):
    """The log likelihood scoreᵀ·x − xᵀ·information·x/2 of x = (Re θ, Im θ)."""

    information: Array
    score: Array


class Update(NamedTuple):
    """The result of one step.

    Attributes:
        theta: The new curve.
        factor: What the channel must be multiplied by, for the curve to have unit gain at zero.
        factor_var: The posterior variance of that factor.
        evidence: What this frame alone says of θ.
        prior: The prior precision that was used.
        surprise: How far the frame moved θ from what was remembered, as a χ² value.
    """

    theta: Array
    factor: complex
    factor_var: float
    evidence: Evidence
    prior: Array
    surprise: float


def _basis(power: Array) -> Array:
    u = power / (power + KNEE)
    return np.column_stack([power, u[:, None] * np.vander(2 * u - 1, TERMS - 1, increasing=True)])


@cache
def _priors() -> tuple[Array, Array]:
    """Return the candidates' precisions and log odds, from the stiffest to the most flexible."""
    nodes = 0.5 - 0.5 * np.cos(np.pi * (np.arange(1, TERMS) + 0.5) / TERMS)
    to_terms = np.linalg.inv(_basis(KNEE * nodes / (1 - nodes))[:, 1:])
    shapes = [(0.0, 1.0), *((d, length) for length in _GP_LENGTHS for d in _GP_DEVIATIONS)]
    precisions, log_odds = [], []
    for (deviation, length), cubic in itertools.product(shapes, _CUBIC_DEVIATIONS):
        kernel = np.exp(-0.5 * (np.subtract.outer(nodes, nodes) / length) ** 2)
        at_zero = np.exp(-0.5 * (nodes / length) ** 2)
        pinned = deviation**2 * (kernel - np.outer(at_zero, at_zero))
        covariance = 1e-12 * np.eye(TERMS)
        covariance[0, 0] += cubic**2
        covariance[1:, 1:] += to_terms @ (pinned + 1e-12 * np.eye(TERMS - 1)) @ to_terms.T
        precisions.append(np.linalg.inv(covariance))
        parts = (cubic > 0) + 2 * (deviation > 0)
        log_odds.append(-0.5 * np.linalg.slogdet(covariance)[1] - _PRICE_OF_A_PART * parts)
    return np.array(precisions), np.array(log_odds)


def choose_prior(evidence: Evidence, freedom: tuple[int, int]) -> Array:
    """Return the prior precision of (Re θ, Im θ) that has the most evidence.

    `freedom` limits the choice for AM/AM and for AM/PM: NONE, CUBIC, SMOOTH or ANY.
    """
    precisions, log_odds = _priors()
    prior = np.zeros((2 * TERMS, 2 * TERMS))
    for part, count in zip((slice(TERMS), slice(TERMS, None)), freedom, strict=True):
        information = np.ascontiguousarray(evidence.information[part, part])
        best = samples.best_prior(information, evidence.score[part], precisions, log_odds[:count])
        prior[part, part] = precisions[best]
    return prior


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
) -> Update:
    """Take a Gauss–Newton step in θ, with the channel's common scale and phase left free.

    Leaving them free matters twice. They trade against the curve, which would otherwise creep;
    and a shrunken channel would otherwise be made up for by an ever steeper curve. Without a
    `prior`, the one with the most evidence is taken.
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
        prior = choose_prior(total, freedom)
    solved = np.linalg.solve(total.information + prior, np.vstack([total.score, follow]).T)
    new = solved[:, 0]
    step = new - now
    scale, phase = -follow @ step
    factor_var = float(np.sum(follow.T * solved[:, 1:]))
    surprise = float(step @ reduced[:, -1])
    theta, factor = _regauge(theta, new[:TERMS] + 1j * new[TERMS:], complex(scale, phase))
    return Update(theta, factor, factor_var, frame, prior, surprise)


_U = np.linspace(0.02, 0.9, 45)
_POWERS = KNEE * _U / (1 - _U)
_REFIT = np.linalg.solve(
    _basis(_POWERS).T @ _basis(_POWERS) + 1e-9 * np.diag(np.arange(TERMS) ** 2), _basis(_POWERS).T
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
