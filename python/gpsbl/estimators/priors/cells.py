"""The cells of angle and delay in which one user's channel has its power.

A cell is one beam of one eigenvector of the user's covariance over frequency. It holds few rays,
so its Doppler spectrum is narrow even where that of the whole channel is wide. One carrier has a
single eigenvector, or one for each tap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpsbl.checks import Array
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_column, energies
from gpsbl.estimators.priors.beams import Beams

# The eigenvectors that are left out hold this share of the estimates' error, and so do the cells.
_LEFT_OUT = 0.01
# The eigenvectors are sought in a span of the first size, which is doubled up to the second.
_FIRST_SPAN, _LARGEST_SPAN = 32, 256
# They are those of so many frames, spread over all, or of as many as have the second many rows.
_SAMPLED_FRAMES, _SAMPLED_ROWS = 4, 256
# Beams with less than this weight are no neighbours.
_NEIGHBOUR = 0.005


class Shifted(NamedTuple):
    """An (M, F) channel, and the (F,) `response` of a shift that is to be taken out, if any."""

    channel: Array
    response: Array | None = None

    def times(self, matrix: Array) -> Array:
        """Return the product of the channel without its shift and an (F, r) matrix."""
        response = self.response
        return product(
            self.channel, matrix if response is None else matrix * response.conj()[:, None]
        )


class Pool(NamedTuple):
    """Each cell's neighbours, and their shares in a mean over them. Both are (cells, most)."""

    neighbours: Array
    shares: Array

    @classmethod
    def of(cls, beams: Beams, kept: Array, cells: int) -> "Pool":
        """Return the neighbouring beams among the `kept` of so many cells."""
        (near, weights), places = _neighbours(beams), np.full(cells, -1, np.int32)
        places[kept] = np.arange(len(kept))
        own = kept % len(near)
        neighbours = places.take(near.take(own, axis=0) + (kept - own)[:, None])
        shares = weights.take(own, axis=0) * (neighbours >= 0)
        shares /= (shares @ np.ones(shares.shape[1], np.float32))[:, None]
        return cls(np.maximum(neighbours, 0).view(np.uint32), shares)

    def scaled(self, factor: float) -> "Pool":
        """Return the pool that gives `factor` times the mean."""
        return Pool(self.neighbours, self.shares * np.float32(factor))


@lru_cache(4)
def _neighbours(beams: Beams) -> tuple[Array, Array]:
    """Return the same for the beams alone, with weights that do not sum to 1."""
    weights = beams.pool * (beams.pool > _NEIGHBOUR)
    near = np.argsort(-weights, axis=1)[:, : np.count_nonzero(weights, axis=1).max()].copy()
    return near, np.take_along_axis(weights, near, axis=1)


@dataclass(frozen=True, eq=False)
class Cells:
    """A map between (M, F) channels and cells, whose energy is the mean power of an entry.

    Attributes:
        analysis: (F, r), which takes a channel to its orthogonal eigenvectors.
        synthesis: (r, F), the way back.
        kept: The cells in use, as indices into (polarisations, r, beams).
    """

    beams: Beams
    analysis: Array
    synthesis: Array
    kept: Array
    pool: Pool

    @classmethod
    def of(
        cls, beams: Beams, frames: Sequence[Shifted], error_var: float, by_delay: bool
    ) -> "tuple[Cells, Array]":
        """Return the cells of T (M, F) estimates with that error, and the (T, cells) values.

        `by_delay` turns the eigenvectors within their span, until each has one delay. That takes
        more cells, but keeps the clusters and their Doppler shifts apart.
        """
        wanted = max(_SAMPLED_FRAMES, _SAMPLED_ROWS // len(frames[0].channel))
        sampled = frames[:: -max(len(frames) // wanted, 1)]
        rows = np.concatenate([x if by is None else x * by.conj() for x, by in sampled])
        basis = _eigenvectors(rows, _LEFT_OUT * error_var * rows.size)
        if by_delay:
            # A delay is an eigenvector of the shift by one subcarrier.
            shift = basis[:-1].conj().T @ basis[1:]
            basis = basis @ np.linalg.eigh(1j * (shift - shift.conj().T))[1].astype(np.complex64)
        norm = _norm(beams, len(basis))
        analysis, synthesis = basis.conj() * norm, np.ascontiguousarray(basis.T / norm)
        coordinates = np.concatenate([frame.times(analysis) for frame in frames])
        values = beams.analyse(coordinates).reshape(len(frames), -1)
        power = by_column(values) / len(values)
        order = np.argsort(power)
        faint = np.searchsorted(np.cumsum(power[order][:-1]), _LEFT_OUT * error_var)
        kept = np.sort(order[faint:])
        cells = cls(beams, analysis, synthesis, kept, Pool.of(beams, kept, len(power)))
        return cells, values.take(kept, axis=1)

    def analyse(self, frame: Shifted) -> Array:
        """Return the cells of a channel."""
        return self.beams.analyse(frame.times(self.analysis)).take(self.kept)

    def synthesise(self, values: Array, response: Array | None = None) -> Array:
        """Return the (M, F) channel of the cells, with any shift put back."""
        beams = self.beams
        every = np.zeros((len(beams.members), len(self.synthesis), len(beams.pool)), np.complex64)
        every.put(self.kept, values)
        synthesis = self.synthesis if response is None else self.synthesis * response
        return product(beams.synthesise(every), synthesis)


def _norm(beams: Beams, tones: int) -> float:
    return float(len(beams.members) * len(beams.pool) * tones) ** -0.5


def _eigenvectors(rows: Array, negligible: float) -> Array:
    """Return the (F, r) that span the rows but for a `negligible` energy.

    The range finder is that of Halko, Martinsson and Tropp (SIAM Review 53(2), 2011).
    """
    total, size = float(energies(rows).sum()), _FIRST_SPAN
    while True:
        size = min(size, *rows.shape)
        sketch = product(_mixtures(size, len(rows)), rows).T
        span = linalg.qr(sketch, mode="economic", check_finite=False)[0]
        inside = product(rows, span.conj())
        energy, turn = np.linalg.eigh((inside.T @ inside.conj()).astype(complex))
        # Single precision cannot tell less than a millionth from nothing.
        if total - energy.sum() < negligible + 1e-6 * total:
            break
        if size >= min(_LARGEST_SPAN, *rows.shape):
            break
        size *= 2
    return product(span, turn[:, np.searchsorted(np.cumsum(energy[:-1]), negligible) :].astype("F"))


@lru_cache(16)
def _mixtures(size: int, rows: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, 2 * rows), np.float32).view("F")
