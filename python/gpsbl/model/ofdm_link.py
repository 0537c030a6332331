"""The `Link` of OFDM: a channel on every subcarrier, and frames after the FFT."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpsbl.checks import Array
from gpsbl.model.amplifiers import Rapp
from gpsbl.model.clusters import Clustered, PathPool, Paths
from gpsbl.model.faults import AFTER_AMPLIFIER, OVERSAMPLING, TRANSMIT_FAULTS, switched_on
from gpsbl.model.hardware import Hardware
from gpsbl.model.link import Frame, Statistics
from gpsbl.model.noise import complex_noise, noise_variance
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.responses import ResponsePool
from gpsbl.model.waveform import Waveform

# The statistics for `lmmse` are the mean over so many draws, on so many delays a sample.
_STATISTICS_DRAWS, _PROFILE_STEPS = 100, 4


@dataclass(frozen=True, kw_only=True, eq=False)
class OfdmLink:
    """y = FFT(g(IFFT(Σₖ H[:, k]·pilots[k]))) + noise. Every path acts as a cyclic shift.

    The amplifiers act on the oversampled waveform, whose scale is that of `grid.modulate`. The
    fields from `subcarrier_spacing` on are those of `Scenario`.
    """

    grid: OfdmGrid
    source: Clustered | PathPool | ResponsePool
    hardware: Hardware
    subcarrier_spacing: float
    user_delay: float
    long_paths: bool

    combiner = None
    adc_step = None

    def __post_init__(self) -> None:
        self.hardware.transmitters.check_length(self.grid.fft_size)

    @cached_property
    def rms(self) -> float:
        grid = self.grid
        return math.sqrt(np.sum(np.abs(grid.pilots) ** 2) / (grid.symbols * grid.fft_size))

    @property
    def run(self) -> float:
        return self.source.run

    @cached_property
    def statistics(self) -> Statistics:
        if isinstance(source := self.source, ResponsePool):
            return source.statistics(self.user_delay)
        rng = np.random.default_rng(0)
        draws = [self._paths(source, rng) for _ in range(_STATISTICS_DRAWS)]
        gains, delays = (np.concatenate(part) for part in zip(*draws, strict=True))
        gains /= np.linalg.norm(gains, axis=(1, 2), keepdims=True) * math.sqrt(len(gains))
        steps, where = np.unique(np.round(delays.ravel() * _PROFILE_STEPS), return_inverse=True)
        powers = np.bincount(where, np.sum(np.abs(gains) ** 2, axis=1).ravel())
        covariance = np.tensordot(gains, gains.conj(), ((0, 2), (0, 2))) * gains.shape[1]
        return Statistics((steps[powers > 0] / _PROFILE_STEPS, powers[powers > 0]), covariance)

    def responses(self, rng: np.random.Generator, step: float = 0) -> Array:
        """Return new users' (K, M, F) at any level, as it is `step` frames into their run."""
        if isinstance(source := self.source, ResponsePool):
            return source.draw(rng, step) * self.grid.delay_response(self._timing_offsets(rng))
        gains, delays = self._paths(source, rng, step)
        return gains @ self.grid.delay_response(delays)

    def _paths(
        self, source: Clustered | PathPool, rng: np.random.Generator, step: float = 0
    ) -> Paths:
        """Return the users' paths at any level, with delays in samples."""
        grid = self.grid
        gains, seconds = source.paths(rng, grid.users, step)
        delays = seconds * (self.subcarrier_spacing * grid.fft_size)
        if not self.long_paths:
            gains = gains * (delays <= grid.prefix)[:, None]
        if not gains.any(axis=(1, 2)).all():
            raise ValueError(
                "a user of channels has no path within the prefix; expected delays in seconds "
                "from the first path"
            )
        return Paths(gains, delays + self._timing_offsets(rng))

    def _timing_offsets(self, rng: np.random.Generator) -> Array:
        return self.user_delay * rng.uniform(-1, 1, (self.grid.users, 1))

    def draw_channel(self, rng: np.random.Generator, step: int = 0) -> Array:
        """Return (M, K, F), with unit mean power for each user."""
        channel = self.responses(rng, step)
        channel = channel / np.sqrt(np.mean(np.abs(channel) ** 2, axis=(1, 2), keepdims=True))
        return np.ascontiguousarray(channel.swapaxes(0, 1))

    def receive(self, z: Array, rng: np.random.Generator) -> Array:
        return self.hardware.receive(z, rng)

    def frame(self, channel: Array, rng: np.random.Generator) -> Frame:
        """Send the pilots. The frame's channel includes levels, gains and timing offsets."""
        grid, channel = self.grid, channel * self._chain_responses[:, None]
        sent = self._sent(rng)
        y = self._received(np.einsum("mkf,ksf->msf", channel, sent), rng)
        gain = _mean_gain(sent, grid.pilots_by_symbol)
        return Frame(y.reshape(len(y), *grid.pilots.shape[1:]), channel * gain[:, None])

    def moving_frame(self, rng: np.random.Generator) -> Array:
        """Return the (M, S, F) from new users, who move by one frame's way over the S symbols.

        Each symbol has a channel of its own, which stays still within it.
        """
        grid, seed = self.grid, rng.integers(1 << 63)
        steps = np.arange(grid.symbols) / grid.symbols
        channel = np.stack([self.responses(np.random.default_rng(seed), s) for s in steps], axis=2)
        channel = channel / np.sqrt(np.mean(np.abs(channel) ** 2, axis=(1, 2, 3), keepdims=True))
        z = np.einsum("kmsf,ksf->msf", channel, self._sent(rng))
        return self._received(z * self._chain_responses[:, None], rng)

    @cached_property
    def _chain_responses(self) -> Array:
        """(M, F), from the chains' gains and timing offsets."""
        chains = self.hardware.chains
        timing_offset = np.full(len(chains.gains), self.hardware.transmitters.delay, float)
        timing_offset[chains.late] += chains.lateness
        return chains.gains[:, None] * self.grid.delay_response(timing_offset)

    @cached_property
    def _waveform(self) -> Waveform:
        return Waveform(self.grid, OVERSAMPLING * self.grid.fft_size)

    def _sent(self, rng: np.random.Generator) -> Array:
        """Return the (K, S, F) that the transmitters make of the pilots."""
        grid, faults = self.grid, self.hardware.transmitters
        sent = grid.pilots_by_symbol
        if faults.tx_p1db_db is not None:
            rms = np.linalg.norm(sent, axis=2, keepdims=True) / math.sqrt(grid.fft_size) + 1e-300
            sent = self._waveform.through(Rapp(faults.tx_p1db_db), sent / rms) * rms
        rest = replace(faults, tx_p1db_db=None, delay=0.0)
        if switched_on(rest, TRANSMIT_FAULTS):
            sent = grid.demodulate(rest(grid.modulate(sent), rng), grid.starts)
        return sent

    def _received(self, z: Array, rng: np.random.Generator) -> Array:
        """Return the (M, S, F) that the RF chains make of those at the amplifiers' inputs."""
        hardware, grid, rms = self.hardware, self.grid, self.rms
        if hardware.input_snr_db is not None:
            z = z + complex_noise(rng, z.shape, noise_variance(hardware.input_snr_db, 1))
        u = self._waveform.through(lambda x: hardware.lna(x, hardware.drive[..., None] / rms**2), z)
        if not switched_on(hardware.chains, AFTER_AMPLIFIER):
            return u + complex_noise(rng, u.shape, hardware.noise_var)
        noise_var = hardware.noise_var / rms**2
        samples = hardware.chains.after_amplifier(grid.modulate(u) / rms, noise_var, rng)
        return grid.demodulate(samples * rms, grid.starts)


def _mean_gain(sent: Array, pilots: Array) -> Array:
    """Return the factor on each user's pilots: its mean modulus and phase over the symbols."""
    matched, energy = np.sum(sent * pilots.conj(), axis=2), np.sum(np.abs(pilots) ** 2, axis=(1, 2))
    phases = np.array(
        [np.unwrap(np.angle(own[own != 0])).mean() if own.any() else 0 for own in matched]
    )
    return np.abs(matched).sum(axis=1) / energy * np.exp(1j * phases)
