"""Passes over a frame behind known amplifiers, in single precision, with an antenna in each lane.

So the antennas are the last axis of every array here, padded with silent ones. A frame has N
samples, and the amplifiers' waveform T: the same ones, unless the pulses are shaped.
"""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inlined, inner
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    Lanes,
    conjugate,
    larger,
    load16,
    paired,
    root,
    squared,
    store16,
    summed,
    zeros16,
)
from gpsbl.estimators.kernels.matmul import multiply
from gpsbl.estimators.kernels.pulses import EXPLAINED
from gpsbl.estimators.kernels.samples import KNEE, STEEPEST, TERMS

# The planes of `Room.frame`: the samples, the model without amplifiers, its residual, one spare.
Y, Z, RESIDUAL, SPARE = range(4)
# Those of `Room.wave`: the amplifiers' input; their derivatives a = ∂g/∂z and b = ∂g/∂z*, and the
# root of the sample's weight, which is a factor of both; and one spare.
WAVE, A, B, ROOT, WORK = range(5)
# Those of `Room.columns`: a channel, Jᴴ·residual there, least squares, and two spares.
CHANNEL, GRADIENT, PLAIN, INSIDE, CUBIC = range(5)
# Keeps a silent sample from dividing by zero.
_TINY = 1e-30


class Pilots(NamedTuple):
    """Orthogonal pilots P, as factors from the left.

    Attributes:
        sent: (N, S), Pᵀ, and `inverse` its pseudo-inverse.
        wave: (T, S), their waveform, and `adjoint` its adjoint, times N/T.
        energy: (S,), that of each row of P.
        shaping: (T, N), from symbols to the waveform, and `matched` back. Empty if T is N.
        overlap: (N,), as in `Pulses`.
    """

    sent: Array
    inverse: Array
    wave: Array
    adjoint: Array
    energy: Array
    shaping: Array
    matched: Array
    overlap: Array


class Room(NamedTuple):
    """The amplifiers' `theta` and `drive`, which is 0 for padding, and all the passes' arrays."""

    theta: Array
    drive: Array
    frame: Array
    wave: Array
    columns: Array
    jacobian: Array
    system: Array


@inner
def _filter(matrix: Array, values: Array, out: Array) -> None:
    if matrix.size:
        multiply(matrix, values, out)
        return
    for n in range(len(out)):
        for m in range(0, out.shape[1], WIDE):
            store16(load16(values, n, m), out, n, m)


@inlined
def _dot(first: Lanes, second: Lanes) -> Lanes:
    return first.real * second.real + first.imag * second.imag


@inlined
def _sum(values: Lanes) -> float:
    """Return the sum over real lanes, in double precision."""
    return np.float64(summed(values))  # type: ignore[return-value]


@inner
def _amplify(theta: Array, drive: Array, wave: Array) -> None:
    """Write the derivatives, as `samples.wirtinger` has them, and g(z) − z as the spare."""
    for t in range(wave.shape[1]):
        for m in range(0, drive.size, WIDE):
            z = load16(wave, WAVE, t, m)
            p = load16(drive, m) * squared(z)
            u, f = p / (p + KNEE), zeros16(theta)
            centred, derivative = 2 * u - 1, f
            for k in range(TERMS - 1, 0, -1):
                derivative, f = derivative * centred + f, f * centred + theta[k]
            gain = theta[0] * p + u * f
            rise = theta[0] * p + u * (1 - u) * (f + 2 * u * derivative)
            weight = STEEPEST / root(larger(squared(1 + gain + 2 * rise), STEEPEST**2))
            store16(z * gain, wave, WORK, t, m)
            store16((1 + gain + rise) * weight, wave, A, t, m)
            store16(rise * (z * z) * (weight / (squared(z) + _TINY)), wave, B, t, m)
            store16(paired(weight, 0 * weight), wave, ROOT, t, m)


@inner
def _leave_out_data(overlap: Array, level: float, wave: Array, residual: Array) -> None:
    """Do what `ShapedPoint.residual` does."""
    for m in range(0, residual.shape[1], WIDE):
        distortion = zeros16(overlap)
        for t in range(wave.shape[1]):
            distortion = distortion + squared(load16(wave, WAVE, t, m) * load16(wave, B, t, m))
        for n in range(overlap.size):
            left, most = load16(residual, n, m), distortion * (overlap[n] / wave.shape[1])
            mixed = most - larger(most - larger(squared(left) - EXPLAINED * level, 0.0), 0.0)
            store16(left / root(1 + mixed / level), residual, n, m)


