"""The picture of `gpsbl demo`: several methods' estimates of one simulated frame, and the truth."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure, SubFigure

from gpsbl import Scenario
from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_result import WidebandEstimate, impulse_responses
from gpsbl.model import Amplifier
from gpsbl.plots.amplifier import draw_am_pm
from gpsbl.plots.channel import draw_angle_delay, draw_over_frequency, mark_directions
from gpsbl.plots.style import POWER_LABEL, TRUTH, method_style
from gpsbl.streaming.curve import AMPLITUDES, amplifier_input
from gpsbl.streaming.directions import DelayResponses, Directions, delay_axis
from gpsbl.streaming.spectrum import in_db
from gpsbl.streaming.subcarriers import ChannelView


def comparison_figure(
    scenario: Scenario, truth: Array, estimates: dict[str, tuple[Array, Amplifier]]
) -> Figure:
    """Return the figure for the true channel and each method's channel and curve.

    It shows the amplifier and the angular spectra. OFDM adds the frequency responses and the
    angle-delay maps.
    """
    styles, channels = [TRUTH], [truth]
    gains: list[Array | None] = [scenario.lna.gain(AMPLITUDES**2)]
    for method, (channel, curve) in estimates.items():
        label, colour, _ = method_style(method)
        styles.append({"color": colour, "linewidth": 1.1, "label": label})
        # As in the paper's score, each estimate is scaled to the truth's norm.
        channels.append(channel * np.linalg.norm(truth) / (np.linalg.norm(channel) or 1))
        gain = curve.gain((scenario.link.rms * AMPLITUDES) ** 2)
        # Linear methods have no curve, and that of BLMMSE is given, not learned.
        gains.append(None if method == "blmmse" or np.allclose(gain, 1) else gain)

    figure = Figure(figsize=(14, 10) if scenario.grid else (11, 7), dpi=100, layout="constrained")
    rows = figure.add_gridspec(3 if scenario.grid else 2, 1)
    upper = figure.add_subfigure(rows[:2])
    widths = (2, 3, 3) if scenario.grid else (2, 3)
    columns = upper.subplots(2, len(widths), sharex="col", width_ratios=widths).T
    _draw_amplifiers(columns[0], _amplitudes_seen(scenario, truth), gains, styles)
    _draw_spectra(columns[1], scenario, channels, styles)
    if scenario.grid:
        _draw_ofdm(columns[2], figure.add_subfigure(rows[2]), scenario, channels, styles)
    for axes in columns.flat:
        axes.grid(color="0.92")
    upper.legend(handles=columns[1, 0].lines, loc="outside lower center", ncols=len(styles))
    return figure


def _amplitudes_seen(scenario: Scenario, truth: Array) -> Array:
    """Return which of `AMPLITUDES` the frame reaches; it says nothing of larger ones."""
    sent = scenario.grid or scenario.pilots
    return AMPLITUDES * scenario.link.rms <= np.abs(amplifier_input(sent, truth)).max()


def _draw_amplifiers(
    column: Array, seen: Array, gains: list[Array | None], styles: list[dict[str, Any]]
) -> None:
    am, pm = column
    for gain, style in zip(gains, styles, strict=True):
        if gain is not None:
            draw_am_pm(am, pm, AMPLITUDES[seen], gain[seen], **style)
    low, high = pm.get_ylim()
    pm.set_ylim(min(low, -5), max(high, 5))


def _draw_spectra(
    column: Array, scenario: Scenario, channels: list[Array], styles: list[dict[str, Any]]
) -> None:
    first, error = column
    directions = Directions(scenario.array, scenario.antennas, taper=True)

    def mean_db(channel: Array) -> Array:
        return in_db(directions(channel.reshape(len(channel), -1)).mean(axis=1))

    levels = [mean_db(channel[:, :1]) for channel in channels]
    for channel, level, style in zip(channels, levels, styles, strict=True):
        first.plot(directions.axis, level, **style)
        if style is not TRUTH:
            error.plot(directions.axis, mean_db(channel - channels[0]), **style)
    title = f"Angular spectrum of the first user{' (Hann taper)' * directions.tapered}"
    top = levels[0].max()
    first.set(title=title, ylabel="Power (dB)", ylim=(top - 60, top + 5))
    error.set(title="Spectrum of the error, mean over users", ylabel="Power (dB)")
    mark_directions(error, "x", directions)


def _draw_ofdm(
    column: Array,
    lower: SubFigure,
    scenario: Scenario,
    channels: list[Array],
    styles: list[dict[str, Any]],
) -> None:
    (first, error), grid = column, scenario.grid
    assert grid is not None
    rate, view = scenario.subcarrier_spacing * grid.fft_size, ChannelView(grid, scenario.array)
    for channel, style in zip(channels, styles, strict=True):
        draw_over_frequency(first, in_db(np.abs(channel[0, 0]) ** 2), grid, rate, **style)
        if style is not TRUTH:
            power = np.mean(np.abs(channel - channels[0]) ** 2, axis=(0, 1))
            draw_over_frequency(error, in_db(power), grid, rate, **style)
    first.set(title="First user at the first antenna", xlabel="", ylabel="Gain (dB)")
    error.set(title="Error, mean over antennas and users", ylabel="Power (dB)")
    _draw_maps(lower, [view(channel[:, :1]) for channel in channels], styles, rate)


def _draw_maps(
    lower: SubFigure, views: list[WidebandEstimate], styles: list[dict[str, Any]], rate: float
) -> None:
    """Draw the first user of each channel, on the delays and the scale of the true one."""
    true = DelayResponses.of(views[0], [0])
    directions = Directions(views[0].array, true.taps.shape[1])
    peak = directions(true.taps[0]).max()
    scale, label = delay_axis(rate)
    row = lower.subplots(1, len(views), sharex=True, sharey=True)
    for view, style, axes in zip(views, styles, row, strict=True):
        taps, delays = impulse_responses(view, 0)
        power = directions(taps) / peak
        if len(taps) > 1:
            mesh = draw_angle_delay(axes, power, delays, directions, rate)
        else:
            axes.plot(scale * delays, in_db(power[0]), linewidth=1)
            axes.set(xlabel=label, ylabel=POWER_LABEL, ylim=(-50, 3))
        axes.set(title=style["label"], xlim=scale * true.delays[[0, -1]])
        axes.label_outer()
    if len(taps) > 1:
        lower.colorbar(mesh, ax=row, label=POWER_LABEL, pad=0.01)
    lower.suptitle(f"The first user's power over {'angle and ' * (len(taps) > 1)}delay")
