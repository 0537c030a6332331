"""What a tracker knows of an OFDM link, learned again in small steps between steady frames.

To refit everything takes as long as twenty steady frames. So each of those takes one step of it: a
user's power delay profile (PDP), its filter over angle and delay, or a round of the hardware's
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

# The steps begin so many frames after a cold start, when there are enough to learn from.
_FIRST_WAIT = 1
# After the filters' steps, this many times as many frames take none.
_WAIT = 3
# The hardware follows the filters if it was last fitted so many frames ago.
_HARDWARE_EVERY = 48
# Its fit is handed to an ordinary frame if so many rounds do not settle it.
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
        self._wait = self._hardware_age = 0

    def restart(self, cold: bool) -> None:
        """Drop the steps, since a frame has learned everything at once."""
        self._steps.clear()
        self._wait = _FIRST_WAIT if cold else _HARDWARE_EVERY // 4
        self._hardware_age = _HARDWARE_EVERY * cold

    def step(self, frame: Observation, gains: Gains | None) -> None:
        """Take the next one, after a steady frame in the units of what is known."""
        if not (known := self._tracker.known_for(frame)) or not known.resting:
            return
        self._frame, self._known, self._gains = frame, known, gains
        self._hardware_age += 1
        if not self._steps:
            if self._wait > 0:
                self._wait -= 1
                return
            self._plan()
        try:
            self._steps.popleft()()
        except (ArithmeticError, np.linalg.LinAlgError):
            self._give_up()

    @property
    def _memory(self) -> Memory:
        memory: Memory = self._known.channel
        return memory

    def _plan(self) -> None:
        profiles = [one.profile for one in self._memory.filters]
        self._filters, self._noise_gains = [], []
        for indices in alike(profiles):
            self._steps.append(partial(self._learn_profiles, [profiles[n] for n in indices]))
        self._wait = round(_WAIT * 2 * len(self._steps))
        self._steps.append(self._take_filters)

    def _next(self, step: Callable[..., None], *arguments: object) -> None:
        self._steps.appendleft(partial(step, *arguments))

    def _give_up(self) -> None:
        self._steps.clear()
        self._tracker.wake()

    def _learn_profiles(self, old: list[Profile]) -> None:
        *earlier, message = self._memory.messages
        thermal = thermal_noise(message, self._frame)
        learned = self._memory.prior(message, old, thermal, earlier, still=True)
        self._noise_gains += [noise_gain(*earlier, message)] * len(learned.profiles)
        self._next(self._learn_filters, learned.profiles)

    def _learn_filters(self, profiles: list[Profile]) -> None:
        *earlier, message = self._memory.messages
        posterior = Posterior(message, profiles)
        self._filters += self._memory.prior.filters(posterior, earlier, self._gains)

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
        if self._hardware_age >= _HARDWARE_EVERY:
            self._next(self._examine)

    def _examine(self) -> None:
        """Begin the hardware's fit to this frame, under the profiles as they are."""
        frame, self._hardware_age = self._frame, 0
        known = replace(self._known, resting=False)
        prior = self._model.prior(frame, self._known, self._gains)
        self._next(
            self._begin, frame, known, prior, self._operator.impairments(frame, known, prior)
        )

    def _begin(
        self, frame: Observation, known: Knowledge, prior: Prior, found: Impairments
    ) -> None:
        evidence = self._tracker.weigh(found.amplifier)
        if not known.agrees_with(evidence):
            return self._give_up()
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
