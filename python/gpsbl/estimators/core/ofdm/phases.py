"""The common phase error (CPE): each user's change of phase from one pilot symbol to the next.

It is the carrier of the time axis: a channel is exp(j·CPE) times its terms in time. So a carrier
offset of any size needs no more than one term.
"""

import cmath
from itertools import accumulate

import numpy as np
from scipy.fft import next_fast_len

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.kernels.fourier import Dft
from gpsbl.estimators.kernels.rows import by_column
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.doppler import OVER_SPREAD
from gpsbl.estimators.priors.moving_terms import MovingTerms
from gpsbl.estimators.priors.time_axis import TimeAxis

# A change counts from so many standard deviations, between symbols that are alike by as many.
_SIGNIFICANT = 4.5
# So many subcarriers are needed to know that deviation.
_LEAST_TONES = 12
# Users are apart in delay if less than this share of the others gets among a user's delays.
_APART = 0.02
# A channel that turns by up to so many radians about its mean keeps half its power in that mean.
_SMALL_TURN = np.pi / 4


class _Gate:
    """The way from the subcarriers to one user's delays, under a window, and back."""

    def __init__(self, operator: GridOperator, user: int) -> None:
        bins, size, (first, last) = operator.bins, operator.grid.fft_size, operator.reach[user]
        points = next_fast_len(int(bins[-1]) + 1, real=True)
        inside = np.flatnonzero((np.arange(points) * size / points - first) % size < last - first)
        self.taps = Dft(points, bins, inside, np.hanning(bins[-1] + 3)[bins + 1] ** 0.5 / points)
        self._back = Dft(points, inside, -bins)

    def __call__(self, seen: Array) -> Array:
        """Return (..., F) without the delays that are not the user's."""
        return self._back(self.taps(seen))


class CommonPhaseErrors:
    """Compares each symbol with the sum of the user's earlier ones on the same subcarriers.

    Users that share subcarriers are kept apart by their delays. Those that are not, as
    under a cover code or on different roots, show their turn only in a first posterior.

    With `only_large`, turns that orthogonal terms in time can follow are left to those. Taking them
    out would make the pilots new in each frame, and no longer orthogonal where they share a comb.
    """

    def __init__(self, operator: GridOperator, only_large: bool = False) -> None:
        self._operator, pilots = operator, operator.pilots
        self._shared, self._gates, self._sent = {}, {}, {}
        self._least = _SMALL_TURN if only_large and operator.orthogonal_terms else 0.0
        for user, own in enumerate(pilots):
            if np.count_nonzero(np.count_nonzero(own, axis=0) > 1) < _LEAST_TONES:
                continue
            others = np.delete(pilots, user, axis=0) * own.conj()
            others = others[others.any(axis=(1, 2))]
            self._gates[user] = gate = _Gate(operator, user)
            leak = np.linalg.norm(gate(others)) ** 2
            if leak <= _APART * np.sum(np.abs(own) ** 4):
                self._shared[user], symbols = len(others) > 0, np.flatnonzero(own.any(axis=1))
                self._sent[user] = symbols, own[symbols].conj()

    def __call__(self, y: Array) -> Array | None:
        """Return (K, S) radians that average zero for each user, or None if nothing turns."""
        phases = np.zeros(self._operator.pilots.shape[:2])
        for user, shared in self._shared.items():
            symbols, conjugates = self._sent[user]
            seen, sent = y[:, symbols] * conjugates, conjugates != 0
            if self._least and self._turn(seen, user) < self._least:
                continue
            angles = _angles(self._gates[user](seen) * sent if shared else seen)
            # A turn within the Doppler spread is left to the terms.
            if np.abs(angles).max() > self._least:
                spread = self._spread(seen * np.exp(-1j * angles)[:, None], sent, user)
                phases[user, symbols] = angles * (angles.var() > OVER_SPREAD * spread)
        return phases if phases.any() else None

    def of_posterior(self, posterior: Posterior) -> Array | None:
        """Return its phases with the offsets that its motion shows of the other users, if any."""
        operator, grid = posterior.message.operator, self._operator.grid
        if posterior.message.motion is None or len(self._shared) == grid.users:
            return None
        phases = operator.phases.copy()
        for user, one in enumerate(TimeAxis(operator, MovingTerms(posterior, [])).dopplers):
            if one.turns and user not in self._shared:
                sent = operator.pilots[user].any(axis=1)
                times = (grid.starts[sent] - grid.starts[sent].mean()) / grid.fft_size
                phases[user, sent] += 2 * np.pi * one.shift * times
        return phases if (phases != operator.phases).any() else None

    def _turn(self, seen: Array, user: int) -> float:
        """Return the largest angle of a symbol from their mean, at the user's delays."""
        taps = self._gates[user].taps(seen.astype(np.complex64))
        steps = (np.vdot(taps[:, s - 1], taps[:, s]) for s in range(1, taps.shape[1]))
        angles = list(accumulate(map(cmath.phase, steps), initial=0.0))
        return max(abs(angle - sum(angles) / len(angles)) for angle in angles)

    def _spread(self, seen: Array, sent: Array, user: int) -> float:
        """Return the share of the power of (M, S, F) that changes between the symbols."""
        mean = sent * seen.sum(axis=1, keepdims=True) / np.maximum(sent.sum(axis=0), 1)
        still, moving = (
            by_column(self._gates[user].taps(x)).sum(axis=0) for x in (mean, seen - mean)
        )
        return float(still @ (moving - np.median(moving)) / (still @ still))


def _angles(seen: Array) -> Array:
    angles, so_far, turned = np.zeros(seen.shape[1]), seen[:, 0].copy(), False
    for symbol in range(1, len(angles)):
        terms = so_far.conj() * seen[:, symbol]
        angles[symbol] = angles[symbol - 1]
        # Distortion is alike at all antennas, so only subcarriers count as independent.
        total = (by_tone := terms.sum(axis=0)).sum()
        across = np.linalg.norm((by_tone * np.exp(-1j * np.angle(total))).imag)
        if abs(total) > _SIGNIFICANT * across and np.count_nonzero(by_tone) >= _LEAST_TONES:
            angles[symbol] += np.angle(total * np.exp(-1j * angles[symbol]))
            turned |= abs(angles[symbol] * total) > _SIGNIFICANT * across + 1e-9 * abs(total)
        so_far += seen[:, symbol] * np.exp(-1j * angles[symbol])
    return (angles - angles.mean()) * turned
