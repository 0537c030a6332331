"""A second try for single antennas whose amplifier has folded back.

Past its peak, an amplifier maps a strong input to the same output as a weaker one. In a rich
channel no other antenna can say which it was, so an antenna that took the wrong branch is solved
again from many starts.
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import FrontEnd
from gpsbl.estimators.core.messages import Extrinsic, Posterior, mean_power
from gpsbl.estimators.core.single_carrier.linear_step import AntennaSystems, Point
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilot_operator import PilotOperator

_STARTS = 32
_STEPS = 12
# More outliers than this are a fault of the curve, not of single antennas.
_MAX_ANTENNAS = 16


def unfold(
    pilots: PilotOperator, front: FrontEnd, posterior: Posterior, antennas: Array
) -> Posterior | None:
    """Return the posterior with a clearly better fit for some of the antennas, if there is one."""
    if not 0 < antennas.size <= _MAX_ANTENNAS:
        return None
    level = front.noise.level
    y = np.repeat(front.y[antennas], _STARTS, axis=0)
    drive = np.repeat(front.drive[antennas], _STARTS * pilots.length)
    prior_var = mean_power(posterior.mean) + posterior.variance

    def evaluate(rows: Array) -> tuple[Point, Array, Array]:
        point = Point.at(pilots.forward(rows).ravel(), drive, front.step.theta)
        residual = y - point.output.reshape(y.shape)
        cost = np.sum(np.abs(residual) ** 2, axis=1) / level
        return point, residual, cost + np.abs(rows) ** 2 @ (1 / prior_var)

    before = evaluate(np.repeat(posterior.mean[antennas], _STARTS, axis=0))[2][::_STARTS]
    # The starts are the least-squares row, enlarged and shaken; the same in every call.
    rng = np.random.default_rng(0)
    rows = pilots.least_squares(y) * rng.uniform(1, 3, (len(y), 1))
    rows += complex_noise(rng, rows.shape) * np.sqrt(prior_var) * rng.uniform(0, 1, (len(y), 1))
    damping = np.ones(len(y))
    point, residual, cost = evaluate(rows)
    for _ in range(_STEPS):
        prior = Extrinsic(1 / prior_var, -rows / prior_var)
        step = AntennaSystems(pilots.matrix, point, level, prior).newton(residual)[0]
        trial = rows + damping[:, None] * step
        better = evaluate(trial)[2] < cost
        rows, damping = np.where(better[:, None], trial, rows), np.where(better, 1, damping / 3)
        point, residual, cost = evaluate(rows)

    best = cost.reshape(-1, _STARTS).argmin(axis=1) + _STARTS * np.arange(len(antennas))
    if not (improved := cost[best] < before - pilots.length / 2).any():
        return None
    mean, noisy = posterior.mean.copy(), posterior.message.mean.copy()
    mean[antennas[improved]] = noisy[antennas[improved]] = rows[best[improved]]
    return posterior._replace(mean=mean, message=posterior.message._replace(mean=noisy))
