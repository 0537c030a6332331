"""How the channel moves between a frame's pilot symbols: the higher terms of its time basis.

Each term has the delays of the mean channel, so it lives in the same profile's basis, with a power
of its own for each user. It joins the signal subspace if it passes a likelihood ratio test.
Frames are (M, S, F).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator, Group
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_column, by_row, energies
from gpsbl.estimators.priors.delay_profile import Profile

# A term counts from this log likelihood ratio on, which noise reaches about once in 10⁴ tests.
_SIGNIFICANT = 7.0
# The signal-to-noise ratios that are tried for a term's strongest mode.
_SNRS = np.geomspace(0.1, 1e9, 24)
# A term shows its own noise level if it has so many values outside the profile's basis.
_ENOUGH_FREE = 8
# Motion of which less than this share shows outside the mean channels' subspace is taken for them.
_VISIBLE = 0.02
# Inter-carrier interference (ICI) is left alone below this share of the noise.
_NEGLIGIBLE = 0.05
# The slopes are contradicted if the ICI is below this share of theirs by so many deviations.
_BORNE_OUT, _SIGMAS = 0.5, 3.0
# A term leaves out the modes below this signal-to-noise ratio.
_WEAKEST_MODE = 0.05


@dataclass(frozen=True, eq=False)
class Span:
    """The frames that some `parts` can make: each a profile's basis times one term in time."""

    operator: GridOperator
    parts: list[tuple[Profile, int]]

    def values(self, frames: Array) -> list[Array]:
        """Return each part's (M, N)."""
        return [group.gather(frames, p.band.rows) for p, group in self._groups]

    def coordinates(self, frames: Array) -> list[Array]:
        """Return each part's (M, r)."""
        pairs = zip(self.parts, self.values(frames), strict=True)
        return [product(values, p.bases(values.dtype)[0]) for (p, _), values in pairs]

    def frames(self, coordinates: list[Array], slopes: bool = False) -> Array:
        """Return the adjoint of `coordinates`, or with `slopes` its change in one sample."""
        rows, dtype, operator = len(coordinates[0]), coordinates[0].dtype, self.operator
        frames = np.zeros((rows, *operator.pilots.shape[1:]), dtype)
        for (p, term), own in zip(self.parts, coordinates, strict=True):
            group = operator.term(p.band.number, term, slopes)
            group.scatter(product(own, p.bases(dtype)[1]), frames, p.band.rows)
        return frames

    def outside(self, frames: Array) -> Array:
        """Return what orthogonal parts leave of the frames."""
        rest = frames.copy()
        for p, group in self._groups:
            group.scatter(p.inside(group.gather(frames, p.band.rows)), rest, p.band.rows, -1)
        return rest

    def has_bases_of(self, other: "Span") -> bool:
        """Return whether the other's profiles are these, but for their scale."""
        return [id(p.basis) for p, _ in self.parts] == [id(p.basis) for p, _ in other.parts]

    def split(self, joined: Array) -> list[Array]:
        """Return each part's share of the last axis."""
        return np.split(joined, np.cumsum([len(p.modes) for p, _ in self.parts])[:-1], axis=-1)

    @cached_property
    def _groups(self) -> list[tuple[Profile, Group]]:
        return [(p, self.operator.term(p.band.number, term)) for p, term in self.parts]


