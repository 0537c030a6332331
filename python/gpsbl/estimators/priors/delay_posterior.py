"""What passes between the front end and the prior on OFDM. Frames are (M, S, F)."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors.delay_profile import Profile
from gpsbl.estimators.priors.motion import Motion, Span, follow

# Where no subcarrier is sounded twice, the users may cause this share of inter-carrier interference
# (ICI) unseen: that of 150 km/h at 3.5 GHz and 30 kHz.
_VEHICLE_ICI = 4e-4
_ENOUGH_FREE = 0.1


@dataclass(frozen=True, eq=False)
class Message:
    """The frame as a linear receiver would have had it, with noise of variance σ²/`weights`.

    `weights` is (M,), from 0 for a dead antenna to 1 for a sound one. `motion` is the part of
    `mean` by which the channel differs from its mean over the symbols, once that has been found.
    """

    operator: GridOperator
    mean: Array
    weights: Array
    motion: Motion | None = field(default=None, kw_only=True)

    @cached_property
    def still(self) -> Array:
        """The frame that the mean channel would have made."""
        return self.mean if self.motion is None else self.mean - self.motion.frames

    @cached_property
    def values(self) -> list[Array]:
        """Each group's (M, N) of that."""
        frame = self.mean if self.motion and self.motion.apart else self.still
        return [group.gather(frame) for group in self.operator.groups]

    @cached_property
    def whitened(self) -> list[Array]:
        """The same with the noise σ² in every row, and without the dead antennas."""
        if self.weights.min() == 1:
            return self.values
        live = self.weights > 0
        return [values[live] * np.sqrt(self.weights[live, None]) for values in self.values]


@dataclass(frozen=True, eq=False)
class Posterior:
    """The signal at the amplifiers' inputs, under the profiles that all antennas share."""

    message: Message
    profiles: list[Profile]

    def followed(self) -> "Posterior":
        """Return the posterior with the motion that the message shows at the profiles' delays."""
        message = self.message
        if max(message.operator.terms) == 1:
            return self
        if message.motion and self.span.has_bases_of(message.motion.terms.still):
            return self
        motion = follow(self.span, message.mean, message.weights)
        if motion is message.motion:
            return self
        moved = Posterior(replace(message, motion=motion), self.profiles)
        if all(one is None or one.apart for one in (motion, message.motion)):
            _hand_on(message, moved.message, "values", "whitened")
            _hand_on(self, moved, "span", "coordinates", "means")
        return moved

    @cached_property
    def span(self) -> Span:
        """The frames that still channels can make."""
        return Span(self.message.operator, [(p, 0) for p in self.profiles])

    @cached_property
    def coordinates(self) -> list[Array]:
        """The message in each profile's basis, (M, r)."""
        values, dtype = self.message.values, self.message.mean.dtype
        return [
            product(values[p.band.number][:, p.band.rows], p.bases(dtype)[0]) for p in self.profiles
        ]

    @cached_property
    def means(self) -> list[Array]:
        """The posterior means of those."""
        weights, pairs = self.message.weights, zip(self.profiles, self.coordinates, strict=True)
        if weights.min() == 1:
            return [seen * p.gains.astype(seen.dtype) for p, seen in pairs]
        weights = weights[:, None]
        return [
            seen * (weights / (weights + p.noise_var / p.modes)).astype(seen.real.dtype)
            for p, seen in pairs
        ]

    @cached_property
    def signal(self) -> Array:
        """The frame that they make, with the motion."""
        still, motion = self.span.frames(self.means), self.message.motion
        return still if motion is None else still + motion.frames

    @cached_property
    def free(self) -> int:
        """How many of an antenna's values with pilots no path can explain."""
        still, motion = sum(len(p.modes) for p in self.profiles), self.message.motion
        return max(self.message.operator.used - still - (motion.dimensions if motion else 0), 0)

    @property
    def gains(self) -> Array:
        """The Wiener filter's, for all dimensions that are not `free`."""
        motion = [self.message.motion.gains] if self.message.motion else []
        return np.concatenate([p.gains for p in self.profiles] + motion)

    @cached_property
    def error(self) -> float:
        """The predicted energy of the error in one antenna's signal."""
        still, motion = sum(p.noise_var * p.gains.sum() for p in self.profiles), self.message.motion
        return float(still + (motion.error if motion else 0))

    @property
    def unknown_ici(self) -> float:
        """The power, over all antennas, of the ICI that motion may leave in a value."""
        operator, motion = self.message.operator, self.message.motion
        if min(operator.terms) == 1:
            return _VEHICLE_ICI * float(energies(self.signal).sum()) / operator.used
        return motion.ici_energy / operator.used if motion else 0.0

    def residual_level(self) -> float | None:
        """Return the noise level of a sound antenna in the `free` values; None if they are few."""
        message = self.message
        if self.free < _ENOUGH_FREE * message.operator.used:
            return None
        left = message.weights @ energies(self.outside(message.mean - self.signal))
        return float(left) / (self.free * np.count_nonzero(message.weights))

    @property
    def noise_var(self) -> float:
        """The mean of the profiles' noise levels."""
        return float(sum(p.noise_var for p in self.profiles)) / len(self.profiles)

    def outside(self, frames: Array) -> Array:
        """Return the part of frames that no path can explain, where there are pilots."""
        rest, operator = self.unexplained(frames), self.message.operator
        return rest if operator.used == operator.unused.size else rest * ~operator.unused

    def unexplained(self, frames: Array) -> Array:
        """Return the same, with all that lies between the pilots."""
        rest, motion = self.span.outside(frames), self.message.motion
        return rest if motion is None else motion.terms.outside(rest)

    @cached_property
    def channels(self) -> list[Array]:
        """Each group's mean channels at its values, (G, M, N)."""
        return self.channels_of(slice(None))

    def channels_of(self, antennas: slice) -> list[Array]:
        """Return those of some antennas."""
        groups, mean = self.message.operator.groups, self.message.mean[antennas]
        channels = [np.empty((len(g.users), len(mean), len(g.tones)), mean.dtype) for g in groups]
        for one, own in zip(self.profiles, self.means, strict=True):
            out = [(channel, one.band.rows.start) for channel in channels[one.band.number]]
            one.channels(own[antennas], out, at_pilots=True)
        return channels

    def frame_of(self, index: int, coordinates: Array) -> Array:
        """Return the (S, F) of (r,) in one profile's basis."""
        parts = [np.zeros((1, len(one.modes)), coordinates.dtype) for one in self.profiles]
        parts[index][0] = coordinates
        return self.span.frames(parts)[0]


def _hand_on(old: object, new: object, *names: str) -> None:
    """Give a copy those of the cached properties that have been worked out."""
    vars(new).update({name: value for name, value in vars(old).items() if name in names})
