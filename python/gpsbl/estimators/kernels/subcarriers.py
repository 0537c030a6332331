"""Between flat OFDM frames and the values of one group of users, in the frames' precision.

Value n is the sum over t of the conjugate `weights[t, n]` times the frame at `places[t, n]`.
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import kernel
from gpsbl.estimators.kernels.lanes import WIDE, aligned, conjugate, load16, store16

# Rounding errors add up over so many products at the most.
_RUN = 16


@kernel
def gather(flat: Array, places: Array, weights: Array, first: int, values: Array) -> None:
    """Write each row's values, from the `first` on."""
    count, start = values.shape[1], np.uint64(first)
    picked = aligned(len(flat) * (count // WIDE + 1), flat).reshape(len(flat), -1)
    for t in range(len(places)):
        for row in range(len(flat)):
            for n in range(np.uint64(count)):
                picked[row, n] = flat[row, places[t, start + n]]
        for row in range(len(flat)):
            for n in range(0, count, WIDE):
                value = conjugate(load16(weights, t, first + n)) * load16(picked, row, n)
                store16(value + load16(values, row, n) if t else value, values, row, n)


@kernel
def scatter(values: Array, places: Array, weights: Array, first: int, flat: Array) -> None:
    """Add the adjoint of `gather` to `flat`."""
    count, start = values.shape[1], np.uint64(first)
    weighted = aligned(count // WIDE + 1, flat).reshape(-1)
    for row in range(len(flat)):
        for t in range(len(places)):
            for n in range(0, count, WIDE):
                store16(load16(weights, t, first + n) * load16(values, row, n), weighted, n)
            for n in range(np.uint64(count)):
                flat[row, places[t, start + n]] += weighted[n]


@kernel
def delayed(phasors: Array, steps: Array, bins: Array, factors: Array, paths: Array) -> None:
    """Write factors[d]·phasors[steps[d]·bins[n]] into (D, N), counting round the table.

    `paths` has one more row, to work in. A row is mostly the one before, delayed by one step.
    """
    size, last = len(phasors), len(steps)
    for d in range(-1, last):
        if d > 0 and d % _RUN and steps[d] == steps[d - 1] + 1 and factors[d] == factors[d - 1]:
            for n in range(0, len(bins), WIDE):
                store16(load16(paths, d - 1, n) * load16(paths, last, n), paths, d, n)
            continue
        step, factor, row = (1, 1 + 0j, last) if d < 0 else (steps[d], factors[d], d)
        for n in range(len(bins)):
            turns = np.int64(np.floor((step * bins[n] + 0.5) * (1 / size)))
            paths[row, n] = factor * phasors[np.uint64(step * bins[n] - turns * size)]
