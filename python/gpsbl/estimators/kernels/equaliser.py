"""A small matrix on each subcarrier or resource element, which run along the last axis."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import kernel

# So many columns are taken at a time, which keeps their sums in the processor's first cache.
_BLOCK = 256


def each_subcarrier(matrices: Array, values: Array, adjoint: bool = False) -> Array:
    """Return the (I, ...) products of (I, J, N) matrices, or of their adjoints, with (J, ...).

    Each row of the values is one or more runs of N. The result has the matrices' precision.
    """
    rows = np.ascontiguousarray(values, matrices.dtype).reshape(len(values), -1, matrices.shape[2])
    out = np.zeros((matrices.shape[int(adjoint)], *rows.shape[1:]), matrices.dtype)
    _add_products(matrices, rows, adjoint, out)
    return out.reshape(-1, *values.shape[1:])


def grams(channel: Array, weights: Array) -> Array:
    """Return each Hᴴ·diag(weights)·H of (M, K, N), in double precision, packed as `hermitian`'s."""
    users, real = channel.shape[1], channel.real.dtype
    packed = np.empty((users, users, channel.shape[2]))
    parts, sums = np.empty((2, users, _BLOCK), real), np.empty((users, users, _BLOCK), real)
    _grams(channel, weights.astype(real), parts, sums, packed)
    return packed


@kernel
def _add_products(matrices: Array, values: Array, adjoint: bool, out: Array) -> None:
    for i in range(len(matrices)):
        for j in range(matrices.shape[1]):
            for d in range(values.shape[1]):
                if adjoint:
                    for n in range(values.shape[2]):
                        out[j, d, n] += matrices[i, j, n].conjugate() * values[i, d, n]
                else:
                    for n in range(values.shape[2]):
                        out[i, d, n] += matrices[i, j, n] * values[j, d, n]


@kernel
def _grams(channel: Array, weights: Array, parts: Array, sums: Array, packed: Array) -> None:
    antennas, users, size = channel.shape
    for first in range(0, size, _BLOCK):
        count = min(_BLOCK, size - first)
        sums.fill(0)
        for m in range(antennas):
            weight = np.sqrt(weights[m])
            for i in range(users):
                own = channel[m, i, first:]
                for n in range(count):
                    parts[0, i, n], parts[1, i, n] = weight * own[n].real, weight * own[n].imag
                for n in range(count):
                    a, b = parts[0, i, n], parts[1, i, n]
                    sums[i, i, n] += a * a + b * b
                for j in range(i):
                    for n in range(count):
                        a, b, c, d = parts[0, i, n], parts[1, i, n], parts[0, j, n], parts[1, j, n]
                        sums[i, j, n] += a * c + b * d
                        sums[j, i, n] += a * d - b * c
        for i in range(users):
            for j in range(users):
                out = packed[i, j, first:]
                for n in range(count):
                    out[n] = sums[i, j, n]


@kernel
def unpack(packed: Array, factor: float, matrices: Array) -> None:
    """Write `factor` times packed Hermitian matrices as complex ones."""
    for i in range(len(packed)):
        for j in range(len(packed)):
            real, imag = packed[max(i, j), min(i, j)], packed[min(i, j), max(i, j)]
            signed = factor * ((i > j) - (i < j))
            for n in range(len(real)):
                matrices[i, j, n] = complex(factor * real[n], signed * imag[n])
