"""Interferers, as the directions in which a residual has more than noise: a spiked covariance.

Their number follows Kritchman and Nadler, Determining the number of components in a factor model
from limited noisy data, Chemometrics and Intelligent Laboratory Systems 94(1), 2008.
"""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_row, energies

# The quantile of the Tracy–Widom law that noise exceeds about once in 10,000 frames.
_QUANTILE = 2.0


class Interference(NamedTuple):
    """The covariance `noise_var`·I + U·diag(`powers`)·Uᴴ, for orthonormal `directions` U (M, r)."""

    directions: Array
    powers: Array
    noise_var: float

    @property
    def factor(self) -> Array:
        """The (M, r) whose product with its adjoint is the interferers' part."""
        return self.directions * np.sqrt(self.powers)

    @property
    def weights(self) -> Array:
        """(r,), the noise level over all that each direction holds."""
        return self.noise_var / (self.noise_var + self.powers)

    def along(self, rows: Array) -> Array:
        """Return the (r, N) of (M, N) in those directions."""
        return self.directions.conj().T.astype(rows.dtype) @ rows

    def excess(self, rest: Array) -> Array:
        """Return the part of a residual (M, N) without which it is white noise."""
        return (self.directions * (1 - np.sqrt(self.weights))).astype(rest.dtype) @ self.along(rest)


def find(rest: Array, snapshots: float, live: Array, least: float) -> Interference | None:
    """Return the interferers in a residual (M, N) of so many free dimensions a chain, if any.

    Only `live` chains count, and only directions with more than the power `least`. The chains must
    be correlated, which tells an interferer from a noisy chain.
    """
    rows = rest[live]
    if len(rows) < 2 or snapshots < 2:
        return None
    # No eigenvalue exceeds the Frobenius norm.
    short = rows if len(rows) <= rows.shape[1] else rows.T
    if least and energies(product(short, short.conj().T)).sum() <= (least * snapshots) ** 2:
        return None
    rows = rows.astype(np.complex128, copy=False)
    unit = by_row(rows, (energies(rows) + 1e-300) ** -0.5)
    unit = unit if len(unit) <= unit.shape[1] else unit.T
    if not _spikes(np.linalg.eigvalsh(unit @ unit.conj().T)[::-1], len(rows), snapshots):
        return None
    if len(rows) <= rows.shape[1]:
        values, vectors = (x[..., ::-1] for x in np.linalg.eigh(rows @ rows.conj().T))
    else:
        vectors, roots, _ = np.linalg.svd(rows, full_matrices=False)
        values = roots**2
    count = _spikes(values, len(rows), snapshots)
    if not (count := min(count, np.count_nonzero(values / snapshots > least))):
        return None
    noise_var = float(values[count:].sum()) / ((len(rows) - count) * (snapshots - count))
    directions = np.zeros((len(rest), count), np.complex128)
    directions[live] = vectors[:, :count]
    return Interference(directions, values[:count] / snapshots - noise_var, max(noise_var, 1e-12))


def _spikes(values: Array, chains: int, snapshots: float) -> int:
    """Return how many of the falling eigenvalues of a scatter matrix stand out of the others."""
    # Half of the snapshots are left to measure the noise by.
    taken = np.arange(min(chains - 1, int(snapshots / 2)))
    n, p = snapshots - taken, chains - taken
    noise = np.cumsum(values[::-1])[::-1][taken] / (n * p)
    edge = np.sqrt(n) + np.sqrt(p)
    limits = noise * edge * (edge + _QUANTILE * (n**-0.5 + p**-0.5) ** (1 / 3))
    return int(np.flatnonzero(values[taken] > limits).max(initial=-1)) + 1
