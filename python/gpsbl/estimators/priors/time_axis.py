"""The channel at any time of an OFDM frame, from its terms in time. All of it is lazy.

A user's channel is exp(j·φ(t))·Σ_q a_q(t)·C_q. The phase φ follows the common phase errors (CPE),
C_0 is the mean channel, and the weights a_q interpolate. Each higher term is a multiple of C_0
plus a deviation, so that it stays right if C_0 is improved later.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.priors.doppler import Doppler, Moments, Sampling

# Pilots are too far apart if the channel's correlation falls below the first figure between them,
# the usual bound of the coherence time. A still faster channel may keep up to the second by chance.
_COHERENT, _COHERENT_BY_CHANCE = 0.5, 0.9
STILL = Moments(np.ones((1, 1)), np.zeros(1))


class TermEstimator(Protocol):
    """What a method can make of the higher terms in one frame."""

    def moments(self, user: int) -> Moments:
        """Return those of as many terms as the frame shows; `STILL` if it shows none."""

    def deviations(self, user: int, doppler: Doppler) -> tuple[Array, Array]:
        """Return the (Q − 1, M, F) that `doppler.regression` leaves, and their error variances."""


class _Symbols(NamedTuple):
    """A user's pilot symbols: their times in FFT lengths, their CPE, and the (Q, S) terms."""

    times: Array
    phases: Array
    values: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The time axis of one frame. `starts` are those of FFT windows, in samples.

    Attributes:
        operator: The pilots, with their CPE.
        terms: None if no subcarrier is sounded twice.
        ici_offsets: (K,), the offsets in subcarriers that the inter-carrier interference shows.
        linear: Whether to interpolate along straight lines, and not by the Doppler spectrum.
        gain: The factor from the terms' units to those of the channel.
    """

    operator: GridOperator
    terms: TermEstimator | None = None
    ici_offsets: Array | None = None
    linear: bool = False
    gain: float = 1.0

    def with_gain(self, gain: float) -> "TimeAxis":
        """Return the same in other units, with the spectra if they have been worked out."""
        other = replace(self, gain=gain)
        vars(other).update(vars(self) | vars(other))
        return other

    def channel_at(self, channel: Array, starts: Array) -> Array:
        """Return the (M, K, starts, F) of a mean channel (M, K, F)."""
        result = np.empty((*channel.shape[:2], len(starts), channel.shape[2]), np.complex128)
        for user in range(channel.shape[1]):
            np.matmul(*self.expansion(channel, user, starts), out=result[:, user])
        return result

    def expansion(self, channel: Array, user: int, starts: Array) -> tuple[Array, Array]:
        """Return the (starts, Q) weights and the (M, Q, F) terms that make one user's of that."""
        times, (doppler, (deviations, _)) = starts / self.operator.grid.fft_size, self._users[user]
        weights = self._weights(user, times) * np.exp(1j * self._phase(user, times))[:, None]
        weights[:, 0] = weights @ doppler.regression
        terms = np.empty((len(channel), doppler.terms, channel.shape[2]), np.complex128)
        terms[:, 0] = channel[:, user]
        for term, deviation in enumerate(deviations, 1):
            np.multiply(deviation, self.gain, out=terms[:, term], dtype=terms.dtype)
        return weights, terms

    def error_var_at(self, channel: Array, error_var: Array, starts: Array) -> Array:
        """Return the (K, starts) of a mean channel with that `error_var`."""
        times, rows = starts / self.operator.grid.fft_size, []
        for user, (doppler, (_, errors)) in enumerate(self._users):
            weights, power = self._weights(user, times), np.mean(np.abs(channel[:, user]) ** 2)
            rows.append(
                np.abs(weights @ doppler.regression) ** 2 * error_var[user]
                + np.abs(weights[:, 1:] * self.gain) ** 2 @ errors
                + power * (doppler.error(times, weights) + self._phase_error(user, times))
            )
        return np.array(rows)

    @cached_property
    def dopplers(self) -> list[Doppler]:
        """Each user's spectrum, about the line through its CPE."""
        found = []
        for user, own in enumerate(self._symbols):
            moments = STILL if self.terms is None else self.terms.moments(user)
            moments = moments if moments.gram[0, 0].real > moments.std[0] else STILL
            projection = own.values[: len(moments.std)] * own.shares
            found.append(Doppler(Sampling.of(own.times, projection), moments))
        return found

    @cached_property
    def offsets(self) -> Array:
        """(K,), each user's carrier offset and mean Doppler shift in subcarriers, or NaN."""
        shifts = [one.shift if one.terms > 1 else np.nan for one in self.dopplers]
        return np.where(self._slopes != 0, self._slopes + np.nan_to_num(shifts), shifts)

    def too_far_apart(self, aliased: bool) -> Array:
        """Return which users' channels lose their coherence between two pilot symbols.

        `aliased` says that the inter-carrier interference contradicts the interpolation.
        """
        least = [
            np.abs(one.correlation(own.times[1:] - own.times[:-1])).min() if one.spread > 0 else 1
            for one, own in zip(self.dopplers, self._symbols, strict=True)
        ]
        return np.array(least) < (_COHERENT_BY_CHANCE if aliased else _COHERENT)

    @cached_property
    def _symbols(self) -> list[_Symbols]:
        operator, found = self.operator, {}
        for group, basis in zip(operator.groups, operator.bases, strict=True):
            sent = basis.shares > 0
            times = operator.grid.starts[sent] / operator.grid.fft_size
            for user in group.users.tolist():
                own = operator.phases[user, sent], basis.values[:, sent], basis.shares[sent]
                found[user] = _Symbols(times, *own)
        return [found[user] for user in sorted(found)]

    @cached_property
    def _users(self) -> list[tuple[Doppler, tuple[Array, Array]]]:
        terms, none = self.terms, (np.empty(0), np.empty(0))
        return [
            (one, terms.deviations(user, one) if terms and one.terms > 1 else none)
            for user, one in enumerate(self.dopplers)
        ]

    @cached_property
    def _slopes(self) -> Array:
        """(K,), in subcarriers. The ICI says how many whole turns lie between two symbols."""
        slopes = cpe_slopes(self.operator, self.ici_offsets)
        if self.terms is None:
            return slopes
        shown = np.array([one.terms > 1 for one in self.dopplers])
        return np.where(shown & ~self.operator.phases.any(axis=1), 0, slopes)

    def _weights(self, user: int, times: Array) -> Array:
        doppler, own = self.dopplers[user], self._symbols[user]
        if (count := doppler.terms) == 1:
            return np.ones((len(times), 1))
        if not self.linear:
            return doppler.wiener(times)
        after = np.clip(np.searchsorted(own.times, times), 1, len(own.times) - 1)
        share = ((times - own.times[after - 1]) / np.diff(own.times)[after - 1])[:, None]
        return (1 - share) * own.values.T[after - 1, :count] + share * own.values.T[after, :count]

    def _phase(self, user: int, times: Array) -> Array:
        """Return the line through the CPE, with what it leaves of them interpolated."""
        own = self._symbols[user]
        if not (self._slopes[user] or own.phases.any()):
            return np.zeros(len(times))
        line = 2 * np.pi * self._slopes[user] * (times - own.times.mean())
        return line + np.interp(times, own.times, self._jitter(user))

    def _phase_error(self, user: int, times: Array) -> Array:
        """Return the error of that, for a CPE that is new in each symbol."""
        apart = np.abs(times[:, None] - self._symbols[user].times).min(axis=1)
        return min(self._jitter(user).var(), 2) * np.minimum(apart, 1)

    def _jitter(self, user: int) -> Array:
        own = self._symbols[user]
        line = 2 * np.pi * self._slopes[user] * (own.times - own.times.mean())
        return np.unwrap(own.phases - line) if own.phases.any() else own.phases


def cpe_slopes(operator: GridOperator, coarse: Array | None) -> Array:
    """Refine `coarse` offsets, in subcarriers, by the slope of each user's CPE."""
    grid = operator.grid
    offsets = np.zeros(grid.users) if coarse is None else coarse.copy()
    for user in np.flatnonzero(operator.phases.any(axis=1)):
        sent = operator.pilots[user].any(axis=1)
        times = (grid.starts[sent] - grid.starts[sent].mean()) / grid.fft_size
        left = np.unwrap(operator.phases[user, sent] - 2 * np.pi * offsets[user] * times)
        offsets[user] += left @ times / (2 * np.pi * times @ times)
    return offsets
