"""Panels that show a channel: over angle, over frequency, and over angle and delay."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import MaxNLocator

from gpsbl import OfdmGrid
from gpsbl.checks import Array
from gpsbl.estimators import WidebandEstimate
from gpsbl.plots.style import LEGEND, MAX_USERS, POWER_LABEL
from gpsbl.streaming.directions import DelayResponses, Directions, delay_axis
from gpsbl.streaming.spectrum import MAP_RANGE_DB, in_db


def mark_directions(axes: Axes, name: str, directions: Directions) -> None:
    """Give the "x" or the "y" axis its label, ticks and ends."""
    axes.set(**{f"{name}label": directions.label})
    if directions.in_degrees:
        ends = directions.axis[0], directions.axis[-1]
        axes.set(**{f"{name}ticks": np.linspace(*ends, 7), f"{name}lim": ends})
    else:
        getattr(axes, f"{name}axis").set_major_locator(MaxNLocator(integer=True))


def draw_angular_spectra(axes: Axes, channel: Array, array: Any) -> None:
    """Draw each user's power over angle or beam, for (M, K, taps or subcarriers)."""
    directions = Directions(array, len(channel))
    shown = channel[:, :MAX_USERS].swapaxes(0, 1)
    _draw_users(axes, directions.axis, np.transpose([directions(own).sum(axis=1) for own in shown]))
    axes.set_title("Angular spectrum" if directions.in_degrees else "Power in each beam")
    mark_directions(axes, "x", directions)


def draw_taps(axes: Axes, channel: Array) -> None:
    """Draw each user's power delay profile, for (M, K, taps)."""
    _draw_users(axes, np.arange(channel.shape[2]), np.mean(np.abs(channel) ** 2, axis=0).T)
    axes.set(title="Power delay profile", xlabel="Tap")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_gains_of_users(axes: Axes, gains: Array) -> None:
    """Draw the (K,) of a lone antenna and one tap, which have no angles or delays to show."""
    axes.plot(in_db(np.abs(gains) ** 2), "o")
    axes.set(title="Channel gain", xlabel="User", ylabel="Gain (dB)", xlim=(-0.6, len(gains) - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _draw_users(axes: Axes, x: Array, power: Array) -> None:
    """Draw (points, users) relative to its peak."""
    relative = in_db(power[:, :MAX_USERS] / (power.max() or 1))
    for user, line in enumerate(relative.T):
        axes.plot(x, line, linewidth=1, marker="." if len(x) <= 32 else "", label=f"user {user}")
    axes.set(ylabel=POWER_LABEL, ylim=(-45, 12))
    axes.legend(ncols=5, **LEGEND)


def draw_over_frequency(
    axes: Axes, values: Array, grid: OfdmGrid, rate: float | None, **style: Any
) -> None:
    """Draw one value for each subcarrier, with the line broken at gaps in the band."""
    # A grid may list only the subcarriers with pilots, as LTE's every third, and that is no gap.
    steps = np.diff(grid.subcarriers)
    gaps = np.flatnonzero(steps > np.quantile([1, *steps], 0.9)) + 1
    x = grid.subcarriers * (rate / grid.fft_size / 1e6 if rate else 1.0)
    axes.plot(np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan), **style)
    axes.set_xlabel("Frequency from the carrier (MHz)" if rate else "Subcarrier")


def draw_response(axes: Axes, estimate: WidebandEstimate, rate: float | None, phase: bool) -> None:
    """Draw the gain or the phase of each user's frequency response at the strongest antenna."""
    antenna = int(np.linalg.norm(estimate.channel, axis=(1, 2)).argmax())
    rows, grid = estimate.channel[antenna, :MAX_USERS], estimate.grid
    # A user with an allocation of its own is not known outside it.
    sounded = grid.pilots_by_symbol[: len(rows)].any(axis=1)
    inside = (sounded.cumsum(axis=1) > 0) & (sounded[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    if phase:
        level = rows / grid.delay_response(estimate.delay[:MAX_USERS])
        values = np.degrees(np.unwrap(np.angle(level)))
        axes.set(title="Phase without the mean delay", ylabel="Phase (degrees)")
    else:
        values = in_db(np.abs(rows) ** 2)
        top = values[inside].max()
        axes.set(title=f"Frequency response at antenna {antenna}")
        axes.set(ylabel="Gain (dB)", ylim=(max(values[inside].min(), top - 50) - 2, top + 5))
    for user, line in enumerate(np.where(inside, values, np.nan)):
        draw_over_frequency(axes, line, grid, rate, linewidth=1, label=f"user {user}")
    if not phase:
        axes.legend(ncols=5, **LEGEND)


def draw_angle_delay(
    axes: Axes, power: Array, delays: Array, directions: Directions, rate: float | None
) -> QuadMesh:
    """Draw relative power over (directions, delays), and return what a colour bar needs."""
    scale, label = delay_axis(rate)
    style: dict[str, Any] = {"vmin": -MAP_RANGE_DB, "vmax": 0, "rasterized": True}
    mesh = axes.pcolormesh(scale * delays, directions.axis, in_db(power), **style)
    axes.set_xlabel(label)
    mark_directions(axes, "y", directions)
    return mesh


def draw_user_map(
    axes: Axes, seen: DelayResponses, place: int, user: int, array: Any, rate: float | None
) -> None:
    """Draw the angle-delay map of the user at a `place` in `seen`, in dB below its peak."""
    directions = Directions(array, seen.taps.shape[1])
    power = directions(seen.taps[place])
    mesh = draw_angle_delay(axes, power / (power.max() or 1), seen.delays, directions, rate)
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.015, 0, 0.03, 1)), label=POWER_LABEL)
    axes.set_title(f"{'Angle' if directions.in_degrees else 'Beam'} and delay of user {user}")


def draw_delay_profiles(
    axes: Axes, seen: DelayResponses, users: Sequence[int], rate: float | None
) -> None:
    """Draw the users' power delay profiles, as the mean over the antennas."""
    power, (scale, label) = np.mean(np.abs(seen.taps) ** 2, axis=1), delay_axis(rate)
    for user, level in zip(users, in_db(power / (power.max() or 1)), strict=True):
        axes.plot(scale * seen.delays, level, f"C{user % MAX_USERS}", lw=1, label=f"user {user}")
    axes.set(title="Power delay profile", xlabel=label)
    axes.set(ylabel=POWER_LABEL, ylim=(-MAP_RANGE_DB - 5, 12))
    axes.legend(ncols=5, **LEGEND)
