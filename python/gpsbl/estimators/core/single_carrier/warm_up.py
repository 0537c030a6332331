"""Compiles or loads the kernels before a stream begins, so that no frame waits for them."""

import math
from functools import cache

import numpy as np

from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import FrontEnd, Knowledge
from gpsbl.estimators.core.messages import Message, Paths, Posterior
from gpsbl.estimators.core.setup import Observation, Setup
from gpsbl.estimators.core.single_carrier.channel_model import FlatChannel
from gpsbl.estimators.core.single_carrier.compiled_rounds import CompiledRounds
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.core.single_carrier.shaped_point import TAIL
from gpsbl.estimators.impairments import amplifier
from gpsbl.estimators.impairments.gains import from_one_frame
from gpsbl.estimators.kernels import columns, samples
from gpsbl.estimators.kernels.jit import compiling_beside
from gpsbl.estimators.kernels.pulses import Pulses
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilots import zadoff_chu

_ANTENNAS = 8


def ready_parts(
    setup: Setup, track: bool, roll_off: float | None
) -> tuple[DenseOperator, FlatChannel]:
    """Return the operator and the channel model, with the array's own prior compiled."""
    pulses = None if roll_off is None else Pulses(roll_off, TAIL)
    model = FlatChannel(operator := DenseOperator(setup, pulses))
    with compiling_beside(beside := _with_steady_frames if track else _front_end):
        ones = np.ones((setup.antennas, 2), np.complex128)
        posterior = model.path_prior(Message(ones, np.full(2, 0.01)), None, None)
        mean, variance = posterior.mean, posterior.variance
        columns.checked_error(mean, mean, variance, variance, variance, 1.0)
        from_one_frame(model.path_prior, posterior, None, None, math.inf)
    beside()
    if track and model.rounds:
        model.rounds.hold(_linear(setup), model.path_prior)
        model.rounds(
            setup.pilots.forward(np.ones((setup.antennas, len(setup.pilots.gram)))), 1.0, 1.0
        )
        model.rounds.go_back()
    return operator, model


def _no_prior(message: Message, last: object, paths: int | None) -> Posterior:
    ones = np.ones_like(message.variance)
    return Posterior.of(message.mean, ones, message, Paths(ones, ones, ones, message.mean))


def _linear(setup: Setup) -> Knowledge:
    return Knowledge(np.ones(setup.antennas), 1.0, curve=amplifier.LINEAR, noise_var=1.0)


@cache
def _front_end() -> None:
    """Take a round on a made-up frame of a rich channel, which calls all that any prior shares."""
    setup = Setup(zadoff_chu(2, 7), _ANTENNAS)
    rng = np.random.default_rng(0)
    z = setup.pilots.forward(complex_noise(rng, (_ANTENNAS, 2)))
    y = z - 0.01 * z * np.abs(z) ** 2 + complex_noise(rng, z.shape, 1e-4)
    frame, operator = Observation(y, y, 1.0, 1e-4, None), DenseOperator(setup)
    known = Knowledge(np.ones(_ANTENNAS), 1.0)
    front = FrontEnd(operator, frame, operator.impairments(frame, known, _no_prior), known)
    posterior = loop.advance(front, _no_prior, loop.begin(front, _no_prior)).posterior
    assert isinstance(posterior, Posterior)
    operator.review(front, posterior)
    at = operator.linearize(front, posterior, False).at
    samples.pull_back(at.z, at.gain, at.slope, front.residual.ravel())


@cache
def _with_steady_frames() -> None:
    """Do the same, and take a steady frame under a prior that is not compiled."""
    _front_end()
    setup = Setup(zadoff_chu(2, 7), _ANTENNAS)
    rounds = CompiledRounds(DenseOperator(setup), _no_prior)
    rounds.hold(_linear(setup), _no_prior)
    rounds(setup.pilots.forward(np.ones((_ANTENNAS, 2))), 1.0, 1.0)
