"""The picture of `gpsbl estimate`: where the frames are, how they fit, and what they show."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpsbl.analysis.impairments import decibels
from gpsbl.analysis.job import Job
from gpsbl.analysis.summary import Summary
from gpsbl.checks import Array
from gpsbl.files.text import plot_text
from gpsbl.io import Recording
from gpsbl.io.pilot_symbols import PilotSymbols
from gpsbl.plots.impairments import draw_gains
from gpsbl.plots.panels import Panel, Shown, draw_residuals, has_residuals, lay_out
from gpsbl.plots.paths import draw_bearings
from gpsbl.wording import counted

_WINDOWS, _WINDOW_SAMPLES = 500, 64


def recording_figure(job: Job, summary: Summary) -> Figure:
    """Return the picture of a run with at least one valid frame."""
    figure = Figure(dpi=100, layout="constrained")
    name, method = plot_text(Path(job.recording.name).name), summary.last.tags["method"]
    lay_out(figure, f"{name}: {counted(summary.frames, 'frame')}, {method}", _panels(job, summary))
    return figure


def _panels(job: Job, summary: Summary) -> Iterator[Panel]:
    is_last, combined = summary.averages.last is summary.last, job.estimator.get("combiner")
    starts, residuals = np.transpose(summary.trace)
    demodulated = isinstance(job.recording, PilotSymbols)
    unit = "Frame" if demodulated else "Sample"
    if not demodulated:
        yield partial(_draw_timeline, recording=job.recording, starts=starts)
    if has_residuals(residuals):
        yield partial(draw_residuals, places=starts, levels=residuals, label=unit)
    yield from Shown(
        estimate=summary.estimate,
        pilots=job.pilots,
        array=job.estimator.get("array", "ula"),
        y=summary.last_y if is_last and combined is None else None,
        rate=job.recording.sample_rate,
        which="" if summary.frames == 1 else "last frame" if is_last else summary.which,
        impairments=summary.averages.impairments,
    ).panels()
    if len(summary.bearings) > 1:
        yield partial(draw_bearings, bearings=summary.bearings, label=unit)
    if summary.gains.latest:
        yield partial(draw_gains, tags=summary.gains.latest)


def _draw_timeline(axes: Axes, recording: Recording, starts: Array) -> None:
    """Look at evenly spaced windows, so that a recording of any length takes the same time."""
    step = max(8, -(-recording.samples // _WINDOWS))
    places = np.arange(0, recording.samples, step)
    counts = np.minimum(min(step, _WINDOW_SAMPLES), recording.samples - places)
    windows = (recording.read(*window) for window in zip(places, counts, strict=True))
    power = np.array([np.mean(np.abs(window).astype(float) ** 2) for window in windows])
    axes.plot(places + counts / 2, decibels(power), color="0.35", linewidth=0.8)
    axes.margins(y=0.15)
    marks: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "color": "C3"}
    axes.plot(starts, np.full(len(starts), 0.96), "v", markersize=5, **marks)
    axes.set(title="Received power, and frame starts (▼)", ylabel="Power (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set(xlabel="Sample", xlim=(-0.02 * recording.samples, 1.02 * recording.samples))
