"""Print the self-calibration table of arrays.md: at 12 dB, behind the default amplifier."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario, nmse
from gpsbl.model.noise import complex_noise

Hardware = Callable[[int, np.ndarray], np.ndarray]
SETTLE = 100


def errors(rng: np.random.Generator, antennas: int, degrees: float, db: float) -> np.ndarray:
    """Return (M, 1) gains with the given standard deviations."""
    size, phase = rng.standard_normal((2, antennas, 1))
    return 10 ** (db * size / 20) * np.exp(1j * np.radians(degrees) * phase)


def run(
    scenario: Scenario, hardware: Hardware, skip: int, frames: int, still: int = 0, **options: Any
) -> float:
    """Return the NMSE after `skip` frames. The channel stands still for the first `still`."""
    estimator, rng = Estimator.for_scenario(scenario, **options), np.random.default_rng(21)
    found, truths = [], []
    for index in range(skip + frames):
        if not 0 < index < still:
            ideal = scenario.draw_channel(rng)
        truths.append(hardware(index, ideal))
        found.append(estimator(scenario.receive(truths[-1] @ scenario.pilots, rng)).channel)
    return nmse(found[skip:], truths[skip:])


def clean(index: int, channel: np.ndarray) -> np.ndarray:
    """The hardware of a calibrated array."""
    return channel


def fixed(gains: np.ndarray, start: int = 0) -> Hardware:
    """Return hardware that has the given gains from frame `start` on."""
    return lambda index, channel: gains * channel if index >= start else channel


def swapped(antennas: int, start: int) -> Hardware:
    """Return hardware in which two cables are swapped from frame `start` on."""
    order = np.arange(antennas)
    order[[2, antennas - 5]] = antennas - 5, 2
    return lambda index, channel: channel[order] if index >= start else channel


def drifting(rng: np.random.Generator, antennas: int, frames: int) -> Hardware:
    """Return hardware whose phases each walk by 0.1° a frame."""
    walk = np.cumsum(complex_noise(rng, (frames, antennas, 1), 2).real, axis=0)
    return lambda index, channel: np.exp(1j * np.radians(0.1) * walk[index]) * channel


@click.command(help=__doc__)
@click.argument("street", type=click.Path(exists=True, path_type=Path))
@click.argument("words", nargs=-1)
@click.option("--frames", default=200, show_default=True)
def main(street: Path, words: tuple[str, ...], frames: int) -> None:
    """STREET is a file of channels of 128 antennas. WORDS picks the rows that hold one."""
    rng, large, small = np.random.default_rng(20), Scenario(), Scenario(antennas=16)
    rich, traced = Scenario(channels="rayleigh"), Scenario(channels=street)
    slight, random, random16 = (
        errors(rng, *x) for x in ((128, 10, 0.5), (128, 1e4, 0.5), (16, 1e4, 0.5))
    )
    track, late = {"track": True}, SETTLE + 50
    rows: dict[str, tuple[Scenario, Hardware, int, dict[str, Any]]] = {
        "10° and 0.5 dB, one frame": (large, fixed(slight), 0, {}),
        "10° and 0.5 dB": (large, fixed(slight), SETTLE, track),
        "Random phases": (large, fixed(random), SETTLE, track),
        "Random phases, 16 antennas": (small, fixed(random16), SETTLE, track),
        "Random phases, street": (traced, fixed(random), SETTLE, track),
        "New random phases at frame 50": (large, fixed(random, 50), late, track),
        "Two cables swapped at frame 50": (large, swapped(128, 50), late, track),
        "The same, 16 antennas": (small, swapped(16, 50), late, track),
        "Phases that walk by 0.1° a frame": (large, drifting(rng, 128, 300 + frames), 300, track),
        "A clean array, one frame": (large, clean, 0, {}),
        "A clean array": (large, clean, SETTLE, track),
        "A clean array, street": (traced, clean, SETTLE, track),
        "Rayleigh channels": (rich, clean, SETTLE, track),
        "Still for 500 frames, then moving": (large, clean, 500, track | {"still": 500}),
    }
    click.echo("| Case | Clean array | Without self-calibration | With it | Over the clean array |")
    with threadpool_limits(1):
        for name, (scenario, hardware, skip, options) in rows.items():
            if words and not any(word in name for word in words):
                continue
            off = options | {"self_calibrate": False}
            best = run(scenario, clean, skip, frames, **off)
            without = best if hardware is clean else run(scenario, hardware, skip, frames, **off)
            ours = run(scenario, hardware, skip, frames, **options)
            line = f"| {name} | {best:.2e} | {without:.2e} | {ours:.2e} | {ours / best:.2f} |"
            click.echo(line.replace("e-0", "e-"))


if __name__ == "__main__":
    main()
