"""Expectation propagation between the front end and the channel prior, on either waveform.

With the posterior Ĥ of the last round, one round is

    R, v  = front end's message     what the frame says of H, linearised at Ĥ, and its variance
    Ĥ     = prior's posterior       E[H | R, v], under hyperparameters learned from R
    θ, σ² = front end's refit       which also rescales Ĥ, since g has unit gain at zero

The form is that of Fletcher, Sahraee-Ardakan, Rangan and Schniter, Expectation consistent
approximate inference (arXiv 1602.07795). docs/how-it-works.md has each step's equations.
"""

import math
from typing import NamedTuple

from gpsbl.estimators.core.front_end import FREE, Belief, FrontEnd, Prior, Stage

# The rounds end when more of them would remove less than the first share of the predicted error
# and the second of the noise, and the curve has moved by less than this χ².
SETTLED, SETTLED_NOISE, _SETTLED_INNOVATION = 0.1, 0.25, 100.0
# The last change of scale must be below this share of the error too.
SETTLED_SCALE = 0.2
# The impairments are fitted again before the rounds end, and at every so many while they do not:
# from the start if there are any, and else after more rounds than a sound frame takes.
_REVIEW_EVERY, _REVIEW_AFTER = 2, 4


class DivergedError(ArithmeticError):
    """The rounds ran away, as they can on a frame that is far from the model."""


class State(NamedTuple):
    """The posterior after so many rounds, and whether more would change little.

    For the last `stalled` rounds the residual has stayed above `least_noise`.
    """

    posterior: Belief
    rounds: int = 0
    settled: bool = False
    least_noise: float = math.inf
    stalled: int = 0


def begin(front: FrontEnd, prior: Prior, paths: int | None = None, phases: bool = False) -> State:
    """Denoise least squares, of the samples' `phases` alone if asked, and fit a first curve."""
    return State(front.first_refit(front.operator.first_posterior(front, prior, paths, phases)))


def settles(change: float, excess: float, factor: complex, error: float) -> bool:
    """Return whether more rounds would remove little error and noise, and keep the scale."""
    small_step = abs(factor - 1) ** 2 < SETTLED_SCALE * error
    return change < SETTLED and excess < SETTLED_NOISE and small_step


def advance(front: FrontEnd, prior: Prior, state: State, stage: Stage = FREE) -> State:
    """Take one round."""
    last = state.posterior
    message, margin = front.message(last)
    posterior = front.refit(prior(message, last, stage.paths), stage)
    step, noise = front.step, front.noise.measured
    if not math.isfinite(noise + abs(step.factor) + step.factor_var):
        raise DivergedError

    change, excess = front.operator.progress(front, posterior, last)
    settled = (
        settles(change, margin + excess, step.factor, posterior.error + step.factor_var)
        and step.innovation < _SETTLED_INNOVATION
        and (front.adc is None or front.adc.settled)
    )
    if stage.paths is not None:
        return State(posterior, state.rounds + 1)
    due = front.impairments.any or state.rounds > _REVIEW_AFTER
    if not front.known.resting and (settled or (due and state.rounds % _REVIEW_EVERY == 1)):
        settled = not front.operator.review(front, posterior) and settled
    least, stalled = (
        min(noise, state.least_noise),
        (state.stalled + 1) * (noise >= state.least_noise),
    )
    return State(posterior, state.rounds + 1, bool(settled), least, stalled)
