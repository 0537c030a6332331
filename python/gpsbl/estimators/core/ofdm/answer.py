"""From the prior's channel on OFDM to the answer: the self-check, the error and the warnings."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.ofdm import blending
from gpsbl.estimators.core.ofdm.memory import Memory, on_pilots
from gpsbl.estimators.core.ofdm.operator import LinearFrame
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.outcome import FEW_ANTENNAS, Answer, Outcome
from gpsbl.estimators.core.setup import Fit, Method, Observation
from gpsbl.estimators.impairments.ofdm.estimation import OFFSET
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.ofdm import Channel

# Beams that earn less belief than this show no directions, if each antenna has this log evidence.
_SPARSE, _ENOUGH = 0.7, 20.0
# The curve's peak is worth a warning only if the noise is below this share of the signal.
_CLEAR = 0.1
# A chain that may be dead or shadowed is taken to hear at least this share of the others' power.
_FAINTEST = 0.01
# A group needs so many values for each user, or so many in all, to tell its noise from its paths.
_LEAST_VALUES, _ENOUGH_VALUES = 12, 64
_TOO_FEW = "user {} has too few pilots to learn from, and got least squares; give it more"
_TOO_FAST = "user {}'s pilot symbols are too far apart to follow its channel between them; add some"
_AT_PEAK = "an amplifier is driven to its peak, so the error may exceed error_var; lower the gain"
_UNEQUAL = "the amplifiers differ by more than could be learned; lower the gain, or track"
_LOCAL_MISFIT = (
    "the pilots fit badly on a part of the band, which got least squares; look for a narrow-band "
    "interferer, or for a gap or a step in the radio's response"
)


def checked(
    outcome: Outcome,
    posterior: Posterior,
    memory: Memory,
    channel: Channel,
    least_squares: Callable[[GridOperator], Method],
) -> Answer:
    """Return the answer for a run, from what the `memory`'s filters make of its last message."""
    front, message, users = outcome.front, posterior.message, memory.users
    assert isinstance(message, LinearFrame)
    found, pilots, live = front.impairments, message.operator, np.count_nonzero(message.weights)
    residual = float(channel.left @ message.power_gains) / message.mean.size
    if not math.isfinite(residual + channel.error_var.sum()):
        raise loop.DivergedError
    if outcome.misfits or not users.heard.any():
        # The prior would take the misfit for noise, and shrink the channel by more than its error.
        plain = least_squares(pilots)(front.frame)
        left = on_pilots(channel.left, message).mean() / pilots.used
        return Answer(
            plain.channel,
            np.maximum(plain.error_var, left),
            users.power,
            foreign=True,
            sparse=True,
            residual=plain.residual,
            time_axis=plain.time_axis,
            stale=front.known.resting,
            kept=memory,
            linear=True,
        )

    if not front.known.resting:
        memory = memory._replace(by_amplifiers=amplifier_error(outcome))
    mean, error_var = channel.mean, channel.error_var + memory.by_amplifiers * users.power
    axis = replace(channel.time_axis, ici_offsets=found.shapes[:, OFFSET])
    notes = users.notes(channel.error_var + front.step.factor_var * users.power)
    if message.motion:
        fast = axis.too_far_apart(message.motion.aliased) & users.heard
        notes += tuple(map(_TOO_FAST.format, np.flatnonzero(fast)))
    notes += amplifier_notes(outcome)
    if (faint := found.faint) is not None and faint.any():
        _with_faint_rows(mean, posterior, faint)
    if memory.fitted_badly or not front.known.resting:
        misfit = blending.check(message, mean, found.deviant > 0 or pilots.grid.users >= live)
        memory = memory._replace(fitted_badly=misfit is not None)
        if misfit is not None:
            share, power = misfit
            plain = _linear(least_squares(pilots), message, front.noise.level)
            mean = mean + share * (plain.channel - mean) * ~found.dead[:, None, None]
            # One frame cannot say whether the misfit is channel or interference.
            notes += (_LOCAL_MISFIT,) * bool((power > error_var).any())
            error_var = error_var + share.mean(axis=1) * plain.error_var + power / 2
    if (few := too_few_pilots(pilots)).any():
        plain = _linear(least_squares(pilots), message, front.noise.level)
        mean[:, few], error_var = plain.channel[:, few], np.where(few, plain.error_var, error_var)
        notes += tuple(map(_TOO_FEW.format, np.flatnonzero(few)))
    looked = [
        one.belief
        for one in memory.filters
        if users.evidence[one.profile.band.group.users].max() > _ENOUGH * live
    ]
    return Answer(
        mean,
        error_var,
        users.power,
        foreign=False,
        sparse=live < FEW_ANTENNAS or not looked or bool(np.mean(looked) > _SPARSE),
        residual=residual,
        notes=notes,
        paths=channel.paths and partial(channel.paths, factor_var=min(front.step.factor_error, 1)),
        time_axis=axis,
        kept=memory,
    )


def too_few_pilots(pilots: GridOperator) -> Array:
    """Return which users have too few pilots to learn a prior from."""
    few = np.zeros(pilots.grid.users, bool)
    for group in pilots.groups:
        if len(group.tones) < min(_LEAST_VALUES * len(group.users), _ENOUGH_VALUES):
            few[group.users] = True
    return few


def _linear(method: Method, message: LinearFrame, noise_var: float) -> Fit:
    """Return a method's answer for the frame without the hardware's distortion."""
    return method(Observation(message.still, message.still, 1.0, noise_var, noise_var))


def amplifier_error(outcome: Outcome) -> float:
    """Return `Memory.by_amplifiers` for a run that has fitted the hardware."""
    return _by_drives(outcome) + min(outcome.front.scale_doubt(), 1)


def amplifier_notes(outcome: Outcome) -> tuple[str, ...]:
    """Return the warnings about the amplifiers' drive."""
    return (_UNEQUAL,) * _unequal(outcome) + (_AT_PEAK,) * _past_the_peak(outcome)


def _by_drives(outcome: Outcome) -> float:
    """Return the channel's relative error: an antenna's compression is as unsure as its drive."""
    front = outcome.front
    if front.linear or not front.impairments.provisional or len(front.drive) < 2:
        return 0.0
    return outcome.drives.error(front.drive) * math.log(front.inverse_gain) ** 2


def _unequal(outcome: Outcome) -> bool:
    front = outcome.front
    if front.known.resting or front.drive is not front.known.drive:
        return False
    return _by_drives(outcome) > outcome.state.posterior.error and outcome.drives.significant()


def _past_the_peak(outcome: Outcome) -> bool:
    front = outcome.front
    if front.linear or front.known.resting or front.noise.level > _CLEAR * front.impairments.signal:
        return False
    return front.point.past_the_peak(np.arange(len(front.drive)))


def _with_faint_rows(channel: Array, posterior: Posterior, faint: Array) -> None:
    """Give the chains that the others cannot speak for Wiener estimates at their own level."""
    rows = [seen[faint] for seen in posterior.coordinates]
    pairs = list(zip(posterior.profiles, rows, strict=True))
    heard = sum(energies(own) - len(one.modes) * one.noise_var for one, own in pairs)
    levels = np.maximum(heard / sum(one.modes.sum() for one in posterior.profiles), _FAINTEST)
    for one, own in pairs:
        powers = np.outer(levels, one.modes)
        for user, outputs in zip(one.band.group.users, one.outputs, strict=True):
            channel[faint, user, one.band.tones] = own * powers / (powers + one.noise_var) @ outputs
