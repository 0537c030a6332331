"""Print the tables of arrays.md: blind, at 12 dB, behind the default amplifier."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import AntennaArray, Estimator, Scenario, nmse
from gpsbl.model import cramer_rao
from gpsbl.model.antenna_array import layout_of
from gpsbl.model.bound import fisher_information
from gpsbl.model.channels import ArrayMultipath
from gpsbl.model.clusters import Clustered
from gpsbl.model.grids import sounding_grid
from gpsbl.model.layout import angles_of, unit_vectors
from gpsbl.model.noise import complex_noise

SEED, SETTLE, POOL = 31, 100, 400
# A path is well separated if its response has at most this squared correlation with the user's
# others. It is heard if least squares would show it this far above the noise, 20 dB.
APART, HEARD = 0.25, 100.0

_places = np.random.default_rng(30)
CASES = {
    "Circle of 5, one path": (AntennaArray.circle(5, 0.4), 1),
    "Circle of 16, two paths": (AntennaArray.circle(16, 1.25), 2),
    "24 scattered over a plane, two paths": (AntennaArray(_places.uniform(-2, 2, (24, 2))), 2),
    "24 scattered in a cube, two paths": (AntennaArray(_places.uniform(-1, 1, (24, 3))), 2),
    "Dual-polarised 4×8 panel, three paths": (AntennaArray.rectangle(4, 8, dual=True), 3),
    "Line of 32 at 0.7, three paths": (AntennaArray.line(32, 0.7), 3),
    "4×8 panel, three paths": (AntennaArray.rectangle(4, 8), 3),
}


def score(
    scenario: Scenario, frames: int, method: str = "gridless", settle: int = SETTLE, **options: Any
) -> float:
    """Return the NMSE; with `track`, after the first frames."""
    skip = settle if options.get("track") else 0
    estimator = Estimator.for_scenario(scenario, method, **options)
    drawn = list(scenario.frames(skip + frames, SEED))
    found = [estimator(frame.y).channel for frame in drawn]
    return nmse(found[skip:], [frame.channel for frame in drawn[skip:]])


def generator(index: int) -> np.random.Generator:
    """Return the random numbers of one frame."""
    return np.random.default_rng([SEED, index])


def channels(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the NMSE of three methods, the bound, and the last method's over it."""
    error, energy = np.sum([cramer_rao(scenario, generator(i)) for i in range(frames)], axis=0)
    yield from (score(scenario, frames, method) for method in ("ls", "nl-e-sbl"))
    yield from (ours := score(scenario, frames), error / energy, ours * energy / error)


