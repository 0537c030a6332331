"""The prior of a few specular paths and diffuse power on OFDM, and when it replaces the beams'.

All errors here are degrees of freedom: the noise variances that an estimate lets through. A cheap
forecast from each user's strongest tap rules the paths out on rich channels. Otherwise they are
searched for, and what they leave gets a `BeamFilter` of its own if the evidence shows power there.
"""

from dataclasses import replace

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import messages as flat
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors import angle_delay as angles
from gpsbl.estimators.priors import profile_learning
from gpsbl.estimators.priors.angle_delay import BeamFilter, Specular
from gpsbl.estimators.priors.delay_posterior import Message, Posterior
from gpsbl.estimators.priors.plane_waves import PathFit, PathSet
from gpsbl.estimators.priors.specular import (
    MISSED,
    PathSearch,
    degrees_of_freedom,
    distinct_delays,
    measure,
)

# Paths are searched for if they are forecast to leave less than this share of the beams' error.
# On an array below so many antennas, clusters pass for a few paths, so the share is lower.
_PROMISING, _SMALL_ARRAY = 0.3, 32
# They are kept if they leave less than the first share, and the second with the diffuse power.
_WORTHWHILE, _WORTHWHILE_IN_ALL = 0.4, 0.6
# What they leave is diffuse power from this log evidence on. Noise earns about a third of it.
_DIFFUSE_EVIDENCE = 15.0
# An energy stands above the noise from so many standard deviations on.
_SIGMAS = 3.0
# In the order of their power, the antennas are split into classes at these shares.
_CLASSES = np.array([0, 3 / 4, 7 / 8, 15 / 16])
# A tap shows their noise if the paths leave less than this many noise variances in the weak ones.
_CLEAN = 2.0


