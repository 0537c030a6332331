"""Whose distortion is it? A transmitter's stays in the span of its channel, on each subcarrier.

A receive amplifier also puts energy outside that span, and is judged by that part alone. Where
the antennas are too few to leave any room, it is judged by what a compressing transmitter could
not have made.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from gpsbl.checks import Array
from gpsbl.estimators.kernels import waves
from gpsbl.estimators.kernels.rows import by_column, by_row, energies, products
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.model.waveform import Waveform

# A deviation of the pilots counts from so many standard deviations.
_SIGNIFICANT = 4.0
# The two projections do not commute, so they alternate so often if the pilots deviate.
_ALTERNATIONS = 3
# A transmitter's fault gets its name if that explains this share of its deviation.
_MOSTLY = 0.4
# Phase noise and steps in gain move most of what they do by up to so many subcarriers.
_NEIGHBOURS = 4
# An antenna that is nearly all of the channel still counts with this share outside its span.
_LEAST_ROOM = 0.02
# Inner products are summed in double precision, so many values at a time.
_CHUNK = 4096


class Split(NamedTuple):
    """A whitened residual, divided between the transmitters and the receive chains.

    Attributes:
        deviation: (K,), the power by which each user's pilots deviate, over theirs; 0 if unseen.
        overall: The same for all users together.
        noise: (M,), the variance of what is left in each chain.
    """

    deviation: Array
    overall: float
    noise: Array


class Sources:
    """The projections for one posterior. All frames are whitened, by the roots of its weights."""

    def __init__(self, posterior: Posterior, waveform: Waveform) -> None:
        self._posterior, self._waveform = posterior, waveform
        self._operator, weights = posterior.message.operator, posterior.message.weights
        self._root, self._live = np.sqrt(weights), np.count_nonzero(weights)
        # Groups under one cover code share their values, and so the antennas' room.
        sharing: dict[bytes, list[int]] = {}
        for number, group in enumerate(self._operator.groups):
            sharing.setdefault(group.places.tobytes(), []).append(number)
        self._sharing = {numbers[0]: numbers for numbers in sharing.values()}
        self._users = {
            first: np.concatenate([self._operator.groups[n].users for n in numbers])
            for first, numbers in self._sharing.items()
        }
        self._roomy = [first for first, users in self._users.items() if len(users) < self._live]

    @property
    def dependence(self) -> int:
        """By how much deviant pilots may raise the variance of a sum over the antennas."""
        return self._live if self.crowded else 1

    def keep_directions(self, other: "Sources") -> None:
        """Take over an earlier round's channels. They will do where no transmitter deviates."""
        alike = other._operator is self._operator and np.array_equal(other._root, self._root)
        if alike and "_spans" in vars(other):
            self._spans = other._spans

    def whitened(self, frames: Array) -> Array:
        """Return frames with the same noise in every live antenna, and zeros in the dead."""
        return frames if self._root.min() == 1 else by_row(frames, self._root)

    def chains_part(self, outside: Array) -> Array:
        """Return `receivers_part` of frames that are not whitened."""
        own = self.receivers_part(self.whitened(outside), False)
        return np.where(
            self._root[:, None, None] > 0, by_row(own, 1 / (self._root + 1e-30)), outside
        )

    def split(self, residual: Array) -> Split:
        """Divide what `Posterior.outside` has left."""
        share = max(self._posterior.free, 1) / self._operator.used
        deviation, groups = np.zeros(self._operator.grid.users), self._operator.groups
        off, overall = self._off_span(residual), 0.0
        signal = by_column(self._posterior.signal, self._posterior.message.weights)
        by_value = np.array([by_column(residual), by_column(off), signal]).reshape(3, -1)
        for number in self._roomy:
            group, users = groups[number], len(self._users[number])
            total, left, own = by_value[:, group.index].sum(axis=1).tolist()
            expected = left * users / (self._live - users)
            count = share * group.places.size * users * (1 - users / self._live)
            if total - left > expected * (1 + _SIGNIFICANT / math.sqrt(count)) and own > 0:
                deviation[self._users[number]] = (total - left - expected) / (share * own)
                overall += (total - left - expected) / (share * signal.sum())
        if not overall:
            return Split(deviation, 0.0, energies(residual) / (share * self._operator.used))
        leverage = sum(map(energies, self._spans)) / self._operator.used
        room = share * self._operator.used * np.maximum(1 - leverage, _LEAST_ROOM)
        return Split(deviation, overall, energies(off) / room)

    def receivers_part(self, outside: Array, deviant: bool) -> Array:
        """Return what no transmitter can have made, of frames that no path can explain."""
        for _ in range(_ALTERNATIONS if deviant else 1):
            outside = self._posterior.outside(self._off_span(outside))
        return _without(self._unresolved, outside) if self.crowded else outside

    def inner_products(self, outside: Array, deviant: bool) -> Array:
        """Return those of the `receivers_part` of all but the last of (count, M, S, F) with each.

        No path may explain any of them, and they may be overwritten.
        """
        flat = outside.reshape(len(outside), -1)
        if deviant or self.crowded:
            own = [self.receivers_part(x, deviant).ravel() for x in outside[:-1]]
            return np.conjugate(own, dtype=complex) @ flat.T
        # Of the two projections only one is left to do, and on one side.
        self._reject(outside[:-1])
        if len(outside) == 2:
            return np.array([[products(outside[0], x).sum() for x in outside]])
        parts = (flat[:, first : first + _CHUNK] for first in range(0, flat.shape[1], _CHUNK))
        upper = sum(blas.zherk(1, part.astype(np.complex128).T, trans=2) for part in parts)
        return (upper + np.triu(upper, 1).conj().T)[:-1]

    def compressing(self, residual: Array, user: int, deviation: float) -> bool:
        """Return whether a user's deviation is mostly what an amplifier makes of its pilots."""
        basis, signal = self._products([user])
        explained = np.sum(np.abs(basis @ residual.ravel().conj()) ** 2)
        return bool(
            explained > _MOSTLY * deviation * signal * self._posterior.free / self._operator.used
        )

    def compression(self, residual: Array, user: int) -> float:
        """Return the deviation that an amplifier's products show of a user, or 0 if none.

        This is all that can be seen of a user who leaves no room beside its channel.
        """
        powers = self._powers(user).reshape(3, -1).astype(np.complex128)
        signal, whole = powers[0], powers[1:].T
        whole -= np.outer(signal, signal.conj() @ whole) / (
            energy := np.vdot(signal, signal).real + 1e-30
        )
        seen = self._posterior.outside(whole.T.reshape(-1, *residual.shape[1:])).reshape(2, -1).T
        # The ridge keeps a mixture that is all but hidden among the paths from growing without end.
        gram = seen.conj().T @ seen + _LEAST_ROOM * whole.conj().T @ whole
        weights = np.linalg.lstsq(gram, seen.conj().T @ residual.ravel(), rcond=None)[0]
        left = float(np.sum(np.abs(residual.ravel() - seen @ weights) ** 2))
        gain = (energies(residual).sum() / left - 1) * len(residual) * self._posterior.free
        return float(np.sum(np.abs(whole @ weights) ** 2)) / energy * (gain > _SIGNIFICANT**2)

    def wandering(self, residual: Array, user: int, deviation: float) -> bool:
        """Return whether a user's deviation is mostly a slow change of its gain or phase.

        That moves a part of each subcarrier to its next neighbours, alike over the band.
        """
        sent = self.whitened(self.frames(np.arange(self._operator.grid.users) == user))
        sent, left = (x.swapaxes(0, 1).reshape(sent.shape[1], -1) for x in (sent, residual))
        signal, around = energies(sent) + 1e-30, np.hstack([sent, sent[:, : 2 * _NEIGHBOURS]])
        left, explained = np.roll(left, -_NEIGHBOURS, axis=1), 0.0
        for shift in range(2 * _NEIGHBOURS + 1):
            match = products(around[:, shift : shift + sent.shape[1]], left)
            explained += float(np.sum(np.abs(match) ** 2 / signal))
        return bool(explained > _MOSTLY * deviation * signal.sum())

    def frames(self, factors: Array) -> Array:
        """Return the (M, S, F) of the users' mean channels, each times its factor; not whitened."""
        frames = np.zeros_like(self._posterior.signal)
        for group, channels in zip(self._operator.groups, self._posterior.channels, strict=True):
            if (own := factors[group.users]).any():
                sent = (group.pilots * own[:, None]).astype(frames.dtype)
                group.scatter(np.sum(channels * sent[:, None], axis=0), frames)
        return frames

    @property
    def crowded(self) -> list[int]:
        """The users who share their subcarriers with as many as there are antennas."""
        return [
            k for users in self._users.values() if len(users) >= self._live for k in users.tolist()
        ]

    @cached_property
    def _spans(self) -> Array:
        """(G, M, S·F): at each value with room, the channels of its users, made orthonormal."""
        posterior, groups = self._posterior, self._operator.groups
        mean, channels = posterior.message.mean, posterior.channels_of(slice(None))
        depth, places = np.zeros(mean[0].size, int), []
        for number in self._roomy:
            places.append((first := depth[groups[number].index].max(), groups[number]))
            depth[groups[number].index] = first + len(self._users[number])
        if len(groups) == len(self._roomy) == mean.shape[1] == 1 and depth.all():
            spans = channels[0]  # All users are on all values.
        else:
            spans = np.zeros((depth.max(), len(mean), len(depth)), mean.dtype)
            for number, (first, group) in zip(self._roomy, places, strict=True):
                for own in (channels[n] for n in self._sharing[number]):
                    layers = slice(first, first := first + len(own))
                    tiles = len(group.places)
                    spans[layers, :, group.index] = own if tiles == 1 else np.tile(own, tiles)
        if self._root.min() < 1:
            spans *= self._root[:, None].astype(spans.dtype)
        waves.reject(spans, spans[:0])
        return spans

    def _off_span(self, frames: Array) -> Array:
        self._reject((own := frames.copy())[None])
        return own

    def _reject(self, frames: Array) -> None:
        if len(self._spans):
            spans = self._spans.astype(frames.dtype, copy=False)
            waves.reject(frames.reshape(len(frames), *spans.shape[1:]), spans)

    @cached_property
    def _unresolved(self) -> Array:
        return self._products(self.crowded)[0]

    def _products(self, users: list[int]) -> tuple[Array, float]:
        """Return orthonormal rows for the users' compressed pilots, and the signal's energy."""
        powers = np.concatenate([self._powers(user) for user in users]).reshape(
            -1, 3, *self._posterior.signal.shape
        )
        signal = float(energies(powers[:, 0]).sum())
        rows = self._posterior.outside(powers[:, 1:].reshape(-1, *powers.shape[3:]))
        rows = rows.reshape(2 * len(powers), -1).astype(np.complex128)
        sizes, vectors = np.linalg.eigh(rows.conj() @ rows.T)
        kept = sizes > 1e-11 * signal
        return (vectors[:, kept] / np.sqrt(sizes[kept])).T @ rows, signal

    def _powers(self, user: int) -> Array:
        """Return the whitened frames of a user's pilots, and of their third and fifth orders."""
        posterior, wave = self._posterior, self._waveform.of(self._operator.pilots[user])
        power = np.abs(wave) ** 2 / np.mean(np.abs(wave) ** 2)
        sent = self._waveform.subcarriers(np.array([wave, wave * power, wave * power**2]))
        flat = np.zeros((len(self._root), sent[0].size), posterior.signal.dtype)
        for group, channels in zip(self._operator.groups, posterior.channels, strict=True):
            for channel in channels[group.users == user]:
                flat[:, group.places] = self.whitened(channel)[:, None]
        return flat.reshape(posterior.signal.shape) * sent.astype(flat.dtype)[:, None]


def _without(basis: Array, frames: Array) -> Array:
    inside = (basis @ frames.ravel().conj()).conj() @ basis
    return frames - inside.reshape(frames.shape).astype(frames.dtype)
