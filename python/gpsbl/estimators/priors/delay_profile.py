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
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, wraps
from itertools import compress, pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack

from gpsbl.checks import Array
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.kernels import profile_steps
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import energies, median
from gpsbl.estimators.priors.band import Band, Periodogram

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
# Atoms, and then eigenvectors, are dropped below these signal-to-noise ratios.
_WEAKEST_ATOM, _WEAKEST_MODE = 0.03, 0.11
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
# Beyond a comb's period a channel has about so many times the power of the quarter before. This
# share of the users is early, with any share of their power.
_TAIL, _EARLY_USERS = 3.0, 0.1
# A run of delays is cut in two if its atoms fill more than so many cells. On 3276 subcarriers
# that adds 0.4 % to the error.
_CLUSTER_CELLS = 24
# Single precision serves the steps up to this signal-to-noise ratio over all values, and the
# interpolation up to the second, of the strongest mode.
_SINGLE_SNR, _SINGLE_OUTPUT_SNR = 1e5, 2e5
# With more than so many rows for each dimension, the steps take a factor of their covariance.
_MOST_ROWS = 8
_EIGH = {"f": lapack.ssyevd, "d": lapack.dsyevd, "F": lapack.cheevd, "D": lapack.zheevd}
# What a `Profile` has worked out that holds at any scale.
_SCALE_FREE = {"outputs", "mode_energies", "wrapped", "owned", "_responses", "_complement"}
_OF_A_BAND = {"_single", "_double", "_beside"}
# A part whose noise differs from the others' by this factor is learned by itself.
_OTHER_NOISE = 2.0

_Value = TypeVar("_Value")


def _shared(method: "Callable[[Profile], _Value]") -> "cached_property[_Value]":
    """A cached property that is worked out once for all profiles that are `alike`."""

    @wraps(method)
    def get(self: "Profile") -> _Value:
        if method.__name__ not in self._common:
            self._common[method.__name__] = method(self)
        return self._common[method.__name__]

    return cached_property(get)