@dataclass(frozen=True, eq=False)
class Terms:
    """Higher terms, as they show outside the subspace of the mean channels.

    Under a cover code, or where a group's symbols cannot be combined, the two overlap.
    """

    still: Span
    moving: Span

    @cached_property
    def gram(self) -> Array | None:
        """(R, R), for rows of joined coordinates; None for the identity."""
        if self.still.operator.orthogonal_terms:
            return None
        size = sum(len(p.modes) for p, _ in self.moving.parts)
        units = self.moving.split(np.eye(size, dtype=np.complex128))
        return np.hstack(self.moving.coordinates(self.still.outside(self.moving.frames(units))))

    @cached_property
    def inverse(self) -> Array:
        """The pseudo-inverse of a `gram`."""
        assert self.gram is not None
        values, vectors = np.linalg.eigh(self.gram)
        vectors = vectors[:, values > _VISIBLE]
        return vectors / values[values > _VISIBLE] @ vectors.conj().T

    @cached_property
    def visibility(self) -> list[Array]:
        """Each part's (2, r): the shares of a mode, and of the noise, in its `least_squares`."""
        if self.gram is None:
            return [np.ones((2, len(p.modes))) for p, _ in self.moving.parts]
        shares = np.sum(self.gram * self.inverse.T, axis=1), self.inverse.diagonal()
        return self.moving.split(np.array(shares).real)

    def least_squares(self, rest: Array) -> list[Array]:
        """Return the coordinates of frames that lie outside the mean channels' subspace."""
        seen = self.moving.coordinates(rest)
        if self.gram is None:
            return seen
        return self.moving.split(np.hstack(seen) @ self.inverse.astype(rest.dtype))

    def measured(self, frame: Array, weights: Array) -> tuple[list[Array], list[float]]:
        """Return the `least_squares` of any frame, and the level of the noise beside each part."""
        seen = None
        if self.gram is not None:
            seen, frame = self.least_squares(rest := self.still.outside(frame)), self.outside(rest)
        parts = zip(self.moving.parts, self.moving.values(frame), strict=True)
        found = [_projected(*part, values, weights) for part, values in parts]
        return seen or [own for own, _ in found], [level for _, level in found]

    def outside(self, rest: Array) -> Array:
        """Return what the terms leave of such frames."""
        inside = self.moving.frames(self.least_squares(rest))
        return rest - (inside if self.gram is None else self.still.outside(inside))


@dataclass(frozen=True, eq=False)
class Motion:
    """The posterior of the terms that stand out.

    Attributes:
        snrs: Each part's (r,), the variances of its coordinates over its noise level.
        levels: Those noise levels.
        means: Each part's (M, r) posterior means.
        ici: As much of the ICI which the terms' slopes imply as the frame bears out, if it matters.
        aliased: Whether the frame's ICI contradicts the slopes, as it does if the channel turns
            faster than the pilots can follow.
    """

    terms: Terms
    snrs: list[Array]
    levels: list[float]
    means: list[Array]
    ici: Array | None = None
    aliased: bool = False

    @cached_property
    def frames(self) -> Array:
        """What the terms add to the frame, with their ICI."""
        frames = self.terms.moving.frames(self.means)
        return frames if self.ici is None else frames + self.ici

    @cached_property
    def ici_energy(self) -> float:
        """That of the ICI which the terms' slopes imply, each by itself, over all antennas."""
        operator, total = self.terms.still.operator, 0.0
        for (profile, term), own in zip(self.terms.moving.parts, self.means, strict=True):
            basis = operator.bases[profile.band.number]
            total += basis.slopes[term] ** 2 @ basis.shares * np.vdot(own, own).real
        return float(total) * operator.grid.fft_size**2 / 12

    @property
    def apart(self) -> bool:
        """Whether the `frames` leave the values of the mean channels as they are."""
        return self.ici is None and self.terms.still.operator.orthogonal_terms

    @cached_property
    def dimensions(self) -> int:
        """How many of an antenna's values the terms take up."""
        return round(sum(float(shares[0].sum()) for shares in self.terms.visibility))

    @cached_property
    def gains(self) -> Array:
        """The Wiener filter's, of all parts."""
        return 1 - 1 / (1 + np.concatenate(self.snrs))

    @property
    def error(self) -> float:
        """The predicted energy of the error in one antenna's `frames`."""
        return float(self.gains @ np.repeat(self.levels, [len(own) for own in self.snrs]))


