"""The GP priors on the amplifier's curve, and the choice among them by evidence.

The gain is γ(p) = 1 + p·f(p). A constant f is the cubic amplifier; a squared-exponential GP adds
the rest. The GP is held by its values at 12 pseudo-inputs, Chebyshev points in u = p/(p + 2), and
is interpolated between them by the polynomial of `kernels.samples`. AM/AM and AM/PM, the real and
the imaginary part of f, each take the candidate with the most evidence.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import curve
from gpsbl.estimators.kernels.lanes import padded
from gpsbl.estimators.kernels.samples import KNEE, TERMS


class Evidence(NamedTuple):
    """The log likelihood scoreᵀ·x − xᵀ·information·x/2 of x = (Re θ, Im θ)."""

    information: Array
    score: Array

    def log_marginal(self, prior: Array) -> float:
        """Return the log of its mean under the Gaussian prior of covariance priorᵀ·prior."""
        precision, force = (
            np.eye(len(prior)) + prior @ self.information @ prior.T,
            prior @ self.score,
        )
        return (
            float(force @ np.linalg.solve(precision, force) - np.linalg.slogdet(precision)[1]) / 2
        )


class _Candidate(NamedTuple):
    """f = cubic·N(0, 1) + deviation·w^onset·(1 − w)^fade·GP(w), with w = p/(p + knee).

    A higher `onset` keeps the curve cubic for longer, and `fade` = 1 keeps γ bounded.
    """

    cubic: float
    deviation: float = 0.0
    length: float = 1.0
    onset: int = 1
    fade: int = 0
    knee: float = KNEE


_CUBIC = (_Candidate(0.0), _Candidate(0.1), _Candidate(0.02))
_SMOOTH = (
    *(_Candidate(0.1, deviation, knee=8.0) for deviation in (0.02, 0.1, 0.4)),
    _Candidate(0.3, 0.3, knee=3.0),
    _Candidate(0.0, 0.3, 0.5, fade=1),
)
_SHARP = tuple(
    _Candidate(cubic, *shape, fade=1)
    for cubic in (0.0, 0.1)
    for shape in ((0.5, 0.25, 1), (1.0, 0.25, 2), (1.0, 0.12, 2), (0.3, 0.12, 1), (0.3, 0.25, 0))
)
# How many of the candidates, from the simplest on, a fit may choose from.
NONE, CUBIC, ANY = 1, len(_CUBIC), len(_CUBIC + _SMOOTH + _SHARP)
# The prior that holds the amplifier linear.
NO_CURVE = np.zeros((1, 2 * TERMS))
# The log evidence that the cubic term, and the GP, must earn before they are switched on.
_CUBIC_THRESHOLD, _GP_THRESHOLD = 1.5, 3.0


def basis(power: Array, terms: int = TERMS) -> Array:
    """Return ∂γ/∂θ at each power, of shape (powers, terms)."""
    rows, u = np.empty((terms, len(power))), power / (power + KNEE)
    rows[0], rows[1:2], centred = power, u, 2 * u - 1
    for k in range(2, terms):
        np.multiply(rows[k - 1], centred, out=rows[k])
    return rows.T


@cache
def candidates() -> curve.Candidates:
    """Return the priors to choose from."""
    u = 0.5 - 0.5 * np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)
    power = KNEE * u / (1 - u)
    to_terms = np.linalg.inv(basis(power) / power[:, None])
    roots, ranks, odds = [], [], []
    for one in _CUBIC + _SMOOTH + _SHARP:
        w = power / (power + one.knee)
        envelope = one.deviation * w**one.onset * (1 - w) ** one.fade
        kernel = np.exp(-0.5 * (np.subtract.outer(w, w) / one.length) ** 2)
        values, vectors = np.linalg.eigh(one.cubic**2 + np.outer(envelope, envelope) * kernel)
        values = np.where(values > 1e-10, values, 0)
        root = (to_terms @ (vectors * np.sqrt(values))).T[::-1]
        # A cubic has exactly one term, which makes it quick to evaluate.
        roots.append(root if one.deviation else root * (np.arange(TERMS) == 0))
        ranks.append(np.count_nonzero(values))
        threshold = _CUBIC_THRESHOLD * (one.cubic > 0) + _GP_THRESHOLD * (one.deviation > 0)
        # Limiters are flat at first, but AM/PM grows from the start. To assume otherwise would
        # turn the whole channel.
        odds.append([-threshold, -np.inf if one.deviation and not one.cubic else -threshold])
    lanes = np.pad(np.stack(roots, axis=2), ((0, 0), (0, 0), (0, padded(ANY) - ANY)))
    return np.ascontiguousarray(lanes), np.array(ranks), np.array(odds).T.copy()


def widened(prior: Array) -> Array:
    """Return the rows of a prior that also allows a cubic, a smooth and a limiting AM/AM."""
    rows = np.concatenate([_wide_rows(), prior])
    return rows if len(rows) <= 2 * TERMS else np.ascontiguousarray(np.linalg.qr(rows, "r"))


@cache
def _wide_rows() -> Array:
    roots, ranks, _ = candidates()
    sharp = len(_CUBIC + _SMOOTH)
    rows = [roots[: ranks[i], :, i] for i in (1, len(_CUBIC) + 1, sharp, sharp + 2)]
    return np.pad(np.linalg.qr(np.vstack(rows), "r"), ((0, 0), (0, TERMS)))
