"""The gridless method: which starts to try on a frame, which result to keep, and what to report."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpsbl import _checks as check
from gpsbl._checks import Array
from gpsbl.estimators.gridless.amplifier import LearnedCurve
from gpsbl.estimators.gridless.denoiser import Denoiser
from gpsbl.estimators.gridless.deviations import Deviations
from gpsbl.estimators.gridless.diagnosis import ResidualTests, looks_sparse, unseen_error
from gpsbl.estimators.gridless.loop import HARD_COMPRESSION, Attempt, DivergedError, Knowledge
from gpsbl.estimators.gridless.tracking import Tracker
from gpsbl.estimators.gridless.unfold import unfold
from gpsbl.estimators.least_squares import LeastSquares
from gpsbl.estimators.setup import Fit, Observation, Setup
from gpsbl.model.noise import complex_noise

# Under hard compression a plain start may explain the strong antennas by diffuse power on the wrong
# branch of the curve. These starts allow only so many paths, round by round, and then set all free.
_PATHS_FIRST = ((3, 3, 4, 6, 8, 12), (1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8), (32,) * 8)
# A channel that uses less than this share of its degrees of freedom cannot hide a wrong branch.
_FEW_PATHS = 0.2
_MAX_UNFOLDED = 16
_MAX_REPAIRS = 2
# A faint path is often noise or several rays in one, which the posterior does not know. On
# simulated clusters of rays, each adds about this many degrees of freedom to the error.
_COST_OF_FAINT = 3.0


class _Outcome(NamedTuple):
    """A finished attempt, and what the tests of its residual found.

    Attributes:
        attempt: The attempt.
        outliers: The antennas with far more residual than most.
        folded: Those of them that reach the curve's peak, and so may sit on its wrong branch.
        structure: The share of the residual that is not white.
    """

    attempt: Attempt
    outliers: Array
    folded: Array
    structure: float


class Gridless:
    """Paths at free angles, diffuse power and a 1-D GP, with every hyperparameter learned.

    Args:
        setup: The receiver.
        track: Carry the amplifiers and the noise level from frame to frame.
        adc_step: The step of an ADC of several bits. None reads it off the frame's levels.
        max_iterations: The most rounds from one start.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        track: bool = False,
        adc_step: float | None = None,
        max_iterations: int = 30,
    ) -> None:
        self._setup = setup
        self._adc_step = None if adc_step is None else check.positive("adc_step", adc_step)
        self._max_rounds = check.integer("max_iterations", max_iterations, 1)
        self._denoiser, self._tests = Denoiser(setup), ResidualTests(setup)
        self._even_drive = np.ones(setup.antennas * setup.length)
        self._tracker = Tracker(setup) if track else None
        self._compile()

    def __call__(self, frame: Observation) -> Fit:
        try:
            return self._estimate(frame)
        except (ArithmeticError, np.linalg.LinAlgError):
            return replace(LeastSquares(self._setup)(frame), fitted=False)

    def _estimate(self, frame: Observation) -> Fit:
        tracker, tried = self._tracker, list[_Outcome]()
        earlier = tracker.known_for(frame) if tracker else None
        if tracker and earlier:
            tried.append(self._finish(self._start(frame, earlier)))
            if tracker.changed(tried[0].attempt) or self._in_doubt(tried[0]):
                tried += self._cold(frame, Knowledge(earlier.drive, frame.scale))
        else:
            tried = self._cold(frame, Knowledge(self._even_drive, frame.scale))
            if self._antennas_differ(self._best(tried)):
                tried.append(self._with_own_curves(frame))
        best = self._best(tried)
        if tracker and earlier and best is tried[0] and tracker.changed(best.attempt):
            best = self._best(tried[1:])
        fit = self._report(best, frame, sum(outcome.attempt.rounds for outcome in tried))
        # A frame with no signal, or with a foreign one, must not erase what is known.
        if tracker and (fit.fitted or not self._is_foreign(best)):
            tracker.learn(best.attempt)
        return fit

    def _start(self, frame: Observation, known: Knowledge, paths: int | None = None) -> Attempt:
        return Attempt(self._setup, self._denoiser, frame, known, self._adc_step, paths)

    def _cold(self, frame: Observation, known: Knowledge) -> list[_Outcome]:
        """Start plainly; under hard compression, fit the strongest paths first."""
        plain = self._start(frame, known)
        if self._setup.geometry.shape is None:
            return [self._finish(plain)]
        outcomes = []
        if plain.expansion < HARD_COMPRESSION:
            outcomes.append(self._finish(plain))
            if not self._in_doubt(outcomes[0]):
                return outcomes
        for schedule in _PATHS_FIRST:
            attempt = self._start(frame, known, schedule[0])
            for paths in schedule[: self._max_rounds - 1]:
                attempt.round(paths)
            attempt.settled = False
            outcomes.append(self._finish(attempt))
            if not self._in_doubt(outcomes[-1]):
                return outcomes
        return outcomes if plain.rounds else [*outcomes, self._finish(plain)]

    def _antennas_differ(self, outcome: _Outcome) -> bool:
        if self._setup.adc_bits or self._setup.geometry.shape is None or not outcome.outliers.size:
            return False
        return Deviations.of_frame(self._setup, outcome.attempt).significant()

    def _with_own_curves(self, frame: Observation) -> _Outcome:
        """Learn each antenna's curve from this one frame, which a channel of paths allows."""
        attempt = self._start(frame, Knowledge(self._even_drive, frame.scale), _PATHS_FIRST[0][0])
        for paths in _PATHS_FIRST[0][: self._max_rounds - 1]:
            attempt.round(paths)
            attempt.replace_drive(Deviations.of_frame(self._setup, attempt, inside=True).drive())
        return self._finish(attempt)

    def _best(self, tried: list[_Outcome]) -> _Outcome:
        return tried[0] if len(tried) == 1 else min(tried, key=self._description_length)

    def _finish(self, attempt: Attempt) -> _Outcome:
        """Take rounds until they settle, and again after each repair that the residual asks for."""
        for repairs in range(_MAX_REPAIRS, -1, -1):
            while not attempt.settled and attempt.rounds < self._max_rounds:
                attempt.round()
            outliers, structure = self._tests(attempt.residual)
            if self._setup.beams is not None or (self._setup.adc_bits or 8) < 5:
                outliers = outliers[:0]  # The residual no longer points at one antenna.
            done = not repairs or attempt.rounds >= self._max_rounds
            if done or not self._repair(attempt, outliers):
                break
        folded = outliers[self._least_rise(attempt)[outliers] < 0.1] if outliers.size else outliers
        return _Outcome(attempt, outliers, folded, structure)

    def _repair(self, attempt: Attempt, outliers: Array) -> bool:
        """Look for other branches of the curve; return whether any antenna took one."""
        if not 0 < outliers.size <= _MAX_UNFOLDED or self._least_rise(attempt).min() > 0.3:
            return False
        antennas, rows = unfold(self._setup, attempt, outliers)
        if antennas.size:
            attempt.replace_antennas(antennas, rows)
        return bool(antennas.size)

    def _least_rise(self, attempt: Attempt) -> Array:
        """Return each antenna's least d|g|²/d|z|², which is negative past the curve's peak."""
        rise = (attempt.point.slope * attempt.point.gain.conj()).real
        return rise.reshape(self._setup.antennas, -1).min(axis=1)

    def _in_doubt(self, outcome: _Outcome) -> bool:
        attempt = outcome.attempt
        if attempt.expansion < HARD_COMPRESSION:
            # A fold can also spoil the start so badly that no compression is seen at all.
            restless = outcome.outliers.size > 0 or not attempt.settled
            return restless and outcome.structure * attempt.measured > 0.02
        return attempt.kept.mean() > _FEW_PATHS or not attempt.settled or outcome.structure > 0.3

    def _description_length(self, outcome: _Outcome) -> float:
        """Return roughly −log p(y) per antenna: the residual's cost plus that of the channel."""
        attempt = outcome.attempt
        power = np.mean(np.abs(attempt.channel) ** 2, axis=0)
        channel = attempt.kept @ np.log1p(power / attempt.error_var)
        unused = max(1 - attempt.kept.sum() / self._setup.length, 0.05)
        level = np.mean(np.abs(attempt.residual) ** 2) / unused * attempt.known.scale**2
        length = self._setup.length * math.log(level + 1e-300) + float(channel)
        return length if math.isfinite(length) else math.inf

    def _is_foreign(self, outcome: _Outcome) -> bool:
        """Return whether the pilots are absent, or much of the frame is something else."""
        attempt = outcome.attempt
        power = float(np.vdot(attempt.channel, attempt.channel).real) / len(attempt.channel)
        misfit = outcome.structure * attempt.measured * self._setup.streams
        return not power > attempt.error_var.sum() or (
            outcome.structure > 0.3 and misfit > 0.01 * power
        )

    def _report(self, outcome: _Outcome, frame: Observation, rounds: int) -> Fit:
        setup, attempt = self._setup, outcome.attempt
        assert attempt.denoised is not None
        channel = attempt.channel
        power = np.add.reduce((channel * channel.conj()).real) / len(channel)
        crowding = _COST_OF_FAINT * attempt.denoised.faint / (setup.outputs * attempt.kept)
        error_var = attempt.error_var * (1 + crowding)
        error_var += min(attempt.update.factor_var, 1.0) * power
        # Whatever has structure outside the pilots' span has about as much inside it.
        error_var += outcome.structure * attempt.measured
        if setup.beams is not None:
            error_var += unseen_error(setup, attempt.denoised.scattered)
        too_noisy = attempt.adc is None and attempt.measured > 2 * (attempt.given or math.inf)
        if not math.isfinite(error_var.sum()):
            raise DivergedError
        dense = attempt.kept.sum() > _FEW_PATHS * setup.streams

        ratio = attempt.known.scale / frame.scale
        drive = attempt.known.drive[:: setup.length, None]
        rest = float(np.vdot(attempt.residual, attempt.residual).real) / attempt.residual.size
        return Fit(
            channel * ratio,
            (attempt.adc or attempt).noise_var * ratio**2,
            error_var * ratio**2,
            LearnedCurve(attempt.theta, ratio),
            LearnedCurve(attempt.theta, ratio, drive),
            iterations=rounds,
            converged=attempt.settled,
            fitted=not (too_noisy or outcome.folded.size or self._is_foreign(outcome)),
            sparse=not dense or looks_sparse(setup, channel),
            residual=None if attempt.adc else rest * ratio**2,
        )

    def _compile(self) -> None:
        """Run a round on made-up samples, so that a stream's first frame finds kernels ready."""
        setup = self._setup
        y = complex_noise(np.random.default_rng(0), (setup.outputs, setup.length))
        frame, known = Observation(y, y, 1.0, 1.0, None), Knowledge(self._even_drive, 1.0)
        Attempt(setup, self._denoiser, frame, known, 0.5).round()
