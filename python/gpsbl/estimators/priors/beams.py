"""The beams in which each gets a delay profile of its own, and which of them are neighbours."""

from collections.abc import Callable
from copy import copy
from functools import cache

import numpy as np
from scipy import fft

from gpsbl.checks import Array
from gpsbl.estimators.kernels import beam_filters
from gpsbl.estimators.kernels.matmul import product
from gpsbl.model.antenna_array import layout_of
from gpsbl.model.arrays import Geometry
from gpsbl.model.layout import TOLERANCE, lattice_of

# A beam learns from its neighbours within the first many beamwidths, or the second on a plane.
_WIDTH, _WIDTH_ON_A_PLANE = 1.0, 0.6
# A side gets eigenbeams if its covariance's effective rank uses less than this share of the room
# above 1. It was set on the simulated clusters, where the error changes by 4 % if it is halved.
_NARROW, _SAVING = 0.3, 0.7
# Up to so many antennas, a product with the matrix is faster than the FFT.
_BY_MATRIX = 64


class Beams:
    """A tight frame over the antennas.

    A line or a rectangle gets its DFT and a second one halfway between, for each polarisation.
    The polarisations then share their beams' powers. Other arrays get their own transform.

    Attributes:
        geometry: The array.
        members: (lattices, antennas in each): the polarisations if they are alike, else one row.
        shape: Their (rows, cols), if they are lattices.
        pool: (B, B), with columns that sum to 1.
        saving: The share of the fixed beams' error that these leave on clusters.
    """

    saving = 1.0
    _neighbours: tuple[Array, Array] | None = None

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.members, self.shape = _lattices(geometry)
        if self.shape is None:
            # The nearest unitary matrix, since the user's own need not be one.
            u, _, vh = np.linalg.svd(geometry.matrix())
            self._matrices, places = _both_ways(u @ vh), np.arange(geometry.antennas)
            distances = (np.subtract.outer(places, places) / _WIDTH) ** 2
        else:
            sides = np.array(self.shape)
            antennas = np.column_stack(np.divmod(np.arange(sides.prod()), sides[1]))
            shifts = np.array([[0, 0], 0.5 * (sides > 1)])
            self._ramps = np.exp(-2j * np.pi * shifts @ (antennas / sides).T)
            places = (shifts[:, None] + antennas).reshape(-1, 2)
            apart = (places[:, None] - places + sides / 2) % sides - sides / 2
            width = _WIDTH if 1 in self.shape else _WIDTH_ON_A_PLANE
            distances = np.sum(apart**2, axis=2) / width**2
            self._matrices = {}
            if len(antennas) <= _BY_MATRIX:
                self._matrices = _both_ways(self._by_fft(np.eye(len(antennas)) + 0j).conj())
        pool = np.exp(-0.5 * np.minimum(distances, 60))
        self.pool = (pool / pool.sum(axis=0)).astype(np.float32)

    def neighbours(self, single: bool) -> tuple[Array, Array]:
        """Return the `pool` as its kernel takes it, in single or else in double precision."""
        if self._neighbours is None:
            self._neighbours = beam_filters.neighbours(self.pool)
        rows, shares = self._neighbours
        return rows, shares if single else shares.astype(float)

    def adapted(self, rows: Array, gains: Array) -> "Beams":
        """Return the beams for a user's (frames·M, r), whose columns count by their `gains`.

        A rectangle takes its own along one side. Paths spread far less in elevation than in
        azimuth, and a side of a few antennas has beams too wide to show that. The eigenvectors of
        the covariance along the side do, as in the Kronecker model (Kermoal et al., IEEE J. Sel.
        Areas Commun. 20(6), 2002).
        """
        if self.shape is None or 1 in self.shape:
            return self
        planes = (rows * gains).reshape(-1, self.members.size, len(gains)).take(self.members, 1)
        planes = planes.reshape(-1, *self.shape, rows.shape[1])
        sides = (planes.swapaxes(0, axis).reshape(n, -1) for axis, n in enumerate(self.shape, 1))
        spectra = [np.linalg.eigh(side @ side.conj().T) for side in sides]
        ranks = [(values.sum() ** 2 + 1e-300) / (values @ values + 1e-300) for values, _ in spectra]
        narrow = int(np.argmin(ranks))
        if ranks[narrow] > 1 + _NARROW * (self.shape[narrow] - 1):
            return self
        vectors, lines = spectra[narrow][1], _line(self.shape[1 - narrow])
        first, second = (vectors, lines) if narrow == 0 else (lines, vectors)
        matrix = (first[:, None, :, None] * second[:, None]).reshape(self.members.shape[1], -1)
        other = copy(self)
        other.saving, other.shape, other._matrices = _SAVING, None, _both_ways(matrix)
        other.pool, other._neighbours = _pool_along(self.shape, 1 - narrow), None
        return other

    def analyse(self, rows: Array) -> Array:
        """Return the (snapshots, r, B) of (frames·M, r). Noise keeps its variance."""
        size, (_, count) = rows.shape[1], self.members.shape
        parts = rows
        if len(self.members) > 1:
            parts = rows.reshape(-1, self.members.size, size).take(self.members, axis=1)
        parts = np.ascontiguousarray(parts.reshape(-1, count, size).swapaxes(1, 2))
        if not self._matrices:
            return self._by_fft(parts)
        beams = product(parts.reshape(-1, count), self._matrices[rows.dtype.char][0])
        return beams.reshape(len(parts), size, -1)

    def _by_fft(self, parts: Array) -> Array:
        turned = parts[..., None, :] * self._ramps.astype(parts.dtype)
        return self._dft(turned, fft.fft).reshape(*parts.shape[:-1], -1)

    def synthesise(self, beams: Array) -> Array:
        """Return the (M, r) of one frame's beams."""
        if self._matrices:
            back = self._matrices[beams.dtype.char][1]
            parts = product(beams.reshape(-1, len(back)), back).reshape(*beams.shape[:2], -1)
        else:
            both = self._dft(beams.reshape(*beams.shape[:2], 2, -1), fft.ifft)
            parts = (
                both[:, :, 0] + both[:, :, 1] * self._ramps[1].conj().astype(beams.dtype)
            ) * 0.5
        rows = np.empty((self.members.size, beams.shape[1]), beams.dtype)
        rows[self.members] = parts.swapaxes(1, 2)
        return rows

    def _dft(self, values: Array, transform: Callable[..., Array]) -> Array:
        assert self.shape is not None
        if 1 in self.shape:
            return transform(values, norm="ortho")
        planes = transform(values.reshape(-1, *self.shape), axis=1, norm="ortho")
        return transform(planes, norm="ortho").reshape(values.shape)


