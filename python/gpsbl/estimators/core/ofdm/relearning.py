"""What a tracker knows of an OFDM link, learned again in small steps between steady frames.

To refit everything takes as long as some twenty steady frames. So each of those takes one step of
it: a user's power delay profile (PDP) and filter over angle and delay, or a round of the hardware's
fit. The frames go on under the old filters or hardware until the new ones are complete.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import CLEAN, FrontEnd, Knowledge, Operator, Prior
from gpsbl.estimators.core.ofdm.answer import amplifier_error, amplifier_notes
from gpsbl.estimators.core.ofdm.channel_model import WidebandChannel, thermal_noise
from gpsbl.estimators.core.ofdm.memory import Memory, noise_gain
from gpsbl.estimators.core.ofdm.users import Users
from gpsbl.estimators.core.outcome import Outcome
from gpsbl.estimators.core.setup import Observation
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.impairments.evidence import AmplifierEvidence
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.priors.angle_delay import BeamFilter
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.delay_profile import Profile, alike

# The steps begin so many steady frames after a cold start, when there are enough to learn from,
# and the second many after any other full fit. From then on a cycle has the third many frames.
_FIRST_WAIT, _WAIT, _CYCLE = 2, 16, 64
# A slow user's earlier frames remove its noise, but not the bias of filters that have aged. So if
# all users are slow, the filters' cycle is shorter by this factor.
_IF_SLOW = 2.6
# The curve is extrapolated beyond the frames that it was fitted to. So it is fitted at once to a
# frame of so many times their greatest power.
_LOUDER = 1.25
# The hardware's fit is handed to an ordinary frame if so many rounds do not settle it.
_MOST_ROUNDS = 8


class Relearning:
    """The steps that are due. They change what the tracker knows, or end its rest."""

    _frame: Observation
    _known: Knowledge
    _gains: Gains | None

    def __init__(self, operator: Operator, model: WidebandChannel, tracker: Tracker) -> None:
        self._operator, self._model, self._tracker = operator, model, tracker
        self._steps: deque[Callable[[], None]] = deque()
        self._filters: list[BeamFilter] = []
        self._noise_gains: list[float] = []
        self._wait, self._since_fit, self._doubted = 0.0, 0, False
        self._loudest = 0.0

    def restart(self, front: FrontEnd) -> None:
        """Drop the steps, since a frame has learned everything at once."""
        cold = front.known.noise_var is None
        self._loudest = max(self._loudest * (not cold), front.frame.power)
        self._steps.clear()
        self._wait = _FIRST_WAIT if cold else _WAIT
        self._since_fit = _CYCLE
        self._doubted = cold and not self._tracker.evidence.beyond_doubt

    def step(self, frame: Observation, gains: Gains | None) -> None:
        """Take the next one, after a steady frame in the units of what is known."""
        if not (known := self._tracker.known_for(frame)) or not known.resting:
            return
        self._frame, self._known, self._gains = frame, known, gains
        self._wait -= 1 + (_IF_SLOW - 1) * self._tracker.channels.slow_share
        self._since_fit += 1
        if not self._steps and self._wait < 0:
            self._plan()
        if not self._steps and frame.power > _LOUDER * self._loudest:
            self._steps.append(self._examine)
        if not self._steps:
            return
        try:
            self._steps.popleft()()
        except (ArithmeticError, np.linalg.LinAlgError):
            self._give_up()

    @property
    def _memory(self) -> Memory:
        memory: Memory = self._known.channel
        return memory

    def _plan(self) -> None:
        if self._doubted:  # An amplifier that is faint shows best in a fit of everything together.
            self._steps.append(self._give_up)
            return
        profiles = [one.profile for one in self._memory.filters]
        self._filters, self._noise_gains, self._wait = [], [], _CYCLE
        for indices in alike(profiles):
            self._steps.append(partial(self._learn_filters, [profiles[n] for n in indices]))
        self._steps.append(self._take_filters)
        if self._since_fit > _CYCLE / 2:
            self._steps.append(self._examine)

    def _next(self, step: Callable[..., None], *arguments: object) -> None:
        self._steps.appendleft(partial(step, *arguments))

    def _give_up(self, evidence: AmplifierEvidence | None = None) -> None:
        self._steps.clear()
        self._tracker.wake(evidence)

    def _learn_filters(self, old: list[Profile]) -> None:
        (*earlier, message), prior = self._memory.messages, self._memory.prior
        learned = prior(message, old, thermal_noise(message, self._frame), earlier, still=True)
        self._filters += prior.filters(learned, earlier, self._gains)
        self._noise_gains += [noise_gain(*earlier, message)] * len(learned.profiles)

    def _take_filters(self) -> None:
        memory, filters = self._memory, self._filters
        users = Users.of(Posterior(memory.messages[-1], [one.profile for one in filters]))
        learned = memory._replace(
            filters=filters,
            learned_from=len(memory.messages),
            noise_gains=np.array(self._noise_gains),
            users=users,
            age=1,
        )
        self._tracker.rested(learned)

    def _examine(self) -> None:
        """Begin the hardware's fit to this frame, under the profiles as they are."""
        frame, known = self._frame, replace(self._known, resting=False)
        self._since_fit, self._loudest = 0, max(self._loudest, frame.power)
        prior = self._model.prior(frame, self._known, self._gains)
        self._next(
            self._begin, frame, known, prior, self._operator.impairments(frame, known, prior)
        )

    def _begin(
        self, frame: Observation, known: Knowledge, prior: Prior, found: Impairments
    ) -> None:
        evidence = self._tracker.weigh(found.amplifier)
        if not known.agrees_with(evidence):
            return self._give_up(evidence)
        front = FrontEnd(self._operator, frame, found, known)
        return self._next(self._round, front, prior, loop.begin(front, prior), evidence)

    def _round(
        self, front: FrontEnd, prior: Prior, state: loop.State, evidence: AmplifierEvidence
    ) -> None:
        state = loop.advance(front, prior, state)
        if state.settled:
            outcome = Outcome(self._model, front, state, self._gains, *CLEAN)
            self._next(self._judge, outcome, evidence)
        elif state.rounds < _MOST_ROUNDS:
            self._next(self._round, front, prior, state, evidence)
        else:
            self._give_up()

    def _judge(self, outcome: Outcome, evidence: AmplifierEvidence) -> None:
        """Leave all that is new or worth a warning to an ordinary frame."""
        doubted = outcome.lost or outcome.in_doubt or outcome.misfits or amplifier_notes(outcome)
        if doubted or self._tracker.changed(outcome.front):
            self._give_up()
        else:
            self._next(self._take_hardware, outcome, evidence, amplifier_error(outcome))

    def _take_hardware(self, outcome: Outcome, evidence: AmplifierEvidence, error: float) -> None:
        message, found = self._memory.messages[-1], outcome.front.impairments
        timing_offset = self._model.timing(message.mean, message.weights)
        memory = self._memory._replace(
            timing_offset=timing_offset, by_amplifiers=error, fitted_badly=True
        )
        self._tracker.refit(outcome, evidence, not (found.any or found.stray), memory)
