"""The Toeplitz covariances of many Doppler spectra at once, one in each lane.

A `table` is (2T, bins): the real parts of each frequency's phasors at T evenly spaced times from 0
on, and then the imaginary parts. Complex lanes lie in the same way, in (2T, `WIDE`).
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, inner, kernel
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    Lanes,
    aligned,
    conjugate,
    larger,
    load16,
    paired,
    squared,
    store16,
    zeros16,
)
from gpsbl.estimators.kernels.matmul import multiply


@inlined
def _get(parts: Array, row: int) -> Lanes:
    return paired(load16(parts, row, 0), load16(parts, len(parts) // 2 + row, 0))


@inlined
def _put(values: Lanes, parts: Array, row: int) -> None:
    store16(values.real, parts, row, 0)
    store16(values.imag, parts, len(parts) // 2 + row, 0)


def solve(table: Array, powers: Array, noise: Array, right: Array) -> tuple[Array, Array]:
    """Return C⁻¹·right as (T, cells), and the a_dᴴ·C⁻¹·a_d as (cells, bins).

    C = Σ powers[d]·a_d·a_dᴴ + noise·I for each cell. The forms follow from the prediction-error
    filter (Musicus, IEEE Trans. ASSP 33(5), 1985).
    """
    solved, forms = np.empty_like(right), np.empty_like(powers)
    _solve(table, powers, noise, right, _room(table), solved, forms)
    return solved, forms


def wiener(table: Array, cross: Array, powers: Array, noise: Array) -> tuple[Array, Array]:
    """Return the (T, cells) weights of the Wiener filters, and the power that each explains.

    `cross` is the table of the same times, counted from the one that is wanted.
    """
    weights, explained = np.empty((len(table) // 2, len(noise)), np.complex64), np.empty_like(noise)
    _wiener(table, cross, powers, noise, _room(table), weights, explained)
    return weights, explained


def _room(table: Array) -> tuple[Array, Array]:
    (size, bins), room = table.shape, aligned(table.shape[1] + 4 * len(table), table)
    room.fill(0)
    return room[:bins], room[bins:].reshape(4, size, WIDE)


@kernel
def _solve(
    table: Array,
    powers: Array,
    noise: Array,
    right: Array,
    room: tuple[Array, Array],
    solved: Array,
    forms: Array,
) -> None:
    (snr, work), size = room, len(right)
    lags, x, a = work[0], work[1], work[2]
    for first in range(0, len(noise), WIDE):
        _lags(table, powers, noise, first, snr, lags)
        level = larger(load16(noise, first), 1e-30)
        for k in range(size):
            _put(load16(right, k, first) / level, x, k)
        scale = 2.0 / (_levinson(lags, x, a) * level)
        for lag in range(size):
            store16(_get(x, lag), solved, lag, first)
            total = zeros16(right)
            for k in range(size - lag):
                total = total + _get(a, k + lag) * conjugate(_get(a, k) * (size - 2.0 * k - lag))
            _put(total * (scale * (1.0 if lag else 0.5)), lags, lag)
        count, bins = min(WIDE, len(noise) - first), len(snr)
        multiply(lags[:, :count].T, table[:, :bins], forms[first : first + count, :bins])


@kernel
def _wiener(
    table: Array,
    cross: Array,
    powers: Array,
    noise: Array,
    room: tuple[Array, Array],
    weights: Array,
    explained: Array,
) -> None:
    snr, work = room
    lags, x, a, wanted = work[0], work[1], work[2], work[3]
    for first in range(0, len(noise), WIDE):
        _lags(table, powers, noise, first, snr, lags)
        multiply(cross[:, : len(snr)], snr[:, :WIDE], wanted[:, :WIDE])
        for k in range(len(x)):
            store16(load16(wanted, k, 0), x, k, 0)
        _levinson(lags, x, a)
        total = zeros16(noise)
        for k in range(len(weights)):
            store16(conjugate(_get(x, k)), weights, k, first)
            total = total + (conjugate(_get(x, k)) * _get(wanted, k)).real
        store16(total * load16(noise, first), explained, first)


@inner
def _lags(table: Array, powers: Array, noise: Array, first: int, snr: Array, lags: Array) -> None:
    """Write the signal-to-noise ratios of the cells from the `first` on, and their covariances."""
    for lane in range(min(WIDE, len(noise) - first)):
        factor = np.float32(1) / noise[first + lane]
        for d in range(len(snr)):
            snr[d, lane] = powers[np.uint64(first + lane), d] * factor
    multiply(table[:, : len(snr)], snr[:, :WIDE], lags[:, :WIDE])


@inner
def _levinson(lags: Array, x: Array, a: Array) -> Lanes:
    """Replace x by C⁻¹·x, for C[i, j] = lags[i − j] + I, by Levinson's recursion.

    Write the prediction-error filter a with a[0] = 1, and return its error E: C·a = E·e₀.
    """
    zero, error = paired(zeros16(a), zeros16(a)), load16(lags, 0, 0) + 1.0
    _put(zero + 1.0, a, 0)
    _put(_get(x, 0) / error, x, 0)
    for k in range(1, len(lags) // 2):
        reflection, step = zero, zero
        for j in range(k):
            lag = _get(lags, k - j)
            reflection, step = reflection + lag * _get(a, j), step + lag * _get(x, j)
        reflection = reflection * (-1.0 / error)
        # No prediction beats the noise, but for rounding.
        error = larger(error - error * squared(reflection), 1.0)
        step = (_get(x, k) - step) / error
        _put(zero, a, k)
        _put(zero, x, k)
        for j in range(k // 2 + 1):
            low, high = _get(a, j), _get(a, k - j)
            _put(low + reflection * conjugate(high), a, j)
            _put(high + reflection * conjugate(low), a, k - j)
        for j in range(k + 1):
            _put(_get(x, j) + step * conjugate(_get(a, k - j)), x, j)
    return error


def periodograms(table: Array, values: Array) -> Array:
    """Return the (cells, bins) |a_dᴴ·values|² of (T, cells). Here the times may be uneven."""
    size, powers = len(values), np.empty((values.shape[1], table.shape[1]), np.float32)
    both = np.hstack([table, np.vstack([-table[size:], table[:size]])])
    parts, sums = aligned(2 * size, table), aligned(len(both.T), table).reshape(WIDE, -1)
    _periodograms(both, values, parts, sums, powers)
    return powers


@kernel
def _periodograms(table: Array, values: Array, parts: Array, sums: Array, powers: Array) -> None:
    bins = powers.shape[1]
    for first in range(0, len(powers), WIDE):
        for k in range(len(values)):
            _put(load16(values, k, first), parts, k)
        multiply(parts[:, :WIDE].T, table[:, : 2 * bins], sums[:, : 2 * bins])
        for lane in range(min(WIDE, len(powers) - first)):
            for d in range(0, bins, WIDE):
                spectrum = paired(load16(sums, lane, d), load16(sums, lane, bins + d))
                store16(squared(spectrum), powers, first + lane, d)
