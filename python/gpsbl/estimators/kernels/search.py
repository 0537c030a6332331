"""Splits each column's noisy channel into paths and diffuse power, by evidence."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import diffuse, paths
from gpsbl.estimators.kernels.algebra import fft
from gpsbl.estimators.kernels.jit import inner, kernel, spliced, subroutine
from gpsbl.estimators.kernels.paths import Grid
from gpsbl.estimators.kernels.pursuit import pursue, sum_of_waves

# Rays grow more numerous as they grow weaker: so many hide below the threshold, per natural-log
# unit of energy, for each one found just above it.
_HIDDEN_PER_FAINT = 3.5
# Fewer hidden rays than this are not worth a pass.
_FEWEST_HIDDEN = 0.2
# Rays keep within about this fraction of all directions of a stronger one, or within a beam.
_CLUSTERS_ACROSS = 40

# The posterior's mean and `Paths.diffuse`, each (M, S); its divergence and `Paths.faint`.
Found = tuple[Array, Array, Array, Array]


@kernel
def find_paths(
    grid: Grid,
    noisy: Array,
    noise_var: Array,
    with_diffuse: bool,
    directions: Array,
    counts: Array,
    found: Found,
) -> None:
    """Write the posterior of paths and, if asked, of the diffuse power and faint rays beside them.

    `directions` (S, max_paths, 2) and `counts` (S,) hold the paths from the round before, and are
    brought up to date.
    """
    (antennas, columns), (channel, scattered, divergence, faint) = noisy.shape, found
    gains = np.empty(directions.shape[1], np.complex128)
    target, rest = np.empty(antennas, np.complex128), np.empty(antennas, np.complex128)
    spectra, powers = np.empty((columns, 2, grid.order.size)), np.empty((columns, grid.order.size))
    for s in range(columns):
        own, level, faint[s] = directions[s], noise_var[s], 0
        for m in range(antennas):
            target[m], scattered[m, s] = noisy[m, s], 0
        paths.project(grid.projector, target)
        count = pursue(grid, target, level, own, counts[s], gains, rest, spectra[s], powers[s])
        counts[s] = count
        if grid.projector is None:
            for m in range(antennas):
                channel[m, s] = target[m] - rest[m] if count else 0
        else:  # The paths go on where the combiner does not look.
            whole = sum_of_waves(grid, own, count, gains)
            for m in range(antennas):
                channel[m, s] = whole[m]
        for path in range(count):
            # Count faint paths, with a weight whose integral over the log of the energy is one.
            margin = paths.strength(grid, own, count, gains, path) / (grid.threshold * level)
            faint[s] += 0.7 / (1 + (margin / 4) ** 2)
    pooled = 0.0
    for s in range(columns):
        pooled += faint[s] / columns
    for s in range(columns):
        divergence[s] = counts[s] * (1 + 0.5 * len(grid.offsets)) / grid.outputs
        # A lone faint path among the users is chance; several speak of many more.
        faint[s] = (0.3 * faint[s] + 0.7 * pooled) * pooled / (pooled + 0.2)
    rays, rich, some = _unexplained(grid, powers, directions, counts, faint)
    if some and with_diffuse:
        weight = min(grid.outputs / grid.walks.shape[1], 1.0)
        gain, error = diffuse.shrink(powers, grid.walks, rays, rich, weight)
        _scatter(grid, spectra, gain, error, found)


@spliced
def _unexplained(
    grid: Grid, powers: Array, directions: Array, counts: Array, faint: Array
) -> tuple[Array, Array, bool]:
    """Return each beam's chance of a hidden ray, the columns with diffuse power, and if any is."""
    rays, rich, some = np.zeros_like(powers), np.empty(len(powers), np.bool_), False
    for s in range(len(powers)):
        rich[s] = not diffuse.is_empty(powers[s], grid.walks[0])
        rate = _HIDDEN_PER_FAINT * faint[s]
        if rate >= _FEWEST_HIDDEN:
            _hidden_rays(grid, directions[s], counts[s], rate, rays[s])
        some = some or rich[s] or rate >= _FEWEST_HIDDEN
    return rays, rich, some


@inner
def _hidden_rays(grid: Grid, directions: Array, count: int, rate: float, rays: Array) -> None:
    """Share out `rate` undetected rays over the beams: a third evenly, the rest near the paths."""
    total = 1e-300
    wide, tall = 1 + grid.cols / _CLUSTERS_ACROSS, 1 + grid.rows / _CLUSTERS_ACROSS
    for path in range(count):
        for row in range(grid.fine_rows):
            step = 2 * math.pi * row / grid.fine_rows
            up = paths.beams_apart(step, directions[path, 1], grid.rows) / tall
            line, centre = rays[row * grid.fine_cols :], directions[path, 0]
            for col in range(grid.fine_cols):
                step = 2 * math.pi * col / grid.fine_cols
                nearness = 1 / (
                    1 + (paths.beams_apart(step, centre, grid.cols) / wide) ** 2 + up**2
                )
                line[col] += nearness
                total += nearness
    for g in range(rays.size):
        rays[g] = rate * (1 + 2 * rays[g] * rays.size / total) / (3 * grid.outputs)


@subroutine
def _scatter(grid: Grid, spectra: Array, gain: Array, error: Array, found: Found) -> None:
    """Add the diffuse channel, whose beams are those of the scans times `gain`.

    Each beam's `error` takes its share of the freedom that the paths' `divergence` has left.
    """
    (channel, scattered, divergence, _), order = found, grid.order
    shrunk, unit = np.empty((2, order.size)), len(channel) / (order.size * grid.outputs)
    for s in range(len(spectra)):
        used = 0.0
        # The inverse transform is the forward one between two conjugations.
        for g in range(order.size):
            share, used = gain[s, g] / order.size, used + error[s, g] * grid.coverage[g] * unit
            shrunk[0, g] = spectra[s, 0, order[g]] * share
            shrunk[1, g] = -spectra[s, 1, order[g]] * share
        fft(shrunk, grid.twiddles)
        for m in range(len(channel)):
            at = order[grid.slots[m]]
            scattered[m, s] = complex(shrunk[0, at], -shrunk[1, at])
            channel[m, s] += scattered[m, s]
        divergence[s] += used * (1 - divergence[s])
