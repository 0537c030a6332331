"""Each beam's delay profile and Wiener filter, with one beam in each lane.

Beam b has the covariance C_b = I + Σ powers[d, b]·a_d·a_dᴴ. The atoms a_d are real or complex, and
a Hermitian matrix is packed as the rows of its lower triangle.
"""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    aligned,
    conjugate,
    larger,
    load16,
    root,
    squared,
    store16,
    zeros16,
)
from gpsbl.estimators.kernels.matmul import multiply

# Beams with less weight than this are no neighbours.
_NO_NEIGHBOUR = 1e-8


@kernel
def outer_products(atoms: Array, outer: Array) -> None:
    """Write the packed a·aᴴ of each column of (r, D) into (r·(r + 1)/2, D)."""
    at = 0
    for i in range(len(atoms)):
        for j in range(i + 1):
            for d in range(0, atoms.shape[1], WIDE):
                store16(load16(atoms, i, d) * conjugate(load16(atoms, j, d)), outer, at, d)
            at += 1


@kernel
def invert(outer: Array, forms: Array, powers: Array, inverse: Array, norms: Array) -> float:
    """Write each C_b⁻¹ into (r, r, B), and return Σ log det C_b.

    `forms` are none or all of the columns of `outer`, as rows. Their aᴴ·C_b⁻¹·a go to `norms`.
    """
    size, total = len(inverse), 0.0
    packed, own = aligned(len(outer), outer), aligned(len(powers), outer)
    column, pivots = aligned(size, outer), aligned(size, powers)
    for first in range(0, powers.shape[1], WIDE):
        for d in range(len(powers)):
            store16(zeros16(own) + load16(powers, d, first), own, d, 0)
        multiply(outer, own, packed)
        _sweep(packed, column, pivots)
        for lane in range(WIDE):
            determinant = 1.0
            for i in range(size):
                determinant *= pivots[i, lane]
                if determinant > 1e200:
                    total, determinant = total + math.log(determinant), 1.0
            total += math.log(determinant)
        at = 0
        for i in range(size):
            for j in range(i + 1):
                entry = 0.0 - load16(packed, at, 0)
                store16(conjugate(entry), inverse, j, i, first)
                store16(entry, inverse, i, j, first)
                store16(conjugate(entry) * (1 + (j < i)), packed, at, 0)
                at += 1
        multiply(forms, packed, own)
        for d in range(len(forms)):
            store16(larger(load16(own, d, 0).real, 1e-20), norms, d, first)
    return total


@inner
def _sweep(packed: Array, column: Array, pivots: Array) -> None:
    """Replace A by −(I + A)⁻¹ with the sweep operator."""
    size = len(column)
    for k in range(size):
        row = k * (k + 1) // 2
        # No pivot is below 1, but for rounding.
        pivot = larger(load16(packed, row + k, 0).real, 0) + 1
        store16(pivot, pivots, k, 0)
        inverse = 1 / pivot
        for j in range(k + 1):
            store16(load16(packed, row + j, 0), column, j, 0)
        for i in range(k + 1, size):
            store16(conjugate(load16(packed, i * (i + 1) // 2 + k, 0)), column, i, 0)
        at = 0
        for i in range(size):
            factor = conjugate(load16(column, i, 0)) * inverse
            for j in range(i + 1):
                left = load16(packed, at + j, 0) - factor * load16(column, j, 0)
                store16(left, packed, at + j, 0)
            if i > k:
                store16(factor, packed, at + k, 0)
            at += i + 1
        for j in range(k):
            store16(load16(column, j, 0) * inverse, packed, row + j, 0)
        store16(zeros16(packed) - inverse, packed, row + k, 0)


@kernel
def apply(inverse: Array, seen: Array, out: Array) -> None:
    """Write C_b⁻¹·x for each beam's x in (snapshots, r, B)."""
    last = len(inverse) - 1
    for s in range(len(seen)):
        for i in range(0, len(inverse), 2):
            for first in range(0, seen.shape[2], WIDE):
                upper = lower = zeros16(seen)
                for j in range(len(inverse)):
                    x = load16(seen, s, j, first)
                    upper = upper + load16(inverse, i, j, first) * x
                    lower = lower + load16(inverse, min(i + 1, last), j, first) * x
                store16(upper, out, s, i, first)
                store16(lower, out, s, min(i + 1, last), first)


def neighbours(pool: Array) -> tuple[Array, Array]:
    """Return the rows of (B, B) that count for each `WIDE` columns, and those parts of them."""
    blocks = np.zeros((len(pool), -(-len(pool) // WIDE), WIDE), pool.dtype)
    blocks.reshape(len(pool), -1)[:, : len(pool)] = pool
    apart = blocks.sum(axis=2).T < _NO_NEIGHBOUR
    rows = apart.argsort(kind="stable")[:, : len(pool) - apart.sum(axis=1).min()]
    return rows.astype(np.uint64), blocks[rows, np.arange(len(rows))[:, None]]


@kernel
def step(
    matches: Array,
    norms: Array,
    places: Array,
    bell: Array,
    near: Array,
    shares: Array,
    penalty: float,
    powers: Array,
) -> None:
    """Multiply (D, B) `powers` by ratios^(3/2), given the (D, snapshots, B) aᴴ·C_b⁻¹·x.

    A ratio is their mean square over the `norms` and the `penalty`. It is pooled over delays, by
    the `bell` at the distance of their `places`, and over beams, by what `neighbours` returns.
    """
    count, snapshots, beams = matches.shape
    own = aligned(2 * count, powers)
    sums = aligned(2 * count * len(near), powers).reshape(2 * count, len(near) * WIDE)
    for first in range(0, beams, WIDE):
        for d in range(count):
            heard, norm = zeros16(powers), larger(load16(norms, d, first), 1e-20)
            for s in range(snapshots):
                heard = heard + squared(load16(matches, d, s, first))
            weight = root(load16(powers, d, first) * norm)
            store16(weight * (heard / (norm * snapshots)), own, 2 * d, 0)
            store16(weight, own, 2 * d + 1, 0)
        for d in range(count):
            above = below = zeros16(powers)
            for e in range(max(d + 1 - len(bell), 0), min(d + len(bell), count)):
                share = bell[min(abs(places[e] - places[d]), len(bell) - 1)]
                above = above + share * load16(own, 2 * e, 0)
                below = below + share * load16(own, 2 * e + 1, 0)
            store16(above, sums, 2 * d, first)
            store16(below, sums, 2 * d + 1, first)
    for d in range(count):
        for block in range(len(near)):
            above = below = zeros16(powers) + 1e-9
            for n in range(near.shape[1]):
                above = above + sums[2 * d, near[block, n]] * load16(shares, block, n, 0)
                below = below + sums[2 * d + 1, near[block, n]] * load16(shares, block, n, 0)
            ratios, first = above / (below * penalty), block * WIDE
            store16(load16(powers, d, first) * ratios * root(ratios), powers, d, first)
