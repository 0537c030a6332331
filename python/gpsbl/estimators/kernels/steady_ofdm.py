"""An OFDM frame under hardware and filters that are known, as one call in single precision.

Frames are flat, (M, S·F), and so is the channel, (M, K·F). Bands and filters are of any number and
size, so their matrices lie one after another in one array, and records say where.
"""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import beam_filters
from gpsbl.estimators.kernels.fourier import Plan, transform
from gpsbl.estimators.kernels.jit import inner, kernel, subroutine
from gpsbl.estimators.kernels.lanes import (
    WIDE,
    conjugate,
    load16,
    squared,
    store16,
    summed,
    zeros16,
)
from gpsbl.estimators.kernels.matmul import multiply
from gpsbl.estimators.kernels.subcarriers import gather, scatter
from gpsbl.estimators.kernels.waves import amplify_rows

# A band has N values from `value` on, r modes from `mode` on, and these of the `Filters.systems`
# and `Filters.users`.
_RANGES = "value", "mode", "first_system", "last_system", "first_user", "last_user"
# The rest of its fields are the numbers of matrices. For its (M, r) coordinates C:
#     C = values·analysis       common posterior = (C·diag(gains[0]))·synthesis
#     S = C·whitening           in the modes of all its systems, side by side
#     X = Sᵀ·to_beams           N = the systems' inverses on X, beam by beam
#     posterior = C·passed − (N·from_beams)ᵀ·removed
# Its χ² is the sum of |C|²·gains[1], |S|²·system_weights and Re X*·N·beam_weights.
_MATRICES = ["analysis", "synthesis", "gains", "whitening", "to_beams", "from_beams", "passed"]
_MATRICES += ["removed", "system_weights", "beam_weights"]
BAND = np.dtype([(name, np.int64) for name in (*_RANGES, *_MATRICES)])


class Filters(NamedTuple):
    """The prior.

    Attributes:
        bands: Records of the type `BAND`.
        numbers: The matrices, and `shapes` each one's offset, rows, columns and row stride.
        systems: Each one's modes, and the offsets in `inverses` of the real part of its
            (modes, modes, beams) inverse and of the imaginary part; −1 if there is none.
        users: For each stretch of each band's users, its first column of the channel and the
            number of the matrix that takes the posterior there.
    """

    bands: Array
    numbers: Array
    shapes: Array
    systems: Array
    inverses: Array
    users: Array


class Hardware(NamedTuple):
    """The receiver.

    Attributes:
        places: With `weights`, the tables of `gather` for all groups side by side.
        drive: (M,), on the power of the waveform.
        curve: θ's real part and any imaginary part as rows; no rows for a linear amplifier.
        inverse_gain: The amplifier's mean, from earlier frames.
        least_slope: As a share of the mean derivative.
        settled: The rounds end once the message moves by less than this energy.
        most_rounds: Or else after so many.
    """

    places: Array
    weights: Array
    to_samples: Plan
    to_subcarriers: Plan
    drive: Array
    curve: Array
    inverse_gain: complex
    least_slope: float
    settled: float
    most_rounds: int


class Room(NamedTuple):
    """Buffers, and the results that need not outlast the next frame.

    Attributes:
        channel: The answer.
        frames: (3, M, S·F): the frame, the amplifiers' input and their output.
        values: (2, M, values): the message's and the posterior's.
        coordinates: (M, modes), for all bands.
        rows: (3, M, the most modes of a band).
        beams: Two flat arrays, each of the most modes times the most beams, and one for a system.
        antennas: (the most modes, M).
        waves: (2, `WIDE`·S, points).
        work: (3, S·points), and `sums` (M, 4, 2), for `amplify_rows`.
        gains: (M,), each amplifier's mean derivative.
        left: (M,), the energy of the message that the answer does not explain.
        figures: (bands, 2): the χ², and the energy outside the band's modes, of all antennas.
    """

    channel: Array
    frames: Array
    values: Array
    coordinates: Array
    rows: Array
    beams: Array
    antennas: Array
    waves: Array
    work: Array
    sums: Array
    gains: Array
    left: Array
    figures: Array


