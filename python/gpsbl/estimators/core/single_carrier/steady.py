"""Tracked frames under hardware that is known, by compiled rounds.

The rounds are those of `loop` on a resting frame, which is their plain twin. The tests of the
innovation go further here, so that the hardware may rest for long.
"""

import math
from operator import truediv
from typing import Any, Protocol, TypeVar

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.conclusion import compression, relative_error
from gpsbl.estimators.core.front_end import HARD_COMPRESSION, Knowledge
from gpsbl.estimators.core.messages import Posterior, Prior, total
from gpsbl.estimators.core.outcome import FEW_ANTENNAS, Answer, Outcome, Rested
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.setup import Fit, Observation
from gpsbl.estimators.core.single_carrier.compiled_rounds import CompiledRounds
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.core.single_carrier.refit import STEPS_TO_SCREEN, Steps, refit_steps
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.impairments import health
from gpsbl.estimators.impairments.amplifier import LearnedCurve
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.kernels import chain_scores, steady

# The hardware is refitted if the noise level moves by this share of its tolerance: 3σ.
WAKE = 0.6
# Once the hardware is steady, so many frames between two refits only check that it still fits.
# Where `SteadyFrames` checks them, their number doubles with each refit up to the second.
REST, _LONGEST_REST = 7, 127
# The curve is as sure as so many frames make it, which widens the test of the frames since.
_CURVE_FRAMES = 10
_Record = TypeVar("_Record")
# The results of `columns.checked_error`, and the power of each column of the posterior's mean.
Checked = tuple[Array, Array, Array, float, Array]


class Model(Protocol):
    """What steady frames need of their `FlatChannel`."""

    def of_posterior(
        self,
        outcome: Outcome,
        posterior: Posterior,
        checked: Checked,
        residual: float,
        factor: float,
    ) -> Answer: ...

    def by_waveform(self, outcome: Outcome) -> float: ...


