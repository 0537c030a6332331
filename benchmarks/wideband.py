"""Print the tables of ofdm.md. `gridless` is told neither the noise nor the amplifier."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import wideband_real
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario
from gpsbl.experiments.tables import markdown
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.model.grids import sounding_grid
from gpsbl.model.score import squared_error

Rows = Iterator[tuple[str, ...]]
SNRS_DB = (0, 10, 20, 30)
# 0.3 µs in samples of the wideband scenario.
EARLY_OR_LATE = 0.3e-6 * 30e3 * 512


class Score(NamedTuple):
    """The paper's NMSE, the unscaled one, and the mean `error_var` over the true error."""

    scaled: float
    unscaled: float
    honesty: float


def score(frames: int, method: str = "gridless", track: bool = False, **settings: Any) -> Score:
    """Run a method on frames of seed 0 of the wideband scenario."""
    scenario = Scenario(**{"grid": sounding_grid(), "antennas": 64} | settings)
    estimator, sums = Estimator.for_scenario(scenario, method, track=track), np.zeros(4)
    for y, truth in scenario.frames(frames):
        result = estimator(y)
        unscaled = squared_error(result.channel, truth, rescale=False)
        predicted = result.error_var.mean() * truth.size
        sums += squared_error(result.channel, truth)[0], predicted, *unscaled
    return Score(sums[0] / sums[3], sums[2] / sums[3], sums[1] / sums[2])


def accuracy(data: Path, frames: int) -> Rows:
    """Yield the score, and for the first channels also the baselines' and the other two."""
    yield "Channels", *(f"{snr} dB" for snr in SNRS_DB)
    first = {"channels": _file(data, "uma_nlos_ula64")}
    ours = [score(frames, snr_db=snr, **first) for snr in SNRS_DB]
    yield "`uma_nlos_ula64`", *(f"{one.scaled:.2e}" for one in ours)
    yield "– unscaled", *(f"{one.unscaled:.2e}" for one in ours)
    yield "– `error_var` over the error", *(f"{one.honesty:.2f}" for one in ours)
    positions = np.load(panel := _file(data, "uma_nlos_panel64"))["antenna_position"]
    dual = {"channels": panel, "array": AntennaArray(positions, np.arange(64) // 32)}
    for label, snrs, settings in (
        ("– `ls`", SNRS_DB, first | {"method": "ls"}),
        ("– `lmmse`, told both covariances", SNRS_DB, first | {"method": "lmmse"}),
        ("– first 8 antennas", SNRS_DB, first | {"antennas": 8}),
        ("– first 2 antennas", SNRS_DB, first | {"antennas": 2}),
        ("– users up to 0.3 µs early or late", (0, 30), first | {"user_delay": EARLY_OR_LATE}),
        ("– with the paths beyond the prefix", (0, 30), first | {"long_paths": True}),
        ("– Rapp amplifier", (0, 30), first | {"amplifier": "rapp"}),
        ("– Saleh amplifier", (0, 30), first | {"amplifier": "saleh"}),
        ("`uma_los_ula64`", (0, 30), {"channels": _file(data, "uma_los_ula64")}),
        ("`umi_nlos_ula64`", (0, 30), {"channels": _file(data, "umi_nlos_ula64")}),
        ("`uma_nlos_panel64`", (0,), dual),
        ("Simulated clusters", (0, 30), {}),
    ):
        found = {snr: score(frames, snr_db=snr, **settings) for snr in snrs}
        cells = {snr: f"{one.scaled:.2e} ({one.unscaled:.2e})" for snr, one in found.items()}
        yield label, *(cells.get(snr, "") for snr in SNRS_DB)


def _file(data: Path, name: str) -> Path:
    return data / "wideband" / f"{name}.npz"


TABLES = {
    "accuracy": accuracy,
    "measured": wideband_real.measured_channels,
    "renew": lambda data, _: wideband_real.renew(data),
    "modem": lambda data, _: wideband_real.modem(data),
}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--frames", default=100, show_default=True)
def main(data: Path, tables: tuple[str, ...], frames: int) -> None:
    """Print the named tables, or all."""
    with threadpool_limits(1):
        for name in tables or TABLES:
            header, *rows = TABLES[name](data, frames)
            click.echo(f"\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
