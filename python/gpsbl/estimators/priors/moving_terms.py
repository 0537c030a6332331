"""The higher terms in time of the default estimator: filtered over angle and delay.

A term is weaker than the mean channel but comes along the same rays, so it gets the mean channel's
filter at its own power. The first term is estimated even if it did not pass the rounds' test.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.priors.angle_delay import BeamFilter
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.delay_profile import Profile, alike
from gpsbl.estimators.priors.doppler import Doppler, Moments
from gpsbl.estimators.priors.motion import Span, Terms
from gpsbl.estimators.priors.time_axis import STILL

# A user's motion is not measured if less than this share of it can be told from the mean channels.
_VISIBLE = 0.5
# A term is left at zero if no filter could take more than this share off the channel's error.
_WORTHWHILE = 0.02


class _Bands(NamedTuple):
    """The terms, from the first on, in bands whose profiles were learned as one.

    Attributes:
        seen: (Q, bands, M, r), by least squares.
        noise: (Q, r), the variances of their noise.
        visible: (r,), the share of each mode that shows in the second.
    """

    profiles: list[Profile]
    seen: Array
    noise: Array
    visible: Array


@dataclass(frozen=True, eq=False)
class MovingTerms:
    """A `TermEstimator`, for a posterior. The `deviations` need the filters of its profiles."""

    posterior: Posterior
    filters: list[BeamFilter]

    def moments(self, user: int) -> Moments:
        if not (bands := self._bands_of(user)):
            return STILL
        weights, count = self.posterior.message.weights, len(bands[0][0].seen)
        gram, variance = np.zeros((count, count), np.complex128), np.zeros(count)
        live, visible, whole = np.count_nonzero(weights), 0.0, 0.0
        # A channel within the user's unambiguous delays is known from every so many subcarriers.
        operator = self.posterior.message.operator
        first, last = operator.reach[user].tolist()
        spacing = (int(operator.bins[-1]) + 1) / len(operator.bins)
        step = max(round(operator.grid.fft_size / (spacing * (last - first))), 1)
        for band, index in bands:
            profile, parts = band.profiles[0], len(band.profiles)
            outputs, gains = profile.outputs[index, :, ::step], profile.gains
            form = product(outputs, outputs.conj().T) * (gains[:, None] * (gains * step))
            rows = band.seen * np.sqrt(weights)[:, None]
            formed = (rows.reshape(-1, len(form)) @ form).reshape(count, -1)
            gram += formed @ rows.reshape(count, -1).conj().T
            gram.flat[:: count + 1] -= live * parts * band.noise @ form.diagonal().real
            squares = (band.noise @ (form.real**2 + form.imag**2) * band.noise).sum(axis=1)
            variance += squares * parts * live**2 / min(profile.snapshots, live)
            powers = profile.mode_energies[index] * (parts * profile.modes)
            visible, whole = visible + band.visible @ powers, whole + powers.sum()
        return Moments(gram, np.sqrt(variance)) if visible > _VISIBLE * whole else STILL

    def deviations(self, user: int, doppler: Doppler) -> tuple[Array, Array]:
        weights, tones = self.posterior.message.weights, len(self.posterior.message.operator.bins)
        dtype = np.result_type(*(one.dtype for one in self.filters))
        terms = np.zeros((doppler.terms - 1, len(weights), tones), dtype)
        errors = np.zeros(len(terms))
        for band, index in self._bands_of(user):
            profile, share_of_band = band.profiles[0], len(band.profiles) / tones
            (beams,) = (one for one in self.filters if one.profile is profile)
            powers = profile.mode_energies[index] * profile.modes
            reach = profile.mode_energies[index] * profile.gains + 1e-300
            noise = band.noise @ reach / (reach.sum() * profile.noise_var)
            for term, share in enumerate(doppler.regression[1:], 1):
                level = noise[term] + abs(share) ** 2 * noise[0] + 1e-12
                factor = doppler.powers[term] / level
                # At best, all of a mode's power is in one beam.
                snrs = profile.modes * (factor * len(weights) / profile.noise_var)
                most = doppler.powers[term] * (powers @ (snrs / (1 + snrs)))
                if most <= _WORTHWHILE * beams.error[index]:
                    whole = powers.sum() + profile.unseen[index]
                    errors[term - 1] += doppler.powers[term] * whole * share_of_band
                    continue
                own = beams.scaled(factor)
                lefts, out = band.seen[term] - share * band.seen[0], terms[term - 1]
                for part, left in zip(band.profiles, lefts.astype(dtype), strict=True):
                    mean, _, error = own.filtered(left, left * own.profile.gains, weights)
                    mean = (mean * (weights > 0)[:, None]).astype(dtype)
                    product(mean, beams.outputs[index], out, part.band.tones.start)
                    errors[term - 1] += error[index] * level / tones
        return terms, errors

    def _bands_of(self, user: int) -> list[tuple[_Bands, int]]:
        """Return the user's bands, and its place in their group."""
        groups = (band.profiles[0].band.group.users.tolist() for band in self._bands)
        pairs = zip(self._bands, groups, strict=True)
        return [(band, users.index(user)) for band, users in pairs if user in users]

    @cached_property
    def _bands(self) -> list[_Bands]:
        message, still = self.posterior.message, self.posterior.span
        operator, motion = message.operator, message.motion
        counts = [min(most, 2) for most in operator.terms]
        for profile, term in motion.terms.moving.parts if motion else ():
            counts[profile.band.number] = max(counts[profile.band.number], term + 1)
        parts = [(p, term) for p, _ in still.parts for term in range(1, counts[p.band.number])]
        terms = Terms(still, Span(operator, parts))
        frame = message.mean if motion is None or motion.ici is None else message.mean - motion.ici
        seen, levels = terms.measured(frame, message.weights)
        bands, profiles = [], self.posterior.profiles
        for same in alike(profiles):
            own = [[i for i, (p, _) in enumerate(parts) if p is profiles[band]] for band in same]
            if not own[0]:
                continue
            rows, first = [[self.posterior.coordinates[band] for band in same]], profiles[same[0]]
            noise = [np.full(len(first.modes), first.noise_var)]
            for at in zip(*own, strict=True):
                rows.append([seen[i] for i in at])
                noise.append(np.mean([levels[i] * terms.visibility[i][1] for i in at], axis=0))
            rest = np.array(rows, np.complex128), np.array(noise), terms.visibility[own[0][0]][0]
            bands.append(_Bands([profiles[band] for band in same], *rest))
        return bands
