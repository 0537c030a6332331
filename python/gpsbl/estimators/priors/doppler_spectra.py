"""The prior between frames: a Doppler spectrum for each cell, and its Wiener predictor.

A cell's values at the times t are Σ x_d·exp(2πj·f_d·t) + noise, with independent x_d ~ CN(0, γ_d).
Times are in units of the frames' usual spacing, and the f_d cover one cycle in that unit. With
C = Σ γ_d·a_d·a_dᴴ + σ²·I, a step of sparse Bayesian learning is

    γ_d ← γ_d · |a_dᴴ·C⁻¹·y|² / (a_dᴴ·C⁻¹·a_d)

pooled over neighbouring beams and divided by a shrinkage penalty, as over angle and delay. The
noise σ² is the error of the frames' estimates, and is learned in the same way.

C is Toeplitz for evenly spaced frames. Other times take a full inverse.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import hermitian, toeplitz
from gpsbl.estimators.kernels import spectra as passes
from gpsbl.estimators.priors.cells import Pool

# The frequencies in one cycle. The covariance repeats after as many units of time.
BINS = 96
_FREQUENCIES, _ONES = np.fft.fftfreq(BINS), np.ones(BINS, np.float32)
# Those near 0, and those near ±½.
_ENDS = np.abs(np.abs(_FREQUENCIES) - np.array([[0], [0.5]])) < 0.15
# The constants were set on simulated clusters. Each step is divided by this.
_PENALTY = 1.8
# The estimates' shrinkage is undone as if each cell's signal were stronger by this much noise.
_RESERVE = 0.4
# Each cell keeps this share of its power under the user's whole spectrum, so that a ray can appear.
_COMMON = 0.002
# Single precision needs this much noise, as a share of a cell's power.
_LEAST_NOISE = 1e-4
# Times that are off by less than this are evenly spaced.
_EVEN = 0.01
# So many full inverses stay in the cache together.
_BLOCK = 128


class Predictor(NamedTuple):
    """A filter for each cell; `variance` is its error with the noise, and `error` their sum."""

    weights: Array
    variance: Array
    error: float

    def __call__(self, values: Array) -> Array:
        """Return Σₜ weights[t]·values[t], over the last of (T, cells)."""
        predicted = np.empty(values.shape[1], np.complex64)
        passes.apply(self.weights, values[-len(self.weights) :], predicted)
        return predicted


class Spectra(NamedTuple):
    """The γ as (cells, `BINS`) and the σ² as (cells,), in single precision.

    Attributes:
        totals: (cells,), the sum of each cell's γ.
        wraps: Whether the f_d run from 0 to 1, for a narrow spectrum that lies across ±½, as a
            carrier offset can make it. That matters only for times between the frames.
    """

    powers: Array
    noise: Array
    totals: Array
    wraps: bool = False

    @classmethod
    def first(cls, values: Array, times: Array, pool: Pool, error_var: float) -> "Spectra":
        """Start from the periodogram of (T, cells), and share `error_var` out as the noise."""
        heard = toeplitz.periodograms(_table(times - times[0]), values)
        passes.pool(heard, *pool.scaled(1 / (len(times) * BINS)), powers := np.empty_like(heard))
        powers += np.float32(1e-20)
        return cls._regular(powers, np.minimum(powers @ _ONES, np.float32(error_var / len(powers))))

    def step(
        self, values: Array, times: Array, pool: Pool
    ) -> "tuple[Spectra, Callable[[], Array]]":
        """Return better spectra, and what gives about what the other frames say of each value."""
        solved, forms = self._solve(times, values)
        heard = toeplitz.periodograms(_table(times - times[0]), solved)
        better = np.empty_like(self.powers), np.empty_like(self.noise)
        sums = np.empty((2, len(self.noise)), np.float32)
        passes.reweigh(self[:2], solved, heard, forms, *pool, _PENALTY, sums, better)
        return self._regular(*better), lambda: values - solved / sums[1]

    def predictor(self, times: Array) -> Predictor:
        """Return the Wiener filter for the time 0, from values at the given times."""
        table, cross = _table(times - times[0], self.wraps), _table(times, self.wraps)
        if is_even(times):
            weights, explained = toeplitz.wiener(table, cross, self.powers, self.noise)
        else:
            wanted = _complex(cross @ self.powers.T)
            weights = self._general(table, wanted, with_forms=False)[0].conj()
            explained = np.einsum("tc,tc->c", weights, wanted).real
        # One frame's estimate has shrunk a cell by signal/(signal + noise). Many frames need not.
        weights *= (1 + self.noise / (self.totals + _RESERVE * self.noise)).astype(np.complex64)
        variance = np.maximum(self.totals - explained, 0) + self.noise
        return Predictor(weights, variance, float(variance.sum()))

    @classmethod
    def _regular(cls, powers: Array, noise: Array) -> "Spectra":
        common, totals = np.zeros(BINS, np.float32), np.empty_like(noise)
        noise += np.float32(1e-18)  # An absent user's estimates may be all zeros.
        passes.add_common(powers, noise, _COMMON, common, totals)
        inner, outer = _ENDS @ common
        wraps = bool(outer > 0.9 * common.sum() and inner < 0.02 * outer)
        return cls(powers, np.maximum(noise, _LEAST_NOISE * totals), totals, wraps)

    def _solve(self, times: Array, right: Array) -> tuple[Array, Array]:
        """Return C⁻¹·right as (T, cells), and the a_dᴴ·C⁻¹·a_d as (cells, `BINS`)."""
        table = _table(times - times[0])
        if is_even(times):
            return toeplitz.solve(table, self.powers, self.noise, right)
        return self._general(table, right, with_forms=True)

    def _general(self, table: Array, right: Array, with_forms: bool) -> tuple[Array, Array]:
        size, noise = len(right), self.noise
        outer, snr = np.empty((size, size, BINS), np.float32), self.powers / noise[:, None]
        hermitian.outer_products(_complex(table), outer)
        # With these, a product with a packed matrix A gives aᴴ·A·a.
        packed = (outer * (2 - np.eye(size, dtype=np.float32))[..., None]).reshape(size**2, -1)
        packed = packed if with_forms else packed[:, :0]
        solved, forms = np.empty_like(right), np.empty((len(snr), packed.shape[1]), np.float32)
        for first in range(0, len(snr), _BLOCK):
            part = slice(first, first + _BLOCK)
            inverse = (outer.reshape(size**2, -1) @ snr[part].T).reshape(size, size, -1)
            hermitian.invert(inverse)
            own = right[None, :, part]
            real, imag = hermitian.multiply(inverse, own.real.copy(), own.imag.copy())
            solved[:, part] = real[0] + 1j * imag[0]
            forms[part] = inverse.reshape(size**2, -1).T @ packed
        return solved / noise, forms / noise[:, None]


def is_even(times: Array) -> bool:
    """Return whether the times are evenly spaced."""
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    return bool(np.abs(times - times[0] - step * np.arange(len(times))).max() < _EVEN)


def _table(times: Array, wraps: bool = False) -> Array:
    """Return the (2T, `BINS`) real and then imaginary parts of the a_d."""
    return _table_of(times.tobytes(), wraps)


@lru_cache(16)
def _table_of(times: bytes, wraps: bool) -> Array:
    cycles = np.outer(np.frombuffer(times), _FREQUENCIES % 1 if wraps else _FREQUENCIES)
    angles = (2 * np.pi * (cycles % 1)).astype(np.float32)
    return np.vstack((np.cos(angles), np.sin(angles)))


def _complex(parts: Array) -> Array:
    real, imag = np.split(parts, 2)
    return real + np.complex64(1j) * imag
