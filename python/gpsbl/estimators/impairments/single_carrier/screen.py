"""A quick look that saves most frames the full fit of the impairments.

It fits the amplifier alone, and scores each fault on what is left. If none comes near its
threshold, and what lies outside the channel's column space settles whether there is an amplifier,
the full fit would have nothing to add.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zposv

from gpsbl.checks import Array
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.impairments import health
from gpsbl.estimators.impairments.chains import Terms
from gpsbl.estimators.impairments.covariance import Covariance
from gpsbl.estimators.impairments.evidence import MASKING
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.single_carrier.neighbours import Neighbourhood
from gpsbl.estimators.impairments.single_carrier.subspace import PilotSubspace
from gpsbl.estimators.impairments.single_carrier.transmitters import (
    CommonModel,
    amplifier_evidence,
)
from gpsbl.estimators.kernels import probing
from gpsbl.estimators.kernels.products import PilotForms
from gpsbl.model.pilot_operator import PilotOperator

# The amplifier is left to the full fit too if its evidence lies this near its threshold.
_UNDECIDED = 4.0
# Its absence counts only if this share of its distortion would lie outside the column space.
_TELLING = 0.3
# Longer pilots would make the table of probes too large, and fewer free dimensions show too little.
_LONGEST, _LEAST_DOF = 512, 4

# From a linear fit to its cubic, and to that and the fifth order outside the pilots' span.
Shapes = Callable[[Array], tuple[Array, Array, Array]]


class Look(NamedTuple):
    """What `probing.signals` and `fit_amplifier` return, and the channel's Gram matrix."""

    channel: Array
    overlap: Array
    signals: Array
    reach: Array
    chain_noise: Array
    level: float
    tolerated: float
    cubic: float
    match: complex
    noisy: bool


class Screen:
    """Returns the findings on a sound frame, and None on any other."""

    @staticmethod
    def suits(pilots: PilotOperator, chains: int) -> bool:
        """Return whether frames of this kind can be screened."""
        sizes = pilots.length <= _LONGEST and pilots.residual_dof >= _LEAST_DOF
        return sizes and pilots.taps == 1 and chains > pilots.users

    def __init__(
        self,
        pilots: PilotOperator,
        forms: PilotForms,
        common: CommonModel,
        near: Neighbourhood,
        span: PilotSubspace,
        chains: int,
    ) -> None:
        self._pilots, self._forms = pilots, (forms.forward, forms.inverse)
        frequencies = np.arange(bins := 3 * pilots.length // 2) / bins
        tones = pilots.outside_span(
            np.exp(2j * np.pi * np.outer(frequencies, range(pilots.length)))
        )
        self._probes = np.hstack([near.basis, _unit(tones).conj().T])
        self._near = near.first_size, near.size
        self._shapes = np.ascontiguousarray(_unit(common.outside[:, :, 0]))
        self._ridge = NOISE_FLOOR * np.eye(pilots.users, dtype=np.complex128)
        self._none, self._dead = (
            Terms.none(chains)._replace(unexamined=span.hidden),
            np.zeros(chains, bool),
        )
        self._span = span
        self._ones, self._users = np.ones(chains), np.zeros(pilots.users)

    def look(self, y: Array, distortion: Array | None, shapes: Shapes | None = None) -> Look | None:
        """Return the fit of the amplifier alone, or None if a fault stands out of what it leaves.

        `shapes` gives the amplifier's, unless it acts on the samples themselves.
        """
        pilots, dof, y = self._pilots, self._pilots.residual_dof, np.ascontiguousarray(y)
        shift = y[:0] if distortion is None else np.ascontiguousarray(distortion)
        channel, signals, reach = probing.signals(y, shift, *self._forms, pilots.users)
        if shapes:
            whole, signals[1], signals[2] = shapes(pilots.forward(channel))
            reach = np.abs(pilots.least_squares(whole)) ** 2
        powers, level, tolerated, cubic, match = probing.fit_amplifier(signals, dof)
        probes = signals[3].dot(self._probes)
        noisy, faulty = probing.chains_stand_out(probes, powers, dof, *self._near)
        # Two terms miss the strongest chains of a real amplifier, but one that is known does not.
        if faulty or (noisy and distortion is not None):
            return None
        adjoint, own = channel.conj().T, powers[0]
        overlap = adjoint.dot(channel)
        if probing.users_stand_out(adjoint.dot(signals[3]), overlap, self._shapes, tolerated, dof):
            return None
        if health.may_be_dead(channel, own, pilots.noise_gain):
            return None
        return Look(channel, overlap, signals, reach, own, level, tolerated, cubic, match, noisy)

    def __call__(
        self, y: Array, distortion: Array | None, unexamined: frozenset[str], shapes: Shapes | None
    ) -> Impairments | None:
        if (look := self.look(y, distortion, shapes)) is None:
            return None
        channel, overlap, signals, reach, own, level, tolerated, cubic, match, noisy = look
        pilots, chains, dof, adjoint = (
            self._pilots,
            len(y),
            self._pilots.residual_dof,
            channel.conj().T,
        )

        # Take the column space out of the cubic, so that no transmitter can have a part in it.
        beams = adjoint.dot(signals[1])
        solved = zposv(overlap + self._ridge, beams)[1]
        seen = cubic - float(np.vdot(solved, beams).real)
        force = (match - complex(np.vdot(solved, adjoint.dot(signals[0])))) * (2 / level)
        zeros, users = self._none.frequency, self._users
        noise = Covariance(level, zeros, users, self._ones / level)
        evidence = amplifier_evidence(
            pilots, force, (2 * seen / level,) * 2, 1.0, reach, noise, chains * dof, 0.0
        )
        lead = evidence.log_factor - evidence.threshold
        telling = seen > _TELLING * cubic and not evidence.hidden
        # Once the amplifier is known, what is left of it decides nothing.
        if distortion is None and not (lead > _UNDECIDED or (lead < -_UNDECIDED and telling)):
            return None
        if noisy and not evidence.beyond_doubt:
            return None
        return Impairments(
            span=self._span,
            channel=channel,
            signal=float(overlap.trace().real) / channel.size,
            noise=noise,
            provisional=noisy or tolerated > (1 + MASKING) * level,
            terms=self._none,
            shapes=users[:, None],
            distortion=users,
            dead=self._dead,
            timing_offset=zeros,
            clipped=zeros,
            chain_noise=own,
            amplifier=evidence,
            unexamined=unexamined,
        )


def _unit(rows: Array) -> Array:
    """Return rows of unit length; those that were next to nothing stay so."""
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-6)