@cache
def _line(antennas: int) -> Array:
    """Return the (antennas, B) beams of one side of a rectangle."""
    phases = np.outer(np.arange(antennas), np.arange(2 * antennas) / 2)
    return np.exp(2j * np.pi / antennas * phases) / antennas**0.5


@cache
def _pool_along(shape: tuple[int, int], side: int) -> Array:
    """Return the `Beams.pool` of a rectangle whose beams have neighbours along one side only."""
    antennas, places = shape[side], np.arange(2 * shape[side]) / 2
    apart = (places[:, None] - places + antennas / 2) % antennas - antennas / 2
    pool = np.exp(-0.5 * np.minimum((apart / _WIDTH) ** 2, 60))
    parts = [pool / pool.sum(axis=0), np.eye(shape[1 - side])]
    return np.kron(parts[side], parts[1 - side]).astype(np.float32)


def _both_ways(matrix: Array) -> dict[str, tuple[Array, Array]]:
    """Return a tight frame's analysis and synthesis, for single and for double precision."""
    back = matrix.T * (len(matrix) / matrix.shape[1])
    return {kind: (matrix.conj().astype(kind, "C"), back.astype(kind, "C")) for kind in "FD"}


def _lattices(geometry: Geometry) -> tuple[Array, tuple[int, int] | None]:
    """Return the antennas of each polarisation and their lattice, if they all have the same."""
    if geometry.array is not None and not geometry.lattice:
        layout = layout_of(geometry.array)
        members = [np.flatnonzero(own) for own in layout.members]
        first, last = (layout.offsets[members[i]] for i in (0, -1))
        alike = first.shape == last.shape and np.abs(first - last).max() < TOLERANCE
        if alike and len(first) > 1 and (lattice := lattice_of(first)):
            return np.array(members), lattice.shape
    return np.arange(geometry.antennas)[None], geometry.lattice
