"""The timing of an oversampled frame: to a fraction of a sample, and its drift along the frame."""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.carrier.layout import Layout

# The first search covers ±3/4 of a symbol in quarters, and ±1/(2N) cycles a symbol likewise.
_QUARTERS = 3
# So many Gauss–Newton steps follow, or fewer if one is shorter than this, in symbols and cycles.
_ROUNDS, _SETTLED = 3, 0.01
# The step of the finite difference, and the longest step of a round, in symbols.
_NUDGE = 1 / 16
_LONGEST_STEP = 0.25
# In a frame of fewer symbols the usual drift costs less than −35 dB, and cannot be measured.
LEAST_DRIFTING = 400
_DRIFT_SEGMENT = 256
_LEAST_SEGMENTS = 6


class Timing(NamedTuple):
    """Where the pilots fit best.

    Attributes:
        first: The first pilot's peak, in samples.
        offset: In cycles a symbol.
        variance: That of the offset.
        coupling: How far `first` moves with the offset: to a chirp, the two look much alike.
    """

    first: float
    offset: float
    variance: float
    coupling: float


def symbols_at(
    layout: Layout, samples: Array, first: float, offset: float, count: int, step: float = 1.0
) -> Array:
    """Return the matched filter's output every `step` symbols from the instant `first`.

    The offset is removed beforehand, about the middle of pilots that begin there.
    """
    time = (np.arange(samples.shape[1]) - first) / layout.sps + layout.span.time[0]
    with np.errstate(invalid="ignore"):
        mixed = samples * np.exp(-2j * np.pi * offset * time).astype(np.complex64)
    return layout.matched(mixed, first, step * layout.sps, count)


def fit_timing(layout: Layout, samples: Array, first: float, offset: float) -> Timing:
    """Return the timing and offset, near rough ones, that leave least outside the pilots' span."""
    length, sps = layout.span.length, layout.sps
    samples = samples / max(np.abs(samples).max(), np.float32(1e-30))
    quarters = np.arange(-_QUARTERS, _QUARTERS + 1)
    fine = symbols_at(layout, samples, first + quarters[0] / 4 * sps, offset, 4 * length + 3, 1 / 4)
    trials = np.arange(-2, 3) / (4 * length) if layout.max_offset else np.zeros(1)
    place, shift = _best(
        layout, fine, np.arange(len(quarters))[:, None] + 4 * np.arange(length), trials
    )
    timing = _refine(layout, samples, first + quarters[place] / 4 * sps, offset + shift)

    # A Zadoff–Chu sequence that is whole symbols late and off by multiples of 1/N differs only at
    # its ends. That shows only now that the fraction of a symbol is right.
    trials = np.arange(-length // 2, length // 2 + 1) / length
    trials = trials[np.abs(timing.offset + trials) <= layout.max_offset + 0.125 / length]
    if not trials.any():
        return timing
    most = layout.timing_range - 1
    whole = symbols_at(layout, samples, timing.first - most * sps, timing.offset, length + 2 * most)
    place, shift = _best(
        layout, whole, np.arange(2 * most + 1)[:, None] + np.arange(length), trials
    )
    if not shift:
        return timing
    return _refine(layout, samples, timing.first + (place - most) * sps, timing.offset + shift)


def _best(layout: Layout, symbols: Array, places: Array, offsets: Array) -> tuple[int, float]:
    """Return the row of `places` and the offset that put the greatest share into the span."""
    span = layout.span
    windows = symbols[:, places]
    mixed = span.basis * np.exp(2j * np.pi * np.outer(offsets, span.time))[:, None]
    inside = windows.reshape(-1, span.length) @ mixed.reshape(-1, span.length).T.conj().astype("F")
    energy = np.sum(
        np.abs(inside.reshape(len(symbols), len(places), len(offsets), -1)) ** 2, (0, 3)
    )
    shares = energy / (np.sum(np.abs(windows) ** 2, axis=(0, 2))[:, None] + 1e-30)
    place, index = divmod(int(shares.argmax()), len(offsets))
    return place, float(offsets[index])


def _refine(layout: Layout, samples: Array, first: float, offset: float) -> Timing:
    """Take Gauss–Newton steps in timing and offset together."""
    span, sps, length = layout.span, layout.sps, layout.span.length
    # The offset is counted in cycles over the pilots, which makes it comparable with symbols.
    ramp = (-2j * np.pi * span.time / length * bool(layout.max_offset)).astype(np.complex64)
    mixed = samples * np.exp(-2j * np.pi * offset / sps * np.arange(samples.shape[1])).astype("F")
    rows, nudges = np.vstack([mixed] * 3), np.repeat([_NUDGE * sps, -_NUDGE * sps, 0], len(mixed))
    cycles = 0.0
    for _ in range(_ROUNDS):
        terms = layout.matched(rows, first + nudges, sps, length).reshape(3, -1, length)
        y = terms[2]
        terms[0], terms[1] = (terms[0] - terms[1]) * (0.5 / _NUDGE), ramp * y
        gram = span.gram_outside((terms * np.exp(cycles * ramp))[None])[0].real.tolist()
        (timing, both, by_timing), (_, frequency, by_frequency), (*_, left) = gram
        left = max(left, 1e-6 * float(np.vdot(y, y).real), 1e-30)
        # The ridge shortens the step where spare taps leave the timing open.
        timing, frequency = timing + left, frequency + left
        determinant = max(timing * frequency - both**2, left**2)
        shift = (both * by_frequency - frequency * by_timing) / determinant
        turn = (both * by_timing - timing * by_frequency) / determinant
        cut = _LONGEST_STEP / max(size := max(abs(shift), abs(turn)), _LONGEST_STEP)
        first, cycles = first + cut * shift * sps, cycles + cut * turn
        if size < _SETTLED:
            break
    noise_var = left / (len(samples) * (length - span.rank) + 1)
    variance = noise_var / 2 * timing / determinant / length**2
    return Timing(first, offset + cycles / length, variance, -both / timing * sps * length)


def measure_drift(
    layout: Layout, samples: Array, first: float, offset: float
) -> tuple[float, float]:
    """Return the share by which a frame's symbols are too long, and the variance of that figure.

    The power of shaped pulses has a line at the symbol rate, whose phase is their timing (Oerder
    and Meyr, "Digital filter and square timing recovery", IEEE Trans. Commun., 1988). It is taken
    in overlapping segments under a smooth window, which keeps the data's self-noise out.
    """
    quarters = symbols_at(layout, samples, first, offset, 4 * layout.length, 1 / 4)
    power = np.sum(np.abs(np.nan_to_num(quarters, posinf=0, neginf=0)).astype(float) ** 2, axis=0)
    hop = min(_DRIFT_SEGMENT // 2, layout.length // (_LEAST_SEGMENTS + 1))
    segments = np.lib.stride_tricks.sliding_window_view(power, 8 * hop)[:: 4 * hop]
    lines = segments @ (np.hanning(8 * hop) * 1j ** -np.arange(8 * hop))
    timing = -np.unwrap(np.angle(lines)) / (2 * np.pi)
    time = hop * (np.arange(len(lines)) - (len(lines) - 1) / 2)
    drift = float(time @ timing / (time @ time))
    scatter = np.sum((timing - timing.mean() - drift * time) ** 2) / (len(lines) - 2)
    return drift, float(scatter / (time @ time)) + 1e-18
