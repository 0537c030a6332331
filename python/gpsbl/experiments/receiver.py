"""`python -m gpsbl.experiments.receiver` prints figures of benchmarks/receiver.md."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gpsbl import Estimate, Estimator, Scenario, nmse
from gpsbl.checks import Array
from gpsbl.estimators.methods import DEFAULT_METHOD
from gpsbl.receiver import (
    Detector,
    FrameFinder,
    Qam,
    SimulatedRadio,
    SymbolErrors,
    calibrate,
    find_frames,
    simulate_stream,
)
from gpsbl.receiver.calibration import plane_wave
from gpsbl.receiver.simulation import random_gains


def hits(scenario: Scenario, frames: int, **layout: Any) -> tuple[int, int]:
    """Return how many frames are found to the sample, and how many others are reported.

    `layout` is for `simulate_stream`. The finder is not told of any data.
    """
    stream = simulate_stream(scenario, np.random.default_rng(0), frames=frames, **layout)
    found = {f.start for f in find_frames(stream.samples, scenario.pilots, taps=scenario.taps)}
    return len(found & {*stream.starts}), len(found - {*stream.starts})


def false_alarms(scenario: Scenario, samples: int, data: bool = False) -> int:
    """Return how many frames are reported in noise, or in QAM data without pilots."""
    rng, piece = np.random.default_rng(0), 10_000
    radio = SimulatedRadio(scenario, rng)
    finder = FrameFinder(scenario.pilots, scenario.antennas)
    for _ in range(samples // piece):
        if data:
            radio.new_channel()
            finder.push(radio(Qam(16).draw(rng, (scenario.users, piece)) / scenario.users**0.5))
        else:
            finder.push(rng.standard_normal((scenario.antennas, 2 * piece), "f").view("F"))
    finder.finish()
    return finder.counts.frames


class OffsetCost(NamedTuple):
    """The NMSE with no offset, with one left in and with it removed; the offsets' RMS error."""

    clean: float
    uncorrected: float
    corrected: float
    offset_error: float


def offset_cost(scenario: Scenario, frames: int, offset: float, average: int) -> OffsetCost:
    """Compare the default method on the same frames with and without a frequency offset."""
    stream = simulate_stream(scenario, np.random.default_rng(0), frames=frames, gap=(0, 30))
    shifted = stream.samples * np.exp(2j * np.pi * offset * np.arange(stream.samples.shape[1]))
    found = find_frames(shifted, scenario.pilots, average=average)
    if [frame.start for frame in found] != stream.starts:
        raise RuntimeError("frames were missed, so the scores would not be comparable")
    versions = [
        [samples[:, start : start + scenario.pilot_length] for start in stream.starts]
        for samples in (stream.samples, shifted)
    ] + [[frame.y for frame in found]]
    estimator = Estimator.for_scenario(scenario)
    clean, left, removed = (_score(map(estimator, ys), stream.channels) for ys in versions)
    errors = np.array([frame.frequency_offset for frame in found]) - offset
    return OffsetCost(clean, left, removed, float(np.sqrt(np.mean(errors**2))))


class CalibrationGain(NamedTuple):
    """The NMSE and the frames that were called not sparse, for each state of the array."""

    nmse: dict[str, float]
    not_sparse: dict[str, int]


def calibration_gain(scenario: Scenario, frames: int, samples: int = 10_000) -> CalibrationGain:
    """Give each antenna a random phase and gain, and calibrate from a QPSK source in two ways.

    The source is as strong as one user. An uncalibrated estimate is scored against the channel
    with the gains in it.
    """
    rng = np.random.default_rng(0)
    gains = random_gains(rng, scenario.antennas)[:, None]
    ys, channels = (np.array(part) for part in zip(*scenario.frames(frames), strict=True))
    cases = {"clean": (ys, channels), "uncalibrated": (gains * ys, gains * channels)}
    for name, angle in (("splitter", 0.0), ("source at 20°", 20.0)):
        wave = np.outer(plane_wave(scenario.antennas, angle), Qam(4).draw(rng, samples))
        heard = gains * scenario.receive(wave / scenario.users**0.5, rng)
        cases[name] = calibrate(heard, angle=angle).apply(gains * ys), channels
    estimator, result = Estimator.for_scenario(scenario), CalibrationGain({}, {})
    for name, (received, truths) in cases.items():
        estimates = [estimator(y) for y in received]
        result.nmse[name] = _score(estimates, truths)
        result.not_sparse[name] = sum(not estimate.sparse for estimate in estimates)
    return result


