"""The channel prior on OFDM.

The rounds use a power delay profile (PDP) that all antennas share. The answer gives each beam a PDP
of its own, and takes specular paths out first where that promises a lower error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import messages as flat
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_column, energies
from gpsbl.estimators.priors import angle_delay as angles
from gpsbl.estimators.priors import delay_profile as profile
from gpsbl.estimators.priors import profile_learning
from gpsbl.estimators.priors.angle_delay import BeamFilter, filled
from gpsbl.estimators.priors.band import Band
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.delay_posterior import Message, Posterior
from gpsbl.estimators.priors.delay_profile import Profile
from gpsbl.estimators.priors.flat_frame import FlatFrame, flat_frame
from gpsbl.estimators.priors.moving_terms import MovingTerms
from gpsbl.estimators.priors.specular import OfdmPathFinder, search_for
from gpsbl.estimators.priors.specular_prior import SpecularPrior
from gpsbl.estimators.priors.time_axis import TimeAxis

# Noise differs between beams if their levels scatter this many times more than by chance.
_UNEVEN_NOISE = 2.0
# Learning the profiles again lowers the noise to this share at the least, while the users move.
_NOISE_KEPT = 0.8
# Fewer antennas cannot tell a path from diffuse power.
_LEAST_ANTENNAS = 5


class Channel(NamedTuple):
    """The answer of the prior.

    Attributes:
        mean: (M, K, F).
        error_var: (K,).
        left: (M,), the energy of the message that the mean does not explain.
        innovation: (bands,), the normalised innovation: by how much more of that there is than the
            filters expect, as a share of the error that they predict.
        time_axis: Gives `mean` and `error_var` at any time.
        paths: Describes the paths, given the factor from the message's units to the caller's, and
            that factor's relative variance. None if the antennas' positions are not known.
    """

    mean: Array
    error_var: Array
    left: Array
    innovation: Array
    time_axis: TimeAxis
    paths: OfdmPathFinder | None = None


class Prior:
    """Learns from one message, and from the `earlier` ones of the same users if there are any.

    Attributes:
        flat: The prior of one delay tap; None if no paths are sought, or the array cannot show any.
    """

    def __init__(self, operator: GridOperator, beams: Beams, specular: bool = True) -> None:
        self.operator, self._beams = operator, beams
        self._bands = [Band(operator, number) for number in range(len(operator.groups))]
        self._array = beams.geometry.array
        self._specular: SpecularPrior | None = None
        self.flat: flat.Prior | None = None
        if self._array and self._array.antennas >= _LEAST_ANTENNAS:
            try:
                search = search_for(self._array)
            except ValueError:  # The array tells too many directions apart to search them.
                self._array = None
            else:
                if specular:
                    self._specular, self.flat = SpecularPrior(search), search.prior

    @property
    def real(self) -> bool:
        """Whether the algebra of all bands is."""
        return all(band.real for band in self._bands)

    def __call__(
        self,
        message: Message,
        last: list[Profile] | None,
        known: float | None,
        earlier: Sequence[Message] = (),
        still: bool = False,
    ) -> Posterior:
        """Learn the common profiles, from the `last` ones on. `known` is the thermal noise.

        They are learned without the channel's motion, which only shows once there are profiles.
        `still` says that there is none to look for.
        """
        if still:
            return self._learn(message, last, known, earlier)
        first = Posterior(message, last) if last else self._learn(message, None, known, earlier)
        message = (first := first.followed()).message
        if message.motion is None:
            return self._learn(message, last, known, earlier) if last else first
        lowest = known and min(known, *message.motion.levels)
        if message.motion.apart and last is None and (lowest or 0) >= _NOISE_KEPT * (known or 0):
            return first  # The profiles were learned on values that hold none of the motion.
        known = lowest
        if not message.operator.orthogonal_terms:
            # The motion has taken some of the values' noise with it, which is no lower for that.
            known = max(known or 0, _NOISE_KEPT * (first.residual_level() or first.noise_var))
            if last is None:  # The first profiles have tried to explain the motion by delays.
                first = self._learn(message, None, known, earlier).followed()
                message = first.message
        return self._learn(message, first.profiles, known, earlier).followed()

    def without_motion(self, message: Message, level: float) -> float:
        """Return at most the noise in a `level` measured on the differences between symbols.

        They hold the channel's motion too, but only at some delays.
        """
        operator = message.operator
        if operator.terms[0] == 1 or not operator.orthogonal_terms:
            return level
        slopes = operator.term(0, 1).gather(message.mean)
        return min(level, self._bands[0].periodogram(slopes).floor)

    def _learn(
        self,
        message: Message,
        last: list[Profile] | None,
        known: float | None,
        earlier: Sequence[Message],
    ) -> Posterior:
        starts: list[tuple[list[Band], list[Profile]]] = [([band], []) for band in self._bands]
        if last:
            sets = ([last[index] for index in same] for same in profile.alike(last))
            starts = [([one.band for one in same], same) for same in sets]
        values = {}
        for number in {bands[0].number for bands, _ in starts}:
            frames = [one.whitened[number] for one in (*earlier, message)]
            values[number] = np.concatenate(frames) if earlier else frames[0]
        parts = (
            profile_learning.learn(bands, values[bands[0].number], old, known)
            for bands, old in starts
        )
        return Posterior(message, [one for part in parts for one in part])

    def filters(
        self, posterior: Posterior, earlier: Sequence[Message] = (), gains: Gains | None = None
    ) -> list[BeamFilter]:
        """Learn each beam's profile, and the specular paths, behind chains of the given `gains`."""
        frames = [*(Posterior(message, posterior.profiles) for message in earlier), posterior]
        profiles, learned = posterior.profiles, {}
        for same in profile.alike(profiles):
            parts = [(x, index) for x in frames for index in same]
            seen = np.concatenate([_evened(x, index, gains) for x, index in parts])
            beams = self._beams.adapted(seen, (first := profiles[same[0]]).gains)
            levels = _noise_levels(posterior, same, beams, gains)
            learned[same[0]] = one = angles.learn(first, beams, seen, levels, gains)
            learned |= {index: replace(one, profile=profiles[index]) for index in same[1:]}
        filters = [learned[index] for index in range(len(profiles))]
        return filters if self._specular is None else self._specular.learn(posterior, filters)

    def channel(self, posterior: Posterior, filters: list[BeamFilter]) -> Channel:
        """Apply the filters."""
        message, grid = posterior.message, self.operator.grid
        weights, tones = message.weights, len(grid.subcarriers)
        mean: Array = np.empty((len(weights), grid.users, tones), filters[0].dtype)
        error, innovation, left = np.zeros(grid.users), [], energies(message.still)
        rows = mean.reshape(len(mean), -1)
        for index, (one, seen) in enumerate(zip(filters, posterior.coordinates, strict=True)):
            common, band = one.profile, one.profile.band
            own, chi_square, errors = one.filtered(seen, posterior.means[index], weights)
            specular = self._specular(message, one) if self._specular and one.specular else None
            if specular is not None and specular[1].sum() < errors.sum():
                mean[:, band.group.users, band.tones], errors = specular
            else:
                starts = band.group.users * tones + band.tones.start
                common.channels(own.astype(mean.dtype), [(rows, at) for at in starts.tolist()])
            error[band.group.users] += errors / tones
            inside, values = energies(seen), message.values[band.number][:, band.rows]
            left += energies(seen - own) - inside
            outside = weights @ (energies(values) - inside) / np.count_nonzero(weights)
            excess = chi_square + outside / common.noise_var - values.shape[1]
            innovation.append(excess / max(one.divergence.sum(), 1))
        mean[weights == 0] = 0
        terms = MovingTerms(posterior, filters) if max(message.operator.terms) > 1 else None
        axis, finder = TimeAxis(message.operator, terms), self.finder(message, filters)
        return Channel(mean, error, left, np.array(innovation), axis, finder)

    def columns(
        self, posterior: Posterior, gains: Gains | None, taps: flat.Posterior | None = None
    ) -> flat.Posterior:
        """Return the flat posterior of each user's strongest tap, seen through `gains`.

        A tap holds few rays, so the chains' gains are learned from it as from a flat channel. The
        `taps` of filters that were learned from this posterior spare the work.
        """
        assert self._specular is not None
        taps = taps or self._specular.taps(posterior, gains, posterior.message.weights)
        users = np.concatenate([one.band.group.users for one in posterior.profiles])
        own, paths = np.unique(users, return_index=True)[1], taps.paths
        mean, noisy, diffuse = (
            x.take(own, axis=1) for x in (taps.mean, taps.message.mean, paths.diffuse)
        )
        shown = flat.Paths(paths.directions[own], paths.counts[own], paths.faint[own], diffuse)
        message = flat.Message(noisy, taps.message.variance[own])
        return flat.Posterior.of(mean, taps.divergence[own], message, shown)

    def flat_frame(self, posterior: Posterior, gains: Gains | None) -> FlatFrame | None:
        """Return the frame as one waveform along a few paths, if it is that."""
        return flat_frame(self._specular.search, posterior, gains) if self._specular else None

    def finder(self, message: Message, filters: list[BeamFilter]) -> OfdmPathFinder | None:
        """Return `Channel.paths`."""
        if (array := self._array) is None:
            return None
        levels = {one.profile.band.number: one.noise_var for one in filters}
        noise_vars, gains = [levels[band.number] for band in self._bands], filters[-1].gains
        return OfdmPathFinder(array, self._bands, message, noise_vars, gains)


