"""The power delay profile (PDP) that all antennas have in common, by sparse Bayesian learning.

Each row of values is Σ x_d·a_d + noise, with independent x_d ~ CN(0, γ_d) on the atoms a_d. With
C = Σ γ_d·a_d·a_dᴴ + σ²·I, the fixed point of the evidence is

    γ_d ← γ_d · mean |a_dᴴ·C⁻¹·y|² / (a_dᴴ·C⁻¹·a_d)

All of it is done in the span of the atoms that the periodogram points to, which has about one
dimension for each resolved delay. The antennas are the snapshots of M-SBL (Wipf and Rao, IEEE
Trans. Signal Processing 55(7), 2007).

A wide band is split into parts. With uncorrelated scattering the covariance over frequency is
Toeplitz, so parts with the same pilots have the same profile, and count as further snapshots of it.
The cubic work is then done once, however wide the band is.
"""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.linalg import lapack

from gpsbl.checks import Array
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.kernels import profile_steps
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors.band import Band, Periodogram
from gpsbl.estimators.priors.delay_profile import (
    WEAKEST_MODE,
    Profile,
    bell,
    eigh,
    in_precision,
    rescaled,
)

# These were set on the simulated clusters, where the error changes by 1 % if one is doubled.
_COLD_STEPS, _WARM_STEPS = 4, 2
# A new atom starts at least at this signal-to-noise ratio of its cell.
_FIRST_SNR = 0.3
# Each step is divided by a shrinkage penalty, 1 + the first + the second/√snapshots, under which
# the powers that only noise supports die out.
_PENALTY, _PENALTY_OF_FEW = 0.1, 0.3
# The PDP is smoothed over so many cells, which count as so many snapshots. That keeps noise from
# passing for paths on small arrays.
_NEIGHBOURHOOD, _NEIGHBOURS_WEIGHT = 2.0, 0.3
# Atoms are dropped below this signal-to-noise ratio.
_WEAKEST_ATOM = 0.03
# Atoms are tried so many cells around those that stand out.
_MARGIN = 2.5
# The span of the atoms is cut off where the strongest path would lose this share of the noise.
_SPAN_LOSS = 0.03
# The work grows with the cube of the cells, so a band with more than so many a user is halved.
_MOST_CELLS, _MOST_CELLS_SHARED, _LEAST_CELLS = 64, 192, 8
# That takes so many times as many values; or cells, if the band would lose its profile by it.
_ROOM_TO_GROW = 1.5
# With less than this share of the dimensions free of paths, a known noise level beats a learned.
_ENOUGH_FREE = 0.15
# A profile is only rescaled if its signal-to-noise ratio has changed by less than this share.
_UNCHANGED = 0.12
# Single precision serves up to this signal-to-noise ratio over all values.
_SINGLE_SNR = 1e5
# With more than so many rows for each dimension, the steps take a factor of their covariance.
_MOST_ROWS = 8
# A part whose noise, or whose power, differs from the others' by these factors is learned alone.
_OTHER_LEVELS = 2.0, 3.0


def learn(
    bands: Sequence[Band], values: Array, lasts: Sequence[Profile], known: float | None
) -> list[Profile]:
    """Return the profile of the group's (rows, values) in bands of one model, or in their parts.

    It starts from the bands' `lasts`, if there are any, and adds the paths that those leave.
    `known` is the level of the thermal noise, if it is known.
    """
    band, last, own = bands[0], lasts[0] if lasts else None, _as_in_first(bands, values)
    if last is None:
        periodogram = band.periodogram(own, None, len(bands))
    else:
        left = own - (inside := last.inside(own))
        free = own.shape[1] - len(last.modes)
        level = float(energies(left).sum()) / (len(own) * free) if free else last.noise_var
        periodogram = band.periodogram(left, max(level, NOISE_FLOOR), len(bands))
        growth = float(energies(inside).sum()) / len(own) / (last.learned_on[1] + 1e-300)
        if (
            len(own) == last.learned_on[0]
            and abs(level - growth * last.noise_var) < _UNCHANGED * level
            and periodogram.detected.sum() == periodogram.detected[last.which].sum()
        ):
            return rescaled(lasts, growth, max(level, known or 0), periodogram.snapshots)
    tried = band.near(periodogram.detected, _MARGIN)
    tried[np.argmax(periodogram.power)] = True
    if last is not None:
        tried[last.which] = True
    users = len(band.pilots)
    most = max(min(_MOST_CELLS * users, _MOST_CELLS_SHARED), _LEAST_CELLS * users)
    cells = min(tried.sum() / band.cell, own.shape[1])
    if cells > most and (cells if lasts else own.shape[1]) > _ROOM_TO_GROW * most and band.halves:
        parts = [half for one in bands for half in one.halves]
        for _ in range(math.ceil(math.log2(cells / most)) - 1):
            parts = [half for part in parts for half in part.halves or (part,)]
        return [one for same in _sets(parts, values) for one in learn(same, values, (), known)]
    first = _fit(band, own, np.flatnonzero(tried), periodogram, last, known)
    return [first, *map(first.in_band, bands[1:])]


def _as_in_first(bands: Sequence[Band], values: Array) -> Array:
    """Return the rows of all bands, as they would be under the first's pilots."""
    first, *others = bands
    ramps = ((first.ramp * band.ramp.conj()).astype(values.dtype) for band in others)
    more = [values[:, band.rows] * ramp for band, ramp in zip(others, ramps, strict=True)]
    return np.vstack([values[:, first.rows], *more]) if more else values[:, first.rows]


