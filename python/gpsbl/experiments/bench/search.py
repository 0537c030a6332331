"""The cost of finding frames in raw antenna streams."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from gpsbl.checks import Array
from gpsbl.experiments.bench.timing import best_of, figure, in_yardsticks
from gpsbl.experiments.tables import markdown
from gpsbl.model import Scenario
from gpsbl.model.grids import nr_srs, sounding_grid
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.receiver import FrameFinder, Qam, build_frame
from gpsbl.receiver.finder import Synchronizer
from gpsbl.receiver.ofdm import OfdmFrameFinder

SAMPLES = 1_000_000
ANTENNAS = 8
# A cell of 20 MHz as srsRAN samples it, with a sounding every 5 ms.
_RATE, _FFT_SIZE, _PERIOD = 23.04e6, 768, 115_200


def search_table(yardstick: float) -> str:
    """Return the time to search a million samples of 8 antennas, as they fill with frames."""
    scenario = Scenario(antennas=ANTENNAS)
    rng = np.random.default_rng(0)
    rows = []
    for sent in (0, 100, 1000):
        samples = complex_noise(rng, (ANTENNAS, SAMPLES), scenario.noise_var).astype(np.complex64)
        for index, frame in enumerate(scenario.frames(sent)):
            start = (2 * index + 1) * SAMPLES // (2 * sent)
            samples[:, start : start + scenario.pilot_length] = frame.y
        seconds, found = _search(partial(FrameFinder, scenario.pilots), samples)
        rows.append((sent, found, figure(1e3 * seconds), in_yardsticks(seconds, yardstick)))
    return markdown(("Frames in the stream", "Found", "ms", "Yardsticks"), rows)


def waveform_table(yardstick: float) -> str:
    """Return the rate of the search on 8 antennas, for pulses and for OFDM."""
    rng, link, grid = np.random.default_rng(0), Scenario(users=2, pilot_length=61), sounding_grid()
    pulses = build_frame(link.pilots, Qam(16).draw(rng, (2, 200)), samples_per_symbol=4)
    shaped = partial(FrameFinder, link.pilots, data_length=200, samples_per_symbol=4)
    unknown = partial(OfdmFrameFinder, grid, period=0)
    cases = (
        ("One carrier, 4 samples a symbol", shaped, pulses, 10_000),
        ("OFDM, offset known, no period", partial(unknown, max_offset=0), grid.modulate(), 76_800),
        ("OFDM, offset known, no period", partial(unknown, max_offset=0), grid.modulate(), 10_000),
        (
            "OFDM, offset and period learned",
            partial(OfdmFrameFinder, grid),
            grid.modulate(),
            76_800,
        ),
    )
    rows = []
    for name, make, sent, period in cases:
        samples = np.tile(_period(rng, sent, ANTENNAS, period), 3 * SAMPLES // period)
        seconds, found = _search(make, samples)
        each = seconds * SAMPLES / samples.shape[1]
        rows.append((name, period, found, figure(1 / each), in_yardsticks(each, yardstick)))
    return markdown(("Search", "A frame every", "Found", "MS/s", "Yardsticks a million"), rows)


def long_grid_table() -> str:
    """Return what it takes to find one frame of 40 pilot symbols in 20 ms at 30.72 MS/s."""
    grid, rng = (
        nr_srs(51, symbols=2, spacing=30e3, period=1, soundings=20),
        np.random.default_rng(0),
    )
    samples = _period(rng, grid.modulate(), 4, 614_400)
    start = time.process_time()
    tracemalloc.start()
    finder = OfdmFrameFinder(grid, 4)
    found = len(finder.push(samples) + finder.finish())
    finder.diagnose()
    peak, seconds = tracemalloc.get_traced_memory()[1], time.process_time() - start
    tracemalloc.stop()
    return markdown(("Found", "Seconds", "Peak MB"), [(found, figure(seconds), round(peak / 1e6))])


def recording_table(yardstick: float, soundings: int) -> str:
    """Return the time of `gpsbl estimate`, with its start, on two users' SRS at 4 antennas.

    The users also send data, at the SRS's power, in the three slots before each sounding.
    """
    rng, grid = np.random.default_rng(0), nr_srs(51, 2, fft_size=_FFT_SIZE)
    fields = {"core:datatype": "cf32_le", "core:sample_rate": _RATE, "core:num_channels": 4}
    with tempfile.TemporaryDirectory() as folder:
        meta = Path(folder, "srs.sigmf-meta")
        meta.write_text(json.dumps({"global": fields | {"core:version": "1.0.0"}}))
        with meta.with_suffix(".sigmf-data").open("wb") as file:
            pieces = [
                _period(rng, _after_data(rng, grid), 4, _PERIOD).T.tobytes() for _ in range(20)
            ]
            file.writelines(pieces[index % len(pieces)] for index in range(soundings))
        command = [sys.executable, "-m", "gpsbl", "estimate", str(meta), "--grid", "nr-srs:51:2"]
        rows = []
        for method in "gridless", "gridless --track", "ls", "lmmse":
            before, start = os.times(), time.perf_counter()
            subprocess.run([*command, "--method", *method.split()], check=True, capture_output=True)
            clock, used = time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])
            rows.append((f"`{method}`", figure(clock), figure(used), figure(clock / yardstick)))
    return markdown(
        ("Method", "Seconds by the clock", "Of CPU time", "Yardsticks by the clock"), rows
    )


def _after_data(rng: np.random.Generator, grid: OfdmGrid, symbols: int = 41) -> Array:
    """Return the users' pilots after QPSK symbols, for which each has its own part of the band."""
    count = len(grid.subcarriers)
    own = np.arange(count) * grid.users // count == np.arange(grid.users)[:, None]
    data = Qam(4).draw(rng, (grid.users, symbols, count)) * own[:, None]
    starts = grid.prefix + (grid.fft_size + grid.prefix) * np.arange(symbols)
    return np.hstack([grid.modulate(data, starts), grid.modulate()])


def _period(rng: np.random.Generator, sent: Array, antennas: int, length: int) -> Array:
    """Return noise with one frame in it, behind one path a user, at about 20 dB."""
    samples = complex_noise(rng, (antennas, length), 0.01)
    steps = np.outer(np.arange(antennas), rng.uniform(-2.5, 2.5, len(sent)))
    samples[:, 1000 : 1000 + sent.shape[1]] += np.exp(1j * steps) @ sent
    return samples.astype(np.complex64)


def _search(make: Callable[[int], Synchronizer], samples: Array) -> tuple[float, int]:
    """Return the best time of three fresh finders, and how many frames each found."""
    finders, found = [make(len(samples)) for _ in range(3)], []

    def search() -> None:
        finder = finders.pop()
        found.append(len(finder.push(samples) + finder.finish()))

    return best_of(3, search), found[0]
