"""The amplifier's curve, learned on the waveform of whole OFDM symbols: pilots and data.

The channel includes each antenna's Bussgang gain b. So the amplifier's input is signal/b, and its
distortion is what it puts out beside the signal. That keeps the channel's level, which the frame
shows at once, apart from the curve's shape, which takes several steps.
"""

import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.impairments import amplifier, curve_priors
from gpsbl.estimators.impairments.ofdm.data_noise import DataNoise
from gpsbl.estimators.kernels import samples, waves
from gpsbl.estimators.kernels.normal import normal_equations
from gpsbl.estimators.kernels.rows import by_row
from gpsbl.model.waveform import Waveform

# This share of a full band's third-order distortion falls within the band.
_IN_BAND = 2 / 3
# The Newton steps towards the gains under a new curve, their largest size in nepers, and the
# least slope of the output's level against the input's.
_GAIN_STEPS, _LARGEST_STEP, _LEAST_SLOPE = 2, 0.15, 0.25
# The Gauss–Newton steps that a new curve takes at once. Each later call adds one.
_FIRST_STEPS, _FREEDOM = 3, (curve_priors.ANY, curve_priors.ANY)
# A curve is kept if it takes this share off the residual. Less is not worth the detector's time.
_WORTH_A_CURVE = 0.004


class DataCurve(NamedTuple):
    """The last `step` of the curve, and the (M,) Bussgang `gains` that go with it."""

    step: amplifier.Step
    gains: Array


def fit_curve(
    waveform: Waveform,
    signal: Array,
    linear: Array,
    last: DataCurve | None,
    noise: DataNoise,
    noise_var: float,
) -> tuple[DataCurve | None, Array]:
    """Return the curve, or None if the amplifiers are linear, and the residual under it.

    `signal` is (M, S, F), and `linear` what it leaves of the frame. The frame's waveform has unit
    power. `waveform` is oversampled twice.
    """
    wave = waveform.of(signal.astype(np.complex64, copy=False)).reshape(len(signal), -1)
    ones = np.ones(len(wave))

    def through(step: amplifier.Step, gains: Array) -> tuple[DataCurve, Array]:
        gains = _gains(wave, step.theta, gains)
        output, (_, _, means) = waves.amplify(wave, np.abs(gains) ** -2.0, step.theta)
        output -= wave * means.astype(np.complex64)[:, None]
        distortion = waveform.subcarriers(output.reshape(*signal.shape[:2], -1))
        return DataCurve(step, gains), linear - by_row(distortion, 1 / gains)

    score, cost = noise.score(linear)
    cost = enough = (1 - _WORTH_A_CURVE) * cost
    curve, residual = DataCurve(amplifier.LINEAR, np.ones(len(wave), np.complex128)), linear
    if last is not None:
        curve, residual = through(*last)
        score, cost = noise.score(residual)
    for _ in range(1 if last else _FIRST_STEPS):
        # Every other sample of the waveform holds all of the residual.
        left = waveform.of(score.astype(np.complex64, copy=False)).reshape(wave.shape)
        inputs, theta = by_row(wave[:, ::2], 1 / curve.gains), curve.step.theta
        z, drives, left = waves.by_level(inputs, left[:, ::2] * (1 / _IN_BAND), ones, ones)
        _, gain, slope = samples.amplify(z, drives, theta)
        normal = normal_equations(z, drives, gain, slope, left)
        step = amplifier.update(
            theta, normal * (2 * _IN_BAND / waveform.energy), noise_var, _FREEDOM
        )
        if not (step.theta.any() and math.isfinite(abs(step.factor))):
            break
        trial = through(step, curve.gains / step.factor)
        score, after = noise.score(trial[1])
        if not after < cost:
            break
        (curve, residual), cost = trial, after
    return (curve, residual) if cost < enough else (None, linear)


def _gains(wave: Array, theta: Array, gains: Array) -> Array:
    """Return the gains b that the curve has on the waveforms wave/b, by Newton steps from `gains`.

    No antenna is driven on into saturation, where its output could not follow.
    """
    for _ in range(_GAIN_STEPS):
        _, slopes, means = waves.amplify(wave, np.abs(gains) ** -2.0, theta)[1]
        # A dead antenna has no waveform.
        live = means != 0
        change = np.log(np.where(live, means, gains) / gains)
        slope = (slopes / np.where(live, means, 1)).real
        least = np.where(slope < _LEAST_SLOPE, 0, -_LARGEST_STEP)
        size = np.clip(change.real / np.maximum(slope, _LEAST_SLOPE), least, _LARGEST_STEP)
        gains = gains * np.exp(size + 1j * change.imag)
    return gains
