"""The subspace in which the rows of a pilot frame lie, whatever the channel."""

from typing import Any

import numpy as np

from gpsbl._checks import Array
from gpsbl.estimators.setup import Setup


class PilotSpan:
    """The span of the pilots and their delayed copies.

    Attributes:
        length: N.
        rank: S, the number of users times taps.
        basis: Orthonormal rows, of shape (S, N).
        time: Each sample's distance from the middle of the pilots.
    """

    def __init__(self, pilots: Any, taps: int = 1) -> None:
        rows = Setup(pilots, antennas=1, taps=taps).pilots
        self.rank, self.length = rows.shape
        self.basis = np.linalg.svd(rows, full_matrices=False)[2]
        self.time = np.arange(self.length) - (self.length - 1) / 2

    def inside(self, y: Array) -> Array:
        """Return the part of y, of shape (..., N), that some channel explains."""
        flat = y.reshape(-1, self.length)
        return (flat @ self.basis.conj().T @ self.basis).reshape(y.shape)

    def outside(self, y: Array) -> Array:
        """Return the part of y that no channel explains."""
        return y - self.inside(y)


def unit_windows(windows: Array) -> Array:
    """Return (count, M, N) windows in double precision at unit mean power; NaN becomes zero."""
    y = np.where(np.isfinite(windows), windows, 0).astype(np.complex128)
    power = np.mean(y.real**2 + y.imag**2, axis=(1, 2), keepdims=True)
    return y / np.sqrt(np.maximum(power, 1e-300))