@dataclass(frozen=True, eq=False)
class Profile:
    """A band's covariance: its values are `basis`·c + noise, with independent c.

    Attributes:
        band: The band.
        which: (D,), its atoms that have power, and `powers` their γ.
        basis: (N, r), orthonormal.
        modes: (r,), the variances of c.
        atoms: (r, D), the atoms in that basis; real if the band's inner products are.
        noise_var: σ², with all that no path explains.
        snapshots: As in `Periodogram`.
        learned_on: How many rows it was learned on, and the mean energy of their c + noise.
    """

    band: Band
    which: Array
    powers: Array
    basis: Array
    modes: Array
    atoms: Array
    noise_var: float
    snapshots: float
    learned_on: tuple[int, float]
    _common: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def _like(self, other: "Profile") -> "Profile":
        """Share all that does not depend on the band with the other, and return this one."""
        vars(self)["_common"] = other._common
        return self

    def bases(self, dtype: np.dtype) -> tuple[Array, Array]:
        """Return the (N, r) that takes rows of values to c + noise, and the (r, N) back."""
        return self._single if dtype == np.complex64 else self._double

    @cached_property
    def _double(self) -> tuple[Array, Array]:
        return self._both_ways(np.complex128)

    @cached_property
    def _single(self) -> tuple[Array, Array]:
        return self._both_ways(np.complex64)

    def _both_ways(self, dtype: type) -> tuple[Array, Array]:
        analysis = np.conjugate(self.basis, dtype=dtype, order="C")
        return analysis, np.ascontiguousarray(self.basis.T, dtype)

    def inside(self, values: Array) -> Array:
        """Return the part of (rows, N) in the basis's span, by the narrower of it and the rest."""
        if 2 * len(self.modes) <= len(self.basis):
            analysis, synthesis = self.bases(values.dtype)
            return product(product(values, analysis), synthesis)
        if (kind := values.dtype.char) not in self._beside:
            rest = self._complement * self.band.ramp
            self._beside[kind] = np.conjugate(rest.T, dtype=kind, order="C"), rest.astype(kind, "C")
        analysis, synthesis = self._beside[kind]
        return values - product(product(values, analysis), synthesis)

    @cached_property
    def _beside(self) -> dict[str, tuple[Array, Array]]:
        """As `bases`, for what is orthogonal to them, by the type's character."""
        return {}

    @_shared
    def _complement(self) -> Array:
        """(N − r, N), orthonormal rows beside the basis, in the band's model."""
        basis = self.basis * self.band.ramp.conj()[:, None].astype(self.basis.dtype)
        reflect, multiply = lapack.get_lapack_funcs(("geqrf", "unmqr"), (basis,))
        (size, rank), room = basis.shape, 64 * len(basis)
        units = np.eye(size, size - rank, -rank, basis.dtype)
        return (
            multiply("L", "N", *reflect(basis, room)[:2], units, room)[0].T
            if units.size
            else units.T
        )

    @_shared
    def gains(self) -> Array:
        """(r,), the Wiener filter's."""
        return self.modes / (self.modes + self.noise_var)

    @_shared
    def outputs(self) -> Array:
        """(G, r, subcarriers): the mean of each user's channel given c, which interpolates too."""
        responses = self.band.responses(self.which, single=self._coarse)
        if self.band.alias is not None and self.wrapped.any():
            late = np.flatnonzero(self.wrapped)
            responses[late] *= 1 + np.outer(self.wrapped[late], self.band.alias - 1)
        return self._through(responses)

    @_shared
    def wrapped(self) -> Array:
        """(D,), the probability that an early path is a late one, a period of the comb later.

        The pilots cannot tell. But a channel that lasts to the end of the period goes on beyond it,
        with about the power that it had there, whereas a user is seldom early.
        """
        band, which, shares = self.band, self.which, self.powers / self.powers.sum()
        early = band.early[which]
        if band.alias is None or not early.any():
            return np.zeros(len(which))
        last = shares @ band.at_the_end[which]
        expected = _TAIL * min(last, shares @ band.in_second_half[which] - last)
        late = math.exp(-(shares @ early) / expected) / expected if expected > 0 else 0.0
        chances = early * late / (late + _EARLY_USERS * band.early_odds[which] + 1e-300)
        return chances * (chances > 1e-3)

    def channels(self, means: Array, out: list[tuple[Array, int]], at_pilots: bool = False) -> None:
        """Write each user's channel for (M, r) into its array of M rows, from its column on.

        With `at_pilots` they are the channels at the band's values only.
        """
        if len(out) == 1 and at_pilots:
            product(means, self.bases(means.dtype)[1] * self.band.unsent[means.dtype.char], *out[0])
            return
        if len(out) == 1:
            product(means, self.outputs[0], *out[0])
            return
        # A user has far fewer atoms than all have modes.
        weights, *responses = self._responses
        gains = product(weights, means.T)
        for own, place in zip(self.owned, out, strict=True):
            product(gains[own].T, responses[at_pilots][own], *place)

    @_shared
    def _responses(self) -> tuple[Array, ...]:
        """The (D, r) that take c to the atoms' gains, and the atoms on all tones and at pilots."""
        both = [self.band.responses(self.which, x, self._coarse) for x in (False, True)]
        return in_precision(self._weights.T, self._coarse), *both

    @property
    def _weights(self) -> Array:
        return self.atoms.conj() * (self.powers / self.modes[:, None])

    @property
    def _coarse(self) -> bool:
        """Whether single precision will do for the channels."""
        return bool(self.modes[-1] < _SINGLE_OUTPUT_SNR * self.noise_var)

    def _through(self, responses: Array) -> Array:
        weights = in_precision(self._weights, responses.dtype == np.complex64)
        outputs = np.empty((len(self.owned), len(weights), responses.shape[1]), responses.dtype)
        for own, output in zip(self.owned, outputs, strict=True):
            product(weights[:, own], responses[own], output)
        return outputs

    @_shared
    def owned(self) -> list[slice]:
        """Each user's part of the atoms."""
        ends = np.searchsorted(self.band.owner[self.which], np.arange(len(self.band.pilots) + 1))
        return [slice(*pair) for pair in pairwise(ends.tolist())]

    @_shared
    def mode_energies(self) -> Array:
        """(G, r): the energy that each mode has in each user's channel."""
        users, size, tones = self.outputs.shape
        return energies(self.outputs.reshape(-1, tones)).reshape(users, size)

    @_shared
    def user_powers(self) -> Array:
        """(G,), the sum of each user's γ."""
        return np.bincount(self.band.owner[self.which], self.powers, len(self.band.pilots))

    @_shared
    def strongest_taps(self) -> Array:
        """(r, G): each user's strongest atom at unit length, or 0 if it has none."""
        taps = np.zeros((len(self.modes), len(self.owned)), self.basis.dtype)
        for user, own in enumerate(self.owned):
            if own.stop > own.start:
                atom = self.atoms[:, own.start + self.powers[own].argmax()]
                taps[:, user] = atom / math.sqrt(np.vdot(atom, atom).real)
        return taps

    @_shared
    def clusters(self) -> "list[tuple[Array, Profile]]":
        """The profile of each run of delays, and the (r, r′) that takes rows of c + noise to it.

        The other runs count as noise there, which that matrix whitens. Runs that are apart in
        delay lose nothing by it, so they end with each user and where its PDP is weakest.
        """
        scale, parts = (self.modes + self.noise_var) ** -0.5, []
        single = self.basis.dtype == np.complex64
        for own in (run for user in self.owned for run in self._runs(user.start, user.stop)):
            white = scale[:, None] * self.atoms[:, own] * np.sqrt(self.powers[own])
            shares, vectors = _eigh(white.conj().T @ white)
            shares = np.clip(shares, 1e-12, self.gains[-1])
            snrs = shares / (1 - shares)
            kept = np.append(snrs[:-1] >= min(_WEAKEST_MODE, self.modes[0] / self.noise_var), True)
            lengths = np.sqrt(self.noise_var / (shares * (1 - shares)))[kept]
            whitening = scale[:, None] * (white @ vectors[:, kept]) * lengths
            alone = replace(
                self,
                which=self.which[own],
                powers=self.powers[own],
                basis=product(in_precision(whitening.T, single), self.basis.T).T,
                modes=snrs[kept] * self.noise_var,
                atoms=whitening.conj().T @ self.atoms[:, own],
            )
            parts.append((whitening.conj(), alone))
        return parts

    @_shared
    def to_clusters(self) -> tuple[Array, Array, Array, Array]:
        """The matrices of all `clusters` side by side, the adjoint, their gains and variances."""
        matrices, alone = zip(*self.clusters, strict=True)
        joined = np.hstack(matrices).astype(self.basis.dtype)
        modes = np.concatenate([one.modes for one in alone])
        variances = modes + self.noise_var
        return joined, np.conjugate(joined.T, order="C"), modes / variances, variances

    def _runs(self, first: int, last: int) -> list[slice]:
        if last - first <= _CLUSTER_CELLS * self.band.cell:
            return [slice(first, last)] * (last > first)
        places = self.band.places[self.which[first:last]]
        near = bell(self.band.cell).take(np.abs(places[:, None] - places), mode="clip")
        about = near @ self.powers[first:last]
        least = (last - first) // 4
        cut = first + least + int(np.argmin(about[least:-least]))
        return self._runs(first, cut) + self._runs(cut, last)

    def scaled(self, factor: float) -> "Profile":
        """Return the profile of a channel with `factor` times the power, in the same noise.

        Its `clusters` keep their whitening, which holds as far as they are apart in delay.
        """
        other = replace(self, powers=self.powers * factor, modes=self.modes * factor)
        known = self._common
        other._common.update({name: known[name] for name in _SCALE_FREE & known.keys()})
        if "clusters" in known:
            other._common["clusters"] = [(w, own.scaled(factor)) for w, own in self.clusters]
        return other

    def log_evidence(self, coordinates: Array) -> float:
        """Return the log likelihood ratio of this profile against noise alone, for (rows, r)."""
        explained = np.sum(np.abs(coordinates) ** 2 @ self.gains) / self.noise_var
        return float(explained + len(coordinates) * np.log1p(-self.gains).sum())

    @_shared
    def unseen(self) -> Array:
        """(G,), the energy of each user's channel of which c says nothing."""
        return np.maximum(self.user_powers * self.band.width - self.mode_energies @ self.modes, 0)


