"""Panels that show the hardware's impairments over a run."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gpsbl.analysis.impairments import Impairments
from gpsbl.plots.style import LEGEND
from gpsbl.streaming.tags import wiring_from

_LEVELS = {
    "noise": ("noise", "o", "0.35"),
    "dc": ("DC", "s", "C0"),
    "image": ("image", "D", "C2"),
    "tone": ("tone", "^", "C4"),
}
_BANDS = {"dead": "C3", "late": "C1"}
_STATE_COLORS = {
    "ok": "0.6",
    "offset": "C0",
    "delayed": "C2",
    "compressing": "C3",
    "distorting": "C4",
}
_FEW = 16


def draw_chains(axes: Axes, impairments: Impairments, noun: str) -> None:
    """Draw each chain's levels, and mark the chains that are dead, late or clipping."""
    count = len(impairments.tallies["noise"].share)
    size = 6 if count <= _FEW else 2.5
    for place, (name, (label, marker, color)) in enumerate(_LEVELS.items()):
        if len(found := impairments.tallies[name].found):
            levels = impairments.level_db(name)[found]
            beside = found + 0.08 * place  # so that equal levels do not hide each other
            axes.plot(beside, levels, marker, color=color, markersize=size, label=label)
    low, high = axes.get_ylim()
    low, high = min(low - 5, -20), max(high + 3, 0)
    if len(found := impairments.tallies["clipping"].found):
        axes.plot(found, np.full(len(found), high), "x", color="C5", markersize=size, label="clips")
    height = 1.25 * (high - low)  # with room for the legend
    for name, color in _BANDS.items():
        if len(found := impairments.health[name].found):
            axes.bar(found, height, 0.8, low, color=color, ec=color, alpha=0.3, label=name)
    axes.set(title="Receive chains", xlabel=noun, ylabel="Relative to the signal (dB)")
    _count_along(axes, count)
    axes.set_ylim(low, low + height)
    if axes.lines or axes.containers:
        axes.legend(ncols=7, handlelength=1, **LEGEND)
    if unexamined := impairments.unexamined:
        text = textwrap.fill(f"Not examined: {', '.join(unexamined)}", 80)
        axes.text(0.02, 0.02, text, transform=axes.transAxes, fontsize="x-small", color="0.35")


def shows_transmitters(impairments: Impairments) -> bool:
    """Tell whether any user has a fault, or an EVM that stands out of the noise."""
    evm = impairments.tallies["transmit_distortion"].mean
    return bool((impairments.transmitters["ok"].share < 0.5).any() or (evm > 0).any())


def draw_transmitters(axes: Axes, impairments: Impairments) -> None:
    """Draw each user's EVM, in the colour of its commonest state."""
    shares = [tally.share for tally in impairments.transmitters.values()]
    states = np.array(list(impairments.transmitters))[np.argmax(shares, axis=0)]
    evm = 100 * np.sqrt([impairments.distortion[state].mean[k] for k, state in enumerate(states)])
    measured = np.isfinite(evm) & (states != "absent")
    top = evm[measured].max(initial=1.0)
    for state, color in _STATE_COLORS.items():
        if len(users := np.flatnonzero(measured & (states == state))):
            bars = axes.bar(users, evm[users], 0.6, color=color, label=state)
            if len(states) <= _FEW:
                axes.bar_label(bars, fmt="%.1f", fontsize="x-small")
    for user in np.flatnonzero(~measured):
        state = states[user]
        text = state if state == "absent" else f"{state}; EVM not examined"
        axes.text(user, 0.03 * top, text, ha="center", rotation=90, color="0.35")
    axes.set(title="Transmitters", xlabel="User", ylabel="EVM of the pilots (%)")
    _count_along(axes, len(states))
    axes.set_ylim(0, 1.3 * top)
    if axes.containers:
        axes.legend(ncols=5, **LEGEND)


def draw_gains(axes: Axes, tags: Mapping[str, Any]) -> None:
    """Draw each chain's learned phase and level, and mark swapped cables."""
    gains, chains = tags["gains"], np.arange(len(tags["gains"]))
    # Each part of a complex error has half its variance.
    error = np.degrees(tags["gain_std"]) / math.sqrt(2)
    axes.errorbar(chains, np.angle(gains, deg=True), error, fmt="o", color="C0", markersize=3)
    for _, chain in wiring_from(tags):
        axes.axvspan(chain - 0.4, chain + 0.4, color="C3", alpha=0.3)
    swapped = " (red: swapped)" if "wiring" in tags else ""
    axes.set(title="Learned gains, but for a constant and a ramp", xlabel=f"Chain{swapped}")
    axes.set_ylabel("● Phase (degrees)", color="C0")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    levels = axes.twinx()
    levels.plot(chains, 20 * np.log10(np.abs(gains)), "x", color="C1", markersize=4)
    levels.set_ylabel("× Level (dB)", color="C1")


def _count_along(axes: Axes, count: int) -> None:
    margin = max(0.6, 0.02 * count)
    axes.set_xlim(-margin, count - 1 + margin)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
