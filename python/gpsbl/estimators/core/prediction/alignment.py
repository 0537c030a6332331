"""The common phase and the timing offset by which one frame's channel differs from another's."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.channels import compare

# Timing offsets are sought within so many times the band's resolution, in steps of the second.
_REACH, _STEP = 8, 0.25


class Match(NamedTuple):
    """How a channel compares with a reference, by means over their entries.

    Attributes:
        shift: That which takes the reference nearest to the channel.
        product: Their product under that shift.
        power: The reference's.
        distance: Their squared difference without any shift.
    """

    shift: Array
    product: float
    power: float
    distance: float

    def aligned(self, power: float) -> float:
        """Return the squared difference that no shift removes, for a channel of that power."""
        return max(power + self.power - 2 * self.product, 1e-6 * power)


class Alignment:
    """A shift is (phase, timing offset): radians at the band's centre, and samples.

    Args:
        frequencies: (F,), in radians a sample. One carrier has zeros, and so no timing offset.

    Attributes:
        bandwidth: Their RMS, which turns a timing offset into the radians that it is worth.
    """

    def __init__(self, frequencies: Array) -> None:
        centred = frequencies - frequencies.mean()
        self._frequencies, self.bandwidth = centred.astype(np.float32), float(centred.std())
        self._step = float(_STEP * 2 * np.pi / np.ptp(centred)) if centred.any() else 0.0
        steps = round(_REACH / _STEP) if self._step else 0
        offsets = np.arange(-steps, steps + 1) * self._step
        self._search = np.exp(1j * np.outer(offsets, centred)).astype(np.complex64)
        self._work = np.empty((2, len(centred)), np.complex64)

    def response(self, shift: Array) -> Array:
        """Return the (F,) by which a shift multiplies a channel."""
        angles = np.float32(shift[0] % math.tau) - np.float32(shift[1]) * self._frequencies
        response = np.empty(len(angles), np.complex64)
        response.real, response.imag = np.cos(angles), np.sin(angles)
        return response

    def __call__(self, channel: Array, reference: Array) -> Match:
        """Compare two contiguous (M, F) channels in single precision."""
        total, offset, energy, distance = compare(
            channel, reference, self._frequencies, self._search, self._step, self._work
        )
        means = (float(x) / channel.size + 1e-20 for x in (abs(total), energy, distance))
        return Match(np.array([cmath.phase(total), offset]), *means)