def alike(profiles: Sequence[Profile]) -> list[list[int]]:
    """Return the indices of the profiles, in the sets that were learned as one."""
    sets: dict[int, list[int]] = {}
    for index, one in enumerate(profiles):
        sets.setdefault(id(one._common), []).append(index)
    return list(sets.values())


def learn(
    bands: Sequence[Band], values: Array, lasts: Sequence[Profile], known: float | None
) -> list[Profile]:
    """Return the profile of the group's (rows, values) in bands of one model, or in their parts.

    It starts from the bands' `lasts`, if there are any, and adds the paths that those leave.
    `known` is the level of the thermal noise, if it is known.
    """
    band, last, own = bands[0], lasts[0] if lasts else None, values[:, bands[0].rows]
    ramps = [(other.ramp * band.ramp.conj()) for other in bands[1:]]
    if ramps:
        pairs = zip(bands[1:], ramps, strict=True)
        own = np.vstack([own, *(values[:, b.rows] * x.conj().astype(own.dtype) for b, x in pairs)])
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
            return _rescaled(lasts, growth, max(level, known or 0), periodogram.snapshots)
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
    if not ramps:
        return [first]
    bases = (first.basis * ramp[:, None].astype(first.basis.dtype) for ramp in ramps)
    others = zip(bases, bands[1:], strict=True)
    return [first, *(replace(first, basis=x, band=other)._like(first) for x, other in others)]


