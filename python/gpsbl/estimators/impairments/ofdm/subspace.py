"""The signal subspace of an OFDM frame: the span of the delays at which the users have power."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, special

from gpsbl.checks import Array
from gpsbl.estimators.impairments.chains import without_constant
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.impairments.ofdm.transmitters import Sources
from gpsbl.estimators.kernels.fourier import FastWaveform
from gpsbl.estimators.kernels.rows import by_column, by_row, energies, median
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.flat_frame import FlatFrame
from gpsbl.model.ofdm import OfdmGrid

# The waveform has so many points for each subcarrier of the band: what folds back into it is of
# the fifth order, and from the far skirts of that.
_OVERSAMPLING = 2.2
# A tone is compared with so many subcarriers, beyond so many guard subcarriers on each side.
_REFERENCE_CELLS, _GUARD_CELLS = 24, 2
# Two subcarriers may hold this share of the inter-carrier interference (ICI) of moving users.
_ICI_PEAK = 0.25
# Values without a pilot carry traffic if they have this many times the noise.
_BUSY = 3.0
# The searches for tones are kept for so many pairs of subcarriers.
_MOST_SEARCHES = 256
# A tone within so many radians a sample of a subcarrier lies on it.
_ON_A_BIN = 1e-10
# A DC offset leaves less than this share of its energy beside it.
_SHOULDERS = 0.1
# Two subspaces that leave noise and room within this share of each other show the same impairments.
_ALIKE = 0.04


class _Search(NamedTuple):
    """What is needed to look for a tone about one pair of subcarriers.

    Attributes:
        near: The subcarriers that hold most of it.
        tried: The frequencies, and `matched` their matched filters on those.
        far: The reference cells: the nearest, and the nearest with pilots.
        reference: (2, cells), which takes the mean of either.
    """

    near: Array
    tried: Array
    matched: Array
    far: Array
    reference: Array


class Subcarriers:
    """How signals in time fall on the subcarriers of a grid. Rows are flat: (chains, S·F).

    Attributes:
        waveform: The way to the oversampled waveform and back.
        constant: The row of samples that are all 1.
        step: That in which the frequency of a tone is searched, in cycles a sample.
    """

    def __init__(self, grid: OfdmGrid) -> None:
        self.grid, bins = grid, grid.subcarriers
        points = fft.next_fast_len(int(_OVERSAMPLING * (np.ptp(bins) + 1)), real=True)
        self.waveform, self.shape = FastWaveform(grid, points), grid.pilots_by_symbol.shape[1:]
        self._times = np.r_[1, grid.fft_size, grid.starts]
        self.step = 1 / (8 * (grid.length - grid.starts[0]))
        self._searches: dict[int, _Search] = {}
        self._twiddles = np.exp(-2j * np.pi / grid.fft_size * bins)
        constant = self.tones(np.zeros(1)).reshape(1, -1)
        self.constant = constant * (np.abs(constant) > 1e-9)
        self._mirror = np.minimum(np.searchsorted(bins, -bins), len(bins) - 1)
        self._unpaired = np.flatnonzero(bins[self._mirror] != -bins)
        self._with_pilots = grid.pilots_by_symbol.any(axis=(0, 1))

    def conjugated(self, rows: Array) -> Array:
        """Return the rows of the conjugate samples: subcarrier f lands on −f."""
        image = rows.reshape(-1, *self.shape).take(self._mirror, axis=2).conj()
        image[..., self._unpaired] = 0
        return image.reshape(rows.shape)

    def tones(
        self, frequencies: Array, which: Array | slice = slice(None), dtype: DTypeLike = complex
    ) -> Array:
        """Return the (frequencies, S, F) of unit tones, on some subcarriers: Dirichlet kernels."""
        size, turns = self.grid.fft_size, np.exp(2j * np.pi * np.outer(frequencies, self._times))
        # The sum of a geometric series over the FFT window.
        below = 1 - turns[:, :1] * self._twiddles[which]
        above, below = ((1 - turns[:, 1:2]) * size**-0.5).astype(dtype), below.astype(dtype)
        power = below.real**2 + below.imag**2
        kernel = above * below.conj() * (1 / (power + 1e-30))
        kernel[power < _ON_A_BIN**2] = math.sqrt(size)
        return turns[:, 2:, None].astype(dtype) * kernel[:, None]

    def crowded_at_dc(self, rest: Array, without_dc: Array) -> bool:
        """Return whether what stands out at DC does so on the subcarriers beside it too."""
        power = by_column(without_dc.reshape(-1, self.shape[1]))
        beside = power[np.abs(self.grid.subcarriers) <= _GUARD_CELLS + 1]
        excess = beside.sum() - _BUSY * len(beside) * median(power[self._with_pilots])
        return bool(excess > _SHOULDERS * (energies(rest).sum() - power.sum()))

    def peaked(self, rest: Array, least: float, chance: float) -> tuple[Array, Array]:
        """Return the rows in which a pair of subcarriers stands out, and the first of that pair.

        This is a cell-averaging CFAR test with a `chance` of a false alarm in each cell. The
        reference cells are neighbours, since a transmitter's distortion follows its channel. A
        pair must also hold the `least` energy.
        """
        symbols, count = self.shape
        power = (rest.real**2 + rest.imag**2).reshape(-1, symbols, count).sum(axis=1)
        pairs = power[:, 1:] + power[:, :-1]
        over_noise = special.gammainccinv(2 * symbols, chance) / (symbols * count)
        strongest = pairs.max(axis=1, initial=0)
        rows = np.flatnonzero(strongest > np.maximum(over_noise * power.sum(axis=1), least))
        if not rows.size:
            return rows, rows
        firsts = pairs[rows].argmax(axis=1)
        cells = [self._search(first) for first in firsts.tolist()]
        reference = [
            (x.reference @ power[row, x.far]).max() for x, row in zip(cells, rows, strict=True)
        ]
        over_cells = 2 * special.fdtri(4 * symbols, 2 * _REFERENCE_CELLS * symbols, 1 - chance)
        real = strongest[rows] > over_cells * np.array(reference)
        return rows[real], firsts[real]

    def frequencies(self, rest: Array, firsts: Array) -> Array:
        """Return the frequency, to a `step`, of each row's tone about the pair that `peaked`."""
        rest, found = rest.reshape(-1, *self.shape), np.empty(len(firsts))
        for row, search in enumerate(map(self._search, firsts.tolist())):
            match = search.matched @ rest[row][:, search.near].ravel()
            found[row] = search.tried[np.abs(match).argmax()]
        return found

    def _search(self, first: int) -> _Search:
        """Return the search about a pair. A tone stays where it is, so those are kept."""
        if (known := self._searches.get(first)) is not None:
            return known
        order = np.argsort(np.abs(np.arange(self.shape[1]) - first - 0.25))
        near, far = order[: 2 + 2 * _GUARD_CELLS], order[2 + 2 * _GUARD_CELLS :]
        cells = far[:_REFERENCE_CELLS], far[self._with_pilots[far]][:_REFERENCE_CELLS]
        means = np.repeat(np.eye(2), [len(own) for own in cells], axis=1)
        means /= np.maximum(means.sum(axis=1, keepdims=True), 1)
        reach = 1 / self.grid.fft_size
        low, high = self.grid.subcarriers[first : first + 2] * reach
        around = np.arange(0, 2 * reach, self.step)
        tried = np.concatenate([low - reach + around, high + around[: len(around) // 2]])
        waves = self.tones(tried, near, np.complex64).reshape(len(tried), -1)
        matched = by_row(waves.conj(), (energies(waves) + 1e-9) ** -0.5)
        if len(self._searches) > _MOST_SEARCHES:
            self._searches.clear()
        self._searches[first] = search = _Search(near, tried, matched, np.concatenate(cells), means)
        return search


@lru_cache(8)
def _windows(count: int) -> Array:
    """Return the indices of each value's reference cells, mirrored at the ends."""
    mirrored = np.pad(np.arange(count), _REFERENCE_CELLS // 2, "symmetric")
    return np.lib.stride_tricks.sliding_window_view(mirrored, _REFERENCE_CELLS + 1).copy()


class DelaySubspace:
    """A `Subspace` that follows from a posterior's power delay profiles."""

    def __init__(
        self,
        subcarriers: Subcarriers,
        posterior: Posterior,
        flat: Callable[[], FlatFrame | None] = lambda: None,
    ) -> None:
        self.subcarriers, self.posterior, self._flat = subcarriers, posterior, flat
        self.waveform, self.conjugated = subcarriers.waveform, subcarriers.conjugated
        self._unit_energy = subcarriers.grid.fft_size * subcarriers.grid.symbols
        self._unused = np.flatnonzero(posterior.message.operator.unused)

    def same_as(self, other: object) -> bool:
        """Return whether the other leaves as good as the same of a frame.

        It has the very same bases and motion, or else the same message and about as much noise.
        """
        if not isinstance(other, DelaySubspace):
            return False
        own, theirs = self.posterior, other.posterior
        if own.span.has_bases_of(theirs.span) and own.message.motion is theirs.message.motion:
            return True
        pairs = (own.noise_var, theirs.noise_var), (own.free, theirs.free)
        alike = all(abs(a - b) < _ALIKE * b for a, b in pairs)
        return alike and own.message.mean is theirs.message.mean

    @cached_property
    def _traffic(self) -> Array:
        """The power about each value without a pilot, over the noise on the pilots."""
        message = self.posterior.message
        values = message.mean.reshape(len(message.mean), -1)[:, self._unused]
        power = by_column(values) / len(values)
        around = np.sort(power.astype(np.float32).take(_windows(len(power))))
        return around[:, _REFERENCE_CELLS // 2].astype(float) / self.posterior.noise_var

    @cached_property
    def _whitening(self) -> Array:
        """(S·F,), the factors that bring that traffic down to the noise."""
        factors = np.ones(self.posterior.message.mean[0].size, self.posterior.message.mean.dtype)
        factors[self._unused] = np.maximum(self._traffic, 1) ** -0.5
        return factors

    @property
    def busy(self) -> bool:
        """Whether others send between the pilots."""
        return bool(self._unused.size and self._traffic.max() > _BUSY)

    @cached_property
    def signal(self) -> Array:
        """All that drives the amplifiers: the posterior's signal, and the traffic beside it."""
        if not self.busy:
            return self.posterior.signal
        signal, heard = self.posterior.signal.copy(), self.posterior.message.mean
        gains = np.where(self._traffic > _BUSY, 1 - 1 / np.maximum(self._traffic, 1), 0)
        signal.reshape(len(signal), -1)[:, self._unused] = (
            heard.reshape(len(heard), -1)[:, self._unused] * gains
        )
        return signal

    @property
    def tone_energy(self) -> float:
        return self._unit_energy / (max(self._traffic.max(), 1) if self._unused.size else 1)

    @cached_property
    def sources(self) -> Sources:
        """The projections that tell the transmitters' distortion from the receiver's."""
        return Sources(self.posterior, self.waveform)

    @cached_property
    def flat(self) -> tuple[FlatFrame, Array] | None:
        """The frame as one waveform along a few paths, and that waveform's power, if it is so."""
        if (frame := self._flat()) is None:
            return None
        return frame, np.abs(self.waveform.of(frame.shape[None]).ravel()) ** 2

    @cached_property
    def wave(self) -> Array:
        """The oversampled waveform of `signal`."""
        return self.waveform.of(self.signal)

    @cached_property
    def power(self) -> float:
        weights = self.posterior.message.weights
        energy = float(energies(self.signal) @ weights) + 1e-30
        return energy / (weights.sum() * self._unit_energy)

    @cached_property
    def constant(self) -> tuple[Array, Array]:
        whole = self.subcarriers.constant.astype(self.posterior.message.mean.dtype)
        return whole, self.outside(whole)

    def outside(self, rows: Array) -> Array:
        """Values without a pilot can show a chain's terms too, so they stay, whitened."""
        rest = self.posterior.unexplained(rows.reshape(-1, *self.subcarriers.shape))
        rest = rest.reshape(rows.shape)
        if self._unused.size:
            rest *= self._whitening
        return rest

    def tones(self, frequencies: Array) -> Array:
        dtype = self.posterior.message.mean.dtype
        return self.subcarriers.tones(frequencies, dtype=dtype).reshape(len(frequencies), -1)

    def tone_peaks(self, rest: Array, share: float) -> tuple[Array, Array, float]:
        # The ICI of a Zadoff–Chu sequence peaks on a few subcarriers.
        ici = self.posterior.unknown_ici * self.posterior.message.operator.used / len(rest)
        subcarriers, chance = (
            self.subcarriers,
            math.exp(-ODDS) * self.subcarriers.shape[0] / rest.size,
        )
        rows, firsts = subcarriers.peaked(rest, _ICI_PEAK * ici, chance)
        if not rows.size:
            return rows, np.zeros(0), subcarriers.step
        # A DC offset peaks too, but leaves no peak beside a constant.
        real = subcarriers.peaked(without_constant(self, rest[rows]), 0, chance)[0]
        return rows[real], subcarriers.frequencies(rest[rows[real]], firsts[real]), subcarriers.step

    @property
    def cubic(self) -> Array:
        """The (M, S, F) of that waveform times its power."""
        return self._cubed[0]

    @cached_property
    def _cubed(self) -> tuple[Array, Array]:
        wave = self.wave * (self.wave.real**2 + self.wave.imag**2)
        return self.waveform.subcarriers(wave), energies(wave) / self.waveform.energy

    @property
    def cubic_energies(self) -> Array:
        """(M,), its energies, with what falls outside the band."""
        return self._cubed[1]

    @cached_property
    def cubic_outside(self) -> Array:
        """What no path can explain of it, whitened."""
        return self.posterior.outside(self.sources.whitened(self.cubic))
