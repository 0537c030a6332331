"""An array that calibrates itself from its users' signals, as they move.

A Kalman filter follows the gains while paths can be seen through them. When they cannot, as after
new random phases, a batch fit to the latest channels starts afresh. Only channels that differ from
the user's last count, since one that stands still says nothing new. On OFDM a channel is a user's
strongest delay tap.
"""

import itertools
import statistics
from collections import deque
from dataclasses import replace

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Message, Posterior, Prior, mean_power
from gpsbl.estimators.impairments.gains import BY_DRIVES, Gains, GainScore, paths_and_misfit
from gpsbl.model.arrays import Geometry

# A channel is new if its squared correlation with the user's last is below this.
_NEW = 0.8
# It must also have this many times the power of its error.
_AUDIBLE = 2.0
# The weight that the filter's past innovations keep at each frame, and its past certainty.
_KEEP_INNOVATIONS, _KEEP = 0.9, 0.997
# Every frame is looked at for so many after the gains have jumped, or the channels have got richer
# by this factor, as they seem to under new gains. The last weighs a frame in their recent mean.
_CALM, _RICHER, _RECENT = 100, 1.3, 0.2
# A batch fit takes so many channels. If it finds nothing, the wait doubles up to the limit.
_CHANNELS, _LONGEST_WAIT = 32, 128
# It is due only while the paths leave this many times the noise.
_LEFT_OVER = 1.15
# It tries so many channels as the one from a single direction, with the most paths in each pass.
_REFERENCES, _ALTERNATIONS = 3, (1, 2, 3, 3, 3)
# Off a lattice it tries these directions for each, in degrees.
_AZIMUTHS, _ELEVATIONS = range(0, 360, 5), (0, 30, -30)
# Its gains are taken if they leave less than this share of what the present ones do.
_BETTER = 0.7
# Its fits are told of at least this much noise, for channels of unit power.
_COARSE = 0.01
# Cables count as swapped if that leaves this share of the two chains' misfit, among the worst few.
_SWAPPED, _WORST = 0.4, 6


class SelfCalibration:
    """Learns the gains from frame to frame; from one in `every` while the users stay.

    Attributes:
        gains: The best so far.
        learned: Whether they have moved from where they started.
    """

    def __init__(self, prior: Prior, start: Gains, geometry: Geometry, every: int = 1) -> None:
        self._waves, self._on_lattice = _waves(geometry), bool(geometry.lattice)
        self._prior, self.gains, self.learned = prior, start, False
        self._last: Array | None = None
        self._innovations: GainScore | None = None
        self._channels: deque[tuple[Array, float]] = deque(maxlen=_CHANNELS)
        self._fresh, self._wait, self._left_over = 0, _CHANNELS, 1.0
        self._calm, self._recent, self._usual = 0, 0.0, 0.0
        self._every, self._rested, self._rich = every, 0, 0

    def due(self, rested: bool, sparse: bool) -> bool:
        """Return whether to look at a frame. All are, once the array has begun to look rich."""
        self._rested, self._rich = (self._rested + 1) * rested, (self._rich + 1) * (not sparse)
        return 0 < self._rich < _CALM or self._rested % self._every == 0

    def may_rest(self, posterior: Posterior) -> bool:
        """Return whether a frame that is `due` can be skipped: nothing has changed for long."""
        self._recent += _RECENT * (posterior.mean_divergence - self._recent)
        self._usual += (posterior.mean_divergence - self._usual) / min(self._calm + 1, _CALM)
        self._calm = (
            0 if self._recent > _RICHER * self._usual and self._calm > _CALM else self._calm + 1
        )
        return self._calm > _CALM

    def learn(self, posterior: Posterior, weights: Array | None, drives_known: bool) -> None:
        """Take in a frame's posterior under `gains`, with the chains' weights if they differ."""
        noisy, noise = posterior.message.mean, posterior.message.variance
        power = mean_power(noisy)
        unit = noisy / np.sqrt(power + 1e-300)
        last = np.zeros_like(unit) if self._last is None else self._last
        new = (np.abs((last.conj() * unit).sum(axis=0)) ** 2 < _NEW * len(unit) ** 2) & (
            power > _AUDIBLE * noise
        )
        if not new.any():
            return
        self._last = np.where(new, unit, last)
        self._channels.extend(zip(unit.T[new], (noise / power)[new], strict=True))
        self._fresh += int(new.sum())

        ideal = self.gains.ideal(posterior)
        fit, misfit = paths_and_misfit(ideal)
        left_over = statistics.fmean((misfit / noise)[new].tolist())
        self._left_over += (1 - _KEEP_INNOVATIONS) * (left_over - self._left_over)
        weights = self.gains.weights(weights)
        score = GainScore.of(ideal.message.mean[:, new], fit[:, new], misfit[new], weights)
        if drives_known or self.learned or score.spread() > BY_DRIVES:
            self._filter(score)
        if self._fresh >= self._wait and self._left_over > _LEFT_OVER:
            self._fresh, self._wait = 0, min(2 * self._wait, _LONGEST_WAIT)
            batch = _BatchFit(self._prior, self._channels, self._waves, self._on_lattice)
            if (found := batch.better_than(self.gains)) is not None:
                self._take(found)
                self._wait = _CHANNELS

    def _filter(self, score: GainScore) -> None:
        """Take a Kalman step; a longer one if the innovations agree that the gains have moved."""
        past = self._innovations
        self._innovations = recent = score if past is None else score.after(past, _KEEP_INNOVATIONS)
        if spread := recent.spread():
            self._take(self.gains.updated(recent, spread))
        elif self.learned:
            self.gains = replace(self.gains, variance=self.gains.variance / _KEEP).updated(score)

    def _take(self, gains: Gains) -> None:
        self.gains, self.learned, self._innovations, self._calm = gains, True, None, 0


