"""The detector's inner loops, and its whole Gauss–Newton method for a channel of one tap.

There no symbol meets another, unless the pulses are shaped. The symbols run innermost, so that the
loops vectorise.
"""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import equaliser, hermitian
from gpsbl.estimators.kernels.jit import inlined, kernel, subroutine
from gpsbl.estimators.kernels.pulses import filtered


def warm_up() -> None:
    """Compile what an OFDM link needs, so that its first frame does not wait for that."""
    z = np.ones((1, 1), np.complex64)
    amplify(z, np.ones(1), _zeros(1, 1))
    apply_slopes(z[0], z[0], z[0], True)
    for kind in np.complex64, np.complex128:
        equaliser.each_subcarrier(one := np.ones((1, 1, 1), kind), one)
        equaliser.unpack(equaliser.grams(one, np.ones(1)), 1.0, _zeros(1, 1)[None])
    hermitian.invert(np.ones((1, 1, 1)))


@kernel
def amplify(z: Array, powers: Array, gains: Array) -> tuple[Array, Array, Array]:
    """Return g(z), ∂g/∂z and ∂g/∂z* of (M, samples), for the curves of a `GainTable`."""
    output, a, b = np.empty_like(z), np.empty_like(z), np.empty_like(z)
    slopes = _slopes(powers, gains)
    for m in range(len(z)):
        row = m % len(gains)
        for n in range(z.shape[1]):
            output[m, n], a[m, n], b[m, n] = _curve(complex(z[m, n]), powers, gains, slopes, row)
    return output, a, b


@kernel
def apply_slopes(dz: Array, a: Array, b: Array, adjoint: bool) -> Array:
    """Return a·dz + b·dz*, or the adjoint's a*·dz + b·dz*, of flat arrays."""
    out = np.empty_like(dz)
    for n in range(len(dz)):
        out[n] = (a[n].conjugate() if adjoint else a[n]) * dz[n] + b[n] * dz[n].conjugate()
    return out


@kernel
def minimise_flat(
    start: Array,
    y: Array,
    channel: Array,
    inverse: Array,
    precision: Array,
    ridge: float,
    powers: Array,
    gains: Array,
    rounds: int,
    steps: int,
    tolerance: float,
) -> Array:
    """Do what `gauss_newton.minimise` does, for the curves of a `GainTable`."""
    users, length = start.shape
    x, trial, step = start.copy(), start.copy(), _zeros(users, length)
    cost, decrease, new_decrease = np.zeros(length), np.zeros(length), np.zeros(length)
    slopes = _slopes(powers, gains)
    for number in range(rounds + 1):
        new_cost, descent, a, b = _evaluate(
            trial, y, channel, precision, ridge, powers, gains, slopes
        )
        new_step = flat_step(descent, channel, inverse, precision, ridge, a, b, steps)
        _dot(descent, new_step, new_decrease)
        excess = 0.0
        for n in range(length):
            better = not number or new_cost[n] < cost[n]
            cost[n] = new_cost[n] if better else cost[n]
            decrease[n] = new_decrease[n] if better else decrease[n] / 4
            excess += decrease[n] - tolerance * cost[n]
            for k in range(users):
                x[k, n] = trial[k, n] if better else x[k, n]
                step[k, n] = new_step[k, n] if better else _scaled(0.25, step[k, n])
                trial[k, n] = x[k, n] + step[k, n]
        if excess <= 0 and number < rounds:
            return trial
    return x


@kernel
def flat_step(
    descent: Array,
    channel: Array,
    inverse: Array,
    precision: Array,
    ridge: float,
    a: Array,
    b: Array,
    steps: int,
) -> Array:
    """Do what `gauss_newton.conjugate_gradients` does, for chains of the given `precision`."""
    users, length = descent.shape
    step, direction = _zeros(users, length), _zeros(users, length)
    left, product, preconditioned = (
        _zeros(users, length),
        _zeros(users, length),
        _zeros(users, length),
    )
    error = _zeros(len(channel), length)
    size, previous, curvature = np.zeros(length), np.zeros(length), np.zeros(length)
    for k in range(users):
        for n in range(length):
            left[k, n] = descent[k, n]
    for _ in range(steps):
        _multiply(inverse, left, preconditioned)
        _dot(left, preconditioned, size)
        for k in range(users):
            for n in range(length):
                kept = size[n] / (previous[n] + 1e-300) if previous[n] else 0.0
                direction[k, n] = preconditioned[k, n] + _scaled(kept, direction[k, n])
        _multiply(channel, direction, error)
        for m in range(len(channel)):
            for n in range(length):
                dz = error[m, n]
                error[m, n] = _scaled(precision[m], a[m, n] * dz + b[m, n] * dz.conjugate())
        _backpropagate(error, channel, a, b, ridge, direction, product)
        _dot(direction, product, curvature)
        for k in range(users):
            for n in range(length):
                distance = size[n] / (curvature[n] + 1e-300)
                step[k, n] += _scaled(distance, direction[k, n])
                left[k, n] -= _scaled(distance, product[k, n])
        size, previous = previous, size
    return step


