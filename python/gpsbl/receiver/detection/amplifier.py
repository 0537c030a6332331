"""The receive amplifiers as Gauss–Newton steps need them: their output, and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array

# Of the input's RMS.
_DIFFERENCE_STEP = 1e-3
# A curve that differs from the identity by this share has only been scaled there and back.
_ROUNDING = 1e-14
# Amplitudes over a Gaussian waveform's RMS. One sample in 10⁹ lies beyond the last.
_AMPLITUDES = np.linspace(0, 4.5, 129)[1:]

Slopes = Callable[[], tuple[Array, Array]]


class AnyCurve(NamedTuple):
    """Any function g of (M, samples), whose input has about the given RMS."""

    g: Callable[[Array], Array]
    rms: float

    def __call__(self, z: Array) -> tuple[Array, Slopes]:
        """Return g(z), and a function for the Wirtinger derivatives ∂g/∂z and ∂g/∂z*."""
        output, delta = self.g(z), _DIFFERENCE_STEP * self.rms

        def slopes() -> tuple[Array, Array]:
            along_real, along_imag = (self.g(z + step) - output for step in (delta, 1j * delta))
            along_real *= 0.5 / delta
            along_imag *= 0.5j / delta
            return along_real - along_imag, along_real + along_imag

        return output, slopes


class GainTable(NamedTuple):
    """g(z) = z·γ(|z|²), with γ linear between the `gains` at rising `powers` and level beyond.

    `gains` has a row for each antenna, or one for all.
    """

    powers: Array
    gains: Array

    @classmethod
    def of(cls, g: Callable[[Array], Array], rms: float) -> "GainTable":
        """Return the table of g, which takes one row of amplitudes to one for each antenna."""
        amplitudes = rms * _AMPLITUDES
        return cls(amplitudes**2, np.ascontiguousarray(g(amplitudes) / amplitudes, np.complex128))

    def __call__(self, z: Array) -> tuple[Array, Slopes]:
        """Do as `AnyCurve` does, for z of shape (M, ...)."""
        from gpsbl.estimators.kernels.detection import amplify

        rows = np.ascontiguousarray(z).reshape(len(z), -1)
        output, a, b = (part.reshape(z.shape) for part in amplify(rows, self.powers, self.gains))
        return output, lambda: (a, b)


Amplifier = AnyCurve | GainTable


def bussgang_gains(g: Callable[[Array], Array], rms: Array) -> Array | None:
    """Return E[g(z)·z*]/E|z|² for each antenna's Gaussian z, or None if g is the identity.

    g(z) is z times that gain, plus a distortion that is uncorrelated with z (Demir and Björnson,
    "The Bussgang decomposition of nonlinear systems", IEEE Signal Process. Mag., 2021).
    """
    amplitudes = _AMPLITUDES[::4]
    z = np.outer(np.where(rms, rms, rms.max()), amplitudes).astype(np.complex128)
    if (np.abs((output := g(z)) - z) <= _ROUNDING * z.real).all():
        return None
    weights = amplitudes**3 * np.exp(-(amplitudes**2))
    gains = (output / z) @ (weights / weights.sum())
    return np.where(gains, gains, 1)
