"""The dashboard's plots. They draw with PyQtGraph, which comes with GNU Radio."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import PyQt5.QtWidgets  # noqa: F401

# isort: split
# PyQtGraph takes whichever Qt binding has been imported before it.
import pyqtgraph

from gpsbl.apps._bench import DETECTORS, Signal, Trace
from gpsbl.apps._snapshot import Snapshot
from gpsbl.checks import Array
from gpsbl.streaming.curve import AMPLITUDES, am_pm
from gpsbl.streaming.directions import Directions, delay_axis
from gpsbl.streaming.spectrum import MAP_RANGE_DB, in_db

COLOURS = {"true": "#c8c8c8", "reference": "#d55e00", "method": "#009e73"}
# An amplifier whose gain or phase stays within these of a linear one's has no curve to show.
_LINEAR_GAIN, _LINEAR_DEGREES = 1e-3, 1.0
_FEWEST_FRAMES = 20

Points = Callable[[Snapshot, str], tuple[Any, Any]]


class Panel(pyqtgraph.PlotWidget):
    """A plot. Its title may hold `{user}`, `{antenna}` and a role's method, such as `{method}`.

    Attributes:
        traces: What it draws.
    """

    def __init__(self, title: str, x: str, y: str) -> None:
        super().__init__(labels={"bottom": x, "left": y})
        self._title = title
        self.traces: dict[Trace, Any] = {}

    def draw(self, snapshot: Snapshot) -> bool:
        """Bring it up to date, and tell whether it has anything to show."""
        names = {"user": snapshot.user, "antenna": snapshot.antenna} | snapshot.names
        self.setTitle(self._title.format(**names), size="11pt")
        return self._draw(snapshot)

    def _draw(self, snapshot: Snapshot) -> bool:
        raise NotImplementedError

    def _mark(self, side: str, directions: Directions) -> None:
        if directions.in_degrees:
            ticks = np.linspace(directions.axis[0], directions.axis[-1], 7)
            self.getAxis(side).setTicks([[(tick, f"{tick:g}") for tick in ticks]])


class Lines(Panel):
    """One line for each role, through the points that `points(snapshot, role)` returns.

    Args:
        quantity: The name of the traces.
        roles: Whose they are.
        points: Values that are not finite are left out.
        *labels: As for `Panel`.
        across: The ends of the horizontal axis, or its `Directions`; None follows the lines.
        step: The vertical axis follows the lines in whole steps, so that it stays still.
        depth: It reaches at most so far below their top.
        shows: Tells whether the lines are worth the room.
    """

    def __init__(
        self,
        quantity: str,
        roles: Sequence[str],
        points: Points,
        *labels: str,
        across: Any = None,
        step: float = 10,
        depth: float = math.inf,
        shows: Callable[[Snapshot], bool] = lambda snapshot: True,
    ) -> None:
        super().__init__(*labels)
        self.showGrid(True, True, 0.1)
        self._points, self._step, self._depth, self._shows = points, step, depth, shows
        self._ends = math.inf, -math.inf
        if isinstance(across, Directions):
            self._mark("bottom", across)
            across = across.axis[[0, -1]]
        if across is not None:
            self.setXRange(*across, padding=0.03)
        self._legend = self.addLegend(offset=(4, 1), colCount=len(roles), labelTextColor="k")
        for role in roles:
            pen = pyqtgraph.mkPen(COLOURS[role], width=5 if role == "true" else 2)
            self.traces[quantity, role] = self.plot(pen=pen, name=role, connect="finite")

    def _draw(self, snapshot: Snapshot) -> bool:
        finite = []
        for (_, role), line in self.traces.items():
            x, y = self._points(snapshot, role)
            line.setData(x, np.where(np.isfinite(y), y, np.nan))
            finite.append(y[np.isfinite(y)])
            self._legend.getLabel(line).setText(snapshot.names.get(role, role))
        if max(map(len, finite)) < 2:
            return False
        self._follow(np.concatenate(finite))
        return self._shows(snapshot)

    def _follow(self, values: Array) -> None:
        """Move an end of the vertical axis if the lines pass it, or leave it two steps behind."""
        step, (bottom, top) = self._step, self._ends
        high = step * math.ceil(values.max() / step)
        top = top if 0 <= top - high <= step else high
        low = max(step * math.floor(values.min() / step), top - self._depth)
        bottom = bottom if 0 <= low - bottom <= step else low
        self._ends = bottom, top
        # The room above is the legend's.
        self.setYRange(bottom, top + 0.15 * max(top - bottom, step), padding=0.02)


class Constellation(Panel):
    """One branch's latest soft symbols."""

    def __init__(self, role: str) -> None:
        detection = "zero forcing" if DETECTORS[role] == "zf" else "corrected"
        super().__init__(f"User {{user}}: {{{role}}}, {detection}", "In-phase", "Quadrature")
        self.setAspectLocked()
        self.setRange(xRange=(-1.6, 1.6), yRange=(-1.6, 1.6), padding=0.01)
        self._role = role
        self.traces["symbols", role] = dots = pyqtgraph.ScatterPlotItem(
            size=3, pen=None, brush=COLOURS[role]
        )
        self.addItem(dots)

    def _draw(self, snapshot: Snapshot) -> bool:
        points = snapshot.symbols(self._role)
        self.traces["symbols", self._role].setData(points.real, points.imag)
        return bool(points.any())


