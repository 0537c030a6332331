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
        shaping: Those as `filtered` takes them, and so is `matched`.
    """

    def __init__(self, roll_off: float, tail: int = PULSE_REACH) -> None:
        phases = (np.arange(PHASES)[:, None] - (PHASES - 1) / 2) / PHASES
        time = np.arange(-PULSE_REACH, PULSE_REACH + 1) + phases
        self.taps, self.tail = root_raised_cosine(time, check_roll_off(roll_off)), tail
        self.shaping, self.matched = self.taps[:, None, ::-1].copy(), self.taps[None] / PHASES

    def waveform(self, symbols: Array) -> Array:
        """Return that of (..., N) symbols, at the same power."""
        return _filtered(symbols, self.shaping, self.tail)

    def symbols(self, waveform: Array) -> Array:
        """Return the matched filter's output. It is the adjoint of `waveform`, over `PHASES`."""
        return _filtered(waveform, self.matched, -self.tail)

    def overlap(self, length: int) -> Array:
        """Return the share of each symbol's pulse that meets the pulses of symbols beyond these."""
        beyond = np.pad(np.zeros(length), 2 * PULSE_REACH, constant_values=1)
        runs = [np.convolve(beyond, np.convolve(p, p[::-1]), "valid") for p in self.taps**2]
        return np.mean(runs, axis=0)


def _filtered(values: Array, taps: Array, longer: int) -> Array:
    rows = np.ascontiguousarray(values, np.complex128).reshape(-1, values.shape[-1])
    return filtered(rows, taps, longer).reshape(*values.shape[:-1], -1)


@kernel
def filtered(values: Array, taps: Array, longer: int) -> Array:
    """Return Σ taps[i, j, k]·(run j of each row)[n + k] as run i, `longer` on either side."""
    (outputs, inputs, width), count = taps.shape, len(values)
    rows = values.view(np.float64).reshape(count, inputs, -1)
    size, first = rows.shape[2] + 4 * longer, 2 * longer + width - 1
    out, padded = np.empty((count, outputs, size)), np.zeros((inputs, size + 2 * width + 2 * WIDE))
    for r in range(count):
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
    return out.reshape(count, -1).view(np.complex128)
