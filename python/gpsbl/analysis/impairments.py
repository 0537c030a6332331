"""The hardware reports of a run's frames, summed up in bounded memory."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.report import HEALTH, TRANSMITTERS

# Over many frames and antennas each test has false alarms. A fault counts from this share of the
# frames on; rarer ones are left to the warnings.
LEAST_SHARE = 0.1
# Summing frame by frame would take as long as estimating a small frame.
_SUMMED_AT_ONCE = 64


class Tally:
    """One figure of each chain or user, over the frames that showed it.

    A frame whose figure is NaN did not examine it, and counts neither for it nor against it.
    """

    def __init__(self) -> None:
        self._totals: list[Any] = [0, 0, 0.0]
        self._waiting: list[tuple[Any, Any]] = []

    def add(self, figure: Any, shown: Any) -> None:
        """Take in a frame."""
        self._waiting.append((figure, shown))
        if len(self._waiting) == _SUMMED_AT_ONCE:
            self._sum_up()

    def _sum_up(self) -> list[Any]:
        """Return the frames that examined it, those that showed it, and its sum over the latter."""
        for _, alike in groupby(self._waiting, lambda pair: (np.shape(pair[0]), np.shape(pair[1]))):
            figures, shown = (np.array(column).T for column in zip(*alike, strict=True))
            examined = ~np.isnan(figures)
            parts = examined, shown & examined, np.where(shown & examined, figures, 0)
            self._totals = [t + part.sum(-1) for t, part in zip(self._totals, parts, strict=True)]
        self._waiting.clear()
        return self._totals

    @property
    def examined(self) -> bool:
        """Whether any frame examined it, at any chain or user."""
        return bool(np.any(self._sum_up()[0]))

    @property
    def share(self) -> Array:
        """The share of the examined frames that showed it."""
        examined, count, _ = self._sum_up()
        return count / np.maximum(examined, 1)

    @property
    def mean(self) -> Array:
        """Its mean over those frames; NaN where there were none."""
        _, count, total = self._sum_up()
        return np.where(count, total / np.maximum(count, 1), np.nan)

    @property
    def found(self) -> Array:
        """The chains or users that showed it in enough frames."""
        return np.flatnonzero(self.share >= LEAST_SHARE)


# The impairments that a report may leave unexamined, by their tallies.
_NAMES = {
    "clipping": "clipping",
    "noise": "the chains' noise",
    "dc": "DC offsets",
    "image": "I/Q images",
    "tone": "tones",
    "timing_offset": "the chains' timing offsets",
    "user_offset": "the users' frequency offsets",
    "transmit_distortion": "transmit distortion",
}


class Impairments:
    """What the frames that have a report show.

    Attributes:
        frames: How many there were.
        tallies: By name. `compression` counts the frames in which some was found, and
            `compression_var` those that could have shown it.
        health: By a word of `HEALTH`, how often each chain was in that state.
        transmitters: The same for each user and the words of `TRANSMITTERS`.
        distortion: By the same words, each user's transmit distortion while in that state.
        least_db: The least compression that was found in a frame.
        most_db: The greatest.
    """

    def __init__(self) -> None:
        self.frames = 0
        self.tallies: defaultdict[str, Tally] = defaultdict(Tally)
        self.health = {state: Tally() for state in HEALTH}
        self.transmitters = {state: Tally() for state in TRANSMITTERS}
        self.distortion = {state: Tally() for state in TRANSMITTERS}
        self.least_db, self.most_db = math.inf, -math.inf

    def add(self, tags: Mapping[str, Any]) -> None:
        """Take in a frame's tags, which must hold every fault."""
        self.frames += 1
        noise, compression = tags["antenna_noise_var"], tags["compression_db"]
        visible = not tags["includes_compression"]
        if compresses := visible and abs(compression) > 0:
            self.least_db = min(self.least_db, compression)
            self.most_db = max(self.most_db, compression)
        health, has_tone = tags["health"], np.abs(tags["tone"]) > 0
        figures = {
            "compression": (compression, compresses),
            "compression_var": (tags["compression_std_db"] ** 2, visible),
            "signal": (tags["signal_power"], True),
            "noise": (noise, True),
            "excess_noise": (noise, health == HEALTH.index("noisy")),
            "timing_offset": (tags["lateness"], health == HEALTH.index("late")),
            "clipping": (tags["clipped"], tags["clipped"] > 0),
            "dc": (np.abs(tags["dc"]) ** 2, tags["dc"] != 0),
            "image": (np.abs(tags["image"]) ** 2, tags["image"] != 0),
            "tone": (np.abs(tags["tone"]) ** 2, has_tone),
            # As phasors, since frequencies wrap around.
            "tone_phasor": (np.exp(2j * np.pi * tags["tone_frequency"]), has_tone),
            "user_offset": (
                tags["user_offset"],
                (tags["user_offset"] != 0) & (tags["transmitters"] > 0),
            ),
            "transmit_distortion": (tags["transmit_distortion"], True),
        }
        factor = tags.get("interference", np.zeros((len(noise), 0)))
        interference = np.sum(np.abs(factor) ** 2) / len(factor)
        figures["interference"] = interference, interference > 0
        figures["interference_rank"] = factor.shape[1], interference > 0
        for name, (figure, shown) in figures.items():
            self.tallies[name].add(figure, shown)
        for code, state in enumerate(HEALTH):
            self.health[state].add(0, health == code)
        for code, state in enumerate(TRANSMITTERS):
            self.transmitters[state].add(0, in_state := tags["transmitters"] == code)
            self.distortion[state].add(tags["transmit_distortion"], in_state)

    @property
    def unexamined(self) -> list[str]:
        """The impairments that no frame examined, in words."""
        return [words for name, words in _NAMES.items() if not self.tallies[name].examined]

    def level_db(self, name: str) -> Array:
        """Return a tally of powers in dB, relative to the signal's mean power over the run."""
        # An image is a ratio already.
        return decibels(self.tallies[name].mean) - (0 if name == "image" else self.signal_db)

    @property
    def signal_db(self) -> float:
        """The signal's mean power in a chain; NaN without a report."""
        return float(decibels(np.asarray(self.tallies["signal"].mean)))


class RemovedSpurs:
    """The DC and the tones that the frame search took off before the estimator saw the frames."""

    def __init__(self) -> None:
        self.dc, self.tone, self.tone_phasor = Tally(), Tally(), Tally()

    def add(self, dc: Array, tone: Array, tone_frequency: Array) -> None:
        """Take in a frame's amplitudes and frequencies, each (M,)."""
        self.dc.add(np.abs(dc) ** 2, dc != 0)
        self.tone.add(np.abs(tone) ** 2, tone != 0)
        self.tone_phasor.add(np.exp(2j * np.pi * tone_frequency), tone != 0)


def decibels(power: Array) -> Array:
    """Return powers in dB, and NaN for none."""
    return 10 * np.log10(np.where(power > 0, power, np.nan))
