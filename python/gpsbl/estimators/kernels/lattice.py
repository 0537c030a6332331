"""Inner products and sums of plane waves on a lattice, without writing the waves down.

A wave is seen from the array's centre, so that the product of two is real: a Dirichlet kernel for
each axis. A wave's slope is its derivative by one of its phase steps.
"""

import cmath

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, inner, subroutine
from gpsbl.estimators.kernels.lanes import WIDTH, Lanes, load, padded, store

# The rows of a table of phasors, for each axis: exp(j·step·x) for x = 1/2, for half the axis's
# length, and for −1. Then the wave at the last antenna, and two rows for sums.
HALF, WHOLE, BACK, LAST, SUM, MOMENT = 0, 2, 4, 6, 7, 8
TABLE_ROWS = 10
# Between waves nearer than this, in radians at the array's edge, the closed form loses its digits.
_CLOSE = 0.1


@inner
def phasors(rows: int, cols: int, directions: Array, count: int, table: Array) -> None:
    """Fill a table of (TABLE_ROWS, padded(count))."""
    for path in range(padded(count)):
        last = 1 + 0j
        for axis in range(2):
            side = rows if axis else cols
            half = whole = 1 + 0j
            if path < count and side > 1:
                square = half = cmath.rect(1.0, 0.5 * directions[path, axis])
                while side:  # A power by squaring takes half the time of a second sine.
                    whole, square, side = (
                        whole * square if side % 2 else whole,
                        square * square,
                        side // 2,
                    )
            table[HALF + axis, path], table[WHOLE + axis, path] = half, whole
            table[BACK + axis, path] = (half * half).conjugate()
            last *= whole * half.conjugate()
        table[LAST, path] = last


@inlined
def _dirichlet(side: int, half: Lanes, whole: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return Σ exp(j·Δ·offset) along an axis, and two derivatives, from the phasors of Δ."""
    inverse = 1 / half.imag
    value = whole.imag * inverse
    slope = 0.5 * (side * whole.real - value * half.real) * inverse
    return value, slope, 0.25 * (1 - side * side) * value - half.real * inverse * slope


@inner
def _kernels(table: Array, axis: int, side: int, count: int, i: int, out: Array) -> None:
    """Write the rows of `_dirichlet` for Δ = each step − step i."""
    halves, wholes, row = table[HALF + axis], table[WHOLE + axis], 3 * axis
    for j in range(0, count, WIDTH):
        half, whole = (
            load(halves, j) * halves[i].conjugate(),
            load(wholes, j) * wholes[i].conjugate(),
        )
        for order, values in enumerate(_dirichlet(side, half, whole)):
            store(values, out, row + order, j)
    out[row, i], out[row + 1, i], out[row + 2, i] = side, 0, side * (1 - side * side) / 12
    for j in range(count):
        phasor = halves[j] * halves[i].conjugate()
        if side * abs(phasor.imag) < _CLOSE and j != i:
            value = slope = curvature = 0.0
            wave = wholes[j].conjugate() * wholes[i] * phasor
            for m in range(side):
                offset = m - 0.5 * (side - 1)
                value, slope = value + wave.real, slope - offset * wave.imag
                curvature, wave = curvature - offset * offset * wave.real, wave * phasor * phasor
            out[row, j], out[row + 1, j], out[row + 2, j] = value, slope, curvature


@subroutine
def gram(rows: int, cols: int, table: Array, count: int, upper: Array) -> None:
    """Write the upper triangle of the Gram matrix of the waves, and then of their slopes.

    The rows of `upper` need room for `WIDTH` more.
    """
    kernels, kinds = np.empty((6, padded(count))), 2 + (rows > 1)
    for i in range(count):
        for axis in range(kinds - 1):
            _kernels(table, axis, rows if axis else cols, count, i, kernels)
        for a in range(kinds):
            for b in range(a, kinds):
                for j in range(0, count, WIDTH):
                    values = load(kernels, (a == 1) + (b == 1), j) * (-1 if a else 1)
                    if rows > 1:
                        values = values * load(kernels, 3 + (a == 2) + (b == 2), j)
                    store(values, upper, a * count + i, b * count + j)


@inner
def correlate(rows: int, cols: int, table: Array, count: int, target: Array, upper: Array) -> None:
    """Append two columns to `gram`'s: the parts of each row's inner product with `target`."""
    for first in range(0, count, WIDTH):
        across, up = load(table, BACK, first), load(table, BACK + 1, first)
        # Horner's rule, which gives Σ t·wᵐ and w⁻¹·Σ m·t·wᵐ together.
        total = by_col = by_row = zero = 0 * across
        twice = across * across
        for row in range(rows - 1, -1, -1):
            line = moment = zero
            odd = odd_moment = zero  # The odd antennas have sums of their own, which run alongside.
            for col in range((cols - 1) // 2 * 2, -1, -2):
                following = target[np.uint64(row * cols + col + 1)] if col + 1 < cols else 0j
                moment, odd_moment = moment * twice + line, odd_moment * twice + odd
                line, odd = (
                    line * twice + target[np.uint64(row * cols + col)],
                    odd * twice + following,
                )
            moment, line = 2 * across * (moment + odd_moment * across) + odd, line + odd * across
            by_row, by_col = by_row * up + total, by_col * up + moment
            total = total * up + line
        store(total, table, SUM, first)
        store(by_col * across - 0.5 * (cols - 1) * total, table, MOMENT, first)
        store(by_row * up - 0.5 * (rows - 1) * total, table, MOMENT + 1, first)
    kinds = 2 + (rows > 1)
    for kind in range(kinds):
        for path in range(count):
            value = table[SUM + kind, path] * table[LAST, path] * (-1j if kind else 1 + 0j)
            upper[kind * count + path, kinds * count] = value.real
            upper[kind * count + path, kinds * count + 1] = value.imag


@inner
def add_waves(
    rows: int, cols: int, table: Array, count: int, gains: Array, sign: float, vector: Array
) -> None:
    """Add `sign` times the waves, whose `gains` are their values at antenna 0."""
    ramp, whole = table[SUM:], cols - cols % WIDTH
    for path in range(count):
        across, first = table[BACK, path].conjugate(), sign * gains[path]
        stride = 1 + 0j
        for lane in range(WIDTH):
            ramp[0, lane], stride = stride, stride * across
        for row in range(rows):
            wave = load(ramp, 0, 0) * first
            for m in range(row * cols, row * cols + whole, WIDTH):
                store(load(vector, m) + wave, vector, m)
                wave = wave * stride
            store(wave, ramp, 1, 0)
            for lane in range(cols - whole):
                vector[row * cols + whole + lane] += ramp[1, lane]
            first *= table[BACK + 1, path].conjugate()
