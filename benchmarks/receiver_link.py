"""Print the figures of receiver.md for the link. Name some parts, or none for all."""

import argparse
from dataclasses import replace

import numpy as np

from gpsbl import Estimator, Scenario
from gpsbl.experiments.tables import markdown
from gpsbl.receiver import (
    Detector,
    FrameFinder,
    Qam,
    SimulatedRadio,
    SymbolErrors,
    build_frame,
    find_frames,
    simulate_stream,
)
from gpsbl.receiver.pulse import PULSE_REACH, ROLL_OFF
from gpsbl.receiver.simulation import LOST_SAMPLES

ORDER, DATA = 64, 200
LINK = Scenario(antennas=8, users=2, pilot_length=61, shifts="spaced", snr_db=25)


class Receiver:
    """An estimator and a detector, with the errors of the frames that were scored."""

    def __init__(self, method="gridless", taps=1, roll_off=ROLL_OFF, **options):
        options |= {"roll_off": roll_off} if method == "gridless" else {}
        self._estimator = Estimator(LINK.pilots, LINK.antennas, method, taps=taps, **options)
        self._detector = Detector(
            LINK.pilots, LINK.antennas, order=ORDER, taps=taps, roll_off=roll_off
        )
        self.errors = SymbolErrors(ORDER)

    def take(self, frame, sent, scored=True):
        found = self._estimator(frame.y)
        if scored:
            learned = found.channel, found.distortion, found.noise_var, found.report
            offset = frame.frequency_offset
            self.errors.add(self._detector(frame.data, *learned, frequency_offset=offset), sent)

    def __str__(self):
        return f"{self.errors.evm_db:.1f}".replace("-", "−")


def timing(frames=30):
    """EVM by delay. All cells have the same channels and symbols."""
    rng = np.random.default_rng(0)
    channels = [LINK.draw_channel(rng) for _ in range(frames)]
    symbols = Qam(ORDER).draw(rng, (frames, 2, DATA))

    def evm(alpha, sps, delay, method="gridless", ppm=0.0):
        options = {"samples_per_symbol": sps, "oversampling": min(sps, 2), "clock_ppm": ppm}
        scenario = replace(LINK, alpha=alpha, delay=delay)
        radio = SimulatedRadio(scenario, rng, frequency_offset=1e-3 / sps, **options)
        pieces = [radio(np.zeros((2, 100)))]
        for radio.channel, data in zip(channels, symbols, strict=True):
            pieces.append(radio(build_frame(LINK.pilots, data, 300, samples_per_symbol=sps)))
        found = find_frames(
            np.hstack(pieces), LINK.pilots, data_length=DATA, samples_per_symbol=sps
        )
        receiver = Receiver(method, roll_off=ROLL_OFF if sps > 1 else None)
        for frame, sent in zip(found, symbols, strict=True):
            receiver.take(frame, sent)
        return receiver

    rows = []
    for alpha, name in (0, "Linear"), (0.1, "α = 0.1"), (1 / 3, "α = 1/3"):
        rows.append((name, "1", str(evm(alpha, 1, 0)), "", "", "", "", str(evm(alpha, 1, 0, "ls"))))
        for sps in 2, 3, 8:
            cells = [evm(alpha, sps, delay) for delay in (0, 0.25, 0.5, 0.75)]
            cells += [evm(alpha, sps, 0.5, ppm=20), evm(alpha, sps, 0, "ls")]
            rows.append((name, str(sps), *map(str, cells)))
    heads = (
        "Amplifier",
        "Samples a symbol",
        "Aligned",
        "0.25",
        "0.5",
        "0.75",
        "20 ppm",
        "`ls`, aligned",
    )
    print(markdown(heads, rows))


