"""What a frame's residual and estimate say about the fit, without knowing the truth."""

import math
from functools import cached_property

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.front_end import CLEAN
from gpsbl.estimators.core.setup import Setup
from gpsbl.estimators.core.single_carrier.linear_step import Point
from gpsbl.estimators.impairments.covariance import ODDS
from gpsbl.estimators.impairments.drives import Deviations
from gpsbl.estimators.impairments.evidence import AmplifierEvidence
from gpsbl.estimators.kernels.rows import energies, products

# A faint path is often noise or several rays in one, which the posterior does not know. On
# simulated clusters of rays, each adds about this many degrees of freedom to the error.
COST_OF_FAINT = 3.0
# Structure is looked for in this many samples, which keeps the cost linear in the pilot length.
_WINDOW = 64
# Beams of equal mean power have a kurtosis of 2.
_FLAT_KURTOSIS = 2.8
# A channel is mostly paths if less than this share of its power is diffuse.
_MOSTLY = 0.5
# A residual this far below the signal is what the arithmetic left, and says nothing of the model.
_ROUNDING = 1e-8
# Structure must reach so many standard deviations, as its tail is long.
_STRUCTURE_SIGMAS = 8.0
# Behind an ADC of fewer bits, as behind a combiner, the residual does not point at an antenna.
_FINE_BITS = 5
# An amplifier's kind is in doubt from a log evidence of minus the first, and until it stands out by
# the second many standard deviations. The last is the log odds that there is none.
_HINT, _PLAIN_SIGMAS, _NO_AMPLIFIER = 1.0, 20.0, 4.0
# The waveform is taken to have root-raised-cosine pulses of this roll-off.
_ROLL_OFF = 0.35
# Longer pilots would make the table of those too large.
_LONGEST = 512


