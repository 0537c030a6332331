"""Print the OFDM figures of ofdm.md and receiver.md that need the frame search."""

import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from shutil import which
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Estimator, Scenario, estimate
from gpsbl.checks import Array
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.waveform import Waveform
from gpsbl.receiver import Qam, SimulatedRadio, SymbolErrors
from gpsbl.receiver.ofdm import OfdmDetector, OfdmFrameFinder, build_frame, find_frames
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.simulation import LOST_SAMPLES

ROOT, SEED = Path(__file__).parents[1], 41
DATA = click.option("--data", type=Path, default=ROOT.parent / "shared" / "data")


def db(ratio: Any) -> float:
    """Return a ratio of powers in decibels."""
    return float(10 * np.log10(ratio))


def capture(folder: Path, name: str) -> tuple[Array, Array]:
    """Return a recording's samples, and the starts of its annotations for scoring."""
    meta = json.loads((folder / f"{name}.sigmf-meta").read_text())
    samples = np.fromfile(folder / f"{name}.sigmf-data", np.complex64)
    starts = [note["core:sample_start"] for note in meta["annotations"]]
    return samples.reshape(-1, meta["global"]["core:num_channels"]).T, np.array(starts)


def distance_db(channel: Array, reference: Array) -> float:
    """Return the error against (M, K, F), NaN where unknown, after one complex factor a user."""
    ours, theirs = channel * np.isfinite(reference), np.nan_to_num(reference)
    factor = np.sum(ours.conj() * theirs, axis=(0, 2)) / np.sum(np.abs(ours) ** 2, axis=(0, 2))
    return db(np.sum(np.abs(ours * factor[:, None] - theirs) ** 2) / np.sum(np.abs(theirs) ** 2))


@click.group()
def main() -> None:
    """Measure the OFDM link."""
    threadpool_limits(1)


@main.command()
@DATA
def captures(data: Path) -> None:
    """Real recordings, with the frames found unaided."""
    folder = data / "ofdm"
    for name in ("renew_8rx_b", "renew_8rx_d", "renew_2rx_a", "renew_2rx_b"):
        stored = np.load(folder / f"{name}_ref.npz")
        grid = wifi_ltf(stored["channel"].shape[1])
        (frame,) = find_frames(capture(folder, name)[0], grid)
        earlier = grid.delay_response(stored["start"] - frame.start)
        reference = stored["channel"][..., grid.subcarriers] * earlier
        plain, ours = (
            distance_db(estimate(frame.y, grid, method=method).channel, reference)
            for method in ("ls", "gridless")
        )
        print(f"{name}: ls {plain:.1f} dB, gridless {ours:.1f} dB, {plain - ours:.1f} dB closer")

    samples, marked = capture(folder, "wifi_a")
    frames = find_frames(samples, wifi_ltf())
    near = np.abs(np.subtract.outer([frame.start for frame in frames], marked)) <= 16
    others = [f"{f.match:.3f}" for f, row in zip(frames, near, strict=True) if not row.any()]
    print(f"wifi_a: {near.any(axis=0).sum()} of {len(marked)}; unmarked ones match {others}")

    pilots = np.load(folder / "lte_sidelink_qualcomm_pilots.npy")
    grid = OfdmGrid(1024, np.arange(216) - 35.5, pilots, 72, [2272, 5560, 8856, 12144])
    (frame,) = find_frames(capture(folder, "lte_sidelink_qualcomm")[0], grid)
    fit = estimate(frame.y, grid)
    print(f"modem: start {frame.start}, fitted {fit.fitted}, residual {fit.residual_db:.1f} dB")


@main.command()
@DATA
@click.option("--frames", default=20)
def qam(data: Path, frames: int) -> None:
    """256-QAM at 30 dB in the wideband scenario, with four data symbols a frame."""
    grid, rng = sounding_grid(), np.random.default_rng(SEED)
    channels = data / "wideband" / "uma_nlos_ula64.npz"
    scenario = Scenario(grid=grid, antennas=64, snr_db=30, channels=channels)
    layout, waveform = OfdmLayout(grid, 4), Waveform(grid, 4 * grid.fft_size)
    pairs = ("ls", "zf"), ("gridless", "mmse"), ("gridless", "nonlinear")
    errors = {pair: SymbolErrors(256) for pair in pairs}
    estimators = {method: Estimator.for_scenario(scenario, method) for method in ("ls", "gridless")}
    for y, channel in scenario.frames(frames, SEED):
        sent = Qam(256).draw(rng, layout.data_shape)
        z = np.einsum("mkf,kdf->mdf", channel, layout.amplitude * sent)
        u = waveform.through(lambda x: scenario.lna(x, scenario.link.rms**-2), z)
        samples = layout.modulate_data(u + complex_noise(rng, u.shape, scenario.noise_var))
        estimates = {method: estimator(y) for method, estimator in estimators.items()}
        for (method, detector), total in errors.items():
            detect = OfdmDetector(grid, 64, 4, detector, order=256)
            total.add(detect(samples, estimates[method]), sent)
    for (method, detector), total in errors.items():
        print(f"{detector} on {method}: EVM {total.evm_db:.1f} dB, BER {total.ber:.2g}")