def _waves(geometry: Geometry) -> Array | None:
    """Return responses to try, or None for a lattice, where a direction is a harmless ramp."""
    if geometry.lattice or geometry.array is None or geometry.array.polarizations.any():
        return None
    azimuth, elevation = np.meshgrid(_AZIMUTHS, _ELEVATIONS)
    return geometry.array.response(azimuth.ravel(), elevation.ravel()).astype(np.complex64)


class _BatchFit:
    """Fits gains and a few paths in turn to a set of channels of unit power."""

    def __init__(
        self,
        prior: Prior,
        channels: deque[tuple[Array, float]],
        waves: Array | None,
        on_lattice: bool,
    ) -> None:
        self._waves, self._on_lattice = waves, on_lattice
        columns, noise = zip(*channels, strict=True)
        self._prior, self._channels = prior, np.array(columns).T
        self._noise = np.maximum(noise, _COARSE)
        sizes = np.sqrt(mean_power(self._channels.T)) + 1e-3
        self._sizes = sizes / np.median(sizes)

    def better_than(self, present: Gains) -> Gains | None:
        """Return gains or a wiring that explain the channels far better, if there are any."""
        # A single plane wave is equally strong everywhere, and its phases are the chains' own,
        # but for a ramp.
        flatness = np.std(np.abs(self._channels) / self._sizes[:, None], axis=0)
        references = self._channels.T[np.argsort(flatness)[:_REFERENCES]]
        references = [self._without_direction(reference) for reference in references]
        starts = [self._sized(present, phases) for phases in (present.values, *references)]
        best = min(starts, key=lambda gains: self._left(gains, 1))
        best = self._refined(best)
        if self._on_lattice:
            best = self._without_ramp(best, present)
        if (rewired := self._rewired(best)) is not None:
            return rewired
        # On a few antennas, several paths fit under any gains, so one path has a say too.
        better = (
            self._left(best, n) < _BETTER * self._left(present, n) for n in (_ALTERNATIONS[-1], 1)
        )
        return best if any(better) else None

    def _without_ramp(self, gains: Gains, present: Gains) -> Gains:
        """Take out the phase ramp by which they differ, which would only shift all directions."""
        ratios = present.remove(gains.values[:, None])
        ramp = self._prior(Message(ratios, np.full(1, _COARSE)), None, 1).mean[:, 0]
        values = gains.values.copy()
        values[present.order] *= np.exp(-1j * np.angle(ramp))
        return replace(gains, values=values)

    def _without_direction(self, reference: Array) -> Array:
        """Take out of a single wave the direction under which the other channels peak highest."""
        if (waves := self._waves) is None:
            return reference
        turned = self._channels * np.exp(-1j * np.angle(reference))[:, None]
        peaks = np.zeros(waves.shape[1])
        for channel in turned.T.astype(np.complex64):
            peaks += np.abs((waves.T * channel) @ waves.conj()).max(axis=1) ** 2
        return reference * waves[:, peaks.argmax()].conj()

    def _sized(self, gains: Gains, phases: Array) -> Gains:
        return replace(gains, values=self._sizes * np.exp(1j * np.angle(phases)))

    def _fit(self, gains: Gains, paths: int) -> Array:
        return self._prior(Message(gains.remove(self._channels), self._noise), None, paths).mean

    def _left(self, gains: Gains, paths: int) -> float:
        return float(mean_power(self._channels - gains.apply(self._fit(gains, paths))).mean())

    def _refined(self, gains: Gains) -> Gains:
        for paths in _ALTERNATIONS:
            ideal, fit = gains.remove(self._channels), self._fit(gains, paths)
            score = GainScore.of(ideal, fit, np.maximum(mean_power(ideal - fit), self._noise), None)
            gains = gains.updated(score, spread=1.0)
            # A chain that no gain explains would else fade away, and its noise swamp the others.
            sizes = np.clip(np.abs(gains.values), self._sizes / 2, self._sizes * 2)
            gains = replace(gains, values=sizes * np.exp(1j * np.angle(gains.values)))
        return gains

    def _rewired(self, gains: Gains) -> Gains | None:
        """Return the gains with a pair of cables swapped, if each fits the other's place."""
        heard, fit = self._channels[gains.order], self._fit(gains, _ALTERNATIONS[-1])
        energy, strength = mean_power(heard.T), mean_power(fit.T) + 1e-300
        own = energy - np.abs(np.mean(heard * fit.conj(), axis=1)) ** 2 / strength
        worst = np.argsort(own / self._sizes[gains.order] ** 2)[-_WORST:]
        factors = heard[worst] @ fit[worst].conj().T / (heard.shape[1] * strength[worst])
        left = energy[worst, None] - np.abs(factors) ** 2 * strength[worst]
        ratios = left / left.diagonal()[:, None]
        i, j = min(
            itertools.combinations(range(len(worst)), 2), key=lambda p: ratios[p] + ratios[p[::-1]]
        )
        if max(ratios[i, j], ratios[j, i]) > 1:
            return None
        order, values, pair = gains.order.copy(), gains.values.copy(), worst[[i, j]]
        chains = order[pair]
        values[chains] = self._sizes[chains] * np.exp(1j * np.angle(factors[[i, j], [j, i]]))
        order[pair] = chains[::-1]
        # The paths had bent towards the wrong places, so the swap is judged after a new fit.
        rewired = self._refined(Gains(values, gains.variance, order))
        rest = self._channels - rewired.apply(self._fit(rewired, _ALTERNATIONS[-1]))
        return rewired if (mean_power(rest[chains].T) < _SWAPPED * own[pair]).all() else None
