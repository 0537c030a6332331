"""The `gridless` method as `Estimator` sees it: which runs a frame gets, tracking or not."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from gpsbl import checks as check
from gpsbl.estimators.core.conclusion import conclude
from gpsbl.estimators.core.front_end import Knowledge, Operator
from gpsbl.estimators.core.outcome import ChannelModel, Outcome, Steady, best_of
from gpsbl.estimators.core.setup import BaseSetup, Fit, Observation, OfdmSetup, Setup
from gpsbl.estimators.core.starts import Budget, Starts
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.impairments.evidence import AmplifierEvidence
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.impairments.self_calibration import SelfCalibration

if TYPE_CHECKING:
    from gpsbl.estimators.core.ofdm.channel_model import WidebandChannel
    from gpsbl.estimators.core.ofdm.relearning import Relearning

# Fewer antennas are explained by a path or two under any gains.
_LEAST_ANTENNAS = 5
# So many times the noise next to the pilots is a fault that a doubtful amplifier may stand in for.
_LEFT_OVER = 8.0
CUT_SHORT = "round_limit cut this frame short; the estimate is the best so far"
_TOO_FEW = "the grid has too few pilots to learn from, so this is least squares; add some"


class Gridless:
    """A sparse channel behind a 1-D GP amplifier, with every hyperparameter learned.

    Args:
        setup: The receiver.
        track: Carry the hardware, and on OFDM the users' power profiles, from frame to frame.
        smooth: With `track`, let earlier frames improve slow users' estimates. None does so on
            OFDM only, since on one carrier that takes several times as long as the frame itself.
        adc_step: The step of an ADC of several bits. None reads it off the frame's levels.
        max_iterations: The most rounds from one start.
        round_limit: The most rounds for a frame, from all starts; None sets no limit.
        self_calibrate: Learn each chain's gain and phase from the users' paths.
        gains: Where those start: one complex gain an antenna, or a `receiver.Calibration`.
        roll_off: That of root-raised-cosine pulses, if the frame is their matched filter's output.
            The amplifier is then learned on the waveform, where it acts. One carrier only.
    """

    def __init__(
        self,
        setup: Setup | OfdmSetup,
        *,
        track: bool = False,
        smooth: bool | None = None,
        adc_step: float | None = None,
        max_iterations: int = 30,
        round_limit: int | None = None,
        self_calibrate: bool = True,
        gains: Any = None,
        roll_off: float | None = None,
    ) -> None:
        step = None if adc_step is None else check.positive("adc_step", adc_step)
        most = check.integer("max_iterations", max_iterations, 1)
        self._limit = (
            math.inf if round_limit is None else check.integer("round_limit", round_limit, 1)
        )
        self._gains = None if gains is None else _checked_gains(gains, setup)
        if not isinstance(self_calibrate, bool | np.bool_):
            raise ValueError(f"self_calibrate is {self_calibrate!r}; expected True or False")
        self._operator, self._model = operator, model = _parts(setup, track, roll_off)
        self._starts, self._too_few = Starts(operator, model, step, most), model.too_few_pilots()
        if smooth not in (None, True, False) or (smooth and not track):
            raise ValueError(f"smooth is {smooth!r}; expected None, False, or True with track=True")
        smooth = isinstance(setup, OfdmSetup) if smooth is None else bool(smooth)
        self._tracker = Tracker(setup, operator.noise_tolerance, smooth) if track else None
        self.channels = self._tracker.channels if self._tracker else None
        self._steady: Steady | None = None
        has_paths = setup.geometry.has_directions and setup.combiner.beams is None
        self._self_calibrate = self_calibrate and has_paths and setup.antennas >= _LEAST_ANTENNAS
        start = self._gains or Gains.given(np.ones(setup.antennas, np.complex128))
        learns = track and self._self_calibrate
        self._calibration = (
            SelfCalibration(model.path_prior, start, setup.geometry, model.columns_every)
            if learns
            else None
        )
        self._relearning = self._tracker and _relearning(operator, model, self._tracker)

    def __call__(self, frame: Observation) -> Fit:
        if self._too_few:
            return replace(self._model.least_squares(frame), notes=(_TOO_FEW,))
        # A run that overflows is noticed by its result, and dropped.
        with np.errstate(all="ignore"):
            try:
                return self._steadily(frame) or self._estimate(frame)
            except (ArithmeticError, np.linalg.LinAlgError):
                return replace(self._model.least_squares(frame), fitted=False)

    def _steadily(self, frame: Observation) -> Fit | None:
        """Estimate a resting frame the fast way, if there is one and the frame agrees."""
        steady, tracker, learner = self._steady, self._tracker, self._calibration
        if not (steady and tracker and (known := tracker.known_for(frame))):
            return None
        if (found := steady(frame, known)) is None:
            return None
        if found.kept is not None:
            tracker.rested(found.kept)
        if self._relearning:
            self._relearning.step(found.fit.frame or frame, self._gains)
        columns = found.columns() if learner and learner.due(True, found.fit.sparse) else None
        if learner and columns is not None and not learner.may_rest(columns):
            learner.learn(columns, None, tracker.drives_known)
            if learner.learned:
                self._gains, self._steady = learner.gains, None
        return found.fit

    def _estimate(self, frame: Observation) -> Fit:
        best, evidence = self._best_run(frame, budget := Budget(self._limit))
        final, learner, front = best, self._calibration, best.front
        due = learner.due(front.known.resting, best.answer.sparse) if learner else True
        columns = self._model.columns(best) if self._self_calibrate and due else None
        if columns is not None and learner and learner.may_rest(columns) and best.rested:
            columns = None
        if columns is not None and columns.paths.diffuse.any():
            final = self._starts.recalibrated(best, columns, budget)
        fit = conclude(final, evidence, budget.spent, self._tracker)
        if budget.cut:
            fit = replace(fit, converged=False, notes=(*fit.notes, CUT_SHORT))
        # A frame without the pilots, or with much else in it, must not erase what is known.
        if self._tracker and not final.answer.foreign:
            absent, found = fit.report and "absent" in fit.report.transmitters, front.impairments
            clean = not (absent or best.structure or best.outliers.size or found.any or found.stray)
            self._tracker.learn(best, evidence, clean)
            if self._relearning and not best.rested:
                self._relearning.restart(front)
            if learner and columns is not None:
                learner.learn(columns, found.weights, self._tracker.drives_known)
                self._gains = learner.gains if learner.learned else self._gains
            known, self._steady = self._tracker.known_for(frame), None
            as_next = final is best and best.gains is self._gains and self._limit == math.inf
            if known and known.resting and as_next:
                self._steady = self._model.steady(best, fit, self._tracker)
        return fit

    def _best_run(self, frame: Observation, budget: Budget) -> tuple[Outcome, AmplifierEvidence]:
        """Return the run to believe, and the evidence for an amplifier."""
        tracker, starts, gains = self._tracker, self._starts, self._gains
        known = tracker.known_for(frame) if tracker else None
        if known and self._steady and not self._relearning:
            # It has asked for a refit, which may be the first for long.
            known = replace(known, resting=False, prior=None)
        drive, tried, candidates = known.drive if known else None, [], []
        if tracker and known and (known.resting or known.channel):
            # If the innovation says that all is as it was, ask no more.
            runs = starts.warm(starts.task(frame, replace(known, resting=True), gains, budget))
            if known.resting and runs and runs[0].rested and (runs[0].state.settled or budget.cut):
                return runs[0], tracker.evidence
            kept = runs[0].answer.kept if runs else None
            same_users = known.channel is None or kept is not None
            # A stale run says what is still worth keeping; one that has rested has added its frame.
            kept = known.channel if runs and runs[0].rested else kept
            known = replace(known, resting=False, channel=kept) if same_users else None
        if tracker and known:
            task = starts.task(frame, known, gains, budget)
            evidence = tracker.weigh(task.impairments.amplifier)
            if known.agrees_with(evidence):
                tried = starts.warm(task)
            candidates = [run for run in tried if not tracker.changed(run.front)]
            if candidates and not candidates[0].in_doubt and not self._fails(tried[0], evidence):
                return candidates[0], evidence

        def weighed(own: AmplifierEvidence) -> AmplifierEvidence:
            return tracker.weigh(own) if tracker and (candidates or not tried) else own

        nothing = Knowledge(np.ones(self._operator.setup.antennas), frame.scale)
        task = starts.task(frame, nothing, gains, budget)
        evidence = weighed(task.impairments.amplifier)
        linear = [] if evidence.found else starts.linear(task)
        if linear and linear[0].front.linear:
            # On OFDM the evidence sharpens as the rounds learn the delays.
            evidence = weighed(linear[0].front.impairments.amplifier)
        runs = candidates + (starts.cold(task, drive) if evidence.found else linear)
        # A warm start that was all there was time for beats no amplifier at all.
        runs = runs or tried * budget.cut
        if evidence.found and runs:
            evidence = weighed(runs[-1].front.impairments.amplifier) if not candidates else evidence
        if not linear and (not evidence.found or all(self._fails(run, evidence) for run in runs)):
            # An amplifier that leaves the frame unexplained has not earned its place.
            runs = starts.linear(task)
        if not (runs := runs or linear):
            raise ArithmeticError("every run has diverged")
        return best_of(runs), evidence

    def _fails(self, run: Outcome, evidence: AmplifierEvidence) -> bool:
        if evidence.beyond_doubt or not evidence.found:
            return False
        return (
            run.misfits or self._operator.dispersion(run.front, run.front.impairments) > _LEFT_OVER
        )


def _parts(
    setup: Setup | OfdmSetup, track: bool, roll_off: float | None
) -> tuple[Operator, ChannelModel]:
    """Return all that depends on the waveform, with its kernels ready for the first frame."""
    if isinstance(setup, OfdmSetup):
        if roll_off is not None:
            raise ValueError(f"roll_off is {roll_off!r}, but an OFDM grid has no shaped pulses")
        from gpsbl.estimators.core.ofdm.warm_up import ready_parts as ofdm_parts

        return ofdm_parts(setup, track)
    from gpsbl.estimators.core.single_carrier.warm_up import ready_parts

    return ready_parts(setup, track, roll_off)


def _relearning(operator: Operator, model: ChannelModel, tracker: Tracker) -> "Relearning | None":
    """Return what refits between steady frames. One carrier's refit is short enough for one."""
    if not isinstance(operator.setup, OfdmSetup):
        return None
    from gpsbl.estimators.core.ofdm.relearning import Relearning

    return Relearning(operator, cast("WidebandChannel", model), tracker)


def _checked_gains(gains: Any, setup: BaseSetup) -> Gains:
    values = check.complex_array("gains", getattr(gains, "gains", gains))
    if setup.combiner.beams is not None:
        raise ValueError("gains is given with a combiner; expected them as a part of the combiner")
    if values.shape != (setup.antennas,):
        raise ValueError(f"gains has shape {values.shape}; expected ({setup.antennas},)")
    if not (np.isfinite(values).all() and values.all()):
        raise ValueError("gains holds NaN, Inf or 0; expected finite gains to divide by")
    return Gains.given(values / np.median(np.abs(values)))
