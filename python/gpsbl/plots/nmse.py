"""The methods' NMSE against a setting, for sweeps, and against time, for the benchmark."""

import itertools
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from gpsbl import METHODS
from gpsbl.files.text import plot_text
from gpsbl.plots.style import method_style

_OWN_COLOURS = ("#9467bd", "#ff7f0e", "#17becf", "#bcbd22", "#e377c2", "#1b3a6b")
_OWN_MARKERS = ("p", "h", "<", ">", "P", "X", "8")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
# The padding leaves room for the axis in dB.
_LEGEND: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "borderaxespad": 5.5}
_NMSE = "Normalised mean squared error (NMSE)"


class Curve(NamedTuple):
    """One method's NMSE against a setting.

    Attributes:
        method: Its name.
        details: What the legend adds to that.
        points: The index of the setting's value, the NMSE, and the ends of its confidence band.
    """

    method: str
    details: Sequence[str]
    points: list[tuple[int, float, float, float]]


class Timed(NamedTuple):
    """One method's seconds a frame and NMSE. A variant of a method is drawn hollow."""

    method: str
    details: Sequence[str]
    seconds: float
    nmse: float
    is_variant: bool


def setting_figure(
    xlabel: str, values: Sequence[Any], curves: Iterable[Curve], caption: str, title: str | None
) -> Figure:
    """Return NMSE against a setting. Its values are numbers, or words that are spaced evenly."""
    figure, axes = _nmse_axes(plot_text(xlabel))
    positions, dashes, curves = _place(axes, values), dict[str, Any](), list(curves)
    if any(point[1] > 0 for curve in curves for point in curve.points):
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.set_yscale("linear")
    own = list(dict.fromkeys(c.method for c in curves if c.method not in (*METHODS, "bound")))
    for method, details, points in curves:
        label, colour, marker = method_style(method)
        if method in own:
            # Matplotlib leaves a label out of the legend if it begins with an underscore.
            label, index = label.lstrip("_"), own.index(method)
            colour, marker = (each[index % len(each)] for each in (_OWN_COLOURS, _OWN_MARKERS))
        x, nmse, low, high = np.transpose(sorted((positions[i], *rest) for i, *rest in points))
        axes.plot(
            x,
            nmse,
            label=plot_text(", ".join([label, *details])),
            color=colour,
            # A bound has no markers, and is never a solid line.
            linestyle=next(dashes.setdefault(method, itertools.cycle(_DASHES[not marker :]))),
            linewidth=1.3,
            marker=marker or ("_" if len(x) == 1 else ""),
            markersize=5,
            markerfacecolor="none",
        )
        axes.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0 if len(x) > 1 else 4)
    low, high = axes.get_ylim()
    if low <= 0 or high / low < 5:
        axes.set_yscale("linear")
        axes.set_ylim(low, high)
    elif high / low < 50:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(fontsize=9, frameon=False, **_LEGEND)
    axes.set_title("\n".join(map(plot_text, textwrap.wrap(caption, 80))), fontsize=8, color="0.3")
    if title:
        figure.suptitle(plot_text(title))
    return figure


def time_figure(points: Iterable[Timed], yardstick: float, caption: str) -> Figure:
    """Return NMSE against the time a frame, with a line at the yardstick's seconds."""
    figure, axes = _nmse_axes("Time a frame on one thread (ms)")
    axes.set_xscale("log")
    for point in points:
        name, colour, marker = method_style(point.method)
        axes.plot(
            1e3 * point.seconds,
            point.nmse,
            label=", ".join([name, *point.details]),
            linestyle="",
            color=colour,
            marker=marker,
            markersize=8,
            markerfacecolor="none" if point.is_variant else colour,
        )
    axes.axvline(1e3 * yardstick, color="0.4", linestyle=":", label="yardstick")
    add_decibels(axes)
    axes.legend(fontsize=9, frameon=False, **_LEGEND)
    axes.set_title(caption, fontsize=9, color="0.3")
    return figure


def add_decibels(axes: Axes, name: str = "NMSE") -> None:
    """Repeat a logarithmic axis of a power ratio on the right, in dB."""
    if axes.get_yscale() == "log":
        right = axes.twinx()
        right.set(ylim=10 * np.log10(axes.get_ylim()), ylabel=f"{name} (dB)")
        right.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _nmse_axes(xlabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7.8, 4.4), dpi=110, layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=_NMSE, yscale="log")
    axes.grid(which="major", color="0.85")
    axes.grid(which="minor", color="0.95")
    axes.set_axisbelow(True)
    return figure, axes


def _place(axes: Axes, values: Sequence[Any]) -> Sequence[float]:
    """Return where each value lies on the x axis."""
    if not any(isinstance(value, str) for value in values):
        if min(values) > 0 and max(values) >= 100 * min(values):
            axes.set_xscale("log")
        elif all(isinstance(value, int) for value in values):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        return values
    labels = list(map(plot_text, values))
    rotation, anchor = (25, "right") if sum(map(len, labels)) > 45 else (0, "center")
    axes.set_xticks(range(len(values)), labels, rotation=rotation, ha=anchor)
    return range(len(values))
