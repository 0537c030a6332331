"""Analog combiners for hybrid beamforming: the receiver sees Qᴴ·y."""

from typing import Any

import numpy as np

from gpsbl import _checks as check
from gpsbl._checks import Array
from gpsbl.model.arrays import Geometry


def dft_beams(channel_cov: Array, rf_chains: int, array: Any = "ula") -> Array:
    """Return the paper's Q, of shape (M, rf_chains): the DFT beams that catch the most power."""
    channel_cov = check.matrix("channel_cov", channel_cov, "(antennas, antennas)")
    antennas = len(channel_cov)
    rf_chains = check.integer("rf_chains", rf_chains, 1, antennas)
    beams = Geometry(array, antennas).matrix()
    power = np.sum(beams.conj() * (channel_cov @ beams), axis=0).real
    # Mirrored beams tie; rounding makes the choice between them the same on every machine.
    order = np.argsort(-np.round(power / power.max(), 9), kind="stable")
    return beams[:, np.sort(order[:rf_chains])]


def check_combiner(combiner: Any, antennas: int) -> Array:
    """Return the user's Q as a complex matrix with M rows and independent columns."""
    expected = f"({antennas}, RF chains), with at most {antennas} RF chains"
    q = check.matrix("combiner", combiner, expected)
    if q.shape[0] != antennas or q.shape[1] > antennas:
        raise ValueError(f"combiner has shape {q.shape}; expected {expected}")
    if (rank := np.linalg.matrix_rank(q)) < q.shape[1]:
        raise ValueError(f"combiner has rank {rank}; expected {q.shape[1]} independent columns")
    return q
