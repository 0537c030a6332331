"""Sources of channels. Each draws (M, users) with unit mean power and knows its covariance."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import Any, Protocol

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.arrays import load_channels
from gpsbl.model.antenna_array import AntennaArray, layout_of
from gpsbl.model.arrays import Geometry, steering
from gpsbl.model.clusters import Clustered, PathPool
from gpsbl.model.layout import unit_vectors
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.responses import ResponsePool, load_wideband

CHANNEL_MODELS = ("multipath", "clustered", "rayleigh")
SECTOR = (np.pi / 4, 3 * np.pi / 4)


class ChannelSource(Protocol):
    """A distribution of one user's channel."""

    def draw(self, rng: np.random.Generator, users: int) -> Array:
        """Return the channels of independent users as columns."""

    def covariance(self) -> Array:
        """Return E[h·hᴴ]."""


@dataclass(frozen=True)
class Multipath:
    """The paper's channel: h = Σ ζ·a(θ)/√L, with ζ ~ CN(0, 1) and θ uniform in [π/4, 3π/4].

    A planar array draws each path's zenith angle from the same sector.
    """

    shape: tuple[int, int]
    paths: int

    def draw(self, rng: np.random.Generator, users: int) -> Array:
        responses, gains = self.draw_paths(rng, users)
        return np.sum(responses * gains, axis=-1)

    def draw_paths(self, rng: np.random.Generator, users: int) -> tuple[Array, Array]:
        """Return the paths' responses (M, users, L) and gains (users, L)."""
        size = (users, self.paths)
        azimuth = rng.uniform(*SECTOR, size)
        zenith = rng.uniform(*SECTOR, size) if self.shape[0] > 1 else np.full(size, np.pi / 2)
        return steering(self.shape, azimuth, zenith), complex_noise(rng, size, 1 / self.paths)

    def draw_moves(self, rng: np.random.Generator, users: int) -> tuple[Array, Array]:
        """Return what `draw` would, and its (M, users, unknowns) Jacobian by the real unknowns."""
        responses, gains = self.draw_paths(rng, users)
        paths = responses * gains
        places = np.divmod(np.arange(len(paths))[:, None, None], self.shape[1])
        derivatives = [paths, 1j * paths, *(1j * paths * axis for axis in places)]
        return paths.sum(axis=-1), np.concatenate(derivatives, axis=-1)

    def covariance(self) -> Array:
        # Gauss–Legendre quadrature, with enough nodes for the fastest ripple across the array.
        nodes, weights = np.polynomial.legendre.leggauss(2 * sum(self.shape) + 16)
        angles, weights = np.pi / 2 + nodes * np.pi / 4, weights / 2
        zeniths = zip(angles, weights, strict=True) if self.shape[0] > 1 else [(np.pi / 2, 1.0)]
        total = np.zeros((self.shape[0] * self.shape[1],) * 2, dtype=np.complex128)
        for zenith, weight in zeniths:
            responses = steering(self.shape, angles, np.asarray(zenith))
            total += (responses * (weight * weights)) @ responses.conj().T
        return total


class ArrayMultipath:
    """`Multipath` on any array, with an independent gain for each polarisation.

    A line, a rectangle or an upright plane has its paths within 45° of broadside, as in the paper.
    Any other array that lies flat has them all round the horizon, and a volume all round and
    within 45° of the horizon.
    """

    def __init__(self, array: AntennaArray, paths: int) -> None:
        self.array, self.paths = array, paths
        self._layout = layout = layout_of(array)
        all_round = layout.rank == 3 or (layout.lies_flat and layout.lattice is None)
        tilts = layout.rank == 3 or (layout.rank == 2 and not all_round)
        # Half the range of the azimuth and of the elevation, about the axes of `_frame`.
        self._half_range = np.pi if all_round else np.pi / 4, np.pi / 4 * tilts
        self._frame = np.eye(3)
        if layout.rank and not all_round:
            sideways = layout.axes.T @ layout.axes
            right = sideways[np.argmax(np.round(sideways.diagonal(), 9) * (3, 2, 1))]
            right = right / np.linalg.norm(right)
            self._frame = np.array([right, layout.front, np.cross(right, layout.front)])

    def draw(self, rng: np.random.Generator, users: int) -> Array:
        return self.draw_moves(rng, users)[0]

    def draw_paths(self, rng: np.random.Generator, users: int) -> tuple[Array, Array]:
        """Return the paths' directions (users, L, 3) and gains (polarisations, users, L)."""
        angles, gains = self._draw_angles(rng, users)
        return unit_vectors(*angles) @ self._frame, gains

    def draw_moves(self, rng: np.random.Generator, users: int) -> tuple[Array, Array]:
        """Return what `draw` would, and its (M, users, unknowns) Jacobian by the real unknowns.

        The unknowns are the L azimuths in radians, any L elevations, and then the gains.
        """
        (azimuth, elevation), gains = self._draw_angles(rng, users)
        waves = np.exp(1j * self._phases(unit_vectors(azimuth, elevation)))
        paths = waves * np.tensordot(self._layout.members.T, gains, 1)
        tangents = [unit_vectors(azimuth + np.pi / 2) * np.cos(elevation)[..., None]]
        if self._half_range[1]:
            tangents.append(unit_vectors(azimuth, elevation + np.pi / 2))
        derivatives = [1j * paths * self._phases(tangent) for tangent in tangents]
        for members in self._layout.members:
            derivatives += [part * members[:, None, None] * waves for part in (1, 1j)]
        return paths.sum(axis=-1), np.concatenate(derivatives, axis=-1)

    def covariance(self) -> Array:
        width = 4 * np.pi * np.linalg.norm(self._layout.offsets, axis=1).max()
        rules = []
        for half in self._half_range:
            nodes, weights = np.polynomial.legendre.leggauss(math.ceil(width * half) + 16)
            rules.append((nodes * half, weights / 2) if half else (np.zeros(1), np.ones(1)))
        (azimuths, weights), total = rules[0], np.zeros((self.array.antennas,) * 2, np.complex128)
        for elevation, weight in zip(*rules[1], strict=True):
            waves = np.exp(1j * self._phases(unit_vectors(azimuths, elevation)))
            total += (waves * (weight * weights)) @ waves.conj().T
        return total * np.equal.outer(self.array.polarizations, self.array.polarizations)

    def _draw_angles(self, rng: np.random.Generator, users: int) -> tuple[list[Array], Array]:
        size = (users, self.paths)
        angles = [-rng.uniform(-x, x, size) if x else np.zeros(size) for x in self._half_range]
        return angles, complex_noise(rng, (len(self._layout.members), *size), 1 / self.paths)

    def _phases(self, directions: Array) -> Array:
        return 2 * np.pi * np.tensordot(self.array.positions, directions @ self._frame, (1, -1))


