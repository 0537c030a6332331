"""A finished run: its answer, whether to doubt it, and how it compares with others."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import HARD_COMPRESSION, FrontEnd, Knowledge, Prior
from gpsbl.estimators.core.messages import Posterior
from gpsbl.estimators.core.paths import UserPaths
from gpsbl.estimators.core.setup import Fit, Observation
from gpsbl.estimators.impairments.describe import Signals
from gpsbl.estimators.impairments.drives import Deviations
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.priors.time_axis import TimeAxis

# Fewer antennas cannot tell a few paths from no directions at all.
FEW_ANTENNAS = 16
# A channel below this divergence cannot hide a wrong branch.
SPARSE = 0.2
# A residual of which this share has structure is not noise.
STRUCTURED = 0.3
# A prior that uses nearly all degrees of freedom is taken to leave this share of them.
LEAST_UNUSED = 0.05
# A frame does not fit if that is this share of the signal, or if the pilots deviate by the second.
_MISFIT, _DEVIANT = 0.01, 0.1
# An error of this many times the frame's power says that a run has wandered off, and so does a
# residual of the second many times its least.
_LOST, _STRAYED = 2.0, 3.0
# A drive that is fitted to this frame takes about so many nats to describe.
_COST_OF_DRIVE = 1.5
# A fold can spoil a start so badly that no compression is seen. It leaves this share of the signal.
SPOILED = 0.02
# A residual this far above the first noise level is a rich channel or a misfit, taken for noise.
WRITTEN_OFF = 2.0


class Answer(NamedTuple):
    """What a channel model makes of a run.

    Attributes:
        channel: As in `Fit`, and so are `sparse`, `residual`, `notes`, `paths` and `time_axis`.
        error_var: The error that the prior predicts, for hardware that is known.
        power: That of each column's or user's channel.
        foreign: Whether the frame holds something other than the pilots.
        stale: Whether a frame that rested on what is known has contradicted it.
        kept: What the next frame may know of the users; None if they have changed.
        linear: Whether the channel is that of least squares, with any compression in it.
    """

    channel: Array
    error_var: Array
    power: Array
    foreign: bool
    sparse: bool
    residual: float | None = None
    notes: tuple[str, ...] = ()
    paths: Callable[[float], UserPaths] | None = None
    time_axis: TimeAxis | None = None
    stale: bool = False
    kept: Any = None
    linear: bool = False


class Rested(NamedTuple):
    """A steady frame's result, what gives its `ChannelModel.columns`, and its `Answer.kept`."""

    fit: Fit
    columns: Callable[[], Posterior | None]
    kept: Any = None


# Estimates a resting frame the fast way, or returns None to leave it to the loop.
Steady = Callable[[Observation, Knowledge], Rested | None]


class ChannelModel(Protocol):
    """A waveform's channel priors, and how their posterior becomes an answer.

    Attributes:
        path_prior: The prior of one column over the array, by which the gains are learned.
        limits_paths: Whether a round can be held to a few paths, to find a folded curve's branch.
        judged_by_residual: Whether a fold shows better in the residual than in the paths.
        columns_every: Of so many resting frames, one is worth the cost of its `columns`.
    """

    columns_every: int
    limits_paths: bool
    judged_by_residual: bool

    @property
    def path_prior(self) -> Any: ...

    def prior(self, frame: Observation, known: Knowledge, gains: Gains | None) -> Prior:
        """Return the prior for one run."""

    def answer(self, outcome: "Outcome") -> Answer:
        """Return the channel that a run has found."""

    def signals(self, outcome: "Outcome") -> Signals:
        """Return what the run's channel shows of the users and the chains."""

    def columns(self, outcome: "Outcome") -> Posterior | None:
        """Return columns over the array that are a few paths each, to learn the gains from."""

    def with_gains(self, outcome: "Outcome", gains: Gains) -> loop.State:
        """Return the state from which a run goes on under other gains."""

    def rest(self, outcome: "Outcome", refits: int, steady: bool) -> int:
        """Return how many frames may rest after so many refits, of hardware that is `steady`."""

    def steady(self, outcome: "Outcome", fit: Fit, tracker: Any) -> Steady | None:
        """Return a faster way for the frames that rest on the run that a `Tracker` has."""

    def too_few_pilots(self) -> bool:
        """Return whether the pilots are too few to learn a prior from."""

    def least_squares(self, frame: Observation) -> Fit:
        """Return the answer for a frame on which no run can be had."""


