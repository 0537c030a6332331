"""What a frame shows of the radio that took it, in numbers and in words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpsbl.checks import Array

# The values of `Report.health`, from the least to the most grave.
HEALTH = ("ok", "tone", "noisy", "clipping", "late", "dead", "copy")
# The values of `Report.transmitters`.
TRANSMITTERS = ("ok", "offset", "delayed", "compressing", "distorting", "absent", "unexplained")
# Every radio has some DC, image and transmit distortion. They are worth a warning from this level.
_WORTH_A_WORD_DB = -35.0
# A warning lists at most so many antennas or users.
_MOST_LISTED = 8

# What is said of one antenna, what of several, and what to do.
_ANTENNA_WORDS = {
    "copy": (
        "repeats another antenna's samples",
        "repeat other antennas' samples",
        "check the recorder's channel map",
    ),
    "dead": ("is dead", "are dead", "check the cable and the chain's gain"),
    "late": (
        "is out of step with the others",
        "are out of step with the others",
        "check the boards' common clock and start time",
    ),
    "clipping": ("clips at full scale", "clip at full scale", "lower the receive gain"),
    "noisy": (
        "is noisier than the others",
        "are noisier than the others",
        "check the chain's gain, and for a source of noise near it",
    ),
    "tone": ("hears a tone", "hear a tone", "look for a spur, or tune with an offset"),
}
_DC_WORDS = "has a DC offset", "have a DC offset", "turn on the driver's DC correction"
_IMAGE_WORDS = "has an I/Q image", "have an I/Q image", "turn on the driver's I/Q correction"
_USER_WORDS = {
    "absent": "user {} is absent; check that it sends, and its pilots and timing",
    "offset": "user {}'s carrier is off in frequency; correct it, or share a reference",
    "delayed": "user {}'s pilots fall between the samples; more taps would catch them",
    "compressing": "user {}'s transmitter compresses; give it more back-off",
    "distorting": (
        "user {}'s phase or gain wanders within the frame; check its oscillator and gain control"
    ),
    "unexplained": (
        "user {}'s pilots fit badly, with a misfit about {} dB below them and no cause that stands "
        "out; check their sequence and timing"
    ),
}
_INTERFERER = (
    "an interferer, or an echo far too late, is rejected by its direction; look for another "
    "transmitter on these pilots"
)
_HIDDEN = (
    "this frame cannot show the amplifier, so the channel includes any compression; pilots with a "
    "varying envelope, or more users, would show it"
)


@dataclass(frozen=True, kw_only=True)
class Report:
    """The hardware as one frame shows it, in the caller's units.

    Chain m puts out u + image[m]·u* + dc[m] + tone[m]·exp(2πj·tone_frequency[m]·n) + noise for its
    amplifier's output u, with n = 0 at the first pilot. What does not stand out of the noise is 0,
    and what was not examined is NaN. Behind a combiner there is one entry for each RF chain.
    Antennas and users count from 0.

    Attributes:
        compression_db: How far the receive amplifier's mean gain on this frame lies below its gain
            for weak signals. It has been taken out of the channel; 0 if no amplifier was found.
        compression_std_db: Its standard error; also how much could have gone unnoticed.
        includes_compression: True if the frame cannot show the amplifier, so that the channel
            includes any compression.
        dc: (M,), complex.
        image: (M,), complex.
        tone: (M,), complex.
        tone_frequency: (M,), in cycles a sample.
        antenna_noise_var: (M,), each chain's noise, with whatever else no model explains there.
        lateness: (M,), how many samples each chain is behind the others.
        clipped: (M,), the share of each chain's I and Q values that lie at full scale.
        health: Each chain's gravest fault: "ok", "tone", "noisy", "clipping", "late", "dead", or
            "copy" for one that has the very samples of another.
        user_offset: (K,), each user's carrier offset, in cycles a sample.
        transmit_distortion: (K,), the power by which each user's pilots deviate from the nominal
            ones, over theirs. Its root is the transmitter's EVM.
        transmitters: Each user's main fault: "ok", "offset", "delayed", "compressing",
            "distorting" for phase noise or a step in gain, "absent", or "unexplained" for a
            deviation that none of those accounts for.
        signal_power: The mean power of the signal in a chain, to which `dc` and `tone` compare.
        gains: (M,), each chain's complex gain as given or learned, with a median size of 1 and
            phase 0 at chain 0; None while they are all taken for 1. The channel includes them.
        gain_std: (M,), their relative standard error; 0 while they are as given.
        wiring: (antenna, chain) for each antenna that was found on another chain than its own.
        interference: U of shape (M, r), where interferers add U·Uᴴ to the covariance of a value of
            y, beside `antenna_noise_var`; None if none was found.
    """

    compression_db: float
    compression_std_db: float
    includes_compression: bool
    dc: Array
    image: Array
    tone: Array
    tone_frequency: Array
    antenna_noise_var: Array
    lateness: Array
    clipped: Array
    health: tuple[str, ...]
    user_offset: Array
    transmit_distortion: Array
    transmitters: tuple[str, ...]
    signal_power: float
    gains: Array | None = None
    gain_std: Array | None = None
    wiring: tuple[tuple[int, int], ...] = ()
    interference: Array | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The faults in words. They hold no exact figures, so many frames' can be counted."""
        return tuple(self._warnings())

    def _warnings(self) -> Iterator[str]:
        least = 10 ** (_WORTH_A_WORD_DB / 10)
        for state, words in _ANTENNA_WORDS.items():
            if state in self.health:
                yield _about(np.array(self.health) == state, *words)
        if (dc := np.abs(self.dc) ** 2 > least * self.signal_power).any():
            yield _about(dc, *_DC_WORDS)
        if (image := np.abs(self.image) ** 2 > least).any():
            yield _about(image, *_IMAGE_WORDS)
        for user, state in enumerate(self.transmitters):
            if state == "absent" or (state != "ok" and self.transmit_distortion[user] > least):
                below = -10 * math.log10(max(self.transmit_distortion[user], least))
                yield _USER_WORDS[state].format(user, 10 * round(np.nan_to_num(below) / 10))
        if self.interference is not None:
            yield _INTERFERER
        if self.wiring:
            moved = np.isin(range(len(self.health)), [antenna for antenna, _ in self.wiring])
            yield _about(moved, "", "have their cables swapped", "swap them back")
        if self.includes_compression:
            yield _HIDDEN


def _about(which: Array, one: str, several: str, remedy: str) -> str:
    return f"{_named(which, one, several)}; {remedy}"


def _named(which: Array, one: str, several: str) -> str:
    antennas = np.flatnonzero(which).tolist()
    if len(antennas) == 1:
        return f"antenna {antennas[0]} {one}"
    if len(antennas) == len(which):
        return f"all antennas {several}"
    if len(antennas) > _MOST_LISTED:
        return f"more than {_MOST_LISTED} antennas {several}"
    return f"antennas {', '.join(map(str, antennas[:-1]))} and {antennas[-1]} {several}"
