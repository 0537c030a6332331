"""The flags with which `demo` and `dashboard` choose what to simulate."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from gpsbl import Scenario
from gpsbl import checks as check
from gpsbl.cli._array_option import ARRAY_HELP, parse_array
from gpsbl.experiments.idle import idle_in
from gpsbl.experiments.notation import antennas_of, antennas_on_grid, parse_assignment, parse_value
from gpsbl.experiments.sweep import SCENARIO_DEFAULTS
from gpsbl.io import load_channels
from gpsbl.model.channels import CHANNEL_MODELS
from gpsbl.model.faults import FAULTS, SWITCH_OF
from gpsbl.receiver.ofdm.grid_notation import GRID_NOTATION, parse_grid

_OPTIONS = (
    click.option(
        "--channels",
        metavar="NAME|FILE",
        default="multipath",
        show_default=True,
        help="multipath, rayleigh, or a .npy, .npz or .mat file with one user a row. With --grid: "
        "clustered, rayleigh, or a file of paths or of frequency responses.",
    ),
    click.option(
        "--grid",
        metavar="GRID",
        help=f"Run OFDM; `sounding` is the wideband scenario. It is {GRID_NOTATION}.",
    ),
    click.option("--subcarrier-spacing", default=30e3, show_default=True, help="In Hz, for OFDM."),
    click.option(
        "--antennas",
        type=int,
        help="M.  [default: that of the array or file, or 128; for OFDM, 64]",
    ),
    click.option("--array", metavar="SHAPE", default="ula", help=f"{ARRAY_HELP}."),
    click.option("--users", default=5, show_default=True, help="K."),
    click.option("--pilot-length", default=19, show_default=True, help="N."),
    click.option(
        "--amplifier",
        metavar="NAME|FILE",
        default="cubic",
        show_default=True,
        help="cubic, rapp, saleh, or a CSV power sweep.",
    ),
    click.option("--amplifier-sweep", type=int, help="Which of the file's sweeps, from 1."),
    click.option("--alpha", default=1 / 3, help="The cubic amplifier's strength.  [default: 1/3]"),
    click.option(
        "--fault",
        "faults",
        metavar="NAME=VALUE",
        multiple=True,
        help=f"Switch on a fault, such as dc_db=-12; may be repeated. Of {', '.join(FAULTS)}.",
    ),
)


def scenario_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags that `make_scenario` takes."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def make_scenario(
    channels: str,
    antennas: int | None,
    array: str,
    faults: Sequence[str],
    grid: str | None = None,
    **settings: Any,
) -> Scenario:
    """Return the scenario. Without --antennas, the array or the file of channels tells M."""
    shape = parse_array(array)
    is_file = grid is None and channels not in CHANNEL_MODELS and "." in channels
    source: Any = load_channels(channels) if is_file else channels
    if antennas is None:
        antennas = antennas_of(shape)
    if antennas is None:
        antennas = source.shape[1] if is_file else 128 if grid is None else antennas_on_grid(source)
    settings |= _parse_faults(faults)
    on = None if grid is None else parse_grid(grid)
    scenario = Scenario(channels=source, antennas=antennas, array=shape, grid=on, **settings)
    for name, reason in idle_in(scenario).items():
        if name in settings and settings[name] != SCENARIO_DEFAULTS[name]:
            click.echo(f"Warning: {name} has no effect: {reason}", err=True)
    return scenario


def _parse_faults(texts: Sequence[str]) -> dict[str, Any]:
    faults = {
        check.choice("--fault", name, FAULTS): parse_value(value)
        for name, value in map(parse_assignment, texts)
    }
    for size, switch in SWITCH_OF.items():
        if size in faults and switch not in faults:
            raise ValueError(f"--fault {size} has no effect by itself; add --fault {switch}=1")
    return faults
