"""Diffuse power: a hidden Markov chain of power levels along the beams.

Each beam is CN(0, level·noise variance), with level 1 for noise alone. From one beam to the next
the level stays, moves to a neighbouring level, or jumps to any. That one prior covers an empty
spectrum, a flat one, clusters and lone weak rays; the evidence weighs how often the level changes.
The posterior follows by the forward–backward algorithm (Rabiner, Proc. IEEE, 1989).
"""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel, subroutine
from gpsbl.estimators.kernels.lanes import load4, store, summed

LEVELS = np.concatenate([[1.0, 1.7], 3.0 ** np.arange(1, 34)])
_CUTS = 1 / LEVELS
# The chances of a move to each neighbouring level, and of a jump, in four regimes.
REGIMES = np.array([[0.0005, 0.04, 0.15, 0.1], [0.0005, 0.01, 0.03, 0.3]])
TYPICAL = 1
# The log odds, before any data, that nothing at all is there.
EMPTY_ODDS = 2.0
# A ray above these levels would have been found as a path.
_RAY_LEVELS = 3
# No log likelihood falls below minus the first, and a product is banked below the second.
_FARTHEST, _TINY = 200.0, 1e-150
# A jump to the right level leaves each beam a factor above 1e-30, so a few more cannot underflow.
_BANK_EVERY = 4


@inner
def _levels_for(power: Array) -> int:
    """Return how many levels it takes to reach the strongest of the beams."""
    count = _RAY_LEVELS + 1
    for g in range(power.size):
        while LEVELS[count - 1] < 0.5 * power[g] and count < LEVELS.size:
            count += 1
    return count


@inner
def _decay(x: float) -> float:
    """Return exp(−x), but not below exp(−_FARTHEST), in a form that a loop can vectorise."""
    small, value = min(x, _FARTHEST) * (-1 / 512), 1.0
    for k in range(9, 0, -1):
        value = 1 + value * small * (1 / k)
    for _ in range(9):
        value *= value
    return value


@subroutine
def _emissions(power: Array, walk: Array, count: int) -> tuple[Array, Array]:
    """Return the likelihood (count, beams) of each level, and how common each level is."""
    beams = walk.size
    likelihood, common = np.empty((count, beams)), np.empty(count)
    decay, total = np.empty(beams), np.empty(beams)
    for n in range(beams):
        decay[n] = power[walk[n]]
    for n in range(beams):
        likelihood[1, n] = total[n] = _decay(decay[n] / LEVELS[1]) / LEVELS[1]
        decay[n] = _decay(decay[n] / LEVELS[count - 1])
    # But for the second, each level is a third of the next, so its exponential is a cube.
    for k in range(count - 1, 0, -1):
        row, rate = likelihood[k * (k > 1)], 1 / LEVELS[k * (k > 1)]
        for n in range(beams):
            row[n] = rate * decay[n]
            total[n] += rate * decay[n]
            decay[n] = max(decay[n] ** 3, math.exp(-_FARTHEST))
    for n in range(beams):
        total[n] = 1 / total[n]
    for k in range(count):
        share, row = 0.5, likelihood[k]
        for n in range(beams):
            share += row[n] * total[n]
        common[k] = share / (beams + 0.5 * count)
    return likelihood, common


@subroutine
def _forward(likelihood: Array, common: Array) -> tuple[Array, Array, Array]:
    """Run the forward algorithm, with a lane for each regime.

    Returns each regime's log evidence, each beam's odds of the levels (beams, levels + 1, regimes),
    with the last level twice, and the factors (beams, regimes) that make those probabilities.
    """
    count, beams = likelihood.shape
    belief, odds, product = np.empty((beams + 1, count + 1, 4)), np.zeros(4), np.ones(4)
    move, jump = load4(REGIMES, 0, 0), load4(REGIMES, 1, 0)
    scales, scale = np.empty((beams, 4)), 0 * move
    zero = scale
    for k in range(count + 1):
        store(zero, belief, 0, k, 0)
    for n in range(beams):
        stay, step, anywhere = (1 - 2 * move - jump) * scale, move * scale, jump if n else zero + 1
        past, now, total = belief[n], belief[n + 1], zero
        below = here = new = load4(past, 0, 0)
        for k in range(count):
            above, seen = load4(past, k + 1, 0), likelihood[k, n]
            new = (stay * here + step * (below + above) + anywhere * common[k]) * seen
            store(new, now, k, 0)
            below, here, total = here, above, total + new
        store(new, now, count, 0)
        scale = 1 / total
        store(scale, scales, n, 0)
        store(load4(product, 0) * total, product, 0)
        due = n % _BANK_EVERY == 0 and summed(1 / load4(product, 0)) * _TINY > 1
        if due or n == beams - 1:
            for regime in range(4):
                odds[regime], product[regime] = odds[regime] + math.log(product[regime]), 1.0
    return odds, belief[1:], scales


