"""The channel of OFDM: delay profiles for the rounds, and each beam's own for the answer."""

import math
from functools import cached_property, partial
from itertools import compress

import numpy as np

from gpsbl.estimators.baselines.ofdm import LeastSquares
from gpsbl.estimators.core import loop, messages
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.ofdm.answer import checked, too_few_pilots
from gpsbl.estimators.core.ofdm.memory import InnovationTest, Memory, gains_moved, noise_gain
from gpsbl.estimators.core.ofdm.operator import DelayBelief, LinearFrame, OfdmOperator
from gpsbl.estimators.core.ofdm.steady import SteadyFrames, can_follow
from gpsbl.estimators.core.ofdm.users import Users, signals_of
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.outcome import Answer, Outcome
from gpsbl.estimators.core.setup import NOISE_FLOOR, Fit, Observation
from gpsbl.estimators.impairments.describe import Signals
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace, Subcarriers
from gpsbl.estimators.impairments.ofdm.timing import TimingOffsets
from gpsbl.estimators.kernels.rows import energies, median
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.ofdm import Prior

# The thermal noise is measured on repeated pilots if they give so many values.
_ENOUGH_REPEATS = 32
# So many frames rest after the first fit, and so many after each later one. Steady frames do not
# count, since all is learned again between them.
_FIRST_REST, _LONGEST_REST = 4, 99
# If this share of the filters is stale, the cause may be the hardware, so all is learned again.
_WIDESPREAD = 0.5
# Motion is looked for again when the noise has fallen to this share of its level at the last look.
_UNCOVERED = 0.5


class _DelayPrior:
    """A `Prior` for one run, which starts from the profiles in `memory` and may `rest` on them."""

    def __init__(
        self, model: "WidebandChannel", frame: Observation, known: Knowledge, gains: Gains | None
    ) -> None:
        self._model, self._frame, self._gains = model, frame, gains
        self._memory, self._rest = known.channel, known.resting
        self._looked_at = math.inf

    def __call__(
        self, message: LinearFrame, last: DelayBelief | None, paths: int | None
    ) -> DelayBelief:
        prior, memory = self._model.prior_for(message.operator, self._memory)
        profiles = last.span.posterior.profiles if last else None
        still = last is not None and self._is_still(last.span.posterior)
        if memory and (self._rest or not last):
            posterior = Posterior(message, [one.profile for one in memory.filters])
            posterior = posterior if still else posterior.followed()
        else:
            thermal = thermal_noise(message, self._frame)
            if thermal and not (last or self._frame.given_noise_var):
                thermal = prior.without_motion(message, thermal)
            posterior = prior(message, profiles, thermal, memory.messages if memory else (), still)
        flat = partial(prior.flat_frame, posterior, self._gains)
        return DelayBelief(DelaySubspace(self._model.subcarriers, posterior, flat))

    def _is_still(self, last: Posterior) -> bool:
        """Return whether no motion was found, and distortion cannot have hidden any."""
        if last.noise_var < _UNCOVERED * self._looked_at:
            looked, self._looked_at = math.isinf(self._looked_at), last.noise_var
            return looked and last.message.motion is None
        return last.message.motion is None


