"""The parts of wideband.py that use measured channels and real captures."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

import gpsbl
from gpsbl.checks import Array
from gpsbl.model.grids import wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid


def measured_channels(data: Path, frames: int) -> Iterator[tuple[str, ...]]:
    """Yield the gain over least squares on each subcarrier, at 0 dB with a linear receiver."""
    yield "Channels", "Antennas", "Subcarriers", "NMSE", "Times below LS"
    for name in ("kuleuven_ula", "kuleuven_dis", "ubilocate"):
        stored, rng = np.load(data / "measured" / f"{name}.npz"), np.random.default_rng(0)
        channels = stored["channel"].reshape(-1, *stored["channel"].shape[-2:]).astype(complex)
        channels /= np.sqrt(np.mean(np.abs(channels) ** 2, axis=(1, 2), keepdims=True))
        antennas, used = channels.shape[1:]
        bins = stored["subcarrier"] if "subcarrier" in stored else np.arange(used) - used // 2
        size = 1 << used.bit_length()
        grid = OfdmGrid(size, bins, np.exp(2j * np.pi * rng.random((1, used))), size // 4)
        estimator, truths = (
            gpsbl.Estimator(grid, antennas),
            np.resize(channels, (frames, antennas, used)),
        )
        ys = truths * grid.pilots + complex_noise(rng, truths.shape)
        ours = gpsbl.nmse([estimator(y).channel[:, 0] for y in ys], truths, rescale=False)
        plain = gpsbl.nmse(ys / grid.pilots, truths, rescale=False)
        yield f"`{name}`", str(antennas), str(used), f"{ours:.2g}", f"{plain / ours:.0f}"


def renew(data: Path) -> Iterator[tuple[str, ...]]:
    """Yield the distance from each capture's reference, with windows at its `start` or earlier."""
    yield (
        "Capture",
        "Samples early",
        "`ls`",
        "`gridless`",
        "Gain",
        "Receive compression",
        "Transmitters",
    )
    for name, early in product(("8rx_b", "8rx_d", "2rx_a", "2rx_b"), (0, 4)):
        stored = np.load(data / "ofdm" / f"renew_{name}_ref.npz")
        antennas, users, _ = stored["channel"].shape
        grid = wifi_ltf(users)
        y = grid.demodulate(_samples(data, f"renew_{name}", antennas)[:, stored["start"] - early :])
        results = [gpsbl.estimate(y, grid, method) for method in ("ls", "gridless")]
        reference, report = stored["channel"][..., grid.subcarriers], results[1].report
        reference = reference * grid.delay_response(early)
        plain, ours = (_distance_db(result.channel, reference) for result in results)
        yield (
            f"`{name}`",
            str(early),
            *(f"{value:.1f} dB" for value in (plain, ours, plain - ours, report.compression_db)),
            ", ".join(report.transmitters),
        )


def modem(data: Path) -> Iterator[tuple[str, ...]]:
    """Yield how well the four pilot symbols of the LTE sidelink capture are explained."""
    yield "Method", "Fitted", "Residual", "Each symbol's turn"
    pilots = np.load(data / "ofdm" / "lte_sidelink_qualcomm_pilots.npy")
    grid = OfdmGrid(1024, np.arange(216) - 35.5, pilots, 72, (2272, 5560, 8856, 12144))
    y = grid.demodulate(_samples(data, "lte_sidelink_qualcomm", 1))
    for method in ("ls", "gridless"):
        result = gpsbl.estimate(y, grid, method)
        turns = ", ".join(f"{angle:.1f}°" for angle in np.degrees(result.symbol_phase[0]))
        yield f"`{method}`", str(result.fitted), f"{result.residual_db:.1f} dB", turns


def _samples(data: Path, name: str, antennas: int) -> Array:
    return np.fromfile(data / "ofdm" / f"{name}.sigmf-data", "<c8").reshape(-1, antennas).T


def _distance_db(channel: Array, reference: Array) -> float:
    """Fit one complex factor for each user, where the reference is known."""
    error = energy = 0.0
    for ours, theirs in zip(channel.swapaxes(0, 1), reference.swapaxes(0, 1), strict=True):
        ours, theirs = ours[np.isfinite(theirs)], theirs[np.isfinite(theirs)]
        error += np.linalg.norm(ours * np.vdot(ours, theirs) / np.vdot(ours, ours) - theirs) ** 2
        energy += np.linalg.norm(theirs) ** 2
    return 10 * np.log10(error / energy)
