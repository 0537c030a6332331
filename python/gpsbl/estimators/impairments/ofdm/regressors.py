"""The regressors of the amplifier's curve, as they show beside the paths and the transmitters.

Each is the waveform z times a function of its power p: the curve's terms, then its slope and j
times its gain, which are what the channel's scale and phase move. With u = p/(p + KNEE) and
t = 2u − 1 the gain is 1 + θ₀·p + u·f(t), so all are sums of 1, p and the u·tᵏ.
"""

from collections.abc import Iterator

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace
from gpsbl.estimators.kernels.rows import by_row, energies, products
from gpsbl.estimators.kernels.samples import KNEE, TERMS

# Takes the regressors to those of the real unknowns: Re θ, Im θ, the scale and the phase.
_UNKNOWNS = np.insert(np.eye(TERMS + 2, dtype=complex), TERMS, 1j * np.eye(TERMS, TERMS + 2), 0)


def as_sums(theta: Array, cubic: bool) -> Array:
    """Return each regressor's factors on 1, p and as many of the u·tᵏ as are needed.

    The slope is the gain plus 2p times its derivative. A `cubic` has no terms but the first.
    """
    rows = np.eye(TERMS + 2, k=1, dtype=complex)
    rows[1:] *= not cubic
    rows[-2:, 0], rows[-2:, 1:-1], rows[-2:, -1] = 1, theta, 0
    rows[-2, 1] *= 3
    rows[-1] *= 1j
    if not (f := theta[1:]).any():
        return rows[:, : 2 if cubic else -1]
    rows[-2, 2:] += np.convolve([1, -1], f + np.convolve([1, 1], f[1:] * np.arange(1, len(f))))
    return rows


def outside_paths(
    span: DelaySubspace, z: Array, factor: complex, drive: Array, count: int
) -> tuple[Array, Array]:
    """Return what no path explains of the whitened z·p, z·u, z·u·t and so on, and Σ |z|²·each.

    z is the span's signal times `factor`. The frames are (count, M, S, F), of which the last is
    left free. The sums are (count, M), and begin with that of |z|² alone.
    """
    weights, waveform = span.posterior.message.weights * span.waveform.energy, span.waveform
    outside, sums = np.empty((count, *z.shape), z.dtype), np.empty((count, len(z)))
    sums[0], known = energies(z) * weights, z.dtype == span.signal.dtype
    if known:
        scale = drive * (factor * abs(factor) ** 2)
        outside[0] = by_row(span.cubic_outside, scale)
        sums[1] = (products(z, span.cubic) * scale).real * weights
    if count > 1 + known:
        wave = span.wave * factor if known else waveform.of(z)
        white, power = span.sources.whitened(wave), wave.real**2 + wave.imag**2
        columns = _times_terms(white, power * drive.astype(power.dtype)[:, None, None], known)
        for index, column in zip(range(1 + known, count), columns, strict=False):
            sums[index] = products(white, column).real
            outside[index - 1] = span.posterior.outside(waveform.subcarriers(column))
    return outside, sums


def _times_terms(wave: Array, power: Array, from_second: bool) -> Iterator[Array]:
    if not from_second:
        yield wave * power
    u = power / (power + KNEE)
    column, t = wave * u, (2 * u - 1).astype(wave.dtype)
    while True:
        yield column
        column *= t


def real_equations(gram: Array, gradient: Array) -> Array:
    """Return the `normal_equations`, of the regressors' products with each other and the rest."""
    normal = np.zeros((len(_UNKNOWNS) + 1,) * 2)
    normal[:-1, :-1] = (_UNKNOWNS.conj() @ gram @ _UNKNOWNS.T).real / 2
    normal[-1, :-1] = (_UNKNOWNS.conj() @ gradient).real
    return normal + normal.T
