"""The hardware's refit to a steady frame, in steps that the frames after it take one each."""

from collections.abc import Generator
from dataclasses import replace

from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import FREE, FrontEnd, Knowledge
from gpsbl.estimators.core.messages import Posterior
from gpsbl.estimators.core.outcome import Outcome
from gpsbl.estimators.core.setup import Observation
from gpsbl.estimators.core.single_carrier.operator import DenseOperator
from gpsbl.estimators.core.tracker import Tracker

Steps = Generator[None, None, Outcome | None]
# So many steps have looked for new faults.
STEPS_TO_SCREEN = 3


def refit_steps(
    tracker: Tracker, last: Outcome, known: Knowledge, frame: Observation, posterior: Posterior
) -> Steps:
    """Take one round of the loop from the frame's posterior, and let the tracker learn from it.

    Returns the run. None says that the frame holds something new, which is for an ordinary frame to
    explain and to report.
    """
    operator, known = last.front.operator, replace(known, resting=False)
    assert isinstance(operator, DenseOperator)
    front = FrontEnd(operator, frame, last.front.impairments, known)
    plain = all(found is None for found in operator.estimator.in_raw_samples(frame))
    yield
    front.point = point = operator.linearize(front, posterior, False)
    front.set_noise(point.noise_var(front))
    distortion = point.distortion(front)
    yield
    if not (plain and operator.estimator.looks_sound(frame.y, distortion)):
        found = point.impairments(front, screen=False)
        if found.any or found.stray:
            return None
    yield
    outliers, structure = operator.residual_tests(front)
    if outliers.size or structure:
        return None
    yield
    equations = point.curve_equations(front)
    yield
    state = loop.State(front.fit_curve(equations, posterior, FREE), 1, settled=True)
    if tracker.changed(front):
        return None
    yield
    outcome = Outcome(last.model, front, state, last.gains, outliers, structure)
    _ = outcome.drives
    yield
    tracker.refit(outcome, tracker.evidence, clean=True, kept=None)
    yield
    return outcome