@dataclass(frozen=True)
class Rayleigh:
    """Independent CN(0, 1) entries: a channel that is sparse in no basis."""

    antennas: int

    def draw(self, rng: np.random.Generator, users: int) -> Array:
        return complex_noise(rng, (self.antennas, users))

    def covariance(self) -> Array:
        return np.eye(self.antennas, dtype=np.complex128)


class ChannelPool:
    """Draws different rows of a (users, antennas) table, each scaled to unit mean power."""

    def __init__(self, rows: Array) -> None:
        rows = check.matrix("channels", rows, "(users, antennas)")
        rms = np.sqrt(np.mean(np.abs(rows) ** 2, axis=1))
        if not rms.any():
            raise ValueError("channels holds only zeros; expected one user's channel per row")
        # A ray tracer writes a row of zeros for a user that no ray reaches.
        self.rows = rows[rms > 0] / rms[rms > 0, None]

    def draw(self, rng: np.random.Generator, users: int) -> Array:
        return self.rows[rng.choice(len(self.rows), users, replace=False)].T.copy()

    def covariance(self) -> Array:
        return self.rows.T @ self.rows.conj() / len(self.rows)


def channel_source(
    channels: Any, antennas: int, users: int, paths: int = 3, array: Any = "ula"
) -> ChannelSource:
    """Return the source that a model's name, a file or an array stands for."""
    geometry = Geometry(array, antennas)
    if isinstance(channels, str) and "." not in channels:
        if check.choice("channels", channels, CHANNEL_MODELS) == "rayleigh":
            return Rayleigh(antennas)
        if channels == "clustered":
            return Clustered.on(geometry.array or array, antennas)
        if geometry.array is None:
            raise ValueError(
                "array is a matrix; multipath channels need 'ula', (rows, cols) or an AntennaArray"
            )
        paths = check.integer("paths", paths, 1, 10_000)
        if geometry.shape is None:
            return ArrayMultipath(geometry.array, paths)
        return Multipath(geometry.shape, paths)
    if isinstance(channels, str | PathLike):
        channels = load_channels(channels)
    pool = ChannelPool(channels)
    if pool.rows.shape[1] != antennas or len(pool.rows) < users:
        raise ValueError(
            f"channels holds {len(pool.rows)} users of {pool.rows.shape[1]} antennas; "
            f"expected at least {users} users of {antennas} antennas"
        )
    return pool


def wideband_source(
    channels: Any, antennas: int, grid: OfdmGrid, array: Any = "ula", doppler: float = 0.0
) -> Clustered | PathPool | ResponsePool:
    """Return the source that a name, a file, (gains, delays) or frequency responses stand for."""
    if isinstance(channels, str) and "." not in channels:
        white = check.choice("channels", channels, CHANNEL_MODELS) == "rayleigh"
        return Clustered.on(array, antennas, doppler, white)
    if doppler:
        raise ValueError("doppler is given with a table of channels, which has its own motion")
    if isinstance(channels, str | PathLike):
        channels = load_wideband(channels)
    if isinstance(channels, np.ndarray):
        return ResponsePool(channels, antennas, grid)
    if not isinstance(channels, tuple | list) or len(channels) != 2:
        raise ValueError(
            f"channels is a {type(channels).__name__}; with a grid, expected a model's name, "
            "a file, (gains, delays) or an array of frequency responses"
        )
    return PathPool(channels[0], channels[1], antennas, grid.users)