class ResidualTests:
    """Tests of the residual outside the pilots' span, where a good fit leaves only white noise."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._dof = dof = setup.pilots.residual_dof
        window = setup.pilots.outside_span(
            np.eye(min(_WINDOW, setup.pilots.length), setup.pilots.length)
        )
        window = window[:, :_WINDOW]
        self._overlap = np.vdot(window, window).real / max(np.trace(window).real, 1e-9) ** 2
        # A bound on the upper tail of the gamma distribution, over about its median.
        tail = (math.log(setup.outputs) + ODDS) / max(dof, 1)
        self._outlier = (1 + math.sqrt(2 * tail) + tail) / (1 - 0.3 / max(dof, 1))
        if setup.combiner.beams is not None or (setup.adc_bits or _FINE_BITS) < _FINE_BITS:
            self._outlier = math.inf

    def __call__(self, residual: Array, weights: Array | None) -> tuple[Array, float]:
        """Return the outputs with far more residual than most, and the share that has structure.

        Structure is what different antennas have in common over time: late or wrong pilots, a
        frequency offset, an interferer, or distortion that the curve did not catch.
        """
        setup = self._setup
        if not self._dof:
            return CLEAN
        rest = setup.pilots.outside_span(residual)
        energy = energies(rest)
        if np.vdot(rest, rest).real < _ROUNDING * rest.size:
            return CLEAN
        ordered = np.sort(energy)
        limit = self._outlier * max(ordered[len(energy) // 2], 1e-300)
        outliers = np.flatnonzero(energy > limit) if ordered[-1] > limit else CLEAN[0]

        if weights is not None:
            outliers = outliers[weights[outliers] > 0]
            rest, energy = rest * np.sqrt(weights)[:, None], energy * weights
        window = np.ascontiguousarray(rest[:, :_WINDOW])
        energy = energy if window.shape == rest.shape else energies(window)
        covariance = window.conj().T.dot(window)
        own = float(energy.dot(energy))
        pairs = float(energy.sum()) ** 2 - own
        if pairs <= 1e-9 * own or not own:
            return outliers, 0.0
        excess = (np.vdot(covariance, covariance).real - own) / pairs - self._overlap
        chance = _STRUCTURE_SIGMAS * self._overlap * math.sqrt(own / pairs)
        return outliers, math.sqrt(excess) if excess > chance else 0.0


class WaveformTest:
    """Weighs an amplifier that acts on the samples against one that acts on the whole waveform.

    A matched filter takes a part of the second's distortion away but none of its compression, so
    the curve that the samples show is too weak, and the channel comes out too small.
    """

    def __init__(self, setup: Setup) -> None:
        self._pilots = pilots = setup.pilots
        self._possible = setup.combiner.beams is None and pilots.residual_dof > 1
        self._possible &= pilots.length <= _LONGEST

    @cached_property
    def _pulses(self) -> tuple[Array, Array]:
        """Return the pulses at two values a sample, (N, 2N), and their matched filter."""
        length = self._pilots.length
        edge = (np.abs(np.fft.fftfreq(2 * length, 0.5)) - 0.5) / _ROLL_OFF + 0.5
        pulse = np.fft.ifft(2 * np.cos(np.pi / 2 * np.clip(edge, 0, 1)))
        pulses = pulse[np.arange(2 * length) - 2 * np.arange(length)[:, None]]
        return pulses, pulses.T / 2

    def matters(self, evidence: AmplifierEvidence) -> bool:
        """Return whether there may be an amplifier, too weak for a wrong one to leave structure."""
        weak = 0 < -evidence.mean < _PLAIN_SIGMAS * math.sqrt(evidence.variance)
        return weak and self._possible and evidence.log_factor > -_HINT and not evidence.hidden

    def error(self, at: Point, residual: Array, noise_var: float, linear: bool) -> float:
        """Return the error of a channel entry that is to be expected for that reason."""
        pilots, z = self._pilots, at.z.reshape(residual.shape)
        wave = z.dot(self._pulses[0])
        filtered = (wave * (wave * wave.conj())).dot(self._pulses[1])
        cubics = np.concatenate([z * (z * z.conj()), filtered])
        inside = pilots.least_squares(cubics)
        visible = cubics - pilots.forward(inside)
        seen = residual + (at.output - at.z).reshape(z.shape)
        match = products(seen, visible).real.reshape(2, -1)
        energy, inside = energies(visible).reshape(2, -1), inside.reshape(2, -1)
        total = match.sum(axis=1)
        weights = np.minimum(total, 0) / (energy.sum(axis=1) + 1e-300)
        on_samples, on_waveform = (weights * total / noise_var).tolist()
        rival = np.logaddexp(on_samples, _NO_AMPLIFIER) if linear else on_samples
        chance = 1 / (1 + math.exp(min(rival - on_waveform, 50)))
        missed = weights[1] * inside[1] - (not linear) * weights[0] * inside[0]
        # Amplifiers that differ from one another leave the spread of their own weights too.
        own = 2 / noise_var * np.array([energy[1], match[1] - weights[1] * energy[1]])
        spread = Deviations(*own).variance() * np.vdot(inside[1], inside[1]).real
        return chance * float(np.vdot(missed, missed).real + spread) / missed.size


def looks_sparse(setup: Setup, channel: Array, diffuse: Array) -> bool:
    """Return whether the channel's power favours some directions, as far as it can tell."""
    # Off a lattice a path spreads over many orthogonal beams, so ask how much is left beside paths.
    paths_dominate = np.vdot(diffuse, diffuse).real < _MOSTLY * np.vdot(channel, channel).real
    if setup.geometry.lattice is None and paths_dominate:
        return True
    power = np.abs(setup.geometry.adjoint(channel)) ** 2
    kurtosis = setup.outputs * np.sum(power**2) / np.sum(power.sum(axis=0) ** 2)
    return bool(kurtosis * (1 + 1 / setup.outputs) > _FLAT_KURTOSIS)


def unseen_error(setup: Setup, diffuse: Array) -> Array:
    """Guess each stream's diffuse power in the beams that a combiner blocks."""
    power = setup.beam_powers(diffuse)
    return np.median(power, axis=0) / math.log(2) * (1 - setup.outputs / setup.antennas)
