"""A whole frame under hardware that is known, as one call on arrays that are made once.

These are the rounds of `core.loop` at rest. `advance` takes them from one call of the prior to the
next. `estimate` calls a lattice's prior between those, and Python calls any other.
"""

import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels import antenna_lanes as passes
from gpsbl.estimators.kernels import chain_scores, columns
from gpsbl.estimators.kernels.antenna_lanes import CHANNEL, GRADIENT, PLAIN, Pilots, Room, Y
from gpsbl.estimators.kernels.jit import inlined, inner, kernel, spliced
from gpsbl.estimators.kernels.matmul import multiply
from gpsbl.estimators.kernels.paths import Grid
from gpsbl.estimators.kernels.search import find_paths

# What `advance` has to say: the frame is not steady, it is done, or the prior is to answer the
# message; from the last paths on, or without them.
UNSTEADY, DONE, DENOISE, DENOISE_ANEW = range(4)
# The planes of `Belief.channels`, and the rows of `Belief.columns`.
NOISY, MEAN, DIFFUSE, LAST, LEAST_SQUARES = range(5)
VARIANCE, DIVERGENCE, FAINT, POSTERIOR_VAR, POWER, ERROR, LEFT, EXPECTED = range(8)
# The places in `Belief.state`: the rounds so far, whether they go antenna by antenna, the last
# margin's share of the noise, and from `FIGURES` on the fields of `Figures`.
ROUNDS, RICH, EXCESS, FIGURES = range(4)

# A frame that takes more rounds or Newton steps than this is not steady.
_MOST_ROUNDS = 6
# Newton steps converge quadratically. They end when the next would add about this share of the
# error, for a curve that is about as sharp as the signal is strong.
_SETTLED = 0.5
# The precision of a prior that says next to nothing of a channel of unit power.
_RIDGE = 0.02
# A column starts from its last paths if it resembles its last channel at these log odds.
_RESEMBLANCE = 7.0


class Belief(NamedTuple):
    """What passes between the rounds and the prior, in double precision.

    Attributes:
        channels: (5, M, S), the message's and the posterior's mean, `Paths.diffuse`, the mean of
            the round before, and least squares.
        columns: (8, S), the message's variance, `Posterior.divergence`, `Paths.faint`, the
            posterior's variance, the mean's power, and the arrays of
            `columns.checked_error`.
        directions: Those of `Paths`, and so are `counts`. They stay from frame to frame.
    """

    channels: Array
    columns: Array
    directions: Array
    counts: Array
    state: Array


class Rules(NamedTuple):
    """What holds for a whole rest. The engine's constants come from where they have their reasons.

    Attributes:
        noise_var: That of earlier frames, and `inverse_gain` and `factor_var` theirs too.
        rich: From this divergence on the antennas are solved one by one; always if it is negative.
        margin: The share of the last correction that is added to a message's variance.
        few_paths: Below this divergence more rounds would add `contraction` of the last change.
        change: The limit of that in `loop.settles`, and so are `excess` and `scale`.
        cost_of_faint: As for `columns.checked_error`.
    """

    noise_var: float
    inverse_gain: complex
    factor_var: float
    rich: float
    margin: float
    few_paths: float
    contraction: float
    change: float
    excess: float
    scale: float
    cost_of_faint: float


class Figures(NamedTuple):
    """What a frame that is done has shown.

    Attributes:
        divergence: The posterior's mean one, and `factor` the last Newton step in its scale.
        error: Its mean variance over its columns' summed power.
        signal: The mean power of a sample of the least-squares fit.
        mean_gain: The first result of `leftover`. The next six are the others, in parts.
        constants: The first result of `fault_energies`. The next two are the others.
        worst: The last result of `columns.checked_error`.
        weakest: The energy of the weakest column of least squares, over its noise gain.
        odd_chain: Whether a chain may be silent or a copy.
    """

    divergence: float
    factor: float
    error: float
    signal: float
    mean_gain: float
    energy: float
    outside: float
    match_real: float
    match_imag: float
    cubic_energy: float
    loudest: float
    constants: float
    images: float
    beam: float
    worst: float
    weakest: float
    odd_chain: float


