"""Which panels an estimate gets, and their places: the same for the command and the library."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gpsbl import OfdmGrid
from gpsbl.analysis.impairments import Impairments
from gpsbl.analysis.path_table import has_direction
from gpsbl.checks import Array
from gpsbl.estimators import Estimate, WidebandEstimate
from gpsbl.estimators.core.summary import ROUNDING_DB
from gpsbl.plots import channel as channel_panels
from gpsbl.plots.amplifier import draw_fit
from gpsbl.plots.impairments import draw_chains, draw_transmitters, shows_transmitters
from gpsbl.plots.paths import draw_path_delays, draw_paths
from gpsbl.plots.style import MAX_USERS
from gpsbl.streaming.curve import amplifier_input, decode_curve, encode_curve
from gpsbl.streaming.directions import DelayResponses

Panel = Callable[[Axes], None]

_MAX_MAPS = 4


def lay_out(figure: Figure, title: str, panels: Iterable[Panel]) -> None:
    """Draw the panels in two columns. An odd last one takes its whole row."""
    panels = list(panels)
    rows = (len(panels) + 1) // 2
    figure.set_size_inches(11, 0.3 + 3.1 * rows)
    figure.suptitle(title)
    places = figure.add_gridspec(rows, 2)
    for index, panel in enumerate(panels):
        axes = figure.add_subplot(places[index:] if panel is panels[-1] else places[index])
        panel(axes)
        axes.grid(color="0.9")
        axes.set_axisbelow(True)


def draw_residuals(axes: Axes, places: Array, levels: Array, label: str) -> None:
    """Draw each frame's residual in dB, over its first sample or its number."""
    axes.plot(places, levels, ".", markersize=4)
    axes.set(title="Residual of each frame", xlabel=label, ylabel="Residual (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_ylim(np.nanmin([*levels, 0]) - 3, 1)


def has_residuals(levels: Array) -> bool:
    """Tell whether there are several frames, and more than rounding is left of them."""
    return len(levels) > 1 and bool((levels > ROUNDING_DB).any())


@dataclass(frozen=True, kw_only=True)
class Shown:
    """One frame's estimate, with the impairments of the run that it belongs to.

    Attributes:
        pilots: None if they are not known.
        y: The frame, if it is at hand and has the amplifiers' outputs.
        rate: The sample rate in hertz, if it is known.
        which: The frame in words, for the titles; empty if it is the only one.
    """

    estimate: Estimate
    pilots: Array | OfdmGrid | None
    array: Any
    y: Array | None
    rate: float | None
    which: str
    impairments: Impairments

    def panels(self) -> Iterator[Panel]:
        """Yield the panels that have something to show."""
        estimate, impairments = self.estimate, self.impairments
        channel = estimate.channel.reshape(*estimate.channel.shape[:2], -1)
        if len(channel) > 1:
            yield self._titled(channel_panels.draw_angular_spectra, channel, self.array)
        if isinstance(estimate, WidebandEstimate):
            yield from self._ofdm(estimate)
        elif channel.shape[2] > 1:
            yield self._titled(channel_panels.draw_taps, channel)
        elif len(channel) == 1:
            yield self._titled(channel_panels.draw_gains_of_users, channel[0, :, 0])
        if (paths := estimate.paths) and any(has_direction(p) for own in paths for p in own):
            yield self._titled(draw_paths, paths)
            if any(math.isfinite(path.delay) for own in paths for path in own):
                yield self._titled(draw_path_delays, paths, self.rate)
        yield from self._amplifier()
        if impairments.frames:
            over = "all frames" if self.which else ""
            behind_combiner = len(impairments.tallies["noise"].share) != len(channel)
            noun = "RF chain" if behind_combiner else "Antenna"
            yield _titled(partial(draw_chains, impairments=impairments, noun=noun), over)
            if shows_transmitters(impairments):
                yield _titled(partial(draw_transmitters, impairments=impairments), over)

    def _titled(self, draw: Callable[..., None], *given: Any, remark: str = "") -> Panel:
        return _titled(lambda axes: draw(axes, *given), self.which, remark)

    def _ofdm(self, estimate: WidebandEstimate) -> Iterator[Panel]:
        present = [k for k, user in enumerate(estimate.users) if user.present]
        users = (present or range(len(estimate.users)))[:MAX_USERS]
        seen = DelayResponses.of(estimate, users)
        yield self._titled(channel_panels.draw_delay_profiles, seen, users, self.rate)
        for phase in (False, True):
            yield self._titled(channel_panels.draw_response, estimate, self.rate, phase)
        for place, user in enumerate(users[:_MAX_MAPS] if len(estimate.channel) > 1 else ()):
            yield self._titled(
                channel_panels.draw_user_map, seen, place, user, self.array, self.rate
            )

    def _amplifier(self) -> Iterator[Panel]:
        """Yield the curve, unless it is a straight line with no samples around it."""
        if self.pilots is None:
            return
        z, y = amplifier_input(self.pilots, self.estimate.channel), self.y
        if y is not None and isinstance(self.pilots, OfdmGrid):
            y = self.pilots.modulate(y.reshape(len(y), self.pilots.symbols, -1))
        rms, distortion = math.sqrt(np.mean(np.abs(z) ** 2)), self.estimate.distortion
        if y is not None or (rms and not np.allclose(distortion(z) / rms, z / rms)):
            curve = decode_curve(encode_curve(distortion, rms or 1.0))
            yield self._titled(draw_fit, z, y, curve, remark=_compression(self.estimate))


def _titled(draw: Panel, which: str, remark: str = "") -> Panel:
    def panel(axes: Axes) -> None:
        draw(axes)
        axes.set_title(", ".join(filter(None, [axes.get_title(), which])) + remark)

    return panel


def _compression(estimate: Estimate) -> str:
    if (report := estimate.report) is None:
        return ""
    if report.includes_compression:
        return ": cannot be seen"
    if math.isnan(report.compression_db):
        return ": not examined"
    return f": {report.compression_db:.2f} ± {report.compression_std_db:.2g} dB down"
