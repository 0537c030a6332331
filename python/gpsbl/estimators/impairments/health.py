"""Chains that do not deliver the signal as it came: clipped, dead or late ones."""

import math
from functools import cached_property

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.impairments.presence import silence
from gpsbl.estimators.kernels.chain_scores import any_faint
from gpsbl.estimators.kernels.rows import energies, median
from gpsbl.model.faults import delay_by
from gpsbl.model.pilot_operator import PilotOperator

# The log odds against a dead chain in an array, before the frame is seen.
_DEAD_ODDS = 5.0
# The lags that are tried, in samples. A chain is late if one leaves under this share of its misfit.
_LAGS = np.r_[0.03, 0.06, 0.1, 0.15, np.arange(0.2, 1.55, 0.1), 1.75, 2:9]
_LEFT_BY_LAG = 0.25
# A lag of one sample moves a whole coefficient out of the span; in a fade, this share of one.
_MOVED_BY_LAG = 0.1
# Lags are tried on chains with this many times the usual residual.
_SUSPECT = 3.0
# Past this share of a chain's values at full scale, too few are left to say what the others were.
_MOST_CLIPPED = 0.7


def beyond_rails(y: Array, side: Array, expected: Array, noise_var: float) -> Array:
    """Return by how much the signal went past full scale: the mean of a censored Gaussian."""
    from scipy.special import erfcx

    deviation = math.sqrt(noise_var / 2)
    side = side * (np.abs(side).mean(axis=1, keepdims=True) < _MOST_CLIPPED)
    gap = ((y - expected).view(np.float64) * side) / deviation
    hazard = math.sqrt(2 / math.pi) / erfcx(np.clip(gap, -20, 1e4) / math.sqrt(2))
    return (side * deviation * np.maximum(hazard - gap, 0)).view(np.complex128)


def may_be_dead(channel: Array, noise: Array, noise_gain: Array) -> bool:
    """Return False if `dead_chains` would find none; mostly much faster than it."""
    faint = any_faint(channel, noise, noise_gain)
    return faint and bool(dead_chains(channel, noise, noise_gain).any())


def dead_chains(
    channel: Array, noise: Array, noise_gain: Array, missed: Array | None = None
) -> Array:
    """Return which rows of a least-squares channel are likelier to be noise than a fade.

    A chain that has `missed` what the paths say it should hear is in no fade.
    """
    power = channel.real**2 + channel.imag**2
    typical, error = _typical(power, noise, noise_gain), np.outer(noise, noise_gain)
    evidence = np.log1p(typical / error) - power / error * typical / (typical + error)
    odds = math.log(len(channel)) + _DEAD_ODDS
    return evidence.sum(axis=1) > (odds if missed is None else odds * ~missed)


def chain_silence(channel: Array, noise: Array, noise_gain: Array, dead: Array) -> Array:
    """Return the evidence that each of the `dead_chains` is not just shadowed, else −∞."""
    power, error = channel.real**2 + channel.imag**2, np.outer(noise, noise_gain)
    typical = _typical(power[~dead], noise[~dead], noise_gain)
    return np.where(dead, silence(power / error, typical / error), -np.inf)


def _typical(power: Array, noise: Array, noise_gain: Array) -> Array:
    return np.maximum(power.mean(axis=0) - median(noise) * noise_gain, 0)
    return np.maximum(power.mean(axis=0) - np.sort(noise)[len(noise) // 2] * noise_gain, 0)


def originals(raw: Array) -> Array | None:
    """Return for each row the first that has the very same samples; None if all rows differ."""
    rows = raw.reshape(len(raw), -1)
    if len(set(rows[:, rows.shape[1] // 2].real.tolist())) == len(rows):
        return None
    first: dict[bytes, int] = {}
    found = np.array(
        [first.setdefault(x.tobytes(), m) if x.any() else m for m, x in enumerate(rows)]
    )
    return None if (found == np.arange(len(rows))).all() else found


class Lags:
    """Finds the delay of the pilots that best explains a chain."""

    def __init__(self, pilots: PilotOperator) -> None:
        self._pilots, self._lags = pilots, np.r_[_LAGS, -_LAGS]

    @cached_property
    def _bases(self) -> Array:
        rows = self._pilots.matrix
        return np.hstack([np.linalg.qr(delay_by(rows, lag).conj().T)[0] for lag in self._lags])

    def __call__(self, y: Array, noise: Array, suspects: Array) -> Array:
        """Return each chain's lag in samples: 0, unless it explains most of a suspect's misfit.

        `noise` is what each chain has left in a free dimension.
        """
        offsets, usual = np.zeros(len(y)), float(np.quantile(noise, 0.5, method="lower"))
        rows = np.flatnonzero(suspects & (noise > _SUSPECT * usual))
        if not rows.size:
            return offsets
        inside = (
            np.abs(y[rows] @ self._bases).reshape(
                len(rows), len(self._lags), len(self._pilots.gram)
            )
            ** 2
        )
        floor = usual * self._pilots.residual_dof
        left = energies(y[rows])[:, None] - inside.sum(axis=2) - floor
        misfit = noise[rows] * self._pilots.residual_dof - floor
        lag = self._lags[left.argmin(axis=1)]
        least = _MOVED_BY_LAG * np.minimum(lag**2, 1) * energies(y[rows]) / len(self._pilots.gram)
        offsets[rows] = lag * ((left.min(axis=1) < _LEFT_BY_LAG * misfit) & (misfit > least))
        return offsets
