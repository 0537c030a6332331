"""A simulated uplink as one frozen set of settings, from which its parts are built.

The pilots, the channels and the `Hardware` meet in a `Link`, of which each waveform has one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.amplifiers import Amplifier, amplifier_model, antenna_drive
from gpsbl.model.channels import ChannelSource, channel_source, wideband_source
from gpsbl.model.faults import CHAIN_FAULTS, TRANSMIT_FAULTS, ChainFaults, TransmitFaults
from gpsbl.model.hardware import Hardware
from gpsbl.model.link import Frame, Link
from gpsbl.model.noise import noise_variance
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.ofdm_link import OfdmLink
from gpsbl.model.pilots import zadoff_chu
from gpsbl.model.single_carrier_link import SingleCarrierLink

# The settings that only one of the waveforms heeds.
_SINGLE_CARRIER_ONLY = ("pilot_length", "paths", "taps", "root", "shifts", "rf_chains", "adc_bits")
_OFDM_ONLY = ("subcarrier_spacing", "user_delay", "long_paths", "doppler")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The settings of a simulated uplink. The defaults are the paper's.

    Channel entries have unit mean power, and so has the signal at each amplifier's input.

    Attributes:
        antennas: M.
        users: K.
        pilot_length: N.
        snr_db: One user's power over the noise added after the amplifier, per antenna.
        input_snr_db: The same for noise added before the amplifier; None adds none.
        channels: "multipath", "rayleigh", a .npy, .npz or .mat file, or its (users, M) array.
        paths: L, for "multipath".
        taps: Independent delay taps per user, of equal mean power.
        array: "ula", (rows, cols) or an `AntennaArray`.
        root: The Zadoff–Chu root.
        shifts: A rule or a list, as for `zadoff_chu`. None is "consecutive", or "spaced" with taps.
        amplifier: "cubic", "rapp", "saleh", a CSV power sweep, or an `Amplifier`.
        alpha: The cubic amplifier's strength; 0 is linear.
        backoff_db: The cubic amplifier's back-off.
        p1db_db: The 1 dB point of the other amplifiers, above the mean input power.
        amplifier_sweep: Which sweep of a CSV file that holds several, counted from 1.
        spread: The relative standard deviation of the amplifiers' drive over antennas.
        hardware_seed: Fixes that spread and the faults, which are the same in every frame.
        rf_chains: M_RF of the paper's analog combiner; None is a fully digital array.
        adc_bits: 1 to 8; None is an ideal ADC.
        grid: An `OfdmGrid` in place of the pilots, which also sets `users`. Frames are then after
            the FFT, channels are (M, K, F), `snr_db` is that of one subcarrier, and the amplifier
            acts on the waveform. "multipath" then means "clustered", and `channels` may be
            a file or an array of frequency responses, (users, M, F) or (users, frames, M, F), or a
            file or a pair (gains, delays) of paths as `PathPool` takes them.
        subcarrier_spacing: In hertz. It turns the paths' delays into samples.
        user_delay: Each user is early or late by up to so many samples.
        long_paths: Keep the paths that come later than the prefix.
        doppler: The largest Doppler shift in cycles a frame. Above 0, `frames` keeps its users.

    The fields from `tx_p1db_db` to `gain_error_db` are those of `TransmitFaults` and
    `ChainFaults`, all off.
    """

    antennas: int = 128
    users: int = 5
    pilot_length: int = 19
    snr_db: float = 12.0
    input_snr_db: float | None = None
    channels: Any = "multipath"
    paths: int = 3
    taps: int = 1
    array: Any = "ula"
    root: int = 1
    shifts: str | tuple[int, ...] | None = None
    amplifier: Any = "cubic"
    alpha: float = 1 / 3
    backoff_db: float = 7.0
    p1db_db: float = 2.0
    amplifier_sweep: int | None = None
    spread: float = 0.0
    hardware_seed: int = 0
    rf_chains: int | None = None
    adc_bits: int | None = None
    tx_p1db_db: float | None = None
    delay: float = 0.0
    user_offset: float = 0.0
    phase_noise_deg: float = 0.0
    gain_step_db: float = 0.0
    near_far_db: float = 0.0
    absent_users: int = 0
    dc_db: float | None = None
    image_db: float | None = None
    tone_db: float | None = None
    noise_spread_db: float = 0.0
    noisy_antennas: int = 0
    extra_noise_db: float = 20.0
    clip_db: float | None = None
    dead_antennas: int = 0
    late_antennas: int = 0
    lateness: float = 1.0
    phase_error_deg: float = 0.0
    gain_error_db: float = 0.0
    grid: OfdmGrid | None = None
    subcarrier_spacing: float = 30e3
    user_delay: float = 0.0
    long_paths: bool = False
    doppler: float = 0.0

    def __post_init__(self) -> None:
        self._check_waveform()
        check.number("snr_db", self.snr_db, -100, 200)
        if self.input_snr_db is not None:
            check.number("input_snr_db", self.input_snr_db, -100, 200)
        check.integer("paths", self.paths, 1, 10_000)
        check.integer("hardware_seed", self.hardware_seed, 0)
        if self.adc_bits is not None:
            check.integer("adc_bits", self.adc_bits, 1, 8)
        check.integer("taps", self.taps, 1)
        # Build the parts now, so that a bad setting fails here and not at the first frame.
        _ = self.link

    def _check_waveform(self) -> None:
        """Refuse the settings that would go unheeded, and take `users` from the grid."""
        grid = self.grid
        if grid is not None and not isinstance(grid, OfdmGrid):
            raise ValueError(f"grid is a {type(grid).__name__}; expected an OfdmGrid or None")
        for name in _SINGLE_CARRIER_ONLY if grid else _OFDM_ONLY:
            if not np.array_equal(value := getattr(self, name), getattr(Scenario, name)):
                why = "a scenario with a grid does not take it" if grid else "that needs a grid"
                raise ValueError(f"{name} is {value!r}, but {why}")
        if grid:
            if self.users not in (Scenario.users, grid.users):
                raise ValueError(f"users is {self.users!r}, but the grid has {grid.users}")
            object.__setattr__(self, "users", grid.users)
            check.positive("subcarrier_spacing", self.subcarrier_spacing)
            check.number("user_delay", self.user_delay, 0, grid.fft_size)
            check.number("doppler", self.doppler, 0, 100)

    @cached_property
    def link(self) -> Link:
        """What simulates the frames of the scenario's waveform."""
        if self.grid:
            return OfdmLink(
                grid=self.grid,
                source=wideband_source(
                    self.channels, self.antennas, self.grid, self.array, self.doppler
                ),
                hardware=self._hardware(),
                subcarrier_spacing=self.subcarrier_spacing,
                user_delay=self.user_delay,
                long_paths=self.long_paths,
            )
        return SingleCarrierLink(
            pilots=self.pilots,
            source=self.source,
            hardware=self._hardware(),
            taps=self.taps,
            array=self.array,
            rf_chains=self.rf_chains,
            adc_bits=self.adc_bits,
        )

    def _hardware(self) -> Hardware:
        return Hardware(
            lna=self.lna,
            drive=self.drive,
            transmitters=self.transmit_faults,
            chains=self.chain_faults,
            noise_var=self.noise_var,
            input_snr_db=self.input_snr_db,
        )

    @cached_property
    def pilots(self) -> Array:
        """The (K, N) pilots, or the values of the grid's."""
        if self.grid:
            return self.grid.pilots
        rule = "spaced" if self.taps > 1 else "consecutive"
        shifts = rule if self.shifts is None else self.shifts
        return zadoff_chu(self.users, self.pilot_length, self.root, shifts)

    @property
    def noise_var(self) -> float:
        """The variance of the noise after the amplifier."""
        return noise_variance(self.snr_db, 1 if self.grid else self.users)

    @cached_property
    def source(self) -> ChannelSource:
        """The distribution of the flat channels."""
        return channel_source(
            self.channels, self.antennas, self.users * self.taps, self.paths, self.array
        )

    @property
    def channel_cov(self) -> Array:
        """The M×M covariance of one tap of one user's channel."""
        return self.link.statistics.covariance

    @cached_property
    def lna(self) -> Amplifier:
        """The amplifier that all antennas have in common."""
        return amplifier_model(
            self.amplifier, self.alpha, self.backoff_db, self.p1db_db, self.amplifier_sweep
        )

    @cached_property
    def drive(self) -> Array:
        """Each antenna's factor on the amplifier's input power, of shape (M, 1)."""
        return antenna_drive(np.random.default_rng(self.hardware_seed), self.antennas, self.spread)

    @cached_property
    def transmit_faults(self) -> TransmitFaults:
        """What happens to the users' signals before the channel."""
        settings = {name: getattr(self, name) for name in TRANSMIT_FAULTS}
        return TransmitFaults(users=self.users, seed=self.hardware_seed, **settings)

    @cached_property
    def chain_faults(self) -> ChainFaults:
        """What each receive chain adds of its own."""
        settings = {name: getattr(self, name) for name in CHAIN_FAULTS}
        return ChainFaults(antennas=self.antennas, seed=self.hardware_seed, **settings)

    @property
    def combiner(self) -> Array | None:
        """Q, or None for a fully digital array."""
        return self.link.combiner

    @property
    def adc_step(self) -> float | None:
        """The step of an ADC of several bits, set for the mean power as a gain control would."""
        return self.link.adc_step

    def draw_channel(self, rng: np.random.Generator) -> Array:
        """Return a channel of shape (M, K), (M, K, taps) with several taps, or (M, K, F)."""
        return self.link.draw_channel(rng)

    def receive(self, z: Array, rng: np.random.Generator) -> Array:
        """Pass (M, samples) at the antennas through amplifier, chain, combiner and ADC."""
        return self.link.receive(z, rng)

    def draw(self, rng: np.random.Generator) -> Frame:
        """Return one frame, with a new channel and new noise.

        Its `channel` includes what the transmit faults do to each user's own pilots on average,
        such as their level or mean compression. It includes each chain's gain and phase, and is
        zero at dead antennas. The chains' other faults, lateness too, leave it as it is. On
        OFDM, every delay is a part of the channel.
        """
        return self.link.frame(self.draw_channel(rng), rng)

    def frames(self, count: int, seed: int = 0, start: int = 0) -> Iterator[Frame]:
        """Yield frames `start` to `start + count − 1`. Each depends on its seed and index alone."""
        for index in range(start, start + count):
            rng = np.random.default_rng([seed, index])
            if self.link.run > 1:
                run, step = map(int, divmod(index, self.link.run))
                channel = self.link.draw_channel(np.random.default_rng([seed, run, 1]), step)
                yield self.link.frame(channel, rng)
            else:
                yield self.draw(rng)
