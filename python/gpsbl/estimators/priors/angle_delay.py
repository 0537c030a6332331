"""Each beam's own delay profile, grown from the common one, and its Wiener filter.

Beam b has the covariance C_b = Σ γ_bd·a_d·a_dᴴ + σ_b²·I in the profile's basis. A step is the
profile's fixed point, with its numerator and denominator pooled over neighbouring beams and
delays. One snapshot cannot fix a γ of its own, so the ratio is divided by a shrinkage penalty and
raised to the power 3/2: what stands out grows, and what may be noise fades.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Posterior
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels import beam_filters
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_column, energies
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.delay_profile import Profile, bell, in_precision
from gpsbl.estimators.priors.plane_waves import PathSet

# Set on the simulated clusters: each step's penalty for one snapshot. Its logarithm falls with
# this power of their number.
_PENALTIES, _PENALTY_DECAY = (2.6, 1.5), 0.3
# Delays are pooled over so many cells.
_DELAY_WIDTH = 0.25
# Single precision holds up to this signal-to-noise ratio of the strongest mode in one beam.
_SINGLE_SNR = 1e6
# The answer has single precision up to this one, where rounding is 40 dB below the noise.
_SINGLE_OUTPUT_SNR = 1e9
# Independent antennas gain about the first log likelihood for each degree of freedom, by chance
# and in one snapshot. From the second on, the beams are believed whole.
_CHANCE, _BELIEVED = 0.15, 0.45
# A mode of gain g, learned from n rows, adds about the first·g·(1 − g)/n^(the second) degrees of
# freedom to the error, which the posterior does not know.
_COST_OF_LEARNING = 1.4, 0.7
# The work grows with the cube of the modes, so a profile with more than so many is taken apart.
_MOST_JOINT = 48
# A noisy or dead antenna's row is filled in from the others' up to so many times, or until those
# rows move by less than this share of one antenna's error.
_FILLS, _FILLED = 6, 0.1


class Specular(NamedTuple):
    """A band's specular paths.

    Attributes:
        paths: Where they were last seen.
        diffuse: The filters for what they leave; none if that is noise.
        noise_var: The level of the noise beside them.
        by_power: (M,), the antennas' weights in their fit, in the order of rising power.
    """

    paths: PathSet
    diffuse: "tuple[BeamFilter, ...]"
    noise_var: float
    by_power: Array


@dataclass(frozen=True, eq=False)
class BeamFilter(ABC):
    """The Wiener filter over angle and delay, for the coordinates of one profile.

    Attributes:
        levels: (B,), each σ_b² over the profile's.
        belief: The weight of this filter against the common one, from 0 to 1.
        divergence: (r,), the share of each mode's noise that passes, over all beams.
        rows: From how many antennas, over all frames, it was learned.
        gains: The chains' gains, which are taken out before the beams are formed; None for all 1.
        specular: The paths, if they promise a lower error than this filter.
        taps: In the first of the filters that were learned together, their users' strongest taps.
    """

    profile: Profile
    beams: Beams
    levels: Array
    belief: float
    divergence: Array
    rows: int
    gains: Gains | None = None
    specular: Specular | None = None
    taps: Posterior | None = None

    @cached_property
    def noise_var(self) -> float:
        """That of the noisiest beam. A transmitter's distortion comes along its own paths."""
        return self.profile.noise_var * float(self.levels.max())

    @cached_property
    def error(self) -> Array:
        """(G,), the energy of the error in a sound antenna's channel."""
        return self.error_with(np.ones(1))

    def error_with(self, weights: Array) -> Array:
        """Return the mean of `error` over the live antennas of the given weights."""
        common, live = self.profile, weights[weights > 0, None]
        cost, decay = _COST_OF_LEARNING
        share = self.divergence + cost * common.gains * (1 - common.gains) / self.rows**decay
        share = np.minimum(share, 1)
        if live.min() < 1:
            alone = common.modes / (live * common.modes + common.noise_var)
            share = np.mean(np.minimum(share / (live * share + 1 - share), alone), axis=0)
        return common.unseen + common.noise_var * (common.mode_energies @ share)

    @property
    def dtype(self) -> type:
        """The answer's, in as low a precision as will do."""
        single = self.profile.modes[-1] < _SINGLE_OUTPUT_SNR * self.profile.noise_var
        return np.complex64 if single else np.complex128

    @cached_property
    def outputs(self) -> Array:
        """The profile's, in that."""
        return self.profile.outputs.astype(self.dtype, copy=False)

    def scaled(self, factor: float) -> "BeamFilter":
        """Return the filter for a channel along the same rays, with `factor` times the power."""
        return self.under(self.profile.scaled(factor))

    @property
    @abstractmethod
    def joint_parts(self) -> "list[tuple[Array, _Joint]]":
        """The filters that it is made of, each with the (r, r′) that takes coordinates to it."""

    @abstractmethod
    def under(self, profile: Profile) -> "BeamFilter":
        """Return the filter with the same shares for each beam, of another profile's atoms."""

    @abstractmethod
    def __call__(self, coordinates: Array) -> tuple[Array, float]:
        """Return the posterior mean of (M, r), and their χ² for each antenna; r is its mean."""

    def filtered(self, seen: Array, guess: Array, weights: Array) -> tuple[Array, float, Array]:
        """Return the same and the `error`, behind the chains' gains and weights.

        Chains of low weight are filled in from the others, beginning with a `guess` at the mean.
        """
        if (gains := self.gains) is not None:
            seen, guess = gains.remove(seen), gains.remove(guess)
            weights = gains.antenna_weights(weights)
        even, enough = weights.min() == 1, _FILLED * self.profile.noise_var * self.divergence.sum()
        for _ in range(1 + _FILLS):
            last, (guess, innovation) = guess, self(filled(seen, guess, weights))
            if even or (1 - weights) ** 2 @ energies(guess - last) < enough:
                break
        errors = self.error if even else self.error_with(weights)
        return guess if gains is None else gains.apply(guess), innovation, errors