@inner
def evaluate(pilots: Pilots, room: Room, level: float) -> tuple[float, float]:
    """Write the model at the room's channel, its residual and the gradient, under a noise `level`.

    Returns the Newton factor on the channel's scale, and the mean of |a|² + |b|².
    """
    frame, wave, columns, drive = room.frame, room.wave, room.columns, room.drive
    multiply(pilots.sent, columns[CHANNEL], frame[Z])
    multiply(pilots.wave, columns[CHANNEL], wave[WAVE])
    _amplify(room.theta, drive, wave)
    _filter(pilots.matched, wave[WORK], frame[SPARE])
    for n in range(frame.shape[1]):
        for m in range(0, drive.size, WIDE):
            output = load16(frame, Z, n, m) + load16(frame, SPARE, n, m)
            store16(load16(frame, Y, n, m) - output, frame, RESIDUAL, n, m)
    if pilots.overlap.size:
        _leave_out_data(pilots.overlap, level, wave, frame[RESIDUAL])
    _filter(pilots.shaping, frame[RESIDUAL], wave[WORK])
    force = curvature = power_gain = count = zeros16(drive)
    for t in range(wave.shape[1]):
        for m in range(0, drive.size, WIDE):
            z, a, b = load16(wave, WAVE, t, m), load16(wave, A, t, m), load16(wave, B, t, m)
            left = load16(wave, WORK, t, m) * load16(wave, ROOT, t, m).real
            pulled, there = conjugate(a) * left + b * conjugate(left), load16(drive, m)
            there = there / (there + _TINY)
            store16(pulled, wave, WORK, t, m)
            force, curvature = (
                force + _dot(z, pulled),
                curvature + squared(a * z + b * conjugate(z)),
            )
            power_gain, count = power_gain + (squared(a) + squared(b)) * there, count + there
    multiply(pilots.adjoint, wave[WORK], columns[GRADIENT])
    return 1 + _sum(force) / (_sum(curvature) + _TINY), _sum(power_gain) / _sum(count)


