"""What an estimator returns for an OFDM grid."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.delay_figures import STEPS_IN_A_CELL, DelayFigures, windowed
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.result import Estimate, checked_starts
from gpsbl.estimators.priors.time_axis import TimeAxis
from gpsbl.model.arrays import Geometry
from gpsbl.model.ofdm import OfdmGrid

# An estimate's error is alike over about so many subcarriers.
_ERROR_WIDTH = 12
# Gaps of up to so many subcarriers are bridged, as Wi-Fi has around its carrier, from so many
# neighbours. A band that lacks more than this share, such as a comb, has too little to go by.
_SMALL_GAP, _NEIGHBOURS, _MOST_MISSING = 5, 16, 0.1


class AngleDelay(NamedTuple):
    """Power over angle and delay. A lone path of unit gain peaks near 1.

    Attributes:
        power: (K, beams, delays).
        angles: For a line of antennas, each beam's cos(angle) from its axis, rising from −1. For
            other arrays None, and the beams are the columns of the array's transform.
        delays: In samples, rising.
    """

    power: Array
    angles: Array | None
    delays: Array


@dataclass(frozen=True, kw_only=True, repr=False)
class WidebandEstimate(Estimate):
    """One OFDM frame's estimate. `channel` is (M, K, F), and `noise_var` that of a value of y.

    `distortion` acts on the waveform at the scale of `grid.modulate`: the samples
    Σ_f Z[f]·exp(2πj·f·t/fft_size)/√fft_size of Z = Σₖ channel[:, k]·symbols[k], at any times t.
    The amplifier comes before the receiver's filter, so take t in steps of a half or less. In
    `report`, `dc` is on the same scale, and a frequency is in cycles a sample.

    Attributes:
        grid: The grid.
        symbol_phase: (K, S), the radians by which each user's channel is turned in each pilot
            symbol. They are zero if no turn was seen, and average zero over a user's symbols.
        delay_range: (K, 2), the delays in samples between which each user's paths are unambiguous.
        array: The array, as it was given.
    """

    _last_axis: ClassVar[str] = "subcarrier"

    grid: OfdmGrid
    symbol_phase: Array
    delay_range: Array
    array: Any = "ula"
    _time_axis: TimeAxis | None = field(default=None, compare=False)

    def channel_at(self, starts: Any) -> Array:
        """Return the (M, K, len(starts), F) of FFT windows that begin at those samples.

        They count as `grid.starts` do, and may lie between or beyond the pilot symbols. The channel
        follows each user's carrier offset and Doppler spread.
        """
        return self._axis.channel_at(self.channel, checked_starts(starts))

    def error_var_at(self, starts: Any) -> Array:
        """Return the (K, len(starts)) predicted squared errors of `channel_at`.

        Where the pilots cannot show a user's Doppler spread, it is taken for that of a vehicle.
        """
        return self._axis.error_var_at(self.channel, self.error_var, checked_starts(starts))

    @property
    def _errors(self) -> float:
        return len(self.channel) * (1 + self.channel.shape[2] / _ERROR_WIDTH)

    def _figures(self, powers: Array) -> tuple[Array, dict[str, Array]]:
        dopplers, size = self._axis.dopplers, self.grid.fft_size
        sounded = self.grid.pilots_by_symbol.any(axis=1)[: len(powers)]
        power = np.sum(powers * sounded, axis=1) / sounded.sum(axis=1)
        return power / [one.still_share for one in dopplers], {
            "arrival": np.array([one.arrival for one in self._by_user]),
            "delay_spread": self.delay_spread,
            "frequency_offset": self._axis.offsets / size,
            "doppler_spread": np.array([one.spread for one in dopplers]) / size,
        }

    @cached_property
    def _axis(self) -> TimeAxis:
        return self._time_axis or TimeAxis(GridOperator(self.grid, self.symbol_phase))

    @property
    def delay(self) -> Array:
        """(K,), each user's mean delay in samples, weighted by power. Early is negative."""
        return np.array([one.moments[0] for one in self._by_user])

    @property
    def delay_spread(self) -> Array:
        """(K,), each user's RMS delay spread in samples, of paths within 25 dB of the strongest."""
        return np.array([one.moments[1] for one in self._by_user])

    @cached_property
    def angle_delay(self) -> AngleDelay:
        """Each user's power over angle and delay, computed on first use."""
        antennas, users, _ = self.channel.shape
        delays, geometry = self._delays, Geometry(self.array, antennas)
        line = geometry.shape is not None and 1 in geometry.shape
        beams, power = STEPS_IN_A_CELL * antennas, []
        for user in range(users):
            taps, _ = impulse_responses(self, user)
            if line:
                seen = np.fft.fftshift(np.fft.fft(taps, beams, axis=0), axes=0) / antennas
            else:
                seen = geometry.adjoint(taps) / antennas**0.5
            power.append(np.abs(seen) ** 2)
        angles = np.linspace(-1, 1, beams, endpoint=False) if line else None
        return AngleDelay(np.array(power), angles, delays)

    @cached_property
    def _delays(self) -> Array:
        """The users' ranges, as far as two prefixes beyond the strongest delay of any."""
        step = self.grid.fft_size / self._points
        first, last = self.delay_range[:, 0].min(), self.delay_range[:, 1].max()
        room = max(self.grid.prefix, 8 * STEPS_IN_A_CELL * step)
        first = max(first, min(self.delay.min(), 0) - room / 2)
        last = min(last, max(self.delay.max(), 0) + 2 * room)
        return np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step

    @property
    def _points(self) -> int:
        return STEPS_IN_A_CELL * int(np.ptp(self.grid.subcarriers) + 1)

    @property
    def _bins(self) -> Array:
        return (self.grid.subcarriers - self.grid.subcarriers[0]).astype(int)

    def _within(self, user: int) -> Array:
        first, last = self.delay_range[user]
        return (self._delays >= first) & (self._delays <= last)

    @cached_property
    def _by_user(self) -> list[DelayFigures]:
        sounded, rest = self.grid.pilots_by_symbol.any(axis=1), (self._bins, self.grid.fft_size)
        users = zip(self.channel.swapaxes(0, 1), sounded, self.delay_range, strict=False)
        return [DelayFigures(*one, *rest) for one in users]


