"""Tracked frames between two refits of the hardware, by compiled passes.

The rounds are those of `loop` on a resting frame, which is this module's plain twin. Its tests of
the innovation go further, so that the hardware may rest for long.
"""

import math
from collections.abc import Callable
from operator import truediv

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.conclusion import compression
from gpsbl.estimators.core.front_end import HARD_COMPRESSION, Knowledge
from gpsbl.estimators.core.messages import (
    Message,
    Posterior,
    Prior,
    mean_distance,
    mean_power,
    total,
)
from gpsbl.estimators.core.outcome import FEW_ANTENNAS, Answer
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.setup import Fit, Observation
from gpsbl.estimators.core.single_carrier import operator as dense
from gpsbl.estimators.core.single_carrier.point import MARGIN, RUNAWAY
from gpsbl.estimators.impairments import health
from gpsbl.estimators.impairments.amplifier import LearnedCurve
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.kernels import chain_scores, steady

# The hardware is refitted if the noise level moves by this share of its tolerance: 3σ.
WAKE = 0.6
# A frame that takes more rounds than this is not steady.
_MOST_ROUNDS = 6
# The curve is as sure as so many frames make it, which widens the test of the frames since.
_CURVE_FRAMES = 10

# The posterior, the rounds that it took, and the factor on its scale.
_Found = tuple[Posterior, int, float]


