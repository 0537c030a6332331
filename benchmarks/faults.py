"""Print the tables of faults.md. Every row is blind, and scored without rescaling."""

import itertools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario, estimate
from gpsbl.io import open_recording

SMALL = {"pilot_length": 61, "shifts": "spaced"}
FAULTS: dict[str, dict[str, Any]] = {
    "None": {},
    "Transmitters compress, 1 dB at their mean power": {"tx_p1db_db": 0},
    "Delay of 0.1 samples": {"delay": 0.1},
    "Offsets up to 1e-3 cycles a sample": {"user_offset": 1e-3},
    "Phase noise of 10°": {"phase_noise_deg": 10},
    "Gain step of 2 dB": {"gain_step_db": 2},
    "Users 30 dB apart": {"near_far_db": 30},
    "An absent user": {"absent_users": 1},
    "DC at −10 dB": {"dc_db": -10},
    "Image at −20 dB": {"image_db": -20},
    "Noise levels spread by 4 dB": {"noise_spread_db": 4},
    "Clipping 8 dB above the RMS": {"clip_db": 8},
    "A dead antenna": {"dead_antennas": 1},
    "An antenna half a sample late": {"late_antennas": 1, "lateness": 0.5},
    "Tones at −10 dB": {"tone_db": -10},
}
MIXTURES = "Random mixtures"


class Score(NamedTuple):
    """The NMSE of `gridless` and of LS, and the numbers of frames called fitted, and wrongly so."""

    ours: float
    plain: float
    fitted: int
    overconfident: int
    compression_db: float


def score(scenario: Scenario, frames: int, track: bool = False) -> Score:
    """Run both methods on the same frames. A tracker's first frames count too."""
    ours = Estimator.for_scenario(scenario, track=track)
    plain, rows = Estimator.for_scenario(scenario, "ls"), []
    for y, truth in scenario.frames(frames, seed=11):
        result = ours(y)
        error, other, power = (
            np.mean(np.abs(x) ** 2)
            for x in (result.channel - truth, plain(y).channel - truth, truth)
        )
        wrong = result.fitted and error > 5 * result.error_var.mean()
        found = result.report.compression_db if result.report else 0.0
        rows.append((error, other, power, result.fitted, wrong, found))
    error, other, power, fitted, wrong, found = np.sum(rows, axis=0)
    return Score(error / power, other / power, int(fitted), int(wrong), found / frames)


def mixture(rng: np.random.Generator, antennas: int, users: int) -> dict[str, Any]:
    """Return each fault with a chance of one in four, at a strength from faint to gross."""
    faults = {
        "tx_p1db_db": rng.uniform(-2, 8),
        "delay": 10 ** rng.uniform(-2, -0.3),
        "user_offset": 10 ** rng.uniform(-4.5, -2.5),
        "phase_noise_deg": 10 ** rng.uniform(0, 1.3),
        "gain_step_db": rng.uniform(-3, 3),
        "near_far_db": rng.uniform(0, 30),
        "absent_users": min(1, users - 1),
        "dc_db": rng.uniform(-40, -5),
        "image_db": rng.uniform(-45, -15),
        "tone_db": rng.uniform(-40, -5),
        "noise_spread_db": rng.uniform(0, 5),
        "noisy_antennas": 1,
        "clip_db": rng.uniform(6, 12),
        "dead_antennas": min(1, antennas - 1),
        "late_antennas": min(1, antennas - 1),
    }
    chosen = {name: value for name, value in faults.items() if rng.random() < 0.25}
    return chosen | {"lateness": 10 ** rng.uniform(-1.5, 0.3)}


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    texts = (f"{cell:.2e}" if isinstance(cell, float) else str(cell) for cell in cells)
    click.echo("| " + " | ".join(text.replace("e-0", "e-") for text in texts) + " |")


@click.group(help=__doc__)
def main() -> None:
    """Run one table with one BLAS thread, and with any warning as an error."""
    warnings.simplefilter("error", RuntimeWarning)
    threadpool_limits(1)


