"""Passes over the channels that a tracker stores, in single precision and user by user."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    conjugate,
    load16,
    squared,
    store16,
    summed,
    zeros16,
)


@kernel
def set_user(rows: Array, factor: float, channel: Array, user: int) -> None:
    """Write factor·(M, N) into one user's part of (M, K, N), in double precision."""
    for m in range(len(channel)):
        for n in range(rows.shape[1]):
            channel[m, user, n] = rows[m, n] * factor


@kernel
def compare(
    channel: Array, reference: Array, frequencies: Array, search: Array, step: float, work: Array
) -> tuple[complex, float, float, float]:
    """Compare two (M, F) channels. `work` is (2, F).

    Row n of `search` is exp(j·offset·frequencies), for offsets that are a `step` apart about 0.
    Returns their greatest sum of products under a timing offset, that offset, the reference's
    energy, and their squared distance as they are.
    """
    energy, distance, tones = 0.0, 0.0, len(frequencies)
    for f in range(0, tones, WIDE):
        store16(zeros16(work), work, 0, f)
    for m in range(len(channel)):
        energies, distances = zeros16(frequencies), zeros16(frequencies)
        for f in range(0, tones, WIDE):
            seen, other = load16(channel, m, f), load16(reference, m, f)
            store16(load16(work, 0, f) + seen * conjugate(other), work, 0, f)
            energies, distances = energies + squared(other), distances + squared(seen - other)
        energy, distance = energy + summed(energies), distance + summed(distances)
    best, peak = 0, -1.0
    for n in range(len(search)):
        size = abs(_match(work, search, n, frequencies)[0])
        if size > peak:
            best, peak = n, size
    offset = (best - len(search) // 2) * step
    total, newton = _match(work, search, best, frequencies)
    for _ in range(2 if step else 0):
        offset += min(max(newton, -step), step)
        for f in range(tones):
            angle = np.float32(offset * frequencies[f])
            work[1, f] = complex(math.cos(angle), math.sin(angle))
        total, newton = _match(work, work, 1, frequencies)
    return total, offset, energy, distance


@inner
def _match(work: Array, ramps: Array, row: int, frequencies: Array) -> tuple[complex, float]:
    """Return the sum of the cross products under a ramp, and a Newton step towards its peak."""
    total = slope = bend = zeros16(work)
    for f in range(0, len(frequencies), WIDE):
        term, frequency = load16(work, 0, f) * load16(ramps, row, f), load16(frequencies, f)
        total, slope = total + term, slope + term * frequency
        bend = bend + term * (frequency * frequency)
    match = summed(total)
    curvature = summed((conjugate(bend) * match).real)
    return match, summed((conjugate(slope) * match).imag) / curvature if curvature > 0 else 0.0