def rich(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the NMSE on Rayleigh channels, over that of least squares."""
    for settings in (*({"alpha": 0, "snr_db": snr} for snr in (0, 12, 30)), {}):
        rayleigh = replace(scenario, channels="rayleigh", **settings)
        yield score(rayleigh, frames) / score(rayleigh, frames, "ls")


def calibration(scenario: Scenario, frames: int, settle: int = SETTLE) -> Iterator[float]:
    """Yield the NMSE with self-calibration off and on, over that of a clean array."""
    clean = score(scenario, frames, settle=settle, track=True, self_calibrate=False)
    yield score(scenario, frames, settle=settle, track=True) / clean
    for degrees in (10, 180):
        faulty = replace(scenario, phase_error_deg=degrees, gain_error_db=0.5)
        for learn in (False, True):
            yield score(faulty, frames, settle=settle, track=True, self_calibrate=learn) / clean


def directions(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the errors in the angles of well separated paths, beside their bound."""
    source, array = ArrayMultipath(scenario.array, scenario.paths), scenario.array
    estimator, count, rows, missed = Estimator.for_scenario(scenario), scenario.paths, [], 0
    for index in range(frames):
        truths, gains = source.draw_paths(generator(index), scenario.users)
        channel, moves = source.draw_moves(rng := generator(index), scenario.users)
        fisher = fisher_information(scenario, channel, list(moves.transpose(1, 0, 2)))
        bounds = np.degrees(np.sqrt(np.abs(np.linalg.inv(fisher).diagonal())))
        # The angles that the scenario draws come first among each user's unknowns.
        drawn = moves.shape[2] // count - 2 * len(gains)
        bounds = bounds.reshape(scenario.users, -1, count)[:, :drawn]
        found = estimator(scenario.receive(channel @ scenario.pilots, rng)).paths or ()
        for user, paths in enumerate(found):
            angles = angles_of(truths[user])
            waves = array.response(*angles.T)
            overlap = np.abs(waves.conj().T @ waves / array.antennas) ** 2 - np.eye(count)
            energy = np.mean(np.abs(gains[:, user]) ** 2, axis=0) * np.prod(estimator.frame_shape)
            energy /= scenario.noise_var * scenario.users
            for path in np.flatnonzero((overlap.max(axis=0) <= APART) & (energy >= HEARD)):
                options = [(p, a) for p in paths for a in ((p.azimuth, p.elevation), *p.aliases)]
                near = [unit_vectors(*np.radians(a)) @ truths[user, path] for _, a in options]
                if not near:
                    missed += 1
                    continue
                best, seen = options[int(np.argmax(near))]
                error = ((np.array(seen) - angles[path] + 180) % 360 - 180)[:drawn]
                stated = (best.azimuth_std, best.elevation_std)[:drawn]
                rows += zip(error, bounds[user, :, path], error / stated, strict=True)
    error, bound, over_stated = np.sqrt(np.mean(np.square(rows), axis=0))
    yield from (len(rows) // drawn, missed, error, bound, error / bound, over_stated)


def sharp(
    array: AntennaArray, grid: Any, spread: float, diffuse: float = 0.0, snr_db: float = 12.0
) -> Scenario:
    """Return OFDM users of three paths on the horizon, within `spread` µs of an unknown delay.

    Clusters come 0.3 µs later, with the share `diffuse` of the paths' power.
    """
    rng, size = np.random.default_rng(SEED), (POOL, 3)
    waves = array.response(rng.uniform(-45, 45, size)).swapaxes(0, 1)
    gains = waves * complex_noise(rng, (POOL, 2, 3), 1 / 3)[:, array.polarizations]
    delays = 1e-6 * (rng.uniform(0.1, 0.3, (POOL, 1)) + rng.uniform(0, spread, size))
    if diffuse:
        more, later = Clustered.on(array, array.antennas).paths(rng, POOL)
        gains, delays = np.dstack([gains, more * diffuse**0.5]), np.hstack([delays, later + 3e-7])
    return Scenario(
        grid=grid, antennas=array.antennas, array=array, snr_db=snr_db, channels=(gains, delays)
    )


def flat(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the NMSE of one carrier, that of OFDM and their ratio, without and with amplifier."""
    single = Scenario(antennas=128, users=scenario.grid.users, pilot_length=61, paths=3)
    for settings in ({"alpha": 0}, {}):
        theirs, ours = (score(replace(each, **settings), frames) for each in (single, scenario))
        yield from (theirs, ours, ours / theirs)


def specular(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the NMSE, that over the bound for the paths, and `error_var` over the error."""
    estimator, drawn = Estimator.for_scenario(scenario), list(scenario.frames(frames, SEED))
    found, truths = [estimator(frame.y) for frame in drawn], [frame.channel for frame in drawn]
    channels, layout = [each.channel for each in found], layout_of(scenario.array)
    # Each complex unknown costs one noise variance. A path has its gains, angles and delay.
    unknowns = len(layout.members) + (1 + (1 if layout.lies_flat else layout.rank)) / 2
    energy = scenario.antennas * np.sum(np.abs(scenario.grid.pilots[0]) ** 2)
    error = nmse(channels, truths)
    yield from (error, error * energy / (3 * unknowns * scenario.noise_var))
    yield np.mean([each.error_var for each in found]) / nmse(channels, truths, rescale=False)


def ofdm_calibration(scenario: Scenario, frames: int) -> Iterator[float]:
    """Yield the same as `calibration`, for the frames 60 to 80."""
    return calibration(scenario, 20, settle=60)


_LINE, _COMBS = AntennaArray.line(64), sounding_grid(4, 144)
ARRAYS = {
    name: Scenario(antennas=array.antennas, array=array, paths=paths)
    for name, (array, paths) in CASES.items()
}
FLAT = {
    "One user": sharp(AntennaArray.line(128), sounding_grid(1, 61), 0),
    "4 on cyclic shifts": sharp(AntennaArray.line(128), sounding_grid(4, 61, sharing="shift"), 0),
    "4 on combs, at 18 dB": sharp(AntennaArray.line(128), sounding_grid(4, 61), 0, snr_db=18),
}
SHARP = {
    "Line of 64": sharp(_LINE, _COMBS, 1.5),
    "Line of 64, within 0.1 µs": sharp(_LINE, _COMBS, 0.1),
    "Line of 64, at −5 dB": sharp(_LINE, _COMBS, 1.5, snr_db=-5),
    "Line of 64, at 30 dB": sharp(_LINE, _COMBS, 1.5, snr_db=30),
    "Line of 64, beside clusters at −25 dB": sharp(_LINE, _COMBS, 1.5, diffuse=0.003),
    "8×8 panel": sharp(AntennaArray.rectangle(8, 8), _COMBS, 1.5),
    "Dual-polarised 4×8 panel": sharp(AntennaArray.rectangle(4, 8, dual=True), _COMBS, 1.5),
    "Circle of 32": sharp(AntennaArray.circle(32, 2.5), _COMBS, 1.5),
    "Line of 16": sharp(AntennaArray.line(16), _COMBS, 1.5),
    "Line of 8": sharp(AntennaArray.line(8), _COMBS, 1.5),
}
CLUSTERS = {"Line of 64, at 0 dB": Scenario(grid=sounding_grid(), antennas=64, snr_db=0)}
_CALIBRATION = "Array | Clean | 10°, off | 10°, on | Random, off | Random, on"
TABLES = {
    "channels": (
        channels,
        ARRAYS,
        "Array | Least squares | `nl-e-sbl` | `gridless` | Bound | `gridless` over the bound",
    ),
    "directions": (
        directions,
        ARRAYS,
        "Array | Paths | Missed | RMS error, ° | Bound, ° | Over the bound | "
        "Over the standard error",
    ),
    "rich": (
        rich,
        ARRAYS,
        "Array | Linear, 0 dB | Linear, 12 dB | Linear, 30 dB | Default amplifier, 12 dB",
    ),
    "calibration": (calibration, ARRAYS, _CALIBRATION),
    "ofdm-flat": (
        flat,
        FLAT,
        "Users | Linear: one carrier | OFDM | Ratio | Amplifier: one carrier | OFDM | Ratio",
    ),
    "ofdm-paths": (specular, SHARP, "Array | NMSE | Over the bound | `error_var` over the error"),
    "ofdm-calibration": (ofdm_calibration, CLUSTERS, _CALIBRATION),
}


@click.command(help=__doc__)
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--only", default="", help="Only the rows that hold this text.")
@click.option("--frames", default=200, show_default=True)
def main(tables: tuple[str, ...], only: str, frames: int) -> None:
    """TABLES picks some of them."""
    with threadpool_limits(1):
        for table, rows, heading in (TABLES[name] for name in tables or TABLES):
            click.echo(f"\n| {heading} |")
            for name, scenario in rows.items():
                if only in name:
                    cells = (_cell(value) for value in table(scenario, frames))
                    click.echo(f"| {name} | {' | '.join(cells)} |")


def _cell(value: float) -> str:
    if isinstance(value, int):
        return str(value)
    return f"{value:.2e}".replace("e-0", "e-") if value < 0.1 else f"{value:.3f}"


if __name__ == "__main__":
    main()