def lines(frames=1000):
    """Frames found, and others reported, under DC or a tone as strong as the signal."""
    rows = []
    for name, base, sps in (
        ("61 pilots, 2 users", LINK, 1),
        ("61 pilots, 2 users, 2 samples a symbol", LINK, 2),
        ("19 pilots, 5 users", Scenario(antennas=8), 1),
    ):
        cells = []
        for fault in {"dc_db": 0}, {"tone_db": 0}, {}:
            rng, scenario = np.random.default_rng(0), replace(base, snr_db=12, **fault)
            layout = {"data_length": 50, "gap": (20, 500), "samples_per_symbol": sps}
            stream = simulate_stream(scenario, rng, frames=frames, frequency_offset=1e-3, **layout)
            samples = stream.samples
            if not fault:
                cycles = 0.0731 * np.arange(samples.shape[1]) + rng.random((8, 1))
                samples = samples + np.exp(2j * np.pi * cycles)
            found = find_frames(samples, base.pilots, data_length=50, samples_per_symbol=sps)
            starts = {frame.start for frame in found}
            cells.append(f"{len(starts & {*stream.starts})} / {len(starts - {*stream.starts})}")
        rows.append((name, *cells))
    print(markdown(("Pilots", "DC", "A tone in each chain", "One tone at all antennas"), rows))


def twin_frames(frames, period, **options):
    """Yield the frames of the simulated link, and then print how many should have come."""
    rng, sps = np.random.default_rng(0), 2
    scenario = replace(LINK, alpha=0.1, taps=2)
    options |= {"samples_per_symbol": sps, "frequency_offset": 5e-4, "move_period": period}
    radio = SimulatedRadio.rough(scenario, rng, late_start=LOST_SAMPLES, **options)
    finder = FrameFinder(LINK.pilots, 8, taps=3, data_length=DATA, samples_per_symbol=sps)
    symbols = Qam(ORDER).draw(rng, (frames, 2, DATA))
    gap = period // sps - 61 - DATA - 2 * PULSE_REACH
    resumed, received, delivered = [], 0, []

    def clock(index):
        return next(time + index - first for first, time in reversed(resumed) if first <= index)

    for number, data in enumerate(symbols):
        samples, found, done = (
            radio(build_frame(LINK.pilots, data, gap, samples_per_symbol=sps)),
            [],
            0,
        )
        for index, time in radio.resumed:
            found += finder.push(samples[:, done:index]) + finder.gap()
            resumed.append((received + index, time))
            done = index
        received += samples.shape[1]
        found += finder.push(samples[:, done:]) + (finder.finish() if number == frames - 1 else [])
        for frame in found:
            delivered.append(round(clock(frame.start) / (1 + 20e-6) / period))
            yield frame, symbols[delivered[-1]]
    # A frame is uncut if no loss touches its pulses on any channel, the late ones included.
    firsts = np.arange(frames)[:, None] * period * (1 + 20e-6)
    resumes = np.array([time for _, time in resumed])
    cut = (firsts < resumes) & (firsts + period - sps * gap + 100 > resumes - LOST_SAMPLES)
    uncut = set(np.flatnonzero(~cut.any(axis=1)).tolist())
    print(
        f"{frames} sent, {len(uncut)} uncut, {len(uncut - {*delivered})} of those missed; "
        f"{len(delivered)} delivered, {len(delivered) - len({*delivered})} twice; "
        f"{finder.counts}, lags {finder.lags}"
    )


def twin(frames=10_000):
    """Frames and EVM through the simulated radio with impairments; new data in each frame."""
    receiver, plain = Receiver(taps=3, track=True), Receiver("ls", taps=3)
    for frame, sent in twin_frames(frames, 1000, overflow_period=99_500):
        receiver.take(frame, sent)
        plain.take(frame, sent)
    for name, one in ("gridless", receiver), ("ls", plain):
        print(f"{name}: EVM {one} dB, BER {one.errors.ber:.1e}")


def settling(frames=600, settled=300):
    """That link's EVM once it has settled, with equal chains and with unknown ones."""
    for name, options in ("Calibrated", {"gains": np.ones(8)}), ("Uncalibrated", {}):
        receivers = Receiver(taps=3, track=True), Receiver(taps=3, track=True, self_calibrate=False)
        for index, (frame, sent) in enumerate(twin_frames(frames, 1000, **options)):
            for receiver in receivers:
                receiver.take(frame, sent, index >= settled)
        print(f"{name}: EVM {receivers[0]} dB; without self-calibration {receivers[1]} dB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (timing, lines, settling, twin)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    if unknown := {*(names := parser.parse_args().parts)} - parts.keys():
        parser.error(f"{min(unknown)} is no part; choose from {', '.join(parts)}")
    for name in names or parts:
        parts[name]()