class SpecularPrior:
    """Adds paths to the filters that they improve, and applies them."""

    def __init__(self, search: PathSearch) -> None:
        self.search, antennas = search, search.array.antennas
        self._promising = _PROMISING * min(antennas / _SMALL_ARRAY, 1) ** 0.5
        self._firsts = np.unique((_CLASSES * antennas).astype(int))
        self._sizes = np.diff(self._firsts, append=antennas)

    def learn(self, posterior: Posterior, filters: list[BeamFilter]) -> list[BeamFilter]:
        """Return the filters, with `specular` set where paths promise a much lower error."""
        taps = self.taps(posterior, gains := filters[0].gains, posterior.message.weights)
        ratios, by_power = self._forecast(
            posterior, filters, taps if gains is None else gains.ideal(taps)
        )
        # The users share their surroundings, so the others have half a say.
        present = taps.message.mean.any(axis=0)
        others = np.minimum(ratios, 1) @ present / max(present.sum(), 1)
        promising = present & (np.sqrt(ratios * others) < self._promising)
        learned, first = [], 0
        for one in filters:
            users = promising[first : (first := first + len(one.profile.band.pilots))]
            wanted = users.any() and not _wraps(one)
            learned.append(
                self._with_paths(posterior.message, one, users, by_power) if wanted else one
            )
        if by_power.min() < 1:  # Or else that noise would pass for errors in the chains' gains.
            taps = self.taps(posterior, gains, _weights(posterior.message, by_power))
        return [replace(learned[0], taps=taps), *learned[1:]]

    def taps(self, posterior: Posterior, gains: Gains | None, weights: Array) -> flat.Posterior:
        """Return the flat posterior of each band's users' strongest taps, through the `gains`."""
        profiles = posterior.profiles
        parts = [
            c @ p.strongest_taps.conj()
            for p, c in zip(profiles, posterior.coordinates, strict=True)
        ]
        variances = np.repeat([p.noise_var for p in profiles], [x.shape[1] for x in parts])
        if gains is None:
            return self.search.few_paths(flat.Message(np.hstack(parts), variances), weights)
        ideal = flat.Message(gains.remove(np.hstack(parts)), variances)
        found = self.search.few_paths(ideal, gains.antenna_weights(weights))
        seen = flat.Message(gains.apply(found.message.mean), variances)
        return found._replace(mean=gains.apply(found.mean), message=seen)

    def __call__(self, message: Message, one: BeamFilter) -> tuple[Array, Array]:
        """Return the band's (M, G, subcarriers) as paths and diffuse power, and its (G,) errors."""
        assert one.specular is not None
        band, count, known = one.profile.band, len(one.profile.band.pilots), one.specular
        fit = self._fit(message, one, known, np.isin(np.arange(count), known.paths.users))
        data, owned = fit.data, fit.paths.users == np.arange(count)[:, None]
        responses = np.exp(-1j * np.outer(fit.paths.delays, band.all_frequencies))
        mean = np.stack([fit.waves[own].T @ responses[own] for own in owned], axis=1)
        weights = np.ones(len(mean)) if data.weights is None else data.weights
        # What one noise variance in the values comes to in one antenna's channel.
        unit = data.noise_var * mean.shape[2] / (weights.sum() * (band.energy + 1e-300))
        errors = degrees_of_freedom(fit) * unit
        rest, weights = data.values - fit.waves.T @ fit.spectra, np.minimum(weights, 1)
        for part in known.diffuse:
            rows, tones = part.profile.band.within(band)
            analysis, synthesis = part.profile.bases(rest.dtype)
            seen = rest[:, rows] @ analysis
            own, _, more = part.filtered(seen, seen * part.profile.gains, weights)
            mean[..., tones] += (own @ part.outputs).swapaxes(0, 1)
            rest[:, rows] -= own @ synthesis
            errors += more
        # Whatever stands above the noise at the profile's delays has been missed.
        left = weights @ energies(rest @ one.profile.bases(rest.dtype)[0]) / data.noise_var
        free = data.outputs * len(one.profile.modes) - len(fit.waves) * fit.unknowns
        errors += max(left - free - _SIGMAS * abs(free) ** 0.5, 0) * unit / count
        if one.gains is not None:
            mean = one.gains.apply(mean.reshape(len(mean), -1)).reshape(mean.shape)
        return mean, errors

    def _forecast(
        self, posterior: Posterior, filters: list[BeamFilter], taps: flat.Posterior
    ) -> tuple[Array, Array]:
        """Return each tap's user's error with paths over that without, and `Specular.by_power`.

        The forecast takes each distinct delay to be like the user's strongest.
        """
        facts, gains = [], filters[0].gains
        for one, seen in zip(filters, posterior.coordinates, strict=True):
            distinct = distinct_delays(seen, one.profile.noise_var)
            facts += [(*distinct, one.divergence.sum() / one.beams.saving)] * len(
                one.profile.band.pilots
            )
        delays, missed, beams = np.array(facts).T
        weights, powers = posterior.message.weights, energies(posterior.message.mean)
        if gains is not None:
            weights, powers = gains.antenna_weights(weights), powers[gains.order]
        rest = taps.message.mean - taps.mean + taps.paths.diffuse
        misfit = np.abs(rest) ** 2 / np.outer(weights + 1e-300, taps.message.variance)
        # Many of a tap's faint paths are only the sidelobes of other delays.
        used, faint = taps.divergence, MISSED / 3 * taps.paths.faint / len(rest)

        # Where an amplifier compresses most, undoing it magnifies the noise along the signal.
        misfit = misfit[np.argsort(powers)]
        clean = misfit[:, misfit[: self._sizes[0]].mean(axis=0) < _CLEAN]
        counts = self._sizes * clean.shape[1] + 1e-9
        levels = np.add.reduceat(clean.sum(axis=1), self._firsts) / counts
        levels /= max(levels[0], 1)
        excess = levels > 1 + _SIGMAS / np.sqrt(counts)
        by_power = (1 / np.where(excess, levels, 1)).repeat(self._sizes)

        free = (1 - used) * np.count_nonzero(weights)
        level = np.maximum(by_power @ misfit / free - 2 / np.sqrt(free), 1)
        shares = 1 - (1 - used) / level + faint  # The rest is taken as white diffuse power.
        if excess.any():  # That noise passes for one more delay.
            delays = np.maximum(delays - 1, 1)
        return (shares * delays + missed) / beams, by_power

    def _with_paths(
        self, message: Message, one: BeamFilter, users: Array, by_power: Array
    ) -> BeamFilter:
        """Return the filter with the paths of these users, and the filters for what they leave."""
        band, start = one.profile.band, Specular(PathSet(), (), one.noise_var, by_power)
        fit = self._fit(message, one, start, users)
        if not 0 < (used := degrees_of_freedom(fit).sum()) < _WORTHWHILE * _used(one):
            return one
        live = slice(None) if fit.data.weights is None else fit.data.weights > 0
        rest = np.zeros((len(fit.rest), len(band.group.tones)), fit.rest.dtype)
        rest[:, band.rows] = fit.rest
        diffuse, noise_var = [], one.noise_var
        for part in profile_learning.learn([band], rest[live], (), one.profile.noise_var):
            coordinates = rest[:, part.band.rows] @ part.bases(rest.dtype)[0]
            noise_var = max(noise_var, part.noise_var)
            if part.log_evidence(coordinates[live]) > _DIFFUSE_EVIDENCE:
                diffuse.append(angles.learn(part, one.beams, coordinates, one.levels))
                used += _used(diffuse[-1])
        if used > _WORTHWHILE_IN_ALL * _used(one):
            return one
        return replace(one, specular=Specular(fit.paths, tuple(diffuse), noise_var, by_power))

    def _fit(self, message: Message, one: BeamFilter, known: Specular, users: Array) -> PathFit:
        """Search the delays at which the common profile gives these users power."""
        band, weights = one.profile.band, _weights(message, known.by_power)
        values, marked = message.values[band.number], np.zeros(len(band.owner), bool)
        marked[one.profile.which] = True
        data = measure(self.search.array, band, values, weights, known.noise_var, one.gains)
        which = np.flatnonzero(band.near(marked, 1 / 2) & users[band.owner])
        return self.search(data, band, which, known.paths, _WORTHWHILE * _used(one))


def _wraps(one: BeamFilter) -> bool:
    """Return whether a path above the noise may have two delays, which only a PDP can weigh."""
    common = one.profile
    return bool(
        (common.wrapped * common.powers).max() * common.band.energy.max() > common.noise_var
    )


def _weights(message: Message, by_power: Array) -> Array:
    """Return the chains' weights, times those of their rank in power."""
    weights = message.weights.copy()
    weights[np.argsort(energies(message.mean))] *= by_power
    return weights


def _used(one: BeamFilter) -> float:
    """Return a filter's degrees of freedom over all antennas, had it fixed beams."""
    return one.beams.geometry.antennas * float(one.divergence.sum()) / one.beams.saving
