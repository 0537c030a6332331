"""All that the detector knows of a waveform: the linear maps around the receive amplifiers."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.detection.weighting import Weighting

if TYPE_CHECKING:
    from gpsbl.estimators.kernels.pulses import Pulses

# Over the signal's power. Keeps zero forcing finite when a user is silent, or when no tap shows a
# frame's last symbols.
LEAST_RIDGE = 1e-9
# Removing the MMSE bias scales no symbol up by more than the inverse of this.
LEAST_GAIN = 1e-3


class Link(Protocol):
    """One frame's model: demodulate(samples) = Qᴴ·from_waveform(g(to_waveform(A·x + known))) + n.

    x holds the symbols, one row a user. The antennas' *values* A·x are samples on one carrier, and
    subcarriers on OFDM.

    Attributes:
        weighting: The combiner Q and the chains' weights T, after which the noise n is white.
        known: The values that known symbols add, or None.
        ridge: The weighted noise's variance over the symbols'; next to zero for zero forcing.
        in_window: 1 for each sample that `demodulate` reads, and 0 for the others.
        flat: The (M, K) channel, the (K, K) matrix of `solve` and the (M,) diagonal of TᴴT, where
            those are the whole link, so that a compiled kernel can take it; otherwise None.
        pulses: The shaped pulses of one carrier, if it has any. They come on top of `flat`.
    """

    weighting: Weighting
    known: Array | None
    ridge: float
    in_window: Array | float
    flat: tuple[Array, Array, Array] | None
    pulses: "Pulses | None"

    @property
    def gain(self) -> Array:
        """The share of its own value that `solve` leaves each symbol; it broadcasts to x."""

    def forward(self, x: Array) -> Array:
        """Return A·x."""

    def adjoint(self, values: Array) -> Array:
        """Return Aᴴ·values."""

    def solve(self, x: Array) -> Array:
        """Return (BᴴB + ridge)⁻¹·x, with B = T·Qᴴ·A."""

    def dot(self, a: Array, b: Array) -> Array:
        """Return a real inner product for each block that nothing couples; it broadcasts to x."""

    def to_waveform(self, values: Array) -> Array:
        """Return the amplifiers' input."""

    def from_waveform(self, waveform: Array) -> Array:
        """Undo `to_waveform`. It is also its adjoint, but for a constant."""

    def modulate(self, values: Array) -> Array:
        """Return the (rows, samples) that hold these values."""

    def demodulate(self, samples: Array) -> Array:
        """Undo `modulate`."""

    def residual_precision(self, frequency: Array) -> Array:
        """Return the (chains, 1) diagonal of TᴴT, less what unknown symbols could explain.

        It is that seen by a tone in each chain, at `frequency` in cycles a sample.
        """


def mmse_inverse(grams: Array, ridge: float) -> tuple[Array, Array]:
    """Return (BᴴB + ridge)⁻¹ for (frequencies, K, K) of BᴴB, and its (K, frequencies) diagonal."""
    inverses = np.linalg.inv(grams + ridge * np.eye(grams.shape[1]))
    return inverses, inverses.diagonal(0, 1, 2).real.T


def mmse_gain(diagonal: Array, ridge: float) -> Array:
    """Return the share of its own value that the MMSE filter leaves a symbol."""
    return np.maximum(1 - ridge * diagonal, LEAST_GAIN)
