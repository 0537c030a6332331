"""How the detector reads an estimate: what it refuses, and what it makes of a gap in the report."""

from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators import Estimate, InvalidFrameError, Report

# No chain is taken for quieter than this share of the signal, which keeps its weight finite.
_LEAST_NOISE = 1e-12


def as_estimate(estimate: Any, noise_var: float | None) -> Estimate:
    """Return an estimate as it is, and a bare channel as one of an ideal linear receiver."""
    if hasattr(estimate, "channel"):
        if noise_var is not None:
            raise ValueError("noise_var is given with an Estimate, which has its own; leave it out")
        return estimate
    channel = check.complex_array("channel", estimate)
    if channel.ndim not in (2, 3):
        raise ValueError(
            f"channel has shape {channel.shape}; expected an Estimate, or (antennas, users) with "
            "any taps or subcarriers as a third axis"
        )
    noise_var = 0.0 if noise_var is None else check.number("noise_var", noise_var, 0)
    error_var = np.full(channel.shape[1], np.nan)
    return Estimate(channel=channel, noise_var=noise_var, error_var=error_var)


def or_zero(values: Array) -> Array:
    """Return a report's entries with 0 for NaN: what was not examined is not corrected."""
    return np.where(np.isnan(values), 0, values)


def user_offsets(report: Report | None, users: int) -> Array:
    """Return each user's CFO, in cycles a sample."""
    return np.zeros(users) if report is None else or_zero(report.user_offset)


def chain_noise(report: Report, noise_var: float) -> Array:
    """Return each chain's noise variance, which is `noise_var` where it was not examined."""
    noise = np.where(np.isnan(report.antenna_noise_var), noise_var, report.antenna_noise_var)
    least = _LEAST_NOISE * np.fmax(report.signal_power, noise.max())
    return np.maximum(noise, least or _LEAST_NOISE)


def interference(report: Report) -> Array | None:
    """Return the (chains, r) factor U of the interferers' covariance, or None if there are none."""
    if report.interference is None:
        return None
    u, chains = or_zero(report.interference), len(report.health)
    if u.ndim != 2 or len(u) != chains:
        raise ValueError(f"the report's interference has shape {u.shape}; expected ({chains}, r)")
    return u if u.any() else None


def usable_channel(samples: Array, channel: Array, report: Report | None) -> Array:
    """Return the (M, K, any) channel with zeros for absent users, if the frame can be detected."""
    if report is not None:
        sizes = len(report.health), len(report.transmitters)
        if sizes != (len(samples), channel.shape[1]):
            raise ValueError(
                f"report is for {sizes[0]} chains and {sizes[1]} users; "
                f"expected {len(samples)} and {channel.shape[1]}"
            )
        if "absent" in report.transmitters:
            channel = channel * (np.array(report.transmitters) != "absent")[:, None]
    if not np.isfinite(samples).all():
        raise InvalidFrameError("data holds NaN or Inf; expected finite samples")
    if not (np.isfinite(channel).all() and channel.any()):
        raise InvalidFrameError("channel holds NaN, Inf or only zeros; expected an estimate")
    return channel
