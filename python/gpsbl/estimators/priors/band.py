"""A stretch of one group's subcarriers, and the delays at which it can have paths."""

import math
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import OVERSAMPLING, GridOperator
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.kernels import subcarriers
from gpsbl.estimators.kernels.fourier import Dft
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.kernels.rows import by_column

# The chance that noise passes for a path: in each cell of the prefix, and anywhere outside it.
_FALSE_ALARM = 0.01
# Under a Hann window, cells so far apart have independent noise.
_APART = 3
_MOST_COMPARED = 24
# The thresholds are worked out for so many numbers of snapshots in each factor of e.
_SNAPSHOT_STEPS = 64
# The end of a user's delays is this share of them.
_END = 0.25
# A path is early from so many cells before the FFT window.
_EARLY = 2
# Cyclic shifts are whole parts of the delays, of which NR has up to 12. Pilots are taken for shifts
# of one another if they differ from that by less than the second.
_MOST_SHIFTS, _SHIFTED = 24, 1e-5
# Inner products are real if their imaginary parts are below this share of the largest, which allows
# for pilots in single precision.
_REAL = 1e-7
# Two bands have the same pilots if those differ by less than this.
_ALIKE = 1e-6


class Periodogram(NamedTuple):
    """A band's periodogram.

    Attributes:
        power: (atoms,), scaled so that noise gives its variance.
        floor: The level of its quietest part.
        snapshots: The independent rows of one band's noise. Distortion has fewer than antennas.
        detected: (atoms,), whether the power stands out.
    """

    power: Array
    floor: float
    snapshots: float
    detected: Array


