"""The inner loop of all resampling: a filter's output at any instants."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel
from gpsbl.estimators.kernels.lanes import WIDE, aligned, load16, store16, zeros16

# The rows that are filtered together, with their real and imaginary parts in the lanes.
_ROWS = WIDE // 2
# So many outputs are made at a time, whose samples stay in the first cache.
_BLOCK = 64


@kernel
def filter_at(samples: Array, table: Array, firsts: Array, step: float, out: Array) -> None:
    """Set out[m, n] to row m, filtered, at firsts[m] + n·step. Zeros lie around the samples.

    The table's width is even.
    """
    held = aligned(int(_BLOCK * step) + table.shape[1] + 2, table)
    sums, row = aligned(_BLOCK, table), 0
    while row < len(samples):
        stop = row + 1
        while stop < min(row + _ROWS, len(samples)) and firsts[stop] == firsts[row]:
            stop += 1
        for n in range(len(held)):
            store16(zeros16(held), held, n, 0)
        for done in range(0, out.shape[1], _BLOCK):
            count, first = min(_BLOCK, out.shape[1] - done), firsts[row] + done * step
            whole = math.floor(first)
            _to_lanes(samples[row:stop], whole - table.shape[1] // 2 + 1, held.view(np.complex64))
            _sum_taps(held, table, first - whole, step, sums[:count])
            values = sums.view(np.complex64)
            for m in range(stop - row):
                for n in range(count):
                    out[np.uint64(row + m), np.uint64(done + n)] = values[n, m]
        row = stop


@inner
def _to_lanes(rows: Array, origin: int, held: Array) -> None:
    first = min(max(-origin, 0), len(held))
    stop = max(min(rows.shape[1] - origin, len(held)), first)
    for m in range(len(rows)):
        for t in range(first):
            held[t, m] = 0
        for t in range(first, stop):
            held[np.uint64(t), m] = rows[m, np.uint64(origin + t)]
        for t in range(stop, len(held)):
            held[t, m] = 0


@inner
def _sum_taps(held: Array, table: Array, first: float, step: float, sums: Array) -> None:
    """Take two outputs and two taps at a time, so that no sum waits for the last."""
    phases, last = len(table) - 1, len(sums) - 1
    for n in range(0, len(sums), 2):
        early, late = first + n * step, first + min(n + 1, last) * step
        at, to = int(early), int(late)
        taps, others = (
            table[int((early - at) * phases + 0.5)],
            table[int((late - to) * phases + 0.5)],
        )
        a = b = c = d = zeros16(held)
        for k in range(0, taps.size, 2):
            even, odd = np.uint64(k), np.uint64(k + 1)
            a, b = (
                a + taps[even] * load16(held, at + k, 0),
                b + taps[odd] * load16(held, at + k + 1, 0),
            )
            c = c + others[even] * load16(held, to + k, 0)
            d = d + others[odd] * load16(held, to + k + 1, 0)
        store16(a + b, sums, n, 0)
        store16(c + d, sums, min(n + 1, last), 0)
