"""What a frame shows of each user, on either waveform."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.model.ofdm import OfdmGrid

# A tap counts as a path from this share of the strongest on. A lone path between two taps leaves
# less in the taps before those.
_FIRST_TAP = 0.1


@dataclass(frozen=True, kw_only=True)
class User:
    """One user's figures. What was not measured is NaN, as is everything of an absent user.

    Attributes:
        present: Whether the user was heard.
        snr_db: Of one pilot at one antenna, before any compression.
        arrival: The delay of the first path, in samples from the frame's start. On one carrier it
            is a whole tap, and needs several.
        delay_spread: The RMS spread of the paths' delays, in samples.
        frequency_offset: The carrier offset with the mean Doppler shift, in cycles a sample.
        doppler_spread: The RMS width of the Doppler spectrum, in cycles a sample. It needs OFDM
            subcarriers that are sounded more than once.
    """

    present: bool
    snr_db: float = math.nan
    arrival: float = math.nan
    delay_spread: float = math.nan
    frequency_offset: float = math.nan
    doppler_spread: float = math.nan


class Sounding(NamedTuple):
    """What an estimate has to know of the pilots and the method for its figures and picture.

    Attributes:
        power: (K,), that of one of each user's pilots, in the caller's units.
        mean_times: (K,), the sample at which the estimate holds, on one carrier.
        unbiased: Whether the error adds to the channel's power, as that of least squares does. A
            posterior mean lacks it instead.
        pilots: (K, N) in the caller's units, or the grid.
        array: As the estimator was given it.
    """

    power: Array
    mean_times: Array | None = None
    unbiased: bool = False
    pilots: Any = None
    array: Any = "ula"

    @classmethod
    def of(cls, pilots: Array | OfdmGrid, array: Any) -> "Sounding":
        """Return that of (K, N) pilots or of a grid."""
        values = pilots.pilots if isinstance(pilots, OfdmGrid) else pilots
        power = np.abs(values.reshape(len(values), -1)) ** 2
        mean_times = power @ np.arange(power.shape[1]) / power.sum(axis=1)
        return cls(
            power.sum(axis=1) / np.count_nonzero(power, axis=1),
            None if isinstance(pilots, OfdmGrid) else mean_times,
            pilots=pilots,
            array=array,
        )


def tap_delays(powers: Array) -> tuple[Array, Array]:
    """Return the first path and the RMS delay spread of (K, taps); NaN with one tap."""
    if powers.shape[1] == 1:
        return np.full(len(powers), np.nan), np.full(len(powers), np.nan)
    powers = np.maximum(powers, 1e-300)
    taps, shares = np.arange(powers.shape[1]), powers / powers.sum(axis=1, keepdims=True)
    first = np.argmax(powers >= _FIRST_TAP * powers.max(axis=1, keepdims=True), axis=1)
    return first.astype(float), np.sqrt(np.maximum(shares @ taps**2 - (shares @ taps) ** 2, 0))