def _sets(parts: list[Band], values: Array) -> list[list[Band]]:
    """Return the parts in sets of one model and of about one noise level."""
    sets, odd = [], []
    for model in dict.fromkeys(part.model for part in parts):
        same = [part for part in parts if part.model is model]
        if len(same) > 1:
            floors = np.array([part.periodogram(values[:, part.rows]).floor for part in same])
            apart = np.abs(np.log(floors / median(floors))) > math.log(_OTHER_NOISE)
            odd += [[part] for part in compress(same, apart)]
            same = list(compress(same, ~apart))
        sets += [same] * bool(same)
    return sets + odd


def _rescaled(
    lasts: Sequence[Profile], growth: float, noise_var: float, snapshots: float
) -> list[Profile]:
    first, (rows, energy), profiles = lasts[0], lasts[0].learned_on, []
    common = {name: first._common[name] for name in _SCALE_FREE & first._common.keys()}
    powers, modes = first.powers * growth, first.modes * growth
    for last in lasts:
        rest = last.atoms, noise_var, snapshots, (rows, energy * growth)
        profiles.append(one := Profile(last.band, last.which, powers, last.basis, modes, *rest))
        bases = {name: vars(last)[name] for name in _OF_A_BAND & vars(last).keys()}
        vars(one).update(bases, _common=common)
    return profiles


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
    modes, vectors = _eigh(product(atoms, in_precision(adjoint * powers[:, None], single)))
    modes = np.maximum(modes.astype(float), 1e-6 * NOISE_FLOOR)
    first = min(int(modes.searchsorted(_WEAKEST_MODE * noise_var)), len(modes) - 1)
    vectors = vectors[:, first:]
    learned_on = rows, float(energies(product(seen, vectors)).sum()) / rows
    atoms = in_precision(product(vectors.conj().T, atoms), False)
    rest = modes[first:], atoms, float(noise_var), snapshots, learned_on
    return Profile(band, which[keep], powers, product(vectors.T, span).T, *rest)


def in_precision(values: Array, single: bool) -> Array:
    """Return contiguous real or complex values in single or else in double precision."""
    return np.ascontiguousarray(values, ("df", "DF")[values.dtype.kind == "c"][single])


@lru_cache(64)
def bell(width: float) -> Array:
    """Return a Gaussian weight for each distance in steps. The last one is 0."""
    return np.append(np.exp(-0.5 * (np.arange(int(5 * width) + 1) / width) ** 2), 0)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors, failed = _EIGH[matrix.dtype.char](matrix)
    if failed:
        raise np.linalg.LinAlgError("the profile's eigenvalues did not converge")
    return values, vectors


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
    return in_precision(
        _factor(covariance.ravel(), size * columns, columns, share, size)[0], single
    )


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
