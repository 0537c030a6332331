"""Passes over a frame's samples for the amplifier g(z) = z·γ(drive·|z|²).

    γ(p) = 1 + θ₀·p + u·Σ θₖ₊₁·(2u − 1)^k,   u = p/(p + KNEE)

A change of z along its own direction moves g by the `slope` γ + 2p·γ′, and a change across it by
j·γ, both turned by the phase of z.
"""

import math

import numpy as np

from gpsbl._checks import Array
from gpsbl.estimators._jit import kernel
from gpsbl.estimators.gridless.kernels.algebra import dot, factor, forward

TERMS = 12
KNEE = 2.0
# Samples where the curve is steeper than this count for less. They lie far into a fold, where a
# small error in z makes a large one in g, and at full weight a few of them derail the steps.
STEEPEST = 1.5


@kernel
def amplify(z: Array, drive: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Return g, γ and the slope for flat arrays of samples and of their drives."""
    output, gain, slope = np.empty_like(z), np.empty_like(z), np.empty_like(z)
    real, imag = theta.real.copy(), theta.imag.copy()
    for n in range(z.size):
        p = drive[n] * (z[n].real ** 2 + z[n].imag ** 2)
        u = p / (p + KNEE)
        t = 2 * u - 1
        fr = fi = dr = di = 0.0
        for k in range(TERMS - 1, 0, -1):
            dr, di = dr * t + fr, di * t + fi
            fr, fi = fr * t + real[k], fi * t + imag[k]
        gr, gi = 1 + real[0] * p + u * fr, imag[0] * p + u * fi
        pace = 2 * u * (1 - u)  # 2p·du/dp
        gain[n] = complex(gr, gi)
        slope[n] = complex(
            gr + 2 * p * real[0] + pace * (fr + 2 * u * dr),
            gi + 2 * p * imag[0] + pace * (fi + 2 * u * di),
        )
        output[n] = z[n] * complex(gr, gi)
    return output, gain, slope


@kernel
def weigh(slope: complex) -> float:
    """Return the square root of the weight of a sample with the given slope."""
    return STEEPEST / math.sqrt(max(slope.real**2 + slope.imag**2, STEEPEST**2))


@kernel
def pull_back(z: Array, gain: Array, slope: Array, residual: Array) -> tuple[Array, float]:
    """Return Jᵀ·residual for J = ∂g/∂z, and the mean of |∂g/∂z|² + |∂g/∂z*|²."""
    pulled = np.empty_like(z)
    total = 0.0
    for n in range(z.size):
        a, b = 0.5 * (slope[n] + gain[n]), 0.5 * (slope[n] - gain[n])
        weight = weigh(slope[n]) ** 2
        total += weight * (a.real**2 + a.imag**2 + b.real**2 + b.imag**2)
        b *= z[n] * z[n] * (1 / (z[n].real ** 2 + z[n].imag ** 2 + 1e-300))
        pulled[n] = weight * (a.conjugate() * residual[n] + b * residual[n].conjugate())
    return pulled, total / z.size


@kernel
def regressors(z: Array, drive: Array, gain: Array, slope: Array, residual: Array) -> Array:
    """Return (TERMS + 6, samples), with each sample turned so that its z is real.

    The first rows are ∂g/∂θ. Then come three real parts and three imaginary parts: of ∂g/∂(log
    scale of z), of ∂g/∂(phase of z), and of the residual.
    """
    rows = np.empty((TERMS + 6, z.size))
    t = np.empty(z.size)
    for n in range(z.size):
        power = z[n].real ** 2 + z[n].imag ** 2
        size, p = math.sqrt(power) * weigh(slope[n]), drive[n] * power
        u = p / (p + KNEE)
        rows[0, n], rows[1, n], t[n] = size * p, size * u, 2 * u - 1
    for k in range(2, TERMS):
        for n in range(z.size):
            rows[k, n] = rows[k - 1, n] * t[n]
    for n in range(z.size):
        size = math.sqrt(z[n].real ** 2 + z[n].imag ** 2)
        turned = residual[n] * z[n].conjugate() * (weigh(slope[n]) / (size + 1e-300))
        size *= weigh(slope[n])
        rows[TERMS, n], rows[TERMS + 3, n] = size * slope[n].real, size * slope[n].imag
        rows[TERMS + 1, n], rows[TERMS + 4, n] = -size * gain[n].imag, size * gain[n].real
        rows[TERMS + 2, n], rows[TERMS + 5, n] = turned.real, turned.imag
    return rows


@kernel
def best_prior(information: Array, score: Array, roots: Array, ranks: Array, odds: Array) -> int:
    """Return the Gaussian prior with the most evidence, for the log likelihood sᵀθ − θᵀIθ/2.

    Prior i has the log odds `odds[i]`, and makes θ a sum of the first `ranks[i]` rows of
    `roots[i]` with standard normal weights.
    """
    lower, x, pushed = np.empty((TERMS, TERMS)), np.empty(TERMS), np.empty((1, TERMS))
    chosen, best = 0, -math.inf
    for prior in range(odds.size):
        root, rank = roots[prior], ranks[prior]
        for i in range(rank):
            x[i] = 0.0
            for k in range(TERMS):
                pushed[0, k] = dot(information, k, root, i)
                x[i] += root[i, k] * score[k]
            for j in range(i + 1):
                lower[i, j] = dot(pushed, 0, root, j) + (i == j)
        factor(lower, 0, rank)
        volume = 1.0
        for i in range(rank):
            volume *= lower[i, i]
        evidence = odds[prior] + 0.5 * forward(lower, x, rank) - math.log(volume)
        if evidence > best:
            chosen, best = prior, evidence
    return chosen
