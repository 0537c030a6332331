"""The window of `gpsbl dashboard`."""

import math
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from PyQt5 import QtCore, QtWidgets

from gnuradio.gpsbl.failure import failures, raise_error
from gpsbl import Scenario
from gpsbl.apps._bench import Bench, Trace
from gpsbl.apps._monitor import Monitor
from gpsbl.apps._panels import Panel, panels_for, pyqtgraph
from gpsbl.apps._snapshot import Snapshot
from gpsbl.apps._testbench import Testbench
from gpsbl.apps.reception import Reception
from gpsbl.receiver import SymbolErrors
from gpsbl.streaming.subcarriers import ChannelView

DRAW_MILLISECONDS = 200
# Drawing holds up the blocks, so it slows down to take at most this share of a processor.
_DRAWING_SHARE = 0.25
_MOST_NOTICES = 4


class Dashboard(QtWidgets.QWidget):
    """The controls, plots and figures of a bench. A plot appears once it has something to show.

    Attributes:
        traces: Every line, scatter plot and image.
        shown: The plots that have appeared.
        status: The source's state and the branches' figures.
        notices: What is wrong.
    """

    def __init__(self, bench: Bench, methods: Sequence[str]) -> None:
        super().__init__()
        self.bench, frames = bench, bench.signal
        # On quitting, PyQtGraph walks over all objects, which breaks a tuple that another thread is
        # building. It asks for that with its first plot, so this comes before it.
        pyqtgraph.mkQApp().aboutToQuit.connect(self._stop)
        self.setWindowTitle("gr-gpsbl dashboard")
        self.resize(1280, 760)
        self._view = ChannelView(frames.grid, frames.array) if frames.grid else None
        self._panels = list(panels_for(frames, bench.recent.traces))
        self.traces: dict[Trace, Any] = {k: v for p in self._panels for k, v in p.traces.items()}
        self.shown: list[Panel] = []
        self._drawn, self._figures = (0, 0), ["Waiting for the first frame"]
        self._rows = QtWidgets.QHBoxLayout(), QtWidgets.QHBoxLayout()
        self.status, self.notices = QtWidgets.QLabel(), QtWidgets.QLabel()
        self.notices.setStyleSheet("color: #b00020")
        self._layout = layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._controls(methods))
        for row in self._rows:
            layout.addLayout(row)
        for label in (self.status, self.notices):
            label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
            label.setWordWrap(True)
            layout.addWidget(label)
        layout.addStretch()

    def _controls(self, methods: Sequence[str]) -> QtWidgets.QHBoxLayout:
        bench, row = self.bench, QtWidgets.QHBoxLayout()
        self.pause = QtWidgets.QPushButton("Pause")
        self.pause.setCheckable(True)
        self.pause.toggled.connect(partial(setattr, bench.recent, "paused"))
        row.addWidget(self.pause)
        if isinstance(bench, Testbench):
            scenario = bench.scenario
            self.snr = _slider(
                row, "SNR {:.0f} dB", (-10, 40, 1), scenario.snr_db, bench.set_snr_db
            )
            self.alpha = _slider(row, "α {:.2f}", (0, 1, 0.01), scenario.alpha, bench.set_alpha)
            self.alpha.setEnabled(scenario.amplifier == "cubic")
        else:
            row.addStretch()
        self.menus = {"user": _menu(row, "User", list(map(str, range(bench.signal.shape[1]))))}
        for role in ("method", "reference"):
            self.menus[role] = menu = _menu(row, role.title(), methods)
            menu.setCurrentText(bench.methods[role])
            menu.currentTextChanged.connect(partial(bench.set_method, role))
        return row

    def draw(self) -> None:
        """Bring the plots and the text up to the latest frame."""
        bench, recent, user = self.bench, self.bench.recent, self.menus["user"].currentIndex()
        if recent.latest and self._drawn != (recent.count, user):
            self._drawn, snapshot = (recent.count, user), Snapshot(bench, user, self._view)
            # A plot stays once it is there, or a weak amplifier's would come and go.
            self._arrange([p for p in self._panels if p.draw(snapshot) or p in self.shown])
            self._figures = self._describe(snapshot)
        for control in (self.pause, self.menus["method"], self.menus["reference"]):
            control.setEnabled(not recent.ended)
        figures = self._figures if recent.latest or not recent.ended else []
        self.status.setText("\n".join([*bench.state(), *figures]))
        notices = list(dict.fromkeys(bench.notices()))
        if (more := len(notices) - _MOST_NOTICES) > 0:
            notices[_MOST_NOTICES:] = [f"{more} more on the console"]
        self.notices.setText("\n".join(f"Warning: {text}" for text in notices))
        # Warnings come and go with the frames, and the plots must not jump with them.
        height = self.notices.heightForWidth(self.notices.width())
        self.notices.setMinimumHeight(max(self.notices.minimumHeight(), height))

    def _arrange(self, panels: list[Panel]) -> None:
        if panels == self.shown:
            return
        self.shown, upper = panels, len(panels) // 2 if len(panels) > 2 else len(panels)
        for index, panel in enumerate(panels):
            for row in self._rows:
                row.removeWidget(panel)
            self._rows[index >= upper].addWidget(panel, 1)
        for row in self._rows:
            self._layout.setStretchFactor(row, int(row.count() > 0))

    def _describe(self, snapshot: Snapshot) -> list[str]:
        bench, user, lines = self.bench, snapshot.user, []
        if isinstance(bench, Testbench):
            for role in bench.methods:
                delays = self._delays(snapshot, role)
                lines.append(f"{bench.title(role)}: {bench.scores(role)}")
                lines[-1] += f"; user {user}: {_listed(delays)}" if delays else ""
            if delays := self._delays(snapshot, "true"):
                lines.append(f"true; user {user}: {_listed(delays)}")
            return lines
        for role in bench.methods:
            figures = {"predicted NMSE {:.1f} dB": snapshot.nmse_db(role)[-1]}
            if order := isinstance(bench, Monitor) and bench.reception.order:
                (errors := SymbolErrors(order)).add(snapshot.symbols(role))
                figures["EVM {:.1f} dB (decision-directed)"] = errors.evm_db
            figures |= self._delays(snapshot, role)
            heard = snapshot.tag(role, "present") != 0
            lines.append(
                f"{bench.title(role)}; user {user}: {_listed(figures) if heard else 'absent'}"
            )
        tag, rate = partial(snapshot.tag, "method"), bench.signal.rate
        step = "sample" if bench.signal.grid else "symbol"
        offset = "CFO {:.0f} Hz" if rate else f"CFO {{:.2e}} cycles a {step}"
        compression = math.nan if tag("includes_compression") else tag("compression_db")
        figures = {
            f"user {user}'s SNR {{:.1f}} dB": tag("snr_db"),
            offset: tag("frequency_offset") * (rate or 1),
            f"compression {{:.2f}} ± {tag('compression_std_db'):.2f} dB": compression,
            "residual {:.1f} dB": tag("residual_db"),
        }
        return [*lines, f"This frame, by {bench.methods['method']}: {_listed(figures)}"]

    def _delays(self, snapshot: Snapshot, role: str) -> dict[str, float]:
        if self._view is None:
            return {}
        seen, rate = snapshot.estimate(role), snapshot.signal.rate
        scale, unit = (1e9 / rate, "{:.0f} ns") if rate else (1.0, "{:.2f} samples")
        return {
            f"mean delay {unit}": scale * seen.delay[snapshot.user],
            f"delay spread {unit}": scale * seen.delay_spread[snapshot.user],
        }

    def run(self, finished: Callable[[], bool]) -> None:
        """Show the window until it is closed, a block fails, or `finished` says so."""
        used = time.thread_time()

        def tick() -> None:
            nonlocal used
            last, used = used, time.thread_time()
            timer.setInterval(max(DRAW_MILLISECONDS, round(1e3 * (used - last) / _DRAWING_SHARE)))
            done = self.bench in failures or finished()
            if self.bench.recent.ended:
                self.bench.wait()  # The search gives its reasons as it stops.
            self.draw()
            if done:
                QtWidgets.QApplication.processEvents()  # Plots that have just appeared take shape.
                QtWidgets.QApplication.exit()

        timer = QtCore.QTimer(self)
        timer.timeout.connect(tick)
        timer.start(DRAW_MILLISECONDS)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: QtWidgets.QApplication.exit())
        self.show()
        self.bench.start()
        QtWidgets.QApplication.exec_()
        timer.stop()
        raise_error(self.bench)

    def _stop(self) -> None:
        self.bench.stop()
        self.bench.wait()


