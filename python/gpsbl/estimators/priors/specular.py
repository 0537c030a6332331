"""The search for specular paths on OFDM, off the grid in both angle and delay.

It is Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, IEEE Trans. Signal
Processing, 2016) in two dimensions. A delay tap is a flat channel, so the single carrier's prior
splits it into paths and diffuse power, by their evidence. Each round

1. takes the tap that holds the highest peak of the residual over angle and delay,
2. gives each direction that the flat prior finds there the user and delay that suit it best,
3. refines all paths together, and drops those that are no longer significant.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Message, Posterior, mean_power
from gpsbl.estimators.core.paths import PropagationPath, UserPaths
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors.band import Band
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.bearings import bearing
from gpsbl.estimators.priors.delay_posterior import Message as Frame
from gpsbl.estimators.priors.directions import describe, resolved, strongest_first
from gpsbl.estimators.priors.lattice import FALSE_ALARM, Aperture, faintness
from gpsbl.estimators.priors.paths import make_prior
from gpsbl.estimators.priors.plane_waves import Measurement, PathFit, PathSet, seen_in
from gpsbl.model.antenna_array import AntennaArray, layout_of
from gpsbl.model.arrays import Geometry

# The most paths of one user in an estimate and in a description, and the most taps of one user
# that may turn out to hold none.
_MAX_PATHS, _MAX_DESCRIBED, _MAX_MISSES = 8, 16, 3
# From so many faint paths on, the rest is better taken as diffuse power.
_MAX_FAINT = 1.5
# A first look at a tap allows so many paths, and fills a weak antenna in so many times.
_FEW_PATHS, _FEW_OFF_A_LATTICE, _FILLS = 6, 3, 4
# Paths near the threshold speak of others below it: of this energy for each, in noise variances.
MISSED = 25.0
# An antenna counts in full in the search for directions, down to this weight.
_NOISIEST = 0.1
# The most delays at which paths are looked for at once.
_MAX_DELAYS = 1024
# Single precision tells singular values from the noise's up to this signal-to-noise ratio in all.
_SINGLE_SNR = 1e7


class PathSearch:
    """The search on one array."""

    def __init__(self, array: AntennaArray) -> None:
        geometry = Geometry(array, array.antennas)
        self.array, self._layout, self._beams = array, layout_of(array), Beams(geometry)
        self.prior = self._quick = make_prior(Aperture(geometry))
        self._few = _FEW_PATHS if self._beams.shape else _FEW_OFF_A_LATTICE
        if len(self._beams.members) > 1:
            # Each polarisation is a lattice, on which the FFT is much faster.
            self._quick = make_prior(Aperture(Geometry(self._beams.shape, array.antennas // 2)))
        # Compile now, not at the first frame of a stream. A chirp has power in all beams.
        for prior, size in (
            (self.prior, array.antennas),
            (self._quick, self._beams.members.shape[1]),
        ):
            prior(Message(np.exp(1j * np.arange(size) ** 2)[:, None], np.full(1, 0.01)), None, None)

    def __call__(
        self, data: Measurement, band: Band, which: Array, start: PathSet, budget: float
    ) -> PathFit:
        """Return the paths near the band's atoms `which`, beginning with those of `start`.

        The search ends once its `degrees_of_freedom` exceed the `budget`. If that is infinite, a
        clear peak of diffuse power counts as a path too.
        """
        users, delays = band.owner[which], band.delays[which]
        atoms = data.spectra(delays, users).conj() / np.sqrt(band.energy[users, None])
        cells = data.array.antennas * max(len(which) / band.cell, 1)
        threshold = math.log(cells / FALSE_ALARM) + len(self._layout.members) - 1
        fit = _pruned(PathFit(data, start), threshold)
        # Weights would taper the waves and give them sidelobes, so only the noisiest keep theirs.
        weights = np.ones(len(data.values)) if data.weights is None else data.weights
        restore = np.sqrt(weights) / np.maximum(weights, _NOISIEST)
        noise_var = data.noise_var * float(np.mean(restore**2))
        searched, misses = np.ones(len(which), bool), np.zeros(len(band.pilots), int)
        every_peak = math.isinf(budget)
        most = _MAX_DESCRIBED if every_peak else _MAX_PATHS
        patience = 1 if len(start.seen) else _MAX_MISSES
        for _ in range((most + _MAX_MISSES) * len(misses) if len(which) else 0):
            if degrees_of_freedom(fit).sum() > budget:
                break
            room = most - np.bincount(fit.paths.users, minlength=len(misses))
            searched &= ((room > 0) & (_faint(fit) < _MAX_FAINT) & (misses < patience))[users]
            taps = (fit.rest @ atoms.T) * restore[:, None]
            beams = self._beams.analyse(taps)
            peaks = np.sum(beams.real**2 + beams.imag**2, axis=0).max(axis=1) * searched
            best = int(peaks.argmax())
            # The beams lose up to half of a path that lies between them.
            if peaks[best] < threshold * noise_var / 2:
                break
            seen, on_horizon = self._directions(taps[:, best], noise_var, every_peak)
            if len(seen := seen[: room[users[best]]]):
                steering = data.steering(seen)
                parts = np.linalg.lstsq(steering.reshape(-1, len(taps)).T, taps, rcond=1e-3)[0]
                power = np.sum(np.abs(parts.reshape(*steering.shape[:2], -1)) ** 2, axis=1)
                own = np.argmax(power * searched, axis=1)
                more = fit.paths.joined(PathSet(seen, delays[own], users[own], on_horizon))
                trial = _pruned(PathFit(data, more), threshold)
                if trial.energy < fit.energy - threshold * data.noise_var:
                    fit = trial
                    continue
            misses[users[best]] += 1
            searched &= np.abs(band.places[which] - band.places[which[best]]) > band.cell
        return fit

    def few_paths(self, taps: Message, weights: Array) -> Posterior:
        """Return the posterior of taps (M, S) as a few paths and white diffuse power.

        Its message is filled in where the antennas' `weights` (M,) are below 1.
        """
        members, count, found = self._beams.members.T, len(taps.variance), None
        weights, variances = (
            weights[members].repeat(count, axis=1),
            np.tile(taps.variance, members.shape[1]),
        )
        filled = seen = taps.mean[members].reshape(weights.shape).astype(np.complex128)
        for _ in range(1 if (even := weights.min() == 1) else _FILLS):
            found = self._quick(
                Message(filled * (found is not None or weights > 0), variances), found, self._few
            )
            filled = seen if even else found.mean + weights * (seen - found.mean)
        assert found is not None
        noisy, paths = np.empty((2, *taps.mean.shape), np.complex128)
        noisy[members], paths[members] = (
            x.reshape(*members.shape, count) for x in (filled, found.mean)
        )
        used, faint = np.reshape([found.divergence, found.paths.faint], (2, -1, count)).mean(axis=1)
        level = mean_power(noisy - paths) / ((1 - used) * taps.variance)
        gain = 1 - 1 / np.maximum(level - 2 / math.sqrt(len(noisy)), 1)
        shown = found.paths._replace(faint=faint * members.shape[1], diffuse=gain * (noisy - paths))
        return Posterior.of(paths + shown.diffuse, used, Message(noisy, taps.variance), shown)

    def _directions(self, tap: Array, noise_var: float, every_peak: bool) -> tuple[Array, bool]:
        """Return the directions in a tap, and whether they were taken to lie on the horizon."""
        if not self._layout.rank:
            return np.zeros((1, 3)), False
        found = self.prior(Message(tap[:, None], np.array([noise_var])), None, None).paths
        if every_peak and not found.counts[0]:
            return bearing(Measurement(self.array, tap[:, None], noise_var)).seen, False
        return seen_in(self._layout, found.directions[0, : found.counts[0]]), found.on_horizon


search_for = lru_cache(maxsize=4)(PathSearch)


def distinct_delays(coordinates: Array, noise_var: float) -> tuple[int, float]:
    """Return the rank of (M, r) above the noise, and the error in each antenna from delays below.

    Noise alone has no singular value above √M + √r (Marchenko and Pastur).
    """
    rows, size = coordinates.shape
    tall = coordinates if rows > size else coordinates.T
    if energies(coordinates).sum() > _SINGLE_SNR * noise_var:
        tall = tall.astype(np.complex128)
    gram = product(tall.T.conj(), tall)
    values = lapack.get_lapack_funcs("heevd", (gram,))(gram, compute_v=False)[0] / noise_var
    values = values[values > (math.sqrt(rows) + math.sqrt(size)) ** 2]
    faint = faintness(values / (4 * math.log(rows / FALSE_ALARM))).sum()
    return max(len(values), 1), MISSED / 3 * float(faint) / rows


def degrees_of_freedom(fit: PathFit) -> Array:
    """Return (users,), the error of a fit in noise variances, with the paths that it has missed."""
    faint = _faint(fit)
    missed = MISSED * faint**2 / (faint + 1)  # A lone faint path is chance.
    return np.bincount(fit.paths.users, minlength=len(faint)) * fit.unknowns + missed


def _faint(fit: PathFit) -> Array:
    """Return (users,), as `Paths.faint`: the paths near the threshold, per neper of energy."""
    assert fit.data.pilots is not None
    margin = fit.significance / math.log(fit.data.outputs / FALSE_ALARM)
    return np.bincount(fit.paths.users, faintness(margin), len(fit.data.pilots))


def _pruned(fit: PathFit, threshold: float) -> PathFit:
    """Refine the paths, and drop the least significant for as long as one is below `threshold`."""
    fit = fit.refined()
    while fit.significance.min(initial=math.inf) < threshold:
        fit = fit.without(int(fit.significance.argmin()))
    return fit


def measure(
    array: AntennaArray,
    band: Band,
    values: Array,
    weights: Array,
    noise_var: float,
    gains: Gains | None,
) -> Measurement:
    """Return a band's part of its group's values, without the chains' gains."""
    values = values[:, band.rows]
    if gains is not None:
        values, weights = gains.remove(values), (weights * np.abs(gains.values) ** 2)[gains.order]
    uneven = None if (weights == 1).all() else weights
    return Measurement(array, values, noise_var, uneven, None, band.pilots, band.frequencies)


