"""Each antenna's own Gauss–Newton system, in the real and imaginary parts of its S entries.

Eight antennas are solved at a time, one in each lane. Every sample is turned so that its z is real.
A change x of it then moves the output by slope·Re x + j·gain·Im x.
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.algebra import whiten_each
from gpsbl.estimators.kernels.jit import inlined, inner, kernel, subroutine
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    WIDTH,
    Lanes,
    aligned,
    larger,
    load,
    paired,
    root,
    store,
    summed,
)
from gpsbl.estimators.kernels.samples import KNEE, STEEPEST, TERMS

# A point's z, drive, gain and slope, and the residual, each flat; then each antenna's weight.
Samples = tuple[Array, Array, Array, Array, Array, Array]


@inlined
def _get(parts: Array, row: int, n: int) -> Lanes:
    return paired(load(parts, row, n, 0), load(parts, row, n, WIDTH))


@inlined
def _put(values: Lanes, parts: Array, row: int, n: int) -> None:
    store(values.real, parts, row, n, 0)
    store(values.imag, parts, row, n, WIDTH)


@inner
def _jacobian(samples: Samples, pilots: Array, first: int, columns: Array) -> None:
    """Write the weighted columns (2S + 4, N, 2·WIDTH) of the antennas from `first` on.

    After those of the entries come the channel's scale, its phase and the residual. The last holds
    the weighted |z| and the driven power.
    """
    z, drive, gain, slope, residual, weights = samples
    size, length = 2 * len(pilots), pilots.shape[1]
    for lane in range(WIDTH):
        m = min(first + lane, weights.size - 1)
        weight = weights[m] * (m == first + lane)
        for n in range(length):
            i = np.uint64(m * length + n)
            for row, value in enumerate((z[i], slope[i], gain[i], residual[i])):
                columns[size - 1 + row, n, lane] = value.real
                columns[size - 1 + row, n, WIDTH + lane] = value.imag
            columns[size + 3, n, lane], columns[size + 3, n, WIDTH + lane] = weight, drive[i]
    for n in range(length):
        at, along = _get(columns, size - 1, n), _get(columns, size, n)
        across, given = _get(columns, size + 1, n), _get(columns, size + 3, n)
        steepness = along.real * along.real + along.imag * along.imag
        scale = STEEPEST * root(given.real / larger(steepness, STEEPEST**2))
        real = at.real + 1e-150  # Gives a direction to z = 0.
        power = real * real + at.imag * at.imag
        inverse = scale / root(power)
        turn, size_of_z = paired(real * inverse, (0 - at.imag) * inverse), power * inverse
        across = paired(0 - across.imag, across.real)
        for s in range(len(pilots)):
            x = turn * pilots[s, n]
            _put(along * x.real + across * x.imag, columns, 2 * s, n)
            _put(across * x.real - along * x.imag, columns, 2 * s + 1, n)
        _put(along * size_of_z, columns, size, n)
        _put(across * size_of_z, columns, size + 1, n)
        _put(_get(columns, size + 2, n) * turn, columns, size + 2, n)
        _put(paired(size_of_z, power * given.imag), columns, size + 3, n)


@inner
def _products(
    columns: Array, start: int, ridge: Array, push: Array, first: int, system: Array
) -> None:
    """Write the Hessian's upper triangle, and Jᵀ times the columns from `start` to the residual."""
    size = len(system)
    for i in range(0, size, 2):  # Both parts of an entry at a time, so that each load serves twice.
        for j in range(i, size + 3):
            if j < size or j >= start:
                a = b = c = d = 0 * load(columns, i, 0, 0)
                for n in range(columns.shape[1]):
                    real, imag, other = (
                        _get(columns, i, n),
                        _get(columns, i + 1, n),
                        _get(columns, j, n),
                    )
                    a, b = a + real.real * other.real, b + real.imag * other.imag
                    c, d = c + imag.real * other.real, d + imag.imag * other.imag
                store(a + b + ridge[i // 2] * (i == j), system, i, j, 0)
                store(c + d + ridge[i // 2] * (i + 1 == j), system, i + 1, j, 0)
    for i in range(size):
        for lane in range(min(WIDTH, len(push) - first)):
            system[i, size + 2, lane] += push[first + lane, i]


@inlined
def _dot(system: Array, i: int, j: int) -> Lanes:
    total = load(system, 0, i, 0) * load(system, 0, j, 0)
    for k in range(1, len(system)):
        total = total + load(system, k, i, 0) * load(system, k, j, 0)
    return total


@subroutine
def _room(pilots: Array, beside: int) -> tuple[Array, Array]:
    size, length = 2 * len(pilots), pilots.shape[1]
    columns, system = _zeros(size + 4, length, 2 * WIDTH), _zeros(size, size + 3 + beside, WIDTH)
    return columns, system


@subroutine
def _zeros(rows: int, columns: int, lanes: int) -> Array:
    """Return zeros whose lanes do not straddle two cache lines."""
    size = rows * columns * lanes
    room = aligned(size // WIDE + 1, np.empty(0)).reshape(-1)[:size]
    room.fill(0)
    return room.reshape(rows, columns, lanes)


@kernel
def newton(samples: Samples, pilots: Array, ridge: Array, push: Array) -> tuple[Array, Array]:
    """Return (JᵀJ + ridge)⁻¹·(Jᵀ·residual + push), and that inverse's mean diagonal for each entry.

    `push` and the step are real, (M, 2S), with the parts of each entry side by side.
    """
    antennas, size = push.shape
    columns, system = _room(pilots, size)
    step, variance = np.empty((antennas, size)), np.zeros(size // 2)
    results = np.empty((2, WIDTH))
    for first in range(0, antennas, WIDTH):
        _jacobian(samples, pilots, first, columns)
        _products(columns, size + 2, ridge, push, first, system)
        for i in range(size):
            for j in range(size):
                store(0 * load(system, i, i, 0) + 1.0 * (i == j), system, i, size + 3 + j, 0)
        whiten_each(system)
        for i in range(size):
            store(_dot(system, size + 3 + i, size + 2), results, 0, 0)
            store(_dot(system, size + 3 + i, size + 3 + i), results, 1, 0)
            for lane in range(min(WIDTH, antennas - first)):
                step[first + lane, i] = results[0, lane]
                variance[i // 2] += results[1, lane] / (2 * antennas)
    return step, variance


@kernel
def absorbed(samples: Samples, pilots: Array, ridge: Array, push: Array) -> Array:
    """Return Cᵀ·(JᵀJ + ridge)⁻¹·C, for C = Jᵀ·(the columns of `normal_equations`).

    `push` is added to the last of those, which is the residual's.
    """
    (antennas, size), length, count = push.shape, pilots.shape[1], 2 * TERMS + 3
    columns, system = _room(pilots, 2 * TERMS)
    basis, gram = _zeros(TERMS // 2, length, 2 * WIDTH), np.zeros((count, count))
    sums = _zeros(count, count, WIDTH)
    for first in range(0, antennas, WIDTH):
        _jacobian(samples, pilots, first, columns)
        _products(columns, size, ridge, push, first, system)
        for n in range(length):  # Two of ∂g/∂θ at a time, as the parts of one number.
            given = _get(columns, size + 3, n)
            u = given.imag / (given.imag + KNEE)
            t, term = 2 * u - 1, given.real * u
            _put(paired(given.real * given.imag, term), basis, 0, n)
            for k in range(1, TERMS // 2):
                _put(paired(term * t, term * t * t), basis, k, n)
                term = term * t * t
        for i in range(size):
            for k in range(TERMS // 2):
                even = odd = 0 * _get(basis, k, 0)
                for n in range(length):
                    column, terms = _get(columns, i, n), _get(basis, k, n)
                    even, odd = even + column * terms.real, odd + column * terms.imag
                for j, value in enumerate((even, odd)):
                    store(value.real, system, i, size + 3 + 2 * k + j, 0)
                    store(value.imag, system, i, size + 3 + TERMS + 2 * k + j, 0)
        whiten_each(system)
        _add_squares(system, sums)
    for i in range(count):  # The first three beside the Hessian are the last of the result.
        for j in range(i + 1):
            gram[i - 3, j - 3] = gram[j - 3, i - 3] = summed(load(sums, i, j, 0))
    return gram


@inner
def _add_squares(system: Array, sums: Array) -> None:
    """Add the lower triangle of the Gram matrix of the columns beside the Hessian.

    Their number is a multiple of three.
    """
    size = len(system)
    for i in range(system.shape[1] - size):
        for j in range(0, i + 1, 3):
            a, b, c = load(sums, i, j, 0), load(sums, i, j + 1, 0), load(sums, i, j + 2, 0)
            for k in range(size):
                own = load(system, k, size + i, 0)
                a = a + own * load(system, k, size + j, 0)
                b = b + own * load(system, k, size + j + 1, 0)
                c = c + own * load(system, k, size + j + 2, 0)
            store(a, sums, i, j, 0)
            store(b, sums, i, j + 1, 0)
            store(c, sums, i, j + 2, 0)
