"""Compiles or loads OFDM's kernels before a stream begins, so that no frame waits for them."""

from functools import cache

import numpy as np

from gpsbl.estimators.core.conclusion import conclude
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.ofdm.channel_model import WidebandChannel
from gpsbl.estimators.core.ofdm.operator import OfdmOperator
from gpsbl.estimators.core.ofdm.steady import SteadyFrames
from gpsbl.estimators.core.setup import OfdmSetup
from gpsbl.estimators.core.starts import Budget, Starts
from gpsbl.estimators.core.tracker import Tracker
from gpsbl.estimators.core.units import observe
from gpsbl.estimators.impairments.curve_priors import NO_CURVE
from gpsbl.model.grids import sounding_grid
from gpsbl.model.scenario import Scenario

_ANTENNAS = 4
_LARGE_BLOCK = 30 << 20


def ready_parts(setup: OfdmSetup, track: bool) -> tuple[OfdmOperator, WidebandChannel]:
    """Return the operator and the channel model."""
    _estimate_examples()
    if track:
        _follow_an_example()
    return (operator := OfdmOperator(setup)), WidebandChannel(operator)


@cache
def _estimate_examples() -> None:
    """Estimate small made-up frames, in single and in double precision."""
    # glibc hands memory back to the system, to be faulted in again for the next frame, until it
    # has seen a large block freed: the dynamic threshold of mallopt(3).
    np.empty(_LARGE_BLOCK, np.uint8)
    setup = OfdmSetup(grid := sounding_grid(2, 48), _ANTENNAS)
    starts = Starts(operator := OfdmOperator(setup), WidebandChannel(operator), None, 2)
    for snr_db in (25, 70):
        y = next(Scenario(grid=grid, antennas=_ANTENNAS, snr_db=snr_db).frames(1)).y
        frame = observe(setup, y, None)
        task = starts.task(frame, Knowledge(np.ones(_ANTENNAS), frame.scale), None, Budget(2))
        for run in starts.cold(task, None):
            run.model.answer(run)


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
