"""Plane waves on a line or rectangle of antennas, and the search for the strongest."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.algebra import fft
from gpsbl.estimators.kernels.jit import inlined, inner, subroutine


class Grid(NamedTuple):
    """An array, and a grid of directions at least twice as fine as its beams.

    A direction is a pair of phase steps in radians: from row to row and from column to column.

    Attributes:
        rows: Rows of antennas; a linear array has one.
        cols: Antennas in a row.
        fine_rows: The grid's rows, a power of two.
        fine_cols: The grid's columns, a power of two.
        offsets: (axes, M), each antenna's distance from the centre; columns first, then any rows.
        slots: Each antenna's place in the zero-padded grid.
        order: Where the FFT leaves each direction.
        twiddles: The FFT's factors.
        scale: Turns a direction's squared FFT value into the energy of a path from there.
        coverage: The share of each direction's power that passes the combiner.
        walks: (count, length), interleaved walks over the grid, about a beam at each step.
        projector: (M, M) onto what the combiner passes, or None.
        outputs: The dimension of that space.
        max_paths: The most paths that one column of the channel may have.
        threshold: The energy, in noise variances, that noise reaches in about one search of 300.
    """

    rows: int
    cols: int
    fine_rows: int
    fine_cols: int
    offsets: Array
    slots: Array
    order: Array
    twiddles: Array
    scale: Array
    coverage: Array
    walks: Array
    projector: Array | None
    outputs: int
    max_paths: int
    threshold: float


@inner
def assign(directions: Array, source: Array, count: int) -> None:
    """Copy the first `count` directions."""
    for path in range(count):
        directions[path, 0], directions[path, 1] = source[path, 0], source[path, 1]


@inner
def plane_wave(grid: Grid, direction: Array, first: complex, wave: Array) -> None:
    """Write the first antennas' response to (column step, row step), with `first` at antenna 0."""
    wave[0], done = first, 1
    for axis in range(len(grid.offsets)):
        phasor, stop = (
            cmath.exp(1j * direction[axis]),
            wave.size if axis else min(grid.cols, wave.size),
        )
        while done < stop:  # Each pass doubles the part that is known.
            for m in range(min(done, stop - done)):
                wave[np.uint64(done + m)] = wave[m] * phasor
            done, phasor = min(2 * done, stop), phasor * phasor


@subroutine
def project(projector: Array | None, vector: Array) -> None:
    """Keep only what passes the combiner."""
    if projector is not None:
        before = vector.copy()
        for m in range(vector.size):
            total = 0j
            for n in range(vector.size):
                total += projector[m, n] * before[n]
            vector[m] = total


@inner
def scan(grid: Grid, vector: Array, noise_var: float, spectrum: Array, power: Array) -> None:
    """Write the vector's FFT, as `fft` leaves it, and each direction's energy over the noise."""
    for g in range(power.size):
        spectrum[0, g] = spectrum[1, g] = 0
    for m in range(vector.size):
        slot = grid.slots[m]
        spectrum[0, slot], spectrum[1, slot] = vector[m].real, vector[m].imag
    fft(spectrum, grid.twiddles)
    for g in range(power.size):
        at = grid.order[g]
        power[g] = (spectrum[0, at] ** 2 + spectrum[1, at] ** 2) * grid.scale[g] / noise_var


@inner
def strongest(grid: Grid, power: Array, direction: Array) -> float:
    """Write the direction of the highest peak, between grid points, and return its height."""
    best, height = 0, power[0]
    for g in range(power.size):
        if power[g] > height:
            best, height = g, power[g]
    direction[1] = 0
    for axis in range(len(grid.offsets)):
        size, stride = (grid.fine_cols, 1) if axis == 0 else (grid.fine_rows, grid.fine_cols)
        place = best // stride % size
        left = math.sqrt(power[best + ((place - 1) % size - place) * stride])
        right = math.sqrt(power[best + ((place + 1) % size - place) * stride])
        centre = math.sqrt(power[best])
        shift = 0.5 * (right - left) / max(2 * centre - left - right, 1e-300)
        height *= (1 + 0.25 * (right - left) * shift / (centre + 1e-300)) ** 2
        direction[axis] = 2 * math.pi * (place + shift) / size
    return height


@inner
def beams_apart(step: float, other: float, antennas: int) -> float:
    """Return the signed distance of two phase steps, in beams of an axis of `antennas`."""
    cycles = (step - other) / (2 * math.pi)
    return (cycles - np.rint(cycles)) * antennas


@inlined
def squared_distance(grid: Grid, directions: Array, path: int, other: int) -> float:
    """Return that of two paths, in beams."""
    across = beams_apart(directions[path, 0], directions[other, 0], grid.cols)
    return across**2 + beams_apart(directions[path, 1], directions[other, 1], grid.rows) ** 2


@inner
def strength(grid: Grid, directions: Array, count: int, gains: Array, path: int) -> float:
    """Return a low guess at the energy that the fit would lose without one of its paths."""
    nearest = 1.0  # squared, in beams
    for other in range(count):
        if other != path:
            nearest = min(nearest, squared_distance(grid, directions, path, other))
    # A close neighbour can move to cover the loss, up to second order in their distance.
    return (gains[path].real ** 2 + gains[path].imag ** 2) * grid.outputs * nearest**2