def _noise_levels(
    posterior: Posterior, same: list[int], beams: Beams, gains: Gains | None
) -> Array:
    """Return each beam's noise over the mean. A transmitter's distortion is in its beams."""
    first, message = posterior.profiles[same[0]], posterior.message
    free, even = len(same) * (len(first.basis) - len(first.modes)), np.ones(len(beams.pool))
    if free < 2 or first.snapshots > 0.9 * len(message.weights):
        return even
    levels = np.full(len(even), 1e-300)
    for index in same:
        one = posterior.profiles[index]
        values = message.values[one.band.number][:, one.band.rows]
        left = values - product(posterior.coordinates[index], one.bases(values.dtype)[1])
        left *= message.weights[:, None].astype(left.real.dtype)
        seen = beams.analyse(left if gains is None else gains.remove(left))
        levels += by_column(seen.reshape(-1, len(even)))
    levels /= levels.mean()
    return np.maximum(levels, 1e-3) if levels.var() * free > _UNEVEN_NOISE else even


def _evened(posterior: Posterior, index: int, gains: Gains | None) -> Array:
    """Return the array's own coordinates, with the noise of a sound antenna in every row."""
    seen, weights = posterior.coordinates[index], posterior.message.weights
    if gains is None:
        return seen if weights.min() == 1 else filled(seen, posterior.means[index], weights)
    mean = gains.remove(posterior.means[index])
    return filled(gains.remove(seen), mean, gains.antenna_weights(weights))
