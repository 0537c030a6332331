"""`gpsbl dashboard`: a live view of two methods on a simulation, a recording or a stream."""

import os
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gpsbl import METHODS, OfdmGrid, Scenario
from gpsbl import checks as check
from gpsbl.analysis.job import in_flags
from gpsbl.apps.reception import Reception
from gpsbl.cli import estimate
from gpsbl.cli._gnuradio import require_gnuradio
from gpsbl.cli._reception import ESTIMATE_FLAGS, FILE_FLAGS, STREAM_FLAGS, is_stream, make_reception
from gpsbl.cli._scenario_options import make_scenario, scenario_options
from gpsbl.estimators.methods import DEFAULT_METHOD, OFDM_METHODS
from gpsbl.files.disk import atomic_output, check_output

# Near-ML takes 1-bit frames only.
_MENU = tuple(method for method in METHODS if method != "nml")
_RECEIVING = (*ESTIMATE_FLAGS, *STREAM_FLAGS, "sample_rate", "data_symbols", "data_prefix")
_EITHER = ("antennas", "grid", "array", "method", "order")


class _Command(click.Command):
    """Lists the flags by what they apply to."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        own = (*_EITHER, "reference", "frames", "screenshot", "force", "help")
        titles = "Options", "For a recording or a stream", "For a simulation"
        rows: dict[str, list[tuple[str, str]]] = {title: [] for title in titles}
        for flag in self.get_params(ctx):
            if row := flag.get_help_record(ctx):
                rows[titles[0 if flag.name in own else 1 if flag.name in _RECEIVING else 2]].append(
                    row
                )
        for title in titles:
            with formatter.section(title):
                formatter.write_dl(rows[title])


@click.command(
    "dashboard",
    cls=_Command,
    params=[p for p in estimate.command.params if p.name in ESTIMATE_FLAGS],
)
@click.argument("sources", nargs=-1, metavar="[RECORDING... | ADDRESS...]")
@click.option("--method", default=DEFAULT_METHOD, show_default=True, help=f"{', '.join(_MENU)}.")
@click.option("--reference", default="ls", show_default=True, help="The method to compare with.")
@click.option("--snr-db", default=20.0, show_default=True, help="Per user and antenna.")
@scenario_options
@click.option(
    "--order",
    default=256,
    help="Of the data's QAM constellation.  [default: 256 in a simulation, else unknown]",
)
@click.option(
    "--data-symbols",
    type=click.IntRange(1),
    help="Draw the constellation of so many symbols after the pilots; on OFDM, OFDM symbols.",
)
@click.option("--data-prefix", type=int, help="Their cyclic prefix.  [default: the grid's]")
@click.option("--sample-rate", type=float, metavar="HZ", help="[default: the recording's own]")
@click.option(
    "--socket",
    type=click.Choice(["sub", "req"]),
    help="sub for a sender's PUB socket, req for a REP socket such as srsRAN's.  [default: sub]",
)
@click.option("--frames", type=click.IntRange(1), help="Close the window after about this many.")
@click.option("--screenshot", metavar="FILE", help="Save the window as a .png when it closes.")
@click.option("--force", is_flag=True, help="Overwrite the screenshot if it exists.")
def command(
    sources: tuple[str, ...],
    reference: str,
    frames: int | None,
    screenshot: str | None,
    force: bool,
    **flags: Any,
) -> None:
    """Watch two methods estimate channels and detect data, one user at a time.

    RECORDING is what `gpsbl estimate` reads, with the same flags, and plays at 8 frames a second.
    ADDRESS is a ZeroMQ sender of complex floats, such as tcp://127.0.0.1:5555: one with --antennas
    in turn, or one for each antenna. With neither, the uplink is simulated, sliders turn its SNR
    and its distortion, and the plots add the truth.

    The reference's constellation is zero forcing. The method's is detection through the amplifier
    that it has learned. On OFDM the methods are gridless, ls and lmmse.
    """
    source = _source(sources, flags)
    ofdm = source.grid if isinstance(source, Scenario) else isinstance(source.pilots, OfdmGrid)
    menu, where = (OFDM_METHODS, " on OFDM") if ofdm else (_MENU, "")
    check.choice(f"--method{where}", flags["method"], menu)
    check.choice(f"--reference{where}", reference, menu)
    if screenshot is not None:
        if Path(screenshot).suffix.lower() != ".png":
            raise ValueError(f"--screenshot is {screenshot}; expected a name that ends in .png")
        check_output(screenshot, force)
    require_gnuradio("the dashboard")
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise OSError("there is no display; use a desktop or `ssh -X`, or try `gpsbl demo`")

    try:
        from gpsbl.apps import dashboard
    except ImportError as error:
        raise OSError(
            f"the dashboard needs PyQt5 and PyQtGraph ({error}); `gpsbl doctor` tells more"
        ) from None
    click.echo("Preparing the methods (the very first run compiles them) ...", err=True)
    try:
        window = dashboard.open_dashboard(source, menu, flags["method"], reference, flags["order"])
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None
    recent = window.bench.recent
    window.run(lambda: frames is not None and (recent.count >= frames or recent.ended))
    click.echo(window.status.text())
    if screenshot is not None:
        with atomic_output(screenshot, force) as scratch:
            if not window.grab().save(str(scratch)):
                raise OSError(f"the screenshot {screenshot} could not be written")
        click.echo(f"Saved {screenshot}")
    if recent.ended and not recent.latest:
        raise ValueError(next(iter(window.bench.notices()), "the recording has no valid frame"))


def _source(sources: tuple[str, ...], flags: dict[str, Any]) -> Scenario | Reception:
    """Return what to show, after refusing the flags that belong to another kind of source."""
    context = click.get_current_context()
    given = {n for n in flags if context.get_parameter_source(n) is not ParameterSource.DEFAULT}

    def refuse(names: Collection[str], reason: str) -> None:
        for flag in context.command.params:
            if flag.name in given and flag.name in names:
                raise ValueError(f"{flag.opts[0]} is given, but {reason}")

    simulating = flags.keys() - {*_RECEIVING, *_EITHER}
    if not sources:
        refuse(_RECEIVING, "no recording or address is")
        if flags["grid"] and flags["order"] != 256:
            raise ValueError("--order is given, but the OFDM simulation sends no data")
        return make_scenario(**{n: flags[n] for n in (*simulating, "antennas", "grid", "array")})
    refuse(simulating, "it belongs to the simulation")
    if is_stream(sources):
        refuse(FILE_FLAGS, "it belongs to a recording")
    else:
        refuse(STREAM_FLAGS, "it belongs to a ZeroMQ stream")
    return make_reception(
        sources, {n: flags[n] if n in {*given, "method"} else None for n in flags}
    )