@kernel
def minimise_shaped(
    start: Array,
    y: Array,
    flat: tuple[Array, Array, Array],
    ridge: float,
    curve: tuple[Array, Array],
    pulses: tuple[Array, Array, int],
    limits: tuple[int, int, float],
) -> Array:
    """Do what `minimise_flat` does, given the `shaping`, `matched` and `tail` of `Pulses`."""
    (channel, inverse, precision), (rounds, steps, tolerance) = flat, limits
    x, trial, step, cost, decrease = start, start, start, np.inf, 0.0
    for number in range(rounds + 1):
        output, a, b = amplify(_to_waveform(trial, channel, pulses), curve[0], curve[1])
        error, new_cost = filtered(output, pulses[1], -pulses[2]), ridge * _inner(trial, trial)
        for m in range(len(y)):
            weight = np.sqrt(precision[m])
            for n in range(y.shape[1]):
                left = y[m, n] - _scaled(weight, error[m, n])
                error[m, n], new_cost = (
                    _scaled(weight, left),
                    new_cost + left.real**2 + left.imag**2,
                )
        if number and not new_cost < cost:
            step, decrease = _plus(step, -0.75, step), decrease / 4
        else:
            x, cost, previous = trial, new_cost, np.inf
            left_over = descent = _plus(_to_symbols(error, channel, a, b, pulses), -ridge, x)
            step = direction = _zeros(len(x), x.shape[1])
            for turn in range(steps):
                preconditioned = np.empty_like(x)
                _multiply(inverse, left_over, preconditioned)
                size = _inner(left_over, preconditioned)
                if turn and size <= tolerance * cost:
                    break
                direction = _plus(preconditioned, size / previous, direction)
                product = _curvature(direction, channel, precision, a, b, pulses)
                product = _plus(product, ridge, direction)
                distance, previous = size / (_inner(direction, product) + 1e-300), size + 1e-300
                step, left_over = (
                    _plus(step, distance, direction),
                    _plus(left_over, -distance, product),
                )
                if distance * size <= tolerance * cost:
                    break
            decrease = _inner(descent, step)
        trial = _plus(x, 1.0, step)
        if decrease <= tolerance * cost and number < rounds:
            return trial
    return x


@subroutine
def _to_waveform(x: Array, channel: Array, pulses: tuple[Array, Array, int]) -> Array:
    shaped = filtered(x, pulses[0], pulses[2])
    wave = np.empty((len(channel), shaped.shape[1]), np.complex128)
    _multiply(channel, shaped, wave)
    return wave


@subroutine
def _to_symbols(
    error: Array, channel: Array, a: Array, b: Array, pulses: tuple[Array, Array, int]
) -> Array:
    """Apply the Jacobian's adjoint."""
    wave = _zeros(channel.shape[1], a.shape[1])
    _backpropagate(filtered(error, pulses[0], pulses[2]), channel, a, b, 0.0, wave, wave)
    return filtered(wave, pulses[1], -pulses[2])


@subroutine
def _curvature(
    x: Array, channel: Array, precision: Array, a: Array, b: Array, pulses: tuple[Array, Array, int]
) -> Array:
    """Apply the Jacobian, the chains' precision and the Jacobian's adjoint."""
    wave = _to_waveform(x, channel, pulses)
    for m in range(len(wave)):
        for n in range(wave.shape[1]):
            dz = wave[m, n]
            wave[m, n] = _scaled(precision[m], a[m, n] * dz + b[m, n] * dz.conjugate())
    return _to_symbols(filtered(wave, pulses[1], -pulses[2]), channel, a, b, pulses)


