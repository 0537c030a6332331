"""Measure `channel_at` and `users` on a slot of moving users, for moving.md.

The slot is simulated ray by ray and sample by sample, with no code of the estimators. So the
subcarriers interfere with one another as they do on the air. Each ray has Clarke's Doppler shift.
"""

from typing import NamedTuple

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, OfdmGrid

FFT_SIZE, PREFIX, SUBCARRIERS, RAYS = 256, 18, 144, 24
STARTS = PREFIX + (FFT_SIZE + PREFIX) * np.arange(14)
# Cycles a sample for each km/h, at 3.5 GHz and 30 kHz.
PER_KMH = 3.5e9 / 3.6 / 3e8 / (30e3 * FFT_SIZE)


def dmrs(layout, symbols=(2, 11)):
    """Return two users' pilots, whose values differ from symbol to symbol."""
    rng, shape = np.random.default_rng(5), (2, len(symbols), SUBCARRIERS // 2)
    values = np.exp(0.5j * np.pi * (rng.integers(4, size=shape) + 0.5))
    pilots = np.zeros((2, len(symbols), SUBCARRIERS), complex)
    pilots[0, :, ::2] = values[0]
    pilots[1, :, (layout == "comb") :: 2] = {
        "comb": values[1],
        "roots": values[1],
        "shift": values[0] * (-1) ** np.arange(shape[2]),
        "cover": values[0] * (-1) ** np.arange(shape[1])[:, None],
    }[layout]
    bins = np.arange(SUBCARRIERS) - SUBCARRIERS // 2
    return OfdmGrid(FFT_SIZE, bins, pilots, PREFIX, STARTS[list(symbols)])


class Slot(NamedTuple):
    """The frame, the (M, K, 14, F) channel, and each user's (K, rays) powers, delays and shifts."""

    y: np.ndarray
    channel: np.ndarray
    powers: np.ndarray
    delays: np.ndarray
    shifts: np.ndarray


def slot(rng, grid, antennas, speed, snr_db, offsets=(0, 0), saturation=np.inf, levels=(1, 1)):
    """Return a slot, for `offsets` in subcarriers and a Rapp amplifier's `saturation` in dB."""
    shape, within = (2, RAYS), np.arange(4 * FFT_SIZE) / 4
    excess = np.sort(rng.uniform(0, 1, shape), axis=1) ** 2
    powers = np.exp(-2 * excess) * rng.exponential(size=shape)
    powers *= np.square(levels)[:, None] / powers.sum(axis=1, keepdims=True)
    delays = rng.uniform(1, 5, (2, 1)) + 10 * excess
    shifts = speed * PER_KMH * np.cos(rng.uniform(0, np.pi, shape))
    shifts += np.divide(offsets, FFT_SIZE)[:, None]
    angles = rng.uniform(-1, 1, (2, 1)) + 0.2 * rng.normal(size=shape)
    gains = np.exp(1j * np.pi * np.multiply.outer(np.arange(antennas), np.sin(angles)))
    gains *= np.sqrt(powers) * np.exp(2j * np.pi * rng.random(shape))
    responses, bins = grid.delay_response(delays), grid.subcarriers

    def turns(starts):
        first = np.exp(2j * np.pi * shifts[..., None] * starts)
        return first[..., None] * np.exp(2j * np.pi * shifts[..., None, None] * within)

    spectra = np.zeros((*shape, grid.symbols, len(within)), complex)
    spectra[..., bins] = responses[:, :, None] * grid.pilots[:, None]
    wave = np.tensordot(gains, np.fft.ifft(spectra) * turns(grid.starts), 2)
    power = np.abs(wave) ** 2 / np.mean(np.abs(wave) ** 2)
    y = np.fft.fft(wave / (1 + (power / 10 ** (saturation / 10)) ** 2) ** 0.25)[..., bins]
    y += rng.normal(size=(*y.shape, 2)) @ [1, 1j] * (10 ** (-snr_db / 10) / 2) ** 0.5
    means = np.exp(2j * np.pi * shifts[..., None] * STARTS) * turns(0).mean(axis=3)
    channel = (gains[:, :, None] * means.swapaxes(1, 2)) @ responses
    return Slot(y, channel, powers, delays, shifts)


class Score(NamedTuple):
    """The squared error over 14 symbols, that over `error_var_at`, and the share of warnings."""

    error: float
    ratio: float
    warned: float


def run(grid, frames, speed, snr_db, method="gridless", antennas=8, **options):
    """Return each slot with its estimate."""
    estimator, rng = Estimator(grid, antennas, method), np.random.default_rng(0)
    slots = [slot(rng, grid, antennas, speed, snr_db, **options) for _ in range(frames)]
    return [(one, estimator(one.y)) for one in slots]


def score(pairs):
    """Return the score of such pairs."""
    error = np.mean([np.abs(found.channel_at(STARTS) - true.channel) ** 2 for true, found in pairs])
    predicted = np.mean([found.error_var_at(STARTS) for _, found in pairs])
    return Score(error, error / predicted, np.mean([bool(found.warnings) for _, found in pairs]))


def figures(pairs, snr_db):
    """Return the (measured, true) values of each figure of `users`, over all slots and users."""
    rows = []
    for true, found in pairs:
        for k, user in enumerate(found.users):
            power, delays, shifts = true.powers[k], true.delays[k], true.shifts[k]
            actual = {
                "snr_db": snr_db + 10 * np.log10(np.mean(np.abs(true.channel[:, k]) ** 2)),
                "arrival": delays[0],
                "delay_spread": np.cov(delays, aweights=power, bias=True) ** 0.5,
                "frequency_offset": np.average(shifts, weights=power),
                "doppler_spread": np.cov(shifts, aweights=power, bias=True) ** 0.5,
            }
            rows.append([(getattr(user, name), value) for name, value in actual.items()])
    return dict(zip(actual, np.moveaxis(rows, 0, 2), strict=True))


CASES = (
    ("comb", (2, 11), 3, 20, {}),
    ("comb", (2, 11), 120, 0, {}),
    ("comb", (2, 11), 120, 20, {}),
    ("comb", (2, 11), 120, 40, {}),
    ("shift", (2, 11), 120, 20, {"saturation": 5}),
    ("roots", (2, 11), 120, 20, {}),
    ("cover", (2, 3, 10, 11), 120, 20, {}),
    ("comb", (2, 11), 250, 20, {}),
    ("comb", (2, 7, 11), 250, 20, {}),
    ("comb", (2, 5, 8, 11), 250, 20, {}),
)


@click.command(help=__doc__)
@click.option("--frames", default=30, show_default=True)
@threadpool_limits.wrap(1)
def main(frames):
    """Print both tables."""
    print("| Users | Pilot symbols | km/h | SNR | `ls` | `lmmse` | `gridless` | Ratio | Warned |")
    for layout, symbols, speed, snr_db, options in CASES:
        scores = [
            score(run(dmrs(layout, symbols), frames, speed, snr_db, method, **options))
            for method in ("ls", "lmmse", "gridless")
        ]
        errors = " | ".join(f"{10 * np.log10(one.error):.1f}" for one in scores)
        case = f"{layout} | {', '.join(map(str, symbols))} | {speed} | {snr_db} dB"
        print(f"| {case} | {errors} | {scores[-1].ratio:.2f} | {scores[-1].warned:.0%} |")
    print("\n| Figure | SNR | Mean of the truth | Mean error | Standard deviation |")
    rate = 30e3 * FFT_SIZE
    for snr_db in (0, 20):
        found = figures(run(dmrs("comb"), frames, 60, snr_db, offsets=(0.015, 0.015)), snr_db)
        for (name, values), unit in zip(
            found.items(), (1, 1e9 / rate, 1e9 / rate, rate, rate), strict=True
        ):
            measured, true = values * unit
            cells = true.mean(), np.nanmean(measured - true), np.nanstd(measured - true)
            print(f"| `{name}` | {snr_db} dB | " + " | ".join(f"{x:.1f}" for x in cells) + " |")


if __name__ == "__main__":
    main()
