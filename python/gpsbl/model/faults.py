"""The ordinary faults of a radio, for simulation: the transmitters', and each receive chain's.

Levels in dB are relative to a signal of unit mean power. What is fixed in hardware follows from
`seed`; what changes from frame to frame follows from the generator that is passed in.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.amplifiers import Rapp
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilots import delayed
from gpsbl.model.waveform import whole_band

_ROLL_OFF = 0.35
# The pulse is cut off this many samples from its peak, where it has fallen below −70 dB.
_PULSE_HALF_LENGTH = 16
# Amplifiers act on a waveform with so many points a sample.
OVERSAMPLING = 4


def pulse(t: Array) -> Array:
    """Return the raised cosine at times in samples. This form has no removable poles."""
    window = np.sinc(_ROLL_OFF * t + 0.5) + np.sinc(_ROLL_OFF * t - 0.5)
    return np.sinc(t) * window * (np.pi / 4)


def delay_by(x: Array, delay: float) -> Array:
    """Return the rows of x, shaped by `pulse` and delayed, with silence around them."""
    whole, length = round(delay), x.shape[1]
    lags = np.arange(whole - _PULSE_HALF_LENGTH, whole + _PULSE_HALF_LENGTH + 1)
    late = np.zeros(x.shape, np.complex128)
    for lag, weight in zip(lags, pulse(lags - delay), strict=True):
        if abs(lag) < length:
            source = x[:, max(-lag, 0) : length - max(lag, 0)]
            late[:, max(lag, 0) : length + min(lag, 0)] += weight * source
    return late


@dataclass(frozen=True, kw_only=True)
class TransmitFaults:
    """What happens to the users' signals before the channel, or to all antennas alike.

    Attributes:
        users: K.
        tx_p1db_db: The 1 dB point of a Rapp amplifier on each user's waveform, above its power.
        delay: The timing offset of all signals, in samples.
        user_offset: Each user's carrier frequency offset (CFO) is up to so many cycles a sample.
        phase_noise_deg: The RMS change of each user's phase from end to end, as a Wiener process.
        gain_step_db: A step in the gain, at a random time in each frame.
        near_far_db: The users' powers fall evenly in dB, and the last is this far below the first.
        absent_users: So many of the last users send nothing.
        seed: Fixes the offsets.
    """

    users: int
    tx_p1db_db: float | None = None
    delay: float = 0.0
    user_offset: float = 0.0
    phase_noise_deg: float = 0.0
    gain_step_db: float = 0.0
    near_far_db: float = 0.0
    absent_users: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.tx_p1db_db is not None:
            check.number("tx_p1db_db", self.tx_p1db_db, -30, 100)
        check.number("delay", self.delay, -1000, 1000)
        check.number("user_offset", self.user_offset, 0, 0.5)
        check.number("phase_noise_deg", self.phase_noise_deg, 0, 360)
        check.number("gain_step_db", self.gain_step_db, -60, 60)
        check.number("near_far_db", self.near_far_db, 0, 200)
        check.integer("absent_users", self.absent_users, 0, self.users - 1)

    def check_length(self, pilot_length: int) -> None:
        """Raise ValueError if pilots of this length would miss their frame."""
        if abs(self.delay) >= pilot_length:
            raise ValueError(
                f"delay is {self.delay}, which leaves nothing of the pilots in their place; "
                f"expected less than the pilot length {pilot_length}"
            )

    @cached_property
    def offsets(self) -> Array:
        """Each user's CFO, in cycles a sample."""
        return _hardware_rng(self.seed, 1).uniform(-1, 1, self.users) * self.user_offset

    @cached_property
    def levels(self) -> Array:
        """Each user's amplitude; 0 for an absent one."""
        levels = 10 ** (-np.linspace(0, self.near_far_db, self.users) / 20)
        levels[self.users - self.absent_users :] = 0
        return levels

    def __call__(self, x: Array, rng: np.random.Generator) -> Array:
        """Return what is sent in place of (K, samples). CFO has no phase at mid-frame."""
        if not switched_on(self, TRANSMIT_FAULTS):
            return x
        x = np.asarray(x, np.complex128)
        time = np.arange(x.shape[1]) - (x.shape[1] - 1) / 2
        if self.tx_p1db_db is not None:
            x = on_waveform(x, Rapp(self.tx_p1db_db))
        if self.delay:
            x = delay_by(x, self.delay)
        phase = 2 * np.pi * np.outer(self.offsets, time)
        if self.phase_noise_deg:
            step = math.radians(self.phase_noise_deg) / math.sqrt(len(time))
            walk = np.cumsum(rng.normal(0, step, x.shape), axis=1)
            phase += walk - walk.mean(axis=1, keepdims=True)
        if self.gain_step_db:
            x = x * np.where(
                time > rng.uniform(time[0], time[-1]), _amplitude(self.gain_step_db), 1
            )
        return x * np.exp(1j * phase) * self.levels[:, None]


