"""Each user's figures, in the printout of `gpsbl estimate`."""

import math

import numpy as np

from gpsbl.analysis.job import Job
from gpsbl.analysis.summary import Summary
from gpsbl.checks import Array
from gpsbl.estimators.core.summary import user_lines

# Frames have a period if none lies further than this share of it from its place.
_JITTER = 0.01
# Cellular periods are whole numbers of this many seconds. The radios' clocks differ by less than
# the second figure.
_SLOT, _CLOCK_ERROR = 125e-6, 2e-4


def user_table(job: Job, summary: Summary) -> list[str]:
    """Return the table of the means over the frames, without the columns that no user has."""
    mean, rate = summary.averages.mean, job.recording.sample_rate
    users, steps = summary.shape[1], rate and rate / job.samples_per_symbol
    step = "symbol" if job.samples_per_symbol > 1 else "sample"
    arrivals, reference = _arrivals(job, summary)
    paths, removed = summary.estimate.paths or [()] * users, np.nan_to_num(mean("frequency_offset"))
    seen = [own[0].azimuth if own and own[0].azimuth_std < math.inf else math.nan for own in paths]
    figures = {name: mean(name) for name in ("snr_db", "delay_spread", "doppler_spread")}
    figures |= {
        "arrival": arrivals,
        "frequency_offset": mean("user_frequency") + removed,
        "azimuth": np.array(seen),
    }
    table = user_lines(np.broadcast_to(mean("present"), users), figures, steps, step)
    remarks = {
        "Arrival": f"counts from {reference}",
        "Azimuth": f"is that of the strongest path in the {summary.which}",
    }
    table += [f"  {title} {text}." for title, text in remarks.items() if title in table[0]]
    return ["Each user, over all frames:", *table]


def _arrivals(job: Job, summary: Summary) -> tuple[Array, str]:
    """Return each user's mean arrival in the frame's samples, and what it counts from."""
    starts, rate = np.array([start for start, _ in summary.arrivals]), job.recording.sample_rate
    period = (
        job.starts.step if job.starts else job.search.get("period") or sounding_period(starts, rate)
    )
    if not (period and len(starts)) or job.recording.frame_length:
        return summary.averages.mean("arrival"), "the start of each frame"
    # The search may start frames on both sides of a period's boundary.
    places = starts[0] % period + (starts - starts[0] + period / 2) % period - period / 2
    times = (
        np.array([own for _, own in summary.arrivals]) + places[:, None] / job.samples_per_symbol
    )
    measured = np.ma.masked_invalid(times).mean(axis=0).filled(np.nan)
    length = f"{1e3 * period / rate:.6g} ms" if rate else f"{period:,.10g} samples"
    return measured, f"the start of each period of {length}, the first at sample 0"


def sounding_period(starts: Array, rate: float | None) -> float | None:
    """Return the samples after which frames repeat, though some be missing; None if they do not."""
    if len(starts) < 2 or not (steps := np.diff(starts)).min() > 0:
        return None
    counts = np.r_[0, np.round(steps / np.median(steps[steps < 1.5 * steps.min()])).cumsum()]
    period, first = np.polyfit(counts, starts, 1)
    if np.abs(starts - first - period * counts).max() > _JITTER * period:
        return None
    nominal = round(period / (_SLOT * rate)) * _SLOT * rate if rate else round(period)
    # A start is uncertain by a sample or two.
    near = abs(nominal - period) < _CLOCK_ERROR * period * bool(rate) + 2 / counts[-1]
    return float(nominal if near else period)
