"""The printout of `gpsbl estimate`."""

import math
from pathlib import Path

import numpy as np

from gpsbl.analysis.impairment_lines import gain_lines, impairment_lines, spur_lines
from gpsbl.analysis.job import Job
from gpsbl.analysis.path_table import path_table
from gpsbl.analysis.summary import Summary
from gpsbl.analysis.user_table import user_table
from gpsbl.checks import Array
from gpsbl.estimators.core.summary import MOST_USERS, ROUNDING_DB
from gpsbl.files.text import printable
from gpsbl.io.pilot_symbols import PilotSymbols
from gpsbl.receiver.ofdm.grid_notation import grid_in_words
from gpsbl.receiver.pulse import ROLL_OFF
from gpsbl.wording import PROBABLY_WRONG, counted

_NO_RESIDUAL = "none, as the estimate passes through every value"


def describe(job: Job, summary: Summary) -> str:
    """Return the report of a run with at least one valid frame."""
    recording, rate = job.recording, job.recording.sample_rate
    averages = summary.averages
    size = f"{counted(recording.antennas, 'channel')} of {counted(recording.samples, 'sample')}"
    sps, roll_off = job.samples_per_symbol, job.search.get("roll_off", ROLL_OFF)
    step, steps = "symbol" if sps > 1 else "sample", rate and rate / sps
    how = f"{'found' if job.starts is None else 'cut'}, the first at sample {summary.trace[0][0]:,}"
    if isinstance(recording, PilotSymbols):
        size, how = f"a resource grid of {recording.source}", "read"
    worst = f" (worst frame {summary.worst_db:.1f} dB)" if summary.frames > 1 else ""
    residual = 10 * math.log10(averages.mean("residual"))
    shape = (summary.frames, *summary.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        predicted = 10 * np.log10(averages.mean("error_var") / averages.mean("power"))
    by_user = _listed(predicted, ".1f")
    lines = {
        "Recording": f"{printable(Path(recording.name).name)}, {size}"
        + (f" at {rate / 1e6:g} MHz" if rate else ""),
        **({"Grid": grid_in_words(job.grid)} if job.grid else {}),
        **({"Pulses": f"{sps} samples a symbol, roll-off {roll_off:g}"} if sps > 1 else {}),
        "Frames": f"{summary.frames:,} {how}",
        "Method": summary.last.tags["method"],
        "Channel": f"shape {shape}",
        **_averaged(summary),
        "Residual": _NO_RESIDUAL if residual < ROUNDING_DB else f"{residual:.1f} dB{worst}",
        "Noise variance": f"{averages.mean('noise_var'):.3g}",
        "Predicted NMSE": f"{by_user} dB, by user",
    }
    if math.isfinite(offset := averages.mean("frequency_offset")):
        hertz = f" ({float(f'{offset * steps:.4g}'):g} Hz)" if steps else ""
        lines["Frequency offset"] = f"{offset:.2e} cycles a {step}{hertz}, removed"
    if job.grid:
        for label, name in (("Mean delay", "delay"), ("Delay spread", "delay_spread")):
            lines[label] = _times(averages.mean(name), rate)
    lines |= spur_lines(summary.removed, averages.impairments.signal_db, rate)
    if averages.impairments.frames:
        lines |= impairment_lines(averages.impairments, steps, step)
    lines |= gain_lines(summary.gains, job.calibration is not None)
    paths = summary.estimate.paths
    table = user_table(job, summary)
    table += [] if paths is None else path_table(paths, summary.which, rate)
    return "\n".join([*(f"{label + ':':18}{text}" for label, text in lines.items()), *table])


def _averaged(summary: Summary) -> dict[str, str]:
    """Return a line on which frames the figures are of, if any valid one does not fit."""
    averages = summary.averages
    if not averages.last.tags["fitted"]:
        return {"Fitted": "no frame, so the figures below are in doubt"}
    if others := summary.frames - summary.invalid - averages.frames:
        text = f"{counted(averages.frames, 'frame')}; the means leave out {others:,} more"
        return {"Fitted": text}
    return {}


def _listed(by_user: Array, form: str) -> str:
    return ", ".join("absent" if math.isnan(x) else f"{x:{form}}" for x in by_user[:MOST_USERS])


def _times(samples: Array, rate: float | None) -> str:
    seconds = f" ({_listed(1e9 * samples / rate, '.0f')} ns)" if rate else ""
    return f"{_listed(samples, '.2f')} samples{seconds}, by user"


def why_nothing(job: Job, summary: Summary) -> str:
    """Return the error of a run without a valid frame."""
    recording = job.recording
    size = f"{counted(recording.antennas, 'antenna')}, {counted(recording.samples, 'sample')}"
    if summary.frames:
        return (
            f"every frame of {recording.name} holds NaN, Inf or only zeros; check --offset and, "
            "for raw files, --datatype"
        )
    if summary.cut:
        return (
            f"no whole frame in {recording.name}: a gap or an end of the recording cuts "
            f"{counted(summary.cut, 'frame')}"
        )
    flags = "--grid" if job.grid else "--pilots, --taps, --samples-per-symbol"
    if job.grid and (rate := recording.sample_rate):
        flags += (
            f" (at the sample rate of {rate / 1e6:g} MS/s, its fft_size of {job.grid.fft_size} "
            f"puts the subcarriers {rate / job.grid.fft_size / 1e3:.4g} kHz apart)"
        )
    advice = f": {summary.diagnosis}. Otherwise" if summary.diagnosis else ";"
    return (
        f"no pilots found in {recording.name} ({size}){advice} check {flags}, "
        "--max-frequency-offset and, for raw files, --datatype and --antennas; or give --offset"
    )


def warnings(job: Job, summary: Summary) -> list[str]:
    """Return what the user should know."""
    advice = "check --grid" if job.grid else "try more --taps"
    if isinstance(job.recording, PilotSymbols):
        advice = "check --grid, --axes and --offset, and that the carrier is in the middle"
    elif job.starts is not None:
        advice = f"check --offset and --period, or {advice}"
    coarse = job.estimator.get("adc_bits") in (1, 2)
    poor = f"over a quarter of the power is left unexplained; unless the SNR is that low, {advice}"
    counts = {
        **summary.warnings(),
        "the method did not settle within its iterations": summary.unsettled,
        poor: 0 if coarse else summary.poor,
        "NaN, Inf or only zeros; the channel is saved as zero and marked invalid": summary.invalid,
    }
    lines = [
        f"in {count:,} of {summary.frames:,} frames, {text}" if summary.frames > 1 else text
        for text, count in counts.items()
        if count
    ]
    if summary.cut:
        lines.append(f"{counted(summary.cut, 'frame')} left out, cut by a gap or an end")
    if job.limit and summary.frames < job.limit:
        lines.append(f"--frames is {job.limit}, but there are only {summary.frames}")
    # Also when they fit: under a large offset, one user's Zadoff–Chu pilots pass for another's.
    if summary.diagnosis:
        lines.append(f"{PROBABLY_WRONG}: {summary.diagnosis}")
    return lines