def effective_channel(channel: Array, sent: Array, pilots: Array, gains: Array) -> Array:
    """Return the channel through which each user's `pilots` come closest to what it `sent`.

    The channel is (M, K) or (M, K, taps). The result includes the chains' `gains`.
    """
    by_tap = channel.reshape(*channel.shape[:2], -1) * gains[:, None, None]
    if not np.array_equal(sent, pilots, equal_nan=True):
        users, taps = by_tap.shape[1:]
        real, nominal = (delayed(x, taps).reshape(users, taps, -1) for x in (sent, pilots))
        # A broken frame gives a channel of NaN through `real`; the inverse would raise on it.
        inverse = np.linalg.pinv(np.where(np.isfinite(nominal), nominal, 0))
        by_tap = np.einsum("mkt,kts->mks", by_tap, real @ inverse)
    return by_tap.reshape(channel.shape)


def on_waveform(x: Array, amplifier: Callable[[Array], Array]) -> Array:
    """Amplify the rows' waveform at unit power, between the samples too, and filter it back."""
    rms = np.sqrt(np.mean(np.abs(x) ** 2, axis=1, keepdims=True)) + 1e-300
    spectrum = np.fft.fftshift(np.fft.fft(x / rms, norm="ortho"), axes=1)
    spectrum = whole_band(x.shape[1], OVERSAMPLING).through(amplifier, spectrum)
    return np.fft.ifft(np.fft.ifftshift(spectrum, axes=1), norm="ortho") * rms


