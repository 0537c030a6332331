"""Pilot sequences: Zadoff–Chu rows, the choice of their shifts, and delayed copies for taps."""

import math
from collections.abc import Sequence

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.sequences import chirp

SHIFT_RULES = ("consecutive", "sidon", "spaced")
MAX_PILOT_LENGTH = 1 << 16


def zadoff_chu(
    users: int, length: int, root: int = 1, shifts: str | Sequence[int] = "consecutive"
) -> Array:
    """Return orthogonal pilots of shape (users, length), each of modulus 1/√users.

    Row k is x[(n + shifts[k]) mod N] with x[n] = exp(−jπ·root·n·(n + N mod 2)/N) (D. Chu,
    "Polyphase codes with good periodic correlation properties", IEEE Trans. Inf. Theory, 1972).

    Args:
        users: K, at most `length`.
        length: N, odd or even.
        root: Coprime to `length`.
        shifts: One cyclic shift per user, or a rule. "consecutive" is 0 to K−1, as in the paper;
            "sidon" keeps third-order products off the shifts in use; "spaced" leaves the most
            room for delay taps.
    """
    length = check.integer("pilot length", length, 1, MAX_PILOT_LENGTH)
    users = check.integer("users", users, 1)
    if users > length:
        raise ValueError(
            f"users is {users} but the pilot length is {length}; expected K ≤ N, "
            "at least one pilot sample per user"
        )
    root = check.integer("root", root, 1)
    if math.gcd(root, length) != 1:
        raise ValueError(f"root is {root}; expected a number coprime to the pilot length {length}")
    n = np.arange(length) + np.array(_resolve_shifts(shifts, users, length))[:, None]
    return chirp(n, root, length, length % 2) / math.sqrt(users)


def _resolve_shifts(shifts: str | Sequence[int], users: int, length: int) -> list[int]:
    if isinstance(shifts, str):
        if check.choice("shifts", shifts, SHIFT_RULES) == "sidon":
            return sidon_shifts(users, length)
        spacing = length // users if shifts == "spaced" else 1
        return [spacing * user for user in range(users)]
    given = list(shifts) if np.iterable(shifts) else []
    chosen = [check.integer("a shift", shift, 0, length - 1) for shift in given]
    if len(chosen) != users or len(set(chosen)) != users:
        raise ValueError(f"shifts is {shifts!r}; expected {users} different shifts, one per user")
    return chosen


def sidon_shifts(users: int, length: int) -> list[int]:
    """Return shifts on which few third-order products a + b − c (mod length) land.

    A local search from several fixed starts moves one shift at a time to its best place. It stops
    early at a Sidon set, where only the unavoidable products with c = a or c = b are left.
    """
    rng = np.random.default_rng(0)
    starts = min(200, max(1, 200_000 // (users * length)))
    best, fewest = list(range(users)), math.inf
    for _ in range(starts):
        used = np.zeros(length)
        used[rng.choice(length, users, replace=False)] = 1
        for _ in range(8):
            before = _products_on_shifts(used)
            for shift in np.flatnonzero(used):
                used[shift] = 0
                used[np.argmin(_cost_of_adding(used))] = 1
            if _products_on_shifts(used) == before:
                break
        if (count := _products_on_shifts(used)) < fewest:
            shifts = np.flatnonzero(used)
            best, fewest = (shifts - shifts[0]).tolist(), count
        if fewest == 2 * users**2 - users:
            break
    return best


def _products_on_shifts(used: Array) -> int:
    return round(float(np.mean(np.abs(np.fft.fft(used)) ** 4)))


def _cost_of_adding(used: Array) -> Array:
    """Count, up to a constant, the products that each free shift would bring in."""
    spectrum = np.fft.fft(used)
    triples = np.fft.ifft(spectrum * np.abs(spectrum) ** 2).real
    pairs = np.fft.ifft(spectrum**2).real[2 * np.arange(used.size) % used.size]
    return np.where(used > 0, np.inf, np.rint(2 * triples + pairs))


def delayed(pilots: Array, taps: int) -> Array:
    """Return (K·taps, N) rows: row k·taps + t is pilot k delayed by t samples, zeros before it."""
    users, length = pilots.shape
    rows = np.zeros((users, taps, length), dtype=np.complex128)
    for tap in range(min(taps, length)):
        rows[:, tap, tap:] = pilots[:, : length - tap]
    return rows.reshape(users * taps, length)