@kernel
def estimate(
    grid: Grid,
    pilots: Pilots,
    room: Room,
    belief: Belief,
    rules: Rules,
    y: Array,
    level: float,
    first_level: float,
) -> int:
    """Take all rounds under a lattice's prior, and return `DONE` or `UNSTEADY`."""
    channels, figures = belief.channels, belief.columns
    found = channels[MEAN], channels[DIFFUSE], figures[DIVERGENCE], figures[FAINT]
    noisy, variance, status = channels[NOISY], figures[VARIANCE], DENOISE
    with_diffuse = len(y) > 0  # For a literal True, Numba would compile the prior once more.
    while status >= DENOISE:
        status = advance(pilots, room, belief, rules, y, level, first_level)
        if status == DENOISE_ANEW:
            _forget_paths(noisy, channels[MEAN], belief.counts)
        if status >= DENOISE:
            find_paths(grid, noisy, variance, with_diffuse, belief.directions, belief.counts, found)
    return status


@inner
def _forget_paths(noisy: Array, last: Array, counts: Array) -> None:
    """Drop the paths of each column that is not like the last posterior's."""
    chance = 1 - math.exp(-_RESEMBLANCE / max(len(noisy) - 1, 1))
    for s in range(counts.size):
        product, new, old = 0j, 0.0, 0.0
        for m in range(len(noisy)):
            product += noisy[m, s] * last[m, s].conjugate()
            new, old = new + _power(noisy[m, s]), old + _power(last[m, s])
        counts[s] *= _power(product) > chance * new * old


@kernel
def advance(
    pilots: Pilots,
    room: Room,
    belief: Belief,
    rules: Rules,
    y: Array,
    level: float,
    first_level: float,
) -> int:
    """Go on to the next message, or to the end. Set the state's `ROUNDS` to −1 for a new frame.

    `level` is the noise's, and `first_level` that of a first message, which holds distortion too.
    """
    channels, figures, state = belief.channels, belief.columns, belief.state
    state[ROUNDS] += 1
    if not state[ROUNDS]:
        _least_squares(pilots, room, y, channels[LEAST_SQUARES])
        if state[RICH] or rules.rich < 0:
            return _by_antenna(pilots, room, belief, rules.inverse_gain, level)
        _to_belief(room.columns[PLAIN], channels[NOISY])
        for s in range(pilots.energy.size):
            figures[VARIANCE, s] = first_level / pilots.energy[s]
        return DENOISE_ANEW

    inside, variance, divergence = columns.bounded(figures[DIVERGENCE], figures[VARIANCE], len(y))
    error = change = 0.0
    for s, distance in enumerate(columns.distances(channels[MEAN], channels[LAST], 1 + 0j)):
        figures[DIVERGENCE, s], figures[POSTERIOR_VAR, s] = inside[s], variance[s]
        error, change = error + variance[s], change + distance
    change *= (rules.contraction if divergence < rules.few_paths else 1.0) / error
    first, inverted = state[ROUNDS] == 1, state[RICH] or rules.rich < 0
    gain = rules.inverse_gain if first and not inverted else 1 + 0j
    _to_room(channels[MEAN], gain, room.columns[CHANNEL])
    factor = passes.evaluate(pilots, room, level)[0]
    small_step = (factor - 1) ** 2 < rules.scale * (error / variance.size + rules.factor_var)
    settled = not first and change < rules.change and state[EXCESS] < rules.excess and small_step
    state[RICH] = divergence > rules.rich
    if inverted or settled:
        _conclude(pilots, room, belief, rules, y, divergence, factor)
        return DONE
    if state[RICH]:
        return _by_antenna(pilots, room, belief, rules.inverse_gain, level)
    if state[ROUNDS] > _MOST_ROUNDS:
        return UNSTEADY
    return _by_paths(pilots, room, belief, gain * factor, level, rules.margin)


@inlined
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@inner
def _to_room(values: Array, factor: complex, lanes: Array) -> None:
    for n in range(values.shape[1]):
        for m in range(len(values)):
            lanes[n, m] = values[m, n] * factor


@inner
def _to_belief(lanes: Array, values: Array) -> None:
    for n in range(values.shape[1]):
        for m in range(len(values)):
            values[m, n] = lanes[n, m]


@inner
def _least_squares(pilots: Pilots, room: Room, y: Array, plain: Array) -> None:
    _to_room(y, 1 + 0j, room.frame[Y])
    multiply(pilots.inverse, room.frame[Y], room.columns[PLAIN])
    _to_belief(room.columns[PLAIN], plain)