@dataclass(frozen=True)
class Outcome:
    """A run under the chains' `gains`, with the `outliers` and `structure` of its residual."""

    model: ChannelModel
    front: FrontEnd
    state: loop.State
    gains: Gains | None
    outliers: Array
    structure: float

    @cached_property
    def answer(self) -> Answer:
        return self.model.answer(self)

    @cached_property
    def drives(self) -> Deviations:
        """What the run's residual says of each antenna's drive."""
        return self.front.drive_likelihood()

    @property
    def rested(self) -> bool:
        """Whether the hardware was left alone, and no noise, chain or user says otherwise."""
        return self.front.known.resting and not self.answer.stale

    @property
    def unexplained(self) -> Array:
        """The outliers, but for those whose neighbours stand in for them as for any noisy chain."""
        weights = self.front.impairments.weights
        if weights is None or self.state.posterior.mean_divergence > SPARSE:
            return self.outliers
        return self.outliers[weights[self.outliers] == 1]

    @property
    def folded(self) -> bool:
        """Whether an antenna may sit on the wrong branch of the curve."""
        return self.outliers.size > 0 and self.front.point.past_the_peak(self.unexplained)

    @property
    def in_doubt(self) -> bool:
        """Whether another start might do better."""
        front, settled, by_residual = self.front, self.state.settled, self.model.judged_by_residual
        if by_residual and front.noise.measured > WRITTEN_OFF * front.impairments.noise.level:
            return True
        if front.inverse_gain < HARD_COMPRESSION:
            share = self.structure if settled and not self.folded else 1.0
            restless = self.unexplained.size > 0 or not settled
            return restless and share * front.noise.measured > SPOILED
        if by_residual:
            return not settled or self.outliers.size > 0 or self.structure > 0
        rich = self.state.posterior.mean_divergence > SPARSE
        return rich or not settled or self.structure > STRUCTURED

    @property
    def misfits(self) -> bool:
        """Whether so much is not noise, nor the pilots, that they are hardly what came."""
        found, misfit = self.front.impairments, self.structure * self.front.noise.measured
        structured = self.structure > STRUCTURED and misfit > _MISFIT * found.signal
        return structured or found.deviant + found.stray > _DEVIANT * found.signal

    @property
    def lost(self) -> bool:
        """Whether the curve fits far worse than it did, or leaves the channel all uncertain."""
        front = self.front
        heard = np.vdot(front.y, front.y).real / front.y.size
        worse = self.state.stalled and front.noise.measured > _STRAYED * self.state.least_noise
        return not front.linear and bool(worse or self.state.posterior.error > _LOST * heard)

    def description_length(self) -> float:
        """Return roughly −log p(y) per antenna: the residual's cost plus that of the channel."""
        front, (used, cost) = self.front, self.state.posterior.complexity()
        residual = front.whitened_residual()
        samples = residual.shape[1]
        unused = max(1 - used / samples, LEAST_UNUSED)
        level = float(np.mean(np.abs(residual) ** 2)) / unused * front.frame.scale**2
        if (weights := front.impairments.weights) is not None:
            level /= math.exp(np.mean(np.log(weights[weights > 0])))
        length = samples * math.log(level / front.impairments.free + 1e-300) + cost
        length += _COST_OF_DRIVE * (front.drive is not front.known.drive)
        return length if math.isfinite(length) else math.inf


def best_of(tried: list[Outcome]) -> Outcome:
    """Return the outcome that describes the frame most briefly."""
    return tried[0] if len(tried) == 1 else min(tried, key=Outcome.description_length)