@kernel
def estimate(
    y: Array, hardware: Hardware, filters: Filters, room: Room, message: Array
) -> tuple[int, complex]:
    """Write the frame as a linear receiver would have had it, and the results in `room`.

    Returns the rounds, or 0 if they have not settled, and the amplifiers' Bussgang gain.
    """
    for m in range(len(y)):
        for n in range(y.shape[1]):
            room.frames[0, m, n] = y[m, n]
            message[m, n] = y[m, n] * hardware.inverse_gain
        room.gains[m] = 1
    rounds, settled, mean_gain = 0, len(hardware.curve) == 0, 1 + 0j
    while True:
        gather(message, hardware.places, hardware.weights, 0, room.values[0])
        for band in filters.bands:
            analysis = _matrix(filters, band["analysis"])
            values = _columns(room.values[0], band["value"], len(analysis))
            multiply(values, analysis, _columns(room.coordinates, band["mode"], analysis.shape[1]))
        if settled:
            break
        if rounds == hardware.most_rounds:
            return 0, mean_gain
        _signal(hardware, filters, room)
        change, mean_gain = _linearise(hardware, room, message)
        rounds, settled = rounds + 1, change < hardware.settled
    for m in range(len(y)):
        room.left[m] = _energy(message[:, : y.shape[1]], m)
    for number in range(len(filters.bands)):
        _answer(filters, number, room)
    return max(rounds, 1), mean_gain


@subroutine
def _signal(hardware: Hardware, filters: Filters, room: Room) -> None:
    """Write the amplifiers' input, under the profiles that all antennas share."""
    for band in filters.bands:
        synthesis, gains = _matrix(filters, band["synthesis"]), _matrix(filters, band["gains"])
        modes, count = synthesis.shape
        seen, means = _columns(room.coordinates, band["mode"], modes), room.rows[0][:, :modes]
        for m in range(len(seen)):
            for n in range(0, modes, WIDE):
                store16(load16(seen, m, n) * load16(gains, 0, n).real, means, m, n)
        multiply(means, synthesis, _columns(room.values[1], band["value"], count))
    signal = room.frames[1]
    for m in range(len(signal)):
        for n in range(0, signal.shape[1], WIDE):
            store16(zeros16(signal), signal, m, n)
    scatter(room.values[1], hardware.places, hardware.weights, 0, signal)


@subroutine
def _linearise(hardware: Hardware, room: Room, message: Array) -> tuple[float, complex]:
    """Replace the message by Bussgang's decomposition about the amplifiers' input.

    Returns the energy by which it has moved, and the mean gain.
    """
    y, signal, output = room.frames[0], room.frames[1], room.frames[2]
    tones, samples = len(hardware.to_samples.places), room.work.shape[1]
    for first in range(0, len(y), WIDE):
        own = slice(first, min(first + WIDE, len(y)))
        count, rows = own.stop - first, (own.stop - first) * y.shape[1] // tones
        waves, amplified = room.waves[0, :rows], room.waves[1, :rows]
        _dft(signal[own].reshape(rows, tones), hardware.to_samples, waves)
        flat, results = waves.reshape(count, samples), amplified.reshape(count, samples)
        amplify_rows(flat, hardware.drive[own], hardware.curve, room.work, results, room.sums[own])
        _dft(amplified, hardware.to_subcarriers, output[own].reshape(rows, tones))
    change, passed, whole = 0.0, 0j, 0.0
    for m in range(len(y)):
        sums, total = room.sums[m], room.sums[m, 3, 0] + 1e-300
        room.gains[m] = gain = 1 + complex(sums[0, 0], sums[0, 1]) * (1 / samples)
        inverse = gain.conjugate() * (1 / (gain.real**2 + gain.imag**2))
        slope = (1 + complex(sums[1, 0], sums[1, 1]) * (1 / total)) * inverse
        moved, powers, changes = zeros16(room.work), zeros16(room.work), zeros16(room.work)
        for n in range(0, y.shape[1], WIDE):
            z, offset = load16(signal, m, n), (load16(y, m, n) - load16(output, m, n)) * inverse
            store16(offset, output, m, n)
            moved = moved + (conjugate(z) * (offset - load16(message, m, n))).real
            powers = powers + squared(z)
        power = summed(powers) + 1e-30
        factor = 1 + (1 + summed(moved) / power) * (1 / max(slope.real, hardware.least_slope) - 1)
        for n in range(0, y.shape[1], WIDE):
            new = load16(signal, m, n) * factor + load16(output, m, n)
            changes = changes + squared(new - load16(message, m, n))
            store16(new, message, m, n)
        passed += (1 + complex(sums[2, 0], sums[2, 1]) * (1 / total)) * power
        change, whole = change + summed(changes), whole + power
    return change, passed * (1 / whole)


