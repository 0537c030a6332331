"""Passes over the Doppler spectra of many cells, which are (cells, bins) in single precision.

A cell is pooled with its `neighbours` by their `shares`. Both are (cells, most), and a share of 0
stands for no neighbour. The bins are a whole number of lanes.
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, kernel
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    Lanes,
    larger,
    load16,
    root,
    squared,
    store16,
    summed,
    zeros16,
)


@inlined
def _pooled(values: Array, neighbours: Array, shares: Array, cell: int, first: int) -> Lanes:
    total = zeros16(values)
    for n in range(shares.shape[1]):
        total = total + shares[cell, n] * load16(values, neighbours[cell, n], first)
    return total


@kernel
def pool(values: Array, neighbours: Array, shares: Array, out: Array) -> None:
    """Write the mean of each cell's neighbours."""
    for cell in range(len(values)):
        for d in range(0, values.shape[1], WIDE):
            store16(_pooled(values, neighbours, shares, cell, d), out, cell, d)


@kernel
def reweigh(
    spectra: tuple[Array, Array],
    solved: Array,
    heard: Array,
    forms: Array,
    neighbours: Array,
    shares: Array,
    penalty: float,
    sums: Array,
    better: tuple[Array, Array],
) -> None:
    """Write the `better` powers and noise of one step of sparse Bayesian learning.

    `solved` is C⁻¹·y, `heard` its periodograms and `forms` the a_dᴴ·C⁻¹·a_d; the last two are
    overwritten. `sums` (2, cells) gets the mean of |C⁻¹·y|², and the mean diagonal of C⁻¹.
    """
    (powers, noise), size, bins = spectra, len(solved), heard.shape[1]
    for first in range(0, len(noise), WIDE):
        energy = zeros16(sums)
        for k in range(size):
            energy = energy + squared(load16(solved, k, first))
        store16(energy * (1 / size), sums, 0, first)
    for cell in range(len(noise)):
        total = zeros16(forms)
        for d in range(0, bins, WIDE):
            form = larger(load16(forms, cell, d), 1e-6 / noise[cell])
            weight, total = root(load16(powers, cell, d) * form), total + form
            store16(weight * load16(heard, cell, d) / form, heard, cell, d)
            store16(weight, forms, cell, d)
        sums[1, cell] = summed(total) / (bins * size)
    for cell in range(len(noise)):
        for d in range(0, bins, WIDE):
            above = _pooled(heard, neighbours, shares, cell, d)
            below = _pooled(forms, neighbours, shares, cell, d) * penalty
            store16(load16(powers, cell, d) * above / below, better[0], cell, d)
        left = usual = np.float32(0)
        for n in range(shares.shape[1]):
            other = neighbours[cell, n]
            left += shares[cell, n] * noise[other] * sums[0, other]
            usual += shares[cell, n] * noise[other] * sums[1, other]
        better[1][cell] = noise[cell] * left / usual


@kernel
def add_common(powers: Array, noise: Array, share: float, common: Array, totals: Array) -> None:
    """Give each cell a `share` of its power and noise under the spectrum of all cells together.

    `common` must be zeros, and gets that spectrum; `totals` gets each cell's power after it.
    """
    bins, whole = powers.shape[1], 1e-30
    for cell in range(len(noise)):
        total = zeros16(powers)
        for d in range(0, bins, WIDE):
            total = total + load16(powers, cell, d)
            store16(load16(common, d) + load16(powers, cell, d), common, d)
        totals[cell] = summed(total)
        whole += totals[cell]
    for cell in range(len(noise)):
        added = share * (totals[cell] + noise[cell])
        totals[cell] += 1.01 * added
        for d in range(0, bins, WIDE):
            spectrum = load16(common, d) * (1 / whole) + 0.01 / bins
            store16(load16(powers, cell, d) + spectrum * added, powers, cell, d)


@kernel
def apply(weights: Array, values: Array, out: Array) -> None:
    """Write Σₜ weights[t]·values[t], for (T, cells)."""
    for first in range(0, len(out), WIDE):
        store16(zeros16(out), out, first)
    for t in range(len(weights)):
        for first in range(0, len(out), WIDE):
            term = load16(weights, t, first) * load16(values, t, first)
            store16(load16(out, first) + term, out, first)
