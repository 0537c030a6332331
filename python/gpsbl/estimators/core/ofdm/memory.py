"""What is kept of OFDM users from frame to frame, and the innovation test of whether it holds."""

import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm.operator import LinearFrame
from gpsbl.estimators.core.ofdm.users import Users
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.rows import by_column, energies, median
from gpsbl.estimators.priors.angle_delay import BeamFilter
from gpsbl.estimators.priors.ofdm import Channel, Prior

# The profiles are learned from up to so many frames, and from no more values than the second.
_MOST_FRAMES, _MOST_VALUES = 8, 1 << 23
# Normalised innovations, as shares of the predicted error: above the first a filter is stale, and
# above the second it is other users'. Chance adds so many standard deviations to both.
_STALE, _FOREIGN, _CHANCE = 0.9, 4.0, 3.0
# A patient test allows so much more before it calls a filter stale.
_PATIENCE = 1.2
# A chain has changed if what it leaves has changed by this factor, and by so many deviations.
_CHAIN_CHANGE, _CHAIN_CHANCE = 1.5, 5.0
# A user may have left if its power has fallen to this share.
_FADED = 0.05
# The filters are learned again once the gains have moved by this share of the channel's error.
_GAINS_MOVED = 0.2


class Memory(NamedTuple):
    """What is kept of the users from frame to frame.

    Attributes:
        messages: Their latest frames, without the hardware's distortion.
        learned_from: How many frames the filters have seen.
        noise_gains: (bands,), the `noise_gain` of those frames.
        timing_offset: Each chain's, in samples.
        fitted_badly: Whether the last frame failed its self-check, or had none.
        by_amplifiers: The channel's relative error by what is unsure of the curve and the drives.
        age: How many frames it has taken in since the filters were learned.
        relearning: Whether the last frame was steady, so that the filters are being learned again.
    """

    prior: Prior
    filters: list[BeamFilter]
    messages: tuple[LinearFrame, ...]
    learned_from: int
    noise_gains: Array
    users: Users
    timing_offset: Array
    fitted_badly: bool = True
    by_amplifiers: float = 0.0
    age: int = 0
    relearning: bool = False

    def after(self, message: LinearFrame, steady: bool = False) -> "Memory":
        """Return the memory with one more frame."""
        most = max(min(_MOST_FRAMES, _MOST_VALUES // message.mean.size) - 1, 1)
        messages = (*self.messages, message)[-most:]
        return self._replace(messages=messages, age=self.age + 1, relearning=steady)

    def outdated(self) -> "Memory":
        """Return what to learn from now that filters are stale.

        The channel has moved away from them within their `age`, as under a timing that drifts. So
        only the later half of those frames are like the present.
        """
        return self._replace(messages=self.messages[::-1][: self.age // 2][::-1], age=0)


def noise_gain(*messages: LinearFrame) -> float:
    """Return the mean factor by which undoing the amplifiers' compression has raised the noise."""
    gains = (x.weights @ (1 / x.power_gains) / np.count_nonzero(x.weights) for x in messages)
    return float(sum(gains)) / len(messages)


def gains_moved(memory: Memory, gains: Gains) -> bool:
    """Return whether the filters were learned under gains that differ enough to matter."""
    one = memory.filters[0]
    if one.gains is gains:
        return False
    error = one.error.sum() / (one.profile.user_powers.sum() * one.outputs.shape[2])
    return one.gains is None or gains.distance(one.gains) > _GAINS_MOVED * error


class InnovationTest:
    """Tells whether frames behind the chains that were `found` agree with the `memory`.

    A single band's innovation varies by about its usual size from frame to frame. So for filters
    that are being learned again anyway, a `patient` test allows more in a few bands, though not in
    the mean of all.
    """

    def __init__(self, found: Impairments, memory: Memory, patient: bool) -> None:
        self._found, self._users, live = found, memory.users, np.count_nonzero(~found.dead)
        counts = np.array([len(one.profile.basis) for one in memory.filters])
        used = np.array([one.divergence.sum() for one in memory.filters])
        # The level of the noise was learned from frames too.
        chance = _CHANCE * np.sqrt(counts / live * (1 + 1 / memory.learned_from))
        chance /= np.maximum(used, 1)
        self._by_noise, self._noise_gains = (
            (counts - used) / np.maximum(used, 1),
            memory.noise_gains,
        )
        self._usual, self._foreign = _STALE + chance, _FOREIGN + chance
        self._stale = self._usual + _PATIENCE * patient
        self._size = size = memory.prior.operator.used
        self._chain_change = math.exp(math.log(_CHAIN_CHANGE) + _CHAIN_CHANCE * (2 / size) ** 0.5)
        self._noise = size * found.chain_noise
        self._faint = _CHAIN_CHANGE * self._noise / size**0.5

    def __call__(self, message: LinearFrame, channel: Channel) -> Array | None:
        """Return which filters are stale, or None if the users have changed."""
        found, error_var = self._found, channel.error_var
        # Compression follows the users' fading, and the message's noise with it. That is no news.
        more_noise = noise_gain(message) / self._noise_gains - 1
        sizes = np.abs(channel.innovation - more_noise * self._by_noise)
        usual, sample = self._users.power, channel.mean[..., :: max(channel.mean.shape[2] // 16, 1)]
        power = by_column(sample).sum(axis=1) / (len(sample) * sample.shape[2])
        left = (power < _FADED * usual + error_var) & (usual > 4 * error_var) & self._users.heard
        if np.count_nonzero(sizes > self._foreign) or np.count_nonzero(left):
            return None
        ratios = np.sort(on_pilots(channel.left, message) * message.power_gains / self._noise)
        least, middle, most = max(ratios[0], 1e-9), max(median(ratios), 1e-9), ratios[-1]
        heard = on_pilots(energies(message.mean), message) - self._noise / message.power_gains
        changed = np.count_nonzero((heard < self._faint) != found.dead) and found.originals is None
        if max(most / middle, middle / least) > self._chain_change or (
            changed and heard.mean() > found.noise.level * self._size
        ):
            return np.ones(len(sizes), bool)
        everywhere = (sizes - self._usual).sum() > 0
        return sizes > (self._usual if everywhere else self._stale)


def on_pilots(energy: Array, message: LinearFrame) -> Array:
    """Return each row's `energy` without that of the message's values that belong to others."""
    unused = message.operator.unused
    return energy - energies(message.mean[:, unused]) if unused.any() else energy
