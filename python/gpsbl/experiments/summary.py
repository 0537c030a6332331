"""From each frame's error to NMSE with a confidence interval, and from there to CSV."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpsbl import __version__
from gpsbl.checks import Array
from gpsbl.experiments.cases import Case
from gpsbl.experiments.notation import format_value
from gpsbl.experiments.release import Release
from gpsbl.experiments.sweep import BOUND, FIGURES, Sweep
from gpsbl.files.text import csv_text

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Result:
    """One method's score at one point of a sweep.

    Attributes:
        point: The values of the varied settings.
        method: As the sweep wrote it.
        nmse: Σ‖Ĥ − H‖² / Σ‖H‖² over the frames. With another `Sweep.figure`, this and the next
            three are of that.
        low: The lower end of its 95 % confidence interval; NaN for a single frame.
        high: The upper end.
        median: The median frame's NMSE. It is far below `nmse` when a few frames fail.
        converged: The share of frames on which the method converged.
        settings: The whole scenario, and the method's settings where they were given.
        release: The version of gr-gpsbl that computed it.
        missing: The frames that another release's unfinished journal lacks. The figures are those
            of the rest, and NaN if there are none.
    """

    point: dict[str, Any]
    method: str
    nmse: float
    low: float
    high: float
    median: float
    converged: float
    settings: dict[str, Any]
    release: str = __version__
    missing: int = 0


def ratio_interval(errors: Array, energies: Array) -> tuple[float, float, float]:
    """Return Σerrors/Σenergies and the ends of its 95 % confidence interval.

    The interval is Student's, by the delta method for the logarithm of the ratio.
    """
    from scipy.special import stdtrit

    ratio, count = float(errors.sum() / energies.sum()), len(errors)
    if count < 2 or not ratio > 0:
        return ratio, math.nan, math.nan
    spread = np.std(errors / errors.mean() - energies / energies.mean(), ddof=1)
    factor = math.exp(stdtrit(count - 1, 0.975) * spread / math.sqrt(count))
    return ratio, ratio / factor, ratio * factor


def summarise(
    sweep: Sweep, point: dict[str, Any], method: str, case: Case, scores: Array, release: Release
) -> Result:
    """Return the result for a case's rows of (squared error, energy, converged)."""
    errors, energies, converged = scores.T
    nmse = low = high = median = share = math.nan
    if len(scores):
        nmse, low, high = ratio_interval(errors, energies)
        median, share = float(np.median(errors / energies)), float(converged.mean())
    sizes = {"antennas": case.scenario.antennas, "users": case.scenario.users}
    given = {**release.defaults, **sizes, **sweep.settings, **point}
    used = ["score", "known_noise", *(["warmup"] if case.tracks else [])]
    used += FIGURES.get(sweep.figure, ())
    settings = {} if case.method == BOUND else {name: case.get(name) for name in used}
    settings |= case.settings | {name: given[name] for name in release.defaults}
    return Result(
        point=point,
        method=method,
        nmse=nmse,
        low=low,
        high=high,
        median=median,
        converged=share,
        settings=settings,
        release=release.version,
        missing=sweep.trials - len(scores),
    )


def write_csv(path: Path, sweep: Sweep, results: Sequence[Result]) -> None:
    """Write one row per result, each with all that is needed to compute it again."""
    rows, figure = [], sweep.figure
    for result in results:
        figures = {
            figure: result.nmse,
            "ci95_low": result.low,
            "ci95_high": result.high,
            f"median_{figure}": result.median,
            "converged": result.converged,
        }
        rows.append(
            result.point
            | {"method": result.method}
            | {name: "" if math.isnan(x) else f"{x:.6g}" for name, x in figures.items()}
            | {"trials": sweep.trials - result.missing, "seed": sweep.seed}
            | result.settings
            | {"release": result.release, "format_version": FORMAT_VERSION}
        )
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({k: csv_text(format_value(v)) for k, v in row.items()} for row in rows)
