"""The steps in which a power delay profile (PDP) is learned. Atoms are real or complex."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel, subroutine
from gpsbl.estimators.kernels.lanes import WIDE, aligned, load16, squared, store16, zeros16
from gpsbl.estimators.kernels.matmul import multiply


@kernel
def pivoted_cholesky(
    table: Array, rows: Array, columns: Array, share: float, upper: Array, pivots: Array
) -> int:
    """Factor the matrix of the entries table[rows[i] + columns[j]] as UᴴU, and return U's rank.

    It ends when what is left of the diagonal is below that `share` of its largest entry. Only the
    rows `pivots` are ever looked up. Those columns of U are triangular.
    """
    count, least = len(rows), 0.0
    left = np.empty(count)
    for j in range(count):
        left[j] = table[rows[j] + columns[j]].real
        least = max(least, share * left[j])
    for k in range(len(upper)):
        best = 0
        for j in range(count):
            best = j if left[j] > left[best] else best
        if not left[best] > least:
            return k
        pivots[k], scale = best, 1 / math.sqrt(left[best])
        for j in range(count):
            upper[k, j] = table[rows[best] + columns[j]]
        for first in range(0, count, WIDE):
            total = load16(upper, k, first)
            for i in range(k):
                total = total - upper[i, best].conjugate() * load16(upper, i, first)
            store16(total * scale, upper, k, first)
        for i in range(k):
            upper[k, pivots[i]] = 0
        for j in range(count):
            left[j] -= (upper[k, j] * upper[k, j].conjugate()).real
        left[best] = 0
    return len(upper)


@subroutine
def _matrix(rows: int, columns: int, like: Array) -> Array:
    """Return room whose rows are whole lanes."""
    lanes = (columns + WIDE - 1) // WIDE
    return aligned(rows * lanes, like).reshape(rows, lanes * WIDE)


@kernel
def responses(
    atoms: Array, adjoint: Array, rows: Array, ratios: Array, norms: Array, heard: Array
) -> float:
    """Write each atom's aᴴ·C⁻¹·a and Σ|row·C⁻¹·a|², and return Σ|row·C⁻¹|².

    C = I + Σ ratio·a·aᴴ for the (r, D) `atoms`. `norms` and `heard` have their precision.
    """
    size, count = atoms.shape
    system, lower = _matrix(size, size, atoms), _matrix(size, size, atoms)
    white, scaled = _matrix(len(rows), size, atoms), _matrix(size, count, atoms)
    matches = _matrix(len(rows), max(count, size), atoms)
    for i in range(size):
        for d in range(count):
            scaled[i, d] = atoms[i, d] * ratios[d]
    multiply(scaled, adjoint, system)
    _whitening(system, lower)
    multiply(rows, system, white)
    multiply(lower, atoms, scaled)
    _add_squares(scaled, norms)
    multiply(white, lower, matches)
    _add_squares(matches, heard)
    left = 0.0
    for i in range(size):
        left += heard[i]
    multiply(white, scaled, matches)
    _add_squares(matches, heard)
    return left


@inner
def _whitening(system: Array, lower: Array) -> None:
    """Write L⁻¹ for I + `system` = L·Lᴴ, by elimination, and replace `system` by its adjoint."""
    size = len(system)
    for i in range(size):
        for first in range(0, size, WIDE):
            store16(zeros16(lower), lower, i, first)
        lower[i, i] = 1
    for k in range(size):
        # No pivot is below 1, but for rounding.
        inverse = 1 / (1 + max(system[k, k].real, 0))
        for i in range(k + 1, size):
            factor = system[k, i].conjugate() * inverse
            for first in range(i // WIDE * WIDE, size, WIDE):
                left = load16(system, i, first) - factor * load16(system, k, first)
                store16(left, system, i, first)
            for first in range(0, k + 1, WIDE):
                store16(load16(lower, i, first) - factor * load16(lower, k, first), lower, i, first)
        for first in range(0, k + 1, WIDE):
            store16(load16(lower, k, first) * math.sqrt(inverse), lower, k, first)
    for i in range(size):
        for j in range(size):
            system[i, j] = lower[j, i].conjugate()


@inner
def _add_squares(matrix: Array, sums: Array) -> None:
    for first in range(0, len(sums), WIDE):
        total = zeros16(sums)
        for i in range(len(matrix)):
            total = total + squared(load16(matrix, i, first))
        store16(total, sums, first)


@kernel
def step(
    norms: Array,
    heard: Array,
    count: float,
    places: Array,
    bell: Array,
    weight: float,
    powers: Array,
) -> float:
    """Multiply the `powers` by `heard`/`norms`/`count`, and return the dimensions that they used.

    Each log power then moves towards its neighbours' mean, which has that `weight` against the
    atom's own share of a dimension. A neighbour counts by the root of its share, and by the `bell`
    at the distance of their `places`, which rise.
    """
    used, roots, own = np.empty(len(powers)), np.empty(len(powers)), np.empty(len(powers))
    total = 0.0
    for d in range(len(powers)):
        used[d] = max(powers[d] * norms[d], 1e-12)
        own[d] = math.log(max(powers[d] * heard[d], 1e-100) * powers[d] / (used[d] * count))
        roots[d], total = math.sqrt(used[d]), total + used[d]
    low = high = 0
    for d in range(len(powers)):
        while places[d] - places[low] >= len(bell):
            low += 1
        while high < len(powers) and places[high] - places[d] < len(bell):
            high += 1
        above = below = 0.0
        for e in range(np.uint64(low), np.uint64(high)):
            share = bell[np.uint64(abs(places[e] - places[d]))] * roots[e]
            above, below = above + share * own[e], below + share
        powers[d] = math.exp(own[d] + weight / (weight + used[d]) * (above / below - own[d]))
    return total
