"""From symbols to the waveform of their pulses, on which an amplifier acts, and back."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import kernel
from gpsbl.estimators.kernels.lanes import WIDE, load16, store16, zeros16
from gpsbl.model.pulse import PULSE_REACH, check_roll_off, root_raised_cosine

# Values a symbol. Up to a roll-off of a half, no third-order product then aliases into the band.
PHASES = 3
# Up to so many times its variance, a sample's residual is put down to the noise alone.
EXPLAINED = 2.0


class Pulses:
    """Root-raised-cosine pulses and their matched filter, along the last axis.

    A waveform has `PHASES` runs of one value a symbol, each a little later than the last. It goes
    on for `tail` symbols before the first and after the last.

    Attributes:
        taps: (PHASES, 2·PULSE_REACH + 1), the pulse at the instants of each run.
    """

    def __init__(self, roll_off: float, tail: int = PULSE_REACH) -> None:
        phases = (np.arange(PHASES)[:, None] - (PHASES - 1) / 2) / PHASES
        time = np.arange(-PULSE_REACH, PULSE_REACH + 1) + phases
        self.taps, self.tail = root_raised_cosine(time, check_roll_off(roll_off)), tail
        self._shaping, self._matched = self.taps[:, None, ::-1].copy(), self.taps[None] / PHASES

    def waveform(self, symbols: Array) -> Array:
        """Return that of (..., N) symbols, at the same power."""
        return _filtered(symbols, self._shaping, self.tail)

    def symbols(self, waveform: Array) -> Array:
        """Return the matched filter's output. It is the adjoint of `waveform`, over `PHASES`."""
        return _filtered(waveform, self._matched, -self.tail)

    def overlap(self, length: int) -> Array:
        """Return the share of each symbol's pulse that meets the pulses of symbols beyond these."""
        beyond = np.pad(np.zeros(length), 2 * PULSE_REACH, constant_values=1)
        runs = [np.convolve(beyond, np.convolve(p, p[::-1]), "valid") for p in self.taps**2]
        return np.mean(runs, axis=0)


def _filtered(values: Array, taps: Array, longer: int) -> Array:
    (outputs, inputs, _), lead = taps.shape, values.shape[:-1]
    rows = np.ascontiguousarray(values, np.complex128).reshape(
        -1, inputs, values.shape[-1] // inputs
    )
    out = np.empty((len(rows), outputs, rows.shape[2] + 2 * longer), np.complex128)
    _convolve(rows.view(np.float64), taps, out.view(np.float64))
    return out.reshape(*lead, -1)


@kernel
def _convolve(rows: Array, taps: Array, out: Array) -> None:
    """Write out[r, i, n] = Σ taps[i, j, k]·rows[r, j, n + k], all centred, for pairs of reals."""
    (outputs, inputs, width), size = taps.shape, out.shape[2]
    padded = np.zeros((inputs, size + 2 * width + 2 * WIDE))
    first = (size - rows.shape[2]) // 2 + width - 1
    for r in range(len(rows)):
        for j in range(inputs):
            for n in range(0, rows.shape[2], WIDE):
                store16(load16(rows, r, j, n), padded, j, first + n)
        for i in range(outputs):
            for n in range(0, size, 2 * WIDE):
                low = high = zeros16(padded)
                for j in range(inputs):
                    for k in range(width):
                        low = low + taps[i, j, k] * load16(padded, j, n + 2 * k)
                        high = high + taps[i, j, k] * load16(padded, j, n + 2 * k + WIDE)
                store16(low, out, r, i, n)
                if n + WIDE < size:
                    store16(high, out, r, i, n + WIDE)