def impulse_responses(estimate: WidebandEstimate, user: int) -> tuple[Array, Array]:
    """Return a user's (M, delays) under a Hann window, and the delays of `angle_delay`."""
    points, delays = estimate._points, estimate._delays
    spectrum = windowed(*_bridged(*estimate._by_user[user].allocated), points)
    steps = np.round(delays * points / estimate.grid.fft_size).astype(int) % points
    return np.fft.ifft(spectrum, norm="forward")[:, steps] * estimate._within(user), delays


def _bridged(rows: Array, bins: Array) -> tuple[Array, Array]:
    """Return both with the small gaps appended, whose zeros would spread over all delays.

    Each value is the Wiener estimate from its neighbours, by the rows' own correlation.
    """
    steps = np.diff(bins)
    gaps = np.flatnonzero((steps > 1) & (steps <= _SMALL_GAP + 1))
    missing = [place for gap in gaps for place in range(bins[gap] + 1, bins[gap + 1])]
    if not 0 < len(missing) <= _MOST_MISSING * len(bins) or not rows.any():
        return rows, bins
    near = [np.argsort(np.abs(bins - place), kind="stable")[:_NEIGHBOURS] for place in missing]
    whole, every = np.pad(rows, [(0, 0), (0, len(missing))]), np.append(bins, missing)
    # The gaps blur the first correlation, so each further round takes the last one's values.
    for _ in range(3):
        profile = np.abs(np.fft.fft(windowed(whole, every, 2 * bins[-1] + 2))) ** 2
        r = np.fft.ifft(profile.sum(axis=0))
        r[0] *= 1 + 1e-6  # Keeps the systems regular.
        for column, (place, own) in enumerate(zip(missing, near, strict=True), len(bins)):
            weights = np.linalg.solve(r[bins[own] - bins[own, None]], r[place - bins[own]])
            whole[:, column] = rows[:, own] @ weights
    return whole, every
