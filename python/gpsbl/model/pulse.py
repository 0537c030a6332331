"""The root-raised-cosine pulse of a single-carrier link with several samples a symbol."""

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array

ROLL_OFF = 0.35
# The pulse is cut off this many symbols from its peak. At the least roll-off the symbols then
# disturb each other by about −40 dB, and at the default by −49 dB.
PULSE_REACH = 8
_LEAST_ROLL_OFF = 0.2


def check_roll_off(roll_off: float) -> float:
    """Return the pulse's excess bandwidth, after checking it."""
    return check.number("roll_off", roll_off, _LEAST_ROLL_OFF, 1)


def root_raised_cosine(t: Array, roll_off: float) -> Array:
    """Return the pulse of unit energy at times in symbols. This form has no removable poles."""
    edges = sum(
        np.sinc(roll_off * t + side / 4) * np.cos(np.pi * (t + side / 4)) for side in (-1, 1)
    )
    return (1 - roll_off) * np.sinc((1 - roll_off) * t) + roll_off * edges