@main.command()
@click.argument("words", nargs=-1)
@click.option("--frames", default=200, show_default=True)
@click.option("--track", is_flag=True)
def linear(words: tuple[str, ...], frames: int, track: bool) -> None:
    """A linear receiver in 30 cases, under each fault whose name holds one of WORDS."""
    rng = np.random.default_rng(11)
    row("Fault", "Median", "Worst", "Its antennas, users, SNR", "Fitted", "Overconfident", "Most")
    for name in (*FAULTS, MIXTURES):
        if words and not any(word in name for word in words):
            continue
        scores = {}
        for seed, case in enumerate(itertools.product((1, 2, 4, 8, 32), (1, 2, 4), (10, 30))):
            antennas, users, snr = case
            faults = mixture(rng, antennas, users) if name == MIXTURES else FAULTS[name]
            others = faults.get("dead_antennas", 0) + faults.get("late_antennas", 0)
            if name == MIXTURES or (others < antennas and faults.get("absent_users", 0) < users):
                sizes = {"antennas": antennas, "users": users, "snr_db": snr, **SMALL}
                scenario = Scenario(alpha=0, hardware_seed=seed, **sizes, **faults)
                scores[case] = score(scenario, frames, track)
        ratios = {case: s.ours / s.plain for case, s in scores.items()}
        worst = max(ratios, key=ratios.__getitem__)
        fitted = sum(s.fitted for s in scores.values())
        row(
            name,
            f"{np.median(list(ratios.values())):.2f}",
            f"{ratios[worst]:.2f}",
            ", ".join(map(str, worst)),
            f"{fitted / (frames * len(scores)):.0%}",
            f"{sum(s.overconfident for s in scores.values()) / max(fitted, 1):.1%}",
            f"{max(s.overconfident / max(s.fitted, 20) for s in scores.values()):.1%}",
        )


@main.command()
@click.option("--frames", default=200, show_default=True)
def amplified(frames: int) -> None:
    """The default amplifier: chains' faults on the default frame, transmitters' on small arrays."""
    chains = {
        "None": {},
        "DC at −10 dB": {"dc_db": -10},
        "Image at −28 dB": {"image_db": -28},
        "Three dead antennas": {"dead_antennas": 3},
        "One antenna 20 dB noisier": {"noisy_antennas": 1},
    }
    row("Fault", "NMSE, 12 dB", "NMSE, 30 dB", "Overconfident")
    for name, faults in chains.items():
        pair = [score(Scenario(snr_db=snr, **faults), frames) for snr in (12, 30)]
        row(name, *(s.ours for s in pair), f"{max(s.overconfident / s.fitted for s in pair):.1%}")
    row("Fault", "Antennas", "LS", "gridless", "Compression found, dB", "Overconfident")
    for name, antennas in itertools.product(list(FAULTS)[:6], (2, 8)):
        s = score(Scenario(antennas=antennas, users=2, snr_db=28, **SMALL, **FAULTS[name]), frames)
        wrong = f"{s.overconfident / s.fitted:.1%}"
        row(name, antennas, s.plain, s.ours, f"{s.compression_db:.2f}", wrong)


@main.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def renew(data: Path) -> None:
    """The four RENEW captures in DATA/ofdm, with nine taps from four samples early."""
    symbol, taps, lead = np.fft.ifft(np.load(data / "ofdm/ltf_64.npy")), 9, 4
    to_bins = np.exp(-2j * np.pi * np.outer(np.arange(taps) - lead, np.arange(64)) / 64)
    row("Capture", "Size over LS's, dB", "LS from the reference, dB", "gridless", "Warnings")
    for name in ("8rx_b", "8rx_d", "2rx_a", "2rx_b"):
        stored = np.load(data / f"ofdm/renew_{name}_ref.npz")
        known, reference = np.isfinite(stored["channel"]), np.nan_to_num(stored["channel"])
        pilots = np.kron(np.eye(reference.shape[1]), np.r_[symbol[32:], symbol, symbol])
        recording = open_recording(data / f"ofdm/renew_{name}.sigmf-meta")
        y = recording.read(int(stored["start"]) - lead, pilots.shape[1])
        sizes, distances = [], []
        for method in ("ls", "gridless"):
            result = estimate(y, pilots, method, taps=taps)
            found = (result.channel @ to_bins) * known
            energy = np.sum(np.abs(found) ** 2, axis=(0, 2), keepdims=True)
            found *= np.sum(found.conj() * reference, axis=(0, 2), keepdims=True) / energy
            sizes.append(10 * np.log10(energy.sum()))
            distance = np.linalg.norm(found - reference) / np.linalg.norm(reference)
            distances.append(f"{20 * np.log10(distance):.2f}")
        row(name, f"{sizes[1] - sizes[0]:+.2f}", *distances, "; ".join(result.warnings))


if __name__ == "__main__":
    main()
