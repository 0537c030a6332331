"""What is wrong with the radio, in a few lines of the printout of `gpsbl estimate`."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpsbl.analysis.impairments import LEAST_SHARE, Impairments, RemovedSpurs, Tally, decibels
from gpsbl.checks import Array
from gpsbl.streaming.gains import LEFT_OPEN, LearnedGains, phase_spread
from gpsbl.wording import counted

# A line gives so many antennas a figure each, and names so many; beyond that it sums them up.
_MOST_FIGURES, _MOST_NAMED = 3, 8
_MOST_USERS = 16
_STATES = {
    "delayed": "falls between the samples",
    "compressing": "compresses",
    "distorting": "arrives distorted",
}


def impairment_lines(
    impairments: Impairments, rate: float | None, step: str = "sample"
) -> dict[str, str]:
    """Return the lines, by their labels. A frame has `rate` of its `step`s a second."""
    frequency = partial(_frequency, rate=rate, step=step)
    tallies = impairments.tallies
    mean = {name: tally.mean for name, tally in tallies.items()}
    noise_db = impairments.level_db("noise")
    others = np.delete(noise_db, impairments.health["noisy"].found)
    excess_db = impairments.level_db("excess_noise") - np.median(
        others if len(others) else noise_db
    )
    tones = np.angle(mean["tone_phasor"]) / (2 * np.pi)
    chains = {
        "Dead": _chains(impairments.health["dead"]),
        "Late": _chains(impairments.health["late"], mean["timing_offset"], ".2f", f"{step}s"),
        "Clipping": _chains(tallies["clipping"], 100 * mean["clipping"], ".1f", "% of values"),
        "Noisy": _chains(impairments.health["noisy"], excess_db, "+.1f", "dB"),
        "DC offset": _chains(tallies["dc"], impairments.level_db("dc")),
        "I/Q image": _chains(tallies["image"], impairments.level_db("image")),
        "Tone": _chains(
            tallies["tone"],
            impairments.level_db("tone"),
            more=lambda m: f" at {frequency(tones[m])}",
        ),
    }
    faults = {
        f"User {user}": "; ".join(_user(impairments, user, frequency))
        for user in range(len(mean["user_offset"]))
    }
    users = [(label, text) for label, text in faults.items() if text]
    if len(users) > _MOST_USERS:
        users[_MOST_USERS:] = [("Other users", f"{len(users) - _MOST_USERS} more have faults")]
    return {
        "Compression": _compression(impairments),
        **({k: text for k, text in chains.items() if text} or {"Antennas": "no lasting fault"}),
        **_interference(impairments),
        **(dict(users) or {"Users": "no lasting fault"}),
        **({"Not examined": ", ".join(impairments.unexamined)} if impairments.unexamined else {}),
    }


def spur_lines(removed: RemovedSpurs, signal_db: float, rate: float | None) -> dict[str, str]:
    """Return the lines on what the frame search took off, by their labels."""
    tones = np.angle(removed.tone_phasor.mean) / (2 * np.pi)
    lines = {
        "Removed DC": _chains(removed.dc, decibels(removed.dc.mean) - signal_db),
        "Removed tone": _chains(
            removed.tone,
            decibels(removed.tone.mean) - signal_db,
            more=lambda m: f" at {_frequency(tones[m], rate, 'sample')}",
        ),
    }
    return {label: text for label, text in lines.items() if text}


def _frequency(cycles: float, rate: float | None, step: str) -> str:
    return f"{cycles * rate / 1e3:+.4g} kHz" if rate else f"{cycles:+.3g} cycles a {step}"


def _compression(impairments: Impairments) -> str:
    found, variance = impairments.tallies["compression"], impairments.tallies["compression_var"]
    if not found.examined:
        return "not examined"
    if not variance.share:
        return "cannot be seen in these frames, so the channel includes any"
    error = math.sqrt(variance.mean)
    if found.share < LEAST_SHARE * variance.share:
        return f"none found, to ± {error:.2g} dB a frame"
    text = f"{found.mean:.2f} ± {error:.2g} dB"
    if impairments.least_db < impairments.most_db:
        text += f" a frame (from {impairments.least_db:.2f} to {impairments.most_db:.2f})"
    return f"{text}{_how_often(float(found.share))}, taken out of the channel"


def _interference(impairments: Impairments) -> dict[str, str]:
    found, rank = (impairments.tallies[name] for name in ("interference", "interference_rank"))
    if not len(found.found):
        return {}
    noise = impairments.tallies["noise"].mean
    text = f"from {counted(round(float(rank.mean)), 'direction')}"
    if (noise > 0).any():
        text += f", {decibels(found.mean / np.nanmedian(noise)):+.1f} dB relative to the noise"
    return {"Interference": text + _how_often(float(found.share))}


def _chains(
    tally: Tally,
    figures: Array | None = None,
    form: str = ".1f",
    unit: str = "dB",
    more: Callable[[int], str] = lambda _: "",
) -> str:
    """Return the antennas that have a fault, with their figures, or nothing if there are none."""
    found, share = tally.found, tally.share
    if not len(found):
        return ""
    if figures is not None and np.isnan(figures[found]).any():
        figures = None
    noun = "antenna" if len(found) == 1 else "antennas"
    if figures is not None and len(found) <= _MOST_FIGURES:
        each = (f"{m} ({figures[m]:{form}} {unit}{more(m)}{_how_often(share[m])})" for m in found)
        return f"{noun} {', '.join(each)}"
    if len(found) == len(share) > 1:
        text = "all antennas"
    elif len(found) > _MOST_NAMED:
        text = f"{len(found)} of {len(share)} antennas"
    else:
        text = f"{noun} {', '.join(map(str, found))}"
    if figures is not None:
        worst = found[np.argmax(figures[found] if unit == "dB" else np.abs(figures[found]))]
        typical = np.median(figures[found])
        text += f" (median {typical:{form}} {unit}; antenna {worst} has {figures[worst]:{form}})"
    return text + _how_often(share[found].mean())


def _user(impairments: Impairments, user: int, frequency: Callable[[float], str]) -> Iterator[str]:
    if user in (absent := impairments.transmitters["absent"]).found:
        yield f"absent{_how_often(absent.share[user])}"
    if user in (offset := impairments.tallies["user_offset"]).found:
        yield f"carrier off by {frequency(offset.mean[user])}{_how_often(offset.share[user])}"
    for state, words in _STATES.items():
        if user in (tally := impairments.transmitters[state]).found:
            evm = 100 * math.sqrt(impairments.distortion[state].mean[user])
            figure = "" if math.isnan(evm) else f" (EVM {evm:.1f} %)"
            yield f"{words}{figure}{_how_often(tally.share[user])}"


def _how_often(share: float) -> str:
    return "" if share > 1 - LEAST_SHARE else f" in {100 * share:.0f} % of frames"


def gain_lines(gains: LearnedGains, calibrated: bool) -> dict[str, str]:
    """Return the lines on learned gains, by their labels."""
    if gains.latest is None:
        return {}
    swap = {"Swapped cables": gains.swap} if gains.swap else {}
    try:
        values, variance = gains.trusted()
    except ValueError as doubt:
        return {"Learned gains": f"in doubt; {doubt}"} | swap
    levels = 20 * np.log10(np.abs(values))
    text = (
        f"levels from {levels.min():+.1f} to {levels.max():+.1f} dB, phases spread by "
        f"{phase_spread(values):.1f}°{' beyond --calibration' * calibrated}, "
        f"to ± {100 * math.sqrt(variance):.2g} %"
    )
    return {"Learned gains": text, "Left open": LEFT_OPEN} | swap