def open_dashboard(
    source: Scenario | Reception,
    methods: Sequence[str],
    method: str,
    reference: str,
    order: int = 256,
) -> Dashboard:
    """Return the window, with every method's kernels loaded so that its menus answer at once.

    The menus leave out the `methods` that need more than is known of the source. `order` is that of
    a scenario's data.
    """
    if isinstance(source, Scenario):
        bench: Bench = Testbench(source, method, reference, order)
    else:
        bench = Monitor(source, method, reference)
    offered = []
    for name in methods:
        with suppress(ValueError):
            bench.set_method("method", name)
            offered.append(name)
    bench.set_method("method", method)
    pyqtgraph.mkQApp("gpsbl")
    pyqtgraph.setConfigOptions(
        background="w", foreground="k", antialias=True, segmentedLineMode="on"
    )
    return Dashboard(bench, offered)


def _listed(figures: dict[str, float]) -> str:
    """Return the figures that were measured, each in its text."""
    measured = [text.format(value) for text, value in figures.items() if math.isfinite(value)]
    return ", ".join(measured) or "no figures"


def _menu(row: QtWidgets.QHBoxLayout, label: str, entries: Sequence[str]) -> QtWidgets.QComboBox:
    menu = QtWidgets.QComboBox()
    menu.addItems(entries)
    row.addWidget(QtWidgets.QLabel(label))
    row.addWidget(menu)
    return menu


def _slider(
    row: QtWidgets.QHBoxLayout,
    text: str,
    span: tuple[float, float, float],
    value: float,
    changed: Callable[[float], None],
) -> QtWidgets.QSlider:
    """Add a slider over (low, high, step) to a row. `text` formats its value."""
    low, high, step = span
    slider = QtWidgets.QSlider(QtCore.Qt.Orientation.Horizontal)
    slider.setRange(round(min(low, value) / step), round(max(high, value) / step))
    slider.setValue(round(value / step))
    label = QtWidgets.QLabel(text.format(value))
    label.setMinimumWidth(label.fontMetrics().horizontalAdvance(text.format(-high)))

    def moved(steps: int) -> None:
        label.setText(text.format(steps * step))
        changed(steps * step)

    slider.valueChanged.connect(moved)
    row.addWidget(label)
    row.addWidget(slider, 1)
    return slider
