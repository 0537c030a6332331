"""The pilot operator of a grid: which users can be told apart at once, and which only by delay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from types import ModuleType

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.time_basis import TimeBasis
from gpsbl.model.ofdm import OfdmGrid

# Pilots that correlate below this on every subcarrier are orthogonal; it allows for float32.
_ORTHOGONAL = 1e-5
# Two delays are confused if the pilots, so delayed, correlate above this.
_CONFUSED = 0.7
# Delays are tried at least so many times finer than the band resolves them.
OVERSAMPLING = 3


@dataclass(frozen=True, eq=False)
class Group:
    """Users whose pilots are orthogonal to all others', and the N values that show them.

    Value n is Σₖ H[k, tones[n]]·pilots[k, n] + noise, with the noise of the frame.

    Attributes:
        users: (G,), their numbers in the grid.
        tones: (N,), indices of subcarriers, rising. One repeats if it shows several mixtures.
        pilots: (G, N).
        places: (T, N), where in the flat (S, F) each value comes from.
        weights: (T, N), with columns of unit norm.
    """

    users: Array
    tones: Array
    pilots: Array
    places: Array
    weights: Array

    @cached_property
    def index(self) -> Array | slice:
        """The flat `places`, as a slice if they are evenly spaced."""
        places = self.places.ravel()
        steps = np.unique(np.diff(places))
        even = len(steps) == 1 and steps[0] > 0
        return slice(places[0], places[-1] + 1, steps[0]) if even else places

    def gather(self, frames: Array, rows: slice = slice(None)) -> Array:
        """Return the (..., N) values of (..., S, F), or some `rows` of them."""
        first, last, _ = rows.indices(len(self.tones))
        flat = np.ascontiguousarray(frames).reshape(-1, frames.shape[-2] * frames.shape[-1])
        values = np.empty((len(flat), last - first), flat.dtype)
        _kernels().gather(flat, *self._tables[flat.dtype.char, 1], first, values)
        return values if frames.ndim == 3 else values.reshape(*frames.shape[:-2], last - first)

    def scatter(
        self, values: Array, frames: Array, rows: slice = slice(None), sign: int = 1
    ) -> None:
        """Add the adjoint of `gather` to contiguous `frames`, or subtract it."""
        flat = frames.reshape(-1, frames.shape[-2] * frames.shape[-1])
        values = np.ascontiguousarray(values, flat.dtype).reshape(len(flat), values.shape[-1])
        _kernels().scatter(values, *self._tables[flat.dtype.char, sign], int(rows.start or 0), flat)

    def sent(self, channel: Array) -> Array:
        """Return the (M, N) values of the channel (M, K, F), without noise."""
        flat = np.ascontiguousarray(channel).reshape(len(channel), -1)
        values = np.empty((len(flat), len(self.tones)), flat.dtype)
        places = (self.users[:, None] * channel.shape[2] + self.tones).astype(np.uint64)
        _kernels().gather(
            flat, places, np.conjugate(self.pilots, dtype=flat.dtype, order="C"), 0, values
        )
        return values

    @cached_property
    def _tables(self) -> dict[tuple[str, int], tuple[Array, Array]]:
        """The places and the weights, for each precision and sign."""
        places = np.ascontiguousarray(self.places, np.uint64)
        return {
            (kind, sign): (places, np.ascontiguousarray(sign * self.weights, kind))
            for kind in "FD"
            for sign in (1, -1)
        }


@cache
def _kernels() -> ModuleType:
    """Import Numba only once a frame comes."""
    from gpsbl.estimators.kernels import subcarriers

    return subcarriers


class GridOperator:
    """Y[m, s, f] = Σₖ H[m, k, f]·pilots[k, s, f], for pilots scaled to unit mean power.

    Attributes:
        scale: The factor by which the grid's pilots were divided.
        pilots: (K, S, F), with each symbol turned by the `phases` (K, S) that were given.
        groups: The users, in as many groups as their pilots allow.
        phases: Those; zeros if none were.
        unused: (S, F), the values without a pilot, which belong to others; `used` counts the rest.
        repeats: How many of those only repeat others, and so show the noise alone.
    """

    def __init__(self, grid: OfdmGrid, phases: Array | None = None) -> None:
        self.grid, pilots = grid, grid.pilots_by_symbol
        self.scale = math.sqrt(np.sum(np.abs(pilots) ** 2) / pilots[0].size)
        self.pilots = pilots / self.scale
        self.phases = np.zeros(pilots.shape[:2]) if phases is None else phases
        if phases is not None:
            self.pilots = self.pilots * np.exp(1j * phases)[..., None]
        self.groups = [_group(users, self.pilots[users]) for users in _partition(self.pilots)]
        self.unused = ~pilots.any(axis=0)
        self.used = int(self.unused.size - self.unused.sum())
        self.repeats = self.used - sum(len(group.tones) for group in self.groups)
        self.bins = (grid.subcarriers - grid.subcarriers[0]).astype(int)
        self._terms: dict[tuple[int, int, bool], Group] = {}

    def with_phases(self, phases: Array) -> "GridOperator":
        """Return the operator for pilots whose symbols are turned by (K, S) radians."""
        other = GridOperator(self.grid, phases)
        other.reach = self.reach
        if [group.users.tolist() for group in other.groups] == [
            g.users.tolist() for g in self.groups
        ]:
            other.bases = self.bases
        return other

    def has_values_of(self, other: "GridOperator") -> bool:
        """Return whether the groups' values depend on the channel as the other's do."""
        return self is other or (
            len(self.groups) == len(other.groups)
            and all(
                a.pilots.shape == b.pilots.shape and np.abs(a.pilots - b.pilots).max() < _ORTHOGONAL
                for a, b in zip(self.groups, other.groups, strict=True)
            )
        )

    def forward(self, channel: Array) -> Array:
        """Return the (M, S, F) of (M, K, F)."""
        frame = np.zeros((len(channel), *self.pilots.shape[1:]), channel.dtype)
        for group in self.groups:
            group.scatter(group.sent(channel), frame)
        return frame

    @cached_property
    def bases(self) -> list[TimeBasis]:
        """Each group's time axis."""
        energies = (np.sum(np.abs(self.pilots[group.users]) ** 2, axis=0) for group in self.groups)
        return [TimeBasis.over(self.grid.starts, energy) for energy in energies]

    @cached_property
    def terms(self) -> list[int]:
        """How many terms each of those has."""
        return [len(basis.values) for basis in self.bases]

    def term(self, number: int, term: int, slope: bool = False) -> Group:
        """Return the group whose values show one term of its users' channels, or its `slope`."""
        group, key = self.groups[number], (number, term, slope)
        if not (term or slope):
            return group
        if key not in self._terms:
            factors = (self.bases[number].slopes if slope else self.bases[number].values)[term]
            weights = group.weights * factors[group.places // len(self.bins)]
            self._terms[key] = replace(group, weights=weights)
        return self._terms[key]

    @cached_property
    def orthogonal_terms(self) -> bool:
        """Whether the values of all terms and groups are orthonormal, as a test signal shows."""
        groups = [self.term(n, term) for n, count in enumerate(self.terms) for term in range(count)]
        sent = [np.exp(1j * np.arange(n, n + len(g.tones)) ** 2) for n, g in enumerate(groups)]
        frame = np.zeros(self.pilots.shape[1:], np.complex128)
        for group, values in zip(groups, sent, strict=True):
            group.scatter(values, frame)
        pairs = zip(groups, sent, strict=True)
        return all(np.abs(group.gather(frame) - x).max() < _ORTHOGONAL for group, x in pairs)

    def ici(self, changes: Array) -> Array:
        """Return the inter-carrier interference (ICI) of a frame that changes within its symbols.

        `changes` (..., F) is the change over one FFT window. To first order it comes as a ramp
        about the window's middle (Moose, IEEE Trans. Commun. 42(10), 1994).
        """
        to_samples, ramped = _ramp(self.grid.fft_size, self.bins.tobytes())
        return ramped(to_samples(changes))

    @cached_property
    def reach(self) -> Array:
        """(K, 2): from and to which delay, in samples, a path can only be this user's.

        A comb repeats in delay, and a cyclic shift looks like another user's delay. Of the room
        that the prefix leaves between two such copies, a third lies before it.
        """
        size, reach = self.grid.fft_size, np.empty((self.grid.users, 2))
        points = 4 << int(self.bins[-1]).bit_length()
        for group in self.groups:
            unit = group.pilots / np.linalg.norm(group.pilots, axis=1, keepdims=True)
            for user, own in zip(group.users, unit, strict=True):
                products = np.zeros((points, len(unit)), np.complex128)
                np.add.at(products, self.bins[group.tones], (own.conj() * unit).T)
                alike = np.abs(np.fft.ifft(products, axis=0, norm="forward")).max(axis=1)
                lags = self._copies(alike, self.bins[group.tones[own != 0]]) * size / points
                ahead, behind = lags.min(initial=size), size - lags.max(initial=0)
                reach[user] = -self._lead(behind), ahead - self._lead(ahead)
        return reach

    @staticmethod
    def _copies(alike: Array, bins: Array) -> Array:
        """Return the lags at which `alike` peaks, but for the ripple that a gap puts near 0."""
        peaks = (alike > _CONFUSED) & (alike >= np.roll(alike, 1)) & (alike > np.roll(alike, -1))
        lags, points = np.flatnonzero(peaks), len(alike)
        step = np.median(np.diff(np.unique(bins))) if np.ptp(bins) else points
        near = min(points / (step * len(bins)), points / step / 2)
        return lags[np.minimum(lags, points - lags) > near]

    def _lead(self, room: float) -> float:
        return max((room - self.grid.prefix) / 3, room / 8)


@lru_cache(16)
def _ramp(fft_size: int, packed_bins: bytes) -> tuple[Callable[[Array], Array], ...]:
    """Return the way from the subcarriers to a symbol's samples, and back under a ramp."""
    from scipy.fft import next_fast_len

    from gpsbl.estimators.kernels.fourier import Dft

    bins = np.frombuffer(packed_bins, int)
    times = np.arange(points := next_fast_len(min(3 * (int(bins[-1]) + 1), fft_size), real=True))
    return Dft(points, bins, times), Dft(points, times, -bins, (times - times.mean()) / points**2)


def _partition(pilots: Array) -> list[Array]:
    """Return the sets of users that are linked by pilots that overlap on some subcarrier."""
    unit = pilots / (np.linalg.norm(pilots, axis=1, keepdims=True) + 1e-300)
    labels = np.arange(len(pilots))
    for user, own in enumerate(unit):
        linked = np.abs(np.einsum("ksf,sf->kf", unit, own.conj())).max(axis=1) > _ORTHOGONAL
        labels[np.isin(labels, labels[linked])] = labels[user]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _group(users: Array, pilots: Array) -> Group:
    """Combine the symbols if each subcarrier shows one mixture; else keep every value."""
    energy = np.sum(np.abs(pilots) ** 2, axis=1)
    tones, width = np.flatnonzero(energy.any(axis=0)), pilots.shape[2]
    weights = pilots[energy[:, tones].argmax(axis=0), :, tones].T
    weights /= np.linalg.norm(weights, axis=0)
    combined = np.einsum("ksn,sn->kn", pilots[..., tones], weights.conj())
    if np.abs(pilots[..., tones] - combined[:, None] * weights).max() < _ORTHOGONAL:
        symbols = np.flatnonzero(weights.any(axis=1))
        return Group(users, tones, combined, symbols[:, None] * width + tones, weights[symbols])
    tones, symbols = np.nonzero(pilots.any(axis=0).T)
    places = (symbols * width + tones)[None]
    return Group(users, tones, pilots[:, symbols, tones], places, np.ones(places.shape, complex))