class WidebandChannel:
    """A `ChannelModel` with power over angle and delay, which it keeps while the users stay."""

    limits_paths = judged_by_residual = False
    columns_every = 8

    def __init__(self, operator: OfdmOperator) -> None:
        self._operator, self._setup = operator, operator.setup
        self.subcarriers: Subcarriers = operator.subcarriers
        self.timing = TimingOffsets(self._setup.pilots)
        self._beams = Beams(self._setup.geometry)
        self._specular = not self._setup.for_detection
        self._priors = [Prior(self._setup.pilots, self._beams, self._specular)] * 2
        self.path_prior = self._priors[0].flat
        self._steady: SteadyFrames | None = None

    def prior_for(self, pilots: GridOperator, memory: Memory | None) -> tuple[Prior, Memory | None]:
        """Return the prior that suits a frame's pilots, and the memory if that suits them too."""
        if memory and pilots.has_values_of(memory.prior.operator):
            return memory.prior, memory
        for prior in self._priors:
            if pilots.has_values_of(prior.operator):
                return prior, None
        self._priors[1] = prior = Prior(pilots, self._beams, self._specular)
        return prior, None

    def prior(self, frame: Observation, known: Knowledge, gains: Gains | None) -> _DelayPrior:
        return _DelayPrior(self, frame, known, gains)

    def columns(self, outcome: Outcome) -> messages.Posterior | None:
        if self.path_prior is None:
            return None
        belief = outcome.state.posterior
        assert isinstance(belief, DelayBelief)
        taps = None if outcome.front.known.resting else outcome.answer.kept.filters[0].taps
        return self._priors[0].columns(belief.span.posterior, outcome.gains, taps)

    def with_gains(self, outcome: Outcome, gains: Gains) -> loop.State:
        return outcome.state  # The profiles that all antennas share do not depend on the gains.

    def rest(self, outcome: Outcome, refits: int, steady: bool) -> int:
        if outcome.front.impairments.interference:
            return 0  # It may be gone, or elsewhere, in the next frame.
        return _FIRST_REST if refits == 1 else _LONGEST_REST

    def steady(self, outcome: Outcome, fit: Fit, tracker: object) -> SteadyFrames | None:
        if not can_follow(outcome):
            return None
        self._steady = SteadyFrames(outcome, fit, self._steady)
        return self._steady

    def too_few_pilots(self) -> bool:
        return bool(too_few_pilots(self._setup.pilots).all())

    def least_squares(self, frame: Observation) -> Fit:
        return self._least_squares(self._operator.pilots_in(frame))(frame)

    def _least_squares(self, pilots: GridOperator) -> LeastSquares:
        return self._plain if pilots is self._setup.pilots else LeastSquares(self._setup, pilots)

    @cached_property
    def _plain(self) -> LeastSquares:
        return LeastSquares(self._setup)

    def signals(self, outcome: Outcome) -> Signals:
        front, memory = outcome.front, outcome.answer.kept
        return signals_of(
            front.impairments, memory.users, memory.timing_offset, outcome.answer.time_axis
        )

    def answer(self, outcome: Outcome) -> Answer:
        front, belief, resting = outcome.front, outcome.state.posterior, outcome.front.known.resting
        assert isinstance(belief, DelayBelief)
        posterior = belief.span.posterior
        if not resting:
            moving = posterior.message.motion is not None
            posterior = Posterior(front.message(belief)[0], posterior.profiles)
            posterior = posterior.followed() if moving else posterior
        message = posterior.message
        assert isinstance(message, LinearFrame)
        prior, memory = self.prior_for(message.operator, front.known.channel)
        earlier, gains = memory.messages if memory else (), outcome.gains
        if not resting:
            filters = prior.filters(posterior, earlier, gains)
            found = Users.of(posterior), self.timing(message.mean, message.weights)
            levels = np.full(len(filters), noise_gain(*earlier, message))
            memory = Memory(prior, filters, earlier, len(earlier) + 1, levels, *found)
        elif memory is None:
            return _stale(None)
        elif gains is not None and gains_moved(memory, gains):
            memory = memory._replace(filters=prior.filters(posterior, earlier, gains))
        channel = prior.channel(posterior, memory.filters)

        test = InnovationTest(front.impairments, memory, memory.relearning) if resting else None
        if (stale := test(message, channel) if test else np.zeros(0, bool)) is None:
            return _stale(None)
        if stale.any():
            earlier = (memory := memory.outdated()).messages
            if stale.mean() >= _WIDESPREAD:
                return _stale(memory)
            old = list(compress(posterior.profiles, stale))
            anew = prior(message, old, thermal_noise(message, front.frame), earlier)
            filters = [*compress(memory.filters, ~stale), *prior.filters(anew, earlier, gains)]
            posterior = Posterior(message, [one.profile for one in filters])
            levels = np.full(len(filters), noise_gain(*earlier, message))
            levels[: np.count_nonzero(~stale)] = memory.noise_gains[~stale]
            memory = memory._replace(filters=filters, noise_gains=levels, users=Users.of(posterior))
            channel = prior.channel(posterior, filters)
        return checked(outcome, posterior, memory.after(message), channel, self._least_squares)


def _stale(memory: Memory | None) -> Answer:
    """Return the answer of a resting frame that has to be estimated again."""
    nothing = np.empty(0)
    return Answer(nothing, nothing, nothing, False, True, stale=True, kept=memory)


def thermal_noise(message: LinearFrame, frame: Observation) -> float | None:
    """Return the given level in the message, or a lower bound from pilots that are repeated."""
    pilots, given = message.operator, frame.given_noise_var
    if given or pilots.repeats * len(frame.y) < _ENOUGH_REPEATS or 4 * pilots.repeats < pilots.used:
        return given and given / float(message.power_gains.mean())
    rest = message.still * ~pilots.unused
    for group, values in zip(pilots.groups, message.values, strict=True):
        group.scatter(-values, rest)
    return max(median(energies(rest)) / pilots.repeats, NOISE_FLOOR)
