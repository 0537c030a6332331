"""The estimate's check on its own pilots, which holds whatever has made the prior wrong.

Where an estimate leaves the power D of least squares, and noise alone would leave D₀, Stein's
unbiased estimate of the risk is least for the blend with the share 1 − D₀/D of least squares
(Stein, Estimation of the mean of a multivariate normal distribution, Ann. Statist. 9(6), 1981).
"""

from functools import cache

import numpy as np

from gpsbl.checks import Array

# The chance that a frame for which the prior holds is blended anywhere.
_FALSE_ALARM = 1e-3


@cache
def chance_limit(count: float, tries: int) -> float:
    """Return what a mean of `count` unit exponentials hardly passes in so many `tries`."""
    from scipy.special import gammainccinv

    return float(gammainccinv(count, _FALSE_ALARM / tries) / count)


def share_of_least_squares(left: Array, expected: Array | float, count: float) -> Array:
    """Return that share for powers that are `left`, each a mean of `count` values.

    It is 0 where chance explains them.
    """
    limit = chance_limit(count, left.size)
    return np.where(left > limit * expected, 1 - expected / np.maximum(left, 1e-300), 0.0)
