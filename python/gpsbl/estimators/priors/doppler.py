"""One user's Doppler spectrum within a frame, and the Wiener interpolator that follows from it.

A few pilot symbols show little more of a spectrum than its mean and its width. So the width and
the shape get a prior, and the correlation in time is averaged over their posterior. Times are in
FFT lengths, and so frequencies in subcarrier spacings.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpsbl.checks import Array

# The RMS Doppler spreads that are tried. Their prior is flat in the logarithm up to about the
# second figure, which is that of 250 km/h at 3.5 GHz and 30 kHz.
_SPREADS, _FAST = np.geomspace(3e-5, 0.2, 80), 0.02
# The prior of the shapes: Clarke's ring of scatterers, a Gaussian, and a Laplacian.
_SHAPES = np.array([0.75, 0.22, 0.03])
_PRIOR = np.outer(_SHAPES, 1 / (1 + (_SPREADS / _FAST) ** 2)).ravel()
_VARIANCES = np.tile(_SPREADS, len(_SHAPES)) ** 2
# No shape is exact: the power of the first term may differ by the first share, later ones' by more.
_MISMATCH, _LATER_MISMATCH = 0.15, 1.0
# A spread is measured if the first term stands out by so many standard deviations, or if the frame
# bounds it below the second figure.
_SIGMAS, _SLOW = 3.0, 0.004
# The periodogram is tried at so many frequencies on either side, and is a parabola between them.
_SHIFTS = 128
# The correlations are kept for sets of up to so many lags, as a slot's symbols have in each frame.
_MOST_KEPT = 256
# A shift is taken for an offset if its square is so many times that of the spread.
OVER_SPREAD = 9.0


class Moments(NamedTuple):
    """What a frame shows of a user's Q terms in time.

    Attributes:
        gram: (Q, Q), the mean of C_q·C_p* without the noise's part, at any scale.
        std: (Q,), the standard errors of its diagonal.
    """

    gram: Array
    std: Array


class Sampling:
    """Terms C_q = Σₛ `projection`[q, s]·h(`times`[s]), and all that depends on them alone.

    Attributes:
        lags: The distinct differences between the times.
        products: (lags, Q, Q), which take the channel's correlation there to the terms' moments.
        envelopes: (spectra, lags), the correlations of all spectra that are tried.
        shifts: The frequencies that the terms can tell apart, and one more at either end.
        waves: (Q, shifts), the terms of a tone at each.
    """

    def __init__(self, times: Array, projection: Array) -> None:
        self.times, self.projection, count = times, projection, len(projection)
        self.lags, where = np.unique(times[:, None] - times, return_inverse=True)
        self.products = np.zeros((len(self.lags), count, count))
        pairs = np.einsum("qs,pt->stqp", projection, projection)
        np.add.at(self.products, where.ravel(), pairs.reshape(-1, count, count))
        self.envelopes = _envelopes(self.lags)
        reach = (count - 1) / (2 * np.ptp(times)) if count > 1 else 0.0
        self.shifts = np.arange(-_SHIFTS - 1, _SHIFTS + 2) * (reach / _SHIFTS)
        self.waves = projection @ np.exp(2j * np.pi * np.outer(times, self.shifts))

    @staticmethod
    def of(times: Array, projection: Array) -> "Sampling":
        """Return the one that earlier frames had, if they had the same."""
        return _sampling(times.tobytes(), projection.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampling.of, (self.times, self.projection)


@lru_cache(64)
def _sampling(times: bytes, projection: bytes) -> Sampling:
    starts = np.frombuffer(times)
    return Sampling(starts, np.frombuffer(projection).reshape(-1, len(starts)))


@dataclass(frozen=True, eq=False)
class Doppler:
    """The spectrum of a channel of which a frame shows the `moments`."""

    sampling: Sampling
    moments: Moments

    @property
    def terms(self) -> int:
        """Q."""
        return len(self.moments.std)

    @cached_property
    def regression(self) -> Array:
        """(Q,), the part of each term that is a multiple of the mean channel."""
        return self.moments.gram[:, 0] / self.moments.gram[0, 0]

    @cached_property
    def shift(self) -> float:
        """The mean frequency: the peak of the terms' periodogram."""
        if self.terms == 1:
            return 0.0
        waves, shifts = self.sampling.waves, self.sampling.shifts
        power = (waves.conj() * (self.moments.gram @ waves)).real.sum(axis=0)
        peak = int(power[1:-1].argmax())
        before, best, after = power[peak : peak + 3].tolist()
        bend = 2 * best - before - after
        step = min(max((after - before) / (2 * bend), -1), 1) if bend > 0 else 0.0
        return float(shifts[peak + 1] + step * (shifts[1] - shifts[0]))

    @property
    def turns(self) -> bool:
        """Whether that stands out of both the noise and the spread, as a carrier offset does."""
        gram, std = self.moments
        heard = len(std) > 1 and abs(gram[1, 0]) ** 2 > _SIGMAS * std[1] * gram[0, 0].real
        return heard and not self.shift**2 < OVER_SPREAD * self.spread**2

    @cached_property
    def spread(self) -> float:
        """The RMS width; NaN if the frame neither shows nor bounds it."""
        spread = float(self._posterior @ _VARIANCES) ** 0.5
        left, std = _unexplained(self.moments.gram), self.moments.std / self.moments.gram[0, 0].real
        measured = len(left) > 1 and (left[1] > _SIGMAS * std[1] or spread < _SLOW)
        return spread if measured else np.nan

    @property
    def still_share(self) -> float:
        """The share of the channel's power that is in its mean."""
        powers = self.moments.gram.diagonal().real
        return float(powers[0] / max(powers.sum(), powers[0]))

    @cached_property
    def powers(self) -> Array:
        """(Q,), the power of what the `regression` leaves of each term, over that of the first."""
        return np.maximum(_unexplained(self._gram), 1e-12)

    def correlation(self, lags: Array) -> Array:
        """Return the mean of h(t + lag)·h(t)*, for a channel of unit power."""
        envelopes, where = (_kept if lags.size <= _MOST_KEPT else _at_lags)(lags.tobytes())
        envelope = (self._likely @ envelopes).take(where).reshape(lags.shape)
        return envelope * np.exp(2j * np.pi * self.shift * lags)

    def wiener(self, times: Array) -> Array:
        """Return the (times, Q) weights of the terms that give the channel with the least error."""
        ridge = 1e-13 * np.eye(len(self._gram))
        return np.linalg.solve((self._gram + ridge).T, self._cross(times).T).T

    def error(self, times: Array, weights: Array) -> Array:
        """Return the error of any such weights on exact terms, over the mean channel's power."""
        left = np.sum((weights @ self._gram - 2 * self._cross(times)) * weights.conj(), axis=1)
        return np.maximum(1 + left.real, 0) / self._gram[0, 0].real

    def _cross(self, times: Array) -> Array:
        sampling = self.sampling
        return self.correlation(times[:, None] - sampling.times) @ sampling.projection.T

    @cached_property
    def _shifted(self) -> Array:
        """The sampling's `products` under the `shift`, with real and imaginary parts in a row."""
        turns = np.exp(2j * np.pi * self.shift * self.sampling.lags)
        return (self.sampling.products.reshape(len(turns), -1) * turns[:, None]).view(float)

    def _expected(self, envelopes: Array) -> Array:
        """Return the (..., Q, Q) moments of spectra whose correlations are (..., lags)."""
        moments = (envelopes @ self._shifted).view(np.complex128)
        return moments.reshape(*envelopes.shape[:-1], self.terms, self.terms)

    @cached_property
    def _gram(self) -> Array:
        return self._expected(self._likely @ self.sampling.envelopes)

    @cached_property
    def _likely(self) -> Array:
        weights = self._posterior * (self._posterior > 1e-6)
        return weights / weights.sum()

    @cached_property
    def _posterior(self) -> Array:
        if self.terms == 1:
            return _PRIOR / _PRIOR.sum()
        expected = _unexplained(self._expected(self.sampling.envelopes))[:, 1:]
        gram, std = self.moments
        seen, mismatch = _unexplained(gram)[1:], np.full(len(std) - 1, _LATER_MISMATCH)
        mismatch[0] = _MISMATCH
        variance = (mismatch * expected) ** 2 + ((std[1:] / gram[0, 0].real) ** 2 + 1e-30)
        costs = ((np.maximum(seen, 0) - expected) ** 2 / variance + np.log(variance)).sum(axis=1)
        weights = _PRIOR * np.exp((costs.min() - costs) / 2)
        return weights / weights.sum()


def _at_lags(lags: bytes) -> tuple[Array, Array]:
    """Return the `_envelopes` at the distinct lags, and which of those each lag is."""
    distinct, where = np.unique(np.abs(np.frombuffer(lags)), return_inverse=True)
    return _envelopes(distinct), where


_kept = lru_cache(32)(_at_lags)


def _envelopes(lags: Array) -> Array:
    """Return the (shapes·spreads, lags) correlations of spectra that are centred on zero."""
    from scipy import special

    x = 2 * np.pi * np.outer(_SPREADS, lags)
    return np.vstack([special.j0(2**0.5 * x), np.exp(-(x**2) / 2), 1 / (1 + x**2 / 2)])


def _unexplained(gram: Array) -> Array:
    """Return the powers that a regression on the first term leaves, over that term's."""
    first = gram[..., :1, 0].real
    shares = gram[..., 0] / first
    return gram.diagonal(0, -2, -1).real / first - (shares.real**2 + shares.imag**2)