@kernel
def evidence(power: Array, walk: Array) -> tuple[float, float]:
    """Return the log evidence of one walk over the beams: with diffuse power, and with none."""
    likelihood, common = _emissions(power, walk, _levels_for(power))
    nothing = EMPTY_ODDS
    for n in range(walk.size):
        nothing -= power[walk[n]]
    return _forward(likelihood, common)[0][TYPICAL], nothing


@subroutine
def is_empty(power: Array, walk: Array) -> bool:
    """Return whether diffuse power is too unlikely to be worth its cost."""
    # The largest excess over any run of beams settles the common case without the Markov chain.
    run = longest = total = 0.0
    for g in walk:
        run = max(run + power[g] - 1.5, 0.0)
        longest, total = max(longest, run), total + power[g]
    if longest < 7 and total < 1.1 * walk.size:
        return True
    something, nothing = evidence(power, walk)
    return something < nothing - 3


@inner
def _lone_rays(likelihood: Array, rays: Array, walk: Array, cuts: Array) -> float:
    """Write the `cuts` of beams that are empty but for the odd weak ray; return the evidence."""
    evidence, product = EMPTY_ODDS, 1.0
    for n in range(walk.size):
        total = first = second = likelihood[0, n]
        for k in range(1, _RAY_LEVELS + 1):
            share = rays[walk[n]] * likelihood[k, n]
            total, first = total + share, first + share * (1 / LEVELS[k])
            second += share * (1 / LEVELS[k] ** 2)
        cuts[0, n], cuts[1, n] = first / total, second / total
        product *= total / (1 + _RAY_LEVELS * rays[walk[n]])
        if product < _TINY:
            evidence, product = evidence + math.log(product), 1.0
    return evidence + math.log(product)


@subroutine
def _backward(
    likelihood: Array, common: Array, belief: Array, scales: Array, weights: Array, cuts: Array
) -> None:
    """Add the posterior means of 1/level and of its square to `cuts`, by the regimes' `weights`."""
    count, beams = likelihood.shape
    move, jump, weight = load4(REGIMES, 0, 0), load4(REGIMES, 1, 0), load4(weights, 0)
    stay, zero = 1 - 2 * move - jump, 0 * move
    ahead, anywhere = np.ones((count, 4)), jump
    for n in range(beams - 1, -1, -1):
        scale, first, second, total = load4(scales, n, 0), zero, zero, zero
        below = here = load4(ahead, 0, 0)
        for k in range(count):
            above = load4(ahead, min(k + 1, count - 1), 0)
            later = (stay * here + move * (below + above) + anywhere) * scale
            below, here = here, above
            share = later * load4(belief, n, k, 0) * _CUTS[k]
            first, second = first + share, second + share * _CUTS[k]
            store(later * likelihood[k, n], ahead, k, 0)
            total = total + later * likelihood[k, n] * common[k]
        anywhere = jump * total
        cuts[0, n] += summed(weight * first)
        cuts[1, n] += summed(weight * second)


@kernel
def shrink(
    power: Array, walks: Array, rays: Array, rich: Array, weight: float
) -> tuple[Array, Array]:
    """Return each beam's Wiener gain and posterior variance, averaged over levels and regimes.

    `power` (S, beams) and the variance are in noise variances, and `walks` cover all beams.
    Only the `rich` columns may have diffuse power. `rays` is each beam's chance of a lone ray at
    each low level, if there is none. `weight` is the number of independent beams per step of a
    walk, which is below 1 where the grid had to be rounded up.
    """
    gain, error = np.empty_like(power), np.empty_like(power)
    cuts, shares = np.empty((2, walks.shape[1])), np.empty(4)
    for s in range(len(power)):
        count = _levels_for(power[s])
        for index in range(len(walks)):
            walk = walks[index]
            # The share that is taken away, 1/level, keeps its precision at any SNR.
            likelihood, common = _emissions(power[s], walk, count)
            lone = weight * _lone_rays(likelihood, rays[s], walk, cuts)
            if rich[s]:
                odds, belief, scales = _forward(likelihood, common)
                left = _shares(lone, odds, weight, shares)
                for n in range(walk.size):
                    cuts[0, n], cuts[1, n] = left * cuts[0, n], left * cuts[1, n]
                _backward(likelihood, common, belief, scales, shares, cuts)
            for n in range(walk.size):
                g, spread = walk[n], max(cuts[1, n] - cuts[0, n] ** 2, 0.0)
                gain[s, g], error[s, g] = 1 - cuts[0, n], 1 - cuts[0, n] + power[s, g] * spread
    return gain, error


@inner
def _shares(lone: float, odds: Array, weight: float, shares: Array) -> float:
    """Write each regime's probability, and return that of lone rays."""
    most = lone
    for regime in range(4):
        most = max(most, weight * odds[regime])
    total = left = math.exp(lone - most)
    for regime in range(4):
        shares[regime] = math.exp(weight * odds[regime] - most) / 4
        total += shares[regime]
    for regime in range(4):
        shares[regime] /= total
    return left / total
