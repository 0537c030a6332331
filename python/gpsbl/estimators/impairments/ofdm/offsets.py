"""Each user's carrier frequency offset (CFO), from its inter-carrier interference."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.impairments.chains import VISIBLE
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace
from gpsbl.estimators.kernels.rows import energies

# So many antennas are looked at to decide whether an offset is worth a fit.
_SCREENED = 8


def ici(span: DelaySubspace, offsets: Array) -> Array:
    """Return the (M, S, F) inter-carrier interference (ICI) of offsets in subcarriers."""
    return _ramped(span, span.sources.frames(offsets))


def frequency_offsets(span: DelaySubspace, white: Array, everywhere: bool = False) -> Array:
    """Return the offsets in subcarriers whose ICI stands out of a whitened residual (M, S, F).

    Distortion is alike at all antennas, so only subcarriers count as independent. With
    `everywhere`, so do those without pilots, which others may be using.
    """
    posterior, sources = span.posterior, span.sources
    operator, users = posterior.message.operator, posterior.message.operator.grid.users
    rows = slice(None, None, math.ceil(len(white) / _SCREENED))
    pulled, scores = _ramped(span, white[rows]), []
    for group, channels in zip(operator.groups, posterior.channels_of(rows), strict=True):
        seen = np.sum(channels.conj() * group.gather(pulled), axis=1)
        cells = (seen * group.pilots.conj()).real
        scores += list(cells.sum(axis=1) ** 2 / (np.sum(cells**2, axis=1) + 1e-300))
    if max(scores) < ODDS + 2 * math.log(users):
        return np.zeros(users)

    whole = [sources.whitened(ici(span, unit)) for unit in np.eye(users)]
    outside = posterior.unexplained if everywhere else posterior.outside
    shapes = np.array([outside(each) for each in whole]).reshape(users, len(white), -1)
    seen = energies(shapes) > VISIBLE * np.array(
        [energies(x * (everywhere | ~operator.unused)).sum() for x in whole]
    )
    shapes = shapes[seen].astype(np.complex128, copy=False).view(float)
    rest = np.ascontiguousarray(white, np.complex128).reshape(len(white), -1).view(float)
    design = shapes.reshape(len(shapes), rest.size)
    values, vectors = np.linalg.eigh(design @ design.T)
    inverse = vectors / np.where(values > 1e-14 * values.sum(), values, np.inf) @ vectors.T
    found = inverse @ (design @ rest.ravel())
    # White's heteroskedasticity-consistent variance, with each subcarrier as one observation.
    parts = np.einsum("kmn,mn->kn", shapes, rest - (found @ design).reshape(rest.shape))
    pulls = inverse @ (parts[:, ::2] + parts[:, 1::2])
    offsets = np.zeros(users)
    offsets[seen] = found * (found**2 > 2 * (ODDS + math.log(users)) * np.sum(pulls**2, axis=1))
    return offsets


def _ramped(span: DelaySubspace, frames: Array) -> Array:
    return span.posterior.message.operator.ici(frames * (2j * np.pi))