@dataclass(frozen=True, eq=False, kw_only=True)
class _Joint(BeamFilter):
    """The filter with all modes in one system for each beam.

    Attributes:
        inverse: (r, r, B), each σ_b²·C_b⁻¹; real if the profile's atoms are.
        powers: (D, B), each beam's γ over the profile's and over its `levels`.
    """

    inverse: Array
    powers: Array

    @property
    def joint_parts(self) -> "list[tuple[Array, _Joint]]":
        return [(np.eye(len(self.inverse)), self)]

    def under(self, profile: Profile) -> BeamFilter:
        single = _is_single(profile, self.levels)
        outer, powers = _outer_products(profile, single)[1], in_precision(self.powers, single)
        inverse = np.empty((len(profile.modes), len(profile.modes), len(self.levels)), outer.dtype)
        beam_filters.invert(outer, outer[:0], powers, inverse, powers)
        divergence = _divergence(profile, inverse, self.levels, self.belief)
        return replace(self, profile=profile, inverse=inverse, divergence=divergence)

    def __call__(self, coordinates: Array) -> tuple[Array, float]:
        seen = self.beams.analyse(in_precision(coordinates, self.inverse.dtype.char in "fF"))
        beam_filters.apply(self.inverse, seen, noise := np.empty_like(seen))
        innovation = (
            np.vdot(seen * (1 / self.levels).astype(seen.dtype), noise).real
            * seen.shape[1]
            / seen.size
        )
        mean = coordinates - self.beams.synthesise(noise)
        if self.belief < 1:
            mean += (1 - self.belief) * (coordinates * self.profile.gains - mean)
        return mean, float(innovation) / self.profile.noise_var


@dataclass(frozen=True, eq=False, kw_only=True)
class _ByCluster(BeamFilter):
    """The common filter, and what the filter of each cluster of delays adds to it.

    With the whitening W of each of `Profile.clusters`, the filters of those `parts` give

        C_b⁻¹ ≈ C⁻¹ + Σ W·(C_cluster,b⁻¹ − C_cluster⁻¹)·Wᴴ

    That is exact for orthogonal clusters. Where they overlap in delay, the common filter remains.
    """

    parts: list[BeamFilter]

    @property
    def joint_parts(self) -> list[tuple[Array, _Joint]]:
        pairs = zip(self.profile.clusters, self.parts, strict=True)
        return [(whitening, part.joint_parts[0][1]) for (whitening, _), part in pairs]

    @classmethod
    def of(cls, profile: Profile, parts: list[BeamFilter], gains: Gains | None) -> "_ByCluster":
        divergence, first = profile.gains.copy(), parts[0]
        for (whitening, own), part in zip(profile.clusters, parts, strict=True):
            divergence += np.abs(whitening) ** 2 @ (part.divergence - own.gains)
        sizes = [part.profile.gains.sum() + 1e-30 for part in parts]
        belief = float(np.average([part.belief for part in parts], weights=sizes))
        rest = belief, np.clip(divergence, 0, None), first.rows, gains
        return cls(profile, first.beams, first.levels, *rest, parts=parts)

    def under(self, profile: Profile) -> BeamFilter:
        pairs = zip(self.parts, profile.clusters, strict=True)
        return self.of(profile, [part.under(own) for part, (_, own) in pairs], self.gains)

    def __call__(self, coordinates: Array) -> tuple[Array, float]:
        common, (whitening, back, gains, variances) = self.profile, self.profile.to_clusters
        seen = product(coordinates, whitening.astype(coordinates.dtype, copy=False))
        innovation = _chi_square(coordinates, common.modes + common.noise_var)
        innovation -= _chi_square(seen, variances)
        change, first = seen * -gains.astype(seen.real.dtype), 0
        for part in self.parts:
            own = slice(first, first := first + len(part.profile.modes))
            filtered, more = part(seen[:, own])
            change[:, own] += filtered
            innovation += more
        mean = product(change, back.astype(coordinates.dtype, copy=False))
        return mean + coordinates * common.gains.astype(mean.real.dtype), innovation