@subroutine
def _plus(a: Array, factor: float, b: Array) -> Array:
    out = np.empty_like(a)
    for k in range(len(a)):
        for n in range(a.shape[1]):
            out[k, n] = a[k, n] + _scaled(factor, b[k, n])
    return out


@inlined
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        for n in range(a.shape[1]):
            total += a[k, n].real * b[k, n].real + a[k, n].imag * b[k, n].imag
    return total


@subroutine
def _evaluate(
    x: Array,
    y: Array,
    channel: Array,
    precision: Array,
    ridge: float,
    powers: Array,
    gains: Array,
    slopes: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return each symbol's cost at x, the direction of steepest descent, ∂g/∂z and ∂g/∂z*."""
    antennas, length = y.shape
    residual, a, b = _zeros(antennas, length), _zeros(antennas, length), _zeros(antennas, length)
    descent, cost = _zeros(len(x), length), np.zeros(length)
    _multiply(channel, x, residual)
    _dot(x, x, cost)
    for n in range(length):
        cost[n] *= ridge
    for m in range(antennas):
        weight, row = np.sqrt(precision[m]), m % len(gains)
        for n in range(length):
            output, a[m, n], b[m, n] = _curve(residual[m, n], powers, gains, slopes, row)
            left = y[m, n] - _scaled(weight, output)
            cost[n] += left.real**2 + left.imag**2
            residual[m, n] = _scaled(weight, left)
    _backpropagate(residual, channel, a, b, -ridge, x, descent)
    return cost, descent, a, b


@subroutine
def _slopes(powers: Array, gains: Array) -> Array:
    """Return ∂γ/∂|z|² above each of the `powers`."""
    slopes = _zeros(len(gains), len(powers))
    for row in range(len(gains)):
        for i in range(len(powers) - 1):
            rise = gains[row, i + 1] - gains[row, i]
            slopes[row, i] = _scaled(1 / (powers[i + 1] - powers[i]), rise)
    return slopes


@inlined
def _curve(
    z: complex, powers: Array, gains: Array, slopes: Array, row: int
) -> tuple[complex, complex, complex]:
    """Return g(z), ∂g/∂z and ∂g/∂z*."""
    power = z.real**2 + z.imag**2
    i = _segment(powers, power)
    slope = slopes[row, i] if power > powers[0] else 0j
    gain = gains[row, i] + _scaled(power - powers[i], slope)
    return z * gain, gain + _scaled(power, slope), z * z * slope


@inlined
def _segment(powers: Array, power: float) -> int:
    """Return the last point that is not above `power`, or 0. Even amplitudes need no search."""
    last = len(powers) - 1
    if not power < powers[last]:
        return last
    i = min(max(int(np.sqrt(power / powers[last]) * (last + 1)) - 1, 0), last)
    while i and powers[i] > power:
        i -= 1
    while i < last and powers[i + 1] <= power:
        i += 1
    return i


@subroutine
def _backpropagate(
    error: Array, channel: Array, a: Array, b: Array, ridge: float, x: Array, out: Array
) -> None:
    """Write Hᴴ·(a*·error + b·error*) + ridge·x, and overwrite `error`."""
    for k in range(len(x)):
        for n in range(x.shape[1]):
            out[k, n] = _scaled(ridge, x[k, n])
    for m in range(len(error)):
        for n in range(x.shape[1]):
            error[m, n] = a[m, n].conjugate() * error[m, n] + b[m, n] * error[m, n].conjugate()
        for k in range(len(x)):
            entry = channel[m, k].conjugate()
            for n in range(x.shape[1]):
                out[k, n] += entry * error[m, n]


@subroutine
def _multiply(matrix: Array, x: Array, out: Array) -> None:
    for m in range(len(out)):
        for n in range(x.shape[1]):
            out[m, n] = 0
        for k in range(len(x)):
            entry = matrix[m, k]
            for n in range(x.shape[1]):
                out[m, n] += entry * x[k, n]


@subroutine
def _dot(a: Array, b: Array, out: Array) -> None:
    for n in range(len(out)):
        out[n] = 0
    for k in range(len(a)):
        for n in range(len(out)):
            out[n] += a[k, n].real * b[k, n].real + a[k, n].imag * b[k, n].imag


@inlined
def _scaled(factor: float, z: complex) -> complex:
    """Return their product. Numba would make the factor complex first."""
    return complex(factor * z.real, factor * z.imag)


@subroutine
def _zeros(rows: int, columns: int) -> Array:
    return np.zeros((rows, columns), np.complex128)
