"""A sweep's results as the curves and the caption of its plot."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from matplotlib.figure import Figure

from gpsbl.experiments.labels import LABELS
from gpsbl.experiments.notation import format_value, parse_method
from gpsbl.experiments.summary import Result
from gpsbl.experiments.sweep import SLOT_SCORES, Sweep
from gpsbl.plots.nmse import Curve, add_decibels, setting_figure

_AXES: dict[str, dict[str, Any]] = {
    "sum_rate": {"ylabel": "Sum rate (bit/s/Hz)", "yscale": "linear", "ylim": (0, None)},
    "bler": {"ylabel": "Block error rate", "ylim": (None, 1.1)},
    "ber": {"ylabel": "Bit error rate after decoding"},
    "evm": {"ylabel": "Error vector magnitude (EVM), as a power ratio"},
}


def sweep_figure(sweep: Sweep, results: Sequence[Result]) -> Figure:
    """Return NMSE against the first varied setting, with a curve for each value of the others."""
    axis, *others = sweep.vary
    values = list(sweep.vary[axis])
    curves: dict[tuple[str, ...], Curve] = {}
    for result in sorted(results, key=lambda r: sweep.methods.index(r.method)):
        name, own = parse_method(result.method)
        details = [*own.items(), *((other, result.point[other]) for other in others)]
        words = [f"{key}={_short(value)}" for key, value in details]
        curve = curves.setdefault((result.method, *words), Curve(name, words, []))
        curve.points.append(
            (values.index(result.point[axis]), result.nmse, result.low, result.high)
        )
    numeric = all(type(value) in (int, float) for value in values)
    ticks = values if numeric else list(map(_short, values))
    label, caption = LABELS.get(axis, axis), _caption(sweep, results)
    figure = setting_figure(label, ticks, curves.values(), caption, sweep.title)
    figure.axes[0].set(**_AXES.get(sweep.figure, {}))
    if sweep.figure in ("nmse", "evm"):
        add_decibels(figure.axes[0], sweep.figure.upper())
    return figure


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return PurePath(format_value(value)).name[-40:]


def _caption(sweep: Sweep, results: Sequence[Result]) -> str:
    """Say which release, which score and which settings the figure uses."""
    scores = {r.settings["score"] for r in results if "score" in r.settings}
    known = {r.settings["known_noise"] for r in results if "known_noise" in r.settings}
    fewest, most = (pick(sweep.trials - r.missing for r in results) for pick in (min, max))
    noun = "slots" if sweep.figure in SLOT_SCORES else "frames"
    frames = f"{most}" if fewest == most else f"{fewest} to {most}"
    if fewest < sweep.trials:
        frames = f"UNFINISHED: {frames} of {sweep.trials}"
    parts = [f"gr-gpsbl {results[0].release}", f"{frames} {noun} a point", "95 % bands"]
    parts += [f"{' and '.join(sorted(scores))} score"] if scores else []
    parts += [f"noise level {'known' if True in known else 'learned'}"] if len(known) == 1 else []
    parts += [
        f"{name}={_short(value)}"
        for name, value in sweep.settings.items()
        if name not in ("score", "known_noise")
    ]
    return ", ".join(parts)
