"""What the power delay profiles, and the symbols' phases, show of each user."""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm.presence import presence
from gpsbl.estimators.impairments.describe import Signals
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.ofdm.estimation import COMPRESSES, OFFSET, WANDERS
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace
from gpsbl.estimators.kernels.rows import by_column
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.time_axis import TimeAxis, cpe_slopes

# Worth a warning: this share of a user's power after the prefix, or never sounded.
_WORTH_A_WORD = 0.1
# An offset of up to so many subcarriers may be a Doppler shift: 185 km/h at 3.5 GHz and 30 kHz.
_DOPPLER = 0.02
# Phase noise has a slope too. An offset is named if it leaves less than this share of its ICI.
_LEFT_BY_OFFSET = 0.2


class Users(NamedTuple):
    """Each user's power, the log evidence for it, and three parts of that power. All are (K,).

    A user may be neither `heard` nor `absent`, where the frame cannot tell.
    """

    power: Array
    evidence: Array
    unsounded: Array
    after_prefix: Array
    at_the_end: Array
    heard: Array
    absent: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "Users":
        operator, live = posterior.message.operator, np.count_nonzero(posterior.message.weights)
        rows, tones = np.zeros((5, operator.grid.users)), len(operator.bins)
        for one, mean in zip(posterior.profiles, posterior.means, strict=True):
            band, share = one.band, one.band.width / tones
            owner, users, snr = band.owner[one.which], len(band.pilots), one.modes / one.noise_var
            parts = (one.powers * part[one.which] for part in (band.after_prefix, band.at_the_end))
            powers = by_column(mean) / len(mean) + one.gains * one.noise_var
            evidence = one.mode_energies / one.mode_energies.sum(axis=0) @ (snr - np.log1p(snr))
            by_noise = 2 * one.noise_var * share / (band.energy + 1e-300)
            late, last = (np.bincount(owner, part, users) * share for part in parts)
            rows[:, band.group.users] += (
                one.mode_energies @ powers / tones,
                evidence * (one.user_powers > 0) * live,
                np.maximum(one.unseen / tones - by_noise, 0),
                late,
                np.maximum(last - by_noise / 4, 0),  # Noise passes for a path of up to this power.
            )
        return cls._make((*rows, *presence(posterior, rows[0], rows[1])))

    def notes(self, error_var: Array) -> tuple[str, ...]:
        """Return warnings about what the pilots cannot show."""
        least = _WORTH_A_WORD * self.power
        limits = (
            (
                "user {}'s pilots leave a part of its channel unseen; sound the whole band",
                self.unsounded > least,
            ),
            (
                "user {}'s paths come later than the prefix; advance its timing",
                self.after_prefix > least,
            ),
            (
                "user {}'s paths are too long for its comb or cyclic shift; give it more room",
                self.at_the_end > error_var,
            ),
        )
        present = self.heard
        return tuple(
            text.format(k) for text, which in limits for k in np.flatnonzero(which & present)
        )


def signals_of(
    found: Impairments, users: Users, timing_offset: Array, axis: TimeAxis | None
) -> Signals:
    """Name each user's main fault."""
    assert isinstance(found.span, DelaySubspace)
    pilots, present = found.span.posterior.message.operator, ~users.absent
    grid, by_interference = pilots.grid, found.shapes[:, OFFSET]
    offsets = cpe_slopes(pilots, by_interference)
    if axis and found.span.posterior.message.motion:
        # An offset that the terms in time have taken up takes its ICI along.
        shown = [one.turns for one in axis.dopplers] & (np.abs(axis.offsets) > _DOPPLER)
        offsets, by_interference = np.where(shown, axis.offsets, [offsets, by_interference])
    # An offset of ε subcarriers moves the share (πε)²/3 of the power to other subcarriers.
    interference = (np.pi * by_interference) ** 2 / 3
    faults = {
        "absent": users.absent,
        "offset": (np.abs(offsets) > _DOPPLER)
        & (_LEFT_BY_OFFSET * interference >= found.distortion),
        "compressing": found.shapes[:, COMPRESSES] > 0,
        "distorting": found.shapes[:, WANDERS] > 0,
        "unexplained": found.distortion > 0,
    }
    states = (
        next((word for word, which in faults.items() if which[k]), "ok") for k in range(grid.users)
    )
    return Signals(
        tuple(states),
        np.where(present, offsets / grid.fft_size, np.nan),
        (found.distortion + interference) * present,
        timing_offset,
        found.signal * len(grid.subcarriers) / grid.fft_size,
    )