@inner
def _write_systems(pilots: Pilots, room: Room, ridge: float) -> None:
    """Write each antenna's JᵀJ + ridge, in the parts of its entries, and the gradient beside it."""
    wave, jacobian, system, size = room.wave, room.jacobian, room.system, len(room.jacobian)
    for i in range(size):
        for t in range(wave.shape[1]):
            change = pilots.wave[t, i // 2] * (1j if i % 2 else 1 + 0j)
            for m in range(0, room.drive.size, WIDE):
                a, b = load16(wave, A, t, m), load16(wave, B, t, m)
                store16(a * change + b * change.conjugate(), wave, WORK, t, m)
        _filter(pilots.matched, wave[WORK], jacobian[i])
        for m in range(0, room.drive.size, WIDE):
            gradient = load16(room.columns, GRADIENT, i // 2, m)
            store16(gradient.imag if i % 2 else gradient.real, system, i, size, m)
            for j in range(i + 1):
                total = zeros16(system) + ridge * (i == j)
                for n in range(jacobian.shape[1]):
                    total = total + _dot(load16(jacobian, i, n, m), load16(jacobian, j, n, m))
                store16(total, system, i, j, m)
                store16(total, system, j, i, m)


@inner
def _invert(system: Array) -> None:
    """Invert each lane in place by Gauss–Jordan elimination, and solve for the further column."""
    size, width, antennas = system.shape
    for m in range(0, antennas, WIDE):
        for k in range(size):
            pivot = 1 / load16(system, k, k, m)
            store16(zeros16(system) + 1, system, k, k, m)
            for j in range(width):
                store16(load16(system, k, j, m) * pivot, system, k, j, m)
            for i in range(size):
                if i != k:
                    factor = load16(system, i, k, m)
                    store16(zeros16(system), system, i, k, m)
                    for j in range(width):
                        rest = load16(system, i, j, m) - factor * load16(system, k, j, m)
                        store16(rest, system, i, j, m)


@inner
def newton_step(pilots: Pilots, room: Room, ridge: float, antennas: int, variance: Array) -> float:
    """Move the channel by each antenna's own Gauss–Newton step from where it was evaluated.

    Writes each column's mean `variance` there, for unit noise. Returns the mean over the antennas
    of the step's length to the fourth power, which is about the next step's squared length.
    """
    columns, system, count = room.columns, room.system, variance.size
    _write_systems(pilots, room, ridge)
    _invert(system)
    following = zeros16(system)
    for m in range(0, antennas, WIDE):
        length = zeros16(system)
        for s in range(count):
            real, imag = (
                load16(system, 2 * s, 2 * count, m),
                load16(system, 2 * s + 1, 2 * count, m),
            )
            store16(load16(columns, CHANNEL, s, m) + paired(real, imag), columns, CHANNEL, s, m)
            length = length + real * real + imag * imag
        following = following + length * length
    for s in range(count):
        total = 0.0
        for m in range(antennas):
            total += system[2 * s, 2 * s, m] + system[2 * s + 1, 2 * s + 1, m]
        variance[s] = total / (2 * antennas)
    return _sum(following) / antennas


@inner
def leftover(pilots: Pilots, room: Room) -> tuple[float, float, float, complex, float, float]:
    """Return what the model leaves where it was last evaluated.

    That is the size of the Bussgang gain and the residual's energy. Then, outside the pilots' span:
    that energy, the cubic's product with it, the cubic's energy, and the loudest chain's energy.
    """
    frame, wave, columns = room.frame, room.wave, room.columns
    for t in range(wave.shape[1]):
        for m in range(0, room.drive.size, WIDE):
            z = load16(wave, WAVE, t, m)
            store16(z * squared(z), wave, WORK, t, m)
    _filter(pilots.matched, wave[WORK], frame[SPARE])
    for row in range(2):
        multiply(pilots.inverse, frame[RESIDUAL + row], columns[INSIDE + row])
    signal = energy = outside = cubic_energy = zeros16(room.drive)
    output = match = zeros16(frame)
    chains = room.system[0, 0]
    for m in range(0, chains.size, WIDE):
        own = zeros16(chains)
        for n in range(frame.shape[1]):
            z, left = load16(frame, Z, n, m), load16(frame, RESIDUAL, n, m)
            cubic, own = load16(frame, SPARE, n, m), own + squared(left)
            output = output + conjugate(z) * (load16(frame, Y, n, m) - left)
            signal, cubic_energy = signal + squared(z), cubic_energy + squared(cubic)
            match = match + conjugate(cubic) * left
        energy = energy + own
        for s in range(pilots.energy.size):
            left, cubic = load16(columns, INSIDE, s, m), load16(columns, CUBIC, s, m)
            own = own - pilots.energy[s] * squared(left)
            cubic_energy = cubic_energy - pilots.energy[s] * squared(cubic)
            match = match - pilots.energy[s] * (conjugate(cubic) * left)
        store16(own, chains, m)
        outside = outside + own
    loudest = 0.0
    for m in range(chains.size):
        loudest = max(loudest, chains[m])
    gain = abs(summed(output)) / (_sum(signal) + _TINY)
    return gain, _sum(energy), _sum(outside), summed(match) + 0j, _sum(cubic_energy), loudest


@inner
def fault_energies(room: Room) -> tuple[float, float, float]:
    """Return the residual's energy along the chains' DC, their images, and the loudest beam."""
    frame, columns, antennas, length = (
        room.frame,
        room.columns,
        room.drive.size,
        room.frame.shape[1],
    )
    constants = images = zeros16(room.drive)
    for m in range(0, antennas, WIDE):
        constant = image = zeros16(frame)
        heard = zeros16(room.drive) + _TINY
        for n in range(length):
            z, left = load16(frame, Z, n, m), load16(frame, RESIDUAL, n, m)
            constant, image, heard = constant + left, image + z * left, heard + squared(z)
        constants, images = constants + squared(constant) / length, images + squared(image) / heard
    loudest = 0.0
    for s in range(columns.shape[1]):
        strength, energy = zeros16(room.drive) + _TINY, 0.0
        for m in range(0, antennas, WIDE):
            strength = strength + squared(load16(columns, CHANNEL, s, m))
        for n in range(length):
            beam = zeros16(frame)
            for m in range(0, antennas, WIDE):
                beam = beam + conjugate(load16(columns, CHANNEL, s, m)) * load16(
                    frame, RESIDUAL, n, m
                )
            total = summed(beam)
            energy += total.real**2 + total.imag**2
        loudest = max(loudest, energy / summed(strength))
    return _sum(constants), _sum(images), loudest
