"""Print the tables of single-carrier.md, and draw the figure at the top of the README.

Every row is blind: the estimator is told neither the noise level nor the amplifier.
"""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario, nmse
from gpsbl.io import load_channels
from gpsbl.model import cramer_rao
from gpsbl.plots.style import method_style


class Score(NamedTuple):
    """The paper's NMSE, the unscaled one, and the mean `error_var` over the true error."""

    scaled: float
    unscaled: float
    honesty: float


def score(scenario: Scenario, frames: int, method: str = "gridless", **options: Any) -> Score:
    """Run a method on frames of seed 0. A tracking one first sees 50 frames of seed 1."""
    estimator = Estimator.for_scenario(scenario, method, **options)
    for frame in scenario.frames(50 if options.get("track") else 0, seed=1):
        estimator(frame.y)
    drawn = list(scenario.frames(frames))
    results = [estimator(frame.y) for frame in drawn]
    found, truth = np.array([r.channel for r in results]), np.array([f.channel for f in drawn])
    honesty = np.mean([r.error_var for r in results]) / np.mean(np.abs(found - truth) ** 2)
    return Score(nmse(found, truth), nmse(found, truth, rescale=False), float(honesty))


def bound(scenario: Scenario, frames: int) -> float:
    """Return the Cramér–Rao bound on the same frames."""
    pairs = [cramer_rao(scenario, np.random.default_rng([0, index])) for index in range(frames)]
    error, energy = np.sum(pairs, axis=0)
    return float(error / energy)


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    texts = (f"{cell:.2e}" if isinstance(cell, float) else str(cell) for cell in cells)
    click.echo("| " + " | ".join(text.replace("e-0", "e-") for text in texts) + " |")


def not_cubic(amplifier: Path) -> dict[str, dict[str, Any]]:
    """Return the settings of two models and of a measured amplifier, by name."""
    return {
        "Rapp": {"amplifier": "rapp"},
        "Saleh": {"amplifier": "saleh"},
        "Measured amplifier": {"amplifier": amplifier, "amplifier_sweep": 1},
    }


def simulated(frames: int, amplifier: Path) -> None:
    """Print the table of simulated channels."""
    cases: dict[str, dict[str, Any]] = {
        **{f"{snr} dB": {"snr_db": snr} for snr in (0, 12, 30)},
        "10 paths": {"paths": 10},
        "α = 1": {"alpha": 1},
        **not_cubic(amplifier),
        **{f"96 RF chains, {snr} dB": {"rf_chains": 96, "snr_db": snr} for snr in (12, 30)},
        **{f"1 bit, {snr} dB": {"adc_bits": 1, "snr_db": snr} for snr in (0, 10, 20)},
        "3 bits": {"adc_bits": 3},
        "8×8 planar array": {"antennas": 64, "array": (8, 8)},
        "20 % spread, 30 dB": {"spread": 0.2, "snr_db": 30},
        "20 % spread, 30 dB, tracking": {"spread": 0.2, "snr_db": 30},
    }
    row("Case", "NMSE", "Bound", "NMSE, unscaled")
    for name, settings in cases.items():
        scenario = Scenario(**settings)
        result = score(scenario, frames, track="tracking" in name)
        row(name, result.scaled, bound(scenario, frames), result.unscaled)


def other_amplifiers(frames: int, amplifier: Path) -> None:
    """Print how honest `error_var` is at 30 dB, behind amplifiers that are not cubic."""
    row("At 30 dB", "NMSE, unscaled", "`error_var` / error", "Tracking", "`error_var` / error")
    for name, settings in not_cubic(amplifier).items():
        pair = [score(Scenario(snr_db=30, **settings), frames, track=t) for t in (False, True)]
        row(name, *(cell for one in pair for cell in (one.unscaled, f"{one.honesty:.2f}")))


def other_channels(frames: int, files: list[Path]) -> None:
    """Print the table of channels from files. Those of 64 antennas count as 8×8 arrays."""
    row("Channels", "SNR, dB", "LS", "NL-E-SBL", "gridless", "`error_var` / error")
    for source in (*files, "rayleigh"):
        antennas = 128 if source == "rayleigh" else load_channels(source).shape[1]
        for snr in (0, 12, 30):
            array = (8, 8) if antennas == 64 else "ula"
            scenario = Scenario(channels=source, antennas=antennas, array=array, snr_db=snr)
            rivals = [
                score(scenario, frames, m, known_noise=True).scaled for m in ("ls", "nl-e-sbl")
            ]
            result = score(scenario, frames)
            row(Path(source).stem, snr, *rivals, result.scaled, f"{result.honesty:.2f}")


def headline(frames: int, street: Path, output: Path) -> None:
    """Draw NMSE against SNR on simulated and on ray-traced channels."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.7), dpi=110, layout="constrained")
    panels = {"Simulated, 3 paths": "multipath", "Ray-traced street": street}
    snrs = range(0, 31, 6)
    for axes, (title, source) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        scenarios = [Scenario(channels=source, snr_db=snr) for snr in snrs]
        for method in ("ls", "blmmse", "nl-e-sbl", "gridless"):
            known = method != "gridless"
            curve = [score(s, frames, method, known_noise=known).scaled for s in scenarios]
            label, colour, marker = method_style(method)
            axes.semilogy(snrs, curve, label=label, color=colour, marker=marker, markersize=5)
        if source == "multipath":
            axes.semilogy(
                snrs, [bound(s, frames) for s in scenarios], "k:", label="Cramér–Rao bound"
            )
            axes.set_ylabel("NMSE")
            axes.legend(frameon=False, loc="lower left")
        axes.set(title=title, xlabel="SNR (dB)", xticks=snrs)
        axes.grid(color="0.88")
    figure.savefig(output)


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--frames", default=200, show_default=True)
@click.option("--figure", type=click.Path(path_type=Path), help="Draw this file; print no tables.")
def main(data: Path, frames: int, figure: Path | None) -> None:
    """DATA holds channels/*.npy and amplifiers/ZVE-3W-83+.csv."""
    with threadpool_limits(1):
        if figure:
            headline(frames, data / "channels" / "street_ula128.npy", figure)
        else:
            simulated(frames, amplifier := data / "amplifiers" / "ZVE-3W-83+.csv")
            other_amplifiers(frames, amplifier)
            other_channels(frames, sorted((data / "channels").glob("*.npy")))


if __name__ == "__main__":
    main()
