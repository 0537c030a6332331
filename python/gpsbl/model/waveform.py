"""Between an OFDM symbol's subcarriers and its oversampled waveform, on which amplifiers act."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.model.ofdm import OfdmGrid

__all__ = ["Waveform"]


class _Band(NamedTuple):
    """All that a waveform needs to know of a grid."""

    subcarriers: Array
    fft_size: int


class Waveform:
    """One period of each symbol at `points` instants, with the amplitude of `grid.modulate`.

    The band is moved to begin at zero frequency, which a memoryless amplifier does not notice. No
    third-order product folds into the band if `points` is at least twice its width. Both
    directions keep the precision of their input.

    Attributes:
        energy: That of a waveform over that of its subcarriers.
    """

    def __init__(self, grid: OfdmGrid | _Band, points: int) -> None:
        bins = (grid.subcarriers - grid.subcarriers[0]).astype(int)
        self.points, self._amplitude = points, grid.fft_size**-0.5
        self.energy = points / grid.fft_size
        self._bins = slice(len(bins)) if bins[-1] < len(bins) else bins

    def of(self, values: Array) -> Array:
        """Return the (..., points) of (..., F)."""
        from scipy import fft

        spectrum = np.zeros((*values.shape[:-1], self.points), values.dtype)
        spectrum[..., self._bins] = values * self._amplitude
        return fft.ifft(spectrum, norm="forward", overwrite_x=True)

    def subcarriers(self, samples: Array) -> Array:
        """Return the (..., F) of (..., points), without what lies outside the band."""
        from scipy import fft

        return fft.fft(samples)[..., self._bins] * (1 / (self.points * self._amplitude))

    def through(self, amplifier: Callable[[Array], Array], values: Array) -> Array:
        """Return what an amplifier on the waveform makes of (..., F)."""
        return self.subcarriers(amplifier(self.of(values)))


def whole_band(size: int, oversampling: int) -> Waveform:
    """Return the waveform of all the bins of an FFT, in rising order of frequency."""
    return Waveform(_Band(np.arange(size), size), oversampling * size)
