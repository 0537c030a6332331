"""Which starts to try on a frame, and which of their results to believe."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import (
    CLEAN,
    FREE,
    HARD_COMPRESSION,
    FrontEnd,
    Knowledge,
    Operator,
    Prior,
    Stage,
)
from gpsbl.estimators.core.messages import Posterior
from gpsbl.estimators.core.outcome import (
    FEW_ANTENNAS,
    SPARSE,
    SPOILED,
    WRITTEN_OFF,
    ChannelModel,
    Outcome,
    best_of,
)
from gpsbl.estimators.core.setup import Observation
from gpsbl.estimators.impairments.converter import Dequantizer
from gpsbl.estimators.impairments.covariance import SIGMAS
from gpsbl.estimators.impairments.curve_priors import NO_CURVE
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.gains import BY_DRIVES, Gains, from_one_frame
from gpsbl.estimators.kernels.curve import CUBIC_ROWS
from gpsbl.model.adc import step_of


class Start(NamedTuple):
    """How a run begins.

    Attributes:
        paths: The most paths in each of the first rounds, which allow no diffuse power.
        phases: Whether the first estimate comes from the samples' phases alone.
        drives: Whether each antenna's drive is learned too.
        only_if_gentle: Whether to give up at once under hard compression.
    """

    paths: tuple[int, ...] = ()
    phases: bool = False
    drives: bool = False
    only_if_gentle: bool = False


# Under hard compression a plain start may explain the strong antennas by diffuse power on the wrong
# branch of the curve. These fit the strongest paths first.
_QUICK = (3, 3, 4, 6, 8, 12, 12)
_PATHS_FIRST = (Start(_QUICK), Start((1, 1, 2, 2, 3, 3, 4, 4, 5, 6, 8), phases=True))
# Their last rounds set the curve free, or diffuse power would take up what a cubic misses.
_FREE_CURVE_ROUNDS = 3
# The log evidence that an amplifier must earn from the channel's paths alone: in all if the pilots
# hide it, and for each sample, by halving the residual, if they should have shown it.
_CURVE_THRESHOLD, _FOLD_THRESHOLD = 15.0, 0.7
# An amplifier that has rivals may leave them this log likelihood, and this share of its gain.
_LEFT_TO_RIVALS, _SHARE_TO_RIVALS = 8.0, 0.05
# Unequal drives that show get a run of their own if they would add this share to the error.
_DRIVES_MATTER = 0.2


@dataclass
class Budget:
    """The rounds that a frame may take and has `spent`, and whether a wish for more was `cut`."""

    limit: float
    spent: int = 0
    cut: bool = False

    def allows(self, rounds: int = 1) -> bool:
        """Spend so many rounds, if one is left."""
        self.cut |= self.spent >= self.limit
        self.spent += rounds * (not self.cut)
        return not self.cut


class Task(NamedTuple):
    """A frame, what is known before it, its first impairments, the chains' gains, its budget."""

    frame: Observation
    known: Knowledge
    impairments: Impairments
    gains: Gains | None
    budget: Budget


