"""Panels that show the users' paths."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpsbl.analysis.path_table import power_db
from gpsbl.checks import Array
from gpsbl.estimators.core.paths import PropagationPath, UserPaths
from gpsbl.plots.style import LEGEND, MAX_USERS
from gpsbl.streaming.directions import delay_axis

_ANGLES = ("Azimuth (degrees)", "Elevation (degrees)")


def draw_paths(axes: Axes, paths: UserPaths) -> None:
    """Draw each path's power over its angle, with standard errors, and its aliases hollow."""
    every = [path for own in paths for path in own]
    angle = _visible_angle(paths)
    for user, own in enumerate(paths[:MAX_USERS]):
        angles, errors = _angles(own, angle)
        style: dict[str, Any] = {"color": f"C{user}", "markersize": 4}
        levels = list(map(power_db, own))
        axes.errorbar(angles, levels, xerr=errors, fmt="o", label=f"user {user}", **style)
        for path in own:
            others = [alias[angle] for alias in path.aliases]
            axes.plot(others, [power_db(path)] * len(others), "o", fillstyle="none", **style)
    seen = ", ".join(dict.fromkeys(word for path in every for word in path.ambiguity))
    relative = " (relative)" if any(path.relative for path in every) else ""
    low, high = axes.get_ylim()
    # A line or a panel has every path again behind it, which would only halve the picture.
    ahead = all(path.ambiguity and abs(_angles([path], angle)[0][0]) <= 90 for path in every)
    end = 90 if ahead else 180
    hollow = any(abs(alias[angle]) <= end for path in every for alias in path.aliases)
    axes.set(
        title=f"Paths{relative}",
        xlabel=f"{_ANGLES[angle]} ± standard error"
        + f"; ambiguity: {seen}" * bool(seen)
        + " (○)" * hollow,
        ylabel="Power (dB)",
        xlim=(-end, end),
        xticks=np.linspace(-end, end, 7),
        ylim=(low - 2, high + 3 + 0.25 * (high - low)),
    )
    axes.legend(ncols=5, **LEGEND)


def draw_path_delays(axes: Axes, paths: UserPaths, rate: float | None) -> None:
    """Draw each path's angle over its delay, with standard errors. Weaker paths are smaller."""
    angle, (scale, label) = _visible_angle(paths), delay_axis(rate)
    strongest = max(path.power for own in paths for path in own) or 1
    for user, own in enumerate(paths[:MAX_USERS]):
        angles, errors = _angles(own, angle)
        delays, spreads = scale * np.reshape([(p.delay, p.delay_std) for p in own], (-1, 2)).T
        areas = [4 + 60 * math.sqrt(path.power / strongest) for path in own]
        axes.errorbar(delays, angles, errors, spreads, fmt="none", color=f"C{user}", linewidth=0.8)
        axes.scatter(delays, angles, areas, color=f"C{user}", label=f"user {user}")
    low, high = axes.get_ylim()
    axes.set(title="Directions and delays", xlabel=f"{label} ± standard error")
    axes.set(ylabel=_ANGLES[angle], ylim=(low - 2, high + 2 + 0.25 * (high - low)))
    axes.legend(ncols=5, **LEGEND)


def _visible_angle(paths: UserPaths) -> int:
    """Return 0 for the azimuth, or 1 for the elevation if a vertical line array sees no azimuth."""
    return int(all(math.isinf(path.azimuth_std) for own in paths for path in own))


def _angles(paths: Sequence[PropagationPath], angle: int) -> tuple[list[float], list[float]]:
    return (
        [(path.azimuth, path.elevation)[angle] for path in paths],
        [min((path.azimuth_std, path.elevation_std)[angle], 180) for path in paths],
    )


def draw_bearings(axes: Axes, bearings: Sequence[tuple[int, Array]], label: str) -> None:
    """Draw each user's strongest path over the recording."""
    starts, azimuths = zip(*bearings, strict=True)
    for user, own in enumerate(np.transpose(azimuths)[:MAX_USERS]):
        axes.plot(starts, own, ".", markersize=3, label=f"user {user}")
    axes.set(title="Strongest path of each frame", xlabel=label, ylabel="Azimuth (degrees)")
    axes.set(ylim=(-185, 250), yticks=range(-180, 181, 90))
    axes.legend(ncols=5, **LEGEND)
