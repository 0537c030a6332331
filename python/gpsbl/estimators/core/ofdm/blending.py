"""The self-check on OFDM: least squares takes over on the subcarriers that the prior fits badly."""

import math
from functools import cache

import numpy as np
from scipy import special

from gpsbl.checks import Array
from gpsbl.estimators.core.self_check import share_of_least_squares
from gpsbl.estimators.kernels.rows import by_column
from gpsbl.estimators.priors.delay_posterior import Message

# The residual's power is averaged over so many values, and over so many subcarriers at least.
_AVERAGED, _LEAST_WIDTH = 12, 3
# The noise is read from this share of the band, where the fit is best.
_QUIET = 0.25
# The noise of sound radios varies by this factor over the band, and so does the fit's share of it.
_RIPPLE = 1.5
# Distorted pilots may raise it by this factor where the channel is strong.
_MOST_BY_SIGNAL = 3.0
# NR has up to so many cyclic shifts.
_MOST_SHIFTS = 12


def check(message: Message, channel: Array, distorted: bool) -> tuple[Array, Array] | None:
    """Return the (K, F) share of least squares, and the (K,) power of the misfit; None if it fits.

    `distorted` says that the pilots may be, which leaves more where the channel is strong.
    """
    operator, weights = message.operator, message.weights
    live, shares = np.count_nonzero(weights), np.zeros(channel.shape[1:])
    width, misfits = max(math.ceil(_AVERAGED / live), _LEAST_WIDTH) | 1, np.zeros(len(shares))
    # A few chains may hold all of a misfit, so more of them make it no surer.
    count = width * min(live, _AVERAGED)
    for group, values in zip(operator.groups, message.values, strict=True):
        fit = group.sent(channel)
        left = _averaged(values - fit, weights / live, width)
        quiet = np.sort(left)[int(_QUIET * len(left))] * count / _quiet_level(count)
        expected = np.full(len(left), _RIPPLE * quiet)
        if distorted:
            signal = _averaged(fit, weights, width)
            ratios = signal / (np.sort(signal)[int(_QUIET * len(left))] + 1e-30)
            expected *= np.clip(np.sqrt(ratios), 1, _MOST_BY_SIGNAL)
        if share_of_least_squares(left, expected, count).any():
            # A misfit rings on far beyond where it stands out, and may hide the noise everywhere.
            noise = min(
                quiet, _by_differences(values * np.exp(-1j * np.angle(group.pilots[0])), weights)
            )
            share = np.maximum(1 - noise / left, 0)
            shares[group.users] = np.interp(operator.bins, operator.bins[group.tones], share)
            misfits[group.users] = share @ left / np.sum(np.abs(group.pilots) ** 2)
    return (shares, misfits) if shares.any() else None


@cache
def _quiet_level(count: int) -> float:
    return float(special.gammaincinv(count, _QUIET))


def _by_differences(values: Array, weights: Array) -> float:
    """Return an upper bound on the noise that owes nothing to the prior, from second differences.

    Users on cyclic shifts repeat after some subcarriers, so several distances are tried.
    """
    white = values[weights > 0] * np.sqrt(weights[weights > 0, None])
    distances = range(1, min(_MOST_SHIFTS, white.shape[1] // 4) + 1)
    bends = (white[:, 2 * d :] - 2 * white[:, d:-d] + white[:, : -2 * d] for d in distances)
    return min(
        (float(np.median(np.abs(x) ** 2)) / (6 * math.log(2)) for x in bends), default=np.inf
    )


def _averaged(values: Array, weights: Array, width: int) -> Array:
    """Return the moving average of the columns' power, mirrored at the ends."""
    power, half = by_column(values, weights), min(width // 2, values.shape[1])
    mirrored = np.concatenate([power[:half][::-1], power, power[::-1][:half]])
    return np.correlate(mirrored, np.full(2 * half + 1, 1 / (2 * half + 1))) + 1e-300
