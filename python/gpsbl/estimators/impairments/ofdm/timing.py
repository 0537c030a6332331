"""Each chain's timing offset on OFDM, against the other chains.

A chain's periodogram over delay is slid along the median of all chains', under the likelihood of
Whittle (Estimation and information in stationary time series, Arkiv för Matematik 2, 1953).
"""

import math

import numpy as np
from scipy import fft

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.kernels.fourier import Dft

# Lags are tried in so many steps of a cell of the delay resolution.
_STEPS_IN_A_CELL = 8
# The periodogram has two points a cell, of which one in four is independent under a Hann window.
_INDEPENDENT = 0.25
# So many users' pilots in so many symbols are enough to look at.
_MOST_SEQUENCES = 4


class TimingOffsets:
    """Finds the chains that are early or late. Users that share subcarriers count together."""

    def __init__(self, operator: GridOperator) -> None:
        pilots, bins = operator.pilots, operator.bins
        sequences = [
            (pilots[user, symbol], symbol)
            for symbol in range(pilots.shape[1])
            for user in (group.users[0] for group in operator.groups)
            if np.count_nonzero(pilots[user, symbol]) > 1
        ][:_MOST_SEQUENCES]
        used = [np.flatnonzero(own) for own, _ in sequences]
        stride = int(np.gcd.reduce(np.concatenate([[0], *(np.diff(bins[x]) for x in used)]))) or 1
        places = [(bins[x] - bins[x[0]]) // stride for x in used]
        self._size = fft.next_fast_len(2 * max((int(x[-1]) + 1 for x in places), default=1), True)
        self._period, self._points = (
            operator.grid.fft_size / stride,
            self._size * _STEPS_IN_A_CELL // 2,
        )
        self._sequences = [
            (symbol, x, at, np.hanning(at[-1] + 3)[at + 1] * own[x].conj() / self._size)
            for (own, symbol), x, at in zip(sequences, used, places, strict=True)
        ]
        delays = np.arange(self._size)
        self._to_taps = [Dft(self._size, at, delays, window) for *_, at, window in self._sequences]
        lags = (np.arange(self._points) / self._points + 0.5) % 1 - 0.5
        self._tried = np.flatnonzero(
            np.abs(lags * self._period) < np.ptp(operator.reach, axis=1).min() / 2
        )
        self._lags = lags[self._tried]
        # A periodogram's spectrum is Hermitian, so one half of it counts twice.
        half = delays[: (self._size + 1) // 2]
        self._to_spectrum = Dft(self._size, delays, -half)
        self._to_lags = Dft(self._points, half, self._tried, np.where(half, 2, 1) / self._size)

    def __call__(self, frame: Array, weights: Array) -> Array:
        """Return each row's lag in samples where it stands out, else 0, for (M, S, F).

        Only sound chains are looked at: the delay of a noisy one is too uncertain.
        """
        live, offsets = np.flatnonzero(weights > 1 / 2), np.zeros(len(weights))
        if len(live) < 2 or not self._sequences:
            return offsets
        frame = (frame if len(live) == len(frame) else frame[live]).astype(np.complex64, copy=False)
        values = [frame[:, symbol].take(used, axis=1) for symbol, used, *_ in self._sequences]
        power = self._periodograms(values)
        # Of two chains, each is the other's measure.
        usual = power[::-1] if len(live) == 2 else _middle(power)
        spectra = self._to_spectrum(np.concatenate([power, 1 / usual], dtype=np.complex64))
        costs = self._to_lags((spectra[: len(live)] * spectra[len(live) :].conj()).sum(axis=1)).real
        threshold = (ODDS + math.log(len(live) * _STEPS_IN_A_CELL)) / _INDEPENDENT
        rows = np.flatnonzero(costs[:, 0] - costs.min(axis=1) > threshold)
        if not rows.size:
            return offsets
        lags = self._lags[costs[rows].argmin(axis=1)]

        # A median of few chains is itself uncertain, which gives the likelihood heavier tails.
        others = len(live) / 2
        usual = others * np.broadcast_to(usual, power.shape)[rows]
        ramps = (np.exp(2j * np.pi * np.outer(lags, at)) for *_, at, _ in self._sequences)
        moved = [(x[rows] * ramp).astype(x.dtype) for x, ramp in zip(values, ramps, strict=True)]
        gains = np.log((usual + power[rows]) / (usual + self._periodograms(moved)))
        real = ((others + 1) * gains.sum(axis=(1, 2)) > threshold) & ((lags > 0) | (len(live) > 2))
        offsets[live[rows]] = lags * self._period * real
        return offsets

    def _periodograms(self, values: list[Array]) -> Array:
        """Return the (rows, sequences, delays) of each sequence's (rows, N)."""
        power = np.empty((len(values[0]), len(values), self._size), np.float32)
        for index, (own, to_taps) in enumerate(zip(values, self._to_taps, strict=True)):
            parts = np.square(to_taps(own).view(np.float32))
            np.add(parts[:, ::2], parts[:, 1::2], out=power[:, index])
        power += 1e-30
        return power


def _middle(power: Array) -> Array:
    """Return the upper median over the first axis, which stays. Only rows sort fast."""
    columns = power.reshape(len(power), -1).T.copy()
    columns.sort()
    return columns[:, len(power) // 2].reshape(1, *power.shape[1:])