@dataclass(frozen=True, eq=False)
class OfdmPathFinder:
    """What it takes to describe a frame's paths. They are only searched for when it is called.

    Attributes:
        array: The antennas.
        bands: Each group's whole band.
        message: The frame.
        noise_vars: Each group's noise level.
        gains: The chains' gains, if they are not all 1.
    """

    array: AntennaArray
    bands: list[Band]
    message: Frame
    noise_vars: list[float]
    gains: Gains | None

    def __call__(self, factor: complex, factor_var: float = 0.0) -> UserPaths:
        """Return each user's paths, with their gains times a `factor` of that relative variance."""
        found: dict[int, list[PropagationPath]] = {}
        gains = self.gains
        if gains is not None:  # The report's gains have phase 0 at chain 0.
            factor *= np.exp(1j * np.angle(gains.values[0]))
        relative = gains is not None and bool(gains.variance.any())
        for band, noise_var in zip(self.bands, self.noise_vars, strict=True):
            values, weights = self.message.values[band.number], self.message.weights
            data = measure(self.array, band, values, weights, noise_var, gains)
            power, _, _, detected = band.periodogram(data.target, noise_var)
            wanted = band.near(detected | (power == power.max()), 1)
            which = np.sort(np.argsort(-power * wanted)[: min(wanted.sum(), _MAX_DELAYS)])
            fit = resolved(search_for(self.array)(data, band, which, PathSet(), math.inf))
            paths = describe(fit, factor, factor_var, relative)
            for index, user in enumerate(band.group.users.tolist()):
                found[user] = [paths[i] for i in np.flatnonzero(fit.paths.users == index)]
        return strongest_first([found[user] for user in sorted(found)])
