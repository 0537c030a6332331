"""What an estimator returns for an OFDM grid."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.result import Estimate, checked_starts
from gpsbl.estimators.priors.time_axis import TimeAxis
from gpsbl.model.arrays import Geometry
from gpsbl.model.ofdm import OfdmGrid

# Delay spreads count the power down to this share of the strongest delay's, as is usual.
_DYNAMIC_RANGE = 10 ** (-25 / 10)
_STEPS_IN_A_CELL = 4
# The first path is the first peak above the first share of the strongest, which keeps clear of the
# window's sidelobes. It is timed where its flank passes the second share of that peak.
_FIRST_PATH, _FLANK = 10 ** (-20 / 10), 0.1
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
            "arrival": np.array([self._arrival(*each) for each in enumerate(sounded)]),
            "delay_spread": self.delay_spread,
            "frequency_offset": self._axis.offsets / size,
            "doppler_spread": np.array([one.spread for one in dopplers]) / size,
        }

    def _arrival(self, user: int, sounded: Array) -> float:
        """Compare the leading edge of a user's delay profile with that of a lone path."""
        step, (first, last) = self.grid.fft_size / self._points, self.delay_range[user]
        delays = np.arange(np.ceil(first / step), np.ceil(last / step)) * step
        band = slice(sounded.argmax(), len(sounded) - sounded[::-1].argmax())
        bins = self._bins[band] - self._bins[band.start]
        if len(bins) < 2 or len(delays) < 2 or not self.channel[:, user].any():
            return np.nan
        edge = _leading_edge(self._taps(self.channel[:, user, band], bins, delays), delays)
        lone = self.grid.delay_response([middle := delays[len(delays) // 2]])[:, band]
        return edge + middle - _leading_edge(self._taps(lone, bins, delays), delays)

    @cached_property
    def _axis(self) -> TimeAxis:
        return self._time_axis or TimeAxis(GridOperator(self.grid, self.symbol_phase))

    @property
    def delay(self) -> Array:
        """(K,), each user's mean delay in samples, weighted by power. Early is negative."""
        return self._moments[0]

    @property
    def delay_spread(self) -> Array:
        """(K,), each user's RMS delay spread in samples, of paths within 25 dB of the strongest."""
        return self._moments[1]

    @cached_property
    def angle_delay(self) -> AngleDelay:
        """Each user's power over angle and delay, computed on first use."""
        antennas, users, _ = self.channel.shape
        delays, geometry = self._delays, Geometry(self.array, antennas)
        line = geometry.shape is not None and 1 in geometry.shape
        beams, power = _STEPS_IN_A_CELL * antennas, []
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
        room = max(self.grid.prefix, 8 * _STEPS_IN_A_CELL * step)
        first = max(first, min(self.delay.min(), 0) - room / 2)
        last = min(last, max(self.delay.max(), 0) + 2 * room)
        return np.arange(np.ceil(first / step), np.floor(last / step) + 1) * step

    @property
    def _points(self) -> int:
        return _STEPS_IN_A_CELL * int(np.ptp(self.grid.subcarriers) + 1)

    @property
    def _bins(self) -> Array:
        return (self.grid.subcarriers - self.grid.subcarriers[0]).astype(int)

    def _band(self, user: int) -> slice:
        """A user with an allocation of its own has no channel outside it."""
        known = np.flatnonzero(self.channel[:, user].any(axis=0))
        return slice(known[0], known[-1] + 1) if known.size else slice(None)

    def _within(self, user: int) -> Array:
        first, last = self.delay_range[user]
        return (self._delays >= first) & (self._delays <= last)

    def _taps(self, rows: Array, bins: Array, delays: Array) -> Array:
        """Return the impulse responses of (rows, bins), under a Hann window, up to a phase."""
        spectrum = _windowed(rows, bins, self._points)
        steps = delays * self._points / self.grid.fft_size
        return np.fft.ifft(spectrum, norm="forward")[:, np.round(steps).astype(int) % self._points]

    @cached_property
    def _moments(self) -> Array:
        step, moments = self.grid.fft_size / self._points, []
        for user, (first, last) in enumerate(self.delay_range):
            delays = np.arange(np.ceil(first / step), np.ceil(last / step)) * step
            own = self._band(user)
            bins = self._bins[own] - self._bins[own][0]
            mean, variance = _moments(self._taps(self.channel[:, user, own], bins, delays), delays)
            # The window gives a lone path a width of its own.
            lone = self._taps(self.grid.delay_response([mean])[:, own], bins, delays)
            moments.append((mean, max(variance - _moments(lone, delays)[1], 0) ** 0.5))
        return np.array(moments).T


def impulse_responses(estimate: WidebandEstimate, user: int) -> tuple[Array, Array]:
    """Return a user's (M, delays) under a Hann window, and the delays of `angle_delay`."""
    own = estimate._band(user)
    bins = estimate._bins[own] - estimate._bins[own][0]
    rows, bins = _bridged(estimate.channel[:, user, own], bins)
    return estimate._taps(rows, bins, estimate._delays) * estimate._within(user), estimate._delays


def _windowed(rows: Array, bins: Array, points: int) -> Array:
    window = np.hanning(bins.max() + 3)[bins + 1]
    spectrum = np.zeros((len(rows), points), np.complex128)
    spectrum[:, bins] = rows * (window / window.sum())
    return spectrum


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
        profile = np.abs(np.fft.fft(_windowed(whole, every, 2 * bins[-1] + 2))) ** 2
        r = np.fft.ifft(profile.sum(axis=0))
        r[0] *= 1 + 1e-6  # Keeps the systems regular.
        for column, (place, own) in enumerate(zip(missing, near, strict=True), len(bins)):
            weights = np.linalg.solve(r[bins[own] - bins[own, None]], r[place - bins[own]])
            whole[:, column] = rows[:, own] @ weights
    return whole, every


def _floor(power: Array, rows: int, share: float) -> float:
    """Return the power from which a delay counts: a share of the strongest, and above the noise."""
    # Least squares leaves noise at all delays, of which the lower quartile is a measure.
    noise = np.partition(power, len(power) // 4)[len(power) // 4] * (1 + 20 / rows**0.7)
    return float(min(max(share * power.max(), noise), power.max()))


def _leading_edge(taps: Array, delays: Array) -> float:
    """Return the delay at which the flank of the first peak rises."""
    power = np.sum(np.abs(taps) ** 2, axis=0)
    falling = np.append(power[1:] <= power[:-1], True)
    peak = int(np.argmax(falling & (power >= _floor(power, len(taps), _FIRST_PATH))))
    level = _FLANK * power[peak]
    # Noise may keep the flank from falling that far, so it ends at its foot too.
    ends = np.flatnonzero((power[:peak] < level) | falling[:peak])
    foot = ends[-1] if ends.size else 0
    flank = slice(foot + (power[foot] >= level and ends.size > 0), peak + 1)
    return float(np.interp(level**0.5, np.sqrt(power[flank]), delays[flank]))


def _moments(taps: Array, delays: Array) -> tuple[float, float]:
    """Return the mean and the variance of the delay, over the power that stands out."""
    power = np.sum(np.abs(taps) ** 2, axis=0)
    if not power.any():
        return 0.0, 0.0
    power = power * (power >= _floor(power, len(taps), _DYNAMIC_RANGE))
    mean = float(power @ delays / power.sum())
    return mean, float(power @ (delays - mean) ** 2 / power.sum())
