"""The picture of a result of the library, for a script or a notebook."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpsbl import OfdmGrid
from gpsbl.analysis.impairments import Impairments
from gpsbl.checks import Array
from gpsbl.estimators import Estimate
from gpsbl.estimators.core.summary import residual_in_words
from gpsbl.estimators.core.user import Sounding
from gpsbl.estimators.frame_axes import FrameAxes
from gpsbl.plots.impairments import draw_gains
from gpsbl.plots.panels import Panel, Shown, draw_residuals, has_residuals, lay_out
from gpsbl.plots.style import MAX_USERS
from gpsbl.streaming.tags import estimate_tags, with_every_fault
from gpsbl.wording import counted

_MAX_DOTS = 4000


class _Picture(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value and then every open figure, so close this one between."""
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)
        return {}


def result_figure(
    estimates: Sequence[Estimate],
    sounding: Sounding | None,
    y: Any,
    rate: float | None,
    ahead: float | None,
    constellations: Mapping[str, Array],
) -> Figure:
    """Return a pyplot figure of the last frame that fits, and of the impairments of all that do.

    `y` is that frame, if there is only one. `ahead` is that of a prediction. `constellations` has
    equalised symbols by their titles.
    """
    fitted = [one for one in estimates if one.fitted] or estimates
    last, impairments = fitted[-1], Impairments()
    for one in fitted:
        if one.report:
            impairments.add(with_every_fault(estimate_tags(one)))
    pilots: Array | OfdmGrid | None = sounding.pilots if sounding else getattr(last, "grid", None)
    if y is not None:
        frames, batch = FrameAxes(pilots, None, len(last.channel))(y)
        if batch:
            raise ValueError(f"y holds a batch of shape {batch}; expected this estimate's frame")
        y = frames[0]
    if len(estimates) > 1:
        title = counted(len(estimates), "frame")
        which = "last frame" if last is estimates[-1] else "last fitted frame"
    elif ahead is None:
        title, which = f"One frame, {residual_in_words(last.residual_db)}", ""
    else:
        title, which = f"Prediction {ahead:g} ahead", ""
    array = sounding.array if sounding else getattr(last, "array", "ula")
    shown = Shown(
        estimate=last,
        pilots=pilots,
        array=array,
        y=y,
        rate=rate,
        which=which,
        impairments=impairments,
    )
    panels = list(_panels(estimates, shown, constellations))
    figure = pyplot.figure(FigureClass=_Picture, layout="constrained")
    lay_out(figure, title, panels)
    return figure


def _panels(
    estimates: Sequence[Estimate], shown: Shown, constellations: Mapping[str, Array]
) -> Iterator[Panel]:
    for title, symbols in list(constellations.items())[:MAX_USERS]:
        yield partial(_draw_constellation, title=title, symbols=symbols.ravel())
    if has_residuals(levels := np.array([one.residual_db for one in estimates])):
        yield partial(draw_residuals, places=np.arange(len(levels)), levels=levels, label="Frame")
    yield from shown.panels()
    report = shown.estimate.report
    if report and report.gain_std is not None and report.gain_std.any():
        yield partial(draw_gains, tags=estimate_tags(shown.estimate))


def _draw_constellation(axes: Axes, title: str, symbols: Array) -> None:
    dots = symbols[:: -(-len(symbols) // _MAX_DOTS)]
    axes.plot(dots.real, dots.imag, ".", markersize=2, alpha=0.5)
    axes.set(title=title, xlabel="I", ylabel="Q", xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
