"""A user's arrival, mean delay and delay spread, from its channel over the subcarriers."""

from functools import cached_property, lru_cache

import numpy as np

from gpsbl.checks import Array

# Delays are tried so many times finer than the band resolves them.
STEPS_IN_A_CELL = 4
# Delay spreads count the power down to this share of the strongest delay's, as is usual.
_DYNAMIC_RANGE = 10 ** (-25 / 10)
# The first path is the first peak above the first share of the strongest, which keeps clear of the
# window's sidelobes. It is timed where its flank passes the second share of that peak.
_FIRST_PATH, _FLANK = 10 ** (-20 / 10), 0.1


class DelayFigures:
    """The figures in samples, each worked out at its first use.

    Args:
        channel: (M, F).
        sounded: (F,), which subcarriers carry the user's pilots.
        delay_range: The delays between which its paths are unambiguous.
        bins: (F,), the subcarriers, counted from the first.
        fft_size: The grid's.
    """

    def __init__(
        self, channel: Array, sounded: Array, delay_range: Array, bins: Array, fft_size: int
    ) -> None:
        from scipy.fft import next_fast_len

        self._channel, self._sounded, self._bins = channel, sounded, bins
        self._points = next_fast_len(STEPS_IN_A_CELL * (int(bins[-1]) + 1))
        self._step = fft_size / self._points
        self._steps = np.arange(*np.ceil(delay_range / self._step), dtype=int)

    @property
    def allocated(self) -> tuple[Array, Array]:
        """The channel and its bins, without the zeros outside a user's own allocation."""
        return self._within(self._channel.any(axis=0))

    @cached_property
    def arrival(self) -> float:
        """The leading edge of the power delay profile (PDP), against that of a lone path."""
        (rows, bins), steps = self._within(self._sounded), self._steps
        if len(bins) < 2 or len(steps) < 2 or not rows.any():
            return np.nan
        edge = _leading_edge(_power(rows, bins, self._points, steps), len(rows))
        lone = _lone_edge(bins.tobytes(), self._points, len(steps))
        return float(steps[len(steps) // 2] + edge - lone) * self._step

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The PDP's mean and its RMS width."""
        (rows, bins), delays = self.allocated, (self._points, self._steps)
        mean, variance = _moments(_power(rows, bins, *delays), len(rows), self._steps)
        # The window gives a lone path a width of its own.
        lone = np.exp(-2j * np.pi * mean / self._points * bins[None])
        variance -= _moments(_power(lone, bins, *delays), 1, self._steps)[1]
        return mean * self._step, max(variance, 0) ** 0.5 * self._step

    def _within(self, there: Array) -> tuple[Array, Array]:
        """Return the channel and the bins from the first subcarrier that is `there` to the last."""
        band = slice(int(there.argmax()), len(there) - int(there[::-1].argmax()))
        return self._channel[:, band], self._bins[band] - self._bins[band.start]


def windowed(rows: Array, bins: Array, points: int, dtype: type = np.complex128) -> Array:
    """Return the spectra of so many `points` that hold (rows, bins) under a Hann window."""
    window = np.hanning(bins.max() + 3)[bins + 1]
    spectrum: Array = np.zeros((len(rows), points), dtype)
    spectrum[:, bins] = rows * (window / window.sum())
    return spectrum


def _power(rows: Array, bins: Array, points: int, steps: Array) -> Array:
    """Return the PDP of (rows, bins) at some steps of the delay, at any scale."""
    from scipy import fft

    parts = np.ascontiguousarray(rows, np.complex128).view(float)
    spectrum = windowed(rows * (1 / (np.abs(parts).max() or 1)), bins, points, np.complex64)
    taps = fft.ifft(spectrum, norm="forward", overwrite_x=True).take(steps, axis=1, mode="wrap")
    return (taps.real**2 + taps.imag**2).sum(axis=0, dtype=float)


@lru_cache(64)
def _lone_edge(bins: bytes, points: int, count: int) -> float:
    """Return the `_leading_edge` of a path in the middle of so many steps."""
    own = np.frombuffer(bins, int)
    return _leading_edge(
        _power(np.ones((1, len(own))), own, points, np.arange(count) - count // 2), 1
    )


def _floor(power: Array, rows: int, share: float) -> float:
    """Return the power from which a delay counts: a share of the strongest, and above the noise."""
    # Least squares leaves noise at all delays, of which the lower quartile is a measure.
    noise = np.partition(power, len(power) // 4)[len(power) // 4] * (1 + 20 / rows**0.7)
    return float(min(max(share * (peak := power.max()), noise), peak))


def _leading_edge(power: Array, rows: int) -> float:
    """Return the fractional index at which the flank of the first peak rises."""
    falling = np.append(power[1:] <= power[:-1], True)
    peak = int(np.argmax(falling & (power >= _floor(power, rows, _FIRST_PATH))))
    level = _FLANK * power[peak]
    # Noise may keep the flank from falling that far, so it ends at its foot too.
    ends = np.flatnonzero((power[:peak] < level) | falling[:peak])
    foot = ends[-1] if ends.size else 0
    flank = np.arange(foot + (power[foot] >= level and ends.size > 0), peak + 1)
    return float(np.interp(level**0.5, np.sqrt(power[flank]), flank))


def _moments(power: Array, rows: int, steps: Array) -> tuple[float, float]:
    """Return the mean and the variance of the steps, over the power that stands out."""
    if not power.any():
        return 0.0, 0.0
    shares = np.where(power >= _floor(power, rows, _DYNAMIC_RANGE), power, 0)
    shares /= shares.sum()
    mean = float(shares @ steps)
    return mean, float(shares @ (steps - mean) ** 2)
