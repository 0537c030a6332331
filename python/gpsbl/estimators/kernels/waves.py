"""Passes over whole frames and waveforms, in their own precision."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import kernel
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    aligned,
    conjugate,
    load4,
    load16,
    root,
    squared,
    store,
    store16,
    zeros16,
)
from gpsbl.estimators.kernels.samples import KNEE, TERMS

# The histogram has so many levels, evenly spaced in p/(p + KNEE) up to the second.
_LEVELS, _HIGHEST = 512, 0.999


def amplify(waves: Array, drive: Array, theta: Array) -> tuple[Array, Array]:
    """Return g of (rows, samples), with a drive for each row, and three means for each row.

    They are the derivative ∂g/∂z, and the slope and the gain weighted by power.
    """
    real = waves.real.dtype
    output, sums = np.empty_like(waves), np.zeros((len(waves), 4, 2))
    parts = np.array([theta.real, theta.imag], real)
    work, used = np.zeros((3, waves.shape[1]), real), 2 if parts[1].any() else 1
    amplify_rows(waves, drive.astype(real), parts[:used], work, output, sums)
    totals, means = sums[:, 3, 0] + 1e-300, sums.view(np.complex128)[:, :3, 0].T
    return output, 1 + means / np.array([np.full(len(waves), waves.shape[1]), totals, totals])


@kernel
def amplify_rows(
    waves: Array, drive: Array, parts: Array, work: Array, output: Array, sums: Array
) -> None:
    """Write g, and each row's sums for the three means of `amplify` and its power, by part."""
    real, count = work.dtype.type, waves.shape[1]
    zero, one, two, knee = real(0), real(1), real(2), real(KNEE)
    for row in range(len(waves)):
        total, scale = zero, drive[row]
        for n in range(count):
            z = waves[row, n]
            work[2, n] = scale * (z.real * z.real + z.imag * z.imag)
            total += work[2, n]
        sums[row, 3, 0] = total
        for part in range(len(parts)):
            own, derivative, slope, passed = parts[part], zero, zero, zero
            for n in range(count):
                p = work[2, n]
                u = p / (p + knee)
                t, f, rise = two * u - one, zero, zero
                for k in range(TERMS - 1, 0, -1):
                    rise = rise * t + f
                    f = f * t + own[k]
                gain, bend = own[0] * p + u * f, own[0] * p + u * (one - u) * (f + two * u * rise)
                work[part, n] = gain
                derivative += gain + bend
                slope += p * (gain + two * bend)
                passed += p * gain
            sums[row, 0, part], sums[row, 1, part], sums[row, 2, part] = derivative, slope, passed
        for n in range(count):
            output[row, n] = waves[row, n] * complex(one + work[0, n], work[1, n])


def by_level(
    waves: Array, residual: Array, drive: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Return a few samples z, their drives and their residuals, which stand for all the rows'.

    A sum of weight·|z|²·f(p) or of z*·residual·f(p) is the same over either, for any smooth f of
    the power p = drive·|z|²: each sample is shared between the two next levels of a histogram.
    """
    moments, real = np.zeros((_LEVELS + 1, 2, 4)), waves.real.dtype
    _add_by_level(waves, residual, drive.astype(real), weights.astype(real), moments)
    sums = moments[:, 0] - moments[:, 1]
    sums[1:] += moments[:-1, 1]
    heard = np.flatnonzero(sums[:, 0] > 0)
    energy, shares = sums[heard, 0], heard / _LEVELS * _HIGHEST
    z, match = np.sqrt(energy) + 0j, sums.view(np.complex128)[heard, 1]
    return z, KNEE * shares / (1 - shares) / energy, match / z


@kernel
def _add_by_level(waves: Array, residual: Array, drive: Array, weights: Array, sums: Array) -> None:
    """Add each sample at the level below it, and again times its way to the next."""
    real, work = drive.dtype.type, np.empty(4 * waves.shape[1])
    knee, steps, last = real(KNEE), real(_LEVELS / _HIGHEST), real(_LEVELS - 0.5)
    for row in range(len(waves)):
        scale, weight = drive[row], weights[row]
        for n in range(waves.shape[1]):
            z = waves[row, n]
            power, match = z.real * z.real + z.imag * z.imag, z.conjugate() * residual[row, n]
            place = steps * scale * power / (scale * power + knee)
            work[4 * n], work[4 * n + 1] = weight * power, place if place < last else last
            work[4 * n + 2], work[4 * n + 3] = match.real, match.imag
        for n in range(waves.shape[1]):
            sample, below = load4(work, 4 * n), int(work[4 * n + 1])
            store(load4(sums, below, 0, 0) + sample, sums, below, 0, 0)
            store(load4(sums, below, 1, 0) + sample * (work[4 * n + 1] - below), sums, below, 1, 0)


@kernel
def reject(values: Array, units: Array) -> None:
    """Take from each column of (count, rows, N) its parts along the same column of the `units`.

    Without any `units`, make the values' own columns orthonormal, by Gram and Schmidt.
    """
    rows, layers = values.shape[1], len(units) or len(values)
    own, block = aligned(rows, values), aligned(layers * rows, values)
    for first in range(0, values.shape[2], WIDE):
        for layer in range(len(units)):
            for row in range(rows):
                store16(load16(units, layer, row, first), block, layer * rows + row, 0)
        for index in range(len(values)):
            for row in range(rows):
                store16(load16(values, index, row, first), own, row, 0)
            for start in range(0, rows * (len(units) or index), rows):
                along = zeros16(own)
                for row in range(rows):
                    along = along + conjugate(load16(block, start + row, 0)) * load16(own, row, 0)
                for row in range(rows):
                    left = load16(own, row, 0) - along * load16(block, start + row, 0)
                    store16(left, own, row, 0)
            if not len(units):
                energy = squared(zeros16(own)) + 1e-30
                for row in range(rows):
                    energy = energy + squared(load16(own, row, 0))
                scale = 1 / root(energy)
                for row in range(rows):
                    unit = load16(own, row, 0) * scale
                    store16(unit, own, row, 0)
                    store16(unit, block, index * rows + row, 0)
            for row in range(rows):
                store16(load16(own, row, 0), values, index, row, first)
