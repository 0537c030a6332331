"""Between the caller's units and the unit scale at which the methods work."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.baselines.one_bit import linearize_signs
from gpsbl.estimators.core.ofdm_result import WidebandEstimate
from gpsbl.estimators.core.report import HEALTH, Report
from gpsbl.estimators.core.result import Distortion, Estimate
from gpsbl.estimators.core.setup import NOISE_FLOOR, Fit, Observation, OfdmSetup, Setup
from gpsbl.estimators.priors.time_axis import TimeAxis


class InvalidFrameError(ValueError):
    """A frame holds NaN, Inf or only zeros. The estimator is unharmed and takes the next one."""


def check_level(raw: Array) -> None:
    """Refuse a frame that holds no usable numbers."""
    if 1e-200 < np.vdot(raw, raw).real < 1e200:
        return
    peak = float(np.abs(raw.view(np.float64)).max())
    if not math.isfinite(peak):
        raise InvalidFrameError("y holds NaN or Inf; expected finite samples")
    if peak < 1e-140 or peak > 1e140:
        what = "only zeros" if peak == 0 else f"values near {peak:.0e}"
        raise InvalidFrameError(f"y holds {what}; expected a signal from 1e-140 to 1e140")


def observe(
    setup: Setup | OfdmSetup, y: Any, given: float | None, clipped: Any = None
) -> Observation:
    """Check a frame and bring it, with the `given` noise level, to unit scale."""
    raw, shape = check.complex_array("y", y), setup.frame_shape
    if isinstance(setup, OfdmSetup):
        shape = setup.antennas, *setup.pilots.pilots.shape[1:]
    if raw.shape != shape and raw.shape != setup.frame_shape:
        rows = "antennas" if setup.combiner.matrix is None else "RF chains"
        raise ValueError(
            f"y has shape {raw.shape}; expected {setup.frame_shape}: ({rows}, {setup.axes})"
        )
    check_level(raw)
    clipped = None if clipped is None else _shares(clipped, setup.outputs)
    if isinstance(setup, OfdmSetup):
        white, noise_var = raw.reshape(shape), given or 0.0
    elif setup.adc_bits == 1:
        return _observe_signs(setup, raw, given)
    else:
        white = setup.combiner.whiten(raw)
        noise_var = setup.noise_guess(white) if given is None or setup.adc_bits else given
    power = float(np.vdot(white, white).real) / white.size
    signal = max(power - noise_var, 0.01 * power) * setup.outputs / setup.antennas
    scale = math.sqrt(signal)
    given = None if given is None else max(given / signal, NOISE_FLOOR)
    noise_var = max(noise_var / signal, NOISE_FLOOR)
    return Observation(white * (1 / scale), raw, scale, noise_var, given, clipped)


def _shares(clipped: Any, chains: int) -> Array | None:
    shares = check.complex_array("clipped", clipped)
    if shares.shape != (chains,):
        raise ValueError(f"clipped has shape {shares.shape}; expected ({chains},), one a chain")
    if shares.imag.any() or (shares.real < 0).any() or (shares.real > 1).any():
        raise ValueError("clipped is out of range; expected shares from 0 to 1, or NaN")
    return None if np.isnan(shares).all() else np.nan_to_num(shares.real)


def _observe_signs(setup: Setup, raw: Array, given: float | None) -> Observation:
    """Signs carry no scale, so give them the Bussgang scale of a channel of unit power."""
    given = None if given is None else given / setup.pilots.scale**2
    signs, y, noise_var = linearize_signs(raw, setup, given)
    return Observation(y, signs, setup.pilots.scale, noise_var, given)


def channel_gain(setup: Setup | OfdmSetup, fit: Fit, frame: Observation) -> float:
    """Return the factor from a method's channel to the caller's."""
    scale = (fit.frame or frame).scale
    if setup.adc_bits == 1 and fit.channel.any():
        scale /= math.sqrt(float(np.mean(np.abs(fit.channel) ** 2)))
    return scale / setup.pilots.scale


def in_callers_units(
    setup: Setup | OfdmSetup, fit: Fit, frame: Observation, given: float | None
) -> Estimate:
    """Undo `observe` on a method's answer."""
    frame, residual, error_var = fit.frame or frame, fit.residual, fit.error_var
    if residual is None:
        z = setup.pilots.forward(fit.channel)
        rest = frame.y - setup.combiner.forward(z if fit.curve is None else fit.curve(z))
        residual = float(np.vdot(rest, rest).real) / rest.size
    power = float(np.vdot(frame.y, frame.y).real) / frame.y.size
    gain, users = channel_gain(setup, fit, frame), setup.channel_shape[1]
    if len(error_var) > users:
        error_var = error_var.reshape(users, -1).mean(axis=1)
    kind: Callable[..., Estimate] = Estimate
    if isinstance(setup, OfdmSetup):
        pilots, axis = setup.pilots, fit.time_axis or TimeAxis(setup.pilots)
        kind = partial(
            WidebandEstimate,
            grid=pilots.grid,
            symbol_phase=axis.operator.phases.copy(),
            _time_axis=axis.with_gain(gain),
            delay_range=pilots.reach.copy(),
            array=setup.array,
        )
    channel = fit.channel.astype(np.complex128, order="C")
    channel.view(np.float64)[...] *= gain
    return kind(
        channel=channel.reshape(setup.channel_shape),
        noise_var=given or float(fit.noise_var * frame.scale**2),
        error_var=np.multiply(error_var, gain**2, dtype=float),
        distortion=Distortion(fit.curve, fit.antenna_curve, gain * setup.pilots.scale),
        iterations=int(fit.iterations),
        converged=bool(fit.converged and fit.fitted),
        residual_db=10 * math.log10(max(residual / power, 1e-30)),
        fitted=bool(fit.fitted),
        sparse=bool(fit.sparse),
        report=_with_rails(fit.report, frame.clipped),
        notes=fit.notes,
        _sounding=setup.sounding._replace(unbiased=True) if fit.unbiased else setup.sounding,
        _find_paths=None if fit.paths is None else partial(fit.paths, gain),
    )


def _with_rails(report: Report | None, clipped: Array | None) -> Report | None:
    """Add what the caller saw on the raw samples, which filters and the FFT have since hidden."""
    if report is None or clipped is None:
        return report
    health = (
        max(state, "clipping", key=HEALTH.index) if share else state
        for state, share in zip(report.health, clipped, strict=True)
    )
    return replace(report, clipped=np.fmax(report.clipped, clipped), health=tuple(health))
