"""Print the tables of receiver.md: EVM under each fault, without and with the report."""

import argparse
from dataclasses import replace

import numpy as np

from gpsbl import Estimator, Scenario
from gpsbl.estimators.impairments.rails import clipped_share
from gpsbl.experiments.tables import markdown
from gpsbl.model.grids import sounding_grid
from gpsbl.receiver import Detector, Qam, SimulatedRadio, SymbolErrors, build_frame, ofdm

ORDER, DATA_LENGTH = 16, 200
ARRAYS = {
    "8 antennas, 2 users": {"antennas": 8, "users": 2, "pilot_length": 61, "shifts": "spaced"},
    "128 antennas, 5 users": {},
}
FAULTS = {
    "None": {},
    "DC at −10 dB": {"dc_db": -10},
    "An image at −20 dB": {"image_db": -20},
    "A tone at −10 dB in each chain": {"tone_db": -10},
    "One antenna 20 dB noisier": {"noisy_antennas": 1},
    "One antenna dead": {"dead_antennas": 1},
    "One antenna a sample late": {"late_antennas": 1},
    "Full scale 4 dB above the RMS": {"clip_db": 4},
    "Users' offsets up to 0.002 cycles a sample": {"user_offset": 2e-3},
}

GRID, DATA_SYMBOLS, GAP = sounding_grid(2, 96, 128, 16, symbols=2), 8, 400
OFDM_FAULTS = dict(list(FAULTS.items())[:6]) | {
    "Two antennas 5 samples late": {"late_antennas": 2, "lateness": 5},
    "Two antennas 20 samples late": {"late_antennas": 2, "lateness": 20},
    "Full scale 4 dB above the RMS": {"clip_db": 4},
    "That, with DC and a tone at −20 dB": {"clip_db": 4, "dc_db": -20, "tone_db": -20},
    "Users' offsets up to 0.15 subcarriers": {"user_offset": 0.15 / GRID.fft_size},
}


def _compared(errors: tuple[SymbolErrors, SymbolErrors]) -> str:
    return " → ".join(f"{tally.evm_db:.1f}".replace("-", "−") for tally in errors)


def single_carrier_evm(scenario: Scenario, frames: int) -> str:
    """Return the EVM without and with the report, on the same estimates."""
    estimator, length = Estimator.for_scenario(scenario), scenario.pilot_length
    detector = Detector(scenario.pilots, scenario.antennas, order=ORDER)
    errors, rng = (SymbolErrors(ORDER), SymbolErrors(ORDER)), np.random.default_rng(0)
    for _ in range(frames):
        symbols = Qam(ORDER).draw(rng, (scenario.users, DATA_LENGTH))
        sent = scenario.transmit_faults(build_frame(scenario.pilots, symbols), rng)
        y = scenario.receive(scenario.draw_channel(rng) @ sent, rng)
        found = estimator(y[:, :length])
        for tally, report in zip(errors, (None, found.report), strict=True):
            learned = found.channel, found.distortion, found.noise_var, report
            tally.add(detector(y[:, length:], *learned), symbols)
    return _compared(errors)


def ofdm_evm(fault: dict, frames: int, search: bool) -> str:
    """Do the same on a stream of OFDM frames, which are searched for or cut at known places."""
    scenario = Scenario(
        antennas=8, users=2, pilot_length=128, taps=4, snr_db=25, alpha=0.1, **fault
    )
    rng = np.random.default_rng(0)
    symbols = Qam(ORDER).draw(rng, (frames, 2, DATA_SYMBOLS, len(GRID.subcarriers)))
    sent = np.hstack([ofdm.build_frame(GRID, own, GAP) for own in symbols])
    period, sent = sent.shape[1] // frames, np.roll(sent, GAP // 2, axis=1)
    radio = SimulatedRadio(scenario, rng, oversampling=2, move_period=period)
    samples = radio(sent * np.sqrt(GRID.fft_size / len(GRID.subcarriers)))
    if search:
        finder = ofdm.OfdmFrameFinder(GRID, 8, data_symbols=DATA_SYMBOLS)
        finder.warn = lambda text: None
        found = finder.push(samples) + finder.finish()
        cut = [(f.start // period, f.y, f.data, f.clipped, f.frequency_offset) for f in found]
    else:
        # Like the search, this begins a quarter of the prefix before the first path.
        starts = GAP // 2 - GRID.prefix // 4 + period * np.arange(frames)
        raw = [samples[:, start : start + period - GAP] for start in starts]
        cut = [
            (index, GRID.demodulate(x), x[:, GRID.length :], clipped_share(x), 0.0)
            for index, x in enumerate(raw)
        ]
    estimator, detector = Estimator(GRID, 8), ofdm.OfdmDetector(GRID, 8, DATA_SYMBOLS, order=ORDER)
    errors = SymbolErrors(ORDER), SymbolErrors(ORDER)
    for index, y, data, clipped, removed in cut:
        estimate = estimator(y, clipped=clipped)
        for tally, told in zip(errors, (replace(estimate, report=None), estimate), strict=True):
            tally.add(detector(data, told, frequency_offset=removed), symbols[index])
    return _compared(errors) + ("" if len(cut) == frames else f" ({len(cut)} frames)")


def _single_carrier_table(frames: int) -> str:
    rows = [
        (
            name,
            *(single_carrier_evm(Scenario(snr_db=20, **a, **f), frames) for a in ARRAYS.values()),
        )
        for name, f in FAULTS.items()
    ]
    return markdown(("Fault", *ARRAYS), rows)


def _ofdm_table(frames: int) -> str:
    rows = [
        (name, *(ofdm_evm(fault, frames, search) for search in (False, True)))
        for name, fault in OFDM_FAULTS.items()
    ]
    return markdown(("Fault", "Cut at known places", "Through the frame finder"), rows)


if __name__ == "__main__":
    tables = {"single": _single_carrier_table, "ofdm": _ofdm_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", nargs="?", type=int, default=50)
    parser.add_argument("--waveform", choices=tables, help="by default both")
    arguments = parser.parse_args()
    for name in [arguments.waveform] if arguments.waveform else tables:
        print(tables[name](arguments.frames), end="\n\n")