class SteadyFrames:
    """Estimates frames under the hardware that a run has confirmed, while they agree with it.

    Now and then it refits that hardware to one of them, a step after each frame.
    """

    def __init__(
        self,
        operator: DenseOperator,
        model: Model,
        rounds: CompiledRounds,
        prior: Prior,
        tracker: Tracker,
        outcome: Outcome,
        report: Report,
    ) -> None:
        self._operator, self._model, self._rounds, self._prior = operator, model, rounds, prior
        self._setup, self._tracker, self._report = operator.setup, tracker, report
        self._arrays = {
            name: x.copy() for name, x in vars(report).items() if isinstance(x, np.ndarray)
        }
        (chains, length), dof = self._setup.frame_shape, self._setup.pilots.residual_dof
        self._limits = (
            _limit(dof, chains),
            *[_limit(chains, 1)] * 2,
            _limit(length, len(report.transmitters)),
        )
        self._absent = _limit(chains, 1)
        self._steps: Steps | None = None
        self._since_refit = 0
        self._woken = not self._hold(outcome)

    def __getstate__(self) -> dict[str, Any]:
        """Let a copy begin again the refit that is under way, since a generator has no copy."""
        return vars(self) | ({"_steps": None, "_since_refit": self._rest} if self._steps else {})

    def _hold(self, outcome: Outcome) -> bool:
        """Take the hardware that the tracker has learned from a run, unless that may not rest."""
        front = outcome.front
        known = self._tracker.known_for(front.frame)
        if not (known and known.resting and known.curve and known.noise_var):
            return False
        self._outcome, self._known, self._noise_var = outcome, known, known.noise_var
        self._rounds.hold(known, self._prior)
        theta, self._factor_error = known.curve.theta, known.curve.factor_error
        curves, none = (LearnedCurve(theta), LearnedCurve(theta, 1, known.drive)), np.empty(0)
        self._template = Fit(none, known.noise_var, none, *curves)
        self._errors = relative_error(outcome), self._model.by_waveform(outcome)
        self._arrays["antenna_noise_var"] = np.full(
            len(known.drive), known.noise_var * known.scale**2
        )
        # The antennas' own drives gain from each refit for long.
        age = min(self._tracker.age, _LONGEST_REST) * bool((known.drive == 1).all())
        self._rest = min(REST << age, _LONGEST_REST)
        self._score, self._information, self._frames = 0j, 0.0, 0
        return True

    def __call__(self, frame: Observation, known: Knowledge) -> Rested | None:
        """Return the frame's result, or None if it needs the whole loop."""
        if self._woken:
            return None
        frame = frame.in_units(self._known.scale)
        level = frame.given_noise_var or self._noise_var
        found = self._rounds(frame.y, level, frame.noise_var + self._operator.first_margin(frame))
        if found is None or not self._agrees(frame, found[1]):
            self._rounds.go_back()
            return None
        posterior, figures, rounds = found
        self._rounds.keep(posterior)
        fit = self._fit(frame, posterior, figures, rounds, level)
        self._since_refit += 1
        if self._since_refit > self._rest - STEPS_TO_SCREEN and not self._steps:
            given = self._tracker, self._outcome, self._known, frame, posterior
            self._steps, self._since_refit = refit_steps(*given), 0
        if self._steps:
            self._take_step(self._steps)
        return Rested(fit, lambda: posterior)

    def _take_step(self, steps: Steps) -> None:
        try:
            next(steps)
        except StopIteration as end:
            self._steps, self._woken = None, not (end.value and self._hold(end.value))
        except (ArithmeticError, np.linalg.LinAlgError):
            self._woken = True

    def _agrees(self, frame: Observation, figures: steady.Figures) -> bool:
        gentle = len(frame.y) < FEW_ANTENNAS or figures.mean_gain * HARD_COMPRESSION > 1
        sound = gentle and self._noise_is_as_it_was(figures) and self._all_are_there(frame, figures)
        return sound and not self._curve_moved(figures)

    def _fit(
        self,
        frame: Observation,
        posterior: Posterior,
        figures: steady.Figures,
        rounds: int,
        level: float,
    ) -> Fit:
        columns, (relative, added) = self._rounds.belief.columns, self._errors
        errors = columns[steady.ERROR], columns[steady.LEFT], columns[steady.EXPECTED]
        checked, residual = (
            (*errors, figures.worst, columns[steady.POWER]),
            figures.energy / frame.y.size,
        )
        answer = self._model.of_posterior(
            self._outcome, posterior, checked, residual, figures.factor
        )
        own: dict[str, Any] = {name: values.copy() for name, values in self._arrays.items()}
        own["compression_db"], own["compression_std_db"] = compression(
            math.log(figures.factor / figures.mean_gain), self._factor_error, figures.error
        )
        own["signal_power"] = figures.signal * frame.scale**2
        error_var = answer.error_var + relative * answer.power
        return _changed(
            self._template,
            channel=answer.channel,
            noise_var=level,
            error_var=error_var + added if added else error_var,
            iterations=rounds,
            sparse=answer.sparse,
            residual=residual,
            report=_changed(self._report, **own),
            paths=answer.paths,
            frame=frame,
        )

    def _noise_is_as_it_was(self, figures: steady.Figures) -> bool:
        faults = figures.loudest, figures.constants, figures.images, figures.beam
        setup = self._setup
        measured = figures.outside / (setup.outputs * setup.pilots.residual_dof)
        # Less noise is no fault, and within its tolerance the level in use would stay.
        same = -1 < (measured / self._noise_var - 1) / setup.noise_tolerance < WAKE
        return same and max(map(truediv, faults, self._limits)) < measured

    def _all_are_there(self, frame: Observation, figures: steady.Figures) -> bool:
        """Return whether no user has left, and no chain is silent or a copy."""
        noise, heard = self._noise_var, figures.weakest > self._absent * self._noise_var
        if not (heard and figures.odd_chain):
            return heard
        channels, noise_gain = self._rounds.belief.channels, self._setup.pilots.noise_gain
        plain, mean = channels[steady.LEAST_SQUARES], channels[steady.MEAN]
        return not (
            chain_scores.missed(plain, mean, noise * total(noise_gain)).any()
            or health.may_be_dead(plain, np.full(len(plain), noise), noise_gain)
            or health.originals(frame.raw) is not None
        )

    def _curve_moved(self, figures: steady.Figures) -> bool:
        """Add a frame's score on a change in the cubic, and test the sum since the refit."""
        self._score += complex(figures.match_real, figures.match_imag)
        self._information += figures.cubic_energy
        self._frames += 1
        chance = self._information * self._noise_var * (1 + self._frames / _CURVE_FRAMES)
        return abs(self._score) ** 2 > ODDS * chance


def _changed(record: _Record, **fields: Any) -> _Record:
    """Do as `dataclasses.replace`, in a fifth of the time that a frozen constructor takes."""
    new = object.__new__(type(record))
    vars(new).update(vars(record), **fields)
    return new


def _limit(count: int, tries: int) -> float:
    """Return what a sum of `count` unit exponentials rarely passes in so many `tries`."""
    tail = math.log(tries) + ODDS
    return count + math.sqrt(2 * count * tail) + tail
