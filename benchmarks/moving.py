"""Print the tables of moving.md. The estimator is told neither noise nor amplifier."""

import time as clock
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario, precoder
from gpsbl.checks import Array
from gpsbl.experiments.tables import markdown
from gpsbl.model.grids import sounding_grid
from gpsbl.model.moving import MovingUsers
from gpsbl.precoding import sum_rate

Rows = Iterator[tuple[str, ...]]
FIRST, LAST, DOWNLINK_DB = 32, 58, 20
# In cycles a frame: 3 and 30 km/h at 3.5 GHz, every 5 ms.
WALKING, DRIVING = 0.049, 0.486


class Radio(NamedTuple):
    """What a radio does to each user's frames. Timing is in samples, all else in frames."""

    missed: float = 0.0
    uneven: float = 0.0
    offset: float = 0.0
    drift: float = 0.0
    new_phase: bool = False
    timing_jitter: float = 0.0


def up_to_a_shift(estimate: Array, truth: Array, frequencies: Array) -> Array:
    """Return each user's estimate with the phase and timing that suit the truth best."""
    ramps = np.exp(-1j * np.outer(np.arange(-6, 6, 0.01), frequencies))
    fits = ramps.conj() @ np.sum(truth * estimate.conj(), axis=0).T
    best = np.argmax(np.abs(fits), axis=0)
    return estimate * ramps[best] * np.exp(1j * np.angle(fits[best, range(len(best))]))[:, None]


def score(users: MovingUsers, radio: Radio, cold: bool = False) -> dict[str, float]:
    """Return unscaled NMSEs and sum rates, over the frames from `FIRST` to `LAST`."""
    scenario, rng = users.scenario, np.random.default_rng(0)
    grid, count = scenario.grid, LAST + 2
    frequencies = 2 * np.pi * grid.subcarriers / grid.fft_size if grid else np.zeros(1)
    times = np.arange(count) + rng.uniform(-1, 1, count) * radio.uneven if radio.uneven else None
    rates, truths = rng.uniform(-1, 1, (2, scenario.users, 1)), []
    for time in (times := range(count) if times is None else times):
        phase = radio.offset * rates[0] * time + radio.new_phase * rng.random(rates[0].shape)
        timing = radio.drift * rates[1] * time + radio.timing_jitter * rng.normal(size=phase.shape)
        channel = users.channel(time).reshape(scenario.antennas, scenario.users, -1)
        truths.append(channel * np.exp(2j * np.pi * phase - 1j * timing * frequencies))
    tracker, alone = (Estimator.for_scenario(scenario, track=track) for track in (True, False))
    rows = []
    for index in np.flatnonzero(rng.random(count - 1) >= radio.missed):
        truth, then = truths[index : index + 2]
        y = scenario.link.frame(truth.reshape(tracker.channel_shape), rng).y
        begun = clock.process_time()
        result = tracker(y, times[index])
        future = tracker.predict(times[index + 1] - times[index])
        seconds = clock.process_time() - begun
        if index < FIRST:
            continue
        now, ahead = (one.channel.reshape(truth.shape) for one in (result, future))
        held, shifted = now, any("new phase" in text for text in future.warnings)
        if shifted:
            held, ahead = (up_to_a_shift(one, then, frequencies) for one in (held, ahead))
        pairs = {"present": (now, truth), "held": (held, then), "ahead": (ahead, then)}
        pairs["filtered"] = tracker.predict(0).channel.reshape(truth.shape), truth
        if cold:
            pairs["cold"] = alone(y).channel.reshape(truth.shape), truth
        row = {name: np.mean(np.abs(a - b) ** 2) for name, (a, b) in pairs.items()}
        for name, channel in (("held", now), ("ahead", ahead), ("true", then)):
            row[f"{name} rate"] = sum_rate(then, precoder(channel, "zf"), DOWNLINK_DB)
        claims = {"claimed": future.error_var.mean(), "present claimed": result.error_var.mean()}
        rows.append(row | claims | {"ms": 1e3 * seconds, "shifted": shifted})
    power = np.mean(np.abs(truths[FIRST:]) ** 2)
    units = dict.fromkeys((*pairs, *claims), power)
    return {name: np.mean([row[name] for row in rows]) / units.get(name, 1) for name in rows[0]}


def wideband(**settings: Any) -> Scenario:
    """Return the wideband scenario."""
    return Scenario(**{"grid": sounding_grid(), "antennas": 64, "snr_db": 10} | settings)


def standard(data: Path) -> Rows:
    """Yield the figures on the first four users of the two files of TR 38.901."""
    yield (
        *("Users", "SNR", "Present, over cold", "Last estimate", "Predicted", "`error_var`/error"),
        *("Sum rate: last", "predicted", "true", "ms a frame"),
    )
    for name in ("walk", "drive"):
        stored = np.load(data / "wideband" / f"uma_nlos_ula64_{name}.npz")
        for snr_db in (0, 10):
            paths = stored["gains"][:4], stored["delays"][:4]
            got = score(MovingUsers(wideband(channels=paths, snr_db=snr_db)), Radio(), cold=True)
            rates = (f"{got[f'{kind} rate']:.1f}" for kind in ("held", "ahead", "true"))
            present = f"{got['present'] / got['cold']:.2f}"
            yield name, f"{snr_db} dB", present, *_errors(got), *rates, f"{got['ms']:.0f}"


CONDITIONS = {
    "Steady": (wideband, Radio()),
    "A fifth of the frames missed": (wideband, Radio(missed=0.2)),
    "Times off by up to 0.3 frames": (wideband, Radio(uneven=0.3)),
    "Offsets of up to 3 cycles a frame": (wideband, Radio(offset=3)),
    "Timing drifts by up to 0.1 samples a frame": (wideband, Radio(drift=0.1)),
    "A new phase in each frame": (wideband, Radio(new_phase=True)),
    "All of these, and 0.3 samples of jitter": (wideband, Radio(0.2, 0.3, 3, 0.1, True, 0.3)),
    "8 antennas": (lambda: wideband(antennas=8), Radio()),
    "30 dB": (lambda: wideband(snr_db=30), Radio()),
    "One carrier, 128 antennas": (lambda: Scenario(snr_db=10), Radio()),
    "– a new phase in each frame": (lambda: Scenario(snr_db=10), Radio(new_phase=True)),
    "One carrier, 8 antennas": (lambda: Scenario(antennas=8, users=2, snr_db=10), Radio()),
}


def conditions(_: Path) -> Rows:
    """Yield the figures on simulated clusters, under what radios do."""
    yield (
        *("Condition", "Users", "`predict(0)`", "Last estimate", "Predicted", "`error_var`/error"),
        *("Up to a shift", "ms a frame"),
    )
    for label, (scenario, radio) in CONDITIONS.items():
        for name, doppler in (("walk", WALKING), ("drive", DRIVING)):
            got = score(MovingUsers(scenario(), doppler), radio)
            rest = f"{got['shifted']:.0%}", f"{got['ms']:.0f}"
            yield label * (name == "walk"), name, f"{got['filtered']:.2g}", *_errors(got), *rest


def _errors(got: dict[str, float]) -> tuple[str, ...]:
    return f"{got['held']:.3g}", f"{got['ahead']:.3g}", f"{got['claimed'] / got['ahead']:.2f}"


TABLES = {"standard": standard, "conditions": conditions}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
def main(data: Path, tables: tuple[str, ...]) -> None:
    """Print the named tables, or all."""
    with threadpool_limits(1):
        for name in tables or TABLES:
            header, *rows = TABLES[name](data)
            click.echo(f"\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
