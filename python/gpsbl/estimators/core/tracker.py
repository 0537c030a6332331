"""What the estimator carries from frame to frame, and when a frame need only check it."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import FrontEnd, Knowledge
from gpsbl.estimators.core.outcome import Outcome
from gpsbl.estimators.core.prediction.history import ChannelHistory
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.setup import Observation, OfdmSetup, Setup
from gpsbl.estimators.impairments.curve_priors import NO_CURVE, Evidence
from gpsbl.estimators.impairments.drives import Deviations
from gpsbl.estimators.impairments.evidence import AmplifierEvidence
from gpsbl.estimators.impairments.presence import RunningSilence

# The refits that are remembered of the common curve and the noise, and of each antenna's deviation,
# of which a frame shows little. The curve is not steady before its memory is full: a few frames can
# favour a wrong prior, and a curve at rest would keep that for long.
_MEMORY, _MEMORY_DEVIATIONS = 10, 50
_KEEP, _KEEP_DEVIATIONS = 1 - 1 / _MEMORY, 1 - 1 / _MEMORY_DEVIATIONS
# After a cold start the deviations are still the best guess, but must not outweigh what comes now.
_KEEP_AFTER_CHANGE = 0.2
# The curve's prior is chosen anew until the curve is steady, and then at every so many refits.
_CHOOSE_PRIOR_EVERY = 8
# The innovation χ² below which the curve is steady, and above which the hardware has changed.
_STEADY, _CHANGED = 8.0, 40.0
# No one frame counts for more log evidence of an amplifier than this.
_MOST_EVIDENCE = 5.0
# The antennas keep drives of their own if those show by so many standard deviations.
_DRIVES_SIGMAS = 3.0
# A curve says nothing of signals whose amplitude differs by more than this factor.
_LEAP = 10.0


class Tracker:
    """Remembers the hardware, the users' channels, and what the channel model keeps of them.

    Attributes:
        evidence: That for an amplifier, from all frames so far.
        drives_known: Whether the antennas' drives are alike, or have been learned.
        channels: The latest estimates, from which the users' motion is learned.
    """

    evidence: AmplifierEvidence

    def __init__(self, setup: Setup | OfdmSetup, noise_tolerance: float, smooth: bool) -> None:
        self.channels = ChannelHistory(setup, smooth)
        self._tolerance = noise_tolerance
        self._known: Knowledge | None = None
        self._refits = self._rest = self._whole_rest = 0
        self._log_factor, self.drives_known = 0.0, False
        self._deviations = np.zeros((2, setup.antennas))
        self._chains, self._users = RunningSilence(), RunningSilence()

    def known_for(self, frame: Observation) -> Knowledge | None:
        """Return what a frame may start from: nothing at first, or after a leap in level."""
        known = self._known
        return known if known and 1 / _LEAP < frame.scale / known.scale < _LEAP else None

    @property
    def age(self) -> int:
        """The refits since the memory was full."""
        return max(self._refits - _MEMORY, 0)

    def weigh(self, evidence: AmplifierEvidence) -> AmplifierEvidence:
        """Return a frame's evidence for an amplifier, with that of earlier frames added."""
        own = min(evidence.log_factor, evidence.threshold + _MOST_EVIDENCE)
        return evidence._replace(
            log_factor=max(own + _KEEP * self._log_factor, evidence.log_factor)
        )

    def with_silent(self, report: Report, chains: Array | None, users: Array | None) -> Report:
        """Name the chains and users whose silence takes several frames to show, given a frame's."""
        dead, absent = self._chains(chains), self._users(users)
        if not (dead or absent):
            return report
        health, states = list(report.health), list(report.transmitters)
        for chain in dead:
            health[chain] = "dead" if health[chain] == "ok" else health[chain]
        for user in absent:
            states[user] = "absent"
        return replace(report, health=tuple(health), transmitters=tuple(states))

    def changed(self, front: FrontEnd) -> bool:
        """Return whether a frame that started from the past contradicts it."""
        as_quiet = front.noise.measured <= (front.known.noise_var or 0) * (1 + self._tolerance)
        return not (as_quiet and front.innovation < _CHANGED)

    def learn(self, outcome: Outcome, evidence: AmplifierEvidence, clean: bool) -> None:
        """Take in a frame, whose residual was `clean` or not. A cold start replaces the past."""
        kept = outcome.answer.kept
        if outcome.rested and not (outcome.front.linear and kept is None):
            self.rested(kept, self._rest - 1)
        else:
            self.refit(outcome, evidence, clean, kept)

    def rested(self, kept: Any, rest: int | None = None) -> None:
        """Take in what is kept after a frame that has left the hardware alone.

        So many more frames may `rest`. By default it begins anew, as after a steady frame.
        """
        assert self._known is not None
        self._rest = self._whole_rest if rest is None else rest
        self._known = replace(self._known, channel=kept, resting=self._rest > 0)

    def wake(self, evidence: AmplifierEvidence | None = None) -> None:
        """Let the next frame refit everything, with any `evidence` that has been weighed."""
        if evidence:
            self._log_factor = min(evidence.log_factor, _MOST_EVIDENCE * _MEMORY)
        self._rest = 0
        self._known = self._known and replace(self._known, resting=False)

    def refit(self, outcome: Outcome, evidence: AmplifierEvidence, clean: bool, kept: Any) -> None:
        """Take in a run that has fitted the hardware, and what the channel model keeps."""
        front, known, self.evidence = outcome.front, outcome.front.known, evidence
        self._log_factor = min(evidence.log_factor, _MOST_EVIDENCE * _MEMORY)
        if front.linear and kept is None:
            self._known, self.drives_known = None, True
            return
        noise_var = front.noise.measured
        if known.noise_var is None:
            self._refits = 0
            self._deviations *= _KEEP_AFTER_CHANGE
        elif noise_var * (1 + self._tolerance) > known.noise_var:
            weight = 1 / min(self._refits + 1, _MEMORY)
            noise_var = known.noise_var + weight * (noise_var - known.noise_var)
        self._refits += 1
        if not front.linear:
            self._deviations = _KEEP_DEVIATIONS * self._deviations + outcome.drives
        deviations = Deviations(*self._deviations)
        self.drives_known = self._refits >= _MEMORY_DEVIATIONS or not deviations.significant()
        learned = self._refits >= _MEMORY and self.drives_known
        steady = learned and clean and front.innovation < _STEADY
        self._rest = outcome.model.rest(outcome, self._refits, steady and front.gentle)
        self._whole_rest = self._rest
        self._known = known = Knowledge(
            drive=deviations.drive()
            if deviations.significant(_DRIVES_SIGMAS)
            else np.ones_like(known.drive),
            scale=known.scale,
            power=front.power,
            prior=NO_CURVE,
            noise_var=noise_var,
            impairments=front.impairments,
            channel=kept,
            resting=self._rest > 0,
        )
        if not front.linear:
            self._known = self._with_curve(known, front, steady)

    def _with_curve(self, known: Knowledge, front: FrontEnd, steady: bool) -> Knowledge:
        past, curve, weight = front.known, front.step.evidence, 1 / min(self._refits, _MEMORY)
        if past.curve is not None:
            curve = Evidence(*map(np.add, curve, past.curve.evidence))
        return replace(
            known,
            curve=front.step._replace(evidence=Evidence(*(_KEEP * part for part in curve))),
            prior=front.step.prior if steady and self._refits % _CHOOSE_PRIOR_EVERY else None,
            inverse_gain=1 / (weight * front.point.mean_gain() + (1 - weight) / past.inverse_gain),
        )
