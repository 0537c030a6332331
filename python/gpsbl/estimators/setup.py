"""What every method is handed: the receiver's fixed description, and one frame at unit scale."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gpsbl import _checks as check
from gpsbl._checks import Array
from gpsbl.estimators.result import Curve
from gpsbl.model.arrays import Geometry
from gpsbl.model.combiner import check_combiner
from gpsbl.model.pilots import delayed

# Keeps a noiseless frame from dividing by zero. It is 90 dB below the signal.
NOISE_FLOOR = 1e-9


class Setup:
    """The checked pilots, array, combiner and ADC.

    Attributes:
        pilots: (S, N) with S = K·taps streams, scaled so that unit channels give unit power.
        pilot_scale: The caller's pilots are `pilot_scale * pilots`.
        gram: pilots·pilotsᴴ.
        pseudo_inverse: (N, S), so that y·pseudo_inverse is the least-squares channel.
        combiner: The caller's Q, or None.
        beams: An orthonormal basis of Q's columns, or None.
        whitener: Takes Qᴴ·x to beamsᴴ·x, where the noise is white again, or None.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int,
        taps: int = 1,
        array: Any = "ula",
        combiner: Any = None,
        adc_bits: int | None = None,
    ) -> None:
        given = check.matrix("pilots", pilots, "(users, pilot length)")
        self.users, self.length = given.shape
        self.taps = check.integer("taps", taps, 1)
        self.streams = self.users * self.taps
        if self.streams > self.length:
            with_taps = f" of {taps} taps each" if taps > 1 else ""
            raise ValueError(
                f"pilots has shape {given.shape}: {self.users} users{with_taps} and only "
                f"{self.length} samples; expected (users, pilot length) with users·taps ≤ length"
            )
        rows = delayed(given, self.taps)
        # Pilots often pass through float32, so the rank is judged at that precision.
        singular = np.linalg.svd(rows, compute_uv=False)
        if (rank := int(np.sum(singular > 1e-6 * singular[0]))) < self.streams:
            with_taps = f" with {taps} taps" if taps > 1 else ""
            raise ValueError(
                f"pilots has rank {rank}{with_taps}; expected full row rank {self.streams}, "
                "or the users cannot be told apart"
            )
        self.pilot_scale = float(np.linalg.norm(rows)) / math.sqrt(self.length)
        self.pilots = rows / self.pilot_scale
        self.pilots_adjoint = self.pilots.conj().T.copy()
        self.gram = self.pilots @ self.pilots_adjoint
        self.row_energy = self.gram.diagonal().real.copy()
        coherence = np.abs(self.gram) / np.sqrt(np.outer(self.row_energy, self.row_energy))
        self.orthogonal = bool(np.abs(coherence - np.eye(self.streams)).max() < 1e-5)
        self.pseudo_inverse = np.linalg.pinv(self.pilots)
        self._span = np.ascontiguousarray(np.linalg.qr(self.pilots_adjoint)[0])
        self.geometry = Geometry(array, antennas)
        self.antennas = self.outputs = self.geometry.antennas
        self.adc_bits = None if adc_bits is None else check.integer("adc_bits", adc_bits, 1, 8)
        self.combiner: Array | None = None
        self.beams: Array | None = None
        self.whitener: Array | None = None
        if combiner is not None:
            self.combiner = check_combiner(combiner, self.antennas)
            self.outputs = self.combiner.shape[1]
            left, values, right = np.linalg.svd(self.combiner, full_matrices=False)
            self.beams = left @ right
            self.whitener = (right.conj().T / values) @ right

    @cached_property
    def unit_combiner(self) -> Array | None:
        """Q with columns of unit length, so that each output has the noise level of an antenna."""
        q = self.combiner
        return None if q is None else q / np.linalg.norm(q, axis=0)

    @cached_property
    def noise_gain(self) -> Array:
        """The error variance of each stream's least-squares estimate, per unit of noise."""
        return np.sum(np.abs(self.pseudo_inverse) ** 2, axis=0)

    @cached_property
    def noise_tolerance(self) -> float:
        """Five standard deviations of `noise_guess`, relative to its mean."""
        return 5 / math.sqrt(self.outputs * max(self.length - self.streams, 0.3))

    @cached_property
    def beam_coverage(self) -> Array:
        """The share of each transform column's power that passes the combiner, shape (M, 1)."""
        if self.beams is None:
            return np.ones((self.antennas, 1))
        return np.sum(np.abs(self.geometry.adjoint(self.beams)) ** 2, axis=1, keepdims=True)

    def combine(self, x: Array) -> Array:
        """Return what the whitened outputs show of (M, ...) at the antennas."""
        return x if self.beams is None else (self.beams.T @ x.conj()).conj()

    def spread(self, x: Array) -> Array:
        """The adjoint of `combine`."""
        return x if self.beams is None else self.beams @ x

    def outside_span(self, x: Array) -> Array:
        """Return the part of (rows, N) that no channel can explain."""
        return x - (x @ self.pseudo_inverse) @ self.pilots

    def noise_guess(self, y: Array) -> float:
        """Return the noise and distortion power that a linear fit leaves in whitened y."""
        if self.length > self.streams:
            inside = y @ self._span
            energy = max(np.vdot(y, y).real - np.vdot(inside, inside).real, 0)
            return float(energy) / (len(y) * (self.length - self.streams))
        # Square pilots leave no residual, so look between the paths: the lower quartile of an
        # exponential variable is ln(4/3) times its mean.
        beams = self.geometry.adjoint(self.spread(y @ self.pseudo_inverse))
        seen = self.beam_coverage[:, 0] >= 0.5 * self.beam_coverage.max()
        power = np.abs(beams[seen]) ** 2 / (self.noise_gain * self.beam_coverage[seen])
        guess, total = float(np.quantile(power, 0.25)) / math.log(4 / 3), float(power.mean())
        # With no paths to look between, noise and a rich channel are alike. Assume a channel.
        return guess if guess < 0.75 * total else 0.02 * total


@dataclass(frozen=True)
class Observation:
    """One frame, divided by `scale` so that the signal at the antennas has about unit power.

    Attributes:
        y: (outputs, N), whitened if there is a combiner.
        raw: The frame as it came, in the caller's units.
        scale: The signal's RMS in the caller's units.
        noise_var: The given noise level, or else what a linear fit leaves. Behind an ADC of
            several bits it is always the latter, which includes the rounding.
        given_noise_var: The given noise level, if any.
    """

    y: Array
    raw: Array
    scale: float
    noise_var: float
    given_noise_var: float | None


@dataclass(frozen=True)
class Fit:
    """A method's answer, at the scale of its `Observation` and for the scaled pilots.

    `channel` is (M, S) and `error_var` (S,). `residual` is the mean power of y − g(z), if the
    method has it at hand. The other fields are those of `Estimate`.
    """

    channel: Array
    noise_var: float
    error_var: Array
    curve: Curve | None = None
    antenna_curve: Curve | None = None
    iterations: int = 0
    converged: bool = True
    fitted: bool = True
    sparse: bool = True
    residual: float | None = None


class Method(Protocol):
    """A method is built from a `Setup` and its own keyword options, then called once a frame."""

    def __call__(self, frame: Observation) -> Fit:
        """Estimate one frame."""
