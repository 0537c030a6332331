"""The channel of a single carrier: each column is paths off the grid, and diffuse power."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.baselines.least_squares import LeastSquares
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import Knowledge, Prior
from gpsbl.estimators.core.messages import Posterior, mean_power, total
from gpsbl.estimators.core.messages import Prior as ColumnPrior
from gpsbl.estimators.core.outcome import FEW_ANTENNAS, SPARSE, Answer, Outcome
from gpsbl.estimators.core.paths import UserPaths
from gpsbl.estimators.core.self_check import chance_limit, share_of_least_squares
from gpsbl.estimators.core.setup import Fit, Observation
from gpsbl.estimators.core.single_carrier.compiled_rounds import CompiledRounds
from gpsbl.estimators.core.single_carrier.diagnosis import (
    COST_OF_FAINT,
    WaveformTest,
    looks_sparse,
    unseen_error,
)
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.core.single_carrier.point import DensePoint, unless_rough
from gpsbl.estimators.core.single_carrier.steady import REST, WAKE, Checked, SteadyFrames
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.impairments import presence
from gpsbl.estimators.impairments.describe import Signals
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.gains import Calibrated, Gains
from gpsbl.estimators.kernels import columns
from gpsbl.estimators.priors.directions import PathFinder
from gpsbl.estimators.priors.paths import make_prior

# So few antennas say nothing reliable of one another.
_NO_NEIGHBOURS = 4
# A chain that may be dead or shadowed is taken to have at least this SNR in a coefficient.
_FAINTEST = 0.1
# With so many free samples, an antenna on the wrong branch shows in its own residual.
_TELLING_DOF = 8


class FlatChannel:
    """A `ChannelModel` whose columns are independent, and learned anew in each frame."""

    columns_every = 1

    def __init__(self, operator: DenseOperator) -> None:
        self._estimator, self._setup = operator.estimator, (setup := operator.setup)
        self._operator = operator
        self._waveform = None if operator.shaping else WaveformTest(setup)
        self.path_prior, self.limits_paths = make_prior(setup), setup.geometry.has_directions
        small = setup.outputs < FEW_ANTENNAS and not setup.adc_bits
        self.judged_by_residual = small and setup.pilots.residual_dof >= _TELLING_DOF
        # Chance alone goes further than this, so most frames need no exact test.
        self._chance = 1 + 3 / math.sqrt(setup.outputs)
        self.least_squares = LeastSquares(setup).__call__

    def prior(self, frame: Observation, known: Knowledge, gains: Gains | None) -> Prior:
        return partial(unless_rough, self._under(gains))

    def _under(self, gains: Gains | None) -> ColumnPrior:
        return self.path_prior if gains is None else Calibrated(self.path_prior, gains)

    def columns(self, outcome: Outcome) -> Posterior:
        assert isinstance(outcome.state.posterior, Posterior)
        return outcome.state.posterior

    def with_gains(self, outcome: Outcome, gains: Gains) -> loop.State:
        posterior = self.columns(outcome)
        return loop.State(Calibrated(self.path_prior, gains)(posterior.message, posterior, None))

    def rest(self, outcome: Outcome, refits: int, steady: bool) -> int:
        return REST * steady

    def too_few_pilots(self) -> bool:
        return False

    def signals(self, outcome: Outcome) -> Signals:
        return self._estimator.signals(outcome.front.impairments)

    @cached_property
    def rounds(self) -> CompiledRounds | None:
        """Those of steady frames, if the receiver can have them."""
        suit = CompiledRounds.suit(self._operator)
        return CompiledRounds(self._operator, self.path_prior) if suit else None

    def steady(self, outcome: Outcome, fit: Fit, tracker: Tracker) -> SteadyFrames | None:
        if self.rounds is None or fit.report is None:
            return None
        prior = self._under(outcome.gains)
        return SteadyFrames(self._operator, self, self.rounds, prior, tracker, outcome, fit.report)

    def answer(self, outcome: Outcome) -> Answer:
        front, posterior = outcome.front, self.columns(outcome)
        found, misfits = front.impairments, outcome.misfits
        rest = float(np.vdot(front.residual, front.residual).real) / front.residual.size
        residual = None if front.adc or found.any else rest
        answer = self.of_posterior(outcome, posterior, self._checked(posterior), residual)
        if by_waveform := self.by_waveform(outcome):
            answer = answer._replace(error_var=answer.error_var + by_waveform)
        faint = total(mean_power(posterior.mean)) <= total(posterior.variance)
        if misfits or (faint and (found.added is not None or self._nobody(found))):
            answer = answer._replace(foreign=True)
        if misfits and front.linear and self._setup.combiner.beams is None:
            # The prior has taken a misfit for noise, and shrunk the channel by more than its error.
            answer = answer._replace(channel=found.channel)
        stale = front.known.resting and self._stale(outcome, posterior, answer.power)
        return answer._replace(stale=True) if stale else answer

    def of_posterior(
        self,
        outcome: Outcome,
        posterior: Posterior,
        checked: Checked,
        residual: float | None,
        factor: float = 1.0,
    ) -> Answer:
        """Return the answer for a frame that fits, under a run's hardware, times a `factor`."""
        setup, found = self._setup, outcome.front.impairments
        channel, (error_var, left, expected, worst, power) = posterior.mean, checked
        if worst >= self._chance and worst > chance_limit(setup.outputs, len(left)):
            # The prior has failed, so the message gets its share.
            share = share_of_least_squares(left, expected, setup.outputs)
            missing = setup.combiner.forward(posterior.message.mean - channel)
            channel = channel + share * setup.combiner.adjoint(missing)
            error_var = error_var + share * expected
        if found.weights is not None:
            channel = _with_own_rows(channel, found, found.weights, setup.pilots.noise_gain)
            w, alpha = found.weights[found.weights > 0, None], posterior.divergence
            own = _doubt(len(found.weights)) * (1 - w)
            error_var *= np.mean(1 / (w * alpha + 1 - alpha) + own**2 / (w * alpha), axis=0)
        sparse = posterior.mean_divergence < SPARSE or setup.outputs < FEW_ANTENNAS
        if not sparse:
            ideal = (
                posterior.mean if outcome.gains is None else outcome.gains.remove(posterior.mean)
            )
            sparse = looks_sparse(setup, ideal, posterior.paths.diffuse)
        return Answer(
            channel if factor == 1 else channel * factor,
            error_var,
            power if channel is posterior.mean else mean_power(channel),
            foreign=False,
            sparse=sparse,
            residual=residual,
            paths=self._path_finder(outcome, posterior, factor),
        )

    def _checked(self, posterior: Posterior) -> Checked:
        setup, (noisy, variance), mean = self._setup, posterior.message, posterior.mean
        seen, paths = setup.combiner.forward, posterior.paths
        error_var, left, expected, worst = columns.checked_error(
            seen(mean), seen(noisy), variance, posterior.divergence, paths.faint, COST_OF_FAINT
        )
        if setup.combiner.beams is not None:
            error_var += unseen_error(setup, paths.diffuse)
        return error_var, left, expected, worst, mean_power(mean)

    def by_waveform(self, outcome: Outcome) -> float:
        """Return the error that is to be expected because the amplifier may act between samples."""
        front, found = outcome.front, outcome.front.impairments
        test = self._waveform
        if front.adc or found.interference or not (test and test.matters(found.amplifier)):
            return 0.0
        assert isinstance(front.point, DensePoint)
        return test.error(front.point.at, front.residual, front.noise.level, front.linear)

    def _nobody(self, found: Impairments) -> bool:
        heard, entries = self._estimator.heard(found)
        # The noise level is an estimate too, which makes the entries count for less.
        worth = self._setup.pilots.residual_dof / self._setup.pilots.length
        return not presence.detected(worth * heard.sum(), worth * entries * len(heard))

    def _stale(self, outcome: Outcome, posterior: Posterior, power: Array) -> bool:
        """Test the innovation: has the noise moved, a chain fallen silent, or a user left?"""
        front = outcome.front
        drift = abs(front.noise.measured / (front.known.noise_var or np.inf) - 1)
        return bool(
            not (front.gentle and drift < WAKE * self._setup.noise_tolerance)
            or self._estimator.missed(front.impairments, posterior.mean) is not None
            or (power < posterior.variance).any()
        )

    def _path_finder(
        self, outcome: Outcome, posterior: Posterior, factor: float
    ) -> Callable[[float], UserPaths] | None:
        """Return what describes the paths of the array's own channel, if that has directions."""
        setup, front, beams = self._setup, outcome.front, self._setup.combiner.beams
        if setup.geometry.array is None or not setup.geometry.has_directions:
            return None
        directions, counts, _, _, on_horizon = posterior.paths
        return PathFinder(
            setup.geometry.array,
            posterior.message,
            directions,
            counts,
            on_horizon,
            setup.pilots.taps,
            beams,
            front.impairments.weights if beams is None else None,
            factor,
            min(front.step.factor_error, 1),
            outcome.gains,
        ).find


def _with_own_rows(channel: Array, found: Impairments, weights: Array, noise_gain: Array) -> Array:
    """Give a dead chain 0, a faint one its own Wiener estimate, and a late one least squares.

    A noisy one leans on its neighbours, but few neighbours can agree on paths that are not there.
    """
    own = np.where(found.left_out, 1, _doubt(len(channel)) * (1 - weights))[:, None]
    channel = (channel + own * (found.channel - channel)) * ~found.dead[:, None]
    if (faint := found.faint) is not None:
        rows = found.channel[faint]
        snr = np.mean(np.abs(rows) ** 2 / noise_gain, axis=1) / found.chain_noise[faint] - 1
        channel[faint] = rows * (1 - 1 / (1 + np.maximum(snr, _FAINTEST)))[:, None]
    return channel


def _doubt(antennas: int) -> float:
    return float(np.interp(antennas, (_NO_NEIGHBOURS, FEW_ANTENNAS), (1, 0)))