def detection(
    scenario: Scenario,
    frames: int,
    pairs: Iterable[tuple[str, str]],
    order: int = 256,
    frequency_offset: float = 0.0,
) -> Iterator[SymbolErrors]:
    """Yield the errors of each (estimator, detector) on the same frames of 200 symbols.

    With an offset the frames pass through the finder; without, they are cut where they start.
    """
    pilots, length = scenario.pilots, scenario.pilot_length
    rng = np.random.default_rng(0)
    stream = simulate_stream(
        scenario,
        rng,
        frames=frames,
        data_length=200,
        order=order,
        frequency_offset=frequency_offset,
    )
    if frequency_offset:
        cut = [
            (f.y, f.data, f.frequency_offset)
            for f in find_frames(stream.samples, pilots, data_length=200)
        ]
    else:
        cut = [
            (y[:, :length], y[:, length:], 0.0) for y in np.split(stream.samples, frames, axis=1)
        ]
    for method, kind in pairs:
        estimator = Estimator.for_scenario(scenario, method)
        detector = Detector(pilots, scenario.antennas, kind, order=order)
        errors = SymbolErrors(order)
        for (y, data, removed), sent in zip(cut, stream.symbols, strict=True):
            found = estimator(y)
            learned = found.channel, found.distortion, found.noise_var, found.report
            errors.add(detector(data, *learned, frequency_offset=removed), sent)
        yield errors


def _score(estimates: Iterable[Estimate], truths: Array) -> float:
    """Return the paper's NMSE, after rotating each estimate to the common phase of its truth."""
    aligned = [
        estimate.channel * np.exp(1j * np.angle(np.vdot(estimate.channel, truth)))
        for estimate, truth in zip(estimates, truths, strict=True)
    ]
    return nmse(np.array(aligned), truths)


def _print_search() -> None:
    print("Of 1000 frames: found to the sample, and others reported")
    layouts: dict[str, dict[str, Any]] = {
        "between silence": {"gap": (1, 60)},
        "back to back": {},
        "followed by data": {"data_length": 50},
    }
    for antennas, snr_db, offset in (128, 0, 0), (128, 0, 0.026), (128, -10, 0), (8, 0, 0):
        scenario = Scenario(antennas=antennas, snr_db=snr_db)
        counts = {
            name: hits(scenario, 1000, frequency_offset=offset, **layout)
            for name, layout in layouts.items()
        }
        print(f"  M = {antennas}, {snr_db} dB, offset {offset}: {counts}")
    for antennas, samples in (1, 10**7), (8, 10**7), (128, 10**7):
        scenario = Scenario(antennas=antennas)
        noise, data = false_alarms(scenario, samples), false_alarms(scenario, samples // 5, True)
        print(f"  M = {antennas}: {noise} in {samples:,} of noise, {data} in a fifth as much data")


def _print_estimates() -> None:
    print("An offset of 1e-3, 200 frames: NMSE without it, left in, removed; the offset's error")
    for snr_db in (0, 12, 30):
        for average in (1, 32):
            cost = offset_cost(Scenario(snr_db=snr_db), 200, 1e-3, average)
            print(f"  {snr_db} dB, average {average}:", *(f"{value:.2e}" for value in cost))
    print("Calibration, 200 frames: NMSE, and frames called not sparse")
    gain = calibration_gain(Scenario(), 200)
    for name, score in gain.nmse.items():
        print(f"  {name}: {score:.2e}, {gain.not_sparse[name]}")
    print("256-QAM at 20 dB, 200 frames: EVM and BER")
    pairs = [("ls", "zf"), ("ls", "mmse"), ("nl-e-sbl", "nonlinear")]
    pairs += [(DEFAULT_METHOD, "zf"), (DEFAULT_METHOD, "nonlinear")]
    for offset, chosen in (0.0, pairs), (1e-3, pairs[-1:]):
        results = detection(Scenario(snr_db=20), 200, chosen, frequency_offset=offset)
        for (method, kind), errors in zip(chosen, results, strict=True):
            print(f"  {method}, {kind}, offset {offset}: {errors.evm_db:.1f} dB, {errors.ber:.1e}")


if __name__ == "__main__":
    _print_search()
    _print_estimates()
