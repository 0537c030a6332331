"""Compiles or loads OFDM's kernels before a stream begins, so that no frame waits for them."""

import math
from functools import cache

import numpy as np

from gpsbl.estimators.core.conclusion import conclude
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.messages import Message
from gpsbl.estimators.core.ofdm.channel_model import WidebandChannel
from gpsbl.estimators.core.ofdm.operator import OfdmOperator
from gpsbl.estimators.core.ofdm.steady import SteadyFrames
from gpsbl.estimators.core.setup import OfdmSetup
from gpsbl.estimators.core.starts import Budget, Starts
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.core.units import observe
from gpsbl.estimators.impairments import amplifier
from gpsbl.estimators.impairments.curve_priors import CUBIC, NO_CURVE
from gpsbl.estimators.impairments.gains import from_one_frame
from gpsbl.estimators.kernels import samples, waves
from gpsbl.estimators.kernels.jit import compiling_beside
from gpsbl.estimators.kernels.normal import normal_equations
from gpsbl.model.grids import sounding_grid
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.scenario import Scenario

_ANTENNAS = 4
_LARGE_BLOCK = 30 << 20


def ready_parts(setup: OfdmSetup, track: bool) -> tuple[OfdmOperator, WidebandChannel]:
    """Return the operator and the channel model."""
    with compiling_beside(_estimate_examples):
        model = WidebandChannel(operator := OfdmOperator(setup))
        _call_the_rest()
        if (prior := model.path_prior) is not None:
            taps = Message(np.exp(1j * np.arange(setup.antennas) ** 2)[:, None], np.full(1, 0.01))
            from_one_frame(prior, prior(taps, None, None), None, None, math.inf)
    _estimate_examples()
    if not model.prior_for(setup.pilots, None)[0].real:
        _estimate_examples(real=False)
    if track:
        _follow_an_example()
    return operator, model


@cache
def _estimate_examples(real: bool = True) -> None:
    """Estimate small made-up frames, in single and in double precision.

    Without its second pilot a band is not symmetric, and its algebra not `real`.
    """
    # glibc hands memory back to the system, to be faulted in again for the next frame, until it
    # has seen a large block freed: the dynamic threshold of mallopt(3).
    np.empty(_LARGE_BLOCK, np.uint8)
    grid = sounding_grid(2, 48)
    pilots = grid.pilots * (real | (np.arange(48) != 2))
    grid = OfdmGrid(grid.fft_size, grid.subcarriers, pilots, grid.prefix)
    setup = OfdmSetup(grid, _ANTENNAS)
    starts = Starts(operator := OfdmOperator(setup), WidebandChannel(operator), None, 2)
    for snr_db in (15, 70):
        y = next(Scenario(grid=grid, antennas=_ANTENNAS, snr_db=snr_db).frames(1)).y
        frame = observe(setup, y, None)
        task = starts.task(frame, Knowledge(np.ones(_ANTENNAS), frame.scale), None, Budget(2))
        for run in starts.cold(task, None):
            run.model.answer(run)


@cache
def _call_the_rest() -> None:
    """Call the amplifier's kernels, of which a cubic needs only some."""
    ones, theta = np.ones(1), np.full(samples.TERMS, 0.01 + 0j)
    z, gain, slope = samples.amplify(ones + 0j, ones, theta)
    amplifier.update(theta, normal_equations(z, ones, gain, slope, z), 1.0, (CUBIC, CUBIC))
    samples.pull_back(z, gain, slope, z)
    for wave in (z[None].astype(kind) for kind in "FD"):
        waves.amplify(wave, ones, theta)
        waves.by_level(wave, wave, ones, ones)


@cache
def _follow_an_example() -> None:
    """Estimate a made-up frame three times: cold, at rest, and by the compiled steps."""
    setup = OfdmSetup(grid := sounding_grid(2, 48), _ANTENNAS)
    starts = Starts(operator := OfdmOperator(setup), WidebandChannel(operator), None, 2)
    y = next(Scenario(grid=grid, antennas=_ANTENNAS, snr_db=10, alpha=0).frames(1)).y
    frame, tracker = observe(setup, y, None), Tracker(setup, operator.noise_tolerance, False)
    known: Knowledge | None = Knowledge(np.ones(_ANTENNAS), frame.scale, prior=NO_CURVE)
    for _ in range(2):
        assert known is not None
        (run,) = starts.warm(task := starts.task(frame, known, None, Budget(2)))
        tracker.learn(run, evidence := task.impairments.amplifier, True)
        known = tracker.known_for(frame)
    assert known is not None
    SteadyFrames(run, conclude(run, evidence, 1, None), None)(frame, known)