class Starts:
    """Runs the loop on a frame; mostly once. A run that diverges gives no outcome."""

    def __init__(
        self, operator: Operator, model: ChannelModel, adc_step: float | None, max_rounds: int
    ) -> None:
        self._operator, self._model, self._setup = operator, model, operator.setup
        self._adc_step, self._max_rounds = adc_step, max_rounds
        self._paths_first = _PATHS_FIRST if model.limits_paths else ()

    def task(
        self, frame: Observation, known: Knowledge, gains: Gains | None, budget: Budget
    ) -> Task:
        """Bring a frame to the units of what is known, and take a first look at it."""
        frame = frame if known.scale == frame.scale else frame.in_units(known.scale)
        prior = self._model.prior(frame, known, gains)
        return Task(frame, known, self._operator.impairments(frame, known, prior), gains, budget)

    def warm(self, task: Task) -> list[Outcome]:
        """Start from what earlier frames left."""
        return list(self._runs(task, Start()))

    def cold(self, task: Task, drive: Array | None) -> list[Outcome]:
        """Learn an amplifier from nothing, or from nothing but the antennas' drives."""
        if drive is not None:
            task = task._replace(known=replace(task.known, drive=drive))
        plain_first, tried = self._model.judged_by_residual or not self._paths_first, []
        for outcome in self._runs(task, Start(only_if_gentle=not plain_first), *self._paths_first):
            tried.append(outcome)
            if not outcome.in_doubt:
                break
        else:
            tried += [] if plain_first else self._runs(task, Start())
        if drive is None and tried and self._antennas_differ(best_of(tried), task.impairments):
            tried += self._runs(task, Start(_QUICK if self._paths_first else (), drives=True))
        return tried

    def linear(self, task: Task) -> list[Outcome]:
        """Assume no amplifier, unless a full fit of one is far better where the first is blind.

        If the pilots hide the distortion, a large array can still see it in the channel's paths.
        And hard compression is beyond the first fit's two terms, so it passes for a misfit there.
        """
        found, samples = task.impairments, task.frame.y.size
        plain, large = self._without_amplifier(task), self._setup.outputs >= FEW_ANTENNAS
        spoiled = (
            large
            and found.noise.level > SPOILED
            and (found.any or found.stray or any(run.structure for run in plain))
        )

        def earns(outcome: Outcome, threshold: float, rivals: bool = False) -> bool:
            others, front = plain, outcome.front
            if (front.impairments.dead & ~found.dead).any():
                # The credit for finding a dead chain is not the amplifier's.
                with_dead = found.without(front.impairments.dead)
                others = plain + self._without_amplifier(task._replace(impairments=with_dead))
            shortest = min((run.description_length() for run in others), default=math.inf)
            gain = (shortest - outcome.description_length()) * self._setup.outputs
            left = front.noise.measured / found.noise.level
            if rivals:
                if (left - 1) * samples > _LEFT_TO_RIVALS + _SHARE_TO_RIVALS * gain:
                    return False
                if len(front.step.prior) > CUBIC_ROWS:
                    threshold = _FOLD_THRESHOLD * samples  # A knee can mimic any fault of a chain.
                gain /= self._operator.dispersion(front, found)
            # A curve that expands can make any cluster look like fewer paths.
            return left < WRITTEN_OFF and gain > threshold and front.inverse_gain > 1

        if large and found.amplifier.hidden:
            runs = self._runs(task, *self._paths_first[:1])
            sparse = (run for run in runs if run.state.posterior.mean_divergence < SPARSE)
            better = (run for run in sparse if earns(run, _CURVE_THRESHOLD))
        elif spoiled:
            runs = self._runs(task, *self._paths_first)
            better = (run for run in runs if earns(run, _FOLD_THRESHOLD * samples))
        elif found.amplifier.suggestive:
            runs = self._runs(task, Start(), *self._paths_first)
            better = (run for run in runs if not run.misfits and earns(run, _CURVE_THRESHOLD, True))
        else:
            return plain
        return list(itertools.islice(better, 1)) or plain

    def recalibrated(self, outcome: Outcome, columns: Posterior, budget: Budget) -> Outcome:
        """Carry a run on under the gains that this frame's users agree on, if they differ."""
        front, model = outcome.front, self._model
        if budget.spent >= budget.limit:
            return outcome
        weights, least = front.impairments.weights, 0.0 if front.linear else BY_DRIVES
        if (
            gains := from_one_frame(model.path_prior, columns, outcome.gains, weights, least)
        ) is None:
            return outcome
        try:
            return self._finish(copy.copy(front), gains, model.with_gains(outcome, gains), budget)
        except (ArithmeticError, np.linalg.LinAlgError):
            return outcome

    def _without_amplifier(self, task: Task) -> list[Outcome]:
        return list(self._runs(task._replace(known=replace(task.known, prior=NO_CURVE)), Start()))

    def _antennas_differ(self, outcome: Outcome, first: Impairments) -> bool:
        # Drives matter where an antenna stands out, or where the distortion far exceeds the noise.
        outliers, found = outcome.outliers.size, outcome.front.impairments
        distorted = first.provisional or found.provisional
        if self._setup.adc_bits or self._setup.antennas < 2 or not (outliers or distorted):
            return False
        # Drives that the rounds have taken for other faults no longer show as deviations.
        written_off = found.any and not first.any
        if outliers and (written_off or found.provisional or not outcome.state.settled):
            return True
        if not outcome.drives.significant(SIGMAS):
            return False
        # Diffuse power beside the paths takes up most of the deviations, which then seem small.
        if self._paths_first and outcome.drives.significant():
            return True
        by_drives = outcome.drives.variance() * math.log(outcome.front.inverse_gain) ** 2
        return by_drives > _DRIVES_MATTER * outcome.state.posterior.error

    def _runs(self, task: Task, *starts: Start) -> Iterator[Outcome]:
        frame, known, impairments, gains, budget = task
        prior, bits = self._model.prior(frame, known, gains), self._setup.adc_bits
        step = step_of(frame.raw, bits, self._adc_step) if bits else None
        for start in starts:
            # There is always time for the start of a linear run, which is about least squares.
            if not (budget.allows(0) or known.linear):
                return
            adc = None if step is None else Dequantizer(self._setup, frame, step)
            front = FrontEnd(self._operator, frame, impairments, known, adc)
            try:
                state = loop.begin(front, prior, next(iter(start.paths), None), start.phases)
                if not (start.only_if_gentle and front.inverse_gain >= HARD_COMPRESSION):
                    state = self._lead_in(front, prior, state, start, budget)
                    drives = start.drives and not start.paths
                    yield self._finish(front, gains, state, budget, Stage(drives=drives))
            except (ArithmeticError, np.linalg.LinAlgError):
                continue

    def _lead_in(
        self, front: FrontEnd, prior: Prior, state: loop.State, start: Start, budget: Budget
    ) -> loop.State:
        for index, paths in enumerate(start.paths[: self._max_rounds - 1]):
            if not budget.allows():
                break
            cubic_only = start.drives or index < len(start.paths) - _FREE_CURVE_ROUNDS
            state = loop.advance(front, prior, state, Stage(paths, cubic_only, start.drives))
        return state

    def _finish(
        self,
        front: FrontEnd,
        gains: Gains | None,
        state: loop.State,
        budget: Budget,
        stage: Stage = FREE,
    ) -> Outcome:
        """Take rounds until they settle, and again after an antenna has changed its branch."""
        operator, prior = self._operator, self._model.prior(front.frame, front.known, gains)
        for may_unfold in (True, False):
            while not (state.settled or state.stalled >= operator.patience):
                if state.rounds >= self._max_rounds or not budget.allows():
                    break
                state = loop.advance(front, prior, state, stage)
            tests = CLEAN if front.known.resting else operator.residual_tests(front)
            outcome = Outcome(self._model, front, state, gains, *tests)
            if outcome.lost:
                raise loop.DivergedError
            if not may_unfold or front.linear or budget.cut or state.rounds >= self._max_rounds:
                break
            if not (posterior := operator.unfold(front, state.posterior, outcome.unexplained)):
                break
            state = loop.State(posterior, state.rounds)
        return outcome