@dataclass(frozen=True, kw_only=True)
class ChainFaults:
    """What each receive chain adds of its own.

    Attributes:
        antennas: M.
        dc_db: A constant in each chain, at a phase of its own.
        image_db: Each chain's I/Q image: u becomes u + β·u*, with β at a phase of its own.
        tone_db: A tone in each chain, at a frequency of its own.
        noise_spread_db: The standard deviation of the chains' noise levels.
        noisy_antennas: So many chains have `extra_noise_db` more noise.
        extra_noise_db: See above.
        clip_db: Full scale of I and of Q, above their RMS for a signal of unit power.
        dead_antennas: So many chains hear no signal.
        late_antennas: So many chains are `lateness` samples late.
        lateness: See above; it may be a fraction.
        phase_error_deg: The standard deviation of the chains' phases; 360 or more is uniform.
        gain_error_db: That of their gains. Both act before the amplifier.
        seed: Fixes which chains those are, and all phases and frequencies.
    """

    antennas: int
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
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("dc_db", "image_db", "tone_db", "clip_db"):
            if getattr(self, name) is not None:
                check.number(name, getattr(self, name), -200, 0 if name == "image_db" else 100)
        check.number("noise_spread_db", self.noise_spread_db, 0, 30)
        check.number("extra_noise_db", self.extra_noise_db, 0, 100)
        check.number("lateness", self.lateness, -1000, 1000)
        check.number("phase_error_deg", self.phase_error_deg, 0)
        check.number("gain_error_db", self.gain_error_db, 0, 30)
        check.integer("dead_antennas", self.dead_antennas, 0, self.antennas - 1)
        check.integer("noisy_antennas", self.noisy_antennas, 0, self.antennas)
        check.integer("late_antennas", self.late_antennas, 0, self.antennas)

    @cached_property
    def gains(self) -> Array:
        """Each chain's complex gain before its amplifier; 0 for a dead one."""
        if self.phase_error_deg >= 360:
            phase = self._rng(7).uniform(-np.pi, np.pi, self.antennas)
        else:
            phase = self._rng(7).normal(0, math.radians(self.phase_error_deg), self.antennas)
        level = self._rng(8).normal(0, self.gain_error_db, self.antennas)
        gains = 10 ** (level / 20) * np.exp(1j * phase)
        gains[self.dead] = 0
        return gains

    @cached_property
    def dc(self) -> Array:
        """Each chain's constant."""
        return _amplitude(self.dc_db) * np.exp(2j * np.pi * self._rng(2).random(self.antennas))

    @cached_property
    def image(self) -> Array:
        """Each chain's β."""
        return _amplitude(self.image_db) * np.exp(2j * np.pi * self._rng(3).random(self.antennas))

    @cached_property
    def tone_frequency(self) -> Array:
        """That of each chain's tone, in cycles a sample."""
        return self._rng(4).uniform(-0.5, 0.5, self.antennas)

    @cached_property
    def noise_factor(self) -> Array:
        """Each chain's noise variance, over the nominal one."""
        levels = self._rng(5).normal(0, self.noise_spread_db, self.antennas)
        levels[self.noisy] += self.extra_noise_db
        return 10 ** (levels / 10)

    @cached_property
    def dead(self) -> Array:
        """The dead antennas. The `noisy` and the `late` ones are others, while there are any."""
        return self._pick(0, self.dead_antennas)

    @cached_property
    def noisy(self) -> Array:
        """Taken from the far end, so that a block can find them without the other counts."""
        return self._pick(-self.noisy_antennas, self.noisy_antennas)

    @cached_property
    def late(self) -> Array:
        return self._pick(self.dead_antennas, self.late_antennas)

    def before_amplifier(self, z: Array) -> Array:
        """Return what reaches the amplifiers of (M, samples) at the antennas."""
        z = z * self.gains[:, None]
        if self.late_antennas:
            z[self.late] = delay_by(z[self.late], self.lateness)
        z[self.dead] = 0
        return z

    def after_amplifier(self, u: Array, noise_var: float, rng: np.random.Generator) -> Array:
        """Return the chains' outputs, with their noise."""
        y = self.noise_dc_and_image(u, noise_var, rng)
        return self.tone_and_clipping(y, 0.0 if self.tone_db is None else rng.random((len(u), 1)))

    def noise_dc_and_image(self, u: Array, noise_var: float, rng: np.random.Generator) -> Array:
        """Add what does not depend on the time."""
        y = u + complex_noise(rng, u.shape, noise_var) * np.sqrt(self.noise_factor)[:, None]
        if self.image_db is not None:
            y += self.image[:, None] * u.conj()
        if self.dc_db is not None:
            y += self.dc[:, None]
        return y

    def tone_and_clipping(self, y: Array, first_cycles: Array | float) -> Array:
        """Add each chain's tone, from its (M, 1) phase in cycles, and clip the sum."""
        if self.tone_db is not None:
            cycles = np.outer(self.tone_frequency, np.arange(y.shape[1])) + first_cycles
            y = y + _amplitude(self.tone_db) * np.exp(2j * np.pi * cycles)
        if self.clip_db is not None:
            rail = _amplitude(self.clip_db) / math.sqrt(2)
            y = np.clip(y.real, -rail, rail) + 1j * np.clip(y.imag, -rail, rail)
        return y

    def _rng(self, purpose: int) -> np.random.Generator:
        return _hardware_rng(self.seed, purpose)

    def _pick(self, skip: int, count: int) -> Array:
        return np.sort(np.roll(self._rng(6).permutation(self.antennas), -skip)[:count])


# The settings that `Scenario` has in common with the two classes, and their defaults.
TRANSMIT_FAULTS, CHAIN_FAULTS = (
    {field.name: field.default for field in fields(kind)[1:-1]}
    for kind in (TransmitFaults, ChainFaults)
)
FAULTS = TRANSMIT_FAULTS | CHAIN_FAULTS
BEFORE_AMPLIFIER = (
    "dead_antennas",
    "late_antennas",
    "lateness",
    "phase_error_deg",
    "gain_error_db",
)
AFTER_AMPLIFIER = tuple(name for name in CHAIN_FAULTS if name not in BEFORE_AMPLIFIER)
# These only give the size of a fault that another setting switches on.
SWITCH_OF = {"extra_noise_db": "noisy_antennas", "lateness": "late_antennas"}


def switched_on(settings: Any, names: Iterable[str] = FAULTS) -> dict[str, Any]:
    """Return those of the named faults that are in force in a scenario, with their values."""
    switches = {name: SWITCH_OF.get(name, name) for name in names}
    return {
        name: getattr(settings, name)
        for name, switch in switches.items()
        if getattr(settings, switch) != FAULTS[switch]
    }


def _hardware_rng(seed: int, purpose: int) -> np.random.Generator:
    """Return a generator unlike that of any frame, which is seeded with (seed, index)."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose,)))


def _amplitude(db: float | None) -> float:
    return 0.0 if db is None else 10 ** (db / 20)
