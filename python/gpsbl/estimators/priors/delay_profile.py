"""A power delay profile (PDP) in one band: its eigenvectors, its Wiener filter, its clusters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, wraps
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack

from gpsbl.checks import Array
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors.band import Band

# Beyond a comb's period a channel has about so many times the power of the quarter before. This
# share of the users is early, with any share of their power.
_TAIL, _EARLY_USERS = 3.0, 0.1
# A run of delays is cut in two if its atoms fill more than so many cells. On 3276 subcarriers
# that adds 0.4 % to the error.
_CLUSTER_CELLS = 24
# Eigenvectors are dropped below this signal-to-noise ratio.
WEAKEST_MODE = 0.11
# Single precision serves the interpolation up to this one, of the strongest mode.
_SINGLE_OUTPUT_SNR = 2e5
_EIGH = {"f": lapack.ssyevd, "d": lapack.dsyevd, "F": lapack.cheevd, "D": lapack.zheevd}
# What a `Profile` has worked out that holds at any scale.
_SCALE_FREE = {"outputs", "mode_energies", "wrapped", "owned", "_responses", "_complement"}
_OF_A_BAND = {"_single", "_double", "_beside"}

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

    def in_band(self, other: Band) -> "Profile":
        """Return the profile in another band of the same model. The two are `alike`."""
        ramp = (other.ramp * self.band.ramp.conj()).astype(self.basis.dtype)
        profile = replace(self, band=other, basis=self.basis * ramp[:, None])
        vars(profile)["_common"] = self._common
        return profile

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
        if rank == size:
            return units.T
        return multiply("L", "N", *reflect(basis, room)[:2], units, room)[0].T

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
            shares, vectors = eigh(white.conj().T @ white)
            shares = np.clip(shares, 1e-12, self.gains[-1])
            snrs = shares / (1 - shares)
            kept = np.append(snrs[:-1] >= min(WEAKEST_MODE, self.modes[0] / self.noise_var), True)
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


def rescaled(
    lasts: Sequence[Profile], growth: float, noise_var: float, snapshots: float
) -> list[Profile]:
    """Return profiles that are `alike` at `growth` times the power, with the same bases."""
    first, (rows, energy), profiles = lasts[0], lasts[0].learned_on, []
    common = {name: first._common[name] for name in _SCALE_FREE & first._common.keys()}
    powers, modes = first.powers * growth, first.modes * growth
    for last in lasts:
        rest = last.atoms, noise_var, snapshots, (rows, energy * growth)
        profiles.append(one := Profile(last.band, last.which, powers, last.basis, modes, *rest))
        bases = {name: vars(last)[name] for name in _OF_A_BAND & vars(last).keys()}
        vars(one).update(bases, _common=common)
    return profiles


def in_precision(values: Array, single: bool) -> Array:
    """Return contiguous real or complex values in single or else in double precision."""
    return np.ascontiguousarray(values, ("df", "DF")[values.dtype.kind == "c"][single])


@lru_cache(64)
def bell(width: float) -> Array:
    """Return a Gaussian weight for each distance in steps. The last one is 0."""
    return np.append(np.exp(-0.5 * (np.arange(int(5 * width) + 1) / width) ** 2), 0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Return a Hermitian matrix's rising eigenvalues and its eigenvectors, in its precision."""
    values, vectors, failed = _EIGH[matrix.dtype.char](matrix)
    if failed:
        raise np.linalg.LinAlgError("the profile's eigenvalues did not converge")
    return values, vectors