class Band:
    """The subcarriers `tones` of the group `number`. An atom is the values that one path gives.

    An atom has its phase at the middle of the band. If the pilots' power is symmetric about that,
    the atoms' inner products are real, and so is all the algebra on them, at a quarter of the work.

    Attributes:
        rows: Which of the group's values lie in the band, which has `width` subcarriers.
        pilots: (G, N), for those values.
        owner: (atoms,), each atom's user, counted within the group.
        steps: (atoms,), its delay in steps, of which `cell` make up the band's resolution.
        delays: (atoms,), the same in samples.
        frequencies: (N,), the values' in radians a sample; `all_frequencies` the subcarriers'.
        after_prefix: (atoms,), whether it comes later than the prefix.
        at_the_end: (atoms,), whether it is among the last that can be its user's, and
            `in_second_half` whether it is in the later half of them.
        early: (atoms,), whether it comes clearly before the FFT window.
        early_odds: (atoms,), how much likelier an early user's path is there than anywhere before
            the window, if users are typically early by half the prefix.
        energy: (G,), the squared norm of each user's atoms.
        model: The first part of the same `whole` band whose atoms, times the (N,) `ramp` of unit
            modulus, are this one's. A channel's statistics are the same in both.
    """

    def __init__(
        self,
        operator: GridOperator,
        number: int,
        tones: slice | None = None,
        whole: "Band | None" = None,
    ) -> None:
        self._operator, self.number, grid = operator, number, operator.grid
        self.group = group = operator.groups[number]
        self.tones = tones = tones or slice(0, len(operator.bins))
        self.rows = slice(*np.searchsorted(group.tones, (tones.start, tones.stop)))
        self.width = tones.stop - tones.start
        self.pilots = group.pilots[:, self.rows]
        self.energy = np.sum(np.abs(self.pilots) ** 2, axis=1)
        bins = operator.bins[group.tones[self.rows]]
        self._bins, self._all_bins = bins - bins[0], operator.bins[tones] - bins[0]
        # A comb's periodogram repeats, so one period of it is enough.
        self._stride = int(np.gcd.reduce(self._bins)) or 1
        cells = int(self._bins[-1]) // self._stride + 1
        self._shifts = _cyclic_shifts(self.pilots, self._bins // self._stride)
        parts = math.lcm(*(shift.denominator for shift in self._shifts or ()))
        self._period = parts * fft.next_fast_len(-(-OVERSAMPLING * cells // parts), real=True)
        self.cell, self._points = self._period / cells, self._period * self._stride
        step = grid.fft_size / self._points
        ranges = [np.arange(*np.ceil(own / step), dtype=int) for own in operator.reach[group.users]]
        ranges = [own if power else own[:0] for own, power in zip(ranges, self.energy, strict=True)]
        self.steps = np.concatenate(ranges)
        self.owner = np.arange(len(ranges)).repeat([len(own) for own in ranges])
        self.delays = self.steps * step
        radians = 2 * np.pi / grid.fft_size * grid.subcarriers
        self.frequencies, self.all_frequencies = radians[group.tones[self.rows]], radians[tones]
        self._in_prefix = np.abs(self.steps - grid.prefix / step / 2) <= (
            grid.prefix / step / 2 + self.cell
        )
        self.after_prefix = ~self._in_prefix & (self.steps > 0)
        first, last = operator.reach[group.users[self.owner]].T
        self.at_the_end = self.steps * step > last - _END * (last - first)
        self.in_second_half = self.steps * step > (first + last) / 2
        self.early = self.steps < -_EARLY * self.cell
        usual = max(grid.prefix / 2, self.cell * step)
        self.early_odds = -first / usual * np.exp(np.minimum(self.delays, 0) / usual)
        phasors = np.exp(-1j * np.pi / self._points * np.arange(2 * self._points))
        self._phasors = phasors, phasors.astype(np.complex64)
        # The pilots' pattern repeats after so many subcarriers.
        self._repeat = parts * self._stride
        self._reaches: dict[float, Array] = {}
        self._models: list[Band] = whole._models if whole else []
        self.model, self.ramp = self._find_model()

    def _find_model(self) -> "tuple[Band, Array]":
        for model in self._models:
            pairs = (self._bins, model._bins), (self._all_bins, model._all_bins)
            if all(np.array_equal(*pair) for pair in pairs) and self._period == model._period:
                ramp = np.exp(1j * np.angle(np.sum(self.pilots * model.pilots.conj(), axis=0)))
                if np.abs(self.pilots - ramp * model.pilots).max() < _ALIKE:
                    return model, ramp
        self._models.append(self)
        return self, np.ones(len(self._bins), complex)

    @cached_property
    def halves(self) -> "tuple[Band, ...]":
        """The lower and the upper half; none if the band has only one subcarrier with pilots."""
        used = np.unique(self.group.tones[self.rows])
        if len(used) < 2:
            return ()
        middle = int(used[len(used) // 2 - 1] + used[len(used) // 2] + 1) // 2
        # Parts that begin at the same place of the pattern can be alike.
        even = self.tones.start + round(self.width / 2 / self._repeat) * self._repeat
        if abs(np.searchsorted(used, even) - len(used) / 2) < len(used) / 8:
            middle = even
        parts = slice(self.tones.start, middle), slice(middle, self.tones.stop)
        return tuple(Band(self._operator, self.number, part, self) for part in parts)

    def within(self, whole: "Band") -> tuple[slice, slice]:
        """Return this band's `rows` and `tones`, counted within a band that it is a part of."""
        rows, tones = whole.rows.start, whole.tones.start
        return (
            slice(self.rows.start - rows, self.rows.stop - rows),
            slice(self.tones.start - tones, self.tones.stop - tones),
        )

    def atoms(self, which: Array, single: bool = False) -> Array:
        """Return the (which, N) values."""
        paths = self.responses(which, True, single)
        pilots = self.pilots.astype(paths.dtype)
        paths *= pilots if len(pilots) == 1 else pilots[self.owner[which]]
        return paths

    def gram(self, which: Array) -> tuple[Array, Array, Array]:
        """Return the atoms' inner products as table[rows[i] + columns[j]], and so these three.

        They depend only on the two users and the lag.
        """
        steps, users, table = self.steps[which], self.owner[which], self._by_lag[0]
        rows = users * table[0].size + (table.shape[2] // 2 - steps)
        return table.ravel(), rows, users * table.shape[2] + steps

    @property
    def real(self) -> bool:
        """Whether the inner products are."""
        return np.isrealobj(self._by_lag[0])

    @cached_property
    def _by_lag(self) -> tuple[Array, Array]:
        """(G, G, lags), with the lag 0 in the middle, and the (G,) phases of the users' atoms."""
        if self.model is not self:
            return self.model._by_lag
        products = np.zeros((self._period, *[len(self.pilots)] * 2), np.complex128)
        pilots, most = self.pilots.T, np.ptp(self.steps)
        np.add.at(products, self._bins // self._stride, pilots.conj()[..., None] * pilots[:, None])
        lags = np.arange(-most, most + 1)
        table = fft.fft(products.transpose(1, 2, 0)).take(lags, axis=2, mode="wrap")
        table *= self._phasors[0].take(-lags * self._bins[-1], mode="wrap")
        largest = np.take_along_axis(table[0], np.abs(table[0]).argmax(axis=1)[:, None], 1)[:, 0]
        turns = np.exp(-1j * np.angle(largest))
        table *= np.outer(turns.conj(), turns)[..., None]
        real = np.abs(table.imag).max() < _REAL * self.energy.max()
        return np.ascontiguousarray(table.real if real else table), turns

    def responses(self, which: Array, at_pilots: bool = False, single: bool = False) -> Array:
        """Return the same paths without the pilots, on all the band's subcarriers or on theirs."""
        bins, phasors = self._bins if at_pilots else self._all_bins, self._phasors[single]
        paths = np.empty((len(which) + 1, len(bins)), phasors.dtype)
        turns = self._by_lag[1][self.owner[which]]
        subcarriers.delayed(phasors, self.steps[which], 2 * bins - self._bins[-1], turns, paths)
        return paths[:-1]

    @cached_property
    def unsent(self) -> dict[str, Array]:
        """One over a lone user's pilots, in either precision."""
        return {kind: (1 / self.pilots).astype(kind) for kind in "FD"}

    @cached_property
    def alias(self) -> Array | None:
        """Each subcarrier's factor for the delay that a lone user's comb cannot tell from 0."""
        if len(self.pilots) > 1 or self._stride == 1:
            return None
        return np.exp(-2j * np.pi / self._stride * self._all_bins)

    def near(self, marked: Array, cells: float) -> Array:
        """Return which atoms lie within so many cells of a marked one of the same user."""
        if cells not in self._reaches:
            sides = np.array([-1, 1]) * round(cells * self.cell) + (0, 1)
            self._reaches[cells] = self.places.searchsorted(self.places + sides[:, None])
        before = np.zeros(len(marked) + 1, int)
        marked.cumsum(out=before[1:])
        first, last = before.take(self._reaches[cells])
        return last > first

    @cached_property
    def places(self) -> Array:
        """(atoms,), rising: the steps, with each user's far from the others'."""
        return self.steps + self.owner * (1 << 32)

    def periodogram(self, values: Array, floor: float | None = None, bands: int = 1) -> Periodogram:
        """Look for paths in (rows, N), above the given `floor` or else above its own.

        If the rows are those of several `bands`, a path has to stand out as it would in one. Weaker
        power is mostly distortion, which would fill the delays at which the amplifier shows.
        """
        taps = self._taps(values)
        power = by_column(taps) / len(taps)
        spaced = self._spaced
        # Noise is in the quiet cells of a frame, and in the loud ones of what a profile leaves.
        ordered = spaced[(power[spaced] if floor is None else -power[spaced]).argsort()]
        compared = ordered[: len(ordered) // 2][-_MOST_COMPARED:]
        snapshots = max(_snapshots(taps.take(compared, axis=1)) / bands, 1)
        steps = round(_SNAPSHOT_STEPS * math.log(snapshots))
        quartile, quietest, inside, outside = _quantiles(steps, max(len(power) / self.cell, 1))
        if floor is None:
            levels = np.sort(power)
            floor = max(min(levels[len(power) // 4] / quartile, levels[0] / quietest), NOISE_FLOOR)
        detected = power > floor * np.where(self._in_prefix, inside, outside)
        return Periodogram(power, floor, snapshots, detected)

    def chance_of(self, snapshots: float, rows: int) -> float:
        """Return how often independent rows of noise give a periodogram so few `snapshots`.

        The squared cosines between its cells have the law Beta(1, rows − 1), and their mean nearly
        a gamma law. A narrow band has few cells, and so says little.
        """
        count = min(len(self._spaced) // 2, _MOST_COMPARED)
        shape = count * (count - 1) / 2 * (rows + 1) / max(rows - 1, 1)
        return float(special.gammaincc(shape, shape * rows / snapshots)) if shape else 1.0

    @cached_property
    def _spaced(self) -> Array:
        """Atoms with independent noise. Delays wrap around, so the last is far from the first."""
        apart = round(_APART * self.cell)
        return np.arange(0, max(len(self.steps) - apart, 0) + 1, apart)

    @cached_property
    def _transforms(self) -> list[tuple[Array, Dft]]:
        """Each user's window and FFT; only the first's if the others are cyclic shifts of it.

        A window is the conjugate pilots, under a Hann window over the span of their own.
        """
        windows = np.zeros(self.pilots.shape, np.complex128)
        for window, pilots in zip(windows, self.pilots, strict=True):
            if (own := self._bins[pilots != 0]).size:
                place = (self._bins - own[0] + self._stride) / (np.ptp(own) + 2 * self._stride)
                window[:] = pilots.conj() * np.sin(np.pi * place) ** 2
                window /= np.linalg.norm(window)
        places = np.unique(self._bins // self._stride)
        picks = [self.steps[self.owner == user] for user in range(len(windows))]
        if self._shifts:
            pairs = zip(picks, self._shifts, strict=True)
            picks = [np.concatenate([own - int(shift * self._period) for own, shift in pairs])]
        return [
            (window, Dft(self._period, places, own, window if len(places) == len(window) else 1))
            for window, own in zip(windows, picks, strict=False)
        ]

    def _taps(self, values: Array) -> Array:
        values, parts = values.astype(np.complex64, copy=False), []
        for window, dft in self._transforms:
            if len(dft.plans["F"].places) < len(window):  # A subcarrier has several values.
                firsts = np.flatnonzero(np.diff(self._bins, prepend=-1))
                parts.append(dft(np.add.reduceat(values * window, firsts, 1, np.complex64)))
            else:
                parts.append(dft(values))
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _cyclic_shifts(pilots: Array, places: Array) -> list[Fraction] | None:
    """Return by how many cycles a place each user's pilots turn against the first's, if they do.

    A cover code over pairs of subcarriers is such a shift, by half a cycle.
    """
    products, shifts = pilots * pilots[0].conj(), []
    for own, mixed in zip(pilots, products, strict=True):
        turn = np.angle(np.vdot(mixed[:-1] * (np.diff(places) == 1), mixed[1:])) / (2 * np.pi)
        shifts.append(shift := Fraction(turn).limit_denominator(_MOST_SHIFTS))
        shifted = pilots[0] * np.exp(2j * np.pi * float(shift) * places)
        whole = np.linalg.norm(own) * np.linalg.norm(shifted)
        if not abs(np.vdot(shifted, own)) > (1 - _SHIFTED**2) * whole:
            return None
    parts = math.lcm(*(shift.denominator for shift in shifts))
    return shifts if parts <= _MOST_SHIFTS and fft.next_fast_len(parts, True) == parts else None


@lru_cache(4096)
def _quantiles(steps: int, cells: float) -> list[float]:
    """Return noise's lower quartile, its least, and its thresholds in and outside the prefix."""
    snapshots = math.exp(steps / _SNAPSHOT_STEPS)
    chances = 0.25, _FALSE_ALARM / cells, 1 - _FALSE_ALARM, 1 - _FALSE_ALARM / cells / 2
    return (special.gammaincinv(snapshots, chances) / snapshots).tolist()


def _snapshots(taps: Array) -> float:
    """Return (tr R)²/tr R² for the covariance R of the columns, from the angles between them."""
    rows, count = taps.shape
    gram = product(taps.T.conj(), taps)
    norms = gram.diagonal().real.astype(float)
    if count < 3 or not norms.all():
        return rows
    norms = 1 / norms
    alike = (by_column(gram, norms) @ norms - count) / (count * (count - 1))
    return float(min(max(1 / max(alike, 1e-9), 1), rows))
