"""The sequences on which NR's reference signals are built (3GPP TS 38.211, 5.2)."""

import math

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model._srs_tables import SHORT_SEQUENCES

_GOLD_DISCARDED = 1600


def gold_sequence(seed: int, length: int) -> Array:
    """Return the pseudo-random bits of TS 38.211, 5.2.1, for c_init = `seed`."""
    first, second = (
        recurrence((state >> np.arange(31) & 1).astype(np.uint8), taps, _GOLD_DISCARDED + length)
        for state, taps in ((1, (31, 3, 0)), (seed, (31, 3, 2, 1, 0)))
    )
    return (first ^ second)[_GOLD_DISCARDED:]


def recurrence(start: Array, polynomial: tuple[int, ...], length: int) -> Array:
    """Continue `start` so that the x[n + e], over the polynomial's exponents e, cancel modulo 2.

    Squaring a binary polynomial doubles its exponents, so ever longer pieces follow at once.
    """
    degree, *taps = polynomial
    x = np.zeros(max(length, degree), start.dtype)
    x[:degree], done = start, degree
    while done < length:
        stride = 1 << (done // degree).bit_length() - 1
        piece = x[done : done + stride * (degree - taps[0])]
        for tap in taps:
            piece ^= x[done - stride * (degree - tap) :][: len(piece)]
        done += len(piece)
    return x[:length]


def low_papr_sequence(length: int, group: int, number: int = 0) -> Array:
    """Return NR's base sequence (TS 38.211, 5.2.2) of group u and number v."""
    group = check.integer("group", group, 0, 29)
    number = check.integer("number", number, 0, int(length >= 72))
    if length in SHORT_SEQUENCES:
        digits = np.array([int(digit) for digit in SHORT_SEQUENCES[length].split()[group]])
        return np.exp(0.25j * np.pi * (2 * digits - 3))
    if length == 30:
        return extended_zadoff_chu(31, group + 1)[1:]
    prime = _prime_up_to(check.integer("length", length, 36) - 1)
    twice = 2 * prime * (group + 1) // 31
    return np.resize(extended_zadoff_chu(prime, (twice + 1) // 2 + number * (-1) ** twice), length)


def extended_zadoff_chu(length: int, root: int) -> Array:
    """Return the sequence of the largest prime length that fits, extended cyclically."""
    prime = _prime_up_to(length)
    return chirp(np.arange(length), root % prime or 1, prime, 1)


def chirp(n: Array, root: int, length: int, offset: int) -> Array:
    """Return the Zadoff–Chu values exp(−jπ·root·n·(n + offset)/length), for n modulo `length`."""
    n = n % length
    return np.exp(-1j * np.pi * (root % (2 * length) * n * (n + offset) % (2 * length)) / length)


def _prime_up_to(limit: int) -> int:
    numbers = range(limit, 1, -1)
    return next((n for n in numbers if all(n % d for d in range(2, math.isqrt(n) + 1))), 2)