class AngleDelayMap(Panel):
    """The user's power over angle and delay, as one branch estimates it."""

    def __init__(self, role: str, directions: Directions, rate: float | None) -> None:
        self._role, self._directions, (self._scale, label) = role, directions, delay_axis(rate)
        super().__init__(f"User {{user}}: {{{role}}}", label, directions.label)
        self._mark("left", directions)
        self.traces["map", role] = image = pyqtgraph.ImageItem(axisOrder="row-major")
        self.addItem(image)
        bar = pyqtgraph.ColorBarItem(
            (-MAP_RANGE_DB, 0), 10, "viridis", "Relative power (dB)", interactive=False
        )
        bar.setImageItem(image, insert_in=self.getPlotItem())

    def _draw(self, snapshot: Snapshot) -> bool:
        delays, taps = snapshot.responses(self._role)
        image, power = self.traces["map", self._role], self._directions(taps)
        image.setImage(in_db(power / (power.max() or 1)), levels=(-MAP_RANGE_DB, 0))
        (left, right), (low, high) = _edges(self._scale * delays), _edges(self._directions.axis)
        image.setRect(left, low, right - left, high - low)
        self.setRange(xRange=(left, right), yRange=(low, high), padding=0)
        return bool(power.any())


def _edges(centres: Array) -> tuple[float, float]:
    half = (centres[-1] - centres[0]) / max(len(centres) - 1, 1) / 2
    return centres[0] - half, centres[-1] + half


def panels_for(signal: Signal, traces: Sequence[Trace]) -> Iterator[Panel]:
    """Yield the plots that frames with these traces can fill."""
    roles = [role for role in COLOURS if ("channel", role) in traces]
    branches, (antennas, _, columns) = roles[-2:], signal.shape
    data = ("symbols", "method") in traces
    directions = Directions(signal.array, antennas, taper=antennas > 8)
    yield _nmse_panel(branches, "true" in roles)
    if antennas > 1:
        yield _spectrum_panel(roles, directions)
    if signal.grid:
        yield _response_panel(roles, signal)
    if columns > 1 and not (signal.grid and antennas > 1):
        yield _delay_panel(roles, signal)
    yield from _amplifier_panels([role for role in roles if role != "reference"])
    if signal.grid and antennas > 1:
        for role in branches[data:]:
            yield AngleDelayMap(role, Directions(signal.array, antennas), signal.rate)
    if data:
        yield from map(Constellation, branches)


def _nmse_panel(roles: Sequence[str], true: bool) -> Panel:
    def points(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        scores = snapshot.nmse_db(role)
        # The axis grows with the history, from a length at which its ticks are whole frames.
        panel.setXRange(-max(len(scores), _FEWEST_FRAMES), 0, padding=0.03)
        return np.arange(1 - len(scores), 1), scores

    labels = "NMSE of all users" if true else "User {user}: predicted NMSE", "Frame", "dB"
    panel = Lines("nmse", roles, points, *labels)
    return panel


def _level(power: Array) -> Array:
    """Return dB, without a value where there is no power at all."""
    return np.where(power > 0, in_db(power), np.nan)


def _spectrum_panel(roles: Sequence[str], directions: Directions) -> Panel:
    def points(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        return directions.axis, _level(directions(snapshot.channel(role)).mean(axis=1))

    labels = "User {user}: angular spectrum", directions.label, "Gain (dB)"
    return Lines("spectrum", roles, points, *labels, across=directions, depth=70)


def _response_panel(roles: Sequence[str], signal: Signal) -> Panel:
    grid, rate = signal.grid, signal.rate
    assert grid is not None
    x = grid.subcarriers * (rate / grid.fft_size / 1e6 if rate else 1.0)

    def points(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        return x, _level(np.abs(snapshot.channel(role)[snapshot.antenna]) ** 2)

    label = "Frequency from the carrier (MHz)" if rate else "Subcarrier"
    labels = "User {user}: response at antenna {antenna}", label, "Gain (dB)"
    return Lines("response", roles, points, *labels, across=x[[0, -1]], step=5, depth=45)


def _delay_panel(roles: Sequence[str], signal: Signal) -> Panel:
    scale, label = delay_axis(signal.rate) if signal.grid else (1.0, "Tap")

    def points(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        delays, taps = snapshot.responses(role)
        return scale * delays, _level(np.mean(np.abs(taps) ** 2, axis=0))

    labels = "User {user}: power delay profile", label, "Gain (dB)"
    return Lines("profile", roles, points, *labels, depth=MAP_RANGE_DB + 10)


def _amplifier_panels(roles: Sequence[str]) -> Iterator[Panel]:
    def am(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        return AMPLITUDES, np.abs(snapshot.gains(role)) * AMPLITUDES

    def pm(snapshot: Snapshot, role: str) -> tuple[Any, Any]:
        return AMPLITUDES, am_pm(snapshot.gains(role))

    def bends(snapshot: Snapshot) -> bool:
        return bool(np.any(np.abs(snapshot.gains(snapshot.leader) - 1) > _LINEAR_GAIN))

    def turns(snapshot: Snapshot) -> bool:
        return bool(np.any(np.abs(pm(snapshot, snapshot.leader)[1]) > _LINEAR_DEGREES))

    x, across = "Input amplitude (RMS 1)", AMPLITUDES[[0, -1]]
    labels = "Amplifier: AM/AM", x, "Output amplitude"
    yield Lines("am", roles, am, *labels, across=across, step=0.5, shows=bends)
    labels = "Amplifier: AM/PM", x, "Phase (degrees)"
    yield Lines("pm", roles, pm, *labels, across=across, step=5, shows=turns)
