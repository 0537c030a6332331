"""The single carrier's link: a channel of one or more taps, with or without shaped pulses."""

from typing import TYPE_CHECKING

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.detection.link import LEAST_RIDGE, mmse_gain, mmse_inverse
from gpsbl.receiver.detection.weighting import Weighting

if TYPE_CHECKING:
    from gpsbl.estimators.kernels.pulses import Pulses


class TappedLink:
    """The `Link` with A·x = Σₜ channel[:, :, t] @ x[:, n − t], on `length` symbols.

    Args:
        preceding: The (K, taps − 1) known symbols before the first one.
        pulses: Those on whose waveform the amplifiers act; with None they act on the samples.

    Attributes:
        power: The mean power at an antenna.
        precision: (K, 1), in proportion to each user's SINR.
    """

    in_window: Array | float = 1.0

    def __init__(
        self,
        weighting: Weighting,
        channel: Array,
        length: int,
        ridge: float,
        preceding: Array,
        pulses: "Pulses | None" = None,
    ) -> None:
        self.pulses = pulses
        self._taps = [np.ascontiguousarray(tap) for tap in channel.transpose(2, 0, 1)]
        self.weighting, self._length, taps = weighting, length, channel.shape[2]
        self.power = float(np.vdot(channel, channel).real) / len(channel)
        self.ridge = max(ridge, LEAST_RIDGE * self.power)
        weighted = np.array([weighting.forward(tap) for tap in self._taps])
        self._responses = weighted if taps == 1 else np.fft.fft(weighted, 4 * taps, axis=0)
        grams = self._responses.conj().transpose(0, 2, 1) @ self._responses
        self._inverses, diagonal = mmse_inverse(grams, self.ridge)
        error = diagonal.sum(axis=1, keepdims=True) / len(grams)
        self.gain = mmse_gain(error, self.ridge)
        self.precision = self.gain / error
        self._factor = self._inverses[0] if taps == 1 else self._banded_factor(weighted)
        self.known: Array | None = None
        if taps > 1:
            self.known = self.forward(np.pad(preceding, ((0, 0), (0, length))))[:, taps - 1 :]
        self.flat: tuple[Array, Array, Array] | None = None
        if taps == 1 and weighting.diagonal:
            self.flat = self._taps[0], self._factor, weighting.precision()[:, 0]

    def forward(self, x: Array) -> Array:
        z = self._taps[0] @ x
        for delay, tap in enumerate(self._taps[1:], 1):
            z[:, delay:] += tap @ x[:, :-delay]
        return z

    def adjoint(self, values: Array) -> Array:
        x = self._taps[0].conj().T @ values
        for delay, tap in enumerate(self._taps[1:], 1):
            x[:, :-delay] += tap.conj().T @ values[:, delay:]
        return x

    def solve(self, x: Array) -> Array:
        if len(self._taps) == 1:
            return self._factor @ x
        from scipy.linalg import cho_solve_banded

        return cho_solve_banded((self._factor, True), x.T.ravel()).reshape(-1, len(x)).T

    def dot(self, a: Array, b: Array) -> Array:
        """Return one for each symbol, or one in all where taps or pulses couple them."""
        if len(self._taps) > 1 or self.pulses:
            return np.array([np.vdot(a, b).real])
        return np.einsum("ij,ij->j", a.conj(), b).real

    def to_waveform(self, values: Array) -> Array:
        return self.pulses.waveform(values) if self.pulses else values

    def from_waveform(self, waveform: Array) -> Array:
        return self.pulses.symbols(waveform) if self.pulses else waveform

    def modulate(self, values: Array) -> Array:
        return values

    def demodulate(self, samples: Array) -> Array:
        return samples

    def residual_precision(self, frequency: Array) -> Array:
        """Return the mean over all frequencies."""
        back = np.stack([self.weighting.weigh_adjoint(response) for response in self._responses])
        explained = np.sum((back @ self._inverses) * back.conj(), axis=2).real.mean(axis=0)
        return np.maximum(self.weighting.precision() - explained[:, None], 0)

    def _banded_factor(self, weighted: Array) -> Array:
        """Return the Cholesky factor of BᴴB + ridge, with symbols ordered by time, then user."""
        from scipy.linalg import cholesky_banded

        taps, _, users = weighted.shape
        bands = np.zeros((taps * users, self._length, users), np.complex128)
        row, col = np.indices((users, users))
        for lag in range(taps):
            below = lag * users + row >= col
            for delay in range(lag, min(taps, self._length)):
                block = weighted[delay - lag].conj().T @ weighted[delay]
                band = (lag * users + row - col)[below]
                bands[band, : self._length - delay, col[below]] += block[below][:, None]
        bands[0] += self.ridge
        return cholesky_banded(bands.reshape(len(bands), -1), lower=True)