def follow(still: Span, frame: Array, weights: Array) -> Motion | None:
    """Return the motion in a frame with antennas of these `weights`, or None if none shows."""
    operator, orthogonal = still.operator, still.operator.orthogonal_terms
    rest = left = frame if orthogonal else still.outside(frame)
    found, tried, terms = [], still.parts, None
    while tried := [(p, q + 1) for p, q in tried if q + 1 < operator.terms[p.band.number]]:
        if terms and not orthogonal:
            left = terms.outside(rest)
        taken = []
        for (profile, term), values in zip(tried, Span(operator, tried).values(left), strict=True):
            seen, level = _projected(profile, term, values, weights)
            if (snrs := _snrs(profile, seen, level, weights)) is not None:
                first = int(np.argmax(snrs > _WEAKEST_MODE))
                found.append(((_from(profile, first), term), snrs[first:], level, seen[:, first:]))
                taken.append((profile, term))
        if tried := taken:
            terms = Terms(still, Span(operator, [one[0] for one in found]))
    if terms is None:
        return None
    _, all_snrs, levels, coordinates = (list(column) for column in zip(*found, strict=True))
    if terms.gram is None:
        pairs = zip(coordinates, all_snrs, strict=True)
        means = [x * (1 - 1 / (1 + weights[:, None] * snrs)).astype(x.dtype) for x, snrs in pairs]
    else:
        system = terms.gram + np.diag(1 / (np.concatenate(all_snrs) + NOISE_FLOOR))
        joined = np.linalg.solve(system.T, np.hstack(terms.moving.coordinates(rest)).T).T
        means = terms.moving.split(by_row(joined.astype(frame.dtype), weights > 0))
    return _with_ici(Motion(terms, all_snrs, levels, means), frame)


def _from(profile: Profile, first: int) -> Profile:
    """Return the profile without its modes before the `first`."""
    basis, modes, atoms = profile.basis[:, first:], profile.modes[first:], profile.atoms[first:]
    return replace(profile, basis=basis, modes=modes, atoms=atoms) if first else profile


def _projected(profile: Profile, term: int, values: Array, weights: Array) -> tuple[Array, float]:
    """Return a term's (M, r) coordinates, and the level of the noise beside them.

    It may differ from the profile's, since pilots that repeat are distorted alike.
    """
    # Where the symbols cannot be combined, the lower terms have been taken from the same values.
    terms = 1 + term * (len(profile.band.group.places) == 1)
    seen, free = (
        product(values, profile.bases(values.dtype)[0]),
        values.shape[1] - terms * len(profile.modes),
    )
    if free < _ENOUGH_FREE:
        return seen, profile.noise_var
    whole, inside = float(weights @ energies(values)), float(weights @ energies(seen))
    rounding = 4 * float(np.finfo(values.dtype).eps) * whole
    return seen, max(
        max(whole - inside, rounding) / (free * np.count_nonzero(weights)), NOISE_FLOOR
    )


def _snrs(profile: Profile, seen: Array, level: float, weights: Array) -> Array | None:
    """Return each mode's signal-to-noise ratio in a term, or None if no user's stands out."""
    live, (size, rank) = np.count_nonzero(weights), profile.basis.shape
    powers = by_column(seen, weights) / (live * level)
    # Distortion has fewer independent rows than antennas, and the level is itself uncertain.
    rows = min(profile.snapshots, live) * max(1 - rank / size, 1 / 2)
    shapes = profile.mode_energies * profile.modes
    tried = _SNRS[:, None, None] * (shapes / (shapes.max(axis=1, keepdims=True) + 1e-300))
    evidence = rows * (tried / (1 + tried) @ powers - np.log1p(tried).sum(axis=2))
    users = np.flatnonzero(evidence.max(axis=0) > _SIGNIFICANT)
    if not users.size:
        return None
    # Each delay has a Doppler spread of its own, so a mode may show more than its user's share.
    return np.maximum(tried[evidence.argmax(axis=0)[users], users].sum(axis=0), powers / 2 - 1)


def _with_ici(motion: Motion, frame: Array) -> Motion:
    """Add as much of the slopes' ICI as the frame bears out. A step between symbols causes none."""
    operator, terms = motion.terms.still.operator, motion.terms
    level = max(motion.levels)
    if motion.ici_energy < _NEGLIGIBLE * level * len(frame) * operator.used:
        return motion
    ici = operator.ici(terms.moving.frames(motion.means, slopes=True) * operator.grid.fft_size)
    shown = terms.outside(terms.still.outside(ici)) * ~operator.unused
    energy = float(energies(shown).sum()) + 1e-300
    share = float(np.vdot(shown, frame).real) / energy
    # What the slopes miss of the ICI is alike at all antennas.
    aliased = share + _SIGMAS * (level * len(frame) / (2 * energy)) ** 0.5 < _BORNE_OUT
    ici *= min(max(share, 0), 1)
    return replace(motion, ici=ici, aliased=aliased)
