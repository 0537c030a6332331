"""The angle and delay axes of pictures and windows, for any array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_result import WidebandEstimate, impulse_responses
from gpsbl.model import AntennaArray
from gpsbl.model.arrays import Geometry
from gpsbl.model.layout import TOLERANCE
from gpsbl.streaming.spectrum import Spectrum, in_db

# A delay axis spans the power within so many dB of a user's strongest delay, and so many dB above
# the noise that least squares leaves at all delays. It always spans the third.
_SHOWN_DB, _ABOVE_NOISE_DB, _MAIN_LOBE_DB = 30, 6, 10


class Directions:
    """A channel's power over angle, in the degrees of `PropagationPath`, or else over beams.

    The angle is the azimuth, or the elevation for a vertical line. An array without depth cannot
    tell ahead from behind, so its axis runs from −90° to 90°.

    Attributes:
        axis: Degrees in `steps` even steps, with both ends, or else the numbers of the beams.
        label: The name of the axis.
        in_degrees: False if the antennas' positions are unknown, or all the same.
        tapered: Whether a Hann window is applied.
    """

    def __init__(self, array: Any, antennas: int, taper: bool = False, steps: int = 0) -> None:
        self._geometry = Geometry(array, antennas)
        self.axis, self.label, self.tapered = np.arange(antennas, dtype=float), "Beam", False
        self._spectrum: Spectrum | None = None
        placed = self._geometry.array
        self.in_degrees = bool(placed and np.ptp(placed.positions, axis=0).max() > TOLERANCE)
        if placed is None or not self.in_degrees:
            return
        self.label = "Azimuth (degrees)"
        if np.ptp(placed.positions[:, :2], axis=0).max() < TOLERANCE:
            placed = AntennaArray(np.roll(placed.positions, 1, axis=1), placed.polarizations)
            self.label = "Elevation (degrees)"
        end = 90 if np.ptp(placed.positions[:, 1]) < TOLERANCE else 180
        steps = steps or 360 * -(-antennas // 64)
        self.axis = np.linspace(-end, end, steps + 1)
        if Geometry(placed, antennas).shape:
            # Here the spectrum is an FFT over the angle's sine, which is read at its nearest bin.
            points, places = 8 * steps, np.sin(np.radians(self.axis))
        else:
            points, places = steps * 180 // end, self.axis / 180
        self._bins = np.round((places + 1) / 2 * points).astype(int) % points
        self._spectrum = Spectrum(placed, antennas, points, taper)
        self.tapered = self._spectrum.tapered

    def __call__(self, channel: Array) -> Array:
        """Return (len(axis), columns) for a channel (M, columns)."""
        if self._spectrum is None:
            return np.abs(self._geometry.inverse(channel)) ** 2
        return self._spectrum(channel)[self._bins]


class DelayResponses(NamedTuple):
    """Users' impulse responses (K, M, delays), cropped to the `delays` that have power."""

    taps: Array
    delays: Array

    @classmethod
    def of(cls, estimate: WidebandEstimate, users: Sequence[int]) -> "DelayResponses":
        """Return those of some users, with the delays in samples."""
        each, (delays, *_) = zip(*(impulse_responses(estimate, k) for k in users), strict=True)
        taps, strong = np.array(each), np.zeros(len(delays), bool)
        for power in np.sum(np.abs(taps) ** 2, axis=1):
            # A user has no response outside its unambiguous delay range.
            if power.any():
                noise, top = in_db(np.quantile(power[power > 0], [0.25, 1]))
                least = np.clip(noise + _ABOVE_NOISE_DB, top - _SHOWN_DB, top - _MAIN_LOBE_DB)
                strong |= in_db(power) >= least
        first, last = np.flatnonzero(strong if strong.any() else ~strong)[[0, -1]]
        margin = max((last - first) // 8, 4)
        kept = slice(max(first - margin, 0), last + margin + 1)
        return cls(taps[..., kept], delays[kept])


def delay_axis(rate: float | None) -> tuple[float, str]:
    """Return the factor from samples to the unit of a delay axis, and that axis's label."""
    return (1e6 / rate, "Delay (µs)") if rate else (1.0, "Delay (samples)")