def _sets(parts: list[Band], values: Array) -> list[list[Band]]:
    """Return the parts in sets of one model, and of about one level of noise and of signal."""
    sets, odd = [], []
    for model in dict.fromkeys(part.model for part in parts):
        same = [part for part in parts if part.model is model]
        if len(same) > 1:
            seen = (part.periodogram(values[:, part.rows]) for part in same)
            levels = np.log([(one.floor, one.power.mean() + NOISE_FLOOR) for one in seen])
            middle = np.sort(levels, axis=0)[len(same) // 2]
            apart = (np.abs(levels - middle) > np.log(_OTHER_LEVELS)).any(axis=1)
            odd += [[part] for part in compress(same, apart)]
            same = list(compress(same, ~apart))
        sets += [same] * bool(same)
    return sets + odd


def _fit(
    band: Band,
    own: Array,
    which: Array,
    periodogram: Periodogram,
    last: Profile | None,
    known: float | None,
) -> Profile:
    rows, size = own.shape
    noise_var, energy = max(periodogram.floor, known or 0), band.energy[band.owner[which]]
    powers = np.maximum(periodogram.power[which] - noise_var, _FIRST_SNR * noise_var)
    powers /= energy * band.cell
    if last is not None:
        old = np.searchsorted(which, last.which)
        powers[old] = last.powers + powers[old] * periodogram.detected[last.which]
    snr = powers @ energy / noise_var
    span, atoms = _span(band, which, _SPAN_LOSS / snr, single := bool(snr < _SINGLE_SNR))
    own = own.astype(span.dtype, copy=False)
    inside = product(own, np.conjugate(span.T, order="C"))
    outside = max(float(energies(own).sum() - energies(inside).sum()), 0) / rows
    snapshots, adjoint = periodogram.snapshots, np.conjugate(atoms.T, order="C")
    penalty = 1 + _PENALTY + _PENALTY_OF_FEW / snapshots**0.5
    smoothing = band.places[which], bell(_NEIGHBOURHOOD * band.cell), _NEIGHBOURS_WEIGHT / snapshots
    # Real atoms meet the real and the imaginary parts as rows of their own.
    seen = np.concatenate([inside.real, inside.imag]) if band.real else inside.conj()
    seen = _fewer(seen) if len(seen) > _MOST_ROWS * len(atoms) else seen
    norms, heard = np.empty((2, len(which)), atoms.real.dtype)
    for _ in range(_COLD_STEPS if last is None else _WARM_STEPS):
        powers = powers / noise_var
        left = outside + profile_steps.responses(atoms, adjoint, seen, powers, norms, heard) / rows
        free = size - profile_steps.step(norms, heard, rows * penalty, *smoothing, powers)
        noise_var = max(left / max(free, 1e-3), known or 0, NOISE_FLOOR)
        noise_var = known if known and free < _ENOUGH_FREE * size else noise_var

    strength = powers * energy / noise_var
    keep = strength >= min(_WEAKEST_ATOM, strength.max())
    adjoint, powers = adjoint[keep], powers[keep]
    atoms = adjoint.conj().T
    modes, vectors = eigh(product(atoms, in_precision(adjoint * powers[:, None], single)))
    modes = np.maximum(modes.astype(float), 1e-6 * NOISE_FLOOR)
    first = min(int(modes.searchsorted(WEAKEST_MODE * noise_var)), len(modes) - 1)
    vectors = vectors[:, first:]
    learned_on = rows, float(energies(product(seen, vectors)).sum()) / rows
    atoms = in_precision(product(vectors.conj().T, atoms), False)
    rest = modes[first:], atoms, float(noise_var), snapshots, learned_on
    return Profile(band, which[keep], powers, product(vectors.T, span).T, *rest)


def _factor(
    table: Array, rows: Array, columns: Array, share: float, most: int
) -> tuple[Array, Array]:
    """Return up to `most` rows of `profile_steps.pivoted_cholesky`, and their pivots."""
    upper, pivots = np.empty((most, len(rows)), table.dtype), np.empty(most, int)
    rank = profile_steps.pivoted_cholesky(table, rows, columns, share, upper, pivots)
    return upper[:rank], pivots[:rank]


def _fewer(rows: Array) -> Array:
    """Return no more rows than columns, with the same covariance."""
    size, single = rows.shape[1], rows.dtype.char in "fF"
    covariance, columns = in_precision(product(rows.T.conj(), rows), False), np.arange(size)
    share = float(np.finfo(rows.dtype).eps) / 4
    upper = _factor(covariance.ravel(), size * columns, columns, share, size)[0]
    return in_precision(upper, single)


def _span(band: Band, which: Array, tolerance: float, single: bool) -> tuple[Array, Array]:
    """Return an orthonormal (r, N) that spans D atoms, and the (r, D) in it: pivoted Cholesky."""
    share, most = min(max(tolerance, 1e-13), 1e-3), min(len(which), len(band.frequencies))
    upper, pivots = _factor(*band.gram(which), share, most)
    if not len(upper):
        raise np.linalg.LinAlgError("the atoms have no energy")
    invert = lapack.dtrtri if band.real else lapack.ztrtri
    inverse = invert(upper.take(pivots, axis=1).T, lower=True)[0]
    span = product(in_precision(inverse, single), band.atoms(which[pivots], single))
    if not single:  # The Gram matrix has squared the condition number.
        span = np.linalg.qr(span.T)[0].T
        upper = span.conj() @ band.atoms(which).T
    return span, in_precision(upper.real if band.real else upper, single)
