"""Finds symbols through the amplifiers' curve, by Gauss–Newton steps from a linear start.

The steps are inexact: a few of conjugate gradients, with the MMSE filter as the preconditioner
(Nocedal and Wright, Numerical Optimization, 2nd ed., sections 5.1 and 10.3).
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.detection.amplifier import Amplifier, GainTable, Slopes
from gpsbl.receiver.detection.link import Link

# The detector's loops end after so many rounds, or when a round changes less than this share
# of the noise's power.
MAX_ROUNDS, SETTLED = 8, 0.01
_CG_STEPS = 3


def amplified(x: Array, link: Link, amplifier: Amplifier | None) -> tuple[Array, Slopes | None]:
    """Return the values that symbols give behind the amplifiers, and the slopes there."""
    values = link.forward(x) if link.known is None else link.forward(x) + link.known
    if amplifier is None:
        return values, None
    output, slopes = amplifier(link.to_waveform(values))
    return link.from_waveform(output), slopes


def minimise(x: Array, y: Array, link: Link, amplifier: Amplifier) -> Array:
    """Lower ‖y − T·Qᴴ·amplified(x)‖² + ridge·‖x‖², for weighted values y.

    A block whose step would raise its cost stays, and tries a shorter one in the next round.
    """
    # The cost is about the noise's energy, of which the symbols take up this share.
    tolerance = SETTLED * x.size / y.size
    if link.flat is not None and isinstance(amplifier, GainTable):
        from gpsbl.estimators.kernels.detection import minimise_flat, minimise_shaped

        (powers, gains), limits = amplifier, (MAX_ROUNDS, _CG_STEPS, tolerance)
        if pulses := link.pulses:
            filters = pulses.shaping, pulses.matched, pulses.tail
            return minimise_shaped(x, y, link.flat, link.ridge, (powers, gains), filters, limits)
        return minimise_flat(x, y, *link.flat, link.ridge, powers, gains, *limits)

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        """Return the cost, the step from x, and by how much that should lower the cost."""
        output, slopes = amplified(x, link, amplifier)
        assert slopes is not None
        residual, (a, b) = y - link.weighting.forward(output), slopes()
        descent = _backpropagate(residual, link, a, b) - link.ridge * x
        cost = link.dot(residual, residual) + link.ridge * link.dot(x, x)
        step = _step(descent, link, a, b, tolerance * cost.sum())
        return cost, step, link.dot(descent, step)

    cost, step, decrease = evaluate(x)
    for _ in range(MAX_ROUNDS):
        if decrease.sum() <= tolerance * cost.sum():
            return x + step
        trial = x + step
        new_cost, new_step, new_decrease = evaluate(trial)
        better = new_cost < cost
        x, cost = np.where(better, trial, x), np.where(better, new_cost, cost)
        step = np.where(better, new_step, step / 4)
        decrease = np.where(better, new_decrease, decrease / 4)
    return x


def _step(descent: Array, link: Link, a: Array, b: Array, enough: float) -> Array:
    if link.flat is None or link.pulses:
        return conjugate_gradients(descent, link, a, b, enough)
    from gpsbl.estimators.kernels.detection import flat_step

    return flat_step(descent, *link.flat, link.ridge, a, b, _CG_STEPS)


def conjugate_gradients(
    descent: Array, link: Link, a: Array, b: Array, enough: float = 0.0
) -> Array:
    """Return the Gauss–Newton step, where the amplifiers' output moves by a·dz + b·dz*.

    It is not refined further once that lowers the cost by less than `enough`.
    """
    step = direction = np.zeros_like(descent)
    previous: Array | float = np.inf
    for number in range(_CG_STEPS):
        preconditioned = link.solve(descent)
        size = link.dot(descent, preconditioned)
        if number and size.sum() <= enough:
            break
        direction = preconditioned + size / previous * direction
        dz = link.to_waveform(link.forward(direction))
        change = link.weighting.forward(link.from_waveform(_through_slopes(dz, a, b, False)))
        curvature = link.dot(change, change) + link.ridge * link.dot(direction, direction)
        distance, previous = size / (curvature + 1e-300), size + 1e-300
        step = step + distance * direction
        if number == _CG_STEPS - 1 or np.sum(distance * size) <= enough:
            break
        product = _backpropagate(change, link, a, b) + link.ridge * direction
        descent = descent - distance * product
    return step


def _backpropagate(error: Array, link: Link, a: Array, b: Array) -> Array:
    """Apply the Jacobian's adjoint to weighted values."""
    error = link.to_waveform(link.weighting.adjoint(error))
    return link.adjoint(link.from_waveform(_through_slopes(error, a, b, True)))


def _through_slopes(dz: Array, a: Array, b: Array, adjoint: bool) -> Array:
    from gpsbl.estimators.kernels.detection import apply_slopes

    return apply_slopes(dz.ravel(), a.ravel(), b.ravel(), adjoint).reshape(dz.shape)