def _chi_square(coordinates: Array, variances: Array) -> float:
    return float(by_column(coordinates) @ (1 / variances)) / len(coordinates)


def filled(seen: Array, mean: Array, weights: Array) -> Array:
    """Return rows with the noise of a sound antenna: what is missing comes from the mean."""
    return seen if weights.min() == 1 else mean + weights[:, None] * (seen - mean)


def learn(
    profile: Profile, beams: Beams, coordinates: Array, levels: Array, gains: Gains | None = None
) -> BeamFilter:
    """Return the filter for (frames·M, r), where beam b has `levels[b]` times the noise."""
    if len(profile.modes) <= _MOST_JOINT:
        return _learn_joint(profile, beams, coordinates, levels, gains)
    seen = product(coordinates, profile.to_clusters[0].astype(coordinates.dtype, copy=False))
    clusters = [own for _, own in profile.clusters]
    columns = np.split(seen, np.cumsum([len(own.modes) for own in clusters[:-1]], dtype=int), 1)
    parts = [_learn_joint(x, beams, own, levels) for x, own in zip(clusters, columns, strict=True)]
    return _ByCluster.of(profile, parts, gains)


def _learn_joint(
    profile: Profile, beams: Beams, coordinates: Array, levels: Array, gains: Gains | None = None
) -> BeamFilter:
    noise_var, size, band = profile.noise_var, len(profile.modes), profile.band
    single = _is_single(profile, levels)
    levels, (atoms, outer) = in_precision(levels, single), _outer_products(profile, single)
    seen = beams.analyse(in_precision(coordinates, single))
    seen *= (noise_var * levels) ** -0.5
    adjoint, forms = np.conjugate(atoms.T, order="C"), np.ascontiguousarray(outer.T)
    near = (
        band.places[profile.which],
        bell(_DELAY_WIDTH * band.cell),
        *beams.neighbours(single),
    )

    # The beams' γ, over the common one and over their noise.
    powers = (1 / levels)[None].repeat(len(adjoint), axis=0)
    diagonal = levels / (levels + in_precision(profile.modes / noise_var, single)[:, None])
    noise, norms = seen * diagonal, product(np.abs(adjoint) ** 2, diagonal)
    gain = np.vdot(seen, noise).real / len(seen) - np.log(diagonal).sum()
    inverse = np.empty((size, size, len(levels)), atoms.dtype)
    for penalty in _PENALTIES:
        matches = product(adjoint, noise.swapaxes(0, 1).reshape(size, -1))
        matches = matches.reshape(len(adjoint), len(seen), -1)
        beam_filters.step(matches, norms, *near, penalty ** len(seen) ** -_PENALTY_DECAY, powers)
        wanted = forms[:0] if penalty == _PENALTIES[-1] else forms
        log_determinant = beam_filters.invert(outer, wanted, powers, inverse, norms)
        beam_filters.apply(inverse, seen, noise)
    gain -= np.vdot(seen, noise).real / len(seen) + log_determinant
    gain *= len(seen) ** 0.5 / (1 - diagonal).sum()
    belief = min(max(float(gain - _CHANCE) / (_BELIEVED - _CHANCE), 0.0), 1.0)
    rest = belief, _divergence(profile, inverse, levels, belief), len(coordinates), gains
    return _Joint(profile, beams, levels, *rest, inverse=inverse, powers=powers)


def _is_single(profile: Profile, levels: Array) -> bool:
    return bool(profile.modes[-1] * len(levels) / (profile.noise_var * levels.min()) < _SINGLE_SNR)


def _divergence(profile: Profile, inverse: Array, levels: Array, belief: float) -> Array:
    passed = levels @ (1 - inverse.diagonal().real) / len(levels)
    return belief * passed + (1 - belief) * profile.gains


def _outer_products(profile: Profile, single: bool) -> tuple[Array, Array]:
    """Return the atoms at their power over the noise, and their packed outer products."""
    atoms = in_precision(profile.atoms * np.sqrt(profile.powers / profile.noise_var), single)
    outer = np.empty((len(atoms) * (len(atoms) + 1) // 2, atoms.shape[1]), atoms.dtype)
    beam_filters.outer_products(atoms, outer)
    return atoms, outer