@main.command()
@click.option("--frames", default=100)
def search(frames: int) -> None:
    """Frames found with the right offset, on 8 antennas, 49 kHz off and with 8 taps."""
    cases = {
        "4 users on combs, 30 kHz": (sounding_grid(), 15.36e6),
        "4 users on cyclic shifts, 30 kHz": (sounding_grid(sharing="shift"), 15.36e6),
        "NR SRS with 2 ports, 15 kHz": (nr_srs(24, ports=2), 7.68e6),
        "Wi-Fi training field, 5 MS/s": (wifi_ltf(), 5e6),
    }
    conditions = (20, None), (0, None), (-5, None), (20, 0)
    print("SNR, and the level of both DC and a tone, in dB:", *conditions)
    for name, (grid, rate) in cases.items():
        row, rng = [], np.random.default_rng(SEED)
        sent = build_frame(grid, Qam(16).draw(rng, OfdmLayout(grid, 2).data_shape), 300)
        sent /= np.linalg.norm(grid.pilots) / np.sqrt(grid.symbols * grid.fft_size)
        period = sent.shape[1]
        for snr_db, lines_db in conditions:
            # The scenario's SNR is one user's.
            scenario = Scenario(
                antennas=8,
                users=grid.users,
                pilot_length=grid.fft_size,
                taps=8,
                snr_db=snr_db - db(grid.users),
                dc_db=lines_db,
                tone_db=lines_db,
            )
            radio = SimulatedRadio(scenario, rng, frequency_offset=49e3 / rate, move_period=period)
            samples = radio(np.pad(np.tile(sent, frames), ((0, 0), (period, 0))))
            finder = OfdmFrameFinder(grid, 8, data_symbols=2)
            found = finder.push(samples) + finder.finish()
            right = sum(
                (frame.start + grid.prefix - 8) % period <= grid.prefix
                and abs(frame.frequency_offset - 49e3 / rate) * grid.fft_size < 0.1
                for frame in found
            )
            row.append(f"{right} (+{len(found) - right} wrong)")
        print(f"{name}: {', '.join(row)} of {frames}")


@main.command()
@click.option("--frames", default=30)
def users(frames: int) -> None:
    """EVM of two users' 64-QAM at 30 dB on 8 rough antennas, as the users drift apart."""
    grid = sounding_grid(2, 96, 128, 16)
    scenario = Scenario(antennas=8, users=2, pilot_length=128, taps=4, snr_db=30, alpha=0.1)
    for late, offset in ((0, 0), (8, 0), (0, 0.02), (0, 0.05), (0, 0.1)):
        rng, errors = np.random.default_rng(SEED), SymbolErrors(64)
        symbols = Qam(64).draw(rng, (frames, 2, 8, 96))
        sent = np.hstack([np.zeros((2, 200)), *(build_frame(grid, own, 200) for own in symbols)])
        turns = np.exp(2j * np.pi * offset / 128 * np.arange(sent.shape[1]))
        sent[1] = np.roll(sent[1], late) * turns
        radio = SimulatedRadio.rough(scenario, rng, frequency_offset=0.01)
        finder = OfdmFrameFinder(grid, 8, data_symbols=8)
        finder.warn = lambda text: None
        found = finder.push(radio(sent / np.sqrt(96 / 128))) + finder.finish()
        estimator, detect = Estimator(grid, 8), OfdmDetector(grid, 8, 8, order=64)
        for frame, own in zip(found, symbols, strict=True):
            fit = estimator(frame.y)
            errors.add(detect(frame.data, fit, frequency_offset=frame.frequency_offset), own)
        print(f"{late} samples and {offset} subcarriers apart: EVM {errors.evm_db:.1f} dB")


@main.command()
@click.option("--frames", default=10_000)
def twin(frames: int) -> None:
    """examples/twin_ofdm.grc, with each frame that no overflow touches accounted for."""
    import pmt

    from gnuradio import blocks, gpsbl

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(which("grcc")), "-o", folder, "examples/twin_ofdm.grc"]
        environment = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc")}
        subprocess.run(command, env=environment, cwd=ROOT, check=True, capture_output=True)
        flowgraph = runpy.run_path(f"{folder}/twin_ofdm.py")["twin_ofdm"]
    top = flowgraph(frames=frames, phase_seed=SEED)
    starts = blocks.tag_debug(
        top.receiver.output_signature().sizeof_stream_item(0), "", "frame_start"
    )
    starts.set_display(False)
    starts.set_save_all(True)
    top.connect(top.receiver, starts)
    began = time.process_time()
    gpsbl.run(top)
    seconds = time.process_time() - began

    # The example's frames last 720 of 1000 samples, and 107 more with the late channels and echoes.
    kept, cycle = 49_700, 49_700 + LOST_SAMPLES
    stretch, place = np.divmod(np.arange(frames) * 1000 * (1 + 20e-6) - LOST_SAMPLES, cycle)
    uncut = (stretch * kept + place)[(stretch >= 0) & (place + 827 <= kept)]
    found = np.array([pmt.to_long(tag.value) for tag in starts.current_tags()])
    nearest = found[np.minimum(np.searchsorted(found, uncut - 16), len(found) - 1)]
    print(
        f"{np.sum(np.abs(nearest - uncut) <= 16)} of {len(uncut)} uncut frames delivered, "
        f"{len(found)} in all, {top.meter.invalid_frames} invalid, in {seconds:.0f} s of CPU"
    )


if __name__ == "__main__":
    main()
