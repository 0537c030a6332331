"""From the prior's paths to angles, delays, gains and standard errors, on either waveform.

The errors are those of a least-squares fit: σ²/2·(Re JᴴJ)⁻¹, with J the Jacobian in all the paths'
unknowns and σ² the message's variance, or what the paths leave at that delay if that is more.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Message
from gpsbl.estimators.core.paths import AMBIGUITIES, PropagationPath, UserPaths
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.priors.aliases import lattice_lobes, other_lobes
from gpsbl.estimators.priors.bearings import bearing, miscalibrated
from gpsbl.estimators.priors.plane_waves import Measurement, PathFit, PathSet, seen_in
from gpsbl.model.antenna_array import AntennaArray, layout_of
from gpsbl.model.layout import Layout, angles_of

# A direction may lie beyond the visible ones by so many standard errors, and a gain must have them.
_SIGMAS = 3.0
# What the paths leave is more than noise from so many standard deviations on.
_EXCESS = 2.0


class PathFinder(NamedTuple):
    """What it takes to describe a frame's paths, which is done only if they are asked for.

    Attributes:
        array: The antennas.
        message: The noisy channel, of S = users·taps columns.
        directions: Those of `Paths`, as are `counts` and `on_horizon`.
        taps: The columns of one user.
        beams: Those of the combiner, if any.
        weights: (M,), the chains' weights, if they differ.
        factor: From the message's units to those of the frame's fit.
        factor_var: The relative variance of that factor, which the amplifier leaves open.
        gains: The chains', which stand between the array and the message; None is all 1.
    """

    array: AntennaArray
    message: Message
    directions: Array
    counts: Array
    on_horizon: bool
    taps: int
    beams: Array | None
    weights: Array | None
    factor: float
    factor_var: float
    gains: Gains | None

    def find(self, scale: float) -> UserPaths:
        """Return each user's paths, the strongest first, with their gains times `scale`."""
        users: list[list[PropagationPath]] = [[] for _ in self.counts[:: self.taps]]
        layout, (mean, variance) = layout_of(self.array), self.message
        gains, weights, scale = self.gains, self.weights, scale * self.factor
        if gains is not None:
            mean = gains.remove(mean)
            weights = (np.abs(gains.values) ** 2 * (1 if weights is None else weights))[gains.order]
            # The report's gains have phase 0 at chain 0, so that phase goes to the paths.
            scale *= np.exp(1j * np.angle(gains.values[0]))
        relative = gains is not None and bool(gains.variance.any())
        for column in range(len(self.counts) if self.array.antennas > 1 else 0):
            seen = seen_in(layout, self.directions[column, : self.counts[column]])
            data = Measurement(
                self.array, mean[:, [column]], float(variance[column]), weights, self.beams
            )
            found = PathSet(seen, np.zeros(len(seen)), np.zeros(len(seen), int), self.on_horizon)
            if not len(seen) and self.beams is None:
                found = bearing(data)
            fit = PathFit(data, found)
            paths = describe(fit, scale, self.factor_var, relative)
            users[column // self.taps] += [replace(x, tap=column % self.taps) for x in paths]
        return strongest_first(users)


def strongest_first(users: list[list[PropagationPath]]) -> UserPaths:
    """Sort each user's paths by their power."""
    return tuple(tuple(sorted(paths, key=lambda path: -path.power)) for paths in users)


def describe(
    fit: PathFit, factor: complex, factor_var: float, relative: bool
) -> list[PropagationPath]:
    """Return a fit's paths, with their gains times a `factor` of that relative variance."""
    data, found, layout = fit.data, fit.paths, layout_of(fit.data.array)
    if not len(found.seen):
        return []
    errors, lobes = _errors(fit), list(found.seen[:, None])
    stds = np.full((len(lobes), 2), np.nan)
    if layout.rank:
        slacks = _SIGMAS * np.linalg.norm(errors.directions, axis=(1, 2))
        waves = fit.waves * (np.linalg.norm(fit.spectra, axis=1) / errors.noise)[:, None]
        lobes = [
            lattice_lobes(layout.lattice, own, slack)
            if layout.lattice
            else other_lobes(data.array, found.on_horizon, own, wave, slack)
            for own, wave, slack in zip(found.seen, waves, slacks, strict=True)
        ]
        if np.abs((chosen := np.array([each[0] for each in lobes])) - found.seen).max() > 1e-9:
            errors = _errors(fit := PathFit(data, found := found._replace(seen=chosen)))
        stds = _angle_errors(layout, found.seen, errors.directions)
        if found.on_horizon:
            # The elevation was taken for 0. Say how far from that it could be.
            free = _errors(PathFit(data, found._replace(on_horizon=False)))
            stds[:, 1] = _angle_errors(layout, found.seen, free.directions)[:, 1]
    suspect = _suspect(fit)
    stds[suspect] = math.inf
    gains = fit.gains * factor
    gain_std = np.sqrt(np.abs(errors.gains * factor) ** 2 + factor_var * abs(gains) ** 2)
    paths = []
    for index, own in enumerate(lobes):
        angles = _with_mirrors(layout, own) if layout.rank else [(math.nan, math.nan)]
        reasons = (
            layout.rank == 1,
            layout.rank == 2 and len(angles) > len(own),
            len(own) > 1,
            suspect[index],
        )
        path = PropagationPath(
            azimuth=angles[0][0],
            elevation=angles[0][1],
            azimuth_std=float(stds[index, 0]),
            elevation_std=float(stds[index, 1]),
            gains=tuple(gains[index].tolist()),
            gain_std=tuple(gain_std[index].tolist()),
            ambiguity=tuple(word for word, yes in zip(AMBIGUITIES, reasons, strict=True) if yes),
            aliases=tuple(angles[1:]),
            relative=relative,
            delay=math.nan if data.frequencies is None else float(found.delays[index]),
            delay_std=math.nan if data.frequencies is None else float(errors.delays[index]),
        )
        paths.append(path)
    return paths


def _suspect(fit: PathFit) -> Array:
    """Return which paths belong to a user whose strongest one shows wrong phases in the chains."""
    data, users = fit.data, fit.paths.users
    suspect, powers = np.zeros(len(users), bool), np.linalg.norm(fit.gains, axis=1)
    if data.beams is None and layout_of(data.array).rank:
        for user in np.unique(users):
            strongest = fit.spectra[np.argmax(powers * (users == user))]
            suspect[users == user] = miscalibrated(data.tap(strongest))
    return suspect


def resolved(fit: PathFit) -> PathFit:
    """Drop the paths whose gains are within their errors, as those of a close pair that cancels."""
    while len(fit.gains) > 1:
        scores = np.linalg.norm(fit.gains, axis=1) / np.linalg.norm(_errors(fit).gains, axis=1)
        if scores.min() > _SIGMAS:
            break
        fit = fit.without(int(scores.argmin()))
    return fit


class _Errors(NamedTuple):
    """The standard errors of L paths.

    Attributes:
        gains: (L, polarisations).
        directions: (L, axes, 3), the principal ones of what the array sees of a direction.
        delays: (L,).
        noise: (L,), the RMS of the noise that they stand for.
    """

    gains: Array
    directions: Array
    delays: Array
    noise: Array


def _errors(fit: PathFit) -> _Errors:
    unit = fit.spectra / np.linalg.norm(fit.spectra, axis=1, keepdims=True)
    left = np.sum(np.abs(fit.rest @ unit.conj().T) ** 2, axis=0)
    used = fit.unknowns * np.sum(np.abs(unit @ unit.conj().T) ** 2, axis=1)
    free, noise_var = np.maximum(fit.data.outputs - used, 0.5), fit.data.noise_var
    excess = left > noise_var * (free + _EXCESS * np.sqrt(free))
    noise = np.sqrt(np.where(excess, left / free, noise_var))
    gain_var, covariance, delay_var = fit.covariance()
    values, vectors = np.linalg.eigh(covariance)
    principal = (vectors * np.sqrt(np.abs(values))[:, None]).transpose(0, 2, 1) @ fit.tangents
    return _Errors(
        np.sqrt(gain_var) * noise[:, None],
        principal * noise[:, None, None],
        np.sqrt(delay_var) * noise,
        noise,
    )


def _angle_errors(layout: Layout, seen: Array, errors: Array) -> Array:
    """Return (L, 2) in degrees, by differences, which stay finite at endfire and on the horizon."""
    centre = angles_of(layout.direction(seen))[:, None]
    moved = (angles_of(layout.direction(seen[:, None] + sign * errors)) for sign in (1, -1))
    ahead, behind = (np.abs((each - centre + 180) % 360 - 180) for each in moved)
    stds = np.sqrt(np.sum((ahead**2 + behind**2) / 2, axis=1))
    if layout.rank < 3:
        # At or past the rim of the visible directions the angle off the array does not move at all.
        size = np.linalg.norm(seen, axis=1, keepdims=True)
        radial = np.linalg.norm(errors @ (seen / (size + 1e-300))[..., None], axis=1)
        inner = seen * np.minimum(np.maximum(1 - radial, 0) / (size + 1e-300), 1)
        rim = np.abs((angles_of(layout.direction(inner)) - centre[:, 0] + 180) % 360 - 180)
        stds = np.maximum(stds, rim / math.sqrt(2))
    if layout.rank == 1:
        stds[:, int(abs(layout.axes[0, 2]) < math.sqrt(0.5))] = math.inf
    return stds


def _with_mirrors(layout: Layout, lobes: Array) -> list[tuple[float, float]]:
    """Return the lobes' angles, and then those of their images behind a line or a plane."""
    directions = layout.direction(lobes)
    if layout.rank < 3:
        height = directions @ layout.front
        images: Array = directions - 2 * height[:, None] * layout.front
        directions = np.vstack([directions, images[height > 1e-7]])
    return [
        (azimuth + 0.0, elevation + 0.0) for azimuth, elevation in angles_of(directions).tolist()
    ]