class SteadyFrames:
    """Estimates frames under the hardware that one run has confirmed, while they agree with it.

    It takes so many `frames` at most. `answer` makes the channel, its error and its paths of a
    posterior, under that run's hardware. That adds an `error`: a share of the power, and a
    constant.
    """

    def __init__(
        self,
        operator: dense.DenseOperator,
        prior: Prior,
        answer: Callable[[Posterior, float, float], Answer],
        error: tuple[float, float],
        report: Report,
        known: Knowledge,
        frames: int,
    ) -> None:
        assert known.curve is not None and known.noise_var is not None
        self._operator, self._prior, self._answer, self._known = operator, prior, answer, known
        self._step, self._noise_var, self._report = known.curve, known.noise_var, vars(report)
        self._arrays = [name for name, x in self._report.items() if isinstance(x, np.ndarray)]
        (chains, length), dof = operator.setup.frame_shape, operator.setup.pilots.residual_dof
        drives = known.drive.repeat(length)
        self._hardware = steady.with_room(operator.estimator.forms, drives, self._step.theta)
        self._curves = (
            LearnedCurve(self._step.theta),
            LearnedCurve(self._step.theta, 1, known.drive),
        )
        self._relative_error, self._added_error = error
        self._levels = np.full(chains, known.noise_var)
        self._limits = (
            _limit(dof, chains),
            *[_limit(chains, 1)] * 2,
            _limit(length, len(report.transmitters)),
        )
        self._absent = _limit(chains, 1)
        self._rich = chains < FEW_ANTENNAS
        self._score, self._information, self._frames, self._most = 0j, 0.0, 0, frames

    def __call__(self, frame: Observation) -> tuple[Fit, Posterior] | None:
        """Return the frame's result and its posterior, or None if the hardware needs a refit."""
        if self._frames == self._most:
            return None
        frame, pilots = frame.in_units(self._known.scale), self._operator.setup.pilots
        plain, level = pilots.least_squares(frame.y), frame.given_noise_var or self._noise_var
        found = (self._by_antenna if self._rich else self._by_paths)(frame, plain, level)
        if found is None:
            return None
        posterior, rounds, factor = found
        (mean_gain, energy, outside, match, weight), faults = steady.examine(
            self._hardware, posterior.mean
        )
        heard = mean_power(plain)
        gentle = len(plain) < FEW_ANTENNAS or mean_gain * HARD_COMPRESSION > 1
        sound = gentle and self._noise_is_as_it_was(outside, faults)
        sound = sound and self._all_are_there(frame, plain, heard, posterior)
        if not sound or self._curve_moved(match, weight):
            return None
        self._rich = len(plain) < FEW_ANTENNAS or self._operator.is_rich(posterior)
        answer = self._answer(posterior, energy / frame.y.size, factor)
        figures = {name: self._report[name].copy() for name in self._arrays}
        figures["compression_db"], figures["compression_std_db"] = compression(
            math.log(factor / mean_gain),
            self._step.factor_error,
            posterior.error / total(answer.power),
        )
        figures["signal_power"] = float(heard.dot(pilots.energy)) / pilots.length * frame.scale**2
        fit = Fit(
            answer.channel,
            level,
            answer.error_var + (self._relative_error * answer.power + self._added_error),
            *self._curves,
            iterations=rounds,
            sparse=answer.sparse,
            residual=answer.residual,
            report=Report(**self._report | figures),
            paths=answer.paths,
            frame=frame,
        )
        return fit, posterior

    def _by_paths(self, frame: Observation, plain: Array, level: float) -> _Found | None:
        """Take the loop's rounds, in which the antennas share one curvature."""
        operator, y, gain = self._operator, frame.y, complex(self._known.inverse_gain)
        noise_gain = operator.setup.pilots.noise_gain
        first = Message(plain, noise_gain * (frame.noise_var + operator.first_margin(frame)))
        posterior = self._prior(first, None, None)
        gain *= steady.evaluate(self._hardware, y, posterior.mean, gain)
        for rounds in range(1, _MOST_ROUNDS + 1):
            if operator.is_rich(last := posterior):
                return self._by_antenna(frame, plain, level)
            steady.evaluate(self._hardware, y, last.mean, gain)
            mean, power_gain, moved = steady.message(
                self._hardware, last.mean, last.message.mean, gain
            )
            variance, margin = noise_gain * (level / power_gain), MARGIN * moved
            if not (excess := total(margin) / total(variance)) < RUNAWAY:
                return None
            posterior = self._prior(Message(mean, variance + margin), last, None)
            change = total(mean_distance(posterior.mean, last.mean, gain))
            change *= dense.contraction(posterior, gentle=True) / total(posterior.variance)
            gain = complex(steady.evaluate(self._hardware, y, posterior.mean, 1 + 0j))
            if loop.settles(change, excess, gain, posterior.error + self._step.factor_var):
                return posterior, rounds, gain.real
        return None

    def _by_antenna(self, frame: Observation, plain: Array, level: float) -> _Found | None:
        """Undo each antenna's curve on its own, which in a rich channel needs no prior."""
        channel, pilots = plain * self._known.inverse_gain, self._operator.setup.pilots.matrix
        if (variance := steady.invert(self._hardware, frame.y, channel, pilots, level)) is None:
            return None
        posterior = self._prior(Message(channel, variance), None, None)
        return posterior, 1, steady.evaluate(self._hardware, frame.y, posterior.mean, 1 + 0j)

    def _noise_is_as_it_was(self, outside: float, faults: steady.Faults) -> bool:
        setup = self._operator.setup
        measured = outside / (setup.outputs * setup.pilots.residual_dof)
        same = abs(measured / self._noise_var - 1) < WAKE * setup.noise_tolerance
        return same and max(map(truediv, faults, self._limits)) < measured

    def _all_are_there(
        self, frame: Observation, plain: Array, heard: Array, posterior: Posterior
    ) -> bool:
        """Return whether no user has left, and no chain is silent or a copy."""
        noise_gain, noise = self._operator.setup.pilots.noise_gain, self._noise_var
        weakest = min(map(truediv, heard.tolist(), noise_gain.tolist())) * len(plain)
        missed = chain_scores.missed(plain, posterior.mean, noise * total(noise_gain))
        return bool(
            weakest > self._absent * noise
            and not (
                np.count_nonzero(missed) or health.may_be_dead(plain, self._levels, noise_gain)
            )
            and health.originals(frame.raw) is None
        )

    def _curve_moved(self, match: complex, energy: float) -> bool:
        """Add a frame's score on a change in the cubic, and test the sum since the refit."""
        self._score, self._information = self._score + match, self._information + energy
        self._frames += 1
        chance = self._information * self._noise_var * (1 + self._frames / _CURVE_FRAMES)
        return abs(self._score) ** 2 > ODDS * chance


def _limit(count: int, tries: int) -> float:
    """Return what a sum of `count` unit exponentials rarely passes in so many `tries`."""
    tail = math.log(tries) + ODDS
    return count + math.sqrt(2 * count * tail) + tail
