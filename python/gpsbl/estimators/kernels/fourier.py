"""The FFTs of many rows at once, one row in each lane, with padding, window and pruning.

It is decimation in frequency, in place. That leaves the outputs in digit-reversed order, which
costs nothing, since they are picked one by one anyway.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, inner, kernel
from gpsbl.estimators.kernels.lanes import WIDE, Lanes, aligned, load16, paired, store16, zeros16
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.waveform import Waveform

# So many values of each row are moved at a time, which stay in the first cache.
_BLOCK = 32
_SINE_3 = math.sin(2 * math.pi / 3)
_TURN_5, _TURNS_5 = cmath.rect(1, 2 * math.pi / 5), cmath.rect(1, 4 * math.pi / 5)


class Plan(NamedTuple):
    """A `Dft` in one precision, as `transform` takes it. `picks` are in the order of the passes."""

    radices: Array
    twiddles: Array
    places: Array
    factors: Array
    picks: Array


class Dft:
    """out[j] = Σₙ values[n]·factors[n]·exp(2πi·places[n]·picks[j]/size), for distinct `places`.

    `size` has no prime factor above 5, as those of SciPy's `next_fast_len` for real transforms.

    Attributes:
        plans: Those for single and for double precision, by the type's character.
    """

    def __init__(self, size: int, places: Array, picks: Array, factors: Array | float = 1) -> None:
        radices, twiddles, order = _passes(size)
        places, picks = (places % size).astype(np.uint64), order[picks % size]
        factors = np.broadcast_to(factors, places.shape)
        self.plans = {
            kind: Plan(radices, twiddles[kind], places, factors.astype(kind), picks)
            for kind in "FD"
        }

    def __call__(self, values: Array) -> Array:
        """Return the (..., picks) of complex (..., places), in their precision."""
        plan, rows = self.plans[values.dtype.char], np.ascontiguousarray(values)
        rows = rows.reshape(-1, len(plan.places))
        out = np.empty((len(rows), len(plan.picks)), rows.dtype)
        transform(rows, *plan, out)
        return out.reshape(*values.shape[:-1], len(plan.picks))


class FastWaveform(Waveform):
    """The same waveform by `Dft`, for complex values."""

    def __init__(self, grid: OfdmGrid, points: int) -> None:
        super().__init__(grid, points)
        bins, times = (grid.subcarriers - grid.subcarriers[0]).astype(int), np.arange(points)
        self.to_samples = Dft(points, bins, times, self._amplitude)
        self.to_subcarriers = Dft(points, times, -bins, 1 / (points * self._amplitude))

    def of(self, values: Array) -> Array:
        return self.to_samples(values)

    def subcarriers(self, samples: Array) -> Array:
        return self.to_subcarriers(samples)


@lru_cache(32)
def _passes(size: int) -> tuple[Array, dict[str, Array], Array]:
    """Return the radices, the twiddles, and where each output ends up."""
    radices, order, digits, span = [], np.zeros(size, int), np.arange(size), size
    for radix in 4, 2, 3, 5:
        while span % radix == 0:
            radices.append(radix)
            span //= radix
            order, digits = order + digits % radix * span, digits // radix
    if span > 1:
        raise ValueError(f"size is {size}; expected no prime factor above 5")
    twiddles = np.exp(2j * np.pi / size * np.arange(size))
    return (
        np.array(radices, int),
        {kind: twiddles.astype(kind) for kind in "FD"},
        order.astype(np.uint64),
    )


@kernel
def transform(
    rows: Array,
    radices: Array,
    twiddles: Array,
    places: Array,
    factors: Array,
    picks: Array,
    out: Array,
) -> None:
    """Write the `Dft` of each row, given the fields of its `Plan`."""
    size = len(twiddles)
    work = aligned(size, rows)
    for first in range(0, len(rows), WIDE):
        count = min(WIDE, len(rows) - first)
        if count < WIDE or len(places) < size:
            for n in range(size):
                store16(zeros16(work), work, n, 0)
        for start in range(0, len(places), _BLOCK):
            block = range(np.uint64(start), np.uint64(min(start + _BLOCK, len(places))))
            for lane in range(count):
                for n in block:
                    work[places[n], lane] = rows[np.uint64(first + lane), n]
            for n in block:
                store16(load16(work, places[n], 0) * factors[n], work, places[n], 0)
        _butterflies(work, radices, twiddles)
        for start in range(0, len(picks), _BLOCK):
            block = range(np.uint64(start), np.uint64(min(start + _BLOCK, len(picks))))
            for lane in range(count):
                for n in block:
                    out[np.uint64(first + lane), n] = work[picks[n], lane]


@inlined
def _turned(values: Lanes) -> Lanes:
    return paired(0.0 - values.imag, values.real)


@inner
def _butterflies(work: Array, radices: Array, twiddles: Array) -> None:
    span, step = len(work), 1
    for radix in radices:
        span //= radix
        for first in range(0, len(work), radix * span):
            for n in range(span):
                i, j, turn = first + n, first + n + span, np.uint64(n * step)
                k, m, twice = j + span, j + 2 * span, turn + turn
                a, b = load16(work, i, 0), load16(work, j, 0)
                if radix == 4:
                    c, d = load16(work, k, 0), load16(work, m, 0)
                    a, b, c, d = a + c, b + d, a - c, _turned(b - d)
                    store16((a - b) * twiddles[twice], work, k, 0)
                    store16((c - d) * twiddles[twice + turn], work, m, 0)
                    a, b = a + b, c + d
                elif radix == 2:
                    a, b = a + b, a - b
                elif radix == 3:
                    c = load16(work, k, 0)
                    b, c = b + c, _turned(b - c) * _SINE_3
                    a, b = a + b, a - 0.5 * b
                    store16((b - c) * twiddles[twice], work, k, 0)
                    b = b + c
                else:
                    c, d, e = load16(work, k, 0), load16(work, m, 0), load16(work, m + span, 0)
                    b, c, d, e = b + e, c + d, _turned(c - d), _turned(b - e)
                    even = a + _TURNS_5.real * b + _TURN_5.real * c
                    odd = _TURNS_5.imag * e - _TURN_5.imag * d
                    store16((even + odd) * twiddles[twice], work, k, 0)
                    store16((even - odd) * twiddles[twice + turn], work, m, 0)
                    even = a + _TURN_5.real * b + _TURNS_5.real * c
                    odd = _TURN_5.imag * e + _TURNS_5.imag * d
                    store16((even - odd) * twiddles[twice + twice], work, m + span, 0)
                    a, b = a + b + c, even + odd
                store16(a, work, i, 0)
                store16(b * twiddles[turn], work, j, 0)
        step *= radix
