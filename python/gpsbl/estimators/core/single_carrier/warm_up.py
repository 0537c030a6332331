"""Compiles or loads the kernels before a stream begins, so that no frame waits for them."""

import math
from functools import cache

import numpy as np

from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import FrontEnd, Knowledge
from gpsbl.estimators.core.messages import Message, Posterior
from gpsbl.estimators.core.setup import Observation, Setup
from gpsbl.estimators.core.single_carrier.channel_model import FlatChannel
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.core.single_carrier.shaped_point import TAIL
from gpsbl.estimators.impairments.gains import from_one_frame
from gpsbl.estimators.kernels import columns, samples, search, steady
from gpsbl.estimators.kernels.jit import compiling_beside
from gpsbl.estimators.kernels.products import PilotForms
from gpsbl.estimators.kernels.pulses import Pulses
from gpsbl.estimators.kernels.samples import TERMS
from gpsbl.estimators.priors.lattice import make_grid
from gpsbl.estimators.priors.paths import BeamPrior
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilot_operator import PilotOperator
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
        model.path_prior(Message(ones, np.full(2, 0.01)), None, None)
    beside()
    return operator, model


@cache
def _front_end() -> None:
    """Take a round on a made-up frame of a rich channel, which calls all that any prior shares."""
    setup = Setup(zadoff_chu(2, 7), _ANTENNAS)
    rng = np.random.default_rng(0)
    z = setup.pilots.forward(complex_noise(rng, (_ANTENNAS, 2)))
    y = z - 0.01 * z * np.abs(z) ** 2 + complex_noise(rng, z.shape, 1e-4)
    frame, operator, prior = (
        Observation(y, y, 1.0, 1e-4, None),
        DenseOperator(setup),
        BeamPrior(setup),
    )
    known = Knowledge(np.ones(_ANTENNAS), 1.0)
    front = FrontEnd(operator, frame, operator.impairments(frame, known, prior), known)
    posterior = loop.advance(front, prior, loop.begin(front, prior)).posterior
    assert isinstance(posterior, Posterior)
    operator.review(front, posterior)
    at = operator.linearize(front, posterior, False).at
    samples.pull_back(at.z, at.gain, at.slope, front.residual.ravel())
    mean, variance = posterior.mean, posterior.variance
    columns.checked_error(mean, mean, variance, variance, variance, 1.0)
    from_one_frame(prior, posterior, None, None, math.inf)
    beams, transform = np.zeros((1, 2 * _ANTENNAS)), make_grid(setup, (1, _ANTENNAS)).transform
    spectra, channel = np.zeros((1, 2, beams.size)), np.zeros((_ANTENNAS, 1), np.complex128)
    search.scatter(*transform, spectra, beams, beams, beams[0], channel, np.zeros(1))


@cache
def _with_steady_frames() -> None:
    """Do the same, and make each pass over a tracked frame."""
    _front_end()
    pilots, channel = PilotOperator(zadoff_chu(2, 7)), np.ones((_ANTENNAS, 2), np.complex128)
    y, theta = pilots.forward(channel), np.zeros(TERMS, np.complex128)
    hardware = steady.with_room(PilotForms.of(pilots), np.ones(y.size), theta)
    steady.invert(hardware, y, channel, pilots.matrix, 1.0)
    steady.message(hardware, channel, channel, 1 + 0j)
    steady.examine(hardware, channel)