@subroutine
def _dft(rows: Array, plan: Plan, out: Array) -> None:
    transform(rows, plan.radices, plan.twiddles, plan.places, plan.factors, plan.picks, out)


@subroutine
def _answer(filters: Filters, number: int, room: Room) -> None:
    """Apply a band's filter over angle and delay."""
    band = filters.bands[number]
    whitening, to_beams = _matrix(filters, band["whitening"]), _matrix(filters, band["to_beams"])
    (modes, size), width = whitening.shape, to_beams.shape[1]
    seen, white = _columns(room.coordinates, band["mode"], modes), room.rows[0][:, :size]
    beams, noise = _flat(room.beams[0], 0, size, width), _flat(room.beams[1], 0, size, width)
    multiply(seen, whitening, white)
    multiply(white.T, to_beams, beams[:, :width])
    _solve(filters, band["first_system"], band["last_system"], width, room.beams)
    back, mean, less = room.antennas[:size, : len(seen)], room.rows[1], room.rows[2]
    mean, less = mean[:, :modes], less[:, :modes]
    multiply(noise[:, :width], _matrix(filters, band["from_beams"]), back)
    multiply(seen, _matrix(filters, band["passed"]), mean)
    multiply(back.T, _matrix(filters, band["removed"]), less)

    values = _columns(room.values[0], band["value"], len(_matrix(filters, band["analysis"])))
    outside = 0.0
    for m in range(len(seen)):
        left = zeros16(room.work)
        for n in range(0, modes, WIDE):
            own = load16(mean, m, n) - load16(less, m, n)
            store16(own, mean, m, n)
            left = left + squared(load16(seen, m, n) - own)
        room.left[m] += summed(left) - _energy(seen, m)
        outside += _energy(values, m) - _energy(seen, m)
    room.figures[number, 0] = (
        _weighted(seen, seen, _matrix(filters, band["gains"]), 1)
        + _weighted(white, white, _matrix(filters, band["system_weights"]), 0)
        + _weighted(beams[:, :width], noise[:, :width], _matrix(filters, band["beam_weights"]), 0)
    )
    room.figures[number, 1] = outside
    for user in range(band["first_user"], band["last_user"]):
        outputs = _matrix(filters, filters.users[user, 1])
        out = _columns(room.channel, filters.users[user, 0], outputs.shape[1])
        for m in range(0, len(mean), 8):  # The channel is written in few streams at a time.
            multiply(mean[m : m + 8], outputs, out[m : m + 8])


@subroutine
def _solve(filters: Filters, first: int, last: int, width: int, beams: Array) -> None:
    """Apply some systems' inverses to the first row of `beams`, and write the second."""
    start = 0
    for system in range(first, last):
        size = filters.systems[system, 0]
        seen = _flat(beams[0], start, size, width).reshape(1, size, width)
        for part in range(2 if filters.systems[system, 2] >= 0 else 1):
            inverse = _flat(filters.inverses, filters.systems[system, 1 + part], size**2, width)
            out = _flat(beams[1 + part], start, size, width).reshape(1, size, width)
            beam_filters.apply(inverse.reshape(size, size, width), seen, out)
            for n in range(start, start + part * size * width):
                beams[1, n] += 1j * beams[2, n]
        start += size * width


@subroutine
def _flat(numbers: Array, offset: int, rows: int, columns: int) -> Array:
    return numbers[offset : offset + rows * columns].reshape(rows, columns)


@subroutine
def _matrix(filters: Filters, number: int) -> Array:
    shape = filters.shapes[number]
    return _flat(filters.numbers, shape[0], shape[1], shape[3])[:, : shape[2]]


@subroutine
def _columns(rows: Array, first: int, count: int) -> Array:
    return rows[:, first : first + count]


@inner
def _energy(rows: Array, row: int) -> float:
    total = squared(zeros16(rows))
    for n in range(0, rows.shape[1], WIDE):
        total = total + squared(load16(rows, row, n))
    return float(summed(total))


@inner
def _weighted(first: Array, second: Array, weights: Array, row: int) -> float:
    """Return the sum of Re first*·second, with a weight for each column."""
    total = squared(zeros16(first))
    for m in range(len(first)):
        for n in range(0, first.shape[1], WIDE):
            product = (conjugate(load16(first, m, n)) * load16(second, m, n)).real
            total = total + product * load16(weights, row, n).real
    return float(summed(total))