@inner
def _by_antenna(pilots: Pilots, room: Room, belief: Belief, gain: complex, level: float) -> int:
    """Undo each antenna's curve on its own, which in a rich channel needs no prior."""
    channels, variance = belief.channels, belief.columns[VARIANCE]
    _to_room(channels[LEAST_SQUARES], gain, room.columns[CHANNEL])
    for _ in range(_MOST_ROUNDS):
        passes.evaluate(pilots, room, level)
        following = passes.newton_step(pilots, room, _RIDGE * level, channels.shape[1], variance)
        error = 0.0
        for s in range(variance.size):
            variance[s] *= level
            error += variance[s] / variance.size
        if following < _SETTLED * error:
            _to_belief(room.columns[CHANNEL], channels[NOISY])
            return DENOISE_ANEW
    return UNSTEADY


@inner
def _by_paths(
    pilots: Pilots, room: Room, belief: Belief, gain: complex, level: float, margin: float
) -> int:
    """Take `mean_field_step` from gain·mean, in which the antennas share one curvature."""
    channels, variance, antennas = (
        belief.channels,
        belief.columns[VARIANCE],
        belief.channels.shape[1],
    )
    _to_room(channels[MEAN], gain, room.columns[CHANNEL])
    power_gain, noise, added = passes.evaluate(pilots, room, level)[1], 0.0, 0.0
    for s in range(variance.size):
        inverse, moved = 1 / (power_gain * pilots.energy[s]), 0.0
        for m in range(antennas):
            channels[LAST, m, s] = channels[MEAN, m, s] * gain
            new = channels[LAST, m, s] + room.columns[GRADIENT, s, m] * inverse
            moved += _power(new - channels[NOISY, m, s] * gain) * (margin / antennas)
            channels[NOISY, m, s] = new
        variance[s] = level * inverse + moved
        noise, added = noise + level * inverse, added + moved
    belief.state[EXCESS] = added / noise
    return DENOISE if added < math.inf else UNSTEADY


@spliced
def _conclude(
    pilots: Pilots,
    room: Room,
    belief: Belief,
    rules: Rules,
    y: Array,
    divergence: float,
    factor: float,
) -> None:
    """Write the `Figures`, and the rest of the belief's columns."""
    figures, mean, plain = belief.columns, belief.channels[MEAN], belief.channels[LEAST_SQUARES]
    error, left, expected, worst = columns.checked_error(
        mean,
        belief.channels[NOISY],
        figures[VARIANCE],
        figures[DIVERGENCE],
        figures[FAINT],
        rules.cost_of_faint,
    )
    heard, power = columns.distances(plain, plain, 0j), columns.distances(mean, mean, 0j)
    noise_gain, levels, weakest, row_noise = np.empty_like(heard), np.empty(len(y)), math.inf, 0.0
    signal = variance = strength = 0.0
    for s in range(heard.size):
        signal += heard[s] * pilots.energy[s] / y.shape[1]
        variance, strength = variance + figures[POSTERIOR_VAR, s] / heard.size, strength + power[s]
        for row, value in enumerate((power[s], error[s], left[s], expected[s])):
            figures[POWER + row, s] = value
        noise_gain[s] = 1 / pilots.energy[s]
        weakest = min(weakest, heard[s] * len(y) / noise_gain[s])
        row_noise += rules.noise_var * noise_gain[s]
    odd = _has_twins(y, levels)
    for m, missed in enumerate(chain_scores.missed(plain, mean, row_noise)):
        odd, levels[m] = odd or missed, rules.noise_var
    odd = odd or chain_scores.any_faint(plain, levels, noise_gain)
    gain, energy, outside, match, cubic, loudest = passes.leftover(pilots, room)
    constants, images, beam = passes.fault_energies(room)
    found = (divergence, factor, variance / strength, signal, gain, energy, outside, match.real)
    more = (match.imag, cubic, loudest, constants, images, beam, worst, weakest, 1.0 * odd)
    for place, value in enumerate(found + more):
        belief.state[FIGURES + place] = value


@inner
def _has_twins(y: Array, values: Array) -> bool:
    """Return whether two rows share a value in the middle, as copies would."""
    twins = 0
    for m in range(len(y)):
        own = values[m] = y[m, y.shape[1] // 2].real
        for other in range(m):
            twins += values[other] == own
    return twins > 0
