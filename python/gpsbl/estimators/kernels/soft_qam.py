"""The posterior of square QAM symbols in Gaussian noise, for I and Q apart, in single precision."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, kernel

# No log-likelihood is lower than the best one by more, which keeps single precision in range.
RANGE = 60.0
# So many symbols are taken at a time.
BLOCK = 256
_ZERO, _LOWEST = np.float32(0), np.float32(-RANGE)
# exp(x) is the 64th power of so many terms of its series at x/64. The highest comes first.
_SERIES = tuple(np.cumprod([1, *(1 / (64 * np.arange(1, 10)))])[::-1].astype(np.float32))


@kernel
def posterior(
    values: Array,
    precision: Array,
    prior: Array,
    levels: Array,
    level_bits: Array,
    work: Array,
    ratios: Array,
    moments: Array,
) -> None:
    """Weigh each level of one axis by its likelihood and by the prior of its bits.

    Args:
        values: (N,), as received.
        precision: (N,), the inverse variance of the complex noise.
        prior: (bits, N), log-likelihood ratios.
        levels: (L,).
        level_bits: (L, bits), 0 or 1.
        work: (L + 2, `BLOCK`).
        ratios: (bits, N), for each bit's P(0)/P(1); or with no rows.
        moments: (4, N), for the mean, the variance, and the best level's log weight and the
            weights' sum over that weight.
    """
    size = len(levels)
    for first in range(0, len(values), BLOCK):
        count = min(BLOCK, len(values) - first)
        seen, sure = values[first:], precision[first:]
        mean, variance = moments[0, first:], moments[1, first:]
        best, total = moments[2, first:], moments[3, first:]
        for n in range(count):
            best[n], total[n], mean[n], variance[n] = -np.inf, 0, 0, 0
        for i in range(size):
            level = levels[i]
            for n in range(count):
                work[i, n] = -sure[n] * (seen[n] - level) * (seen[n] - level)
            for bit in range(len(prior)):
                own, one = prior[bit, first:], level_bits[i, bit]
                for n in range(count):
                    work[i, n] -= one * own[n]
            for n in range(count):
                best[n] = work[i, n] if work[i, n] > best[n] else best[n]
        for i in range(size):
            level = levels[i]
            for n in range(count):
                work[i, n] = _exp(work[i, n] - best[n])
            for n in range(count):
                total[n] += work[i, n]
                mean[n] += level * work[i, n]
        for n in range(count):
            mean[n] /= total[n]
        for i in range(size):
            level = levels[i]
            for n in range(count):
                variance[n] += work[i, n] / total[n] * (level - mean[n]) * (level - mean[n])
        for bit in range(len(ratios)):
            out = ratios[bit, first:]
            for n in range(count):
                work[size, n] = work[size + 1, n] = _ZERO
            for i in range(size):
                own, sums = work[i], work[size + int(level_bits[i, bit])]
                for n in range(count):
                    sums[n] += own[n]
            for n in range(count):
                out[n] = work[size, n] / work[size + 1, n]


@inlined
def _exp(x: np.float32) -> np.float32:
    """Return exp(max(x, −`RANGE`)) for x ≤ 0, to 10⁻⁵. The library's would not vectorise."""
    x, y = _LOWEST if x < _LOWEST else x, _ZERO
    for term in _SERIES:
        y = y * x + term
    for _ in range(6):
        y *= y
    return y
